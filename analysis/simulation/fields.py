"""The `field` readings of a simulated run, beside the true field through the same window."""

from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...controller.instrument import Drive
from ...controller.reports import Readings
from ...controller.states import State
from ...dsp.arrays import Floats
from ...dsp.filters.decimate import Interval
from ...dsp.filters.field import FieldFilter
from ...instruments.sim.truth import Truth
from ...services.publishing.shown_state import field_state
from .score import Rows

# The window reaches this many output periods to either side.
_REACH = 2
# Fine enough for tones up to 2 kHz, and no harmonic of the simulated hum folds onto it.
_GRID_HZ = 2347.0
_POINTS_A_PERIOD = 16, 25_013

_Label = tuple[State, Drive]


class FieldRows:
    """Filter readings as the service does, and give those before `end_s` as rows."""

    def __init__(
        self,
        rate_hz: float,
        max_sigma_nt: float,
        end_s: float,
        truth: Callable[[Floats, Drive], Truth],
    ) -> None:
        self._filter: FieldFilter[_Label] = FieldFilter(rate_hz, max_sigma_nt)
        self._rate_hz, self._end_s, self._truth = rate_hz, end_s, truth

    def push(self, blocks: Sequence[Readings], last: bool) -> Rows | None:
        """Take blocks, and return the rows that they complete, if any."""
        intervals: list[Interval[_Label]] = []
        for block in blocks:
            for series in block.series:
                intervals += self._filter.push(series, (block.state, block.drive))
        if last:
            intervals += self._filter.flush()
        intervals = [interval for interval in intervals if interval.time_s < self._end_s]
        if not intervals:
            return None
        time_s, field_nt, sigma_nt = np.array(
            [(interval.time_s, interval.field_nt, interval.sigma_nt) for interval in intervals]
        ).T
        states = [field_state(interval.valid, interval.label[0]) for interval in intervals]
        drives = [interval.label[1] for interval in intervals]
        return Rows(time_s, field_nt, sigma_nt, states, self._look_up(time_s, drives), intervals)

    def _look_up(self, time_s: Floats, drives: list[Drive]) -> Truth:
        true_nt = through_window(
            lambda times_s: self._truth(times_s, drives[0]).field_nt, time_s, self._rate_hz
        )
        pumped_rates = []
        for _, group in groupby(range(len(drives)), lambda row: drives[row].pump_v):
            rows = list(group)
            pumped_rates.append(self._truth(time_s[rows], drives[rows[0]]).pumped_rate)
        pwm_hz, duty, pump_v = np.array([(one.pwm_hz, one.duty, one.pump_v) for one in drives]).T
        return Truth(true_nt, np.concatenate(pumped_rates), pwm_hz, duty, pump_v)


def through_window(field_nt: Callable[[Floats], Floats], time_s: Floats, rate_hz: float) -> Floats:
    """Return a known field through the Blackman window, at rising multiples of 1 / `rate_hz`."""
    points = int(np.clip(round(_GRID_HZ / rate_hz), *_POINTS_A_PERIOD))
    weights = np.blackman(2 * _REACH * points + 1)
    periods = np.rint(time_s * rate_hz)
    means = []
    # Neighbouring windows overlap, so each unbroken run of them shares one grid.
    for run in np.split(periods, np.flatnonzero(np.diff(periods) != 1) + 1):
        grid = run[0] - _REACH + np.arange((len(run) - 1) * points + len(weights)) / points
        windows = sliding_window_view(field_nt(grid / rate_hz), len(weights))[::points]
        means.append(windows @ weights)
    return np.concatenate(means) / weights.sum()
