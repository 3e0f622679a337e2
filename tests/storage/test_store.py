import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bellbloom.controller.states import State
from bellbloom.services.messages import Kind
from bellbloom.storage.archive import files, reader, store, unsent
from bellbloom.storage.archive.format import SCHEMA, STATES, ArchiveError
from bellbloom.storage.archive.reader import ArchiveReader, iso_time
from bellbloom.storage.collection.ranges import Ranges
from bellbloom.storage.reading import ESTIMATE_KEYS
from support.service.subscribers import parse
from support.storage.archives import EPOCH, alter, fields, query, record, spoil_page, times, writing

DAY_S = 86_400


def folder_bytes(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def block(encoder, time_s, count=500):
    values = [None, *range(1, count)]
    content = {"time": time_s, "dt_s": 0.25, "state": "locked", "field_nt": values}
    return encoder.encode(Kind.SAMPLES, content | {"sigma_nt": values})


def test_every_state_has_its_fixed_code():
    assert STATES[:5] == ("acquiring", "locked", "calibrating", "lost", "fault")
    assert set(STATES) == set(State)


def test_all_kinds_come_back_exactly_by_time_range_while_the_writer_is_open(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 7)
    with writing(tmp_path) as (writer, encoder):
        readings = fields(encoder, 100)
        notes = [encoder.encode(kind, {"time": EPOCH + 2}) for kind in (Kind.CALIBRATION, "event")]
        writer.write([*readings, *notes, block(encoder, EPOCH), block(encoder, EPOCH + 125)])
        with ArchiveReader(tmp_path) as archive:
            table = np.hstack(list(archive.readings(EPOCH + 1, EPOCH + 5)))
            (samples,) = archive.samples(EPOCH + 124.5, EPOCH + 125.5)
            assert [*archive.calibrations(), *archive.events()] == [parse(n.body) for n in notes]
            assert list(archive.events(EPOCH + 3)) == []
            assert (archive.span(), archive.rates_hz()) == ((EPOCH, EPOCH + 9.9), [10])
    bodies = [parse(message.body) for message in readings[10:50]]
    expected = [[body[key] for body in bodies] for key in ("time", "field_nt", "sigma_nt", "valid")]
    np.testing.assert_array_equal(table, np.array(expected, float))
    np.testing.assert_array_equal(samples.field_nt, [498, 499, np.nan, 1])
    assert samples.valid.tolist() == [True, True, False, True]


def test_estimates_come_back_exactly_and_are_sent_again_as_they_were(tmp_path):
    with writing(tmp_path) as (writer, encoder):
        messages = fields(encoder, 30)
        writer.write(list(messages), set())
        assert [reading.body for reading in writer.next_unsent(30, 99)] == [
            message.body for message in messages
        ]
    with ArchiveReader(tmp_path) as archive:
        (rows,) = archive.rows(EPOCH, EPOCH + 3)
    bodies = [parse(message.body) for message in messages]
    for key in ESTIMATE_KEYS[:-1]:
        expected = np.array([body[key] for body in bodies], float)
        np.testing.assert_array_equal(getattr(rows, key), expected)
    assert rows.reason.tolist() == [body["reason"] or "" for body in bodies]
    assert set(rows.reason) == {"", "offset", "signal"}


def test_a_valid_reading_takes_under_100_bytes(tmp_path):
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 20_000, invalid_every=10**6))
    assert writer.path.stat().st_size - record(tmp_path / "empty", 0).stat().st_size < 100 * 20_000


def test_a_clock_that_steps_back_overwrites_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 5)
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 20) + fields(encoder, 20))
    record(tmp_path, 20)
    assert times(tmp_path) == sorted([EPOCH + index / 10 for index in range(20)] * 3)


