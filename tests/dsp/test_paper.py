import math

import numpy as np
import pytest

from bellbloom.dsp import bloch, paper

CELL = (1000, 20_000, 40e3)
OMEGA = math.tau * 40e3
DUTIES = np.linspace(0.01, 0.5, 50)
STEADY_PY = OMEGA * 19_000 / (20_000**2 + OMEGA**2)


def test_amplitude_and_compact_slope_are_the_printed_formulas():
    lit = math.tau * 20_000 * DUTIES / OMEGA
    top = 1 + np.exp(-2 * lit) - 2 * np.exp(-lit) * np.cos(math.tau * DUTIES)
    bottom = (1 - np.exp(-lit - math.tau * 1000 * (1 - DUTIES) / OMEGA)) ** 2
    squared = (20_000**2 + OMEGA**2) / OMEGA**2 * top / bottom
    np.testing.assert_allclose(paper.amplitude(*CELL, DUTIES) ** 2, squared)
    slope_s = math.tau / OMEGA * np.sqrt(top) / bottom
    np.testing.assert_allclose(paper.compact_slope(*CELL, DUTIES), slope_s)


def test_amplitude_is_the_polarisation_that_a_pulse_leaves():
    fall = bloch.waveform(*CELL, 40e3, DUTIES, DUTIES / 40e3)
    np.testing.assert_allclose(paper.amplitude(*CELL, DUTIES), np.abs(fall) / STEADY_PY)


def test_phase_is_the_arcsine_until_that_folds_back():
    duties = np.linspace(0.01, 0.8, 50)
    phase = paper.phase(*CELL, 40e3, duties)
    rise = bloch.edge_state(*CELL, 40e3, duties)
    early = duties < 0.45
    np.testing.assert_allclose(phase[early], np.arcsin(rise.imag / np.abs(rise))[early])
    assert (np.diff(phase) < 0).all()
    assert phase[-1] < -math.pi / 2


def test_virtual_lockin_becomes_the_real_one_when_little_decays_in_a_period():
    cell = 1000, 20_000, 1e6
    pwm_hz = 1e6 + np.array([-300, -100, 0, 100, 300])
    response = bloch.lockin_response(*cell, pwm_hz, 0.02)
    quadrature = (response * abs(response[2]) / response[2]).imag
    virtual = paper.virtual_lockin(*cell, pwm_hz, 0.02) * bloch.pumped_equilibrium(*cell).imag
    decay = bloch.linewidth(1000, 20_000, 0.02) / 1e6
    np.testing.assert_allclose(virtual, quadrature, rtol=decay, atol=1e-12)


def test_compact_slope_is_close_to_the_virtual_lockins_derivative():
    derivative = paper.virtual_slope(*CELL, DUTIES, step_hz=0.01)
    deviation = np.abs(paper.compact_slope(*CELL, DUTIES) / derivative - 1)
    assert deviation[DUTIES <= 0.35].max() < 0.039
    assert deviation.max() < 0.07


def test_the_100_hz_difference_understates_the_slope_as_a_lorentzian_does():
    ratio = paper.virtual_slope(*CELL, 0.05) / paper.virtual_slope(*CELL, 0.05, step_hz=0.01)
    assert ratio == pytest.approx(1 / (1 + (math.tau * 100 / 1950) ** 2), rel=1e-3)


def test_the_papers_best_duty():
    assert paper.best_duty(*CELL) == pytest.approx(0.0529, abs=5e-5)


def test_best_duty_broadcasts_and_matches_a_plain_scan():
    pumped_rates, larmor_hz = np.array([1001, 5e3, 2e4, 1e6]), np.array([[5e3], [1e6]])
    duties = np.geomspace(1e-4, 0.99, 20_000)
    scan = paper.compact_slope(1000, pumped_rates, larmor_hz, duties[:, None, None])
    found = paper.best_duty(1000, pumped_rates, larmor_hz)
    np.testing.assert_allclose(found, duties[scan.argmax(axis=0)], rtol=5e-4)


def test_the_ridge_appears_only_once_the_normalisation_is_undone():
    cell = 2000, np.arange(5_000, 100_000, 1_000), 40e3
    assert (np.diff(paper.compact_slope(*cell, paper.best_duty(*cell))) < 0).all()
    assert cell[1][paper.ridge_merit(*cell).argmax()] == 33_000
