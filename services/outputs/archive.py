"""The archive as an output of the service, and as the MQTT output's backlog.

Messages are written in batches, off the event loop. While the disk refuses them they wait in a
bounded queue, an alarm stands, and the rest of the service goes on. Readings that are still
unwritten at the stop make the service fail.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from pydantic_core import from_json

from ...config.settings import Settings
from ...storage.archive.files import InUseError
from ...storage.archive.format import ArchiveError
from ...storage.archive.keeper import DISK_ERRORS, cause
from ...storage.archive.store import Key, Run
from ...storage.archive.writer import Writer
from ..errors import OutputError
from ..messages import SCHEMA, Encoder, Kind, Message, topic_of
from .interface import Outbox

COMMIT_S = 0.5
RETRY_S = 2.0
# A disk that hangs gives no error.
STALL_S = 10.0
QUEUE_BYTES = 6_000_000
# Forgetting an acknowledgement costs no more than a repeat.
_ACKNOWLEDGEMENTS = 20_000
_LAST_ACKNOWLEDGEMENTS_S = 1.0


class ArchiveOutput:
    def __init__(
        self, settings: Settings, encoder: Encoder, announce: Callable[[str, str], None]
    ) -> None:
        """Prepare, without touching the disk; `announce` is told of trouble and of its end."""
        source, rate_hz = settings.instrument.kind, settings.output.rate_hz
        run = Run(encoder.run, encoder.sensor, SCHEMA, source, rate_hz)
        self._writer = Writer(settings.archive, run)
        self._announce = announce
        self._skipped = {Kind.STATUS} if settings.archive.samples else {Kind.STATUS, Kind.SAMPLES}
        self._forwarding = settings.mqtt.url is not None
        self._outbox = Outbox(QUEUE_BYTES)
        self._acknowledged: deque[Key] = deque(maxlen=_ACKNOWLEDGEMENTS)
        self._batch: list[Message] = []
        self._delivered: set[Key] = set()
        self._trouble: str | None = None
        self._damage_told = self._drops_told = 0
        self._threat_told = False
        self._writing_since_s = math.inf
        self._fetch: asyncio.Future[list[Message]] | None = None
        self._forwarded_to = -1
        self._released = asyncio.Event()

    def open(self) -> None:
        """Claim the file, or refuse to start. Trouble that may pass is left for `run` to report."""
        try:
            self._writer.open()
        except ArchiveError as error:
            self._writer.close()
            raise (OutputError if isinstance(error, InUseError) else ValueError)(error) from None
        except DISK_ERRORS:
            pass

    @property
    def dropped(self) -> int:
        return self._outbox.dropped + self._writer.pruned_unsent

    def alarms(self) -> list[str]:
        trouble = self._trouble
        if time.monotonic() - self._writing_since_s > STALL_S:
            trouble = f"cannot write {self._writer.path}: the disk does not answer"
        return self._writer.damage[-1:] + [text for text in (trouble, self._threat()) if text]

    def put(self, message: Message) -> None:
        if message.kind not in self._skipped:
            self._outbox.put(message)

    def finish(self, last: Message) -> None:
        self._outbox.finished.set()

    async def run(self) -> None:
        try:
            while not self._outbox.finished.is_set():
                await self._commit()
                await _wait(self._outbox.finished, RETRY_S if self._trouble else COMMIT_S)
            for _ in range(2):  # The first may only repeat a batch that failed.
                await self._commit()
            if self._forwarding:
                await _wait(self._released, _LAST_ACKNOWLEDGEMENTS_S)
            await self._commit()
        finally:
            # A disk that hangs must not hold up the exit.
            await asyncio.wait(
                [asyncio.create_task(asyncio.to_thread(self._writer.close))], timeout=1
            )
            self._admit_loss()

    def holds(self, seq: int) -> bool:
        return seq <= self._writer.last_seq

    def acknowledge(self, message: Message) -> None:
        body = from_json(message.body)
        self._acknowledged.append((body["run"], body["seq"]))

    async def next_unsent(self, up_to_seq: int, count: int) -> list[Message]:
        if up_to_seq <= self._forwarded_to:
            return []
        # The writer returns each reading once, so a fetch must outlive a caller that is cancelled.
        if self._fetch is None:
            self._fetch = asyncio.create_task(asyncio.to_thread(self._read, up_to_seq, count))
        messages = await asyncio.shield(self._fetch)
        self._fetch = None
        return messages

    def release(self) -> None:
        self._released.set()

    def _threat(self) -> str | None:
        return self._writer.threat and (
            f"{self._writer.threat}. That begins an hour after the start; "
            "to keep the rows, raise the limit and restart"
        )

    def _admit_loss(self) -> None:
        waiting = sum(message.kind is Kind.FIELD for message in self._batch)
        if count := waiting + self._outbox.count(Kind.FIELD):
            why = self._trouble or f"{self._writer.path} was not written in time"
            raise OutputError(
                f"the last {count} readings are not in the archive{self._overflow()}: {why}; "
                "check the disk and its free room"
            )
        if overflow := self._overflow():
            raise OutputError(f"{self._writer.path} was written late{overflow}; check the disk")

    def _overflow(self) -> str:
        """Tell, once, of the messages for which the queue had no room."""
        count, self._drops_told = self._outbox.dropped - self._drops_told, self._outbox.dropped
        return f", and {count} earlier messages were dropped" if count else ""

    def _read(self, up_to_seq: int, count: int) -> list[Message]:
        complete = self.holds(up_to_seq)
        try:
            readings = self._writer.next_unsent(up_to_seq, count)
        except DISK_ERRORS:
            return []
        if complete and not readings:
            self._forwarded_to = up_to_seq
        return [
            Message(Kind.FIELD, topic_of(sensor, Kind.FIELD), body) for sensor, body in readings
        ]

    async def _commit(self) -> None:
        if not self._batch:
            # Taken together, so that no acknowledgement is stored before its reading.
            self._batch = self._outbox.take_all()
            self._delivered = set(self._acknowledged)
            self._acknowledged.clear()
        if not (self._batch or self._delivered):
            return
        self._writing_since_s = time.monotonic()
        try:
            delivered = self._delivered if self._forwarding else None
            await asyncio.to_thread(self._writer.write, self._batch, delivered)
        except DISK_ERRORS as error:
            self._report(f"cannot write {self._writer.path}: {cause(error)}")
        else:
            self._report(None)

    def _report(self, trouble: str | None) -> None:
        self._writing_since_s = math.inf
        if self._outbox.finished.is_set():  # No event can follow; `_admit_loss` tells the rest.
            self._trouble = trouble
            return
        news = [("archive_damaged", text) for text in self._writer.damage[self._damage_told :]]
        self._damage_told += len(news)
        if trouble and not self._trouble:
            news.append(("archive_unavailable", trouble))
        elif not trouble and (self._trouble or self._outbox.dropped > self._drops_told):
            news.append(("archive_resumed", f"writing {self._writer.path} again{self._overflow()}"))
        if (threat := self._threat()) and not self._threat_told:
            self._threat_told = True
            news.append(("archive_limit", threat))
        self._trouble = trouble
        for name, reason in news:
            self._announce(name, reason)


async def _wait(event: asyncio.Event, timeout_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
