"""The recent field, thinned for a chart, and the stretches that have no valid reading."""

import itertools
import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from ...services.client import Reading

STEP_S = 0.1
WINDOW_S = 120.0
WINDOW_READINGS = 120
MOST_POINTS = 1300


@dataclass
class _Point:
    """The mean of the readings in one step, which is NaN if any of them is invalid."""

    time_s: float
    total_nt: float = 0.0
    count: int = 0
    estimates_nt: float = 0.0
    estimates: int = 0

    def add(self, reading: Reading) -> None:
        field_nt = reading.field_nt if reading.valid else None
        self.total_nt += math.nan if field_nt is None else field_nt
        self.count += 1
        if reading.estimate_nt is not None:
            self.estimates_nt += reading.estimate_nt
            self.estimates += 1

    @property
    def estimate_nt(self) -> float:
        """The mean of the step's estimates, if it has any and is not valid."""
        shown = self.estimates and math.isnan(self.total_nt)
        return self.estimates_nt / self.estimates if shown else math.nan


class FieldHistory:
    def __init__(self) -> None:
        self.latest: Reading | None = None
        # The service's own rate, which the dashboard's settings need not share.
        self.period_s = STEP_S
        self._points: deque[_Point] = deque(maxlen=MOST_POINTS)

    def take(self, reading: Reading) -> None:
        previous, self.latest, points = self.latest, reading, self._points
        if previous and reading.time <= previous.time:
            points.clear()  # The clock was set back.
        elif previous and (reading.run, reading.seq) == (previous.run, previous.seq + 1):
            self.period_s = reading.time - previous.time
        elif previous:
            points.append(_Point(previous.time + min(self.period_s, STEP_S), math.nan, 1))
        if not points or reading.time >= points[-1].time_s + 0.99 * STEP_S:
            points.append(_Point(reading.time))
        points[-1].add(reading)

    def chart(self) -> dict[str, Any] | None:
        """Return the points in the window, and the spans between valid ones."""
        if not self._points:
            return None
        window_s = max(WINDOW_S, WINDOW_READINGS * self.period_s)
        end_s = self._points[-1].time_s
        points = [point for point in self._points if point.time_s >= end_s - window_s]
        spans, index = [], 0
        for invalid, group in itertools.groupby(points, lambda point: math.isnan(point.total_nt)):
            first, index = index, index + len(list(group))
            if invalid:
                before, after = max(first - 1, 0), min(index, len(points) - 1)
                spans.append((points[before].time_s, points[after].time_s))
        return {
            "time": [round(point.time_s, 3) for point in points],
            "field_nt": [round(point.total_nt / point.count, 5) for point in points],
            "estimate_nt": [round(point.estimate_nt, 5) for point in points],
            "invalid": spans,
        }
