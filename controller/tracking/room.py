"""How far the field swings, and the line and the bandwidth that this calls for."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import Floats

# In nT rms. A field that swings by more than the first needs the wide band, until below the second.
_WIDEBAND_NT = 1.0, 0.6
WINDOW_S = 0.1
_WINDOWS = 9
# A window whose field rises by this many times its rms swing is a ramp's, and shows no room.
_RAMP = 6.0


class Fluctuation(NamedTuple):
    """The rms and the peak of the field's quick changes about its trend, as Larmor frequencies."""

    rms_hz: float = 0.0
    peak_hz: float = 0.0

    @classmethod
    def of(cls, times_s: Floats, larmor_hz: Floats, noise_hz: float) -> "Fluctuation":
        """Measure readings that have no NaN, and leave out their noise."""
        ages_s = times_s - times_s.sum() / len(times_s)
        swings_hz = larmor_hz - larmor_hz.sum() / len(times_s)
        rate = ages_s @ swings_hz / (ages_s @ ages_s)
        swings_hz -= rate * ages_s
        rms_hz = math.sqrt(max(0.0, swings_hz @ swings_hz / len(times_s) - 3 * noise_hz**2))
        if not rms_hz or (abs(rate) * WINDOW_S > _RAMP * rms_hz > 0 and ages_s[-1] > WINDOW_S / 3):
            return cls()
        return cls(rms_hz, min(float(np.abs(swings_hz).max()), 2.5 * rms_hz))

    def needs_wideband(self, gamma_hz_per_nt: float, before: bool = False) -> bool:
        """Return whether the field needs the wide band, given whether it did `before`."""
        return self.rms_hz > _WIDEBAND_NT[before] * gamma_hz_per_nt


class FluctuationMeter:
    """Follow the room through the readings. One step or one spike does not move it."""

    def __init__(self, room: Fluctuation) -> None:
        self.room = room
        self._recent = deque([room] * _WINDOWS, maxlen=_WINDOWS)
        self._parts: list[tuple[Floats, Floats]] = []

    def observe(self, times_s: Floats, larmor_hz: Floats, noise_hz: float) -> None:
        """Take one or more readings, NaN where unknown. Snapshots go in a window of their own."""
        self._parts.append((times_s, larmor_hz))
        few = sum(len(part[0]) for part in self._parts) < 12
        if few or times_s[-1] - self._parts[0][0][0] < 0.7 * WINDOW_S:
            return
        if len(self._parts) > 1:
            times_s, larmor_hz = np.concatenate(self._parts, axis=1)
        self._parts = []
        if not (known := np.isfinite(larmor_hz)).all():
            times_s, larmor_hz = times_s[known], larmor_hz[known]
        if len(times_s) > 8:
            self._recent.append(Fluctuation.of(times_s, larmor_hz, noise_hz))
            self.room = Fluctuation(*map(median, zip(*self._recent, strict=True)))
