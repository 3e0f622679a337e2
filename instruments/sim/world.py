"""What the simulated sensor is exposed to: a field, and the state of its cell and lasers."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...config.sim import SimSettings
from ...dsp.arrays import Floats, Values
from ...formats.field import FieldRecord
from .bench.optics import Bench
from .cell.interface import Exposure
from .room.field import Room

# Straight lines between this many knots in a time scale follow a wander to 1e-5 of its rms.
_KNOTS_A_SCALE = 256


@dataclass(frozen=True)
class Conditions:
    """Each is an array over the times asked for, or a number if it never changes."""

    field_nt: Floats
    dark_rate: Values
    pump_gain: Values
    probe_gain: Values


class Wander:
    """A smooth random function of time with unit rms, and no state to grow or replay."""

    def __init__(self, scale_s: float, random: np.random.Generator, tones: int = 8) -> None:
        self._rates = np.geomspace(0.1, 3, tones) * random.uniform(0.8, 1.2, tones) / scale_s
        self._phases = random.uniform(0, math.tau, tones)
        sizes = self._rates**-0.5
        self._sizes = sizes * math.sqrt(2 / (sizes @ sizes))

    def __call__(self, times_s: Floats) -> Floats:
        return np.sin(np.multiply.outer(times_s, self._rates) + self._phases) @ self._sizes


class Drift:
    """A wander that runs straight between close knots, and so is cheap at many nearby times."""

    def __init__(self, scale_s: float, random: np.random.Generator) -> None:
        self._wander = Wander(scale_s, random)
        self._step_s = scale_s / _KNOTS_A_SCALE
        self._knots = lru_cache(4)(self._fill)

    def __call__(self, times_s: Floats) -> Floats:
        if not len(times_s):
            return times_s
        first, last = int(times_s.min() // self._step_s), int(times_s.max() // self._step_s)
        if last - first <= len(times_s):
            return np.interp(times_s, *self._knots(first, last))
        knots = times_s // self._step_s
        knots_s = np.union1d(knots, knots + 1) * self._step_s
        return np.interp(times_s, knots_s, self._wander(knots_s))

    def _fill(self, first: int, last: int) -> tuple[Floats, Floats]:
        knots_s = np.arange(first, last + 2.0) * self._step_s
        return knots_s, self._wander(knots_s)


class World:
    """A record, or a steady field, in a room, with any wander and drift asked for."""

    def __init__(
        self, settings: SimSettings, record: FieldRecord | None, random: np.random.Generator
    ) -> None:
        self._settings = settings
        self._record = record
        self.bench = Bench(settings)
        hum_phase = random.uniform(0, math.tau)
        self._wander = Wander(settings.wander_s, random)
        self._drifts = [Drift(settings.drift_s, random) for _ in range(3)]
        self._room = Room(settings, hum_phase, random)
        self._phase_drift = Drift(settings.drift_s, random.spawn(1)[0])

    def at(self, times_s: Floats) -> Conditions:
        """Return the conditions at the given times. A record holds its last row for ever."""
        settings, record = self._settings, self._record
        values: list[Values] = [settings.dark_rate, 1.0, 1.0]
        if record is None or not len(times_s):
            field_nt = np.full(len(times_s), settings.field_nt)
        else:
            # np.interp copies whole columns if they are strided or read-only.
            first, last = np.searchsorted(record.time_s, [times_s.min(), times_s.max()])
            rows = slice(max(first - 1, 0), last + 1)
            field_nt = np.interp(times_s, record.time_s[rows], record.field_nt[rows])
            for index, column in enumerate([record.dark_rate, record.pump_gain, record.probe_gain]):
                if column is not None:
                    values[index] = np.interp(times_s, record.time_s[rows], column[rows])
        if not self._room.quiet:
            field_nt += self._room.field_nt(times_s)
        if settings.wander_nt:
            field_nt += settings.wander_nt * self._wander(times_s)
        if settings.drift:
            values = [
                value * np.exp(settings.drift * drift(times_s))
                for value, drift in zip(values, self._drifts, strict=True)
            ]
        return Conditions(np.abs(field_nt), *values)

    def lockin_gain(self, hz: float, times_s: Floats) -> Values:
        """Return the bench's gain to X + iY at rising times, with the drift of its phase."""
        gain = self.bench.lockin_gain(hz, times_s)
        if not (drift_deg := self._settings.phase_drift_deg):
            return gain
        return gain * np.exp(1j * math.radians(drift_deg) * self._phase_drift(times_s))

    def excess_rate(self, pump_v: Values, conditions: Conditions) -> Values:
        """Return W − W0 with the pump on."""
        return self._settings.pump_rate * self.bench.power(pump_v) * conditions.pump_gain

    def exposure(self, pump_v: float, conditions: Conditions, hz_per_nt: float) -> Exposure:
        """Return what the atoms feel of some conditions."""
        excess_rate = self.excess_rate(pump_v, conditions)
        larmor_hz = conditions.field_nt * hz_per_nt
        return Exposure(larmor_hz, conditions.dark_rate, excess_rate, self._settings.leak)
