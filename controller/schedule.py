"""The one place that calls for a measurement: which one is worth its pause now, and why."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from ..config.settings import ControlSettings
from .estimate.observations import Reference
from .measurements.survey import Survey
from .tracking.tracker import Tracker

ROOM = "room changed"
# A reference is taken if it would remove this much from the zero's sigma, in quadrature.
_LEAST_GAIN_NT = 0.004
# It is also taken after this long, in case the phase has jumped unseen.
_UNCHECKED_S = 20.0
# References take the first share of the time, rising with the cube of the zero's sigma to the
# second where that sigma is at its limit, and to twice that beyond it.
_TIME_SHARES = 0.006, 0.25
# Once more references than this must be averaged, they slow down. A room that is so noisy also
# blurs the readings that bridge each pause.
_PATIENCE = 4.0
# While the zero is well known, this is how often the schedule is worked out.
_DECISION_S = 0.25
# Unbroken readings needed before a measurement: a time, and a count of independent samples.
_SETTLED_S, _SETTLED_STEPS = 0.08, 72
# Pauses in quick succession leave the servo no mean over the hum, so they stop after this long.
_BLIND_S = 0.7
# Drifts of the gain: one that cannot wait, and one that can until the calibration is stale.
_LARGE_DRIFT, _SMALL_DRIFT, _STALE_S = 0.12, 0.06, 30.0
# Relative changes of the linewidth and of the drive frequency that the line's shape tolerates.
_WIDTH_SHIFT, _FREQUENCY_SHIFT = 0.1, 0.05
# A room must stay quiet for this long, since a train or a machine may only have paused. Each return
# of its noise doubles the time.
_QUIET_S = 40.0
_MOVE_HOLDOFF_S = 600.0
_LONGEST_BACKOFF_S = 60.0


class Calibrate(NamedTuple):
    """Calibrate for a reason. Unless `at_once`, readings go on between the points."""

    reason: str
    at_once: bool = False
    move: bool = False
    may_move: bool = False
    failures: int = 0


class CheckZero(NamedTuple):
    """Take a ring-down or, `from_pulse`, an eFID."""

    from_pulse: bool


class _Retries:
    """A wait that doubles with each failure in a row. Nothing is ever given up for good."""

    def __init__(self, first_s: float) -> None:
        self._first_s, self.failures, self.earliest_s = first_s, 0, -math.inf

    def failed(self, time_s: float) -> None:
        wait_s = min(self._first_s * 2 ** min(self.failures, 20), _LONGEST_BACKOFF_S)
        self.failures, self.earliest_s = self.failures + 1, time_s + wait_s


class Schedule:
    """Decide from the sensor estimate, the room and the operator's requests."""

    def __init__(self, settings: ControlSettings) -> None:
        self._settings, gamma = settings.calibration, settings.sensor.gamma_hz_per_nt
        self._limit_hz, self._least_hz = settings.lock.max_sigma_nt * gamma, _LEAST_GAIN_NT * gamma
        self._requested: Calibrate | None = None
        self._served: Calibrate | None = None
        self._calibrations = _Retries(1.0)
        self._ringdowns, self._pulses = _Retries(0.3), _Retries(0.3)
        self._calibrated_s = self._noisy_s = self._checked_s = self._moves_from_s = -math.inf
        self._next_s = -math.inf
        self._quiet_s, self._narrowing = _QUIET_S, False
        self._pauses_s: deque[float] = deque(maxlen=5)
        self._references: deque[Reference] = deque(maxlen=5)
        self._decay_rate = math.nan

    @property
    def without_ringdowns(self) -> bool:
        """Whether ring-downs keep failing, so that eFIDs stand in for them."""
        return self._ringdowns.failures > 2

    def request(self, move: bool) -> None:
        """Ask for a calibration. The request stands until one succeeds."""
        move = move or bool(self._requested and self._requested.move)
        self._requested, self._calibrations.earliest_s = Calibrate("request", move=move), -math.inf

    def due(self, time_s: float, tracker: Tracker, survey: Survey) -> Calibrate | CheckZero | None:
        """Return what to measure now, if anything."""
        resolution_s = tracker.latest.resolution_s if tracker.latest else math.inf
        settled_s = tracker.unbroken_s + max(_SETTLED_S, _SETTLED_STEPS * resolution_s)
        settled = time_s >= settled_s - 1e-3 and not tracker.feed.undecided
        settled &= time_s < tracker.servo.observed_s + _BLIND_S + _SETTLED_STEPS * resolution_s
        idle = time_s < self._next_s and not tracker.estimate.unchecked_hz
        if idle or tracker.inversion.retuning:
            return None
        calm = tracker.estimate.zero_sigma_hz(tracker.servo.predict(time_s)) < self._limit_hz / 2
        self._next_s = time_s + _DECISION_S * (calm and settled)
        job = self._calibration(time_s, tracker, survey, settled)
        if job and job.at_once:
            return job
        return (self._zero_check(time_s, tracker) or job) if settled else None

    def calibrated(self, time_s: float, move_undone: bool) -> None:
        """Note a new calibration. A request that came while it ran still stands."""
        self._calibrated_s = self._noisy_s = time_s
        self._requested = None if self._requested is self._served else self._requested
        self._calibrations = _Retries(1)
        self._calibrations.earliest_s = time_s + min(1.0, self._settings.interval_s)
        self._quiet_s *= 1 + self._narrowing
        self._narrowing, self._decay_rate = False, math.nan
        self._references.clear()
        if move_undone:
            self._moves_from_s = time_s + _MOVE_HOLDOFF_S

    def calibration_failed(self, time_s: float) -> None:
        self._calibrations.failed(time_s)

    def checked(
        self, job: CheckZero, span_s: tuple[float, float], seen: Reference | None, failed: bool
    ) -> None:
        """Note when a reference paused the readings. It may give nothing, yet not have `failed`."""
        self._checked_s, retries = span_s[1], self._pulses if job.from_pulse else self._ringdowns
        self._pauses_s.append(span_s[1] - span_s[0])
        if failed:
            retries.failed(span_s[1])
        if seen is None:
            return
        retries.failures = 0
        self._references.append(seen)
        if math.isnan(self._decay_rate) and len(self._references) > 1:
            self._decay_rate = median(one.decay_rate for one in self._references)

    def _reference_sigma_hz(self, tracker: Tracker) -> float:
        sigmas_hz = [seen.sigma_hz for seen in self._references]
        return median(sigmas_hz) * tracker.estimate.scatter if sigmas_hz else 0.0

    def _zero_check(self, time_s: float, tracker: Tracker) -> CheckZero | None:
        estimate, pwm_hz = tracker.estimate, tracker.servo.predict(time_s)
        from_pulse = time_s < self._ringdowns.earliest_s
        if from_pulse and time_s < self._pulses.earliest_s:
            return None
        known_hz = estimate.reducible_hz(pwm_hz, from_pulse)
        # The share of the zero's variance that one reference would remove.
        gain = (known_hz / math.hypot(known_hz, self._reference_sigma_hz(tracker), 1e-9)) ** 2
        urgency = min((known_hz / self._limit_hz) ** 3, 2.0) * min(_PATIENCE * gain, 1.0)
        share = _TIME_SHARES[0] + _TIME_SHARES[1] * urgency
        rested = time_s >= self._checked_s + median(self._pauses_s or [0.0]) * (1 / share - 1)
        useful = known_hz**2 * gain > self._least_hz**2 or time_s > self._checked_s + _UNCHECKED_S
        return CheckZero(from_pulse) if rested and useful else None

    def _calibration(
        self, time_s: float, tracker: Tracker, survey: Survey, settled: bool
    ) -> Calibrate | None:
        """Return the calibration that is due. A racing field puts off all that can wait."""
        line, estimate, movable = tracker.calibration, tracker.estimate, self._settings.optimize
        wide_enough, narrow_enough = survey.suits(tracker.meter.room, line, movable)
        if narrow_enough:
            self._noisy_s = time_s
        if time_s < self._calibrations.earliest_s:
            return None
        age_s, drift = time_s - self._calibrated_s, abs(math.log(estimate.gain))
        racing = tracker.racing
        failures, may_move = self._calibrations.failures, movable and time_s > self._moves_from_s
        self._narrowing = time_s > self._noisy_s + self._quiet_s
        if self._narrowing or not wide_enough:
            return Calibrate(ROOM, True, movable, may_move, failures)
        # A sensor that changes within seconds of its calibration cannot wait for one in pieces.
        pressing = age_s < _STALE_S
        pwm_hz = tracker.servo.predict(time_s)
        # One spin's line has a centre, which gives the zero where references are too noisy or fail.
        sigma_hz = estimate.zero_sigma_hz(pwm_hz) if line.one_spin else 0.0
        blurred = self._reference_sigma_hz(tracker) > sigma_hz or self._pulses.failures > 2
        at_risk = sigma_hz > 0.7 * self._limit_hz
        if drift > _LARGE_DRIFT:
            reason, settled = "amplitude moved", True
        elif self._requested:
            self._served = self._requested
            return self._requested._replace(
                at_once=settled and (racing or failures > 1), may_move=may_move, failures=failures
            )
        elif sigma_hz > 3 * line.centre_sigma_hz and (
            at_risk if racing else blurred and sigma_hz > self._limit_hz / 4
        ):
            reason, pressing, settled = "uncertainty grew", at_risk, settled or racing
        elif max(abs(estimate.width_error), self._decay_drift()) > _WIDTH_SHIFT:
            reason = "linewidth moved"
        elif age_s >= self._settings.interval_s + _STALE_S * racing:
            reason, pressing = "interval", False
        elif not racing and abs(pwm_hz / line.pwm_hz - 1) > _FREQUENCY_SHIFT:
            reason = "frequency moved"
        elif not racing and drift > _SMALL_DRIFT and age_s > _STALE_S:
            reason = "amplitude moved"
        else:
            return None
        at_once = settled and (pressing or racing or failures > 1)
        return Calibrate(reason, at_once, False, may_move, failures)

    def _decay_drift(self) -> float:
        """Return how far W0 has moved since the calibration, by each of the last references."""
        # The room's noise blurs a decay rate about as much as it does the angular frequency.
        drifts = [
            (abs(seen.decay_rate - self._decay_rate) - 3 * math.tau * seen.sigma_hz)
            / seen.decay_rate
            for seen in self._references
        ]
        return min(drifts[-2:]) if self._decay_rate > 0 else 0.0