def test_age_is_what_was_recorded_since_so_a_wrong_clock_wipes_nothing(tmp_path):
    keep = {"keep_days": 100 / DAY_S}
    record(tmp_path, 50, 0, source="simulate", **keep)
    with writing(tmp_path, **keep) as (writer, encoder):
        writer.write([encoder.encode(Kind.EVENT, {"time": EPOCH}), *fields(encoder, 600)])
    with writing(tmp_path, **keep) as (writer, encoder):
        future_s = EPOCH + 3650 * DAY_S
        for count, kept in ((300, 950), (400, 1050), (700, 1050)):
            writer.write(fields(encoder, count, future_s))
            writer.write([encoder.encode(Kind.CALIBRATION, {"time": future_s})])
            assert len(times(tmp_path)) == kept
            future_s += count / 10
    assert times(tmp_path)[49:51] == [4.9, EPOCH + 3650 * DAY_S + 40]
    assert query(writer.path, "SELECT count(*) FROM events") == [(0,)]
    assert query(writer.path, "SELECT seq FROM calibrations") == [(2,), (3,)]
    assert query(writer.path, "SELECT run FROM runs ORDER BY run") == [(1,), (3,)]


def test_size_is_bounded_samples_go_first_and_unsent_losses_are_counted(tmp_path):
    with writing(tmp_path, max_mb=2) as (writer, encoder):
        writer.write(fields(encoder, 1000), set())
        for _ in range(20):
            writer.write([block(encoder, EPOCH) for _ in range(25)])
            assert folder_bytes(tmp_path) <= 2e6
        assert len(times(tmp_path)) == 1000
        for step in range(1, 30):
            writer.write(fields(encoder, 1000, EPOCH + 100 * step), set())
            assert folder_bytes(tmp_path) <= 2e6
        kept = times(tmp_path)
        assert 3500 < len(kept) == 30_000 - writer.pruned_unsent < 14_000
        assert kept[-1] - kept[0] == pytest.approx((len(kept) - 1) / 10)
        assert query(writer.path, "SELECT count(*) FROM samples") == [(0,)]
    with writing(tmp_path, max_mb=2) as (writer, _):
        assert writer.threat is None


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_mb": 2}, "max_mb would delete 8"),
        ({"keep_days": 1500 / DAY_S}, "days would delete 50"),
    ],
)
@pytest.mark.slow
def test_a_lowered_limit_waits_an_hour_and_then_deletes(tmp_path, monkeypatch, limit, words):
    record(tmp_path, 30_000)
    with writing(tmp_path, **limit) as (writer, encoder):
        writer.write(fields(encoder, 10, EPOCH + 3000))
        assert words in writer.threat
        assert len(times(tmp_path)) == 30_010
        monkeypatch.setattr(store, "GRACE_S", 0)
        writer.write(fields(encoder, 1000, EPOCH + 3001))
        assert writer.threat is None
    assert folder_bytes(tmp_path) <= 1e6 or "keep_days" in limit  # A reader would add its -shm.
    assert len(times(tmp_path)) < 16_000
    with writing(tmp_path, **limit) as (writer, _):
        assert writer.threat is None


def test_a_small_archive_just_over_its_limit_waits_too(tmp_path):
    record(tmp_path, 9000)
    with writing(tmp_path, max_mb=2) as (writer, encoder):
        writer.write(fields(encoder, 1, EPOCH + 900))
        assert "max_mb would delete 3" in writer.threat
    assert query(writer.path, "SELECT count(*) FROM readings") == [(9001,)]


def test_a_limit_that_deletes_under_a_tenth_acts_at_once(tmp_path):
    record(tmp_path, 1000)
    record(tmp_path, 1, EPOCH + 100, keep_days=91 / DAY_S)
    assert len(times(tmp_path)) == 911


def test_a_real_driver_whose_readings_say_simulated_is_stored_as_simulated(tmp_path):
    with writing(tmp_path, source="moku") as (writer, encoder):
        content = {"time": EPOCH + 0.5, "field_nt": 1.0, "sigma_nt": 0.1, "valid": True}
        message = encoder.encode(Kind.FIELD, content | {"state": "locked", "simulated": True})
        writer.write([message], set())
        assert [reading.body for reading in writer.next_unsent(1, 10)] == [message.body]
    with ArchiveReader(tmp_path) as archive:
        assert (archive.sources(), archive.notes()) == ({"sim"}, [])


