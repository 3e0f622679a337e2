"""The sensor's side of gap filling: it answers a collector's requests from its archive.

It has a thread and a connection of its own, and only reads. It reports no trouble, since the MQTT
and archive outputs meet the same, and the collector asks again. Damaged rows are passed over, so
that they keep no others from the store.
"""

import asyncio
import random
import sqlite3
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import islice, takewhile
from pathlib import Path

from ...storage.archive.format import SIMULATE, SIMULATED, SUFFIX, open_to_read
from ...storage.archive.keeper import DISK_ERRORS
from ...storage.archive.readings import from_row
from ...storage.archive.salvage import last_seq, walk
from ..connections.broker import Broker
from . import exchange
from .exchange import ReadingsReply, ReadingsRequest, Reply, Request, RunsReply, RunsRequest
from .link import Link

RETRY_S = 5.0
# The pause after each answer bounds what any number of requests can cost the control loop.
PAUSE_S = 0.1
_WAITING_REQUESTS = 8
_LISTEN_S = 0.25


async def answer_requests(broker: Broker, folder: Path, sensor: str, run: str) -> None:
    """Answer for a sensor whose archive is in `folder`, until cancelled."""
    stop = threading.Event()

    def persist() -> None:
        while not stop.is_set():
            with suppress(OSError), Link(broker, f"ba{run}", False, exchange.REQUEST_BYTES) as link:
                _serve(link, folder / f"{sensor}{SUFFIX}", sensor, stop)
            stop.wait(RETRY_S * random.uniform(0.5, 1))

    try:
        await asyncio.to_thread(persist)
    finally:
        stop.set()


def _serve(link: Link, path: Path, sensor: str, stop: threading.Event) -> None:
    link.subscribe({exchange.request_topic(sensor): 0})
    waiting: deque[bytes | None] = deque(maxlen=_WAITING_REQUESTS)
    while not stop.is_set():
        waiting.extend(body for _, body in link.receive(0.001 if waiting else _LISTEN_S))
        if waiting:
            if reply := answer(path, waiting.popleft() or b""):
                link.publish(exchange.reply_topic(sensor), reply.model_dump_json().encode())
            stop.wait(PAUSE_S)


def answer(path: Path, body: bytes) -> Reply | None:
    """Return the reply, or None if the request is not understood or the file cannot be read."""
    try:
        request: Request = exchange.REQUEST.validate_json(body)
        with closing(open_to_read(path)) as db:
            return _runs(db, request) if request.kind == "runs" else _readings(db, request)
    except (ValueError, *DISK_ERRORS):
        return None


def _runs(db: sqlite3.Connection, request: RunsRequest) -> RunsReply:
    query = """SELECT run, id FROM runs WHERE source != ?
        AND run >= coalesce((SELECT run FROM runs WHERE id = ?), 0) ORDER BY run LIMIT ?"""
    runs = db.execute(query, (SIMULATE, request.start, exchange.MOST_RUNS)).fetchall()
    listed = [(name, _first_seq(db, run), last_seq(db, run)) for run, name in runs]
    return RunsReply(id=request.id, runs=listed)


def _first_seq(db: sqlite3.Connection, run: int) -> int:
    return next((row[1] for row in _intact(db, run, 0, 1)), 1)


def _intact(db: sqlite3.Connection, run: int, first: int, most: int) -> Iterator[tuple]:
    rows = filter(None, walk(db, "readings", run, first, most))
    return takewhile(lambda row: row[0] <= run, (row for row in rows if row[:2] >= (run, first)))


def _readings(db: sqlite3.Connection, request: ReadingsRequest) -> ReadingsReply | None:
    query = "SELECT run, source FROM runs WHERE id = ? AND source != ?"
    # An empty reply from a second sensor of our name would close a gap that the first can fill.
    if not (run := db.execute(query, (request.run, SIMULATE)).fetchone()):
        return None
    most = exchange.MOST_ESTIMATES if request.estimates else exchange.MOST_READINGS
    rows = takewhile(lambda row: row[1] <= request.last, _intact(db, run[0], request.first, most))
    whole = [from_row(row) for row in islice(rows, most)]
    readings = whole if request.estimates else [reading[:5] for reading in whole]
    last = readings[-1][0] if len(readings) == most else request.last
    return ReadingsReply(id=request.id, last=last, simulated=run[1] in SIMULATED, readings=readings)
