import csv
import json

import numpy as np
import pytest
from typer.testing import CliRunner

from bellbloom.analysis.simulation.csv_file import _decimal, _signed
from bellbloom.analysis.simulation.fields import through_window
from bellbloom.ui.cli.main import app


def bellbloom(*arguments):
    return CliRunner().invoke(app, ["simulate", *map(str, arguments)])


@pytest.fixture
def ramp(tmp_path):
    path = tmp_path / "ramp.csv"
    path.write_text("time_s,field_nt\n0,48000\n100,48500\n")
    return path


def read(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_the_summary_is_that_of_the_rows(ramp, tmp_path):
    result = bellbloom("--field", ramp, "--start", 98, "--out", tmp_path / "out.csv", "--json")
    summary, rows = json.loads(result.stdout), read(tmp_path / "out.csv")
    assert ",".join(rows[0]) == (
        "time_s,field_nt,sigma_nt,valid,state,pwm_hz,duty,pump_v,true_field_nt,true_pumped_rate"
    )
    assert [float(row["time_s"]) for row in rows] == pytest.approx(98 + np.arange(2000) / 1000)
    assert all((row["valid"] == "0") == (row["field_nt"] == "") for row in rows)
    valid = [row for row in rows if row["valid"] == "1"]
    errors_nt = [float(row["field_nt"]) - 48000 - 5 * float(row["time_s"]) for row in valid]
    assert summary["rms_error_nt"] == pytest.approx(np.sqrt(np.mean(np.square(errors_nt))), 1e-3)
    assert summary["valid_fraction"] == len(valid) / len(rows)
    assert summary["lock_time_s"] == pytest.approx(float(valid[0]["time_s"]) - 98)
    assert (summary["calibrations"], summary["relocks"]) == (1, 0)


def test_numbers_are_written_as_python_writes_them():
    values = np.append(10 ** np.random.default_rng(0).uniform(-8, 6, 500), [0, 9.9999999, 1e4])
    for places in 1, 4, 6:
        written = [bytes(row[row != 0]).decode() for row in _decimal(values, places)]
        assert written == [f"{value:.{places}f}" for value in values]


def test_signed_numbers_are_written_and_unknown_ones_left_empty():
    values = np.array([-12.5, -1e-6, -1e-9, -0.0, 0.25, 48_000, np.nan, np.inf, 1e300])
    written = [bytes(row[row != 0]).decode() for row in _signed(values, 6)]
    assert written[:4] == ["-12.500000", "-0.000001", "0.000000", "0.000000"]
    assert written[4:] == ["0.250000", "48000.000000", "", "", "100000000000.000000"]


def test_readings_that_are_withheld_still_have_their_estimates(tmp_path):
    options = "--duration=4", "--rate=10", "--set=lock.max_sigma_nt=0.001", "--set=sim.atoms=rb87"
    summary = json.loads(bellbloom(*options, "--out", tmp_path / "out.csv", "--json").stdout)
    rows = read(tmp_path / "out.csv")
    assert [value for key, value in rows[0].items() if key.endswith("_nt")].count("") == 6
    estimates = [row for row in rows if row["estimate_nt"]]
    assert summary["field_estimated_fraction"] == len(estimates) / len(rows) > 0.4
    assert summary["field_valid_fraction"] < 0.1
    assert all(bool(row["reason"]) == (row["valid"] == "0") for row in rows)
    for row in estimates:
        sigma_nt = np.hypot(float(row["noise_nt"]), float(row["offset_sigma_nt"]))
        assert abs(float(row["estimate_nt"]) - float(row["true_field_nt"])) < 1 + 3 * sigma_nt


def test_filtered_rows(ramp, tmp_path):
    bellbloom("--field", ramp, "--duration", 3, "--rate", 10, "--out", tmp_path / "out.csv")
    rows = read(tmp_path / "out.csv")
    assert [float(row["time_s"]) for row in rows] == pytest.approx(np.arange(30) / 10)
    assert (rows[0]["valid"], rows[0]["state"]) == ("0", "acquiring")
    for row in rows[10:]:
        assert float(row["field_nt"]) == pytest.approx(float(row["true_field_nt"]), abs=0.02)
        assert (row["estimate_nt"], row["reason"]) == (row["field_nt"], "")
        parts_nt = float(row["noise_nt"]), float(row["offset_sigma_nt"])
        assert np.hypot(*parts_nt) == pytest.approx(float(row["sigma_nt"]), abs=2e-7)


def test_in_a_home_filtered_rows_are_judged_at_their_own_bandwidth(ramp, tmp_path):
    home = "--field", ramp, "--duration=6", "--set=sim.room=home", "--set=sim.bench=ordinary"
    result = bellbloom(*home, "--rate=10", "--out", tmp_path / "out.csv", "--json")
    summary, rows = json.loads(result.stdout), read(tmp_path / "out.csv")
    valid = [row for row in rows if row["valid"] == "1"]
    time_s, field_nt, true_nt = np.array(
        [[row["time_s"], row["field_nt"], row["true_field_nt"]] for row in valid], float
    ).T
    assert true_nt == pytest.approx(48000 + 5 * time_s, abs=1)  # No hum, and little 1/f noise.
    assert {row["state"] for row in valid} == {"locked"}
    assert summary["field_readings"] == len(rows) == 60
    assert summary["field_valid_fraction"] == len(valid) / 60 > 0.5
    assert summary["field_lock_time_s"] == time_s[0]
    rms_nt = np.sqrt(np.mean((field_nt - true_nt) ** 2))
    assert summary["field_rms_error_nt"] == pytest.approx(rms_nt, abs=1e-5)
    assert rms_nt < 0.1
    assert json.loads(bellbloom(*home, "--json").stdout).items() < summary.items()


@pytest.mark.parametrize("rate_hz", [0.05, 10, 1000])
def test_the_true_field_passes_a_blackman_window(rate_hz):
    time_s = np.array([3, 4, 5, 6, 20, 22]) / rate_hz
    for cycles, gain in (0, 1), (0.25, 0.25 / 0.42), (0.5, 0.04 / 0.42), (5, 0):

        def tone(times_s, hz=cycles * rate_hz):
            return np.cos(2 * np.pi * hz * times_s + 1)

        assert through_window(tone, time_s, rate_hz) == pytest.approx(gain * tone(time_s), abs=1e-6)


def test_the_start_may_come_from_the_settings(ramp):
    given = bellbloom("--field", ramp, "--start=99")
    assert given.exit_code == 0
    assert bellbloom("--field", ramp, "--set=sim.field_start_s=99").stdout == given.stdout


def test_no_lock_is_explained():
    result = bellbloom("--duration", 1, "--set", "pump.max_v=0.1", "--json")
    assert json.loads(result.stdout)["rms_error_nt"] is None
    assert "no valid reading: eFID" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--start", 100], "only 100 s long"),
        (["--start", -1], "--start"),
        (["--duration", "nan"], "--duration"),
        (["--rate", 0], "--rate"),
        (["--rate", 2000], "--rate"),
        (["--seed", -1], "sim.seed"),
        (["--out", "no/such/folder.csv"], "cannot write"),
        (["--field", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_is_named(ramp, arguments, cause):
    result = bellbloom("--field", ramp, *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_the_input_is_never_overwritten(ramp):
    before = ramp.read_text()
    assert bellbloom("--field", ramp, "--out", ramp).exit_code == 2
    assert ramp.read_text() == before
