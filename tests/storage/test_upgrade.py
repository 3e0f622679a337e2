"""An archive of format 1 is read as it is, and its next writer brings it to format 2."""

import sqlite3
import struct
import subprocess
import sys
from contextlib import closing
from zlib import crc32

import numpy as np
import pytest

from bellbloom.services.collector.intake import Intake
from bellbloom.services.messages import Encoder
from bellbloom.storage.archive import reader
from bellbloom.storage.archive.format import open_to_write
from bellbloom.storage.archive.reader import ArchiveReader
from bellbloom.storage.collection.folder import FolderStore
from support.service.subscribers import parse
from support.storage.archives import EPOCH, alter, fields, query, record, spoil_page, times, writing

COUNT = 2000
# Of the tables, only this one differs between the formats.
READINGS_1 = """
DROP TABLE readings;
CREATE TABLE readings (
    run INTEGER, seq INTEGER, time REAL NOT NULL, field_nt REAL, sigma_nt REAL,
    state INTEGER NOT NULL, crc INTEGER NOT NULL, PRIMARY KEY (run, seq)
) WITHOUT ROWID;
CREATE INDEX readings_by_time ON readings (time);
PRAGMA user_version = 1;
"""
DIE_AT = """
import os, sqlite3, sys
from pathlib import Path
from bellbloom.storage.archive.format import open_to_write
connect = sqlite3.connect
def doomed(*arguments, **options):
    db = connect(*arguments, **options)
    db.set_trace_callback(lambda statement: sys.argv[2] in statement and os._exit(9))
    return db
sqlite3.connect = doomed
db = open_to_write(Path(sys.argv[1]))
os._exit(9)
"""


@pytest.fixture
def old(tmp_path):
    """An archive of format 1, whose first two readings are unsent."""
    path = record(tmp_path, 0)
    rows = [(1, n + 1, EPOCH + n / 10, 48_000 + n / 7, 0.01, 1) for n in range(COUNT)]
    with closing(sqlite3.connect(path)) as db, db:
        db.executescript(READINGS_1)
        sealed = [(*row, crc32(struct.pack("<6d", *row))) for row in rows]
        db.executemany("INSERT INTO readings VALUES (?, ?, ?, ?, ?, ?, ?)", sealed)
        db.execute("INSERT INTO unsent VALUES (1, 1, 2)")
    return path


def form(path):
    """Return the version, and the columns of the readings."""
    return query(path, "PRAGMA user_version")[0][0], query(path, "PRAGMA table_info(readings)")


def estimated(path):
    """Return whether each reading has an estimate."""
    with ArchiveReader(path) as archive:
        found = np.hstack([rows.estimate_nt for rows in archive.rows(0, 2 * EPOCH)])
        assert archive.notes() == []
    return np.isfinite(found).tolist()


def test_a_reader_leaves_the_file_as_it_is(old):
    before = old.read_bytes()
    assert estimated(old) == [False] * COUNT
    assert old.read_bytes() == before


def test_a_damaged_page_of_the_old_format_is_passed_over(old):
    spoil_page(old, 500, lambda page: bytes(len(page)))
    assert COUNT - 150 < len(times(old)) < COUNT


def test_the_upgrade_writes_only_the_schema_so_any_size_takes_the_same_time(old, tmp_path):
    before = old.read_bytes()
    open_to_write(old).close()
    assert old.read_bytes()[4096:] == before[4096:]
    assert form(old) == form(record(tmp_path / "new", 0))
    assert form(old)[0] == 2


def test_a_service_adds_estimates_and_sends_old_readings_without_their_keys(old, tmp_path):
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 3, EPOCH + 1000), set())
        bodies = [parse(reading.body) for reading in writer.next_unsent(3, 99)]
    assert ["reason" in body for body in bodies] == [False] * 2 + [True] * 3
    assert (estimated(old), writer.damage) == ([False] * COUNT + [True] * 3, [])


def test_a_collector_adds_estimates(old, tmp_path):
    intake = Intake()
    for message in fields(Encoder("hut"), 3, EPOCH + 1000):
        intake.take_field("hut", message.body)
    with closing(FolderStore(tmp_path)) as store:
        store.open()
        assert store.add(intake.batch()).stored == 3
    assert estimated(old) == [False] * COUNT + [True] * 3


def test_a_reader_that_is_open_during_the_upgrade_goes_on(old, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 300)
    with ArchiveReader(old) as archive:
        pieces = archive.rows(0, 2 * EPOCH)
        first = next(pieces)
        record(tmp_path, 3, EPOCH + 1000)
        estimates_nt = np.hstack([rows.estimate_nt for rows in (first, *pieces)])
        assert archive.notes() == []
    assert np.isfinite(estimates_nt).tolist() == [False] * COUNT + [True] * 3


@pytest.mark.parametrize(
    ("statement", "version"),
    [("COLUMN noise_nt", 1), ("user_version = 2", 1), ("COMMIT", 1), ("after the commit", 2)],
)
def test_a_kill_leaves_one_format_or_the_other(old, tmp_path, statement, version):
    assert subprocess.run([sys.executable, "-c", DIE_AT, old, statement]).returncode == 9
    found, columns = form(old)
    assert (found, len(columns)) == (version, {1: 7, 2: 12}[version])
    assert estimated(old) == [False] * COUNT
    record(tmp_path, 3, EPOCH + 1000)
    assert estimated(old) == [False] * COUNT + [True] * 3


def test_a_table_that_a_later_version_adds_is_ignored_and_kept(tmp_path):
    alter(path := record(tmp_path, 3), "CREATE TABLE later AS SELECT 7 AS value")
    record(tmp_path, 3, EPOCH + 1)
    assert (estimated(path), query(path, "SELECT * FROM later")) == ([True] * 6, [(7,)])
