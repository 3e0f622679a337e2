"""Invert the exact model: from the lock-in's signal to the Larmor frequency.

With z scaled to 1 on resonance, a Lorentzian has 1/z = 1 − ix at a detuning of x linewidths. The
phase of z gives x whatever the gain. Its size then gives the gain, called the level, which is 1 if
nothing has changed since the calibration. A table of the exact model stands in for the Lorentzian.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from ..dsp import bloch
from ..dsp.arrays import Complexes, Floats
from .calibration import Calibration

# The phase gives a reading this many linewidths from resonance; the size alone, a bearing.
READING_RANGE = 3.0
TRACKING_RANGE = 30.0

# Dense where the servo keeps the detuning, and with resonance itself in the middle.
_GRID = np.sinh(np.linspace(-3, 3, 201)) / math.sinh(3)


class Inverted(NamedTuple):
    """Per sample, NaN beyond `READING_RANGE`; `inverse` is 1/z."""

    detuning_hz: Floats
    level: Floats
    inverse: Complexes


class Lineshape:
    """The calibrated response against the field, at one drive frequency."""

    def __init__(self, calibration: Calibration, pwm_hz: float) -> None:
        self.pwm_hz = pwm_hz
        self._width_hz = calibration.width_hz
        detunings_hz = _GRID * min(READING_RANGE * self._width_hz, 0.3 * pwm_hz)
        response = bloch.lockin_response(
            calibration.rates.dark_rate,
            calibration.pumped_rate,
            pwm_hz + detunings_hz,
            pwm_hz,
            calibration.duty,
        )
        resonant = response[len(_GRID) // 2]
        lag = math.tau * (pwm_hz - calibration.pwm_hz) * calibration.delay_s
        self.resonant_v = complex(calibration.gain_v * cmath.exp(-1j * lag) * resonant)
        inverse = resonant / response
        self._tangents = -inverse.imag / inverse.real
        # Both columns in one complex table, for one interpolation.
        self._table = detunings_hz + 1j * inverse.real

    def invert(self, z: Complexes, u: Complexes) -> Inverted:
        """Solve the equaliser's outputs, in volts, for detuning and level."""
        with np.errstate(all="ignore"):
            inverse = self.resonant_v / z
            motion = u / z
            tangents = -inverse.imag / inverse.real
            steady = np.interp(tangents, self._tangents, self._table, left=np.nan, right=np.nan)
            return Inverted(
                motion.real * steady.real + motion.imag * self._width_hz,
                motion.real * steady.imag / inverse.real + 0 * steady.real,
                inverse,
            )

    def bearing_hz(self, inverse: Complexes) -> Floats:
        """Return a rough detuning far from resonance, or NaN where the signal is off the line."""
        size = np.abs(inverse)
        on_line = (size < TRACKING_RANGE) & (np.abs(inverse.real - 1) < 0.1 + 0.2 * size)
        return np.where(on_line, -inverse.imag * self._width_hz, np.nan)
