"""Simple magnetometers to compare with, on the same simulated sensor.

Each is told the starting field, the right phase and a good pump voltage, which bellbloom has to
find. None has a notion of validity or uncertainty, so every reading counts.
"""

import cmath
import math
from dataclasses import replace

import numpy as np

from bellbloom.config.presets import ROOMS
from bellbloom.config.settings import Settings, SimSettings
from bellbloom.controller.instrument import Drive
from bellbloom.controller.reports import Readings
from bellbloom.controller.states import State
from bellbloom.dsp import bloch, ridge
from bellbloom.instruments.clock import VirtualClock
from bellbloom.instruments.sim.instrument import SimulatedInstrument
from support.runs import GAMMA, record, simulate


class Baseline:
    duty: float | None = None

    def __init__(self, simulation, sim: SimSettings) -> None:
        self.instrument, self.listen = simulation.instrument, simulation.listen
        larmor_hz = self.instrument.truth(np.array([self.instrument.now()])).field_nt[0] * GAMMA
        point = ridge.operating_point(sim.dark_rate, larmor_hz, sim.dark_rate + sim.pump_rate)
        lit = ((point.pumped_rate - sim.dark_rate) / sim.pump_rate) ** (1 / sim.pump_exponent)
        pump_v = sim.pump_threshold_v + lit * (1 - sim.pump_threshold_v)
        self.drive = Drive(larmor_hz, self.duty or point.duty, pump_v)
        cell = sim.dark_rate, point.pumped_rate, larmor_hz
        resonant = bloch.lockin_response(*cell, larmor_hz, self.drive.duty)
        phase = math.radians(sim.phase_deg) - math.tau * larmor_hz * sim.delay_s
        slope_v_per_hz = sim.signal_v * math.tau * bloch.lockin_slope(*cell, self.drive.duty)
        self.scale = cmath.exp(-1j * (phase + cmath.phase(resonant))) / slope_v_per_hz

    async def start(self) -> None:
        dark = await self.instrument.read(self.instrument.now() + 0.2)
        self.offset_v = dark.volts.mean()
        window = await self.instrument.apply(self.drive)
        await self.instrument.read(window.done_s + 0.03)

    async def detuning_hz(self, duration_s: float):
        block = await self.instrument.read(self.instrument.now() + duration_s)
        return block, ((block.volts - self.offset_v) * self.scale).imag

    def report(self, block, larmor_hz) -> None:
        zeros = np.zeros(len(larmor_hz))
        rows = larmor_hz / GAMMA, zeros, zeros
        self.listen(Readings(block.time_s, block.dt_s, *rows, 1e-3, State.LOCKED, self.drive, 0.0))


class OpenLoop(Baseline):
    """The paper's way: a fixed frequency at the best duty cycle, and Y over the slope."""

    async def run(self) -> None:
        await self.start()
        while True:
            block, detuning_hz = await self.detuning_hz(0.2)
            self.report(block, self.drive.pwm_hz + detuning_hz)


class TextbookLock(Baseline):
    """A PI loop at 50 % duty that retunes as often as it can, and reports its drive frequency."""

    duty = 0.5
    block_s, averaged = 0.01, 8

    async def run(self) -> None:
        await self.start()
        integral_hz = self.drive.pwm_hz
        while True:
            block, detuning_hz = await self.detuning_hz(self.block_s)
            self.report(block, np.full(len(detuning_hz), self.drive.pwm_hz))
            error_hz = detuning_hz[-self.averaged :].mean()
            integral_hz = min(max(integral_hz + 0.6 * error_hz, 5e3), 1e6)
            self.drive = replace(self.drive, pwm_hz=integral_hz + 0.1 * error_hz)
            await self.instrument.apply(self.drive)


class RubidiumLock(TextbookLock):
    """The PI loop near rubidium's best slope. It averages 0.1 s, which cancels 50 and 60 Hz.

    Its phase and slope come from a twin of the sensor at the start, with no room and no noise. So
    it starts with no error at all, as after a perfect calibration.
    """

    block_s, averaged = 0.1, 100

    def __init__(self, simulation, sim: SimSettings) -> None:
        self.instrument, self.listen = simulation.instrument, simulation.listen
        start_s = self.instrument.now()
        field_nt = self.instrument.truth(start_s + np.arange(3000) / 1e4).field_nt.mean()
        self.drive = Drive(field_nt * GAMMA, 0.04, 0.9)
        room = {"room"}.union(*ROOMS.values())
        quiet = sim.model_dump(exclude=room) | {"noise_v_rthz": 0, "lockin_offset_v": 0}
        steady = record([0, 1], field_nt)
        self._twin = SimulatedInstrument(Settings(sim=quiet), VirtualClock(start_s), steady)

    async def start(self) -> None:
        async def settled_v(detuning_hz):
            await self._twin.apply(replace(self.drive, pwm_hz=self.drive.pwm_hz - detuning_hz))
            return (await self._twin.read(self._twin.now() + 0.05)).volts[-1]

        low_v, resonant_v, high_v = [await settled_v(hz) for hz in (-5, 0, 5)]
        self.scale = 10 / ((high_v - low_v) / resonant_v).imag / resonant_v
        await super().start()


def run_with(kind, *arguments, sim, **options):
    """Like `simulate`, with a baseline in the controller's place."""

    def tamper(simulation) -> None:
        simulation.controller = kind(simulation, SimSettings(**sim))

    return simulate(*arguments, tamper=tamper, sim=sim, **options)
