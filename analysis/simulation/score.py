"""The rows of a simulated run, and their figures of merit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...controller.reports import Calibrated, Report, StateChange
from ...controller.states import State
from ...dsp.arrays import Floats
from ...dsp.filters.decimate import Interval
from ...instruments.sim.truth import Truth

Summary = dict[str, float | None]


@dataclass(frozen=True)
class Rows:
    """Consecutive readings, NaN where invalid, beside what really happened."""

    time_s: Floats
    field_nt: Floats
    sigma_nt: Floats
    states: list[State]
    truth: Truth
    intervals: Sequence[Interval] = ()
    """The whole of each `field` reading; samples have none"""


class Tally:
    """The validity and the errors of one stream of rows."""

    def __init__(self, start_s: float) -> None:
        self.rows = self.estimated = 0
        self._start_s = start_s
        self._lock_time_s: float | None = None
        self._valid = 0
        self._squares_nt2 = self._worst_nt = 0.0

    def add(self, rows: Rows) -> None:
        valid = np.isfinite(rows.field_nt)
        errors_nt = (rows.field_nt - rows.truth.field_nt)[valid]
        self.rows += len(valid)
        self.estimated += sum(math.isfinite(each.estimate_nt) for each in rows.intervals)
        self._valid += len(errors_nt)
        if len(errors_nt):
            self._squares_nt2 += float(errors_nt @ errors_nt)
            self._worst_nt = max(self._worst_nt, float(np.abs(errors_nt).max()))
            if self._lock_time_s is None:
                self._lock_time_s = round(float(rows.time_s[valid][0]) - self._start_s, 6)

    def figures(self) -> Summary:
        """Return the figures; those that need a valid reading are None without one."""
        return {
            "lock_time_s": self._lock_time_s,
            "valid_fraction": self._valid / max(self.rows, 1),
            "rms_error_nt": math.sqrt(self._squares_nt2 / self._valid) if self._valid else None,
            "max_error_nt": self._worst_nt if self._valid else None,
        }


class Score:
    """Figures of merit over every lock-in sample of a run, and over its `field` readings."""

    def __init__(self, start_s: float) -> None:
        self.samples, self.fields = Tally(start_s), Tally(start_s)
        self._calibrations = self._relocks = 0
        self._state = State.ACQUIRING

    def count(self, report: Report) -> None:
        if isinstance(report, Calibrated):
            self._calibrations += 1
        elif isinstance(report, StateChange):
            self._relocks += (self._state, report.state) == (State.LOST, State.ACQUIRING)
            self._state = report.state

    def summary(self, with_fields: bool) -> Summary:
        summary: Summary = {
            **self.samples.figures(),
            "samples": self.samples.rows,
            "calibrations": self._calibrations,
            "relocks": self._relocks,
        }
        if with_fields:
            figures = self.fields.figures() | {
                "estimated_fraction": self.fields.estimated / max(self.fields.rows, 1),
                "readings": self.fields.rows,
            }
            summary |= {f"field_{key}": value for key, value in figures.items()}
        return summary
