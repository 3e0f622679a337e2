"""The trials of a long record: rubidium on an ordinary bench, whose phase and lasers drift.

Each takes the `sim` settings of a cell, and a `run` such as `runs.simulate`. It returns figures of
the `field` readings by name. A figure over no readings is NaN.
"""

import math

import numpy as np
from scipy.signal import welch

from bellbloom.formats.field import read_field_record

from .plain import NoRingdowns, behind
from .room_trials import valid_again_s
from .runs import largest, mean, record, rms, simulate

# With this time scale the wander is about as quick as a sine of twenty minutes.
CONDITIONS = {
    "field_nt": 50_000,
    "bench": "ordinary",
    "phase_drift_deg": 0.3,
    "drift": 0.03,
    "drift_s": 200,
}
DISTURBANCES = {
    "appliance": {"room": "appliance"},
    "cars": {"room": "home", "vehicle_nt": 100, "vehicle_interval_s": 15},
    "railway": {"room": "railway"},
    "low_field": {"room": "home", "field_nt": 6000},
}
RATE_HZ = 10


def drifting(sim, duration_s, run=simulate, **options):
    """Return the messages of a run under `CONDITIONS`, which `sim` may override."""
    return run(duration_s, sim={**CONDITIONS, **sim}, samples=False, **options).messages


def steadiness(messages, start_s=60):
    """Return how much the error of the valid readings moves, from a time on."""
    times_s, errors_nt = every_period(messages, messages.error_nt, start_s)
    valid = np.isfinite(errors_nt)
    seconds_nt = errors_nt[: len(errors_nt) // RATE_HZ * RATE_HZ].reshape(-1, RATE_HZ)
    counts = np.isfinite(seconds_nt).sum(axis=1)
    means_nt = np.nansum(seconds_nt, axis=1) / np.where(2 * counts >= RATE_HZ, counts, np.nan)
    within_1_s = [changes(errors_nt, lag) for lag in range(1, RATE_HZ + 1)]
    return {
        "valid": mean(valid),
        "step_nt": largest(np.concatenate(within_1_s)),
        "mean_step_nt": largest(changes(means_nt, 1)),
        "density_nt_rthz": density_at_a_tenth_hz(times_s, errors_nt),
        "wander_nt": scatter(errors_nt[valid]),
        "worst_nt": largest(errors_nt[valid]),
    }


def hour(sim, duration_s=3600, run=simulate):
    """Return the steadiness of a long run, from its second minute."""
    return steadiness(drifting(sim, duration_s, run))


def disturbed(sim, duration_s=90, run=simulate):
    """Return the estimated and valid shares and the worst valid error, from 10 s on."""
    messages = drifting(sim, duration_s, run)
    later = messages.between(10)
    return {
        "estimated": mean(messages.estimated[later]),
        "valid": mean(messages.valid[later]),
        "worst_nt": messages.worst_nt(later),
    }


def repeated(path, duration_s, scale=1.0):
    """Return a recorded room end to end for a time, with its swings about the mean scaled."""
    room = read_field_record(path)
    times_s, mean_nt = room.time_s - room.time_s[0], room.field_nt.mean()
    period_s = times_s[-1] + np.median(np.diff(times_s))
    starts_s = np.arange(0, duration_s + 1, period_s)
    field_nt = mean_nt + scale * (room.field_nt - mean_nt)
    return record(np.add.outer(starts_s, times_s).ravel(), np.tile(field_nt, len(starts_s)))


def recorded(sim, path, scale=1.0, run=simulate):
    """Return the figures of the estimates in a recorded room, repeated to a minute.

    `changes_nt` is the rms about its mean of the estimate less its adjustment and the truth.
    `second_nt` is the rms of the estimate's error less that of a second before.
    """
    messages = drifting(sim, 60, run, field=repeated(path, 60, scale))
    errors_nt, estimated = messages.estimate_error_nt, messages.estimated
    return {
        **estimates(messages),
        "within_bound": mean(messages.within_bound[estimated]),
        "changes_nt": scatter((errors_nt - messages.adjustment_nt)[estimated]),
        "second_nt": rms(changes(every_period(messages, errors_nt)[1], RATE_HZ)),
        "valid_late": mean(messages.valid[messages.between(45)]),
    }


def phase_jump(sim, jump_deg, run=simulate):
    """Return the worst valid error around a jump at a seeded instant, and the wait that follows."""
    at_s = np.random.default_rng(sim.get("seed", 0)).uniform(8, 11)
    messages = drifting({**sim, "phase_jump_deg": jump_deg, "phase_jump_s": at_s}, at_s + 5.5, run)
    return {
        "at_s": at_s,
        "valid_before": mean(messages.valid[messages.between(at_s - 3, at_s - 0.2)]),
        "valid_after": mean(messages.valid[messages.between(at_s + 3)]),
        "worst_nt": messages.worst_nt(messages.between(at_s - 3)),
        "again_s": valid_again_s(messages, at_s),
    }


def without_ringdowns(sim, raises=False, duration_s=30):
    """Return the figures of the estimates behind an instrument that catches no ring-down."""
    messages = drifting(sim, duration_s, tamper=behind(NoRingdowns, raises=raises))
    within = np.abs(messages.estimate_error_nt) <= 3 * messages.estimate_sigma_nt
    return {**estimates(messages), "within_sigma": mean(within[messages.estimated])}


def estimates(messages):
    """Return the shares from the lock on, which are 0 without one, and errors and sigmas."""
    locked, estimated = messages.between(messages.lock_s), messages.estimated
    sigmas_nt = messages.estimate_sigma_nt[estimated]
    return {
        "lock_s": messages.lock_s,
        "estimated": mean(estimated[locked]) if locked.any() else 0.0,
        "valid": mean(messages.valid[locked]) if locked.any() else 0.0,
        "worst_nt": messages.worst_nt(),
        "worst_estimate_nt": largest(messages.estimate_error_nt[estimated]),
        "median_sigma_nt": float(np.median(sigmas_nt)) if len(sigmas_nt) else math.nan,
        "largest_sigma_nt": largest(sigmas_nt),
    }


def every_period(messages, values, start_s=0.0):
    """Return the time of each period from a start, and its value: NaN where no message came."""
    kept = messages.between(start_s)
    places = np.rint((messages.time_s[kept] - start_s) * RATE_HZ).astype(int)
    filled = np.full(places.max(initial=0) + 1, np.nan)
    filled[places] = values[kept]
    return start_s + np.arange(len(filled)) / RATE_HZ, filled


def changes(values, lag):
    """Return the differences over a lag, where both ends are known."""
    differences = values[lag:] - values[:-lag]
    return differences[np.isfinite(differences)]


def scatter(values):
    """Return the rms about the mean."""
    return rms(values - mean(values))


def density_at_a_tenth_hz(times_s, errors_nt):
    """Return the amplitude density from 0.08 to 0.12 Hz, with straight lines across the gaps."""
    known, segment = np.isfinite(errors_nt), 50 * RATE_HZ
    if len(known) < segment or known.mean() < 0.5:
        return math.nan
    joined_nt = np.interp(times_s, times_s[known], errors_nt[known])
    hz, power = welch(joined_nt, RATE_HZ, nperseg=segment, detrend="linear")
    return math.sqrt(power[np.abs(hz - 0.1) < 0.021].mean())