@pytest.mark.parametrize("ours", [True, False])
def test_an_open_reader_cannot_make_the_log_outgrow_the_limit(tmp_path, ours):
    path = record(tmp_path, 100)
    with (
        writing(tmp_path, max_mb=2) as (writer, encoder),
        ArchiveReader(path) as archive,
        closing(sqlite3.connect(path)) as other,
    ):
        chunks = archive.readings()
        next(chunks) if ours else other.executescript("BEGIN; SELECT count(*) FROM readings")
        waiting, refusal = [], ""
        for message in fields(encoder, 400, EPOCH + 10):
            waiting.append(message)
            try:
                refusal or writer.write(waiting)
            except OSError as error:
                refusal = str(error)
            assert folder_bytes(tmp_path) <= 2e6
        assert ("keeps a transaction open" in refusal) != ours
        other.rollback()
        writer.write(waiting)
    assert len(times(path)) == 500


def scribble(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 20_000)


@pytest.mark.parametrize(
    "harm",
    [
        lambda path: scribble(path, 0),
        lambda path: scribble(path, 100_000),
        lambda path: os.truncate(path, 50_000),
        lambda path: os.truncate(path, 0),
    ],
)
def test_a_damaged_file_is_set_aside_whole_with_its_log(tmp_path, harm):
    path = record(tmp_path, 3000)
    harm(path)
    before = path.read_bytes()
    Path(f"{path}-wal").write_bytes(b"log")
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 5))
    (aside,) = tmp_path.glob("*.damaged-*Z")
    assert (aside.read_bytes(), Path(f"{aside}-wal").read_bytes()) == (before, b"log")
    assert aside.name in writer.damage[0]
    assert len(times(tmp_path)) == 5


def test_damage_met_later_is_set_aside_with_the_rows_in_its_log(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_CHECK_BYTES", 0)
    path = record(tmp_path, 5)
    ((page,),) = query(path, "SELECT rootpage FROM sqlite_master WHERE name = 'events_by_time'")
    with path.open("r+b") as file:
        file.seek(4096 * (page - 1))
        file.write(b"\xff" * 4096)
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 10))
        assert not writer.damage
        writer.write([encoder.encode(Kind.EVENT, {"time": EPOCH}), *fields(encoder, 3)])
    (aside,) = tmp_path.glob("*.damaged-*Z")
    assert Path(f"{aside}-wal").stat().st_size
    assert (len(times(aside)), len(times(path))) == (15, 3)


@pytest.mark.parametrize(
    ("pragma", "words"), [("user_version = 3", "format 3"), ("application_id = 1", "another")]
)
def test_a_file_that_is_not_ours_to_write_is_refused_and_untouched(tmp_path, pragma, words):
    path = record(tmp_path, 5)
    with closing(sqlite3.connect(path)) as db:
        db.execute(f"PRAGMA {pragma}")
    before = path.read_bytes()
    for use in (times, lambda folder: record(folder, 5)):
        with pytest.raises(ArchiveError, match=f"hut.sqlite .*{words}"):
            use(tmp_path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [
        *("field_nt = 0", "field_nt = 'x'", "sigma_nt = NULL", "time = 1e300", "state = 99"),
        *("estimate_nt = 1", "noise_nt = 1", "offset_sigma_nt = NULL", "adjustment_nt = 0"),
        "reason = 'gap'",
        "noise_nt = NULL, offset_sigma_nt = NULL, adjustment_nt = NULL",
    ],
)
def test_a_changed_value_is_neither_read_nor_forwarded(tmp_path, change):
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 5), set())
    alter(writer.path, f"UPDATE readings SET {change} WHERE seq = 3")
    with ArchiveReader(tmp_path) as archive:
        assert archive.span() == (EPOCH, EPOCH + 0.4)
        assert (len(next(archive.readings()).time_s), len(archive.notes())) == (4, 1)
    with writing(tmp_path) as (writer, _):
        assert writer.next_unsent(0, 10) == []
    assert "checksum" in writer.damage[0]


