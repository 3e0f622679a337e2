"""A lock-in's output filter: equal single poles in cascade."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammainccinv

from .arrays import Floats


@dataclass(frozen=True)
class LowPass:
    """H(s) = 1 / (1 + sτ)ⁿ, with n = `poles` and τ = 1 / (2π `corner_hz`)."""

    corner_hz: float
    poles: int = 4

    @property
    def time_constant_s(self) -> float:
        return 1 / (math.tau * self.corner_hz)

    @property
    def delay_s(self) -> float:
        """The group delay at low frequencies."""
        return self.poles * self.time_constant_s

    def settling_s(self, residue: float) -> float:
        """Return the time after which the fraction `residue` of a step is still to come."""
        return float(gammainccinv(self.poles, residue)) * self.time_constant_s

    def taps(self, dt_s: float, residue: float = 1e-9) -> Floats:
        """Return the impulse response to an input that is constant over each step of `dt_s`."""
        edges_s = dt_s * np.arange(math.ceil(self.settling_s(residue) / dt_s) + 1)
        taps = np.diff(gammainc(self.poles, edges_s / self.time_constant_s))
        return taps / taps.sum()
