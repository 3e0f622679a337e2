"""The simulated sensor behind the `Instrument` protocol."""

import math
from collections import deque
from dataclasses import replace
from functools import partial

import numpy as np

from ...config.settings import Settings
from ...controller.instrument import Block, Drive, Pulse, Trace, Window
from ...dsp.arrays import Complexes, Floats
from ...formats.field import FieldRecord
from ..clock import Clock
from . import scope
from .atoms import build_cell
from .cell.gate import Gate
from .cell.interface import Cell
from .latency import draw_latency
from .lockin import LockIn, band
from .scope import Stage
from .truth import Truth, look_up
from .world import World

# A reader that falls further behind than this loses samples, as it would on a real stream.
_BUFFER_S = 30.0
_MAX_STEPS = 8192


class SimulatedInstrument:
    """A cell whose time is computed lazily, up to whatever instant is next asked about."""

    gapless = True
    lockin_advice = "check the lock-in's signal level and the field's steadiness"

    def __init__(self, settings: Settings, clock: Clock, record: FieldRecord | None = None) -> None:
        self._settings = sim = settings.sim
        self._gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self._clock = clock
        world, lockin, self._scope_random, self._jitter = np.random.default_rng(sim.seed).spawn(4)
        self._band = partial(band, settings)
        self._base_dt_s = 1 / sim.sample_rate_hz
        self._world = World(sim, record, world)
        self._lockin = LockIn(sim, *self._band(1), lockin)
        self._spins = build_cell(settings)
        self._drives = deque([(-math.inf, Drive(40e3, 0.0, 0.0))], maxlen=1024)
        self._restart(clock.now())

    @property
    def full_scale_v(self) -> float:
        return self._lockin.full_scale_v

    @property
    def drive(self) -> Drive:
        return self._drives[-1][1]

    def now(self) -> float:
        return self._clock.now()

    async def wait(self, seconds: float) -> None:
        await self._clock.sleep_until(self.now() + seconds)

    async def open(self) -> None:
        if self._band(1) != (self._lockin.lowpass, self._lockin.dt_s):
            self._lockin.retune(*self._band(1))
        self._restart(self.now())

    async def close(self) -> None:
        self._drives.append((self.now(), replace(self.drive, duty=0.0, pump_v=0.0)))

    async def apply(self, drive: Drive) -> Window:
        sent_s = self.now()
        landed_s, done_s = self._latency(sent_s)
        self._land(landed_s, drive)
        await self._clock.sleep_until(done_s)
        return Window(sent_s, max(self.now(), self._computed_s))

    async def read(self, until_s: float) -> Block:
        await self._clock.sleep_until(until_s)
        self._compute(max(self.now(), until_s))
        volts = np.concatenate([np.empty(0, complex), *self._unread])
        dt_s = self._lockin.dt_s
        block = Block(self._start_s + self._read * dt_s, dt_s, volts, self._lockin.lowpass)
        self._unread = []
        self._read += len(volts)
        return block

    async def widen(self, factor: int) -> None:
        if self._band(factor) == (self._lockin.lowpass, self._lockin.dt_s):
            return
        landed_s, done_s = self._latency(self.now())
        # Changing at a sample of the first grid keeps that grid within every later one.
        change_s = self._on_grid(max(landed_s, self._computed_s))
        self._compute(change_s)
        self._lockin.retune(*self._band(factor))
        self._start_s, self._steps, self._read, self._unread = change_s, 1, 1, []
        await self._clock.sleep_until(max(done_s, change_s))

    async def capture(self, pulse: Pulse) -> Trace:
        landed_s, done_s = self._latency(self.now())
        offsets_s = scope.timebase(pulse.span_s, pulse.min_rate_hz, pulse.lead_s)
        lead_s = self._world.bench.delay_s - offsets_s[0]
        # After a rest, only an AC coupling still remembers the drive.
        remembered = pulse.is_ringdown or self._settings.ac_corner_hz
        approach = self._from_drive if remembered else self._from_dark
        twin, before = approach(pulse, landed_s, lead_s)
        trigger_s, hz_per_nt = self._computed_s, self._gamma_hz_per_nt
        lit, dark = scope.pulse_stages(pulse, offsets_s[-1])
        detector = scope.watch(self._world, twin, hz_per_nt, trigger_s, [*before, lit, dark])
        # The lock-in's stream hears of the pulse through the state that it leaves.
        scope.watch(self._world, self._spins, hz_per_nt, trigger_s, [lit])
        signal_v, dt_s = detector.volts(offsets_s), offsets_s[1] - offsets_s[0]
        volts, clipped = scope.digitise(signal_v, dt_s, self._settings, self._scope_random)
        await self._clock.sleep_until(trigger_s + offsets_s[-1] + done_s - landed_s)
        return Trace(trigger_s, offsets_s, volts, pulse.width_s, clipped)

    def truth(self, times_s: Floats, drive: Drive | None = None) -> Truth:
        """Return what really happened at recent times or, given their drive, at any."""
        return look_up(self._world, [(-math.inf, drive)] if drive else self._drives, times_s)

    def _from_drive(self, pulse: Pulse, landed_s: float, lead_s: float) -> tuple[Cell, list[Stage]]:
        """Run to the trigger; return a twin of the cell while still driven, and what follows."""
        self._compute(landed_s - lead_s - self._lockin.step_s)
        twin, twin_s, drive = self._spins.copy(), self._computed_s, self.drive
        self._land(max(landed_s, twin_s + lead_s), replace(drive, duty=0.0, pump_v=pulse.pump_v))
        dark_s = self._computed_s
        self._compute(dark_s + pulse.rest_s)
        # The drive stops anywhere in its period.
        first_s, last_s = twin_s - self._computed_s, dark_s - self._computed_s
        driven = Stage(first_s, last_s, Gate(drive.pwm_hz, drive.duty, first_s), drive.pump_v)
        return twin, [driven, Stage(last_s, 0.0, Gate(), pulse.pump_v)]

    def _from_dark(self, pulse: Pulse, landed_s: float, lead_s: float) -> tuple[Cell, list[Stage]]:
        """Run to the trigger; return a twin of the cell late in the rest, and what follows."""
        self._land(landed_s, replace(self.drive, duty=0.0, pump_v=pulse.pump_v))
        self._compute(landed_s + pulse.rest_s - lead_s - 2 * self._lockin.step_s)
        twin, twin_s, pwm_hz = self._spins.copy(), self._computed_s, self.drive.pwm_hz
        self._compute(landed_s + pulse.rest_s)
        # Whole periods bring the twin to the trigger in the cell's own phase.
        rest_s = round((self._computed_s - twin_s) * pwm_hz) / pwm_hz
        return twin, [Stage(-rest_s, 0.0, Gate(), pulse.pump_v)]

    def _latency(self, sent_s: float) -> tuple[float, float]:
        """Return when a command takes effect, and when its acknowledgement arrives."""
        out_s, back_s = draw_latency(self._settings, self._jitter)
        return sent_s + out_s, sent_s + out_s + back_s

    def _land(self, time_s: float, drive: Drive) -> None:
        self._compute(time_s)
        self._drives.append((self._computed_s, drive))

    def _on_grid(self, time_s: float) -> float:
        return math.ceil(time_s / self._base_dt_s - 1e-6) * self._base_dt_s

    def _restart(self, time_s: float) -> None:
        self._start_s = self._on_grid(time_s)
        self._lockin.rewind()
        self._steps = 0
        self._read = 0
        self._unread: list[Complexes] = []

    @property
    def _computed_s(self) -> float:
        """The end of the last step. Step 0 ends at the first sample."""
        return self._start_s + (self._steps - 1) * self._lockin.step_s

    def _compute(self, until_s: float) -> None:
        if until_s - self._computed_s > _BUFFER_S:
            self._restart(until_s - 1)
        step_s, drive, bench = self._lockin.step_s, self.drive, self._world.bench
        gate = Gate(drive.pwm_hz, drive.duty)
        while (due := math.ceil((until_s - self._computed_s) / step_s - 1e-3)) > 0:
            steps = min(due, _MAX_STEPS)
            times_s = self._computed_s + step_s / 2 - bench.lag_s + step_s * np.arange(steps)
            conditions = self._world.at(times_s)
            exposure = self._world.exposure(drive.pump_v, conditions, self._gamma_hz_per_nt)
            spins = self._spins.modulate(step_s, exposure, drive.pwm_hz, drive.duty)
            volts = bench.harmonic_v(gate, 1, spins * conditions.probe_gain, exposure.excess_rate)
            mixed = self._lockin.mix(volts * self._world.lockin_gain(drive.pwm_hz, times_s))
            self._unread.append(self._lockin.sample(mixed))
            self._steps += steps
