"""The last seconds of readings, and what they say about moments that were not read."""

import math
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import Floats
from ...dsp.filters.equaliser import Equaliser
from ...dsp.filters.mains import Separation, separate
from ...dsp.filters.predictor import Predictor, stride_for
from ...dsp.filters.windows import hann

_KEPT_S = 2.0
# For telling steps and retunes from hum, a short model that is renewed now and then will do.
_ORDER = 32
# Long enough to take a railway's 16.7 Hz down by 40 dB, or any tone that a slow lock-in passes.
_SMOOTH_S, _SMOOTH_STEPS = 0.18, 36
_SMOOTH_EVERY_S = 0.02
_GLIMPSE_S = 0.06


class Glimpse(NamedTuple):
    """A short stretch of readings: its middle, its mean without hum, and the hum.

    `stray_hz` is how far such a mean usually lies from the line through its neighbours.
    """

    time_s: float
    mean_hz: float
    parts: Separation
    stray_hz: float = 0.0

    @classmethod
    def of(cls, times_s: Floats, larmor_hz: Floats) -> "Glimpse":
        parts = separate(times_s, larmor_hz)
        return cls(float(times_s.mean()), float(parts.sizes[0]), parts)


class Past(NamedTuple):
    """Independent readings up to `last_s`, and the unequalised ones, which go on for longer."""

    last_s: float
    step_s: float
    larmor_hz: Floats
    early_hz: Floats


class History:
    """A gapless stream's Larmor frequencies on one grid, NaN where there was no reading."""

    def __init__(self) -> None:
        self.dt_s, self.end_s = 1.0, -math.inf
        # The readings, and for each the unequalised value of the last sample that went into it.
        self._rows, self._count = np.empty((2, 0)), 0
        self._predictor: Predictor | None = None
        self._renew_s = -math.inf
        # How many samples apart the predictor's taps lie.
        self.stride = 1
        # The same for independent readings, and by how many of those the unequalised ones lead.
        self._apart = 1, 0

    @property
    def predictor(self) -> Predictor | None:
        """A model of the field's quick changes, once there are readings enough."""
        if self.end_s > self._renew_s:
            self._predictor = Predictor.learn(self._rows[0, : self._count], self.stride, _ORDER)
            self._renew_s = self.end_s + min(self._count * self.dt_s, _KEPT_S)
        return self._predictor

    def add(self, time_s: float, equaliser: Equaliser, larmor_hz: Floats, early_hz: Floats) -> None:
        """Append readings."""
        dt_s, self.stride = equaliser.dt_s, max(stride_for(equaliser.dt_s), equaliser.stride)
        self._apart = equaliser.stride, equaliser.after // equaliser.stride
        missing, kept = (time_s - self.end_s) / dt_s, max(round(_KEPT_S / dt_s), 500 * self.stride)
        if dt_s != self.dt_s or not -0.5 < missing < kept:
            self._count, self.dt_s, self._renew_s, missing = 0, dt_s, -math.inf, 0
        more = round(missing) + len(larmor_hz)
        if self._count + more > self._rows.shape[1]:
            recent = self._rows[:, max(0, self._count - kept) : self._count]
            self._count = recent.shape[1]
            self._rows = np.hstack((recent, np.empty((2, more + kept // 4))))
        fresh, self._count = self._rows[:, self._count :][:, :more], self._count + more
        fresh[:, : round(missing)] = np.nan
        fresh[:, round(missing) :] = larmor_hz, early_hz
        self.end_s = time_s + len(larmor_hz) * dt_s

    def shift(self, step_hz: float) -> None:
        """Move all readings, as a corrected zero would have read them."""
        self._rows[:, : self._count] += step_hz

    def cut(self, time_s: float) -> None:
        """Forget the readings of one predictor step, so that no forecast reaches across it."""
        place = self._count - round((self.end_s - time_s) / self.dt_s)
        self._rows[:, max(place, 0) : max(place + self.stride, 0)] = np.nan

    def last(self, count: int) -> Floats:
        """Return the latest readings, with NaN for any that are too old."""
        values = self._rows[0, max(0, self._count - count) : self._count]
        return np.append(np.full(count - len(values), np.nan), values)

    def past(self) -> Past:
        """Return the independent readings."""
        stride, lead = self._apart
        first = (self._count - 1) % stride
        larmor_hz, early_hz = self._rows[:, first : self._count : stride].copy()
        early_hz = np.append(np.full(lead, np.nan), early_hz)
        return Past(self.end_s - self.dt_s, stride * self.dt_s, larmor_hz, early_hz)

    def glimpse(self) -> Glimpse | None:
        """Return the latest readings that have no hole among them, if there are some."""
        values = self.last(max(round(_GLIMPSE_S / self.dt_s), 8))[::-1]
        count = int(np.argmax(np.isnan(np.append(values, np.nan))))
        times_s = self.end_s - self.dt_s * np.arange(count, 0, -1)
        every = max(1, self.stride // 2)
        if count <= 4 * every:
            return None
        return Glimpse.of(times_s[::every], values[:count][::-1][::every])

    def smoothed(self, span_s: float) -> tuple[Floats, Floats]:
        """Return the times and values of the field without its hum, for the latest span."""
        length = max(_SMOOTH_STEPS * self.stride, round(_SMOOTH_S / self.dt_s))
        every = max(self.stride, round(_SMOOTH_EVERY_S / self.dt_s))
        values = self.last(length + round(span_s / self.dt_s) - 1)
        known, weights = np.isfinite(values), hann(length)
        ends = np.arange(len(values), length - 1, -every)[::-1]
        rows = np.array([np.where(known, values, 0.0), known])
        sums, covered = np.array([rows[:, end - length : end] @ weights for end in ends]).T
        times_s = self.end_s - self.dt_s * (len(values) - ends + (length + 1) / 2)
        # A mean that lacks more than a few samples would keep some of the hum.
        return times_s, sums / np.where(covered > 0.97, covered, np.nan)
