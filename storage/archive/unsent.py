"""Which readings the broker has yet to acknowledge, kept as ranges of `seq` in each run."""

import itertools
import sqlite3
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pydantic_core import to_json

from ..reading import ESTIMATE_KEYS, NO_ESTIMATE
from .format import SIMULATED, STATES, require_intact
from .readings import from_row

Place = tuple[int, int]
"""A run's number in the file, and a `seq`"""


class Reading(NamedTuple):
    """Whose reading it is, and the body of its `field` message."""

    sensor: str
    body: bytes


def ranges(numbers: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Yield the first and last of each stretch of consecutive numbers."""
    for _, group in itertools.groupby(enumerate(sorted(numbers)), lambda pair: pair[1] - pair[0]):
        stretch = [number for _, number in group]
        yield stretch[0], stretch[-1]


def add(db: sqlite3.Connection, run: int, first: int, last: int) -> None:
    extend = "UPDATE unsent SET last_seq = ? WHERE run = ? AND last_seq = ?"
    if not db.execute(extend, (last, run, first - 1)).rowcount:
        db.execute("INSERT OR REPLACE INTO unsent VALUES (?, ?, ?)", (run, first, last))


def remove(db: sqlite3.Connection, run: int, first: int, last: int) -> int:
    """Strike out a range, and return how many of its readings were unsent."""
    overlapping = "FROM unsent WHERE run = ? AND first_seq <= ? AND last_seq >= ?"
    ends = "CAST(first_seq AS INTEGER), CAST(last_seq AS INTEGER)"  # Damage may leave any type.
    found = db.execute(f"SELECT {ends} {overlapping}", (run, last, first)).fetchall()
    db.execute(f"DELETE {overlapping}", (run, last, first))
    for low, high in found:
        for rest in ((low, first - 1), (last + 1, high)):
            if rest[0] <= rest[1]:
                db.execute("INSERT INTO unsent VALUES (?, ?, ?)", (run, *rest))
    return sum(min(high, last) - max(low, first) + 1 for low, high in found)


def fetch(
    db: sqlite3.Connection, after: Place, up_to: Place, count: int
) -> tuple[list[Reading], Place]:
    """Return the next unsent readings as they were first published, and the last one's place."""
    rows = db.execute(
        """SELECT schema, sensor, id, source, readings.*
        FROM unsent CROSS JOIN runs USING (run) CROSS JOIN readings USING (run)
        WHERE unsent.run BETWEEN :run AND :last_run AND seq BETWEEN
            max(first_seq, CASE unsent.run WHEN :run THEN :seq + 1 ELSE 0 END) AND
            min(last_seq, CASE unsent.run WHEN :last_run THEN :last_seq ELSE last_seq END)
        ORDER BY unsent.run, first_seq, seq LIMIT :count""",
        dict(zip(("run", "seq", "last_run", "last_seq"), after + up_to, strict=True), count=count),
    ).fetchall()
    return [_reading(row) for row in rows], rows[-1][4:6] if rows else after


def _reading(row: tuple) -> Reading:
    schema, sensor, run, source = row[:4]
    reading = from_row(require_intact(row[4:]))
    seq, time_s, field_nt, sigma_nt, state = reading[:5]
    body = {
        "schema": schema,
        "sensor": sensor,
        "run": run,
        "seq": seq,
        "time": time_s,
        "field_nt": field_nt,
        "sigma_nt": sigma_nt,
        "valid": field_nt is not None,
        "state": STATES[state],
        "simulated": source in SIMULATED,
    }
    if reading[5:] != NO_ESTIMATE:  # Otherwise an older service made it, without these keys.
        body.update(zip(ESTIMATE_KEYS, reading[5:], strict=True))
    return Reading(sensor, to_json(body))
