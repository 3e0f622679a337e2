"""One run's connection to an archive. Every call here may wait for the disk."""

import math
import sqlite3
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from pydantic_core import from_json

from ...config.settings import ArchiveSettings
from ..reading import reading_in
from . import unsent
from .format import (
    FIELD_DTYPE,
    SIGMA_DTYPE,
    SIM,
    SIMULATE,
    SIMULATED,
    STATES,
    open_to_write,
    sealed,
)
from .readings import to_row
from .retention import Retention

Key = tuple[str, int]
"""The `run` and `seq` of a `field` message"""

_TABLES = {
    "field": "readings",
    "samples": "samples",
    "calibration": "calibrations",
    "event": "events",
}
# Steps of pruning before each write: more than a write can call for, and too few to hold it up.
_STEPS = 50
# Age is checked each time that this share of `archive.keep_days` has been recorded.
_AGE_STEP = 1e-5
# How long a limit that would delete much at once is put off, so that a mistake can be mended.
GRACE_S = 3600.0


class Storable(Protocol):
    """What the archive needs of a message."""

    @property
    def kind(self) -> str:
        """`field`, `samples`, `calibration` or `event`."""
        ...

    @property
    def body(self) -> bytes:
        """JSON, as it was published."""
        ...


@dataclass(frozen=True)
class Run:
    id: str
    sensor: str
    schema: int
    source: str
    """`instrument.kind`, `sim` for whatever is simulated, `simulate`, or a collector's `mqtt`"""
    rate_hz: float


def enter_run(db: sqlite3.Connection, run: Run) -> int:
    """Add a run unless it is there, and return its number in the file."""
    db.execute("INSERT OR IGNORE INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)", sealed(astuple(run)))
    return db.execute("SELECT run FROM runs WHERE id = ?", (run.id,)).fetchone()[0]


def amend_run(db: sqlite3.Connection, run: Run) -> None:
    change = "UPDATE runs SET source = ?, rate_hz = ?, crc = ? WHERE id = ?"
    db.execute(change, (*sealed(astuple(run))[3:], run.id))


class Store:
    def __init__(
        self, path: Path, run: Run, limits: ArchiveSettings, on_prune: Callable[[int], None]
    ) -> None:
        """Enter a run. `on_prune` is told how many unsent readings each step of pruning cost."""
        self.last_seq = 0
        self._run, self._on_prune = run, on_prune
        self._keep_s = math.inf if run.source == SIMULATE else 86_400 * limits.keep_days
        self._age_check_seq = 0.0 if self._keep_s < math.inf else math.inf
        self._fetched: unsent.Place = 0, 0
        self.db = db = open_to_write(path)
        try:
            with db:
                self._number = enter_run(db, run)
            self._retention = Retention(db, path, limits.max_mb, self._number)
            # Limits change only at a start. Later they delete no faster than rows come.
            self.threat = self._retention.threat(self._keep_s)
        except BaseException:
            db.close()
            raise
        self._opened_s = time.monotonic()

    def append(self, messages: Sequence[Storable], delivered: Set[Key] | None) -> None:
        """Add all of some messages or none. Readings not in `delivered`, if given, are unsent."""
        self._prune()
        rows: defaultdict[str, list[tuple]] = defaultdict(list)
        last_seq, run = self.last_seq, self._run
        for message in messages:
            body = from_json(message.body)
            if message.kind == "field":
                last_seq = body["seq"]
                reading = reading_in(body, STATES.index(body["state"]))
                rows["field"].append(to_row(self._number, reading))
                if body.get("simulated") and run.source not in SIMULATED:
                    run = replace(run, source=SIM)  # An emulator behind a real driver.
                continue
            if message.kind == "samples":
                field_nt = np.array(body["field_nt"], FIELD_DTYPE).tobytes()
                sigma_nt = np.array(body["sigma_nt"], SIGMA_DTYPE).tobytes()
                rest = last_seq, body["dt_s"], field_nt, sigma_nt, STATES.index(body["state"])
            else:
                rest = last_seq, message.body.decode()
            rows[message.kind].append(sealed((self._number, body["seq"], body["time"], *rest)))
        self._retention.bound_log()
        with self.db as db:
            if run is not self._run:
                amend_run(db, run)
            for kind, table in rows.items():
                marks = ", ".join("?" * len(table[0]))
                db.executemany(f"INSERT OR IGNORE INTO {_TABLES[kind]} VALUES ({marks})", table)
            if delivered is not None:
                numbers = (row[1] for row in rows["field"])
                waiting = (seq for seq in numbers if (self._run.id, seq) not in delivered)
                for first, last in unsent.ranges(waiting):
                    unsent.add(db, self._number, first, last)
        self.last_seq, self._run = last_seq, run

    def acknowledge(self, delivered: Iterable[Key]) -> None:
        by_run: defaultdict[str, list[int]] = defaultdict(list)
        for run_id, seq in delivered:
            by_run[run_id].append(seq)
        self._retention.bound_log()
        with self.db as db:
            for run_id, numbers in by_run.items():
                for (run,) in db.execute("SELECT run FROM runs WHERE id = ?", (run_id,)).fetchall():
                    for first, last in unsent.ranges(numbers):
                        unsent.remove(db, run, first, last)

    def next_unsent(self, up_to_seq: int, count: int) -> list[unsent.Reading]:
        """Return unsent readings not returned before: of earlier runs, then ours up to a `seq`."""
        up_to = self._number, up_to_seq
        readings, self._fetched = unsent.fetch(self.db, self._fetched, up_to, count)
        return readings

    def _prune(self) -> None:
        if self.threat and time.monotonic() - self._opened_s < GRACE_S:
            return
        self.threat, retention = None, self._retention
        for _ in range(_STEPS):
            retention.bound_log()
            with self.db:
                if retention.too_large():
                    lost = retention.make_room()
                elif retention.shrink():
                    continue
                elif expired := self._expired():
                    lost = retention.delete(*expired)
                else:
                    return
            self._on_prune(lost)

    def _expired(self) -> tuple[int, float] | None:
        if self.last_seq < self._age_check_seq:
            return None
        if not (expired := self._retention.expired(self._keep_s)):
            self._age_check_seq = self.last_seq + _AGE_STEP * self._keep_s * self._run.rate_hz
        return expired
