import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from bellbloom.analysis.noise import sources
from bellbloom.services.messages import Kind
from bellbloom.storage.archive.timeline import Timeline
from support.storage.archives import EPOCH, writing
from support.storage.observatory import add_run, bellbloom


def noise(*arguments):
    result = bellbloom("noise", "--json", *arguments)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout) | {"notes": result.stderr}


def white(time_s):
    return 50_000 + np.random.default_rng(0).normal(0, 1e-3, len(time_s))


@pytest.mark.slow
def test_readings_and_samples_of_one_run_have_the_same_floor(tmp_path):
    options = "--duration", 20, "--rate", 50, "--set", "archive.samples=true"
    bellbloom("simulate", *options, "--archive", tmp_path, "--out", tmp_path / "run.csv")
    bellbloom("export", tmp_path, "--out", tmp_path / "export.csv")
    samples, readings = noise(tmp_path, "--samples"), noise(tmp_path)
    assert (samples["rate_hz"], samples["droop_corrected"]) == (1000, False)
    assert (readings["rate_hz"], readings["droop_corrected"]) == (50, True)
    frequency_hz, density = np.array([readings["frequency_hz"], readings["asd_pt_rthz"]])
    assert 19 < frequency_hz[-1] <= 20
    assert density[frequency_hz > 14].mean() == pytest.approx(samples["floor_pt_rthz"], rel=0.12)
    for name in "run.csv", "export.csv":
        table = noise(tmp_path / name)
        assert "taken for filtered" in table["notes"]
        assert table["asd_pt_rthz"] == pytest.approx(readings["asd_pt_rthz"], rel=0.02)
        assert table["adev_pt"] == pytest.approx(readings["adev_pt"], rel=0.02)
    assert not noise(tmp_path / "run.csv", "--samples")["droop_corrected"]


@pytest.mark.parametrize("shape", [white, lambda time_s: (white(time_s) - 50_000).cumsum()])
def test_a_table_that_was_never_filtered_is_not_corrected(tmp_path, shape):
    add_run(tmp_path, 0, 300, shape)
    bellbloom("export", tmp_path, "--out", tmp_path / "export.csv")
    result = noise(tmp_path / "export.csv")
    assert not result["droop_corrected"]
    if shape is white:
        assert result["floor_pt_rthz"] == pytest.approx(1 / np.sqrt(5), rel=0.05)
        assert result["adev_pt"][0] == pytest.approx(1, rel=0.05)


def test_estimates_give_the_noise_without_the_corrections_to_the_zero(tmp_path):
    time_s = np.arange(3000) / 10
    adjustments_nt = np.random.default_rng(1).normal(0, 0.1, 3000).cumsum()
    withheld = {"field_nt": None, "sigma_nt": None, "valid": False, "state": "locked"}
    withheld |= {"noise_nt": 1e-3, "offset_sigma_nt": 2.0, "reason": "offset"}
    with writing(tmp_path) as (writer, encoder):
        for at_s, field_nt, adjustment_nt in np.c_[time_s, white(time_s), adjustments_nt].tolist():
            values = {"estimate_nt": field_nt + adjustment_nt, "adjustment_nt": adjustment_nt}
            writer.write([encoder.encode(Kind.FIELD, {"time": EPOCH + at_s} | withheld | values)])
    bellbloom("export", tmp_path, "--out", tmp_path / "export.csv")
    for source in tmp_path, tmp_path / "export.csv":
        assert "it has 0 valid readings" in bellbloom("noise", source).stderr
        result = noise(source, "--estimates")
        assert (result["readings"], result["estimates"]) == (3000, True)
        assert result["adev_pt"][0] == pytest.approx(1, rel=0.05)
        assert "estimate_nt less adjustment_nt" in result["notes"]


def test_estimates_are_those_of_simulate_in_its_table_and_its_archive(tmp_path):
    options = "--duration=4", "--rate=50", "--archive", tmp_path, "--out", tmp_path / "run.csv"
    bellbloom("simulate", *options, "--set=lock.max_sigma_nt=0.001", "--set=sim.atoms=rb87")
    stored, table = (noise(source, "--estimates") for source in (tmp_path, tmp_path / "run.csv"))
    assert table["readings"] == stored["readings"] > 80
    assert table["adev_pt"] == pytest.approx(stored["adev_pt"], rel=0.02)


def test_a_source_without_estimates_says_so(tmp_path):
    add_run(tmp_path, 0, 30, white)
    (tmp_path / "log.csv").write_text("time_s,field_nt\n0,50000\n1,50000\n")
    for arguments, words in (
        ([tmp_path], "it has 0 estimates"),
        ([tmp_path / "log.csv"], "no column estimate_nt; leave out --estimates"),
        ([tmp_path, "--samples"], "samples have none"),
    ):
        result = bellbloom("noise", "--estimates", *arguments)
        assert (result.exit_code, words in result.stderr) == (2, True)


