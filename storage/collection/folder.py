"""A folder with an archive for each sensor, in the format that the sensor itself keeps.

The key of the readings refuses repeats. A further table, `collected`, lists their numbers as
ranges, so that a gap is found without reading a year of rows. Where it lacks some, they are merely
asked for again.
"""

import sqlite3
import sys
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ...config.settings import OutputSettings
from ..archive import files, unsent
from ..archive.format import SIM, SUFFIX, ArchiveError, open_to_write, require_intact
from ..archive.keeper import DISK_ERRORS, Keeper, cause
from ..archive.readings import INSERT, to_row
from ..archive.store import Run, amend_run, enter_run
from .interface import Haul, Outcome, RunKey
from .ranges import Ranges

T = TypeVar("T")

SOURCE = "mqtt"
# An open archive takes about 200 kB and five descriptors.
MOST_OPEN = 1200
_DESCRIPTORS = 6
_SCHEMA_OF_MESSAGES = 1
_SETUP = """
PRAGMA wal_autocheckpoint = 250;
CREATE TABLE IF NOT EXISTS collected (
    run INTEGER, first_seq INTEGER, last_seq INTEGER NOT NULL, PRIMARY KEY (run, first_seq)
) WITHOUT ROWID;
"""


class _File:
    def __init__(self, path: Path) -> None:
        self.db = open_to_write(path)
        try:
            self.db.executescript(_SETUP)
        except BaseException:
            self.db.close()
            raise

    def briefly(self, action: Callable[["_File"], T]) -> T:
        result = action(self)
        self.db.execute("PRAGMA shrink_memory")  # A thousand page caches would add up.
        return result

    def add(self, key: RunKey, haul: Haul) -> int:
        with self.db as db:
            number = self._enter(key, haul)
            rows = [to_row(number, reading) for reading in haul.readings.values()]
            stored = db.executemany(INSERT, rows).rowcount
            for first, last in unsent.ranges(haul.readings):
                self._note(number, first, last)
        return stored

    def held(self, key: RunKey) -> Ranges:
        ends = "CAST(first_seq AS INTEGER), CAST(last_seq AS INTEGER)"
        query = f"SELECT {ends} FROM collected JOIN runs USING (run) WHERE id = ?"
        return Ranges(self.db.execute(query, (key.run,)))

    def _enter(self, key: RunKey, haul: Haul) -> int:
        if row := self.db.execute("SELECT * FROM runs WHERE id = ?", (key.run,)).fetchone():
            number, run = row[0], Run(*require_intact(row[1:])[:-1])
        else:
            run = Run(key.run, key.sensor, _SCHEMA_OF_MESSAGES, SOURCE, OutputSettings().rate_hz)
            number = enter_run(self.db, run)
        source, rate_hz = SIM if haul.simulated else run.source, haul.rate_hz or run.rate_hz
        if (source, rate_hz) != (run.source, run.rate_hz):
            amend_run(self.db, replace(run, source=source, rate_hz=rate_hz))
        return number

    def _note(self, run: int, first: int, last: int) -> None:
        touching = "FROM collected WHERE run = ? AND first_seq <= ? AND last_seq >= ?"
        values = run, last + 1, first - 1
        found = self.db.execute(f"SELECT first_seq, last_seq {touching}", values).fetchall()
        if found:
            self.db.execute(f"DELETE {touching}", values)
            first, last = min(first, found[0][0]), max(last, found[-1][1])
        self.db.execute("INSERT INTO collected VALUES (?, ?, ?)", (run, first, last))


class FolderStore:
    """A `FleetStore`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._claim: sqlite3.Connection | None = None
        self._keepers: OrderedDict[str, Keeper[_File]] = OrderedDict()
        self._most_open = min(MOST_OPEN, max(1, _raise_descriptor_limit() // _DESCRIPTORS - 8))
        self._notes: list[tuple[str, str]] = []
        self._refusing: set[str] = set()

    def __str__(self) -> str:
        return str(self._folder.absolute())

    def open(self) -> None:
        try:
            # No sensor's name begins with a dot.
            self._claim = self._claim or files.claim(self._folder / ".collector")
        except files.InUseError:
            raise files.InUseError(f"another collector is writing {self}; stop it first") from None
        except OSError as error:
            raise self._explain(error) from None

    def add(self, batch: Mapping[RunKey, Haul]) -> Outcome:
        stored, refused = 0, []
        for key, haul in batch.items():
            count = self._use(key.sensor, lambda file, key=key, haul=haul: file.add(key, haul))
            if count is None:
                refused.append(key)
            stored += count or 0
        return Outcome(stored, refused)

    def held(self, runs: Collection[RunKey]) -> dict[RunKey, Ranges]:
        found = {key: Ranges() for key in runs}
        for key in runs:
            with suppress(OSError):
                self._path(key.sensor).stat()  # Asking must not make a file.
                held = self._use(key.sensor, lambda file, key=key: file.held(key))
                found[key] = held or Ranges()
        return found

    def take_notes(self) -> list[tuple[str, str]]:
        notes, self._notes = self._notes, []
        return notes

    def close(self) -> None:
        while self._keepers:
            self._keepers.popitem()[1].close()
        if self._claim:
            self._claim.close()
        self._claim = None

    def _use(self, sensor: str, action: Callable[[_File], T]) -> T | None:
        """Return None if this sensor's file is not ours to write, which must not stop the rest."""
        keeper = self._keeper(sensor)
        try:
            result = keeper.use(lambda file: file.briefly(action))
        except DISK_ERRORS as error:
            if not (isinstance(error, ArchiveError) or keeper.path.is_dir()):
                raise self._explain(error) from None
            if sensor not in self._refusing:
                self._refusing.add(sensor)
                self._notes.append((sensor, f"{sensor} is not stored: {cause(error)}"))
            return None
        finally:
            self._notes += [(sensor, text) for text in keeper.damage]
            keeper.damage.clear()
        self._refusing.discard(sensor)
        return result

    def _keeper(self, sensor: str) -> Keeper[_File]:
        if sensor not in self._keepers:
            if len(self._keepers) >= self._most_open:
                self._keepers.popitem(last=False)[1].close()
            path = self._path(sensor)
            self._keepers[sensor] = Keeper(path, lambda: _File(path), thorough=False)
        self._keepers.move_to_end(sensor)
        return self._keepers[sensor]

    def _path(self, sensor: str) -> Path:
        return self._folder / f"{sensor}{SUFFIX}"

    def _explain(self, error: BaseException) -> ArchiveError:
        return ArchiveError(
            f"cannot write {self}: {cause(error)}; check the folder's permissions and free room"
        )


def _raise_descriptor_limit() -> int:
    """Return how many files may be open, after asking for what `MOST_OPEN` needs."""
    wanted = _DESCRIPTORS * (MOST_OPEN + 8)
    if sys.platform == "win32":
        return wanted
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return wanted if soft < 0 else soft
