"""Judge and report every lock-in sample exactly once, at a rate that consumers see as constant."""

import math
from dataclasses import replace

import numpy as np

from ..dsp.filters.judge import judge
from ..dsp.filters.series import Series
from .instrument import Block, Drive
from .reports import Conditions, Listener, Readings, why_missing
from .states import State

# A stream that has lost more than this leaves a gap, and not a flood of invalid samples.
_LONGEST_FILL_S = 2.0


class Outflow:
    """Keep the account of samples received and reported. Those of a widened lock-in are thinned."""

    def __init__(self, now_s: float, dt_s: float, max_sigma_nt: float, listener: Listener) -> None:
        self.conditions: Conditions | None = None
        # The time of the latest valid sample.
        self.valid_s = -math.inf
        self._listener, self._max_sigma_nt = listener, max_sigma_nt
        self._dt_s = self._published_dt_s = dt_s
        self._reported_s, self._received_s = now_s, -math.inf
        self._due_s = now_s
        self._snapshot = self._paused = False
        self._signal_v = 0.0
        self._unsent: list[Series] = []
        self._held: list[tuple[Series, State, Drive]] | None = None

    def expect(self, block: Block, gapless: bool, wide: bool) -> None:
        """Note a block whose samples are now owed."""
        if not len(block.volts):
            return
        self._snapshot = not (gapless or block.follows(self._received_s))
        if (
            self._snapshot
            or not 0 <= block.time_s - self._received_s + block.dt_s < _LONGEST_FILL_S
        ):
            self._reported_s = max(self._reported_s, block.time_s)
        if not wide:
            self._published_dt_s = block.dt_s
        self._dt_s, self._received_s = block.dt_s, block.end_s
        size_v = float(np.abs(block.volts).mean()) if wide else abs(block.volts[-1])
        self._signal_v = size_v if math.isfinite(size_v) else 0.0

    def idle(self, now_s: float, dt_s: float) -> None:
        """Note that no samples come, so that invalid ones `dt_s` apart stand in for them."""
        self._dt_s = self._published_dt_s = dt_s
        self._reported_s = max(self._reported_s, now_s - _LONGEST_FILL_S)
        self._received_s, self._signal_v = -math.inf, 0.0
        self._snapshot, self.conditions = False, None

    def report(self, estimates: Series, state: State, drive: Drive) -> None:
        """Report estimates. The edge of a snapshot yields none, which is a gap and not a fault."""
        if not self._snapshot:
            # The samples that the equaliser needs before its first output belong to a pause.
            self.skip(estimates.time_s, State.CALIBRATING if self._paused else state, drive)
        first = max(0, math.ceil((self._reported_s - estimates.time_s) / self._dt_s - 0.01))
        if first < len(estimates):
            self._queue(estimates[first:] if first else estimates, state, drive)

    def skip(self, until_s: float | None, state: State, drive: Drive) -> None:
        """Report as invalid the samples up to a time, or else all those received."""
        until_s = self._received_s if until_s is None else until_s
        if until_s - self._reported_s > 0.99 * self._dt_s:
            count = math.floor((until_s - self._reported_s) / self._dt_s + 0.01)
            reason = why_missing(state)
            unknown = Series.unknown(until_s - count * self._dt_s, self._dt_s, count, reason)
            self._queue(unknown, state, drive)

    def hold(self) -> None:
        """Keep samples back from now on, since their uncertainty is about to be known better."""
        self._held = self._held or []

    def release(self, from_s: float, offset_nt: float) -> None:
        """Report what was held. From a time on, the sigma of its offset is at least `offset_nt`."""
        held, self._held = self._held or [], None
        for series, state, drive in held:
            if series.end_s > from_s:
                least_nt = offset_nt * (series.times_s >= from_s)
                series = replace(series, offset_nt=np.maximum(series.offset_nt, least_nt))
            self._emit(series, state, drive)

    def _queue(self, series: Series, state: State, drive: Drive) -> None:
        self._reported_s, self._paused = series.end_s, state == State.CALIBRATING
        series = replace(series, snapshot=True) if self._snapshot else series
        if self._held is None:
            self._emit(series, state, drive)
        else:
            self._held.append((series, state, drive))

    def _emit(self, series: Series, state: State, drive: Drive) -> None:
        self._unsent.append(series)
        every = max(1, round(self._published_dt_s / series.dt_s))
        first = round((self._due_s - series.time_s) / series.dt_s) if every > 1 else 0
        shown = series[first if first >= 0 else first % every :: every] if every > 1 else series
        if not len(shown):
            return
        fast_nt = np.hypot(shown.ripple_nt, shown.jitter_nt)
        noise_nt = np.hypot(shown.noise_nt, fast_nt)
        invalid = judge(
            shown.missing, noise_nt, shown.offset_nt, shown.floor_nt, self._max_sigma_nt
        )
        rows = np.array([shown.field_nt, shown.noise_nt, np.hypot(shown.offset_nt, fast_nt)])
        rows[:, invalid > 0] = np.nan
        values = rows[0], rows[1], rows[2]
        if not invalid.all():
            self.valid_s = shown.end_s
        context = state, drive, self._signal_v, tuple(self._unsent), self.conditions
        self._due_s, self._unsent = shown.end_s, []
        resolution_s = max(shown.resolution_s, shown.dt_s)
        self._listener(Readings(shown.time_s, shown.dt_s, *values, resolution_s, *context))
