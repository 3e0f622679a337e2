"""Read an archive by time range, in constant memory, whether or not a service is writing it.

Times are Unix seconds, and a range includes its start but not its end. Rows come in order of time.
After the system clock has stepped back, two rows may have the same time. A row that does not match
its checksum is left out, as are those on a damaged page, and `losses` says so.
"""

import json
import math
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ...dsp.arrays import Flags, Floats
from .audit import IN_ORDER, Audit, Key, key_of
from .files import kept_aside
from .format import (
    FIELD_DTYPE,
    SIGMA_DTYPE,
    SIMULATED,
    SUFFIX,
    ArchiveError,
    DamageError,
    check_runs,
    is_damage,
    is_intact,
    open_to_read,
)
from .readings import Words, as_table
from .salvage import Hole, holes_among, salvage, salvage_runs

_READINGS_A_PAGE = 10_000
_BLOCKS_A_PAGE = 100
# More than a damaged page of the file holds.
_ROWS_AT_AN_END = 500
_NAMES_SHOWN = 20
_LOSSES_SHOWN = 20


class Chunk(NamedTuple):
    """Consecutive readings, at least one. Field and sigma are NaN where `valid` is false."""

    time_s: Floats
    field_nt: Floats
    sigma_nt: Floats
    valid: Flags


class Rows(NamedTuple):
    """A chunk with all that is stored of each reading. What is not known is NaN, or ""."""

    time_s: Floats
    field_nt: Floats
    sigma_nt: Floats
    simulated: Flags
    estimate_nt: Floats
    noise_nt: Floats
    offset_sigma_nt: Floats
    adjustment_nt: Floats
    reason: Words

    @classmethod
    def of(cls, table: Floats, simulated: Flags, reasons: Words) -> Self:
        """Take the columns that `as_table` gives."""
        time_s, field_nt, sigma_nt, estimate, noise, offset, adjustment = table.T[2:]
        return cls(
            time_s, field_nt, sigma_nt, simulated, estimate, noise, offset, adjustment, reasons
        )

    @property
    def chunk(self) -> Chunk:
        return Chunk(self.time_s, self.field_nt, self.sigma_nt, np.isfinite(self.field_nt))


