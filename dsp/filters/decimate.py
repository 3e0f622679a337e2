"""Reduce samples to `field` readings without aliasing, each with its own uncertainty.

Each output is a Blackman-weighted mean of the estimates within two output periods of it:
3 dB down at 0.2 of the output rate, 20 dB at half of it and 58 dB from 0.75 of it. Where estimates
are missing, a weighted straight line takes the mean's place, so a ramp causes no bias.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..arrays import Floats, Values
from .judge import Reason, judge
from .series import Guess, Series

Label = TypeVar("Label")

# The filter stops what lies above this share of its rate.
STOPBAND = 0.75
_HUM_HZ = 50.0
_REACH = 2
# While the signal was lost, the field may have been so far that even the window's edge counts.
# This much of the window's length may be lost.
_MOST_LOST = 0.005
# A reading with more of its weight in a filled pause is mostly the forecast's. If that is also too
# noisy to be valid, it would put a spike into the record of estimates, and so it is left out.
_MOST_PAUSED = 0.4
_NEAR = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Interval(Generic[Label]):
    """One `field` reading, with NaN for what is unknown. `reason` is None if it is valid.

    Its label is that of its first sample that, like it, has or lacks an estimate.
    """

    time_s: float
    field_nt: float
    sigma_nt: float
    label: Label
    estimate_nt: float = math.nan
    noise_nt: float = math.nan
    offset_sigma_nt: float = math.nan
    adjustment_nt: float = math.nan
    reason: str | None = None

    @property
    def valid(self) -> bool:
        return math.isfinite(self.field_nt)


class _Samples(NamedTuple):
    """The rows of a table. Variances, in nT², are those that independent samples would have."""

    times_s: Floats
    field_nt: Floats
    missing: Floats
    duration_s: Floats
    variance: Floats
    floor_variance: Floats
    offset_nt: Floats
    leak_nt: Floats
    adjustment_nt: Floats


class _Mean(NamedTuple):
    estimate_nt: float = math.nan
    noise_nt: float = math.nan
    offset_nt: float = math.nan
    adjustment_nt: float = math.nan
    floor_nt: float = 0.0


class Decimator(Generic[Label]):
    """Turn blocks of estimates into one `Interval` at each multiple of 1 / `rate_hz`."""

    def __init__(self, rate_hz: float, max_sigma_nt: float) -> None:
        self._rate_hz = rate_hz
        self._max_sigma_nt = max_sigma_nt
        self._hum_gain = min(1.0, STOPBAND * rate_hz / _HUM_HZ) ** 2
        self._chunks: deque[tuple[Floats, Label]] = deque()
        self._guesses: deque[Guess] = deque()
        self._next: int | None = None
        self._end_s = -math.inf

    def allow_for(self, guess: Guess) -> None:
        """Take the covariance of some estimates still to come, which were not measured."""
        self._guesses.append(guess)

    def push(self, block: Series, label: Label) -> list[Interval[Label]]:
        """Take a block, and return the outputs that it completes."""
        times_s, ones = block.times_s, np.ones(len(block))
        repeats = max(1.0, block.resolution_s / block.dt_s)
        samples = _Samples(
            times_s,
            block.field_nt,
            block.missing * ones,
            block.dt_s * ones,
            block.noise_nt**2 * repeats,
            block.floor_nt**2 * repeats * ones,
            block.offset_nt,
            self._hum_gain * np.hypot(block.ripple_nt, self._hum_gain**2 * block.jitter_nt),
            block.adjustment_nt,
        )
        self._chunks.append((np.array(samples), label))
        if self._next is None:
            self._next = math.ceil(block.time_s * self._rate_hz - 1e-6)
        self._end_s = times_s[-1]
        return self._emit(self._end_s * self._rate_hz - _REACH)

    def flush(self) -> list[Interval[Label]]:
        """Return the outputs up to the last estimate, and start afresh."""
        intervals = self._emit(self._end_s * self._rate_hz)
        self._chunks.clear()
        self._next = None
        return intervals

    def _emit(self, last: float) -> list[Interval[Label]]:
        if self._next is None or self._next > last:
            return []
        table = np.concatenate([chunk for chunk, _ in self._chunks], axis=1)
        ends, samples = np.cumsum([chunk.shape[1] for chunk, _ in self._chunks]), _Samples(*table)
        intervals = []
        while self._next <= last:
            centre_s = self._next / self._rate_hz
            edges_s = centre_s + np.array([-_REACH, -0.5, 0.5, _REACH]) / self._rate_hz
            low, start, stop, high = np.searchsorted(samples.times_s, edges_s)
            if start == stop and edges_s[2] + 60 < samples.times_s[min(stop, ends[-1] - 1)]:
                # Minutes without a reading, as after a suspend, are a gap and not a flood.
                self._next = math.floor(samples.times_s[stop] * self._rate_hz)
                continue
            if start == stop:
                # Between two samples that lie far apart, the nearer may speak for this moment.
                start, stop = np.searchsorted(samples.times_s, centre_s + _NEAR / self._rate_hz)
            known, mean = np.isfinite(samples.field_nt[start:stop]), _Mean()
            if 2 * np.count_nonzero(known) >= len(known) > 0:
                mean = self._average(table[:, low:high], centre_s)
            estimated = math.isfinite(mean.estimate_nt)
            deciding = start + int(np.argmax(np.append(known == estimated, False)))
            chunk = min(int(np.searchsorted(ends, deciding, "right")), len(ends) - 1)
            missing = _why_missing(samples.missing[low:high], estimated)
            intervals.append(self._judged(centre_s, mean, missing, self._chunks[chunk][1]))
            self._next += 1
        oldest_s = (self._next - _REACH) / self._rate_hz
        while len(self._chunks) > 1 and _Samples(*self._chunks[0][0]).times_s[-1] < oldest_s:
            self._chunks.popleft()
        while self._guesses and self._guesses[0].times_s[-1] < oldest_s:
            self._guesses.popleft()
        return intervals

    def _judged(self, time_s: float, mean: _Mean, missing: int, label: Label) -> Interval[Label]:
        code = int(judge(missing, mean.noise_nt, mean.offset_nt, mean.floor_nt, self._max_sigma_nt))
        if code:
            return Interval(time_s, math.nan, math.nan, label, *mean[:4], Reason(code).name.lower())
        sigma_nt = math.hypot(mean.noise_nt, mean.offset_nt)
        return Interval(time_s, mean.estimate_nt, sigma_nt, label, *mean[:4])

    def _average(self, table: Floats, centre_s: float) -> _Mean:
        """Return the estimate for one window of samples, unless the signal was lost in it."""
        samples = _Samples(*table)
        if not (whole := (known := np.isfinite(samples.field_nt)).all()):
            lost_s = samples.duration_s[~known & (samples.missing == Reason.SIGNAL)].sum()
            if lost_s * self._rate_hz > 2 * _REACH * _MOST_LOST:
                return _Mean()
            samples = _Samples(*table[:, known])
        offsets_s = samples.times_s - centre_s
        weights = _window(offsets_s * self._rate_hz) * samples.duration_s * self._rate_hz
        covered = weights.sum()
        weights /= covered

        lean_s = weights @ offsets_s
        offsets_s -= lean_s
        mean_nt = weights @ samples.field_nt
        departures_nt = samples.field_nt - mean_nt
        spread_s2 = weights @ offsets_s**2 + 1e-18
        slope = (weights * offsets_s) @ departures_nt / spread_s2
        departures_nt -= slope * offsets_s
        scatter_nt = math.sqrt(max(0.0, weights @ (departures_nt**2 - samples.variance)))

        # One short frame is too narrow a base for a line that reaches the centre.
        reach = lean_s if lean_s**2 <= 4 * spread_s2 else 0.0
        shares2 = (weights * (1 - reach * offsets_s / spread_s2)) ** 2
        noise_nt = math.hypot(
            math.sqrt(shares2 @ samples.variance),
            weights @ samples.leak_nt,
            scatter_nt * max(0.0, 1 - covered),
            slope * (lean_s - reach),
            0.0 if whole else _smear(np.flatnonzero(known), offsets_s, weights, departures_nt),
            self._guessed_nt(centre_s) / covered,
        )
        offset_nt, paused = float(weights @ samples.offset_nt), samples.missing == Reason.PAUSE
        if noise_nt > max(self._max_sigma_nt, offset_nt) and weights @ paused > _MOST_PAUSED:
            return _Mean()
        return _Mean(
            float(mean_nt - slope * reach),
            noise_nt,
            offset_nt,
            float(weights @ samples.adjustment_nt),
            math.sqrt(shares2 @ samples.floor_variance),
        )

    def _guessed_nt(self, centre_s: float) -> float:
        """Return what guesses add to an output's sigma. Their quick errors do not reach it."""
        variance = 0.0
        for times_s, step_s, covariance in self._guesses:
            periods = np.clip((times_s - centre_s) * self._rate_hz, -_REACH, _REACH)
            weights = _window(periods) * step_s * self._rate_hz
            variance += weights @ covariance @ weights
        return math.sqrt(max(variance, 0.0))


