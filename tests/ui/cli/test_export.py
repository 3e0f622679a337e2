import csv
import gzip
import io
import json
import sys
import time
from datetime import datetime

import numpy as np
import pytest
from typer.testing import CliRunner

from bellbloom.storage.archive import reader
from bellbloom.storage.archive.reader import ArchiveReader
from bellbloom.ui.cli.main import app
from support.storage.archives import EPOCH, alter, fields, query, record, times, writing

# Clocks in Berlin went from 02:00 to 03:00 at this moment.
CHANGE_S = datetime.fromisoformat("2026-03-29T01:00:00Z").timestamp()
NUMBERS = "field_nt", "sigma_nt", "estimate_nt", "noise_nt", "offset_sigma_nt", "adjustment_nt"


def bellbloom(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def berlin():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    "start", ["2026-03-29T00:59:59Z", "2026-03-29 00:59:59", "2026-03-29T01:59:59+01:00"]
)
def test_export_is_utc_on_a_clock_change_day(tmp_path, berlin, start):
    path, out = record(tmp_path, 100, CHANGE_S - 5), tmp_path / "out.csv"
    options = "--start", start, "--end", "2026-03-29T01:00:01Z", "--json"
    result = bellbloom("export", tmp_path, "--format", "csv", "--out", out, *options)
    rows = read(out)
    assert json.loads(result.stdout)["rows"] == len(rows) == 20
    assert [row["time"] for row in rows[9:11]] == [
        "2026-03-29T00:59:59.900000Z",
        "2026-03-29T01:00:00.000000Z",
    ]
    assert list(rows[1].values())[1:5] == ["", "", "0", "0"]
    stored = query(path, "SELECT field_nt, sigma_nt, 1 FROM readings WHERE seq = 41")
    assert [tuple(float(rows[0][key]) for key in ("field_nt", "sigma_nt", "valid"))] == stored


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["."], "holds a, b; choose one with --sensor"),
        ([".", "--sensor", "../a"], "holds a, b"),
        (["a.sqlite", "--sensor", "b"], "holds the sensor a"),
        (["absent"], "No such file"),
        (["out.csv"], "is not an archive"),
        (["torn"], "is damaged"),
        (["a.sqlite", "--start", "29/03/2026"], "give ISO 8601"),
        (["a.sqlite", "--start", "2026-03-29", "--end", "2026-03-28"], "must be later"),
        (["a.sqlite", "--out", "b.sqlite"], "an archive's file"),
        (["a.sqlite", "--out", "a.sqlite-wal"], "an archive's file"),
        (["a.sqlite", "--out", "absent/out.csv"], "cannot write"),
        (["a.sqlite", "--out", "."], "cannot write"),
        (["a.sqlite", "--out", "-", "--json"], "both need standard output"),
        (["a.sqlite", "--out", "-", "--format", "iaga2002"], "give --out a folder"),
        (["a.sqlite", "--minus", "a"], "another sensor"),
        (["a.sqlite", "--minus", "../b"], "choose one with --minus"),
        (["a.sqlite", "--minus", "b", "--samples"], "no times in common"),
        (["a.sqlite", "--minus", "b", "--format", "iaga2002"], "--minus is for"),
    ],
)
def test_export_refuses_bad_input_and_keeps_the_old_file(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    whole = record(tmp_path, 300, sensor="a").read_bytes()
    record(tmp_path, 1, sensor="b")
    (tmp_path / "torn").write_bytes(whole[:100] + b"\xff" * 3996 + whole[4096:])
    (tmp_path / "out.csv").write_text("old")
    result = bellbloom("export", "--out", "out.csv", *arguments)
    assert (result.exit_code, (tmp_path / "out.csv").read_text()) == (2, "old")
    assert words in result.stderr
    assert not list(tmp_path.glob("*.partial"))


def test_each_row_holds_what_its_message_held(tmp_path):
    with writing(tmp_path) as (writer, encoder):
        messages = fields(encoder, 14)
        writer.write(list(messages))
    bellbloom("export", tmp_path, "--out", tmp_path / "out.csv")
    for row, message in zip(read(tmp_path / "out.csv"), messages, strict=True):
        body = json.loads(message.body)
        for key in *NUMBERS, "reason":
            assert row[key] == ("" if body[key] is None else str(body[key]))


def test_minus_subtracts_estimates_too(tmp_path):
    record(tmp_path, 14, sensor="a")
    record(tmp_path, 14, EPOCH + 0.5, sensor="b")
    for name, options in ("a", []), ("b", []), ("a", ["--minus=b"]):
        out = tmp_path / f"{name}{len(options)}.csv"
        bellbloom("export", tmp_path, "--sensor", name, *options, "--out", out)
    a, b, both = (read(tmp_path / f"{name}.csv") for name in ("a0", "b0", "a1"))
    assert [row["reason"] for row in both] == ["", "signal", *[""] * 4, "signal", "", "offset"]
    assert [row["estimate_nt"] == "" for row in both] == [r["reason"] == "signal" for r in both]
    one, two, found = (
        np.array([row[key] for key in NUMBERS[2:]], float) for row in (a[13], b[8], both[8])
    )
    assert found.tolist() == np.where([1, 0, 0, 1], one - two, np.hypot(one, two)).tolist()


def test_an_empty_export_says_what_there_is(tmp_path):
    record(tmp_path, 11, CHANGE_S)
    result = bellbloom("export", tmp_path, "--out", tmp_path / "out.csv", "--end", "2020-01-01")
    assert result.exit_code == 0
    assert "from 2026-03-29T01:00:00Z to 2026-03-29T01:00:01Z" in result.stderr


def test_export_warns_of_damaged_rows_and_of_simulated_ones_among_the_real(tmp_path):
    export = "export", tmp_path, "--out", tmp_path / "out.csv"
    path = record(tmp_path, 11, source="sim")
    assert bellbloom(*export).stderr == ""
    record(tmp_path, 10, EPOCH + 60)
    assert "from 2027-01-15T08:00:00Z to 2027-01-15T08:00:01Z" in bellbloom(*export).stderr
    assert bellbloom(*export, "--start", "2027-01-15T08:00:02Z").stderr == ""
    alter(path, "UPDATE readings SET field_nt = 0 WHERE run = 2 AND seq = 3")
    result = bellbloom(*export)
    assert result.exit_code == 1
    assert "damaged rows: readings from 2027-01-15T08:01:00Z to" in result.stderr
    assert len(read(tmp_path / "out.csv")) == 20


def test_export_passes_a_bad_page_and_names_it_and_the_files_set_aside(tmp_path):
    record(tmp_path, 5).write_text("not a database" * 100)
    path, out = record(tmp_path, 1000), tmp_path / "out.csv"
    (aside,) = tmp_path.glob("*.damaged-*Z")
    content = bytearray(path.read_bytes())
    ((field_nt,),) = query(path, "SELECT field_nt FROM readings WHERE seq = 500")
    start = content.index(np.array(field_nt, ">f8").tobytes()) // 4096 * 4096
    content[start : start + 4096] = bytes(4096)
    path.write_bytes(content)
    result = bellbloom("export", tmp_path, "--out", out)
    stamps = [row["time"] for row in read(out)]
    (gap,) = np.flatnonzero(np.diff([datetime.fromisoformat(s).timestamp() for s in stamps]) > 1)
    assert (result.exit_code, 880 < len(stamps) < 1000) == (1, True)
    assert f"from {stamps[gap][:19]}Z to {stamps[gap + 1][:19]}Z cannot be read" in result.stderr
    assert aside.name in result.stderr


def test_a_file_its_gzip_and_standard_output_hold_the_same_and_say_simulated(tmp_path):
    record(tmp_path, 10, source="sim")
    record(tmp_path, 10, EPOCH + 1)
    plain, packed = tmp_path / "out.csv", tmp_path / "out.csv.gz"
    *_, piped = (bellbloom("export", tmp_path, "--out", out) for out in (plain, packed, "-"))
    assert plain.read_bytes() == gzip.decompress(packed.read_bytes()) == piped.stdout_bytes
    assert [row["simulated"] for row in read(plain)] == ["1"] * 10 + ["0"] * 10


@pytest.mark.slow
def test_parquet_holds_what_csv_holds(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    record(tmp_path, 20, source="sim")
    for name in "out.csv", "out.parquet", "out.parquet.gz":
        assert bellbloom("export", tmp_path, "--out", tmp_path / name).exit_code == 0
    expected = [
        {"time": datetime.fromisoformat(row["time"])}
        | {key: float(row[key]) if row[key] else None for key in NUMBERS}
        | {"reason": row["reason"] or None}
        | {key: row[key] == "1" for key in ("valid", "simulated")}
        for row in read(tmp_path / "out.csv")
    ]
    for content in (
        (tmp_path / "out.parquet").read_bytes(),
        gzip.decompress((tmp_path / "out.parquet.gz").read_bytes()),
        bellbloom("export", tmp_path, "--format=parquet", "--out=-").stdout_bytes,
    ):
        assert parquet.ParquetFile(io.BytesIO(content)).read().to_pylist() == expected


def test_parquet_without_pyarrow_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    result = bellbloom("export", record(tmp_path, 1), "--format=parquet", "--out=-")
    assert (result.exit_code, "bellbloom[parquet]" in result.stderr) == (2, True)


def test_minus_subtracts_on_the_times_that_both_have_once(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_READINGS_A_PAGE", 7)
    first = record(tmp_path, 100, sensor="a")
    second = record(tmp_path, 100, EPOCH + 2, sensor="b", source="sim")
    record(tmp_path, 10, EPOCH + 5, sensor="b", source="sim")
    result = bellbloom("export", first, "--minus=b", "--out", tmp_path / "out.csv")
    text = "SELECT field_nt, sigma_nt FROM readings WHERE run = 1"
    a, b = np.array(query(first, text), float)[20:], np.array(query(second, text), float)[:80]
    expected = np.c_[a[:, 0] - b[:, 0], np.hypot(a[:, 1], b[:, 1]), np.ones(80)]
    keys = "field_nt", "sigma_nt", "simulated"
    found = [[float(row[key] or "nan") for key in keys] for row in read(tmp_path / "out.csv")]
    np.testing.assert_array_equal(found, np.delete(expected, range(30, 40), axis=0))
    assert "20 readings are left out" in result.stderr


def test_simulate_refuses_a_limit_that_would_delete_much(tmp_path):
    record(tmp_path, 20_000, sensor="sim", source="sim")
    result = bellbloom("simulate", "--archive", tmp_path, "--set=archive.max_mb=2")
    assert (result.exit_code, "max_mb would delete" in result.stderr) == (2, True)


def test_export_to_a_redirected_stream_keeps_what_the_file_held(tmp_path):
    record(tmp_path, 2)
    with (tmp_path / "all.csv").open("a") as file:
        print("earlier", file=file, flush=True)
        result = bellbloom("export", tmp_path, "--out", f"/dev/fd/{file.fileno()}")
    lines = (tmp_path / "all.csv").read_text().splitlines()
    assert (lines[0], len(lines), result.stdout) == ("earlier", 4, "")


def test_simulate_stores_the_records_dates_and_what_its_csv_holds(tmp_path, berlin):
    field = tmp_path / "abc.sec"
    field.write_text(
        " Format                 IAGA-2002                                    |\n"
        "DATE       TIME         DOY     ABCX      ABCY      ABCZ      ABCF   |\n"
        "2003-10-29 06:00:00.000 302     88888.00  88888.00  88888.00  48000.00\n"
        "2003-10-29 06:00:10.000 302     88888.00  88888.00  88888.00  48010.00\n"
    )
    options = "--field", field, "--start", 3, "--duration", 3, "--rate", 5, "--archive", tmp_path
    tiny = "--set", "archive.keep_days=1e-6"
    assert bellbloom("simulate", *options, *tiny, "--out", tmp_path / "sim.csv").exit_code == 0
    bellbloom("export", tmp_path, "--out", tmp_path / "out.csv")
    rows, simulated = read(tmp_path / "out.csv"), read(tmp_path / "sim.csv")
    assert (len(rows), rows[0]["time"]) == (15, "2003-10-29T06:00:03.000000Z")
    assert [row["valid"] for row in rows] == [row["valid"] for row in simulated]
    assert float(rows[10]["field_nt"]) == pytest.approx(48_005, abs=0.02)
    with ArchiveReader(tmp_path) as archive:
        assert next(archive.calibrations())["dark_rate"] == pytest.approx(1899, rel=0.02)
        assert "lock_acquired" in [event["name"] for event in archive.events()]
    again = bellbloom("simulate", *options)
    assert (again.exit_code, "already holds" in again.stderr) == (2, True)


def test_simulate_without_dates_starts_in_2000_and_can_keep_samples(tmp_path):
    options = "--set", "output.rate_hz=4", "--set", "archive.samples=true"
    bellbloom("simulate", "--duration", 1, "--archive", tmp_path, *options)
    assert times(tmp_path) == [946_684_800 + index / 4 for index in range(4)]
    bellbloom("export", tmp_path, "--samples", "--out", tmp_path / "out.csv")
    assert len(read(tmp_path / "out.csv")) == 1000


def test_simulate_refuses_a_real_sensors_archive_and_a_bad_folder(tmp_path):
    path = record(tmp_path, 1, sensor="sim")
    for folder, words in ((tmp_path, "a real sensor's"), (path, "cannot write")):
        result = bellbloom("simulate", "--archive", folder)
        assert (result.exit_code, words in result.stderr) == (2, True)