class ArchiveReader:
    """A context manager. Whatever goes wrong is an `ArchiveError`."""

    def __init__(self, source: Path | str, sensor: str | None = None) -> None:
        """Open a file, or the one in a folder; `sensor` chooses among several."""
        self.path = Path(source)
        self._audits: dict[str, Audit] = {}
        # By table: what its salvage could not save, and until then the rows that failed a check.
        self._holes: dict[str, list[Hole]] = {}
        self._spoilt: dict[str, dict[Hole, None]] = {}
        self._runs_rebuilt = False
        try:
            self.path = _locate(self.path, sensor)
            self._db = open_to_read(self.path)
        except (OSError, sqlite3.Error, DamageError) as error:
            raise self._explain(error) from None
        try:
            self._check_runs()
            if sensor and self.sensor not in (sensor, None):
                raise ArchiveError(f"{self.path} holds the sensor {self.sensor}, not {sensor}")
        except ArchiveError:
            self._db.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    @property
    def name(self) -> str:
        return str(self.path)

    @property
    def sensor(self) -> str | None:
        return self._query("SELECT (SELECT sensor FROM runs ORDER BY run DESC)")[0][0]

    def sources(self) -> set[str]:
        """Return what made the runs: an `instrument.kind`, `simulate`, or a collector's `mqtt`."""
        return {source for (source,) in self._query("SELECT source FROM runs")}

    def rates_hz(self) -> list[float]:
        """Return the rates at which readings were stored, from the lowest."""
        used = "EXISTS (SELECT 1 FROM readings WHERE readings.run = runs.run)"
        return sorted({rate for (rate,) in self._query(f"SELECT rate_hz FROM runs WHERE {used}")})

    def span(self) -> tuple[float, float] | None:
        """Return the times of the earliest and the latest reading, if there is any."""
        return self._span("")

    def simulated_span(self, start_s: float, end_s: float) -> tuple[float, float] | None:
        """Return where a range holds simulated readings, in a file that has a real sensor's too."""
        if not (sources := self.sources()) - set(SIMULATED) or sources.isdisjoint(SIMULATED):
            return None
        runs = f"SELECT run FROM runs WHERE source IN {SIMULATED}"
        return self._span(f"WHERE run IN ({runs}) AND time >= ? AND time < ?", start_s, end_s)

    def notes(self) -> list[str]:
        """Return what the user should be told about the rows read so far."""
        notes = self.losses()
        if self._holes and not notes:
            notes.append(f"{self.path} has a damaged page, but no row is lost; check the disk")
        if self._runs_rebuilt:
            notes.append(f"{self.path} has lost its runs, so simulated rows may not say so")
        if aside := kept_aside(self.path):
            notes.append(
                f"rows that were set aside are not included; read them from {', '.join(aside)}"
            )
        return notes

    def losses(self) -> list[str]:
        """Return a sentence for each stretch that could not be read."""
        losses = []
        for table, holes in {**self._spoilt, **self._holes}.items():
            losses += [
                f"{self.path} has damaged rows: {table} from {_edge(hole.after_s, 'the start')} "
                f"to {_edge(hole.before_s, 'the end')} cannot be read, and are left out"
                for hole in holes
            ]
        if more := len(losses[_LOSSES_SHOWN:]):
            losses[_LOSSES_SHOWN:] = [f"{self.path} has {more} more such stretches"]
        return losses

    def readings(self, start_s: float = -math.inf, end_s: float = math.inf) -> Iterator[Chunk]:
        return (rows.chunk for rows in self.rows(start_s, end_s))

    def samples(self, start_s: float = -math.inf, end_s: float = math.inf) -> Iterator[Chunk]:
        """Yield the full-rate samples, if `archive.samples` kept any, block after block."""
        return (rows.chunk for rows in self.rows(start_s, end_s, samples=True))

    def rows(self, start_s: float, end_s: float, samples: bool = False) -> Iterator[Rows]:
        """Yield the readings or the samples, each with its origin."""
        for table, reasons in (self._samples if samples else self._readings)(start_s, end_s):
            simulated = self._query(f"SELECT run FROM runs WHERE source IN {SIMULATED}")
            yield Rows.of(table, np.isin(table[:, 0], simulated), reasons)

    def calibrations(
        self, start_s: float = -math.inf, end_s: float = math.inf
    ) -> Iterator[dict[str, Any]]:
        """Yield the bodies of `calibration` messages."""
        return self._bodies("calibrations", start_s, end_s)

    def events(
        self, start_s: float = -math.inf, end_s: float = math.inf
    ) -> Iterator[dict[str, Any]]:
        """Yield the bodies of `event` messages."""
        return self._bodies("events", start_s, end_s)

    def _readings(self, start_s: float, end_s: float) -> Iterator[tuple[Floats, Words]]:
        return map(as_table, self._pages("readings", start_s, end_s, _READINGS_A_PAGE))

    def _samples(self, start_s: float, end_s: float) -> Iterator[tuple[Floats, Words]]:
        query = "SELECT max(time) FROM samples WHERE time <= ?"
        ((before_s,),) = self._query(query, start_s, table="samples")
        from_s = start_s if before_s is None else before_s
        for page in self._pages("samples", from_s, end_s, _BLOCKS_A_PAGE):
            table = np.hstack([_unpack(*row[:3], *row[4:7]) for row in page])
            if (wanted := (start_s <= table[2]) & (table[2] < end_s)).any():
                yield table[:, wanted].T, np.full(wanted.sum(), "", object)

    def _bodies(self, table: str, start_s: float, end_s: float) -> Iterator[dict[str, Any]]:
        for page in self._pages(table, start_s, end_s, _BLOCKS_A_PAGE):
            yield from (json.loads(row[4]) for row in page)

    def _span(self, where: str, *values: float) -> tuple[float, float] | None:
        first_s = self._first_time_s(f"{where} ORDER BY time", *values)
        last_s = self._first_time_s(f"{where} ORDER BY time DESC", *values)
        return None if first_s is None or last_s is None else (first_s, last_s)

    def _first_time_s(self, choice: str, *values: float) -> float | None:
        """Return the time of the first intact reading among those that SQL clauses choose."""
        rows = self._query(f"SELECT * FROM readings {choice} LIMIT {_ROWS_AT_AN_END}", *values)
        return next((row[2] for row in rows if is_intact(row)), None)

    def _pages(self, table: str, start_s: float, end_s: float, count: int) -> Iterator[list[tuple]]:
        """Ask anew for each page: a transaction left open would make the writer's log grow."""
        after, last = (start_s, 0, 0), False
        while not last:
            try:
                page, last = self._page(table, after, end_s, count)
            except (sqlite3.Error, DamageError) as error:
                self._salvage(table, error)
                continue
            if page:
                after = key_of(page[-1])
                yield page

    def _page(self, table: str, after: Key, end_s: float, count: int) -> tuple[list[tuple], bool]:
        """Return the intact ones of the next rows, and whether they are the last."""
        self._db.execute("BEGIN")
        try:
            query = f"SELECT * FROM {table} {IN_ORDER} LIMIT {count}"
            rows = self._db.execute(query, (*after, end_s)).fetchall()
            page, last = list(filter(is_intact, rows)), len(rows) < count
            if not (page or last) or not self._trust(table, after, end_s, rows, page, last):
                raise DamageError("its rows cannot be followed")
        finally:
            self._db.rollback()
        if len(page) < len(rows):
            # Those at a page's end come again, at the start of the next.
            judged = rows if last else rows[: rows.index(page[-1]) + 1]
            holes = holes_among(judged, after[0] if after[1] else None)
            self._spoilt.setdefault(table, {}).update(dict.fromkeys(holes))
        return page, last

    def _trust(
        self, table: str, after: Key, end_s: float, rows: list[tuple], page: list[tuple], last: bool
    ) -> bool:
        if table in self._holes:
            return True
        if table not in self._audits:
            self._audits[table] = Audit(self._db, table)
        return self._audits[table].passes(after, end_s, rows, page, last)

    def _query(self, query: str, *values: float, table: str = "readings") -> list[tuple]:
        """Run a query. If it meets damage, run it on what can be saved of `table`."""
        while True:
            try:
                return self._db.execute(query, values).fetchall()
            except sqlite3.Error as error:
                self._salvage(table, error)

    def _salvage(self, table: str, error: Exception) -> None:
        if table in self._holes or not is_damage(error):
            raise self._explain(error) from None
        try:
            self._holes[table] = salvage(self._db, table)
        except sqlite3.Error as failure:
            raise self._explain(DamageError(f"{error}; copying its rows: {failure}")) from None

    def _check_runs(self) -> None:
        try:
            check_runs(self._db)
        except (sqlite3.Error, DamageError) as error:
            self._salvage("readings", error)
            try:
                salvage_runs(self._db, self.path.name.rpartition(SUFFIX)[0])
            except sqlite3.Error as failure:
                raise self._explain(failure) from None
            self._runs_rebuilt = True

    def _explain(self, error: Exception) -> ArchiveError:
        if is_damage(error):
            return ArchiveError(
                f"{self.path} is damaged or is not an archive ({error}); if it is one, "
                "the `.recover` command of sqlite3 may save its rows"
            )
        cause = getattr(error, "strerror", None) or error
        return ArchiveError(f"cannot read {self.path}: {cause}; check the path and its permissions")


