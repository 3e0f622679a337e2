"""The trials behind the figures for rooms. They score `field` messages, not samples."""

import math
from typing import NamedTuple

import numpy as np

from .runs import record, simulate
from .trials import noise_over_limit

ROOMS = "office", "home", "loud_home", "railway", "city", "tone"
ON_S, OFF_S = 4.0, 12.0


class Figures(NamedTuple):
    first_s: float
    valid: float
    rms_nt: float
    within: float
    sigma_nt: float


def figures(messages):
    """Score `field` messages from the first valid one on."""
    if not messages.valid.any():
        return Figures(math.inf, 0.0, math.nan, 0.0, math.nan)
    first_s = messages.time_s[messages.valid][0]
    return Figures(
        first_s,
        messages.valid[messages.between(first_s)].mean(),
        messages.rms_nt(),
        messages.within_sigma(),
        float(np.median(messages.sigma_nt[messages.valid])),
    )


def valid_again_s(messages, start_s, end_s=math.inf):
    """Return the time from a start to the last invalid message; infinite if none valid follows."""
    during = messages.between(start_s, end_s)
    if not during.any() or not messages.valid[during][-1]:
        return math.inf
    return float(messages.time_s[during & ~messages.valid].max(initial=start_s) - start_s)


def in_room(sim, duration_s, **options):
    """Run on an ordinary bench."""
    return simulate(duration_s, sim={"bench": "ordinary", **sim}, messages=True, **options)


def switched_hum(sim, after_s=60, measured_s=30):
    """Switch 100 nT rms of hum on and off.

    Return the longest wait for valid messages after either, the worst valid error, and the
    noise over the limit from `after_s` after the end.
    """
    hum = {"hum_nt": 141.4, "hum_harmonics": 0.15, "hum_on_s": ON_S, "hum_off_s": OFF_S}
    run = in_room({**sim, **hum}, OFF_S + after_s + measured_s)
    messages = run.messages
    wait_s = max(valid_again_s(messages, at_s, at_s + 7.5) for at_s in (ON_S, OFF_S))
    return wait_s, messages.worst_nt(), noise_over_limit(run, sim, OFF_S + after_s)


def recorded_room(seed, field_nt, duration_s):
    """Return a random room as a field record at 10 kSa/s, made without the simulator's code."""
    random = np.random.default_rng(seed)
    times_s = np.arange(0, duration_s + 1, 1e-4)

    def wander(scale_s):
        knots_s = np.arange(0, times_s[-1] + scale_s, scale_s)
        return np.interp(times_s, knots_s, random.normal(size=len(knots_s)))

    def line(hz, sizes):
        phase = math.tau * np.cumsum(hz + 0.03 * wander(4)) * 1e-4
        wave = sum(s * np.sin(n * phase + random.uniform(0, math.tau)) for n, s in sizes.items())
        return wave / wave.std() * (1 + 0.08 * wander(2))

    third = random.uniform(0, 0.3)
    harmonics = {1: 1, 3: third, 5: third / 2, 7: third / 4, 9: third / 8}
    room_nt = np.exp(random.uniform(0, math.log(300))) * line(random.choice([50, 60]), harmonics)
    room_nt += random.choice([0, 70]) * random.uniform() * line(16.7, {1: 1})
    room_nt += random.choice([0, 3]) * random.uniform() * line(random.uniform(80, 1000), {1: 1})
    spectrum = np.fft.rfft(random.normal(size=len(times_s)))
    hz = np.fft.rfftfreq(len(times_s), 1e-4)
    density = random.uniform(0, 0.5) * (hz < 1000) / np.sqrt(np.maximum(hz, 0.1))
    room_nt += np.fft.irfft(spectrum * density * math.sqrt(5000), len(times_s))
    passing = (times_s - random.uniform(0, duration_s)) / random.uniform(0.5, 2)
    room_nt += random.choice([0, 100]) / (1 + passing**2) ** 1.5
    return record(times_s, field_nt + room_nt)
