"""The trials behind the performance figures. Each takes a `run` such as `runs.simulate`."""

import math

import numpy as np
from scipy.ndimage import binary_opening
from scipy.signal import welch

from bellbloom.dsp import bloch

from .runs import GAMMA, record

SETTLED_S = 1.5
EVENT_S = 2.0
_LONGEST_ROUTINE_SAMPLES = 70


def noise_ratio(run, sim, duration_s=60):
    return noise_over_limit(run(SETTLED_S + duration_s, sim=sim), sim, SETTLED_S)


def noise_over_limit(result, sim, start_s):
    """Return the noise density from 2 to 20 Hz over √2 N 4 W0 / (G γ)."""
    errors_nt = result.error_nt[result.between(start_s) & result.valid]
    if len(errors_nt) < 2000:
        return math.nan
    frequencies_hz, density = welch(errors_nt, 1000, nperseg=2000)
    limit = math.sqrt(2) * 1e-6 * 4 * sim["dark_rate"] / abs(sim["signal_v"] * math.tau * GAMMA)
    return math.sqrt(density[(frequencies_hz >= 2) & (frequencies_hz <= 20)].mean()) / limit


def response(run, sim, frequency_hz=100):
    """Return the gain for a 1 nT tone."""
    result = run(SETTLED_S + 1, sim={**sim, "hum_nt": 1, "hum_hz": frequency_hz})
    kept = result.between(SETTLED_S) & result.valid
    if not kept.any():
        return math.nan
    carrier = np.exp(-1j * math.tau * frequency_hz * result.time_s[kept])
    read, true = (values[kept] - sim["field_nt"] for values in (result.field_nt, result.true_nt))
    return abs(read @ carrier / (true @ carrier))


def cold_lock(run, sim):
    """Return the time of the first valid reading, and its error."""
    result = run(SETTLED_S, sim=sim)
    first = result.valid.argmax()
    return result.time_s[first] if result.valid.any() else math.inf, abs(result.error_nt[first])


def accidents(field_nt):
    """Return, by name, a record and the times of its sudden changes."""
    jump_s = [0, EVENT_S, EVENT_S + 1e-5]
    block_s = [*jump_s, EVENT_S + 0.7, EVENT_S + 0.7 + 1e-5]
    steps = {f"{step} nT": step for step in (60, -200, 600, 3000, 30000)} | {"doubled": field_nt}
    cases = {
        name: (record(jump_s, [field_nt, field_nt, field_nt + step]), [EVENT_S])
        for name, step in steps.items()
    }
    for beam in "pump_gain", "probe_gain":
        cases[beam] = record(block_s, field_nt, **{beam: [1, 1, 0, 0, 1]}), block_s[1::2]
    cases["halved probe"] = record(jump_s, field_nt, probe_gain=[1, 1, 0.5]), [EVENT_S]
    return cases


def accident(run, sim, field, events_s):
    """Return the worst valid error away from the events, and the time until all is valid again."""
    result = run(events_s[-1] + 2, field, sim=sim)
    clear = np.all([np.abs(result.time_s - event_s) > 0.01 for event_s in events_s], axis=0)
    if not result.valid[result.between(events_s[-1])].any():
        return result.worst_nt(clear), math.inf
    # A ring-down's pause, which `field` readings bridge, is no part of the recovery.
    paused = result.states == "calibrating"
    routine = paused & ~binary_opening(paused, np.ones(_LONGEST_ROUTINE_SAMPLES))
    invalid_s = result.time_s[~result.valid & ~routine].max(initial=0)
    return result.worst_nt(clear), max(0.0, invalid_s - events_s[-1])


def ramp(run, sim, rate_nt_per_s, duration_s):
    """Return the rms error and valid share on a ramp, and whether the lock held to its end."""
    end_s, start_nt = EVENT_S + duration_s, sim["field_nt"]
    field = record([0, EVENT_S, end_s], [start_nt, start_nt, start_nt + rate_nt_per_s * duration_s])
    result = run(end_s + 1, field, sim=sim)
    during = result.between(EVENT_S, end_s)
    held = not result.events("lock_lost") and result.worst_nt(result.between(end_s + 0.8)) < 5
    return result.rms_nt(during), result.valid[during].mean(), held


def decline(run, sim, duration_s=120, after_s=60):
    """Triple W0 and fade the laser to 60 %.

    Return the final slope over 1 / (4 W0) and over the best that the pump allows, the worst valid
    error, and the valid share.
    """
    end_s, dark_rate = EVENT_S + duration_s, 3 * sim["dark_rate"]
    columns = {"dark_rate": [sim["dark_rate"]] * 2 + [dark_rate], "pump_gain": [1, 1, 0.6]}
    result = run(end_s + after_s, record([0, EVENT_S, end_s], sim["field_nt"], **columns), sim=sim)
    last, larmor_hz = np.flatnonzero(result.valid)[-1], sim["field_nt"] * GAMMA
    slope_s = bloch.lockin_slope(dark_rate, result.pumped_rate[last], larmor_hz, result.duty[last])
    duties = np.geomspace(1e-3, 0.5, 500)
    best_s = bloch.lockin_slope(dark_rate, dark_rate + 6e4, larmor_hz, duties).max()
    valid = result.valid[result.between(EVENT_S)].mean()
    return 4 * dark_rate * slope_s, slope_s / best_s, result.worst_nt(), valid


def steepest_hour_s(field):
    """Return the start of the hour in which the field travels furthest."""
    travel_nt = np.concatenate(([0], np.cumsum(np.abs(np.diff(field.field_nt)))))
    starts_s = field.time_s[field.time_s <= field.time_s[-1] - 3600]
    later_nt = np.interp(starts_s + 3600, field.time_s, travel_nt)
    return float(starts_s[np.argmax(later_nt - travel_nt[: len(starts_s)])])


def replay(run, sim, field, duration_s=3600):
    """Return rms error, valid share, share within 3 sigma and median sigma on the steepest hour."""
    result = run(duration_s, field, steepest_hour_s(field), sim=sim)
    score = result.score
    median_nt = float(np.median(result.sigma_nt[result.valid]))
    return score["rms_error_nt"], score["valid_fraction"], result.within_sigma(), median_nt
