"""Time as a simulated instrument lives it: for real, or as fast as it can be computed."""

import asyncio
import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float: ...

    async def sleep_until(self, time_s: float) -> None: ...


class RealClock:
    """Seconds since construction."""

    def __init__(self) -> None:
        self._zero_s = time.monotonic()

    def now(self) -> float:
        return time.monotonic() - self._zero_s

    async def sleep_until(self, time_s: float) -> None:
        await asyncio.sleep(max(0.0, time_s - self.now()))


class VirtualClock:
    """A clock that moves only when its one user sleeps."""

    def __init__(self, start_s: float = 0.0) -> None:
        self._now_s = start_s

    def now(self) -> float:
        return self._now_s

    async def sleep_until(self, time_s: float) -> None:
        self._now_s = max(self._now_s, time_s)
        await asyncio.sleep(0)  # Other tasks, and cancellation, still get their turn.
