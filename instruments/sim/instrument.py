"""The simulated sensor behind the `Instrument` protocol."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ...config.settings import Settings
from ...controller.instrument import Block, Drive, Pulse, Trace, Window
from ...dsp.arrays import Complexes, Floats
from ...dsp.lowpass import LowPass
from ...formats.field import FieldRecord
from ..clock import Clock
from . import scope
from .lockin import LockIn
from .spins import Spins
from .world import World

# A reader that falls further behind than this loses samples, as it would on a real stream.
_BUFFER_S = 30.0
_MAX_STEPS = 8192


@dataclass(frozen=True)
class Truth:
    """What really happened at some times. For scoring only; the controller never sees it."""

    field_nt: Floats
    pumped_rate: Floats
    pwm_hz: Floats
    duty: Floats
    pump_v: Floats


class SimulatedInstrument:
    """A cell whose time is computed lazily, up to whatever instant is next asked about."""

    gapless = True
    lockin_advice = "check the lock-in's signal level and the field's steadiness"

    def __init__(self, settings: Settings, clock: Clock, record: FieldRecord | None = None) -> None:
        self._settings = sim = settings.sim
        self._gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self._clock = clock
        world, lockin, self._scope_random, self._jitter = np.random.default_rng(sim.seed).spawn(4)
        self._dt_s = 1 / sim.sample_rate_hz
        self._lowpass = LowPass(min(settings.lockin.corner_hz, sim.sample_rate_hz / 2))
        self._world = World(sim, record, world)
        self._lockin = LockIn(sim, self._lowpass, self._dt_s, lockin)
        self._spins = Spins()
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
        block = Block(self._start_s + self._read * self._dt_s, self._dt_s, volts, self._lowpass)
        self._unread = []
        self._read += len(volts)
        return block

    async def capture(self, pulse: Pulse) -> Trace:
        sim = self._settings
        landed_s, done_s = self._latency(self.now())
        self._land(landed_s, replace(self.drive, duty=0.0, pump_v=pulse.pump_v))
        self._compute(landed_s + pulse.rest_s)
        rise_s = self._computed_s
        offsets_s = scope.timebase(pulse.span_s, pulse.min_rate_hz)
        seen_s = offsets_s - sim.delay_s
        during = self._world.at(rise_s + seen_s)
        at_rise = self._world.at(np.array([rise_s]))
        state = self._spins.pulse(
            seen_s,
            pulse.width_s,
            during.field_nt * self._gamma_hz_per_nt,
            np.ravel(at_rise.dark_rate)[0],
            np.ravel(self._world.excess_rate(pulse.pump_v, at_rise))[0],
        )
        signal_v = sim.signal_v * during.probe_gain * state.imag
        dt_s = offsets_s[1] - offsets_s[0]
        volts, clipped = scope.digitise(signal_v, dt_s, sim, self._scope_random)
        await self._clock.sleep_until(rise_s + offsets_s[-1] + done_s - landed_s)
        return Trace(rise_s, offsets_s, volts, pulse.width_s, clipped)

    def truth(self, times_s: Floats, drive: Drive | None = None) -> Truth:
        """Return what really happened at recent times or, given their drive, at any."""
        recent = []
        for landed_s, past in [(-math.inf, drive)] if drive else reversed(self._drives):
            recent.append((landed_s, past.pwm_hz, past.duty, past.pump_v))
            if landed_s <= times_s[0]:
                break
        table = np.array(recent[::-1])
        _, pwm_hz, duty, pump_v = table[np.searchsorted(table[1:, 0], times_s, "right")].T
        conditions = self._world.at(times_s)
        pumped_rate = conditions.dark_rate + self._world.excess_rate(pump_v, conditions)
        return Truth(conditions.field_nt, pumped_rate, pwm_hz, duty, pump_v)

    def _latency(self, sent_s: float) -> tuple[float, float]:
        """Return when a command takes effect, and when its acknowledgement arrives."""
        landed_s = sent_s + self._settings.latency_s * self._jitter.uniform(0.5, 1.5)
        return landed_s, landed_s + self._settings.latency_s * self._jitter.uniform(0, 0.5)

    def _land(self, time_s: float, drive: Drive) -> None:
        self._compute(time_s)
        self._drives.append((self._computed_s, drive))

    def _restart(self, time_s: float) -> None:
        self._start_s = math.ceil(time_s / self._dt_s - 1e-6) * self._dt_s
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
        step_s, drive = self._lockin.step_s, self.drive
        while (due := math.ceil((until_s - self._computed_s) / step_s - 1e-3)) > 0:
            steps = min(due, _MAX_STEPS)
            first_s = self._computed_s + step_s / 2 - self._settings.delay_s
            conditions = self._world.at(first_s + step_s * np.arange(steps))
            response = self._spins.evolve(
                step_s,
                conditions.field_nt * self._gamma_hz_per_nt,
                conditions.dark_rate,
                self._world.excess_rate(drive.pump_v, conditions),
                drive.pwm_hz,
                drive.duty,
            )
            mixed = self._lockin.detect(response, conditions.probe_gain, drive.pwm_hz)
            self._unread.append(self._lockin.sample(mixed))
            self._steps += steps
