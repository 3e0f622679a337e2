"""Forecast a field a few milliseconds beyond its last reading, and measure how well that works.

The forecast is a linear regression, trained on the same task at every earlier moment of the record.
So it learns the room's hum and noise, and its errors at those moments are a measured uncertainty.

An equaliser cannot read the last few milliseconds before the drive ends, since it looks ahead. The
lock-in's unequalised samples do cover them. They join the regression, which learns their lag.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Floats, Indices

# Every reading of the first span is used: a period of the mains, with all its harmonics. Older
# ones are used `_COARSE_S` apart, over a period of a railway's 16.7 Hz.
_FINE_S, _COARSE_S, _REACH_S = 0.022, 2e-3, 0.064
_LEAST_LAGS = 3
_ROWS_PER_TERM = 4
_MOST_ROWS = 1000
# The latest moments are kept out of the training, to show whether the room has just changed.
_LATEST = 0.2


class Forecast(NamedTuple):
    """The values ahead, and a row of errors for each trial: all of them, and the latest alone."""

    values: Floats
    errors: Floats
    latest_errors: Floats

    def sigma(self, weights: Floats) -> float:
        """Return the sigma of a weighted sum of the values."""
        trials = self.errors, self.latest_errors
        return max(math.sqrt(np.mean((rows @ weights) ** 2)) for rows in trials if len(rows))


def forecast(readings: Floats, early: Floats, step_s: float, ahead: Indices) -> Forecast | None:
    """Forecast the readings so many steps `ahead` of the last, or return None if too few are known.

    `early` begins with `readings`, and may go on for longer. Both are NaN where unknown.
    """
    last = len(readings) - 1
    unbroken = int(np.argmax(np.isnan(np.append(readings[::-1], np.nan))))
    latest = int(_LATEST * min(unbroken, _REACH_S / step_s + ahead[-1]))
    fine, coarse = round(_FINE_S / step_s), max(1, round(_COARSE_S / step_s))
    reach = min(max(round(_REACH_S / step_s), 4 * _LEAST_LAGS), unbroken - latest - ahead[-1])
    leads = np.arange(1, len(early) - last)
    leads = leads[: len(leads) * np.isfinite(early[last + leads]).all()]
    holes, unseen = (np.append(0, np.cumsum(np.isnan(row))) for row in (readings, early))
    while reach >= _LEAST_LAGS:
        lags = np.flatnonzero((np.arange(reach) < fine) | (np.arange(reach) % coarse == 0))
        moments = np.arange(reach - 1, last - max(ahead[-1], leads.max(initial=0)) + 1)
        moments = moments[holes[moments + ahead[-1] + 1] == holes[moments - reach + 1]]
        moments = moments[unseen[moments + leads.max(initial=0) + 1] == unseen[moments + 1]]
        training = moments[moments <= last - ahead[-1] - latest]
        if len(training) >= _ROWS_PER_TERM * (len(lags) + len(leads)):
            chosen = training[:: -math.ceil(len(training) / _MOST_ROWS)]
            rows = np.concatenate((chosen, moments[len(training) :], [last]))[:, None]
            pasts = sliding_window_view(readings, reach)[rows[:, 0] - reach + 1]
            known = np.hstack((pasts[:, reach - 1 - lags], early[rows + leads]))
            places = np.concatenate((-lags, leads, ahead))
            return _regress(known, readings[rows[:-1] + ahead], places, len(lags), len(chosen))
        reach = reach * 2 // 3
    return None


def _regress(known: Floats, wanted: Floats, places: Indices, lags: int, training: int) -> Forecast:
    """Learn `wanted` from the first rows of `known`, and forecast it for the last row.

    A straight line through each row's past is taken out first, so a ramp is forecast exactly.
    """
    basis, terms = np.vander(places, 2).astype(float), known.shape[1]
    lines = (known[:, :lags] @ np.linalg.pinv(basis[:lags]).T) @ basis.T
    known, wanted = known - lines[:, :terms], wanted - lines[:-1, terms:]
    normal = known[:training].T @ known[:training]
    normal[np.diag_indices(terms)] += 1e-11 * normal.trace() + 1e-20
    made = known @ np.linalg.solve(normal, known[:training].T @ wanted[:training])
    errors = wanted - made[:-1]
    # A regression fits its own training rows better than it will fit new ones.
    optimism = training / (training - terms)
    return Forecast(made[-1] + lines[-1, terms:], errors[:training] * optimism, errors[training:])
