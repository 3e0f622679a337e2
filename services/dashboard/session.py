"""Run the dashboard as the whole life of a process."""

import asyncio
from collections.abc import Callable

from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets

from ...config.settings import ZmqSettings
from ..client import Client
from ..signals import StopSignals
from .board import Board
from .feed import fetch_missed_traces, follow
from .web import application

HOST = "127.0.0.1"
MAX_REQUEST_BYTES = 64_000
IDLE_S = 60


class PortError(Exception):
    """The page cannot be served on that port. The message says why, and what to do."""


def serve_until_stopped(
    settings: ZmqSettings, port: int, signals: StopSignals, announce: Callable[[str], None]
) -> None:
    """Serve until a signal comes; `announce` is told the URL. Raise ValueError for a bad address."""
    Client(settings.publish).close()
    # ZeroMQ needs a selector loop, which is not the default on Windows.
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        loop, stop = runner.get_loop(), asyncio.Event()
        signals.action = lambda: loop.is_closed() or loop.call_soon_threadsafe(stop.set)
        runner.run(_serve(settings, port, stop, announce))


async def _serve(
    settings: ZmqSettings, port: int, stop: asyncio.Event, announce: Callable[[str], None]
) -> None:
    board = Board(settings.publish)
    server = HTTPServer(
        application(board), max_buffer_size=MAX_REQUEST_BYTES, idle_connection_timeout=IDLE_S
    )
    try:
        sockets = bind_sockets(port, HOST)
    except OSError as error:
        raise PortError(
            f"cannot listen on port {port}: {error.strerror}; choose another --port, "
            "or 0 for any that is free"
        ) from None
    server.add_sockets(sockets)
    try:
        announce(f"http://{HOST}:{sockets[0].getsockname()[1]}/")
        async with asyncio.TaskGroup() as group:
            feeds = follow(settings.publish, board), fetch_missed_traces(settings, board)
            tasks = [group.create_task(feed) for feed in feeds]
            await stop.wait()
            for task in tasks:
                task.cancel()
    finally:
        server.stop()
        await server.close_all_connections()
