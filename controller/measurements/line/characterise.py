"""Decide what a sweep shows: one spin's line, a line of another shape, or a disturbance."""

import math
from dataclasses import replace

import numpy as np

from ...sensor import Calibration, Rejected, Shape
from .circle import find_circle
from .fit_parameters import one_spin_unknowns, shape_unknowns, with_width
from .line_fit import LineFit, fit_line
from .sweep import Sweep

# In half widths. Rubidium departs from one spin by ten times the first misfit. No smooth line
# misses by more than the second, so the sweep was then disturbed.
_ONE_SPIN_MISFIT, _WORST_MISFIT = 0.001, 0.01
# If the fit needs a delay or stray light so many sigmas from its prior, this is not one spin.
_WORST_PULL = 6.0
# Relative: the signal's drift during a sweep, and the sigma of the slope that the fit gives.
_WORST_DRIFT, _WORST_SLOPE = 0.05, 0.1
# A lock-in's line and an eFID whose widths differ by more are not of the same resonance.
_WORST_WIDTH_RATIO = 3.0
_EFID_MODEL_ERROR = 0.01
# How far the lock-in's delay may be from the oscilloscope's.
_OWN_DELAY_S = 0.5e-6
# Of the sweep's linewidth against the eFID's, for a cell that is not one spin.
_WIDTH_SIGMA = 0.5


class NotOneSpin(Exception):
    """The sweep is sound, but its line needs a shape of its own, and so more dwells."""

    def __init__(self, rough: Calibration) -> None:
        self.rough = rough


def one_spin(sweep: Sweep, far: bool) -> Calibration:
    """Fit one spin behind the bench: the line whose shape terms are zero."""
    start = _start(sweep)
    unknowns = one_spin_unknowns(start, far)
    try:
        fit = fit_line(sweep.dwells, start, unknowns, sweep.coherent)
    except Rejected:
        fit = None
    strained = fit and any(abs(u.pull(fit.calibration)) > _WORST_PULL * u.sigma for u in unknowns)
    if fit is None or fit.level_misfit > _ONE_SPIN_MISFIT or strained:
        raise NotOneSpin(shaped(sweep))
    _refuse_disturbed(fit)
    found, rates = fit.calibration, sweep.rates
    # The oscilloscope's delay is far better known, and is taken if the sweep agrees with it.
    agrees = max(rates.delay_sigma_s, abs(rates.delay_s - found.delay_s) / 3) < found.delay_sigma_s
    return replace(found, delay_s=rates.delay_s) if agrees else found


def shaped(sweep: Sweep, delay: tuple[float, float] | None = None) -> Calibration:
    """Fit a line of any smooth shape. It cannot show the `delay`, which comes with its sigma."""
    start = replace(_start(sweep), width_sigma=_WIDTH_SIGMA)
    # Hum carries each dwell further along the line than the drive does.
    angles = np.angle(
        np.concatenate([d.oriented(1, start.mirrored)[0] for d in sweep.near]) / start.resonant_v
    )
    start = replace(start, shape=Shape.free(1.1 * float(np.abs(angles).max())))
    if delay is not None:
        start = replace(start, delay_s=delay[0], delay_sigma_s=delay[1])
    fit = fit_line(sweep.dwells, start, shape_unknowns(start), sweep.coherent)
    _refuse_disturbed(fit)
    if fit.drift > _WORST_DRIFT:
        # So many terms could take a sudden change of the beams for a shape.
        raise Rejected(f"the sweep was disturbed: the signal changed by {fit.drift:.1%}")
    if fit.calibration.width_sigma > _WORST_SLOPE:
        raise Rejected("the sweep was disturbed, and leaves the line's slope uncertain")
    if abs(math.log(fit.calibration.width / start.width)) > math.log(_WORST_WIDTH_RATIO):
        raise Rejected("the lock-in's linewidth does not match the eFID")
    return fit.calibration


def _refuse_disturbed(fit: LineFit) -> None:
    # A fluctuating field is sometimes less foreseeable than it seemed. The sigmas allow for that.
    allowance = 3 if fit.calibration.wideband else 1
    if fit.level_misfit > _WORST_MISFIT / 2 or fit.reading_misfit > _WORST_MISFIT * allowance:
        misfit = math.hypot(fit.level_misfit, fit.reading_misfit)
        raise Rejected(f"the sweep was disturbed: no line fits it within {misfit:.1%}")


def _start(sweep: Sweep) -> Calibration:
    """Return the line that the sweep expected, turned as the dwells' circle is."""
    dwells, rates, duty = sweep.dwells, sweep.rates, sweep.duty
    width = sweep.width
    circle = find_circle(sweep.near, width, sweep.coherent)
    pwm_hz = float(np.median(circle.larmor_hz))
    if not abs(pwm_hz / dwells[-1].pwm_hz - 1) < 0.5:
        raise Rejected("the lock-in shows no resonance where the eFID found one")
    sigma = math.hypot(rates.dark_rate_sigma, duty * rates.pumped_rate_sigma) / width
    start = Calibration(
        *(rates, sweep.dark, duty, pwm_hz, rates.dark_rate, rates.pumped_rate, 1, circle.mirrored),
        wideband=sweep.wideband,
        delay_s=rates.delay_s,
        delay_sigma_s=math.hypot(rates.delay_sigma_s, _OWN_DELAY_S),
        width_sigma=math.hypot(sigma, _EFID_MODEL_ERROR),
    )
    return with_width(replace(start, gain_v=circle.resonant_v / start.resonant_v), width)
