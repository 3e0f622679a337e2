"""Light that leaks through the closed switch relaxes the spins, so less power is then better."""

import math

import numpy as np

from ....dsp import ridge
from ...sensor import Rates

# In sigmas: how clearly W0 must follow the power.
_SHOWS = 5.0
# A switch that leaks more is broken, and such a change of W0 is the cell's own.
_WORST_SHARE = 0.02
# Shares of the ridge's rate to compare.
_TRIED = np.geomspace(0.15, 1, 14)


class Leak:
    """The share of W − W0 that adds to W0."""

    def __init__(self) -> None:
        self._share = 0.0

    def learn(self, before: Rates, after: Rates) -> None:
        """Compare eFIDs at two powers. In rubidium the polarisation moves W0 far more."""
        rise, step = after.dark_rate - before.dark_rate, after.excess_rate - before.excess_rate
        sigma = math.hypot(before.dark_rate_sigma, after.dark_rate_sigma)
        if after.excess_decay is None and abs(rise - self._share * step) > _SHOWS * sigma:
            self._share = rise / step if 0 < rise * step < _WORST_SHARE * step**2 else 0.0

    def point_at(self, rates: Rates, excess_rate: float) -> ridge.OperatingPoint:
        """Return the best duty cycle and slope at another power."""
        dark_rate = rates.dark_rate + self._share * (excess_rate - rates.excess_rate)
        dark_rate = max(dark_rate, rates.dark_rate / 3)
        return ridge.point_at(dark_rate, dark_rate + excess_rate, rates.larmor_hz)

    def best_excess_rate(self, rates: Rates) -> float:
        """Return W − W0 for the steepest slope, or raise `ridge.OutsideTable`."""
        most = ridge.operating_point(rates.dark_rate, rates.larmor_hz).pumped_rate - rates.dark_rate
        if not self._share:
            return most
        tried = (most * _TRIED).tolist()
        return max(tried, key=lambda excess_rate: self.point_at(rates, excess_rate).slope_s)
