"""Make one unbroken series of polled frames, before they are filtered.

Frames catch hum at whatever phase they happen to, so it is fitted and removed from each. The gap
between two frames is filled with the straight line through their means. The field is taken to stray
from that line as a random walk, whose size the frames themselves show.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from .judge import Reason
from .mains import separate
from .series import VALUES, Guess, Series

# A Moku's ring-down leaves a gap of about half this.
_MAX_GAP_S = 1.0
_MIN_SAMPLES = 8
_GAP_STEP_S = 0.005
# In sigmas of the random walk. A frame that lies further from the line shows a step.
_CHANCE = 4.0


class _Frame(NamedTuple):
    """A frame, its middle, its mean without hum, and the rms of the hum that was left in it."""

    series: Series
    time_s: float
    mean_nt: float
    hum_nt: float


class Snapshots:
    """Remove hum above `stopband_hz` from frames, and fill the gaps between them."""

    def __init__(self, stopband_hz: float, on_guess: Callable[[Guess], None]) -> None:
        self._stopband_hz, self._on_guess = stopband_hz, on_guess
        self._frames: deque[_Frame] = deque(maxlen=3)
        # In nT/√s: the random walk that each of the latest frames would need to lie where it does.
        self._walks: deque[float] = deque(maxlen=15)
        self._reason = Reason.GAP

    def push(self, block: Series) -> list[Series]:
        """Take a frame, and return it after the gap that it closes."""
        if (block.missing == Reason.PAUSE).all():
            self._reason = Reason.PAUSE
            return []
        if np.count_nonzero(block.missing == 0) < _MIN_SAMPLES:
            if block.missing.any():
                self._frames.clear()
            return [block]
        self._frames.append(frame := self._without_hum(block))
        gap, self._reason = self._gap() if len(self._frames) == 3 else [], Reason.GAP
        return [*gap, frame.series]

    def _without_hum(self, block: Series) -> _Frame:
        """Return a frame less the hum that the filter would stop, had it seen all of it."""
        known = block.missing == 0
        times_s, field_nt = block.times_s[known], block.field_nt.copy()
        parts = separate(times_s, field_nt[known])
        middle = float(times_s.mean()), float(parts.slow.mean())
        if min(parts.tones_hz, default=math.inf) < self._stopband_hz:
            return _Frame(block, *middle, float(parts.hum.std()))
        # At a low rate, only the mean and the slope of a frame reach the output.
        brief = self._stopband_hz * (block.end_s - block.time_s) < 0.75
        field_nt[known] = parts.slow if brief else field_nt[known] - parts.hum
        independent = len(times_s) * min(1.0, block.dt_s / block.resolution_s)
        unexplained_nt2 = max(0.0, parts.residual**2 - np.mean(block.noise_nt[known] ** 2))
        noise_nt2 = block.noise_nt**2 * parts.leverage * len(times_s)
        noise_nt = np.sqrt(noise_nt2 + unexplained_nt2 / independent)
        return _Frame(replace(block, field_nt=field_nt, noise_nt=noise_nt), *middle, 0.0)

    def _gap(self) -> list[Series]:
        """Return estimates for the time between the last two frames."""
        first, before, after = self._frames
        start_s, span_s = before.series.end_s, after.series.time_s - before.series.end_s
        apart_s = after.time_s - before.time_s
        if not (0 < span_s <= _MAX_GAP_S and first.time_s < before.time_s):
            return []
        share = (before.time_s - first.time_s) / (after.time_s - first.time_s)
        miss_nt = abs(before.mean_nt - first.mean_nt - share * (after.mean_nt - first.mean_nt))
        self._walks.append(miss_nt / math.sqrt(share * apart_s))
        walk = 1.48 * median(self._walks)
        step_nt = max(0.0, miss_nt - _CHANCE * walk * math.sqrt(share * apart_s)) / share

        count = math.ceil(span_s / _GAP_STEP_S)
        dt_s = span_s / count
        times_s = start_s + dt_s * (np.arange(count) + 0.5) - before.series.dt_s / 2
        shares = (times_s - before.time_s) / apart_s
        bridge = np.minimum.outer(shares, shares) - np.outer(shares, shares)
        # A step may have come at any instant of the gap, and hum may have been at any phase.
        common_nt2 = step_nt**2 / 4 + after.hum_nt**2
        self._on_guess(Guess(times_s, dt_s, walk**2 * apart_s * bridge + common_nt2))

        arrays = {}
        for name in VALUES:
            early, late = (np.nanmean(getattr(one.series, name)) for one in (before, after))
            arrays[name] = early + shares * (late - early)
        arrays["field_nt"] = before.mean_nt + shares * (after.mean_nt - before.mean_nt)
        # The guesses repeat the frames' noise, so they average it down less than samples would.
        repeats = 2 + span_s / (after.series.end_s - after.series.time_s)
        scale = math.sqrt(repeats * after.series.resolution_s / dt_s)
        unknown = Series.unknown(float(times_s[0]), dt_s, count, self._reason)
        arrays["noise_nt"] *= scale
        return [replace(unknown, floor_nt=scale * after.series.floor_nt, **arrays)]
