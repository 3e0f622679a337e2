"""Solve equalised samples for the Larmor frequency and its uncertainty, at one drive frequency."""

import math
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import Complexes, Floats, Values
from ..estimate.observations import Correction
from ..sensor import Calibration
from .amplitude import AmplitudeMonitor
from .lineshape import Lineshape

# What remains in the mean of a fluctuating field's readings when all else is exact: a floor, and a
# share of the half width for a swing of one half width rms.
_RECTIFIED_HZ, _RECTIFIED = 0.08, 2.5e-4


class Solved(NamedTuple):
    """The rows of a table. Where the offset is infinite, a value only tells the servo the way."""

    larmor_hz: Floats
    noise_hz: Floats
    offset_hz: Floats
    ripple_hz: Floats
    leverage: Floats
    level: Floats


def solve(
    shape: Lineshape,
    signals: tuple[Complexes, Complexes],
    used: Correction,
    amplitude: AmplitudeMonitor,
    mean_hz: float,
) -> Floats:
    """Return the table for the equaliser's outputs. `mean_hz` is the detuning without its hum."""
    line, (detuning_hz, level, inverse) = shape.calibration, shape.invert(*signals, used.gain)
    leverage = 1 + (detuning_hz / line.width_hz) ** 2
    accepted = amplitude.accepts(level, leverage, used)
    offset_hz = _offset_hz(line, used, detuning_hz + used.offset_hz, leverage)
    noise_hz = amplitude.white * line.width_hz / used.gain * leverage
    ripple_hz = noise_hz * math.sqrt(max(0.0, (amplitude.noise / amplitude.white) ** 2 - 1))
    if line.wideband and accepted.any():
        # An error of scale follows hum up and down, so only its mean outlasts a filter.
        mean_leverage = float(leverage[accepted].mean())
        steady_hz = float(_offset_hz(line, used, mean_hz, mean_leverage))
        ripple_hz = np.sqrt(ripple_hz**2 + np.maximum(offset_hz**2 - steady_hz**2, 0.0))
        swung_hz = _RECTIFIED * line.width_hz * (mean_leverage - 1)
        offset_hz = np.full(len(level), math.hypot(steady_hz, _RECTIFIED_HZ, swung_hz))
    if not accepted.all():
        detuning_hz = np.where(accepted, detuning_hz, shape.bearing_hz(inverse * used.gain))
        offset_hz[~accepted] = np.inf
        amplitude.mismatch(abs(signals[0][-1] / shape.resonant_v))
    larmor_hz = used.applied(shape.pwm_hz, detuning_hz)
    return np.array(Solved(larmor_hz, noise_hz, offset_hz, ripple_hz, leverage, level))


def _offset_hz(
    line: Calibration, used: Correction, detuning_hz: Values, leverage: Values
) -> Values:
    """Return the sigma of readings from the sensor estimate, and from the line's misfit."""
    # Beyond the last point of the sweep, the line is a guess.
    beyond = np.maximum(np.sqrt(leverage - 1) - math.tan(min(line.shape.reach, 1.3)), 0)
    bend = 0.05 * beyond + (line.shape.bend_error + line.phase_sigma) * (leverage - 1)
    misfit2 = (bend * line.width_hz) ** 2 + (line.shape.scale_error * detuning_hz) ** 2
    return np.sqrt(used.variance(detuning_hz, leverage) + misfit2)