def iso_time(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"


def _edge(time_s: float | None, otherwise: str) -> str:
    return otherwise if time_s is None else iso_time(time_s)


def choice_among(store: object, names: list[str]) -> ArchiveError:
    shown = ", ".join(names[:_NAMES_SHOWN]) + " and more" * (len(names) > _NAMES_SHOWN)
    return ArchiveError(f"{store} holds {shown}; choose one with --sensor")


def _locate(source: Path, sensor: str | None) -> Path:
    source.stat()
    if not source.is_dir():
        return source
    found = {path.stem: path for path in sorted(source.iterdir()) if path.suffix == SUFFIX}
    if not found:
        raise ArchiveError(f"{source} holds no *{SUFFIX} file; give the archive.directory of a run")
    if sensor is None and len(found) == 1:
        return found.popitem()[1]
    if sensor is None or sensor not in found:
        raise choice_among(source, list(found))
    return found[sensor]


def _unpack(run: int, seq: int, time_s: float, dt_s: float, field: bytes, sigma: bytes) -> Floats:
    """Return a row for each column of `as_table`. Samples have no estimates."""
    field_nt, sigma_nt = np.frombuffer(field, FIELD_DTYPE), np.frombuffer(sigma, SIGMA_DTYPE)
    times_s = time_s + dt_s * np.arange(len(field_nt))
    return np.array(np.broadcast_arrays(run, seq, times_s, field_nt, sigma_nt, *[np.nan] * 4))