def test_changed_samples_and_events_are_left_out(tmp_path):
    with writing(tmp_path) as (writer, encoder):
        writer.write([block(encoder, EPOCH), encoder.encode(Kind.EVENT, {"time": EPOCH})])
    alter(writer.path, "UPDATE samples SET field_nt = zeroblob(4000)")
    alter(writer.path, "UPDATE events SET body = CAST(x'ff' AS TEXT)")
    with ArchiveReader(tmp_path) as archive:
        assert [*archive.samples(), *archive.events()] == []


@pytest.mark.parametrize(
    "change", ["runs SET rate_hz = 1e-9", "readings SET seq = 1e12 WHERE seq = 5"]
)
def test_damage_cannot_make_readings_expire(tmp_path, change):
    alter(record(tmp_path, 5), f"UPDATE {change}")
    record(tmp_path, 1)
    (aside,) = tmp_path.glob("*.damaged-*Z")
    assert query(aside, "SELECT count(*) FROM readings") == [(5,)]


def test_reading_goes_on_past_a_long_stretch_of_changed_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 5)
    alter(record(tmp_path, 40), "UPDATE readings SET field_nt = 0 WHERE seq BETWEEN 12 AND 30")
    assert times(tmp_path) == [EPOCH + n / 10 for n in range(40) if not 11 <= n < 30]


@pytest.mark.slow
def test_any_one_bad_page_costs_no_row_but_its_own_and_a_loss_is_told(tmp_path):
    record(tmp_path, 500)
    whole = record(tmp_path, 500, EPOCH + 50).read_bytes()
    expected, path, losses = times(tmp_path), tmp_path / "hut.sqlite", []
    ((root,),) = query(path, "SELECT rootpage FROM sqlite_master WHERE name = 'readings'")
    for page in set(range(2, len(whole) // 4096 + 1)) - {root}:
        start = 4096 * (page - 1)
        path.write_bytes(whole[:start] + b"\xff" * 4096 + whole[start + 4096 :])
        with ArchiveReader(path) as archive:
            found = [time_s for chunk in archive.readings() for time_s in chunk.time_s.tolist()]
            lost = set(expected) - set(found)
            assert found == sorted(set(expected) - lost)
            assert len(archive.losses()) == bool(lost)
            assert archive.rates_hz() == [10]
        losses += lost
    assert sorted(losses) == expected


def half_the_cells(page):
    """Leave a page that SQLite takes for sound."""
    return page[:3] + (int.from_bytes(page[3:5]) // 2).to_bytes(2) + page[5:]


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("seq", [2, 502, 999])
def test_rows_that_sqlite_passes_over_are_saved_or_told(tmp_path, monkeypatch, seq, index):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 170)
    expected = times(path := record(tmp_path, 1000))
    spoil_page(path, seq, half_the_cells, index)
    with ArchiveReader(path) as archive:
        found = [time_s for chunk in archive.readings() for time_s in chunk.time_s.tolist()]
        lost = sorted(set(expected) - set(found))
        assert (bool(lost), len(archive.losses()), len(archive.notes())) == (not index,) * 2 + (1,)
        assert index or f"from {iso_time(lost[0])} to {iso_time(lost[-1])}" in archive.losses()[0]
    assert found == sorted(set(expected) - set(lost))


def test_gaps_and_rows_that_come_or_go_during_a_reading_are_no_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 5)
    record(tmp_path, 30)
    alter(path := record(tmp_path, 30), "DELETE FROM readings WHERE seq % 4 = 0")
    with writing(tmp_path) as (writer, encoder), ArchiveReader(path) as archive:
        for step, _ in zip(range(30), archive.readings(), strict=False):
            writer.write(fields(encoder, 2, EPOCH + step % 3))
            alter(path, "DELETE FROM readings WHERE run = 1")
        assert archive.notes() == []


def test_a_negative_zero_is_no_damage(tmp_path):
    content = {"time": EPOCH, "field_nt": -0.0, "sigma_nt": 0.1, "state": "locked"}
    with writing(tmp_path) as (writer, encoder):
        writer.write([encoder.encode(Kind.FIELD, content)])
    assert times(tmp_path) == [EPOCH]


def test_a_file_whose_end_is_cut_off_gives_the_rows_before(tmp_path):
    path = record(tmp_path, 3000)
    os.truncate(path, path.stat().st_size - 5 * 4096)
    with ArchiveReader(path) as archive:
        assert 2500 < sum(len(chunk.time_s) for chunk in archive.readings()) < 3000
        assert "to the end cannot be read" in archive.notes()[0]


@pytest.mark.parametrize("later", [0, 3])
def test_a_file_that_is_moved_takes_its_latest_rows_along(tmp_path, later):
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 5))
        moved = writer.path.rename(tmp_path / "moved")
        writer.write(fields(encoder, later))
    assert (len(times(moved)), writer.damage) == (5, [])
    assert not later or len(times(writer.path)) == later


