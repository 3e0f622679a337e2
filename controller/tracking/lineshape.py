"""Invert the calibrated line: from the lock-in's signal to the Larmor frequency.

With z scaled to 1 on resonance, a Lorentzian has 1/z = 1 − ix at a detuning of x linewidths. The
phase of z gives x whatever the gain. Its size then gives the gain, called the level, which is 1 if
nothing has changed since the calibration. A table stands in for the Lorentzian: the exact model of
one spin, bent to the shape that the cell was measured to have.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...dsp.arrays import Complexes, Floats
from ...dsp.line_table import tabulate
from ..sensor import Calibration

# In half widths. Up to here the signal's size alone still tells the servo which way to go.
TRACKING_RANGE = 30.0


class Inverted(NamedTuple):
    """Per sample, NaN beyond the table; `inverse` is 1/z."""

    detuning_hz: Floats
    level: Floats
    inverse: Complexes


class Lineshape:
    """The calibrated response against the field, at one drive frequency."""

    def __init__(self, calibration: Calibration, pwm_hz: float) -> None:
        self.calibration, self.pwm_hz = calibration, pwm_hz
        self._width_hz = calibration.width_hz
        duty, shape = calibration.duty, calibration.shape
        spin = tabulate(
            calibration.dark_rate, calibration.pumped_rate, duty, pwm_hz, calibration.wideband
        )
        detunings_hz, inverse = spin.detunings_hz, spin.inverse
        gain_v = calibration.gain_at(pwm_hz)
        self.resonant_v = gain_v * spin.resonant
        self._light_v, self._steady_v = gain_v * calibration.light_response, gain_v * spin.steady
        self._image = spin.image * gain_v / gain_v.conjugate()
        self._tangents = -inverse.imag / inverse.real
        angles = np.clip(np.arctan(self._tangents) / shape.reach, -1, 1)
        detunings_hz = detunings_hz * polyval(angles, (1.0, *shape.detuning))
        sizes = inverse.real * polyval(angles, (1.0, 0.0, *shape.level))
        # Both columns in one complex table, for one interpolation.
        self._table = detunings_hz + 1j * sizes

    def invert(self, z: Complexes, u: Complexes, level: float = 1.0) -> Inverted:
        """Solve the equaliser's outputs, in volts, for detuning and level, given the last level."""
        if offset_v := self._light_v + level * self._steady_v:
            z, u = z - offset_v, u - offset_v
        if self._image:
            z, u = z - self._image * z.conj(), u - self._image * u.conj()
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

    def angle(self, detuning_hz: Floats) -> Floats:
        """Return the signal's phase in a steady field."""
        return np.interp(detuning_hz, self._table.real, np.arctan(self._tangents))

    def bearing_hz(self, inverse: Complexes) -> Floats:
        """Return a rough detuning far from resonance, or NaN where the signal is off the line."""
        size = np.abs(inverse)
        on_line = (size < TRACKING_RANGE) & (np.abs(inverse.real - 1) < 0.1 + 0.2 * size)
        return np.where(on_line, -inverse.imag * self._width_hz, np.nan)
