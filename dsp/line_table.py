"""The exact response of one spin against the field, tabulated at one drive frequency."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from . import bloch
from .arrays import Complexes, Floats

# In half widths.
_TABLE_RANGE = 20.0
# Of the drive frequency: the table stays clear of the resonances at half and twice of it.
_WIDEST = 0.4

# Dense where the servo keeps the detuning, and with resonance itself in the middle.
_GRID = np.sinh(np.linspace(-4, 4, 201)) / math.sinh(4)


class LineTable(NamedTuple):
    """The response on resonance, and that over the response at each detuning.

    Both are left when `steady` is taken out of the response, and then `image` times its conjugate.
    """

    detunings_hz: Floats
    resonant: complex
    inverse: Complexes
    steady: complex
    image: complex


@lru_cache(maxsize=32)
def tabulate(
    dark_rate: float, pumped_rate: float, duty: float, pwm_hz: float, moving: bool
) -> LineTable:
    """Tabulate the exact model. For a `moving` field, keep only the part that is one pole."""
    width_hz = bloch.linewidth(dark_rate, pumped_rate, duty) / math.tau
    detunings_hz = _GRID * min(_TABLE_RANGE * width_hz, _WIDEST * pwm_hz)
    response = bloch.lockin_response(dark_rate, pumped_rate, pwm_hz + detunings_hz, pwm_hz, duty)
    steady = image = 0j
    if moving:
        # The counter-rotating part of the signal does not lag as the spins do.
        pole = 1 / (1 - 1j * detunings_hz / width_hz)
        terms = np.array([pole, pole.conj(), np.ones(len(pole))]).T * np.abs(pole[:, None])
        forward, backward, steady = np.linalg.lstsq(terms, response * np.abs(pole))[0].tolist()
        image = backward / forward.conjugate()
        response = response - steady - image * (response - steady).conj()
    resonant = complex(response[len(_GRID) // 2])
    return LineTable(detunings_hz, resonant, resonant / response, steady, image)
