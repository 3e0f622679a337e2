"""Standard output as an output: the live view on a terminal, plain log lines elsewhere.

Writing happens off the event loop, since a full pipe or a terminal after Ctrl-S blocks for ever.
"""

import asyncio
import io
import json
import math
import sys
from contextlib import suppress
from typing import TextIO

from rich.console import Console
from rich.live import Live

from .messages import Kind, Message
from .output import Outbox, Output
from .view import Body, View, describe_drive, describe_event, describe_field, describe_rates, utc

FRAME_S = 0.5
FIELD_LINE_S = 10.0


def terminal_output() -> Output:
    """Choose the output that suits standard output."""
    # Unbuffered, so that a blocked write holds no lock that the interpreter needs at its exit.
    raw = io.FileIO(sys.stdout.fileno(), "w", closefd=False)
    stream = io.TextIOWrapper(raw, sys.stdout.encoding, errors="replace", write_through=True)
    console = Console(file=stream)
    live = stream.isatty() and not console.is_dumb_terminal
    return LiveOutput(console) if live else LogOutput(stream)


class LiveOutput:
    """Redraw the view twice a second. It keeps no queue, so it drops nothing."""

    dropped = 0

    def __init__(self, console: Console) -> None:
        self._live = Live(
            console=console, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
        )
        self._view = View()
        self._finished = asyncio.Event()

    def put(self, message: Message) -> None:
        if message.kind is not Kind.SAMPLES:
            self._view.take(message.kind, json.loads(message.body))

    def finish(self, last: Message) -> None:
        self.put(last)
        self._finished.set()

    async def run(self) -> None:
        # The measurement goes on without its terminal.
        with suppress(OSError):
            await asyncio.to_thread(self._live.start)
            while not self._finished.is_set():
                await asyncio.to_thread(self._live.update, self._view.render(), refresh=True)
                with suppress(TimeoutError):
                    async with asyncio.timeout(FRAME_S):
                        await self._finished.wait()
            await asyncio.to_thread(self._live.update, self._view.render())
            await asyncio.to_thread(self._live.stop)
        await self._finished.wait()


class LogOutput:
    """Write a line for each change of state, event and calibration, and now and then the field."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._outbox = Outbox(bytes_per_kind=500_000)
        self._unwritten = 0
        self._state = ""
        self._field_due_s = -math.inf

    @property
    def dropped(self) -> int:
        return self._outbox.dropped + self._unwritten

    def put(self, message: Message) -> None:
        if message.kind is not Kind.SAMPLES:
            self._outbox.put(message)

    def finish(self, last: Message) -> None:
        self._outbox.finish(last)

    async def run(self) -> None:
        while message := await self._outbox.get():
            body = json.loads(message.body)
            if text := self._describe(message.kind, body):
                line = f"{utc(body['time'])} {body['sensor']} {text}\n"
                try:
                    await asyncio.to_thread(self._stream.write, line)
                except OSError:  # The measurement goes on without its log.
                    self._unwritten += 1

    def _describe(self, kind: Kind, body: Body) -> str | None:
        match kind:
            case Kind.STATUS if body["state"] != self._state:
                self._state = body["state"]
                return f"state: {self._state}"
            case Kind.FIELD if body["valid"] and body["time"] >= self._field_due_s:
                self._field_due_s = body["time"] + FIELD_LINE_S
                return f"field: {describe_field(body)}"
            case Kind.CALIBRATION:
                return f"calibration: {describe_rates(body)}, {describe_drive(body)}"
            case Kind.EVENT:
                return describe_event(body)
        return None
