"""A sweep's dwells as a calibration reads them."""

import math

import numpy as np

from ....dsp.arrays import Floats, Indices
from ....dsp.filters.predictor import stride_for
from ...sensor import Calibration
from ...tracking.lineshape import Lineshape
from .circle import Dwell

# The rows of a table. Growth and turn are the signal's rates of change, in units of Γ.
TIME, DWELL, LEVERAGE, GROWTH, TURN, LEVEL, READING = range(7)
MIN_SAMPLES = 3


def unit_hz(found: Calibration) -> float:
    """Return the unit of the readings: the eFID's half width, which no fit changes."""
    return (found.rates.dark_rate + found.duty * found.rates.excess_rate) / math.tau


def read_out(dwells: list[Dwell], found: Calibration) -> Floats:
    """Return the dwells as a calibration reads them, in means over a millisecond or more."""
    tables = []
    for index, dwell in enumerate(dwells):
        z, u = dwell.oriented(found.width, found.mirrored)
        detuning_hz, level, _ = Lineshape(found, dwell.pwm_hz).invert(z, u)
        with np.errstate(invalid="ignore"):
            table = np.array(
                [
                    dwell.times_s,
                    np.full(len(z), index),
                    1 + (detuning_hz / found.width_hz) ** 2,
                    (u / z).real - 1,
                    (u / z).imag,
                    np.log(level),
                    (dwell.pwm_hz - found.pwm_hz + detuning_hz) / unit_hz(found),
                ]
            )
        step_s = dwell.times_s[1] - dwell.times_s[0]
        if (size := stride_for(step_s)) > 1:
            table = table[:, -round(dwell.times_s[0] / step_s + 0.01) % size :]
            count = table.shape[1] // size
            table = table[:, : count * size].reshape(len(table), count, size).mean(axis=2)
        tables.append(table)
    return np.concatenate(tables, axis=1)


def scatter(table: Floats, index: Indices, dwells: int) -> Floats:
    """Return each sample's noise on resonance: its dwell's own, or the usual one if more."""
    scatters = np.full(dwells, np.nan)
    for dwell in range(dwells):
        own = table[:, index == dwell]
        if own.shape[1] >= MIN_SAMPLES:
            ages_s = own[TIME] - own[TIME].mean()
            trend = ages_s * (ages_s @ own[LEVEL]) / (ages_s @ ages_s)
            left = own[LEVEL] - own[LEVEL].mean() - trend
            scatters[dwell] = math.sqrt(left**2 @ (1 / own[LEVERAGE]) / (len(left) - 2))
    return np.fmax(0.7 * scatters, max(np.nanmedian(scatters), 1e-7))[index]


def sample_noise(dwells: list[Dwell], found: Calibration) -> float:
    """Return the scatter of the level from sample to sample, where the servo would be."""
    squares = []
    for dwell in dwells:
        if dwell.central:
            z, u = dwell.oriented(found.width, found.mirrored)
            inverted = Lineshape(found, dwell.pwm_hz).invert(z, u)
            known = np.isfinite(inverted.level)
            level, x = inverted.level[known], inverted.detuning_hz[known] / found.width_hz
            if len(level) > 1:
                squares.append((level - level.mean()) ** 2 / (1 + x**2) / (1 - 1 / len(level)))
    return math.sqrt(np.concatenate(squares).mean()) if squares else math.inf
