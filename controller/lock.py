"""A lock on the resonance: the one loop that reads, measures, commits results and changes state."""

import math
from dataclasses import replace

import numpy as np

from ..config.settings import ControlSettings
from .diagnosis import Diagnosis
from .estimate.observations import NewLine
from .estimate.sensor_estimate import SensorEstimate
from .link import Link
from .measurements.access import Access
from .measurements.calibration import Goal, Outcome, calibrate
from .measurements.comparison import NoLine
from .measurements.reference import NoRingdown, measure_reference
from .measurements.report import calibrated
from .measurements.survey import Survey, SweepFailed
from .memory import Memory
from .schedule import ROOM, Calibrate, CheckZero, Schedule
from .sensor import Calibration, Contradicted, Rejected
from .states import State
from .tracking.servo import Servo
from .tracking.tracker import Tracker

_RETRY_S = 0.05
# With the frequency held, a field that has left the line is expected to come back.
_HOLD_CONFIRM_S = 5.0


class Lock:
    """`tracker` and `estimate` exist from the first `acquire` on."""

    tracker: Tracker
    estimate: SensorEstimate

    def __init__(self, link: Link, settings: ControlSettings) -> None:
        gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self.schedule, self.survey = Schedule(settings), Survey(gamma_hz_per_nt)
        self.last: Calibration | None = None
        self.recalled: Memory | None = None
        self.holding = settings.servo.hold
        self._link, self._settings = link, settings
        self._servo = Servo(settings.servo, gamma_hz_per_nt)
        self._diagnosis = Diagnosis(link, gamma_hz_per_nt)
        self._held_hz: float | None = None

    def hold(self, holding: bool) -> None:
        """Hold the drive frequency where it is, or let it follow the field again."""
        if holding != self.holding:
            self.holding, self._held_hz = holding, None

    def release(self, reason: str) -> None:
        """Give the lock up, and with it any held frequency."""
        self._held_hz = None
        self._lose(reason)

    async def acquire(self) -> None:
        """Find the resonance with no hint of the field, trying until it works."""
        link, settings, last = self._link, self._settings, self.last
        move = last is None or settings.calibration.optimize
        goal, told_s, told = Goal(last, search=True, move=move), -math.inf, ""
        while True:
            access = Access(link, settings)
            try:
                outcome = await calibrate(access, self.survey, replace(goal, memory=self.recalled))
                break
            except Rejected as reason:
                failures = goal.failures + isinstance(reason, SweepFailed)
                goal = replace(goal, attempt=goal.attempt + 1, failures=failures)
                # A new kind of reason is news sooner, but two that alternate must not flood.
                if link.now() > told_s + (60 if str(reason)[:20] == told else 5):
                    told_s, told = link.now(), str(reason)[:20]
                    link.announce("acquisition_failed", reason)
            await link.instrument.wait(_RETRY_S)
            await link.drain()
        line, self.recalled = NewLine(outcome.calibration, link.drive.pwm_hz), None
        if last is None:
            limit_hz = settings.lock.max_sigma_nt * settings.sensor.gamma_hz_per_nt
            self.estimate = SensorEstimate(line, link.now(), limit_hz)
        self.estimate.restart(line, link.now())
        await self._commit(outcome, access, "acquisition")
        link.announce("lock_acquired", f"resonance at {outcome.calibration.pwm_hz:.1f} Hz")

    async def step(self, measure: bool = True) -> bool:
        """Read one block, and then measure or retune. Return whether the lock still stands."""
        link, tracker, saturated = self._link, self.tracker, self._servo.saturated
        tracker.held_hz = self._hold_at(link.drive.pwm_hz)
        block = await tracker.read()
        if self._servo.saturated and not saturated:
            link.announce("limit_reached", "the resonance has left servo.min_hz to servo.max_hz")
        if tracker.lost:
            self._lose(tracker.inversion.amplitude.complaint or "no data")
        elif link.state == State.LOST and tracker.on_line:
            link.enter(State.LOCKED)
            link.announce("lock_regained", "the signal came back")
        job = None
        if measure and link.state == State.LOCKED and tracker.on_line:
            self._diagnosis.assess(tracker, block.lowpass.corner_hz)
            job = self.schedule.due(link.now(), tracker, self.survey)
        if isinstance(job, Calibrate):
            return await self._calibrate(job)
        await (self._check_zero(job) if job else tracker.steer())
        if tracker.away_s < max(self._settings.lock.confirm_s, _HOLD_CONFIRM_S * self.holding):
            return True
        self._lose(tracker.inversion.amplitude.complaint or "no data")
        return False

    async def _check_zero(self, job: CheckZero) -> None:
        link, tracker, began_s, seen = self._link, self.tracker, self._link.now(), None
        access, without = Access(link, self._settings, tracker), self.schedule.without_ringdowns
        try:
            result = seen = await measure_reference(access, tracker, job.from_pulse)
            self.estimate.absorb_reference(seen)
        except Rejected as why:
            result = why
        if not job.from_pulse:
            self._diagnosis.note(result)
        failed = isinstance(result, NoRingdown | NoLine)
        self.schedule.checked(job, (began_s, max(began_s, tracker.resumed_s)), seen, failed)
        if self.schedule.without_ringdowns and not without:
            link.announce("limit_reached", f"ring-downs fail, so eFIDs give the zero: {result}")

    async def _calibrate(self, job: Calibrate) -> bool:
        """Calibrate, and return whether the lock still stands."""
        link, tracker, estimate = self._link, self.tracker, self.estimate
        old, pwm_hz, (delay_s, sigma_s) = estimate.calibration, link.drive.pwm_hz, estimate.delay
        last = replace(old, delay_s=delay_s, delay_sigma_s=sigma_s)
        goal = Goal(last, False, job.reason == ROOM, job.move, job.may_move, estimate.gain)
        access, self.survey.room = Access(link, self._settings, tracker), tracker.meter.room
        if job.at_once:
            access.take_over()
        try:
            outcome = await calibrate(access, self.survey, replace(goal, failures=job.failures))
        except Rejected as why:
            link.announce("calibration_rejected", why)
            if isinstance(why, Contradicted):
                self._lose("the cell no longer matches its last calibration")
                return False
            self.schedule.calibration_failed(link.now())
            if not access.tracker:
                await link.widen(old.wideband)
                await tracker.resume(pwm_hz)
                link.enter(State.LOCKED)
            return True
        estimate.absorb_line(self._new_line(outcome, bool(access.tracker)), link.now())
        await self._commit(outcome, access, job.reason)
        return True

    def _new_line(self, outcome: Outcome, unbroken: bool) -> NewLine:
        """Return a calibration with its step from the old one, as its last dwell shows that."""
        old, new, dwell = self.estimate.calibration, outcome.calibration, outcome.centre
        same = len({(line.duty, line.rates.pump_v, line.wideband) for line in (old, new)}) == 1
        if same:
            before_hz = dwell.larmor_hz(old, self.estimate.advance(self._link.now(), dwell.pwm_hz))
        else:
            before_hz = np.array([self._servo.predict(time_s) for time_s in dwell.times_s])
        steps_hz = dwell.larmor_hz(new) - before_hz
        if not (known := np.isfinite(steps_hz)).any():
            return NewLine(new, dwell.pwm_hz)
        if not unbroken:
            self.estimate.absorb_step(math.inf)
        weights = np.hanning(len(known) + 2)[1:-1][known]
        step_hz, mean_hz = np.average([steps_hz[known], before_hz[known]], 1, weights).tolist()
        return NewLine(new, dwell.pwm_hz, step_hz, mean_hz - dwell.pwm_hz, not same)

    async def _commit(self, outcome: Outcome, access: Access, reason: str) -> None:
        """Read on with a new calibration, which the estimate has taken."""
        link, new = self._link, outcome.calibration
        self.last, self.survey = new, outcome.survey
        if access.tracker:
            self.tracker.inversion.adopt(new, link.drive.pwm_hz)
        else:
            self._servo.reset(*access.field)
            self.tracker = Tracker(
                link, self._servo, self.estimate, self._settings, self.survey.room
            )
            pwm_hz = self._servo.predict(link.now())
            if abs(link.drive.pwm_hz - pwm_hz) < new.width_hz / 2:
                pwm_hz = link.drive.pwm_hz  # A sweep ends on resonance, which saves a command.
            self.tracker.held_hz = self._hold_at(pwm_hz) or pwm_hz
            await self.tracker.resume(pwm_hz)
            link.enter(State.LOCKED)
            self._diagnosis.locked()
        self.schedule.calibrated(link.now(), outcome.move_undone)
        link.listener(calibrated(link.now(), reason, new, self._settings.sensor))

    def _hold_at(self, pwm_hz: float) -> float | None:
        """Return the frequency that is held, which is this one unless another already is."""
        self._held_hz = (self._held_hz or pwm_hz) if self.holding else None
        return self._held_hz

    def _lose(self, reason: str) -> None:
        self.tracker.release()
        if self._link.state != State.LOST:
            self._link.enter(State.LOST)
            self._link.announce("lock_lost", reason)
