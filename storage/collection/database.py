"""A ClickHouse database for all sensors.

ClickHouse has no unique keys, so the numbers of the stored readings are kept here, and repeats are
never sent. After `open` or a failed insert they are learnt from the server: from `collected`, a
list of ranges that is saved now and then, and from whatever readings that list does not cover.
"""

import struct
import time
from collections.abc import Collection, Mapping
from contextlib import suppress

from ..archive import unsent
from ..archive.format import ArchiveError
from ..clickhouse.format import COLUMNS, DAY_S, prepare
from ..clickhouse.server import Server, literal
from ..reading import Reading
from .interface import Haul, Outcome, RunKey
from .ranges import Ranges

SAVE_S = 60.0
# These keep a query within the server's default limits on its length and on its partitions.
_RUNS_A_QUERY = 100
_GAPS_A_RUN = 5
_DAYS_AN_INSERT = 50
_LAST_SEQ = 2**53

# In RowBinary a value that may be null has a byte before it: 0, or else 1 and no value follows.
_NULL = b"\x01"
_KEY, _NUMBER = struct.Struct("<Qd"), struct.Struct("<xd")
_VALID = struct.Struct("<QdxdxdBxdxdxdxd")


class DatabaseStore:
    """A `FleetStore`."""

    def __init__(self, server: Server, identifier: str) -> None:
        """`identifier` must be this collector's alone, and the same after a restart."""
        self._server = server
        # The server runs one query of an id at a time. So an insert whose sender was killed has
        # ended before the next process learns what is stored.
        self._alone = {"query_id": identifier}
        self._held: dict[RunKey, Ranges] = {}
        self._changed: set[RunKey] = set()
        self._saved_s = time.monotonic()

    def __str__(self) -> str:
        return str(self._server)

    def open(self) -> None:
        self._held = {}
        prepare(self._server)

    def add(self, batch: Mapping[RunKey, Haul]) -> Outcome:
        if time.monotonic() - self._saved_s >= SAVE_S:
            self._save()
        self._held |= self.held(batch)
        by_day: dict[int, list[bytes]] = {}
        for key, haul in batch.items():
            held = self._held[key]
            head = _names(key) + struct.pack("<?d", haul.simulated, haul.rate_hz or 0)
            for seq, reading in haul.readings.items():
                if seq not in held:
                    by_day.setdefault(int(reading[1] // DAY_S), []).append(head + _pack(reading))
        days = list(by_day.values())
        try:
            for start in range(0, len(days), _DAYS_AN_INSERT):
                part = days[start : start + _DAYS_AN_INSERT]
                self._insert("readings", [row for day in part for row in day])
        except ArchiveError:
            for key in batch:  # Any part may have been stored.
                del self._held[key]
            raise
        for key, haul in batch.items():
            for first, last in unsent.ranges(haul.readings):
                self._held[key].add(first, last)
        self._changed.update(batch)
        return Outcome(sum(map(len, days)), [])

    def held(self, runs: Collection[RunKey]) -> dict[RunKey, Ranges]:
        found = {key: self._held[key] for key in runs if key in self._held}
        unknown = [key for key in runs if key not in found]
        for start in range(0, len(unknown), _RUNS_A_QUERY):
            found |= self._learn(unknown[start : start + _RUNS_A_QUERY])
        return found

    def take_notes(self) -> list[tuple[str, str]]:
        return []

    def close(self) -> None:
        with suppress(ArchiveError):  # Without the list, the next start only reads more rows.
            self._save()

    def _save(self) -> None:
        """Save the ranges of the runs that have grown, and forget the others."""
        growing = {key: held for key, held in self._held.items() if key in self._changed}
        rows = [
            _names(key) + struct.pack("<QQ", *stretch)
            for key, held in growing.items()
            for stretch in held
        ]
        if rows:
            self._insert("collected", rows)
        self._held, self._changed, self._saved_s = growing, set(), time.monotonic()

    def _learn(self, runs: list[RunKey]) -> dict[RunKey, Ranges]:
        found = {key: Ranges() for key in runs}
        table, listed = self._server.table, " OR ".join(map(_is_run, runs))
        self._read_into(
            found,
            f"SELECT hex(sensor), hex(run), first_seq, max(last_seq) FROM {table('collected')} "
            f"WHERE {listed} GROUP BY sensor, run, first_seq",
        )
        unlisted = " OR ".join(f"{_is_run(key)} AND {_lacks(held)}" for key, held in found.items())
        # Along a stretch, a number less its place among the sorted numbers is constant.
        self._read_into(
            found,
            f"""SELECT hex(sensor), hex(run), min(number), max(number) FROM (
                SELECT sensor, run, arraySort(groupUniqArray(seq)) AS numbers
                FROM {table("readings")} WHERE {unlisted} GROUP BY sensor, run
            ) ARRAY JOIN numbers AS number, arrayEnumerate(numbers) AS place
            GROUP BY sensor, run, number - place""",
        )
        return found

    def _read_into(self, found: dict[RunKey, Ranges], query: str) -> None:
        for *names, first, last in self._server.rows(query, **self._alone):
            key = RunKey(*(bytes.fromhex(name).decode() for name in names))
            found[key].add(int(first), int(last))

    def _insert(self, name: str, rows: list[bytes]) -> None:
        columns = ", ".join(COLUMNS[name])
        query = f"INSERT INTO {self._server.table(name)} ({columns}) FORMAT RowBinary"
        # Otherwise a Distributed table would answer before its shards have the rows.
        self._server.ask(query, b"".join(rows), insert_distributed_sync="1", **self._alone)


def _is_run(key: RunKey) -> str:
    return f"(sensor = {literal(key.sensor)} AND run = {literal(key.run)})"


def _lacks(held: Ranges) -> str:
    gaps = held.gaps(0, _LAST_SEQ)
    if len(gaps) > _GAPS_A_RUN:
        gaps[_GAPS_A_RUN - 1 :] = [(gaps[_GAPS_A_RUN - 1][0], _LAST_SEQ)]
    return f"({' OR '.join(f'seq BETWEEN {first} AND {last}' for first, last in gaps)})"


def _names(key: RunKey) -> bytes:
    return _text(key.sensor) + _text(key.run)


def _text(text: str) -> bytes:
    """Encode a string of under 128 bytes, whose length then takes one byte."""
    content = text.encode()
    return struct.pack("b", len(content)) + content


def _pack(reading: Reading) -> bytes:
    if reading[-1] is None and None not in (numbers := reading[:-1]):
        return _VALID.pack(*numbers) + _NULL  # The same as below, and quicker.
    seq, time_s, field_nt, sigma_nt, state = reading[:5]
    reason = reading[9]
    return b"".join(
        [
            _KEY.pack(seq, time_s),
            *map(_number, (field_nt, sigma_nt)),
            bytes([state]),
            *map(_number, reading[5:9]),
            _NULL if reason is None else b"\0" + _text(reason),
        ]
    )


def _number(value: float | None) -> bytes:
    return _NULL if value is None else _NUMBER.pack(value)
