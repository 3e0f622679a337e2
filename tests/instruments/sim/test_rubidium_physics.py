"""The rubidium atoms against reference values, and against an ODE solver in the laboratory."""

import json
import math

import numpy as np
import pytest

from bellbloom.instruments.sim.cell.gate import Gate
from bellbloom.instruments.sim.cell.interface import Exposure
from bellbloom.instruments.sim.cell.rubidium import ground_state as ground
from bellbloom.instruments.sim.cell.rubidium.atoms import Atoms
from bellbloom.instruments.sim.cell.rubidium.cell import SLOWING, Rubidium
from bellbloom.instruments.sim.cell.rubidium.light import Light
from bellbloom.instruments.sim.cell.rubidium.motion import Motion
from bellbloom.instruments.sim.cell.rubidium.vapour import Vapour
from support.oracles.master_equation import solved
from support.rubidium import fit_sine

STEP_S = 125e-6
VAPOUR = Vapour(6000, 1000, 700, light_shift=0.1, tilt_deg=30)
LIGHT = Light(400e3, 0.03)


def exposure(field_nt, light):
    return Exposure(field_nt * ground.HZ_PER_NT, 1899, light.rate / SLOWING, light.leak)


def computed(row):
    """Return the outputs that the reference lists."""
    names = "exchange_rate destruction_rate wall_rate light_shift tilt_deg spread_nt"
    vapour = Vapour(*(row[name] for name in names.split()))
    light = Light(row["pump_rate"], row["duty"], row["leak"], row["edge_s"])
    field_nt, pwm_hz = row["field_nt"], row["pwm_hz"]
    larmor_hz = field_nt * ground.HZ_PER_NT

    def detected(response, hz):
        # The reference's ramps begin at the gate's edges, and the cell's are centred on them.
        delayed = response * np.exp(-1j * math.pi * hz * row["edge_s"])
        return delayed / (1 + 1j * hz / (row["detector_hz"] or math.inf))

    def steady(hz):
        motion = Motion(vapour, light, hz, 1.0)
        return detected(motion.response(motion.steady(field_nt)), hz)

    cell, steps = Rubidium(vapour, 1899, row["edge_s"]), exposure(np.full(160, field_nt), light)
    response = detected(cell.modulate(STEP_S, steps, pwm_hz, row["duty"])[-1], pwm_hz)
    near_hz = row["peak_offset_hz"] + np.array([-10, 0, 10])
    parabola = np.polyfit(near_hz, [abs(steady(larmor_hz + hz)) for hz in near_hz], 2)
    times_s = np.linspace(0.3e-3, 2e-3, 8192)
    signal = cell.follow(0.0, 2e-3 / 160, steps, Gate()).polarisation(times_s).imag
    offset_hz, rate = fit_sine(times_s, signal, larmor_hz)
    fall = np.angle(steady(pwm_hz - 5) / steady(pwm_hz + 5))
    return {
        "amplitude": abs(response),
        "phase_deg": np.angle(response, deg=True),
        "slope_s": abs(response) * fall / (math.tau * 10),
        "peak_offset_hz": -parabola[1] / (2 * parabola[0]),
        "ringdown_offset_hz": offset_hz,
        "ringdown_rate": rate,
    }


@pytest.mark.parametrize("case", range(27))
def test_reference_case(shared_data, case):
    row = json.loads((shared_data / "atoms-reference.json").read_text())["rows"][case]
    tolerances = {
        "amplitude": 0.005 * row["amplitude"],
        "phase_deg": 0.2,
        "slope_s": 0.01 * abs(row["slope_s"]) + 2e-7,
        "peak_offset_hz": 2,
        "ringdown_offset_hz": 0.7,
        "ringdown_rate": 0.01 * row["ringdown_rate"],
    }
    assert computed(row) == {
        name: pytest.approx(row[name], abs=tolerance) for name, tolerance in tolerances.items()
    }


def test_a_pulse_and_its_precession_in_a_moving_field_agree_with_the_solver():
    def field(times_s):
        return 4000 + 100e3 * times_s

    light, gate = Light(300e3, 0.02, leak=0.001), Gate(500, 0.02)
    steps = exposure(field((np.arange(60) + 0.5) * 10e-6), light)
    times_s = np.arange(1000) * 0.599e-6
    signal = Rubidium(VAPOUR, 1899, 0).follow(0, 10e-6, steps, gate).polarisation(times_s).imag
    expected = solved(VAPOUR, [(300e3, 40e-6), (300, 560e-6)], field, times_s)
    assert np.abs(signal - expected).max() < 0.005 * np.abs(expected).max()


