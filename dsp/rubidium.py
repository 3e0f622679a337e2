"""What sets Rb-87's ring-down apart from its Larmor frequency, and a bound on what is left.

The Zeeman levels of F = 2 are not evenly spaced, so a spin that leans along the field precesses
more slowly by K · 3ν²/νhf · sin θ, where K grows with the polarisation. And spin exchange couples
F = 2 to F = 1, which turns the other way. That slows it by (5/32) ΔΓ²/ω0, where ΔΓ is the
difference of their decay rates.
"""

import math
from typing import NamedTuple

import numpy as np

from .fid.hyperfine import FREQUENCY_RATIO

_HYPERFINE_HZ = 6_834_682_610.904
# K for density-matrix models of five cells lies within this doubt of this value at the best slope,
# where the polarisation is about as given. A line that is widened beyond that has a larger K.
_FACTOR, _FACTOR_DOUBT = 0.68, 0.12
_POLARISATION, _PER_POLARISATION = 0.62, 0.4
# Where the Zeeman lines of F = 2 part within a decay time, a fit follows the strongest. The doubt
# of K is then this times the square of their splitting over W0.
_RESOLVED_DOUBT = 0.5
_TILT_DOUBT_RAD = math.radians(2)
# What F = 1 and a gradient leave in a ring-down, and what is left of that at high frequencies,
# where F = 1 beats too fast to matter.
_RINGDOWN_NT = 0.3, 0.1
_RINGDOWN_HZ = 200e3, 350e3
# F = 1 pulls a ring-down by up to this share of its beat with F = 2, if the decay hides that beat.
_LOWER_PULL = 0.016
# The share of the exchange correction that is in doubt: at least, and per unit of ΔΓ/ω0. The eFID
# underrates ΔΓ once that nears the Larmor frequency.
_EXCHANGE_DOUBT = 0.2, 5.5
# A tilted pulse polarises along the field, which hides exchange from the eFID by this times sin² θ.
# The models give 0.2 to 0.6, and more where exchange is faster and matters more.
_HIDDEN = 0.45
_CLOCK_ERROR = 5e-7


class Vapour(NamedTuple):
    """A driven cell: W0, Γ and ΔΓ in 1/s, the last if an eFID shows it, and the tilt in radians."""

    larmor_hz: float
    dark_rate: float
    width: float
    excess_decay: float | None
    tilt: float

    def correction_hz(self) -> float:
        """Return what to add to a ring-down's frequency."""
        return self._factor() * self._splitting_hz() * math.sin(self.tilt) + self._exchange_hz()

    def systematic_nt(self, gamma_hz_per_nt: float, two_levels: bool) -> float:
        """Return a bound on the offset of readings. With `two_levels`, the line shows F = 1."""
        resolved = (math.tau * self._splitting_hz() / self.dark_rate) ** 2
        share = max(_FACTOR_DOUBT, _RESOLVED_DOUBT * resolved) * abs(math.sin(self.tilt))
        share += self._factor() * math.cos(self.tilt) * _TILT_DOUBT_RAD
        bound_hz = share * self._splitting_hz() + _CLOCK_ERROR * self.larmor_hz
        doubt = _EXCHANGE_DOUBT[1] * (self.excess_decay or 0) / math.tau / self.larmor_hz
        bound_hz += min(max(doubt, _EXCHANGE_DOUBT[0]), 1.0) * self._exchange_hz()
        lower_hz = float(np.interp(self.larmor_hz, _RINGDOWN_HZ, _RINGDOWN_NT)) * gamma_hz_per_nt
        if two_levels:
            beat_hz = (FREQUENCY_RATIO - 1) * self.larmor_hz
            hidden = 1 / (1 + (math.tau * beat_hz / self.dark_rate) ** 2) ** 2
            lower_hz = max(lower_hz, _LOWER_PULL * beat_hz * hidden)
        if two_levels and self.excess_decay is None:
            # Exchange that the eFID does not show is not corrected, and ΔΓ may be as large as W0.
            bound_hz += self._replace(excess_decay=self.dark_rate)._exchange_hz()
        return (bound_hz + lower_hz) / gamma_hz_per_nt

    def _exchange_hz(self) -> float:
        excess = (self.excess_decay or 0) / (1 - _HIDDEN * math.sin(self.tilt) ** 2)
        return 5 / 32 * (excess / math.tau) ** 2 / self.larmor_hz

    def _splitting_hz(self) -> float:
        return 3 * self.larmor_hz**2 / _HYPERFINE_HZ

    def _factor(self) -> float:
        polarisation = 1 - self.dark_rate / self.width
        return _FACTOR + _PER_POLARISATION * max(0.0, polarisation - _POLARISATION)
