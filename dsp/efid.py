"""Fit an extended free-induction decay: the response of resting spins to one pump pulse.

The three stages are the paper's. The dark segment gives W0 and the Larmor frequency, the pump-on
segment gives W, and a joint fit with a continuous spin state refines them all, together with the
detector's gain, offset and delay.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from . import fid
from .arrays import Floats, Values
from .precession import AMPLITUDE, DECAY, settle
from .pulse import DELAY, RATE, Pulse
from .pump_search import ambiguity, search
from .residual import Residual
from .verdict import (
    MIN_SAMPLES,
    FitRejected,
    Record,
    check_decay,
    check_range,
    dark_misfit,
    signal_energy,
)

__all__ = ["EfidFit", "FitRejected", "fit"]

# Trigger skew may put the response ahead of the edge, by this share of `max_delay_s`.
EARLY = 0.2
# The largest rms misfit with the pump on, as a share of the signal there. It is looser than in the
# dark, since light shifts, stray pump light and the pulse's rise time all act here.
MAX_LIT_MISFIT = 0.3

NO_PULSE = (
    "the trace does not show the pump pulse where it should be; "
    "check the pulse width, the trigger and the detector's delay"
)


@dataclass(frozen=True)
class Curve:
    """The fitted response, on the trace's time axis."""

    pulse: Pulse
    params: Floats
    step_s: float

    def state(self, time_s: Values) -> Values:
        """Return P = R·Q."""
        sample = np.asarray(time_s) / self.step_s + self.pulse.edge
        return (self.params[RATE] - self.params[DECAY]) * self.pulse.response(self.params, sample)


@dataclass(frozen=True)
class EfidFit:
    """A fitted eFID. Rates are in 1/s, and each `_sigma` is one standard deviation.

    `larmor_hz` and `chirp_hz_per_s` hold at `centre_s` after the pump's rising edge. `gain_v` is
    signed volts per unit Py. `noise_v` is the rms noise of a sample, and `snr` the matched-filter
    ratio of the whole trace: the signal's root sum of squares over the noise at the line.
    """

    larmor_hz: float
    larmor_hz_sigma: float
    dark_rate: float
    dark_rate_sigma: float
    pumped_rate: float
    pumped_rate_sigma: float
    gain_v: float
    gain_v_sigma: float
    offset_v: float
    delay_s: float
    delay_s_sigma: float
    chirp_hz_per_s: float
    centre_s: float
    noise_v: float
    snr: float
    reduced_chi2: float
    _curve: Curve = field(repr=False, compare=False)

    def state(self, time_s: Values) -> Values:
        """Return the fitted P = Px + iPy that the trace shows at `time_s`, so after the delay."""
        return self._curve.state(time_s)

    def volts(self, time_s: Values) -> Values:
        """Return the fitted trace."""
        return self.offset_v + self.gain_v * self.state(time_s).imag


def fit(
    time_s: ArrayLike, volts: ArrayLike, width_s: float, *, max_delay_s: float = 10e-6
) -> EfidFit:
    """Fit an evenly sampled trace with the pump on from 0 to `width_s`, or raise FitRejected."""
    if not (0 < width_s < math.inf and 0 <= max_delay_s < math.inf):
        raise FitRejected("the pulse width must be above zero, and the largest delay not below it")
    record = Record(time_s, volts)
    step_s = record.step_s
    pulse = Pulse(-record.start_s / step_s, width_s / step_s)
    delays = (-EARLY * max_delay_s / step_s - 1, max_delay_s / step_s + 1)
    if pulse.edge + pulse.width <= 0:
        raise FitRejected("the trace begins after the pump pulse; trigger on its rising edge")
    if pulse.edge + pulse.width + delays[1] > record.trace.size - MIN_SAMPLES:
        raise FitRejected("the trace ends too soon after the pump pulse; record for longer")

    with np.errstate(all="ignore"):  # A wild trial step may overflow; it is then discarded.
        residual, covariance = _fit(record.trace, pulse, delays)
    return report(record, pulse, residual, covariance)


def report(record: Record, pulse: Pulse, residual: Residual, covariance: Floats) -> EfidFit:
    """Return an accepted fit in seconds and volts."""
    params, step_s = residual.trial.params, record.step_s
    pump = params[RATE] - params[DECAY]
    gain = params[AMPLITUDE] / pump
    gain_gradient = np.zeros(params.size)
    gain_gradient[[AMPLITUDE, DECAY, RATE]] = np.array([1, gain, -gain]) / pump
    delay_s = float(params[DELAY]) * step_s
    return EfidFit(
        pumped_rate=float(params[RATE]) / step_s,
        pumped_rate_sigma=math.sqrt(covariance[RATE, RATE]) / step_s,
        gain_v=float(gain) * record.unit_v,
        gain_v_sigma=math.sqrt(gain_gradient @ covariance @ gain_gradient) * record.unit_v,
        delay_s=delay_s,
        delay_s_sigma=math.sqrt(covariance[DELAY, DELAY]) * step_s,
        _curve=Curve(pulse, params, step_s),
        **fid.summary(record, residual, covariance, delay_s),
    )


def _fit(trace: Floats, pulse: Pulse, delays: tuple[float, float]) -> tuple[Residual, Floats]:
    """Run the three stages, and return the accepted fit with its covariance."""
    first = math.ceil(pulse.edge + pulse.width + delays[1])
    decay = fid.fit_decay(trace[first:])
    # A long pulse needs a long baseline to measure its plateau against.
    useful = fid.useful_samples(decay.trial.params[DECAY], trace.size - first)
    trace = trace[: first + max(useful, int(8 * pulse.width))]

    candidates, costs = search(trace, pulse, decay.trial.params, first, delays)
    try:
        residual = settle(partial(pulse.model, trace.size), trace, candidates[0])
        covariance = judge(residual, pulse, delays)
    except FitRejected:
        # A fault of the dark segment spoils the joint fit as well, and is the better reason.
        check_decay(decay.trial, decay.covariance([(slice(None), dark_misfit(decay, 0))]), 0)
        raise
    return residual, covariance + ambiguity(candidates, costs / residual.line_variance, covariance)


def judge(residual: Residual, pulse: Pulse, delays: tuple[float, float]) -> Floats:
    """Return the covariance of a joint fit, or refuse it."""
    trial = residual.trial
    lit, dark = pulse.windows(trial.params, trial.trace.size)
    check_range(residual)
    lit_misfit = residual.misfit_within(lit, slice(dark.start, None))
    if lit_misfit > MAX_LIT_MISFIT**2 * signal_energy(trial, lit):
        raise FitRejected(NO_PULSE)
    covariance = residual.covariance([(lit, lit_misfit), (dark, dark_misfit(residual, dark.start))])
    slack = 5 * covariance[DELAY, DELAY] ** 0.5
    if not delays[0] - slack <= trial.params[DELAY] <= delays[1] + slack:
        raise FitRejected(NO_PULSE)
    check_decay(trial, covariance, dark.start)
    return covariance
