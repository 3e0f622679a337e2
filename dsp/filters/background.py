"""What the field may do by itself during a sweep, so that it is not taken for the line.

Each model is a linear map from readings to errors of unit variance, which leaves nothing of a field
that the model allows. A fit to those errors sees only the traces of the drive's steps.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Flags, Floats, Indices
from .mains import separate, terms_for
from .predictor import Predictor

# From columns of readings to columns of errors.
Whitening = Callable[[Floats], Floats]

# A shorter model has seen too little of the field to be better than a smooth curve.
_MIN_REACH = 12
_MIN_SAMPLES = 8
_SLOW = 2.0


def without(terms: list[Floats], noise: Floats, sizes: Floats | None = None) -> Whitening:
    """Allow any sum of `terms`. The last few may have known rms `sizes`."""
    design = np.array(terms).T / noise[:, None]
    known = 0 if sizes is None else len(sizes)
    if sizes is not None:
        design = np.vstack((design, np.pad(np.diag(1 / sizes), ((0, 0), (len(terms) - known, 0)))))
    basis, _ = np.linalg.qr(design)

    def whiten(columns: Floats) -> Floats:
        columns = np.pad(columns / noise[:, None], ((0, known), (0, 0)))
        return columns - basis @ (basis.T @ columns)

    return whiten


def also(whiten: Whitening, term: Floats) -> Whitening:
    """Allow one more term, of about the size given."""
    errors = whiten(term[:, None])
    energy = float(np.vdot(errors, errors)) + 1e-12
    share = (1 - 1 / math.sqrt(1 + energy)) / energy

    def both(columns: Floats) -> Floats:
        columns = whiten(columns)
        return columns - share * errors @ (errors.T @ columns)

    return both


def stream(times_s: Floats, readings: Floats, noise: Floats, central: Flags) -> Whitening:
    """Allow what the central dwells of a gapless stream show or, if they are short, a parabola."""
    ages_s = times_s - times_s[0]
    places = np.rint(ages_s / np.diff(ages_s).min()).astype(np.intp)
    series = np.full(places[-1] + 1, np.nan)
    series[places[central]] = readings[central]
    first = int(np.argmax(np.isnan(np.append(series, np.nan))))
    predictor = Predictor.learn(series, order=min(64, max(first - 4, 0)))
    if predictor is None or predictor.reach < _MIN_REACH:
        return without([ages_s**power for power in range(3)], noise)
    return lambda columns: predictor.smooth(places, columns, noise)


def snapshots(
    times_s: Floats, readings: Floats, noise: Floats, central: Flags, dwell: Indices
) -> Whitening:
    """Allow a ramp, any hum in each snapshot, and as much unrest as the central ones show."""
    frames = [dwell == index for index in np.unique(dwell)]
    heard = [
        (own, separate(times_s[own], readings[own]))
        for own in frames
        if central[own].sum() >= _MIN_SAMPLES
    ]
    middles = [
        (times_s[own].mean(), one.sizes[0], one.sizes[1] / np.ptp(times_s[own]))
        for own, one in heard
    ]
    # Far from resonance noise hides the hum, so the central snapshots say what there is.
    tones_hz = max((one.tones_hz for _, one in heard), key=len, default=[])
    hums, slows = [], []
    for own in frames:
        ages_s = times_s[own] - times_s[own].mean()
        slows.append(np.array([np.ones(len(ages_s)), ages_s]).T)
        enough = len(ages_s) > 2 * len(tones_hz) + _MIN_SAMPLES
        hums.append(terms_for(ages_s, tones_hz)[2:].T if enough else np.empty((len(ages_s), 0)))
    # What is left within a snapshot is mostly slow, so it averages down less than noise does.
    noise = np.hypot(noise, _SLOW * max((one.residual for _, one in heard), default=0.0))
    unrest = 1.0
    spacing_s = float(np.ptp(times_s)) / len(slows)
    if len(middles) > 1:
        centres_s, means, slopes = np.array(middles).T
        line = np.polyfit(centres_s - centres_s[0], means, 1)
        misses = means - np.polyval(line, centres_s - centres_s[0])
        unrest = math.hypot(misses.std(), math.sqrt(np.mean((slopes - line[0]) ** 2)) * spacing_s)
    terms = [
        np.ones(len(times_s)),
        times_s - times_s[0],
        *block_diag(*hums).T,
        *block_diag(*slows).T,
    ]
    return without(terms, noise, np.tile([1, 1 / spacing_s], len(slows)) * (unrest + 1e-7))
