"""The closed loop from power-up onwards: acquire, track, calibrate, and recover."""

from enum import StrEnum

from ..config.settings import ControlSettings
from .instrument import Instrument, InstrumentError
from .link import Link
from .lock import Lock
from .memory import Memory
from .reports import Listener, StateChange
from .states import State

_FIRST_BACKOFF_S = 0.25
_MAX_BACKOFF_S = 4.0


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
        self._link = Link(instrument, settings, listener)
        self._lock = Lock(self._link, settings)
        self._relock = False

    @property
    def memory(self) -> Memory | None:
        """What a later run could `recall`."""
        if (last := self._lock.last) is None:
            return None
        points = list(self._lock.survey.optimiser.curve.points)
        return Memory(last.rates.dark_rate, last.rates.pumped_rate, last.rates.pump_v, points)

    @property
    def holding(self) -> bool:
        """Whether the drive frequency is held."""
        return self._lock.holding

    def recall(self, memory: Memory) -> None:
        """Start warm. Call this before `run`."""
        self._lock.recalled = memory

    def request(self, action: Action) -> None:
        """Do something after the next block, or raise ValueError with why not."""
        state = self._link.state
        if action in (Action.HOLD, Action.TRACK):
            self._lock.hold(action == Action.HOLD)
        elif state in (State.ACQUIRING, State.FAULT):
            raise ValueError(
                f"cannot {action} while the state is {state}; every new lock calibrates in full"
            )
        elif action == Action.RELOCK:
            self._relock = True
        else:
            self._lock.schedule.request(move=action == Action.OPTIMIZE)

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
                    await self._lock.acquire()
                    backoff_s = _FIRST_BACKOFF_S
                    await self._stay_locked()
            except InstrumentError as error:
                if link.state != State.FAULT or str(error) != last_fault:
                    link.enter(State.FAULT)
                    link.announce("fault", last_fault := str(error))
            await link.idle(link.instrument.close(), backoff_s)
            backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)

    async def _stay_locked(self) -> None:
        """Track and calibrate until a loss of lock is confirmed."""
        self._relock = False
        while await self._lock.step():
            if self._relock:
                self._lock.release("a relock was requested")
                return