@pytest.mark.parametrize(("pwm_hz", "tolerance"), [(32e3, 0.01), (16e3, 0.05)])
def test_the_lock_in_signal_of_a_drive_or_a_subharmonic_agrees_with_the_solver(pwm_hz, tolerance):
    def field(times_s):
        return 4520 + 100e3 * times_s

    times_s = (np.arange(8000) + 0.5) * STEP_S / 1000
    signal = solved(VAPOUR, LIGHT.stretches(pwm_hz) * round(8 * STEP_S * pwm_hz), field, times_s)
    mixed = 2j * signal * np.exp(-1j * math.tau * pwm_hz * times_s)
    field_nt = field((np.arange(8) + 0.5) * STEP_S)
    response = Atoms(VAPOUR.unpolarised()).evolve(VAPOUR, LIGHT, pwm_hz, STEP_S, field_nt)[:, 0]
    # A smooth window keeps the other harmonics out.
    window = np.append(np.zeros(4000), np.hanning(4000))
    assert response.repeat(1000) @ window == pytest.approx(mixed @ window, rel=tolerance)


@pytest.mark.parametrize(
    ("hum_nt", "step_s", "tolerance"),
    [(0.3, STEP_S, 5e-5), (70, STEP_S, 1.5e-3), (70, STEP_S / 4, 1.5e-3), (500, STEP_S, 3e-3)],
)
def test_quick_methods_agree_with_fine_steps(monkeypatch, hum_nt, step_s, tolerance):
    vapour = Vapour(6000, 1000, 700, spread_nt=30)

    def run(step_s):
        atoms, times_s = (
            Atoms(vapour.unpolarised()),
            (np.arange(round(0.1 / step_s)) + 0.5) * step_s,
        )
        field_nt = 50_000 + hum_nt * np.sin(math.tau * 50 * times_s)
        blocks = np.array_split(field_nt, 7)
        response = np.concatenate([atoms.evolve(vapour, LIGHT, 349_810, step_s, b) for b in blocks])
        return response.reshape(800, -1).mean(axis=1)[100:]

    quick = run(step_s)
    monkeypatch.setattr("bellbloom.instruments.sim.cell.rubidium.atoms._MAX_STEP_S", 16e-6)
    monkeypatch.setattr("bellbloom.instruments.sim.cell.rubidium.atoms._CALM_S", math.inf)
    assert np.abs(quick - run(STEP_S / 8)).max() < tolerance


@pytest.mark.parametrize("field_nt", [1e3, 1e5])
@pytest.mark.parametrize("light", [Light(400e3, 0.5), Light(400e3, 0.05)])
def test_fast_exchange_settles_to_a_physical_state(field_nt, light):
    vapour, pwm_hz = Vapour(20_000, 1000, 700, tilt_deg=45), round(field_nt / 50) * 350.0
    atoms = Atoms(vapour.unpolarised())
    atoms.evolve(vapour, light, pwm_hz, STEP_S, np.full(200, field_nt))
    steady = Motion(vapour, light, pwm_hz, 1.0).steady(field_nt)
    assert atoms.state == pytest.approx(steady, abs=1e-4)
    populations = (ground.TO_ELEMENTS @ steady[0])[ground.ORDERS == 0].real
    assert populations.min() > 0
    assert populations.sum() == pytest.approx(1)


@pytest.mark.parametrize(("field_nt", "shift_nt"), [(200, -5.4), (500, -2.0)])
def test_exchange_lowers_the_ring_down_in_a_low_field_as_in_the_solver(field_nt, shift_nt):
    vapour, light, hz = Vapour(6000, 1000, 700), Light(300e3, 0.03), field_nt * ground.HZ_PER_NT
    periods, times_s = math.ceil(5e-3 * hz), np.linspace(0.3e-3, 2e-3, 1000)
    stretches = [*light.stretches(hz) * periods, (0, 2.1e-3)]
    expected = solved(vapour, stretches, lambda t: field_nt + 0 * t, periods / hz + times_s)
    cell, steps = Rubidium(vapour, 1899, 0), exposure(np.full(200, field_nt), light)
    cell.modulate(STEP_S, steps, hz, light.duty)
    signal = cell.follow(0, 2.1e-3 / 200, steps, Gate()).polarisation(times_s).imag
    true_nt, own_nt = (fit_sine(times_s, s, hz)[0] / ground.HZ_PER_NT for s in (expected, signal))
    assert true_nt == pytest.approx(shift_nt, abs=0.1)
    assert own_nt == pytest.approx(true_nt, rel=0.1)