def _why_missing(missing: Floats, estimated: bool) -> int:
    """Return 0 if a window has an estimate and a measured sample, or else the `Reason` why not."""
    if estimated and not missing.all():
        return 0
    causes = Reason.SIGNAL, Reason.PAUSE
    return next((cause for cause in causes if (missing == cause).any()), Reason.GAP).value


def _window(periods: Floats) -> Floats:
    """Return the Blackman weight per output period, at so many periods from the centre."""
    cosine = np.cos(periods * (math.pi / _REACH))
    return (0.34 + cosine * (0.5 + 0.16 * cosine)) / (0.84 * _REACH)


def _smear(indices: Values, offsets_s: Floats, weights: Floats, residuals_nt: Floats) -> float:
    """Return what the mean takes in from beyond a jump in the field that invalid readings hide."""
    gaps = np.flatnonzero(np.diff(indices) > 1)
    if not len(gaps):
        return 0.0
    beyond = np.arange(len(indices)) > gaps[np.argmax(np.abs(np.diff(residuals_nt)[gaps]))]
    share = weights @ beyond
    # The part of a unit jump that a straight line does not account for.
    jump = beyond - share
    jump -= offsets_s * ((weights * offsets_s) @ jump / (weights @ offsets_s**2 + 1e-18))
    size_nt = (weights * jump) @ residuals_nt / (weights @ jump**2 + 1e-18)
    return float(abs(size_nt) * min(share, 1 - share))
