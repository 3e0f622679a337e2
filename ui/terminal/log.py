"""Log lines, for a file, a pipe or the journal."""

import asyncio
import json
import math
from contextlib import suppress
from typing import TextIO

from ...services.messages import Kind, Message
from ..sensor_view import (
    Body,
    describe_drive,
    describe_estimate,
    describe_field,
    describe_rates,
    is_estimate,
    utc,
)
from .logbook import Line, Logbook, Priority

WRITE_S = 0.2
FIELD_LINE_S = 10.0
JOURNAL_FIELD_LINE_S = 600.0
# Any other event is a warning.
GOOD_NEWS = {
    "started",
    "lock_acquired",
    "lock_regained",
    "warm_start",
    "mqtt_connected",
    "archive_resumed",
    "request",
}


class LogOutput:
    """Write a line for each change of state, event and calibration, and now and then the field."""

    def __init__(self, stream: TextIO, journal: bool = False) -> None:
        self.logbook = Logbook()
        self._stream = stream
        self._journal = journal
        self._finished = asyncio.Event()
        self._unwritten = 0
        self._sensor = self._state = ""
        self._field_line_s = JOURNAL_FIELD_LINE_S if journal else FIELD_LINE_S
        self._field_told_s = self._estimate_told_s = -math.inf

    @property
    def dropped(self) -> int:
        return self.logbook.dropped + self._unwritten

    def put(self, message: Message) -> None:
        if message.kind is Kind.SAMPLES:
            return
        body = json.loads(message.body)
        self._sensor = body["sensor"]
        if news := self._describe(message.kind, body):
            subject, priority, text = news
            line = Line(body["time"], priority, f"{subject}: {text}")
            self.logbook.add(line, None if message.kind is Kind.FIELD else subject)

    def finish(self, last: Message) -> None:
        self.logbook.release_all()
        self.put(last)
        self.logbook.release_all()
        self._finished.set()

    async def run(self) -> None:
        while not self._finished.is_set():
            await self._write()
            with suppress(TimeoutError):
                async with asyncio.timeout(WRITE_S):
                    await self._finished.wait()
        await self._write()

    async def _write(self) -> None:
        if lines := self.logbook.take():
            try:
                await asyncio.to_thread(self._stream.write, "".join(map(self._format, lines)))
            except OSError:  # The measurement goes on without its log.
                self._unwritten += len(lines)

    def _format(self, line: Line) -> str:
        if self._journal:  # It knows the time and the instance.
            return f"<{line.priority:d}>{line.text}\n"
        return f"{utc(line.time_s)} {self._sensor} {line.text}\n"

    def _describe(self, kind: Kind, body: Body) -> tuple[str, Priority, str] | None:
        match kind:
            case Kind.STATUS if body["state"] != self._state:
                self._state = body["state"]
                return "state", Priority.INFO, self._state
            # The distance counts either way, since the system clock may be set back.
            case Kind.FIELD if abs(body["time"] - self._field_told_s) >= self._field_line_s:
                return self._describe_reading(body)
            case Kind.CALIBRATION:
                figures = f"{describe_rates(body)}, {describe_drive(body)}"
                return "calibration", Priority.INFO, figures
            case Kind.EVENT:
                return body["name"], _priority(body["name"]), body["reason"]
        return None

    def _describe_reading(self, body: Body) -> tuple[str, Priority, str] | None:
        """Give the line that is due. An estimate's line does not put off a valid reading's."""
        note = ", simulated" if body.get("simulated") else ""
        if body["valid"]:
            self._field_told_s = body["time"]
            return "field", Priority.INFO, describe_field(body) + note
        if is_estimate(body) and abs(body["time"] - self._estimate_told_s) >= self._field_line_s:
            self._estimate_told_s = body["time"]
            return "estimate", Priority.INFO, describe_estimate(body) + note
        return None


def _priority(event: str) -> Priority:
    if event == "fault":
        return Priority.ERROR
    return Priority.INFO if event in GOOD_NEWS else Priority.WARNING
