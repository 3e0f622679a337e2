"""The trials behind the figures for rubidium. Each takes the `sim` settings of a cell."""

import math

import numpy as np

from .room_trials import in_room
from .rubidium import best_slope, true_slope
from .runs import mean, record

EVENT_S = 3.0


def honest(run):
    """Return whether every valid reading is within 3 sigma plus `systematic_nt`, and that bound.

    A run with no valid reading is not counted as honest.
    """
    bound_nt = max((report.systematic_nt for report in run.calibrations), default=math.nan)
    excess_nt = (np.abs(run.error_nt) - 3 * run.sigma_nt)[run.valid]
    return bool(len(excess_nt) and excess_nt.max() <= bound_nt), bound_nt


def cold_lock(sim):
    """Return the first valid sample's time, the worst error, and the share of the best slope."""
    run = in_room(sim, 3)
    if not run.valid.any():
        return math.inf, math.nan, math.nan
    last = np.flatnonzero(run.valid)[-1]
    bench = {"bench": "ordinary", **sim}
    share = true_slope(bench, run.duty[last], run.pump_v[last]) / best_slope(bench)
    return run.score["lock_time_s"] or math.inf, run.worst_nt(), share


def change(sim, step_nt):
    """Return how far an abrupt change is misread, from two seconds after it."""
    field_nt = sim["field_nt"]
    field = record([0, EVENT_S, EVENT_S + 1e-3], [field_nt, field_nt, field_nt + step_nt])
    run = in_room(sim, EVENT_S + 3, field=field)
    before, after = run.between(EVENT_S - 0.7, EVENT_S - 0.01), run.between(EVENT_S + 2)
    return abs(mean(run.error_nt[after & run.valid]) - mean(run.error_nt[before & run.valid]))


def tilted(sim, tilt_deg, wrong_deg=0.0):
    """Return the run of a cell whose tilt is given `wrong_deg` too large."""
    return in_room({**sim, "tilt_deg": tilt_deg}, 3, sensor={"tilt_deg": tilt_deg + wrong_deg})


def phase_jump(sim, jump_deg):
    """Return the worst valid error, and the valid share, from two seconds after a jump."""
    run = in_room({**sim, "phase_jump_deg": jump_deg, "phase_jump_s": EVENT_S}, EVENT_S + 4)
    later = run.between(EVENT_S + 2)
    return run.worst_nt(later), run.valid[later].mean()
