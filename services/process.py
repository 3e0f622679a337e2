"""Run the service as the whole life of a process."""

import asyncio
import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

from .service import Service
from .signals import StopSignals

P = ParamSpec("P")
T = TypeVar("T")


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
