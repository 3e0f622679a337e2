"""Place a ring-down in the period of mains hum, when the clock cannot say where it fell.

The hum's waveform is known from the readings around it, so the ring-down's own chirp tells its
place. That works only in strong hum and near a crest. The driven signal before it, if the record
has some, follows the hum for far longer and tells the place anywhere. The sigma says which it was.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Floats

_BINS = 24
_SHIFTS = 2000
# What a real cell does to the phase by itself: a chirp, and a ripple from F = 1 in radians.
_OWN_CHIRP_HZ_PER_S = 4e3
_OWN_RIPPLE = 0.003
# In rad/s: how fast the part of the field that is not hum is taken to turn.
_UNEXPLAINED_RATE = 3e3
_MIN_SNR = 5.0
# How far a driven line's slope may be from that expected, and the drive from the record's clock.
_SLOPE_DOUBT, _CLOCK_DOUBT = 0.08, 1e-6
# What the hum's waveform leaves unexplained is taken to last this long.
_UNEXPLAINED_S = 1.5e-3


class Driven(NamedTuple):
    """The record before the drive ended, the drive, and the half width of the line.

    `angle` gives the signal's phase at any detunings in Hz, if the line is not a Lorentzian.
    """

    time_s: Floats
    volts: Floats
    pwm_hz: float
    width_hz: float
    angle: Callable[[Floats], Floats] | None = None


class Placed(NamedTuple):
    """The hum at each sample if the likeliest place is right, and what other places would mean.

    They would raise the precession's offset from the readings by `shift_hz`, give or take
    `sigma_hz`, which is infinite where the ring-down is no news.
    """

    hum_hz: Floats
    shift_hz: float
    sigma_hz: float


def place(
    time_s: Floats,
    volts: Floats,
    slow_hz: float,
    hum_cycles: Callable[[Floats], Floats],
    period_s: float,
    unexplained_hz: float,
    prior: tuple[float, float],
    driven: Driven | None = None,
) -> Placed | None:
    """Place evenly spaced samples of a precession at about `slow_hz`, or return None if none shows.

    `hum_cycles` is the integral of the hum's frequency, and `unexplained_hz` the rms of what else
    the field does. `prior` is the offset expected of the precession and its sigma, which choose
    between two places that have the same chirp, and do nothing else.
    """
    middles_s, phases, sigmas = _phases(time_s, volts, slow_hz + prior[0])
    if len(phases) < _BINS / 3:
        return None
    weights = 1 / np.hypot(sigmas, _OWN_RIPPLE)
    centre_s = np.average(middles_s, weights=weights**2)
    ages_s = middles_s - centre_s
    shifts_s = np.arange(_SHIFTS) * period_s / _SHIFTS
    cycles = partial(np.interp, xp=shifts_s, fp=hum_cycles(shifts_s), period=period_s)
    left = (phases - math.tau * cycles(np.add.outer(shifts_s, ages_s))) * weights
    terms = np.array([np.ones(len(ages_s)), math.tau * ages_s, math.pi * ages_s**2]) * weights
    terms[2] -= terms[1] * (terms[1] @ terms[2]) / (terms[1] @ terms[1])
    chirp_hz_per_s = math.hypot(_OWN_CHIRP_HZ_PER_S, unexplained_hz * _UNEXPLAINED_RATE)
    normal = terms @ terms.T + np.diag([0, 0, chirp_hz_per_s**-2])
    sizes = np.linalg.solve(normal, terms @ left.T)
    costs = ((left - sizes.T @ terms) ** 2).sum(axis=1) + (sizes[2] / chirp_hz_per_s) ** 2
    scale = max(1.0, costs.min() / (len(ages_s) - 4))
    costs = costs / scale + (sizes[1] / (3 * prior[1])) ** 2
    if driven is not None:
        costs += _driven_costs(driven, slow_hz, cycles, shifts_s - centre_s, unexplained_hz)
    likely = np.exp((costs.min() - costs) / 2)
    mean_hz = float(np.average(sizes[1], weights=likely))
    sigma_hz = math.sqrt(np.average((sizes[1] - mean_hz) ** 2, weights=likely))
    best = int(likely.argmax())
    hum_hz = np.gradient(cycles(shifts_s[best] + time_s - centre_s), time_s[1] - time_s[0])
    # A result that the prior has narrowed is not news.
    return Placed(hum_hz, mean_hz - sizes[1, best], sigma_hz if sigma_hz < prior[1] else math.inf)


def _driven_costs(
    driven: Driven,
    slow_hz: float,
    hum_cycles: Callable[[Floats], Floats],
    shifts_s: Floats,
    unexplained_hz: float,
) -> Floats:
    """Return the χ² of the driven signal's phase, if the drive ended at each time of the hum."""
    middles_s, phases, sigmas = _phases(driven.time_s, driven.volts, driven.pwm_hz)
    if len(phases) < _BINS:
        return np.zeros(len(shifts_s))
    bin_s, lag_s = middles_s[1] - middles_s[0], 1 / (math.tau * driven.width_hz)
    edges_s = np.append(middles_s, middles_s[-1] + bin_s) - bin_s / 2 - lag_s
    hum_hz = np.diff(hum_cycles(np.add.outer(shifts_s, edges_s))) / bin_s
    detuning_hz = slow_hz - driven.pwm_hz + hum_hz
    expected = (
        driven.angle(detuning_hz) if driven.angle else np.arctan(detuning_hz / driven.width_hz)
    )
    unexplained = unexplained_hz / driven.width_hz * math.sqrt(max(1.0, _UNEXPLAINED_S / bin_s))
    drift = math.tau * _CLOCK_DOUBT * driven.pwm_hz * middles_s
    # The phase of the drive itself is unknown, which the constant allows for.
    covariance = np.diag(sigmas**2 + unexplained**2) + np.outer(drift, drift) + 100
    whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
    left, slopes = (phases - expected) @ whiten, expected @ whiten
    excused = (left * slopes).sum(axis=1) ** 2 / ((slopes**2).sum(axis=1) + _SLOPE_DOUBT**-2)
    costs = (left**2).sum(axis=1) - excused
    return costs / max(1.0, costs.min() / (_BINS / 4))


def _phases(time_s: Floats, volts: Floats, carrier_hz: float) -> tuple[Floats, Floats, Floats]:
    """Return the times, the phases against a carrier, and their sigmas, where the line is clear."""
    size = len(time_s) // _BINS
    if size < 8:
        return time_s[:0], time_s[:0], time_s[:0]
    times_s, rows = (values[: size * _BINS].reshape(_BINS, size) for values in (time_s, volts))
    angle, ramp = math.tau * carrier_hz * times_s, np.linspace(-1, 1, size)
    cos, sin = np.cos(angle), np.sin(angle)
    terms = np.stack([cos, -sin, cos * ramp, sin * ramp, 0 * times_s + 1], 1)
    sizes = np.linalg.pinv(terms.transpose(0, 2, 1)) @ rows[..., None]
    noise_v = np.median((rows - (terms * sizes).sum(axis=1)).std(axis=1))
    phasors = sizes[:, 0, 0] + 1j * sizes[:, 1, 0]
    sigmas = noise_v * math.sqrt(2 / size) / (np.abs(phasors) + 1e-30)
    count = int(np.argmin(np.append(sigmas * _MIN_SNR < 1, False)))
    return times_s.mean(axis=1)[:count], np.unwrap(np.angle(phasors[:count])), sigmas[:count]
