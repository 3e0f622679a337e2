"""The stored format, and how to recognise it. docs/station/archive.md describes it."""

import math
import sqlite3
import struct
from pathlib import Path
from zlib import crc32

from ..reading import NO_ESTIMATE

VERSION = 2
APPLICATION_ID = int.from_bytes(b"BlBm")
SUFFIX = ".sqlite"
PAGE_BYTES = 4096
# A state is stored as its place in this list, so new ones go at the end.
STATES = ("acquiring", "locked", "calibrating", "lost", "fault")
# The `source` of runs whose dates are a record's, and say nothing of their age.
SIMULATE = "simulate"
SIM = "sim"
SIMULATED = (SIM, SIMULATE)
FIELD_DTYPE, SIGMA_DTYPE = "<f8", "<f4"
# Format 2 added these to `readings`. They follow `crc`, because SQLite can append a column without
# rewriting any row. So a reading has 7 columns in format 1, and 12 in format 2.
_ADDED_COLUMNS = (
    "estimate_nt REAL",
    "noise_nt REAL",
    "offset_sigma_nt REAL",
    "adjustment_nt REAL",
    "reason TEXT",
)
READING_CRC = 6
READING_COLUMNS = READING_CRC + 1 + len(_ADDED_COLUMNS)

SCHEMA = f"""
PRAGMA page_size = {PAGE_BYTES};
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE runs (
    run INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, sensor TEXT NOT NULL,
    schema INTEGER NOT NULL, source TEXT NOT NULL, rate_hz REAL NOT NULL, crc INTEGER NOT NULL
);
CREATE TABLE readings (
    run INTEGER, seq INTEGER, time REAL NOT NULL, field_nt REAL, sigma_nt REAL,
    state INTEGER NOT NULL, crc INTEGER NOT NULL,
    {", ".join(_ADDED_COLUMNS)},
    PRIMARY KEY (run, seq)
) WITHOUT ROWID;
CREATE TABLE samples (
    run INTEGER, seq INTEGER, time REAL NOT NULL, after_reading INTEGER NOT NULL,
    dt_s REAL NOT NULL, field_nt BLOB NOT NULL, sigma_nt BLOB NOT NULL, state INTEGER NOT NULL,
    crc INTEGER NOT NULL, PRIMARY KEY (run, seq)
);
CREATE TABLE calibrations (
    run INTEGER, seq INTEGER, time REAL NOT NULL, after_reading INTEGER NOT NULL,
    body TEXT NOT NULL, crc INTEGER NOT NULL, PRIMARY KEY (run, seq)
);
CREATE TABLE events (
    run INTEGER, seq INTEGER, time REAL NOT NULL, after_reading INTEGER NOT NULL,
    body TEXT NOT NULL, crc INTEGER NOT NULL, PRIMARY KEY (run, seq)
);
CREATE TABLE unsent (
    run INTEGER, first_seq INTEGER, last_seq INTEGER NOT NULL, PRIMARY KEY (run, first_seq)
) WITHOUT ROWID;
CREATE INDEX readings_by_time ON readings (time);
CREATE INDEX samples_by_time ON samples (time, run, seq);
CREATE INDEX calibrations_by_time ON calibrations (time, run, seq);
CREATE INDEX events_by_time ON events (time, run, seq);
COMMIT;
PRAGMA journal_mode = WAL;
"""


class ArchiveError(Exception):
    """An archive cannot be used. The message names the file, the cause and the remedy."""


class DamageError(Exception):
    """A file is not as this program left it, although SQLite has no complaint."""


def sealed(row: tuple) -> tuple:
    """Add a row's checksum. SQLite checks its pages' structure, and passes any value in them."""
    if 0 in row:  # SQLite drops the sign of a zero, which adding 0 does too.
        row = tuple(value + 0 if isinstance(value, float) else value for value in row)
    return *row, _checksum(row)


def is_intact(row: tuple) -> bool:
    if len(row) != READING_COLUMNS:
        return row[-1] == _checksum(row[:-1])
    # A reading with none of the added values keeps the checksum that it had in format 1.
    first, added = row[:READING_CRC], row[READING_CRC + 1 :]
    return row[READING_CRC] == _checksum(first if added == NO_ESTIMATE else first + added)


