"""How far a measured line departs from one spin's."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...controller.sensor import Calibration
from ...dsp import bloch


class Departure(NamedTuple):
    """The half width over the eFID's, less 1, and the largest relative change of the shape."""

    width: float
    shape: float

    def __str__(self) -> str:
        return (
            f"the line departs from one spin, as real atoms do: its width by {self.width:+.0%} "
            f"from the eFID's, and its shape by up to {self.shape:.1%}"
        )


def departure(found: Calibration) -> Departure | None:
    """Return the departure within a half width, as far as that was swept, or None for one spin."""
    if found.one_spin:
        return None
    angles = np.linspace(-1, 1, 21) * min(0.9, math.pi / 4 / found.shape.reach)
    series = (0.0, *found.shape.detuning), (0.0, 0.0, *found.shape.level)
    width = bloch.linewidth(found.rates.dark_rate, found.rates.pumped_rate, found.duty)
    bend = max(float(np.abs(polyval(angles, terms)).max()) for terms in series)
    return Departure(found.width / width - 1, bend)
