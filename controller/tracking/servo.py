"""A PI loop that keeps the drive frequency on the resonance.

The loop steers a set point, and its integrator is the rate at which that set point moves. When the
field is plainly on a ramp, the measured rate is fed forward in the integrator's place. The drive
follows the set point in steps, across a dead band, because every retune costs a few samples some
accuracy and the detuning that remains is part of the reading anyway.
"""

import math
from collections import deque

import numpy as np

from ...config.settings import ServoSettings
from ...dsp.arrays import Floats

# Long enough to average mains hum.
_MEMORY_S = 0.06
# Rise over scatter. A step in the field reaches 6 at most, and hum far less.
_RAMP_CONTRAST = 6.5
_BASELINE_S = 0.08
_AHEAD_S = 0.5


class Servo:
    """Follow measured Larmor frequencies, and say where the drive should go."""

    def __init__(self, settings: ServoSettings, gamma_hz_per_nt: float) -> None:
        self._settings = settings
        self._deadband_hz = settings.deadband_nt * gamma_hz_per_nt
        self.width_hz = math.inf
        self.least_deadband_hz = 0.0
        self.reset(0.0, settings.min_hz)

    def reset(self, time_s: float, larmor_hz: float, rate_hz_per_s: float = 0.0) -> None:
        """Start afresh from a known frequency."""
        self._time_s, self._setpoint_hz = time_s, larmor_hz
        self.rate_hz_per_s = self.slope_hz_per_s = rate_hz_per_s
        self._unrest_hz = 0.0
        self._means: deque[tuple[float, float]] = deque()
        self._recent = np.empty((2, 0))
        self.saturated = False

    @property
    def observed_s(self) -> float:
        """The middle of the latest measurements."""
        return self._time_s

    def predict(self, time_s: float) -> float:
        """Return the set point at a time, within the limits."""
        return self._limit(self._setpoint_hz + self.rate_hz_per_s * (time_s - self._time_s))

    def observe(self, times_s: Floats, larmor_hz: Floats) -> None:
        """Take new measurements; NaN ones are skipped."""
        known = np.isfinite(larmor_hz)
        if not known.any():
            return
        fresh = np.array([times_s, larmor_hz])[:, known]
        now_s = fresh[0, -1]
        # Snapshots may be further apart than the memory is long, and one alone shows no rate.
        oldest_s = now_s - _MEMORY_S
        if self._recent.size and self._recent[0, -1] < oldest_s and now_s - fresh[0, 0] < _MEMORY_S:
            oldest_s = self._recent[0, -1] - _MEMORY_S / 4
        recent = np.concatenate((self._recent, fresh), axis=1)
        self._recent = recent = recent[:, recent[0].searchsorted(oldest_s) :]

        centre = recent.sum(axis=1) / recent.shape[1]
        offsets = recent - centre[:, None]
        (spread, covariance), (_, variance) = (offsets @ offsets.T).tolist()
        centre_s, mean_hz = centre.tolist()
        slope = covariance / spread if spread else 0.0
        scatter_hz = math.sqrt(max(0.0, variance - slope * covariance) / recent.shape[1])

        span_s = now_s - recent[0, 0]
        expected_hz = self._setpoint_hz + self.rate_hz_per_s * (centre_s - self._time_s)
        error_hz = mean_hz - expected_hz
        if self._is_ramp(slope, self._advance(centre_s, mean_hz), span_s, scatter_hz):
            setpoint_hz, self.rate_hz_per_s = mean_hz, slope
        else:
            setpoint_hz = expected_hz + self._settings.kp * error_hz
            self.rate_hz_per_s += self._settings.ki * error_hz / max(span_s, _MEMORY_S)
        self.slope_hz_per_s = slope
        surprise_hz = min(math.hypot(2 * error_hz, scatter_hz / 2), self.width_hz)
        self._unrest_hz += 0.3 * (surprise_hz - self._unrest_hz)
        self._time_s, self._setpoint_hz = centre_s, self._limit(setpoint_hz)
        self.saturated = self._setpoint_hz != setpoint_hz
        if self.saturated:
            self.rate_hz_per_s = 0.0  # Anti-windup.

    def command(self, pwm_hz: float, time_s: float) -> float | None:
        """Return the drive frequency to hold around `time_s`, or None if `pwm_hz` will do."""
        target_hz = self.predict(time_s)
        # Chasing what cannot be predicted, such as hum, would only add retunes.
        unrest_hz = min(self._unrest_hz, self.width_hz / 2)
        deadband_hz = max(self._deadband_hz, self.least_deadband_hz, unrest_hz)
        if abs(target_hz - pwm_hz) <= deadband_hz:
            return None
        # Aim ahead of a steady drift, so that the next retune is the whole band away.
        most_hz = 0.8 * self._deadband_hz
        return self._limit(target_hz + min(max(self.rate_hz_per_s * _AHEAD_S, -most_hz), most_hz))

    def _advance(self, time_s: float, mean_hz: float) -> float:
        """Return how fast the mean has moved, over longer than an oscillation looks like a ramp."""
        means = self._means
        while len(means) > 1 and means[1][0] <= time_s - _BASELINE_S:
            means.popleft()
        then_s, then_hz = means[0] if means else (time_s, mean_hz)
        means.append((time_s, mean_hz))
        return (mean_hz - then_hz) / (time_s - then_s) if time_s > then_s else self.rate_hz_per_s

    def _is_ramp(self, slope: float, advance: float, span_s: float, scatter_hz: float) -> bool:
        """Return whether a slope stands out, and has either lasted or is too steep to wait for."""
        contrast = max(abs(slope), abs(slope - self.rate_hz_per_s))
        scatter_hz = max(scatter_hz, self.least_deadband_hz / 2)
        if span_s < _MEMORY_S / 2 or contrast * span_s <= _RAMP_CONTRAST * scatter_hz:
            return False
        return abs(slope - advance) < contrast / 3 or contrast * span_s > 2.5 * self.width_hz

    def _limit(self, frequency_hz: float) -> float:
        return min(max(frequency_hz, self._settings.min_hz), self._settings.max_hz)
