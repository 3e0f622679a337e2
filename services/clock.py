"""From the instrument's clock to Unix time."""

from collections.abc import Callable


class UnixClock:
    """Tie the instrument's clock to the wall clock once, so that message times never step."""

    def __init__(self, instrument_now: Callable[[], float], wall_now: Callable[[], float]) -> None:
        self._instrument_now = instrument_now
        self._offset_s = wall_now() - instrument_now()

    def unix(self, instrument_s: float) -> float:
        return instrument_s + self._offset_s

    def now(self) -> float:
        return self.unix(self._instrument_now())
