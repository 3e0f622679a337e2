"""Linear prediction of a field from its own recent past.

An autoregressive model learns whatever repeats, such as hum with its harmonics or a machine's tone,
and the size of what does not. It needs to know nothing about their frequencies. It is fitted to
second differences, so a steady field and a ramp are always predicted exactly.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_factor, cho_solve, solveh_banded

from ..arrays import Floats, Indices

# Taps lie this far apart and reach this far back: a whole period of a railway's 16.7 Hz.
STEP_S = 1e-3
MAX_ORDER = 64
_ROWS_PER_TAP = 3
_MAX_ROWS = 1500
_OUTLIER = 8.0
_STEP_SIGMAS = 4.0
# In Hz or nT. Far below any real noise, and above the rounding of a signal that has none.
_LEAST_SIGMA = 1e-5
_SECOND_DIFFERENCE = np.array([1.0, -2.0, 1.0])


def stride_for(dt_s: float) -> int:
    """Return how many samples apart the taps lie."""
    return max(1, round(STEP_S / dt_s))


class Filled(NamedTuple):
    """A series without its holes. The errors of the guesses at `places` have this `covariance`."""

    values: Floats
    places: Floats
    covariance: Floats


class Steps(NamedTuple):
    """For each place in a series, the likeliest step just before it, with its sigma.

    `kinks` is the change of slope that comes with it, per predictor step. `explained` is how much
    the two together remove from the squared errors.
    """

    sizes: Floats
    sigmas: Floats
    kinks: Floats
    explained: Floats


@dataclass(frozen=True, eq=False)
class Predictor:
    """Convolving a series with `taps` leaves white errors, whose rms is `sigma`.

    `tail_sigma` is that of normal errors whose largest would be as large. Spiky hum raises it.
    """

    taps: Floats
    sigma: float
    tail_sigma: float

    @classmethod
    def learn(cls, values: Floats, stride: int = 1, order: int = MAX_ORDER) -> "Predictor | None":
        """Fit to a series that is NaN where unknown. The order gives way if it is short."""
        bends = values[2 * stride :] - 2 * values[stride:-stride] + values[: -2 * stride]
        while True:
            rows = _complete_rows(bends, order, stride)
            if len(rows) >= _ROWS_PER_TAP * (order + 1):
                break
            if not order:
                return None
            order = order * 3 // 4
        taps, errors = _least_squares(rows)
        tail_sigma = float(np.quantile(np.abs(errors), 0.995)) / 2.8
        # A step in the field, or a retune, is not what the next moment should be expected to bring.
        usual = np.abs(errors) <= _OUTLIER * 1.48 * np.median(np.abs(errors))
        if not usual.all():
            spoilt = np.convolve(~usual, np.ones(order + 3))[: len(usual)] > 0
            if np.count_nonzero(~spoilt) >= 2 * (order + 1):
                taps, errors = _least_squares(rows[~spoilt])
        variance = errors @ errors / len(errors) * (len(errors) + order) / (len(errors) - order)
        sigma = math.sqrt(variance) + _LEAST_SIGMA
        return cls(np.convolve(taps, _SECOND_DIFFERENCE), sigma, max(sigma, tail_sigma))

    @property
    def reach(self) -> int:
        """How many earlier values one prediction uses."""
        return len(self.taps) - 1

    def smooth(self, places: Indices, columns: Floats, noise: Floats) -> Floats:
        """Return what the likeliest field leaves of noisy samples, as errors of unit variance.

        Each of `columns` holds samples at the given steps. Its errors are linear in it, so a fit
        to them allows for everything that this field may do.
        """
        count, taps = int(places[-1]) + 1, self.taps[::-1] / self.sigma
        band = np.zeros((len(taps), count))
        for lag in range(len(taps)):
            products = taps[: len(taps) - lag] * taps[lag:]
            band[lag, : count - lag] = np.convolve(np.ones(count - self.reach), products)
        band[0] *= 1 + 1e-13
        band[0, places] += noise**-2
        weighted = np.zeros((count, columns.shape[1]))
        weighted[places] = columns / noise[:, None] ** 2
        field = solveh_banded(band, weighted, lower=True)
        errors = sliding_window_view(field, len(taps), axis=0) @ taps
        return np.vstack(((columns - field[places]) / noise[:, None], errors))

    def _matrix(self, count: int) -> Floats:
        """Return the map from `count` values to the errors of all but the first `reach`."""
        rows = np.zeros((max(count - self.reach, 0), count))
        places = np.arange(len(rows))[:, None]
        rows[places, places + np.arange(len(self.taps))] = self.taps[::-1]
        return rows

    def fill(self, values: Floats, stride: int = 1) -> Filled:
        """Guess the NaNs of a series that begins with `reach` known steps.

        If the field stepped in the first hole, the guesses lie halfway and are that uncertain.
        """
        table = np.pad(values, (0, -len(values) % stride), constant_values=np.nan)
        table = table.reshape(-1, stride)
        centre = np.nanmean(table)
        missing = np.isnan(table.sum(axis=1))
        known = np.where(missing[:, None], 0.0, table - centre)
        errors = self._matrix(len(table))
        unknown = errors[:, missing]
        inverse = _inverse_of_normal(unknown)
        after = np.arange(len(table)) > missing.argmax()
        first = missing & (np.cumsum(after & ~missing) == 0)
        # The last column is a unit step in the first hole, which is guessed like the data.
        columns = np.column_stack((known, after & ~missing))
        columns[missing] = -inverse @ (unknown.T @ (errors @ columns))
        left = (errors @ columns)[unknown.any(axis=1)]
        left, unit, known, bent = left[:, :-1], left[:, -1:], columns[:, :-1], columns[:, -1:]
        energy = float(np.vdot(unit, unit)) + 1e-30
        step = float(np.sum(unit * left)) / stride / energy
        freedom = stride * max(len(left) - len(inverse) - 1, 1)
        sigma = max(self.sigma, math.sqrt(np.sum((left - step * unit) ** 2) / freedom))
        covariance = inverse * sigma**2
        if abs(step) * math.sqrt(energy) > _STEP_SIGMAS * sigma:
            known[missing] += step * (np.where(first, 0.5, 1.0)[:, None] - bent)[missing]
            covariance += step**2 / 4 * np.outer(first[missing], first[missing])
        filled = np.where(np.isnan(values), known.ravel()[: len(values)] + centre, values)
        return Filled(filled, stride * np.flatnonzero(missing) + (stride - 1) / 2, covariance)

    def steps(self, values: Floats) -> Steps:
        """Fit a step and a kink at each place in turn, to a series that is NaN where unknown.

        The sigmas follow the series' own errors if those are larger than the model's.
        """
        missing, errors = np.isnan(values), self._matrix(len(values))
        steps = np.cumsum(errors[:, ::-1], axis=1)[:, ::-1]
        kinks = np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]
        left = errors @ np.where(missing, 0.0, values - np.nanmean(values))
        if missing.any():
            unknown = errors[:, missing]
            guess = _inverse_of_normal(unknown) @ unknown.T
            left, steps, kinks = (part - unknown @ (guess @ part) for part in (left, steps, kinks))
        sigma = max(self.tail_sigma, 1.48 * float(np.median(np.abs(left))))
        pairs = (steps, steps), (steps, kinks), (kinks, kinks)
        ss, sk, kk = (np.einsum("ij,ij->j", *pair) for pair in pairs)
        determinant = ss * kk - sk**2 + 1e-9 * ss * kk + 1e-24
        on_steps, on_kinks = left @ steps, left @ kinks
        sizes = (kk * on_steps - sk * on_kinks) / determinant
        slopes = (ss * on_kinks - sk * on_steps) / determinant
        sigmas = sigma * np.sqrt((kk + 1e-12) / determinant)
        return Steps(sizes, sigmas, slopes, sizes * on_steps + slopes * on_kinks)


def _inverse_of_normal(design: Floats) -> Floats:
    normal = design.T @ design
    normal[np.diag_indices_from(normal)] += 1e-13 * normal.diagonal().max() + 1e-30
    return cho_solve(cho_factor(normal), np.eye(len(normal)))


def _complete_rows(series: Floats, order: int, stride: int) -> Floats:
    """Return the latest runs of `order` + 1 known values, one step apart."""
    if len(series) <= order * stride:
        return np.empty((0, order + 1))
    series = series[::stride]
    holes = np.append(0, np.cumsum(np.isnan(series)))
    complete = np.flatnonzero(holes[order + 1 :] == holes[: len(series) - order])
    return sliding_window_view(series, order + 1)[complete[-_MAX_ROWS:]]


def _least_squares(rows: Floats) -> tuple[Floats, Floats]:
    """Return the taps that predict best both forwards and backwards, and the forward errors."""
    products = rows.T @ rows
    products += products[::-1, ::-1].copy()
    products[np.diag_indices_from(products)] *= 1 + 1e-12
    products[np.diag_indices_from(products)] += 1e-24
    taps = np.append(1.0, -np.linalg.solve(products[1:, 1:], products[1:, 0]))
    return taps, rows @ taps[::-1]
