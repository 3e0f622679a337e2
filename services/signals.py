"""The signals that ask for an orderly stop. Light enough to import before anything else."""

import signal
import sys
from collections.abc import Callable
from typing import Any, Self


class StopSignals:
    """Call `action` on the first signal, and ignore the rest while the process winds up.

    Plain handlers are used because the event loop's own do not exist on Windows.
    """

    def __init__(self) -> None:
        # Until the service runs there is nothing to switch off or to flush.
        self.action: Callable[[], object] = sys.exit
        self._previous: dict[signal.Signals, Any] = {}
        self._received = False

    def __enter__(self) -> Self:
        numbers = [signal.SIGINT, signal.SIGTERM]
        if sys.platform == "win32":
            numbers.append(signal.SIGBREAK)
        elif signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # As `nohup` leaves it.
            numbers.append(signal.SIGHUP)
        self._previous = {number: signal.signal(number, self._handle) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, previous in self._previous.items():
            signal.signal(number, signal.SIG_IGN if self._received else previous)

    def _handle(self, *_: object) -> None:
        if not self._received:
            self._received = True
            self.action()