def require_intact(row: tuple) -> tuple:
    """Return a row as it is, or raise `DamageError`."""
    if not is_intact(row):
        raise DamageError("a row does not match its checksum")
    return row


def _checksum(values: tuple) -> int:
    try:  # The same as below, and quicker for rows without text.
        content = struct.pack(f"<{len(values)}d", *[math.nan if v is None else v for v in values])
    except struct.error:
        content = b"".join(map(_as_bytes, values))
    return crc32(content)


def _as_bytes(value: bytes | str | float | None) -> bytes:
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, bytes):
        return value
    return struct.pack("<d", math.nan if value is None else value)


def decode_text(text: bytes) -> str:
    """Leave damaged text to the checksum, since sqlite3's own complaint has no code."""
    return text.decode(errors="replace")


def is_damage(error: BaseException) -> bool:
    return isinstance(error, DamageError) or has_code(
        error, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
    )


def has_code(error: BaseException, *codes: int) -> bool:
    """Say whether an error is SQLite's, with one of these primary result codes."""
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in codes


def companion(path: Path, ending: str) -> Path:
    return path.with_name(path.name + ending)


def size_bytes(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def open_to_read(path: Path) -> sqlite3.Connection:
    """Open an archive of a format that we know, in a way that cannot change it."""
    try:
        return _open(path, "")
    except sqlite3.OperationalError as error:
        full = error.sqlite_errorname.startswith("SQLITE_IOERR_SHM")
        if not (full or has_code(error, sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY)):
            raise
    # The log's shared index is absent and cannot be made, so no writer has the file open.
    if size_bytes(companion(path, "-wal")):
        return _open(path, "&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")
    return _open(path, "&immutable=1")


def open_to_write(path: Path) -> sqlite3.Connection:
    """Open an archive that the caller has claimed and inspected, and bring it to this format."""
    db = sqlite3.connect(path, timeout=0.2, check_same_thread=False)
    db.text_factory = decode_text
    try:
        db.execute("PRAGMA journal_mode = WAL")  # A restored copy may have lost it.
        # A commit then outlives the process at once, and a power cut cannot damage the file.
        db.executescript("PRAGMA synchronous = NORMAL; PRAGMA secure_delete = OFF")
        db.execute("PRAGMA journal_size_limit = 5000000")
        _upgrade(db)
    except BaseException:
        db.close()
        raise
    return db


def _upgrade(db: sqlite3.Connection) -> None:
    """Change format 1 to 2 in one transaction, which touches the schema and no row."""
    if db.execute("PRAGMA user_version").fetchone() != (1,):
        return
    with db:
        db.execute("BEGIN IMMEDIATE")
        for column in _ADDED_COLUMNS:
            db.execute(f"ALTER TABLE readings ADD COLUMN {column}")
        db.execute(f"PRAGMA user_version = {VERSION}")


def _open(path: Path, options: str, setup: str = "") -> sqlite3.Connection:
    db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro{options}", uri=True)
    db.text_factory = decode_text
    try:
        db.execute(setup)
        # Without this, SQLite reads no page of a file whose end is cut off.
        db.execute("PRAGMA writable_schema = ON")
        _identify(db, path)
    except BaseException:
        db.close()
        raise
    return db


def _identify(db: sqlite3.Connection, path: Path) -> None:
    (application,) = db.execute("PRAGMA application_id").fetchone()
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if application == APPLICATION_ID and version > VERSION:
        raise ArchiveError(
            f"{path} has archive format {version}, and this bellbloom knows format {VERSION}; "
            "upgrade bellbloom, or use another folder"
        )
    if not db.execute("SELECT 1 FROM sqlite_master").fetchall():
        raise DamageError("the file is empty")
    if application != APPLICATION_ID:
        raise ArchiveError(f"{path} is another program's database; use another file or folder")


def check_runs(db: sqlite3.Connection) -> None:
    for row in db.execute("SELECT * FROM runs").fetchall():
        require_intact(row[1:])
