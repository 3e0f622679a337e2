"""Reduce samples to `field` readings without aliasing, and decide which of those are valid.

Each output is a Blackman-weighted mean of the valid readings within two output periods of it:
3 dB down at 0.2 of the output rate, 20 dB at half of it and 58 dB from 0.75 of it. Where readings
are missing, a weighted straight line takes the mean's place, so a ramp causes no bias.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..arrays import Floats, Values
from .series import Guess

Label = TypeVar("Label")

_REACH = 2
# While the signal was lost, marked by an infinite bias, the field may have been so far that even
# the window's edge counts. This much of the window's length may be lost.
_MOST_LOST = 0.005
_NEAR = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class Interval(Generic[Label]):
    """One `field` reading, with NaN for what is unknown. `reason` is None if it is valid.

    Its label is that of its first sample that is, like it, valid or invalid.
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


class _Chunk(NamedTuple, Generic[Label]):
    # Rows: time, field, noise variance of the reading if it were independent, bias, duration.
    table: Floats
    label: Label


class Decimator(Generic[Label]):
    """Turn blocks of readings into one `Interval` at each multiple of 1 / `rate_hz`."""

    def __init__(self, rate_hz: float, max_sigma_nt: float) -> None:
        self._rate_hz = rate_hz
        self._max_sigma_nt = max_sigma_nt
        self._chunks: deque[_Chunk[Label]] = deque()
        self._guesses: deque[Guess] = deque()
        self._next: int | None = None
        self._end_s = -math.inf

    def allow_for(self, guess: Guess) -> None:
        """Take the doubt about some readings still to come, which were not measured."""
        self._guesses.append(guess)

    def push(
        self,
        time_s: float,
        dt_s: float,
        field_nt: Floats,
        noise_nt: Floats,
        bias_nt: Floats,
        resolution_s: float,
        label: Label,
    ) -> list[Interval[Label]]:
        """Take a block, NaN where invalid, and return the outputs that it completes."""
        times_s = time_s + dt_s * np.arange(len(field_nt))
        variance = noise_nt**2 * max(1.0, resolution_s / dt_s)
        table = np.array([times_s, field_nt, variance, bias_nt, np.full(len(times_s), dt_s)])
        self._chunks.append(_Chunk(table, label))
        if self._next is None:
            self._next = math.ceil(time_s * self._rate_hz - 1e-6)
        self._end_s = times_s[-1]
        return self._emit(self._end_s * self._rate_hz - _REACH)

    def flush(self) -> list[Interval[Label]]:
        """Return the outputs up to the last reading, and start afresh."""
        intervals = self._emit(self._end_s * self._rate_hz)
        self._chunks.clear()
        self._next = None
        return intervals

    def _emit(self, last: float) -> list[Interval[Label]]:
        if self._next is None or self._next > last:
            return []
        table = np.concatenate([chunk.table for chunk in self._chunks], axis=1)
        ends = np.cumsum([chunk.table.shape[1] for chunk in self._chunks])
        intervals = []
        while self._next <= last:
            centre_s = self._next / self._rate_hz
            edges_s = centre_s + np.array([-_REACH, -0.5, 0.5, _REACH]) / self._rate_hz
            low, start, stop, high = np.searchsorted(table[0], edges_s)
            if start == stop and edges_s[2] + 60 < table[0, min(stop, ends[-1] - 1)]:
                # Minutes without a reading, as after a suspend, are a gap and not a flood.
                self._next = math.floor(table[0, stop] * self._rate_hz)
                continue
            if start == stop:
                # Between two snapshots, the nearer one may still speak for this moment.
                start, stop = np.searchsorted(table[0], centre_s + _NEAR / self._rate_hz)
            valid = np.isfinite(table[1, start:stop])
            value = (math.nan, math.nan, math.nan)
            if 2 * np.count_nonzero(valid) >= len(valid) > 0:
                value = self._average(table[:, low:high], centre_s)
            estimate_nt, noise_nt, offset_nt = value[:3]
            reason = value[3] if len(value) > 3 else "signal"
            deciding = start + int(np.argmax(np.append(valid == (reason is None), False)))
            chunk = self._chunks[min(int(np.searchsorted(ends, deciding, "right")), len(ends) - 1)]
            shown = (math.nan,) * 2 if reason else (estimate_nt, math.hypot(noise_nt, offset_nt))
            parts = estimate_nt, noise_nt, offset_nt, 0 * estimate_nt
            intervals.append(Interval(centre_s, *shown, chunk.label, *parts, reason))
            self._next += 1
        oldest_s = (self._next - _REACH) / self._rate_hz
        while len(self._chunks) > 1 and self._chunks[0].table[0, -1] < oldest_s:
            self._chunks.popleft()
        while self._guesses and self._guesses[0].times_s[-1] < oldest_s:
            self._guesses.popleft()
        return intervals

    def _average(self, table: Floats, centre_s: float) -> tuple:
        """Return the estimate, its noise, its offset's sigma, and why it is not valid."""
        weights = _window((table[0] - centre_s) * self._rate_hz) * table[4] * self._rate_hz
        valid = np.isfinite(table[1])
        flagged = weights[~valid].sum()
        if flagged and table[4, np.isinf(table[3])].sum() * self._rate_hz > 2 * _REACH * _MOST_LOST:
            return math.nan, math.nan, math.nan
        times_s, field_nt, variance, bias_nt, _ = table[:, valid]
        weights = weights[valid]
        covered = weights.sum()
        weights /= covered

        offsets_s = times_s - centre_s
        lean_s = weights @ offsets_s
        offsets_s -= lean_s
        mean_nt = weights @ field_nt
        departures_nt = field_nt - mean_nt
        spread_s2 = weights @ offsets_s**2 + 1e-18
        slope = (weights * offsets_s) @ departures_nt / spread_s2
        scatter_nt2 = weights @ (departures_nt - slope * offsets_s) ** 2
        scatter_nt = math.sqrt(max(0.0, scatter_nt2 - weights @ variance))

        # One short snapshot is too narrow a base for a line that reaches the centre.
        reach = lean_s if lean_s**2 <= 4 * spread_s2 else 0.0
        shares = weights * (1 - reach * offsets_s / spread_s2)
        noise_nt = math.sqrt(shares**2 @ variance)
        smear_nt = (
            0.0
            if valid.all()
            else _smear(
                np.flatnonzero(valid), offsets_s, weights, departures_nt - slope * offsets_s
            )
        )
        unseen_nt = math.hypot(scatter_nt * max(0.0, 1 - covered), slope * (lean_s - reach))
        guessed_nt = self._guessed_nt(centre_s) / covered
        sigma_nt = math.hypot(noise_nt, weights @ bias_nt, unseen_nt, smear_nt, guessed_nt)
        offset_nt, reason = float(weights @ bias_nt), None
        changes_nt = math.hypot(noise_nt, unseen_nt, smear_nt, guessed_nt)
        if math.hypot(sigma_nt, scatter_nt * flagged) > max(self._max_sigma_nt, 3 * noise_nt):
            reason = "offset" if offset_nt > changes_nt else "noise"
        return float(mean_nt - slope * reach), changes_nt, offset_nt, reason

    def _guessed_nt(self, centre_s: float) -> float:
        """Return what guesses add to an output's sigma. Their quick errors do not reach it."""
        variance = 0.0
        for times_s, step_s, covariance in self._guesses:
            periods = np.clip((times_s - centre_s) * self._rate_hz, -_REACH, _REACH)
            weights = _window(periods) * step_s * self._rate_hz
            variance += weights @ covariance @ weights
        return math.sqrt(max(variance, 0.0))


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