def test_a_part_is_chosen_alike_in_an_archive_and_its_export(tmp_path):
    add_run(tmp_path, 0.3, 100, white)
    add_run(tmp_path, 200, 250, white, rate_hz=3)
    bellbloom("export", tmp_path, "--out", tmp_path / "export.csv")
    for source in tmp_path, tmp_path / "export.csv":
        whole = noise(source)
        assert (whole["readings"], "left out" in whole["notes"]) == (997, True)
        part = noise(source, "--start", "2026-03-29T00:03:30", "--end", "2026-03-29T00:04:00")
        assert (part["readings"], part["rate_hz"]) == (90, 3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [white, lambda _: 50_000.0])
def test_the_table_and_the_plot_carry_units(tmp_path, shape):
    add_run(tmp_path, 0, 30, shape)
    result = bellbloom("noise", tmp_path, "--plot", tmp_path / "noise.svg")
    assert result.exit_code == 0
    for text in result.stdout, (tmp_path / "noise.svg").read_text(encoding="utf-8"):
        assert ("(pT/√Hz)" in text, "(pT)" in text) == (True, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["absent.csv"], "cannot read"),
        (["short.csv"], "at least 16"),
        (["one.csv"], "at least 16"),
        (["short.csv", "--start", "2026-01-01"], "not dates"),
        (["short.csv", "--sensor", "hut"], "--sensor"),
        ([".", "--samples"], "archive.samples = true"),
        ([".", "--end", "2020-01-01"], "runs from 2026-03-29"),
        ([".", "--plot", "noise.doc"], ".png"),
        (["short.csv", "--credentials", "secret"], "--credentials"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    add_run(tmp_path, 0, 10, white)
    (tmp_path / "short.csv").write_text("time_s,field_nt\n0,1\n1,2\n2,\n")
    (tmp_path / "one.csv").write_text("time_s,field_nt\n0,1\n")
    result = bellbloom("noise", *arguments)
    assert (result.exit_code, words in result.stderr) == (2, True)


def gappy(time_s):
    return np.where(time_s % 100 < 0.25, np.nan, white(time_s))


def test_batches_leave_no_seams(tmp_path, monkeypatch):
    add_run(tmp_path, 0, 1000, gappy)
    whole = noise(tmp_path)
    monkeypatch.setattr(sources, "BATCH_READINGS", 1)
    monkeypatch.setattr(Timeline, "window_s", 77.0)
    parts = noise(tmp_path)
    assert (parts["readings"], parts["gaps"], parts["skipped"]) == (9970, 9, 30)
    for key in "mean_nt", "asd_pt_rthz", "adev_pt", "pairs":
        assert parts[key] == pytest.approx(whole[key], rel=1e-6)


def test_skipped_rows_are_told(tmp_path):
    with closing(sqlite3.connect(add_run(tmp_path, 0, 50, gappy))) as db, db:
        db.execute("UPDATE readings SET field_nt = 1 WHERE seq = 200")
    result = noise(tmp_path)
    assert (result["readings"], result["skipped"]) == (496, 3)
    assert "3 of 499 rows are left out" in result["notes"]
    assert "damaged" in result["notes"]


@pytest.mark.parametrize("source", ["moku", "sim"])
def test_simulated_data_say_so(tmp_path, source):
    add_run(tmp_path, 0, 20, white, source=source)
    bellbloom("export", tmp_path, "--out", tmp_path / "export.csv")
    for result in noise(tmp_path, "--sensor", "hut"), noise(tmp_path / "export.csv"):
        assert result["simulated"] == ("simulated" in result["notes"]) == (source == "sim")


def test_a_slower_scalar_instrument_is_analysed_at_its_own_rate(tmp_path):
    rows = [
        f"2025-01-02 03:{n // 60:02}:{n % 60:02}.000 002 1.0 2.0 3.0 {99999 if n % 10 else f:.2f}\n"
        for n, f in enumerate(50_000 + np.random.default_rng(0).normal(0, 1, 600))
    ]
    (tmp_path / "abc.sec").write_text("DATE TIME DOY ABCX ABCY ABCZ ABCF\n" + "".join(rows))
    result = noise(tmp_path / "abc.sec")
    assert (result["readings"], result["rate_hz"], result["gaps"]) == (60, 0.1, 0)


@pytest.mark.parametrize("stamp", ["jittered", "ticked"])
def test_a_log_stamped_by_a_computer_keeps_its_rate_and_its_gap(tmp_path, stamp):
    random = np.random.default_rng(0)
    time_s = np.delete(np.arange(4000) / 20, slice(2000, 2040))
    late_s = random.uniform(0, 0.014, len(time_s)) if stamp == "jittered" else -time_s % (1 / 64)
    table = np.column_stack((time_s + late_s, random.normal(5e4, 1, len(time_s))))
    np.savetxt(tmp_path / "log.csv", table, "%.3f", ",", header="time_s,field_nt", comments="")
    result = noise(tmp_path / "log.csv")
    assert result["rate_hz"] == pytest.approx(20, rel=1e-3)
    assert result["floor_pt_rthz"] == pytest.approx(1e3 / 10**0.5, rel=0.1)
    assert result["readings"] > 3950
    assert 1 <= result["gaps"] <= 3
    assert "jitter" in result["notes"]