@pytest.mark.parametrize("restored", [0, 7])
def test_the_log_of_a_deleted_or_replaced_file_is_kept_apart(tmp_path, restored):
    with writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 500))
        writer.path.unlink()
        if restored:
            record(tmp_path / "backup", restored).rename(writer.path)
        writer.write(fields(encoder, 3))
    (aside,) = tmp_path.glob("*.damaged-*")
    assert aside.name in writer.damage[0]
    assert len(times(writer.path)) == restored + 3


def test_a_restored_copy_is_written_in_wal_mode(tmp_path):
    alter(record(tmp_path / "old", 5), f"VACUUM INTO '{tmp_path}/hut.sqlite'")
    path = record(tmp_path, 3)
    assert (query(path, "PRAGMA journal_mode"), len(times(path))) == ([("wal",)], 8)


def test_a_folder_that_is_taken_away_is_made_again(tmp_path):
    with writing(tmp_path / "a") as (writer, encoder):
        writer.write(fields(encoder, 5))
        shutil.rmtree(tmp_path / "a")
        writer.write(fields(encoder, 3))
    assert len(times(tmp_path / "a")) == 3


READ_AS_NOBODY = """
import os, sys
from bellbloom.storage.archive.reader import ArchiveReader
if os.getuid() == 0:
    os.setuid(65534)
for folder in sys.argv[1:]:
    with ArchiveReader(folder) as reader:
        print(sum(len(chunk.time_s) for chunk in reader.readings()))
"""


def test_read_only_copies_can_be_read_with_or_without_a_log(tmp_path):
    record(tmp_path, 5)
    # Permissions do not bind root, and another user cannot reach tmp_path.
    with tempfile.TemporaryDirectory() as name, writing(tmp_path) as (writer, encoder):
        writer.write(fields(encoder, 10))
        copies = [Path(name, f"copy {count}?#%") for count in (1, 2, 3)]
        for count, copy in enumerate(copies, 1):
            copy.mkdir()
            for ending in ("", "-wal", "-shm")[:count]:
                Path(shutil.copy(f"{writer.path}{ending}", copy)).chmod(0o444)
            copy.chmod(0o555)
        Path(name).chmod(0o755)
        result = subprocess.run(
            [sys.executable, "-c", READ_AS_NOBODY, *copies], capture_output=True, text=True
        )
    assert result.stdout.split() == ["5", "15", "15"], result.stderr


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(1, 30), st.integers(0, 4))))
def test_a_collectors_ranges_behave_as_a_set(stretches):
    ranges = Ranges((first, first + more) for first, more in stretches)
    numbers = {first + n for first, more in stretches for n in range(more + 1)}
    assert list(ranges) == list(unsent.ranges(numbers))
    assert {number for number in range(40) if number in ranges} == numbers
    assert ranges.gaps(5, 25) == list(unsent.ranges(set(range(5, 26)) - numbers))


@settings(max_examples=40)
@given(st.lists(st.sets(st.integers(1, 30)), min_size=1, max_size=4))
def test_ranges_behave_as_a_set(sets):
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(SCHEMA)
        left = set(sets[0])
        for first, last in unsent.ranges(left):
            unsent.add(db, 1, first, last)
        for gone in sets[1:]:
            assert sum(unsent.remove(db, 1, *ends) for ends in unsent.ranges(gone)) == len(
                left & gone
            )
            left -= gone
        rows = db.execute("SELECT first_seq, last_seq FROM unsent").fetchall()
    assert [seq for first, last in rows for seq in range(first, last + 1)] == sorted(left)
