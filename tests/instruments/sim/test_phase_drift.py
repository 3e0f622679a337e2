"""The wander of the lock-in's phase."""

import asyncio

import numpy as np
import pytest

from bellbloom.config.settings import Settings, SimSettings
from bellbloom.controller.instrument import Drive
from bellbloom.instruments.clock import VirtualClock
from bellbloom.instruments.emulator.signals.cell import Pump, Sensor
from bellbloom.instruments.emulator.signals.waves import Oscillator, Wave
from bellbloom.instruments.sim.instrument import SimulatedInstrument
from bellbloom.instruments.sim.world import Drift, Wander, World


def phase_deg(times_s, seed=0, **sim):
    world = World(SimSettings(**sim), None, np.random.default_rng(seed))
    gain = world.lockin_gain(40e3, times_s) / world.bench.lockin_gain(40e3, times_s)
    return np.angle(gain, deg=True)


@pytest.mark.parametrize(("bench", "rms_deg"), [("ideal", 0), ("ordinary", 0.3), ("poor", 1)])
def test_each_bench_drifts_by_its_stated_rms_and_rate(bench, rms_deg):
    times_s = np.arange(0, 4e5, 20)
    drift_deg = phase_deg(times_s, bench=bench, drift_s=200) + 0 * times_s
    assert drift_deg.std() == pytest.approx(rms_deg, rel=0.05)
    assert np.diff(drift_deg).std() / 20 == pytest.approx(0.55 * rms_deg / 200, rel=0.15)


def test_the_drift_depends_on_the_seed():
    times_s = np.arange(3000.0)
    first, again, other = (phase_deg(times_s, seed, phase_drift_deg=1) for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 0.1


def test_a_drift_follows_its_wander_however_it_is_asked():
    drift, wander = (kind(10, np.random.default_rng(0)) for kind in (Drift, Wander))
    times_s = np.arange(-5, 50, 0.003)
    assert drift(times_s) == pytest.approx(wander(times_s), abs=3e-5)
    assert drift(times_s[::997]) == pytest.approx(drift(times_s)[::997], abs=1e-12)


def test_the_drift_turns_the_lockin_signal_and_keeps_its_size():
    async def volts(drift_deg):
        sim = {"phase_drift_deg": drift_deg, "drift_s": 0.1, "lockin_offset_v": 0}
        instrument = SimulatedInstrument(Settings(sim=sim), VirtualClock())
        await instrument.apply(Drive(40e3, 0.1, 0.8))
        return (await instrument.read(20)).volts[100:]

    ratio = asyncio.run(volts(2)) / asyncio.run(volts(0))
    assert np.angle(ratio, deg=True).std() == pytest.approx(2, rel=0.15)
    assert np.abs(ratio) == pytest.approx(1, abs=2e-3)


def test_the_emulator_sees_the_same_drift():
    def tone_v(drift_deg):
        settings = Settings(sim={"phase_drift_deg": drift_deg})
        sensor = Sensor(settings, World(settings.sim, None, np.random.default_rng(0)))
        sensor.pump = Pump(Wave(0, 1, Oscillator(40e3), 0.1), 0.8)
        sensor.advance(np.arange(50))
        return sensor.tone(np.arange(50), 40e3).volts[-1]

    expected_deg = phase_deg(np.zeros(1), phase_drift_deg=5)[0]
    assert np.angle(tone_v(5) / tone_v(0), deg=True) == pytest.approx(expected_deg, abs=1e-3)
