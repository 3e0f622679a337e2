import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bellbloom.dsp import bloch


def integrate(span, start, larmor_hz, relaxation, pump, pwm_hz=1.0):
    """Integrate Px and Py as the paper writes them, and a lock-in's two sums, over periods."""
    turn, decay, drive = math.tau * larmor_hz / pwm_hz, relaxation / pwm_hz, pump / pwm_hz

    def change(time, state):
        px, py = state[:2]
        return [
            drive - decay * px - turn * py,
            turn * px - decay * py,
            2 * py * math.sin(math.tau * time),
            2 * py * math.cos(math.tau * time),
        ]

    return solve_ivp(change, span, start, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]


def one_period(start, dark_rate, pumped_rate, larmor_hz, pwm_hz, duty, until=1.0):
    pump = pumped_rate - dark_rate
    edge = min(duty, until)
    lit = integrate((0, edge), [*start, 0, 0], larmor_hz, pumped_rate, pump, pwm_hz)
    return integrate((edge, until), lit, larmor_hz, dark_rate, 0, pwm_hz)


def steady_state(*point):
    """Return the periodic start and Z. A period is an affine map, so three runs give it whole."""
    free = one_period([0, 0], *point)
    linear = np.transpose([one_period(unit, *point) - free for unit in np.eye(2)])
    start = np.linalg.solve(np.eye(2) - linear[:2], free[:2])
    return start, complex(*(free + linear @ start)[2:])


def numerical_slope(dark_rate, pumped_rate, larmor_hz, duty):
    step = 5e-4 * min(dark_rate + duty * (pumped_rate - dark_rate), larmor_hz)
    below, centre, above = (
        steady_state(dark_rate, pumped_rate, larmor_hz, larmor_hz + side * step / math.tau, duty)[1]
        for side in (-1, 0, 1)
    )
    return abs(((above - below) * abs(centre) / centre).imag) / (2 * step)


def random_point(seed):
    rng = np.random.default_rng(seed)
    dark_rate, strength, larmor_hz, duty = np.exp(
        rng.uniform(np.log([100, 0.1, 5e3, 0.002]), np.log([1e4, 500, 1e6, 0.95]))
    )
    near = 1 + rng.normal() * min(dark_rate / larmor_hz, 0.1)
    ratio = [near, near, 0.5, rng.uniform(0.3, 3)][seed % 4]
    return dark_rate, dark_rate * (1 + strength), larmor_hz, larmor_hz * ratio, duty


POINTS = [
    *map(random_point, range(16)),
    (100, 34_000, 1e6, 1e6, 0.003),
    (100, 1_200, 5e3, 5e3, 0.04),
    (10_000, 37_000, 5e3, 5e3, 0.24),
    (10_000, 360_000, 1e6, 1e6, 0.03),
]


@pytest.mark.parametrize("point", POINTS)
def test_steady_state_matches_ode_integration(point):
    start, response = steady_state(*point)
    assert bloch.edge_state(*point) == pytest.approx(complex(*start), rel=1e-5, abs=0)
    assert bloch.lockin_response(*point) == pytest.approx(response, rel=1e-5, abs=0)
    *_, pwm_hz, duty = point
    for fraction in (duty / 2, (1 + duty) / 2):
        state = complex(*one_period(start, *point, until=fraction)[:2])
        later = bloch.waveform(*point, (3 + fraction) / pwm_hz)
        assert later == pytest.approx(state, rel=1e-5, abs=0)


@pytest.mark.parametrize("point", POINTS)
def test_slope_matches_ode_integration(point):
    *cell, _, duty = point
    assert bloch.lockin_slope(*cell, duty) == pytest.approx(
        numerical_slope(*cell, duty), rel=1e-5, abs=0
    )


def test_transients_match_ode_integration():
    lit = integrate((0, 60e-6), [0.2, -0.1, 0, 0], 40e3, 27400, 27400 - 1899)
    dark = integrate((0, 200e-6), lit, 40e3, 1899, 0)
    pumped = bloch.pumped_transient(1899, 27400, 40e3, 60e-6, 0.2 - 0.1j)
    assert pumped == pytest.approx(complex(*lit[:2]))
    assert bloch.dark_transient(1899, 40e3, 200e-6, pumped) == pytest.approx(complex(*dark[:2]))


def test_reference_figures(shared_data):
    rows = json.loads((shared_data / "model-reference.json").read_text())
    column = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    cell = column["dark_rate"], column["pumped_rate"], column["larmor_hz"]
    response = bloch.lockin_response(*cell, column["pwm_hz"], column["duty"])
    np.testing.assert_allclose(np.abs(response), column["amplitude"], rtol=1e-5)
    np.testing.assert_allclose(np.angle(response, deg=True), column["phase_deg"], rtol=1e-5)
    slope_s = bloch.lockin_slope(*cell, column["duty"])
    np.testing.assert_allclose(slope_s, column["slope_s"], rtol=1e-5)


def test_linewidth_is_where_the_phase_has_turned_45_degrees():
    cell, duty = (1899, 90_000, 350e3), 0.02
    offset_hz = bloch.linewidth(*cell[:2], duty) / math.tau
    centre, side = bloch.lockin_response(*cell, 350e3 + np.array([0, offset_hz]), duty)
    assert np.angle(side / centre, deg=True) == pytest.approx(-45, abs=0.1)
