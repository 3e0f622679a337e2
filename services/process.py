"""Run the service as the whole life of a process."""

import asyncio
import ctypes
import gc
import platform
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from .service import Service
from .signals import StopSignals

P = ParamSpec("P")
T = TypeVar("T")

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_SPARE_BYTES = 16_000_000


class DaemonExecutor(ThreadPoolExecutor):
    """Give each call a thread that the process does not wait for.

    A name look-up, a connect or a write to a stopped terminal cannot be interrupted. In a thread
    pool it would hold up the exit.
    """

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        future: Future[T] = Future()
        future.set_running_or_notify_cancel()

        def call() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=call, daemon=True).start()
        return future


def steady_the_heap() -> None:
    """Have glibc keep one heap, and its spare room. Call this before any thread starts.

    An eFID fit needs 5 MB for a moment. By default the thread's own heap keeps that or gives it
    back as chance has it, and the process swells for hours. This way each fit reuses the same room.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, _SPARE_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _SPARE_BYTES)


def serve(service: Service, signals: StopSignals, duration_s: float | None) -> None:
    """Run the service until a signal comes, the time is up or a task dies."""
    # Full collections would otherwise walk everything imported, and stall the loop meanwhile.
    gc.freeze()
    # The MQTT client needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        loop = runner.get_loop()
        loop.set_default_executor(DaemonExecutor())
        signals.action = lambda: loop.is_closed() or loop.call_soon_threadsafe(service.stop)
        if duration_s is not None:
            loop.call_later(duration_s, service.stop)
        runner.run(service.run())
