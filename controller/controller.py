"""The closed loop from power-up onwards: acquire, track, calibrate, and recover."""

from enum import StrEnum

from ..config.settings import ControlSettings
from .calibration import Calibration, Contradicted, Rejected
from .calibrator import Calibrator
from .instrument import Instrument, InstrumentError
from .link import Link
from .memory import Memory
from .reports import Listener, StateChange
from .schedule import Schedule
from .servo import Servo
from .states import State
from .tracker import Tracker, resume

_FIRST_BACKOFF_S = 0.25
_MAX_BACKOFF_S = 4.0
# With the frequency held, a field that has left the line is expected to come back.
_HOLD_CONFIRM_S = 5.0


class Action(StrEnum):
    """What an operator may ask for."""

    CALIBRATE = "calibrate"
    OPTIMIZE = "optimize"
    RELOCK = "relock"
    HOLD = "hold"
    TRACK = "track"


class Controller:
    """Drive one instrument, and tell `listener` everything that comes of it."""

    def __init__(
        self, instrument: Instrument, settings: ControlSettings, listener: Listener
    ) -> None:
        self._settings = settings
        self._link = Link(instrument, settings.pump, listener)
        self._servo = Servo(settings.servo, settings.sensor.gamma_hz_per_nt)
        self._calibrator = Calibrator(self._link, self._servo, settings)
        self._schedule = Schedule(settings)
        self.holding = settings.servo.hold
        self._held_hz: float | None = None
        self._requests: set[Action] = set()

    @property
    def memory(self) -> Memory | None:
        """What a later run could `recall`."""
        return self._calibrator.memory

    def recall(self, memory: Memory) -> None:
        """Start warm. Call this before `run`."""
        self._calibrator.recall(memory)

    def request(self, action: Action) -> None:
        """Do something at the loop's next turn, or raise ValueError with why not."""
        state = self._link.state
        if action in (Action.HOLD, Action.TRACK):
            if self.holding != (action == Action.HOLD):
                self.holding = not self.holding
                self._held_hz = self._link.drive.pwm_hz if state == State.LOCKED else None
        elif state in (State.ACQUIRING, State.FAULT):
            raise ValueError(f"cannot {action} while the state is {state}; a new lock does it all")
        else:
            self._requests.add(action)

    async def run(self) -> None:
        """Run until cancelled. However it ends, the pump is switched off."""
        link = self._link
        link.listener(StateChange(link.now(), link.state))
        try:
            await self._operate()
        finally:
            await link.instrument.close()

    async def _operate(self) -> None:
        link = self._link
        backoff_s, last_fault = _FIRST_BACKOFF_S, ""
        while True:
            try:
                await link.open()
                while True:
                    link.enter(State.ACQUIRING)
                    calibration = await self._calibrator.acquire()
                    backoff_s = _FIRST_BACKOFF_S
                    await self._stay_locked(calibration)
            except InstrumentError as error:
                if link.state != State.FAULT or str(error) != last_fault:
                    link.enter(State.FAULT)
                    link.announce("fault", last_fault := str(error))
            await link.idle(link.instrument.close(), backoff_s)
            backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)

    async def _stay_locked(self, calibration: Calibration) -> None:
        """Track and calibrate until a loss of lock is confirmed."""
        link, servo = self._link, self._servo
        self._schedule.succeeded(link.now())
        self._requests.clear()
        tracker = await self._start(calibration)
        link.announce("lock_acquired", f"resonance at {calibration.pwm_hz:.1f} Hz")
        confirm_s = self._settings.lock.confirm_s
        while tracker.unsound_s < max(confirm_s, _HOLD_CONFIRM_S * self.holding):
            if Action.RELOCK in self._requests:
                self._held_hz = None
                tracker.declare_lost("a relock was requested")
                return
            saturated = servo.saturated
            await tracker.turn(self.holding)
            if servo.saturated and not saturated:
                link.announce(
                    "limit_reached", "the resonance has left servo.min_hz to servo.max_hz"
                )
            if link.state != State.LOCKED or tracker.unsound_s:
                continue
            reason = self._schedule.reason(
                link.now(), tracker.estimator, link.drive.pwm_hz, tracker.racing
            )
            if self._requests - {Action.RELOCK}:
                reason = "request"
            if reason is not None:
                if (renewed := await self._calibrate(tracker, reason)) is None:
                    link.enter(State.LOST)
                    link.announce("lock_lost", "the cell no longer matches its last calibration")
                    return
                tracker = renewed
        tracker.declare_lost()

    async def _calibrate(self, tracker: Tracker, reason: str) -> Tracker | None:
        """Return a tracker on a new calibration, or else on the last one if that still holds."""
        link, old = self._link, tracker.estimator
        optimise = Action.OPTIMIZE in self._requests
        self._requests &= {Action.RELOCK}
        link.enter(State.CALIBRATING)
        try:
            new = await self._calibrator.recalibrate(
                old.calibration, old.health.level, reason, optimise
            )
        except Rejected as why:
            link.announce("calibration_rejected", why)
            if isinstance(why, Contradicted):
                return None
            self._schedule.failed(link.now())
            tracker = await self._start(old.calibration)
            tracker.estimator.health, tracker.estimator.budget = old.health, old.budget
            return tracker
        self._schedule.succeeded(link.now())
        return await self._start(new)

    async def _start(self, calibration: Calibration) -> Tracker:
        link = self._link
        pwm_hz = self._servo.predict(link.now())
        if link.drive.duty and abs(link.drive.pwm_hz - pwm_hz) < calibration.width_hz / 2:
            pwm_hz = link.drive.pwm_hz  # A sweep ends on resonance, which saves a command.
        if self.holding:
            pwm_hz = self._held_hz = self._held_hz or pwm_hz
        await resume(link, calibration, pwm_hz)
        link.enter(State.LOCKED)
        return Tracker(link, self._servo, self._settings, calibration)
