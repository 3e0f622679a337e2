"""An archive as one series in time, in which each reading knows its rate and its origin.

Where the clock stepped back, or two runs overlap, the readings written last stand: a clock is
stepped in order to put it right.
"""

import math
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import Flags, Floats
from .format import SIMULATED
from .reader import ArchiveReader
from .readings import as_table

_PAGE = 10_000
# More than a damaged page of the file holds.
_GLANCE = 500
WINDOW_READINGS = 200_000


class Window(NamedTuple):
    """Readings in order of time, perhaps none. The field is NaN where one is invalid."""

    time_s: Floats
    field_nt: Floats
    rate_hz: Floats
    simulated: Flags
    estimate_nt: Floats
    adjustment_nt: Floats


class Timeline(ArchiveReader):
    @property
    def window_s(self) -> float:
        """A span of time whose readings take little memory."""
        return WINDOW_READINGS / max(self.rates_hz(), default=1.0)

    def next_time_s(self, from_s: float) -> float:
        """Return the time of the first reading at or after `from_s`, or infinity."""
        page = next(self._pages("readings", from_s, math.inf, _GLANCE), None)
        return page[0][2] if page else math.inf

    def window(self, start_s: float, end_s: float) -> Window:
        # A reading just outside may supersede one inside.
        margin_s = 1 / min(self.rates_hz(), default=1.0)
        pages = self._pages("readings", start_s - margin_s, end_s + margin_s, _PAGE)
        table = np.vstack([np.empty((0, 9)), *(as_table(page)[0] for page in pages)])
        # Asked for last, so that it includes a run that began meanwhile.
        query = f"SELECT run, rate_hz, source IN {SIMULATED} FROM runs ORDER BY run"
        runs = np.array(self._query(query), float).reshape(-1, 3)
        return standing(table, runs[np.searchsorted(runs[:, 0], table[:, 0]), 1:], start_s, end_s)


def standing(table: Floats, origins: Floats, start_s: float, end_s: float) -> Window:
    """Cut a window from the columns of `as_table`, and each row's rate and simulated flag."""
    run, seq, time_s, field_nt, _, estimate_nt, _, _, adjustment_nt = table.T
    rate_hz, simulated = origins.T
    keep = (start_s <= time_s) & (time_s < end_s)
    keep &= ~_superseded(time_s, 1 / rate_hz, np.lexsort((seq, run)))
    columns = time_s, field_nt, rate_hz, simulated > 0, estimate_nt, adjustment_nt
    return Window._make(column[keep] for column in columns)


def _superseded(time_s: Floats, period_s: Floats, as_written: np.ndarray) -> Flags:
    """Flag the readings whose time is covered by a stretch that was written after them."""
    steps = np.diff(time_s[as_written]) / period_s[as_written[1:]]
    breaks = (abs(steps - 1) > 0.01) | (np.diff(period_s[as_written]) != 0)
    covered, superseded = np.zeros((2, len(time_s)), bool)
    for stretch in reversed(np.split(as_written, np.flatnonzero(breaks) + 1)):
        if len(stretch):
            superseded[stretch] = covered[stretch]
            half_s = period_s[stretch[0]] / 2
            low, high = np.searchsorted(time_s, time_s[stretch[[0, -1]]] + [-half_s, half_s])
            covered[low:high] = True
    return superseded
