"""Decide when the calibration has to be renewed."""

import math

from ..config.settings import ControlSettings
from .estimator import Estimator

# Relative changes of the signal's level: one that cannot wait, and one that can for a while.
_LARGE_DRIFT = 0.12
_SMALL_DRIFT = 0.02
_PATIENCE_S = 30.0
_FREQUENCY_SHIFT = 0.05
_WIDTH_ERROR = 0.1
_MIN_SPACING_S = 1.0
_MAX_BACKOFF_S = 60.0


class Schedule:
    """Calibrate at the set interval, and sooner if the sensor leaves its model."""

    def __init__(self, settings: ControlSettings) -> None:
        self._interval_s = settings.calibration.interval_s
        self._max_sigma_hz = settings.lock.max_sigma_nt * settings.sensor.gamma_hz_per_nt
        self._calibrated_s = self._earliest_s = -math.inf
        self._backoff_s = _MIN_SPACING_S

    def succeeded(self, time_s: float) -> None:
        self._calibrated_s = time_s
        self._backoff_s = _MIN_SPACING_S
        self._earliest_s = time_s + min(_MIN_SPACING_S, self._interval_s)

    def failed(self, time_s: float) -> None:
        self._earliest_s = time_s + self._backoff_s
        self._backoff_s = min(2 * self._backoff_s, _MAX_BACKOFF_S)

    def reason(
        self, time_s: float, estimator: Estimator, pwm_hz: float, racing: bool
    ) -> str | None:
        """Return why to calibrate now, if at all. A `racing` field puts off all that can wait."""
        if time_s < self._earliest_s:
            return None
        calibration, drift = estimator.calibration, estimator.health.drift
        age_s = time_s - self._calibrated_s
        fresh_hz = calibration.phase_sigma * calibration.width_hz
        allowed_hz = max(self._max_sigma_hz * (0.7 if racing else 0.3), 3 * fresh_hz)
        if drift > _LARGE_DRIFT:
            return "amplitude moved"
        if estimator.budget.resonant_hz(pwm_hz) > allowed_hz:
            return "uncertainty grew"
        if estimator.budget.width_error > _WIDTH_ERROR:
            return "linewidth moved"
        if age_s >= self._interval_s + (_PATIENCE_S if racing else 0):
            return "interval"
        if racing:
            return None
        if abs(pwm_hz / calibration.pwm_hz - 1) > _FREQUENCY_SHIFT:
            return "frequency moved"
        if drift > _SMALL_DRIFT + 2 * calibration.noise and age_s > _PATIENCE_S:
            return "amplitude moved"
        return None
