"""What measurements tell the sensor estimate, and what it tells the inversion."""

import math
from typing import NamedTuple

from ...dsp.arrays import Floats, Values
from ..sensor import Calibration


class Reference(NamedTuple):
    """The free precession's frequency less the reading for the same moment.

    That reading has every correction but the one for lateness. At that moment the drive was at
    `pwm_hz`, the field lay `detuning_hz` above it, and it moved at `slope_hz_per_s`. The sigma has
    one part from the fit and one from the room's own changes.
    """

    error_hz: float
    fit_sigma_hz: float
    room_sigma_hz: float
    pwm_hz: float
    detuning_hz: float = 0.0
    slope_hz_per_s: float = 0.0
    decay_rate: float = 0.0
    from_pulse: bool = False

    @property
    def sigma_hz(self) -> float:
        return math.hypot(self.fit_sigma_hz, self.room_sigma_hz)


class Gain(NamedTuple):
    """A block's amplitude over the calibrated one, and its weight from 0 to 1."""

    value: float = 1.0
    weight: float = 0.0


class NewLine(NamedTuple):
    """A calibration, which reads `step_hz` above the last one with its corrections.

    That step holds for the drive at `pwm_hz` and the field `detuning_hz` above it. It is exact if
    both lines read the same samples. If the operating point `moved`, it assumes that the field
    kept its course meanwhile.
    """

    calibration: Calibration
    pwm_hz: float
    step_hz: float = 0.0
    detuning_hz: float = 0.0
    moved: bool = True


class Correction(NamedTuple):
    """What the inversion applies to one block, and how uncertain that is.

    `unchecked` is how far the phase may have jumped. `step_hz` is any step of the zero since the
    last block, and `adjustment_hz` all its changes since the lock.
    `squares` holds the mean products of the errors in b, Γφ and w.
    """

    offset_hz: float
    phase: float
    width: float
    lateness_s: float
    gain: float
    unchecked: float
    step_hz: float
    adjustment_hz: float
    squares: Floats
    lateness_sigma_s: float

    def applied(self, pwm_hz: float, detuning_hz: Floats) -> Floats:
        """Return Larmor frequencies, from detunings of a signal that was turned by `phase`."""
        return pwm_hz + (detuning_hz + self.offset_hz) * math.exp(self.width)

    def variance(self, detuning_hz: Values, leverage: Values) -> Values:
        """Return that of a reading, in Hz². `leverage` is 1 + x², x half widths off resonance."""
        (aa, ab, ac), (_, bb, bc), (_, _, cc) = self.squares.tolist()
        variance = aa + leverage * (2 * ab + leverage * bb)
        return abs(variance + detuning_hz * (2 * (ac + leverage * bc) + detuning_hz * cc))
