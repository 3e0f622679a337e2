"""Compare a free precession with what the readings say of the same moment.

Only the difference counts, so the zero inherits nothing of the room that the readings foresee.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ...dsp.arrays import Floats
from ...dsp.fid import ringdown, ringdown_in_hum
from ...dsp.filters.forecast import forecast
from ..estimate.observations import Reference
from ..instrument import Trace
from ..sensor import Calibration, Rejected
from ..tracking.history import Glimpse, Past
from ..tracking.lineshape import Lineshape

# What the fit and the interpolation leave when there is no noise.
_FLOOR_HZ = 0.05
# Readings are forecast this many steps beyond both ends of the precession, for the interpolation.
_MARGIN = 4
# Hum below this rms is not worth placing a ring-down in.
_FAINT_HUM_HZ = 2.0


class NoLine(Rejected):
    """The record holds a signal, but not one decaying line."""


class Precession(NamedTuple):
    """Evenly spaced samples in the dark, whose offsets count from `time_s`."""

    time_s: float
    offsets_s: Floats
    volts: Floats
    line: Calibration
    pwm_hz: float
    from_pulse: bool

    def fit(self, expected_hz: Floats) -> ringdown.Ringdown:
        """Fit the samples, given the frequency that the readings expect at each."""
        rates = self.line.rates
        # An eFID hides F = 1 where both levels die within one beat, and so about equally fast.
        unseen = None if self.line.one_spin else 0.0
        excess_decay = unseen if rates.excess_decay is None else rates.excess_decay
        given = self.offsets_s, self.volts, expected_hz, rates.dark_rate, excess_decay
        if found := ringdown.fit(*given, self.from_pulse):
            return found
        raise NoLine("no single decaying line fits them, as when the field has a gradient")


def with_forecast(free: Precession, past: Past, unresolved_hz: float) -> Reference:
    """Compare with a stream on the same clock. `unresolved_hz` is what its readings cannot see."""
    grid_s = np.linspace(free.offsets_s[0], free.offsets_s[-1], 48)
    places = (free.time_s + grid_s - past.last_s) / past.step_s
    ahead = np.arange(max(1, int(places[0]) - _MARGIN), int(places[-1]) + _MARGIN + 2)
    if places[0] < 1 or not (found := forecast(past.larmor_hz, past.early_hz, past.step_s, ahead)):
        raise Rejected("too few readings come before them")
    between = make_interp_spline(ahead, np.eye(len(ahead)), k=5)(places)
    expected_hz = between @ (found.values - free.pwm_hz)
    fit = free.fit(free.pwm_hz + np.interp(free.offsets_s, grid_s, expected_hz))
    # How much each moment counts in the frequency of a decaying line that is fitted over a span.
    powers = np.exp(-2 * fit.rate * (grid_s - grid_s[0]))
    weights = np.cumsum(powers * (np.average(grid_s, weights=powers) - grid_s))
    weights /= weights.sum()
    # The atoms follow each harmonic of the hum a little differently from the line's one pole.
    swing_hz = float(np.nanstd(past.larmor_hz[-math.ceil(0.1 / past.step_s) :]))
    misread_hz = free.line.shape.scale_error * swing_hz
    return Reference(
        fit.offset_hz,
        math.hypot(_FLOOR_HZ, fit.sigma_hz),
        math.hypot(found.sigma(weights @ between), unresolved_hz, misread_hz),
        free.pwm_hz,
        float(weights @ expected_hz),
        float(weights @ np.gradient(expected_hz, grid_s)),
        fit.rate,
    )


def with_glimpses(
    free: Precession, trace: Trace, before: Glimpse | None, after: Glimpse | None, offset_hz: float
) -> Reference:
    """Compare with the readings on both sides, when times are too coarse to give the mains phase.

    That phase is then taken from the precession's chirp, and the driven signal just before it.
    The readings lie `offset_hz` above the line.
    """
    if before is None or after is None or before.time_s >= after.time_s:
        raise Rejected("too few readings come before and after them")
    share = (free.time_s - before.time_s) / (after.time_s - before.time_s)
    rate = (after.mean_hz - before.mean_hz) / (after.time_s - before.time_s)
    slow_hz = before.mean_hz + share * (after.mean_hz - before.mean_hz)
    hum, line = before.parts, free.line
    room_hz = math.hypot(after.stray_hz, hum.residual, rate * trace.time_sigma_s, hum.railway_rms)
    placed = ringdown_in_hum.Placed(np.zeros(len(free.volts)), 0.0, hum.mains_rms)
    if hum.mains_rms > _FAINT_HUM_HZ:
        swell = after.parts.mains_rms / hum.mains_rms - 1
        lead = (trace.offsets_s < -2 / free.pwm_hz) & (not free.from_pulse)
        shape = Lineshape(line, free.pwm_hz)
        driven = trace.offsets_s[lead], trace.volts[lead], free.pwm_hz, line.width_hz
        placed = ringdown_in_hum.place(
            free.offsets_s,
            free.volts,
            slow_hz,
            lambda ages_s: (1 + share * swell) * hum.mains_integral(ages_s),
            1 / hum.tones_hz[0],
            math.hypot(hum.residual, hum.railway_rms / 3),
            (-line.vapour.correction_hz(), line.skew_hz),
            ringdown_in_hum.Driven(*driven, lambda hz: shape.angle(hz - offset_hz)),
        )
        room_hz = math.hypot(room_hz, hum.mains_rms * math.hypot(swell / 2, line.shape.scale_error))
    if placed is None:
        raise NoLine("their signal is too weak, or dies too soon, as when the field has a gradient")
    fit = free.fit(slow_hz + placed.hum_hz)
    return Reference(
        fit.offset_hz + placed.shift_hz,
        math.hypot(_FLOOR_HZ, fit.sigma_hz),
        math.hypot(min(placed.sigma_hz, 10 * (line.skew_hz + hum.mains_rms)), room_hz),
        free.pwm_hz,
        slow_hz - free.pwm_hz + placed.hum_hz[len(free.volts) // 4],
        decay_rate=fit.rate,
    )
