"""`bellbloom replay`, and the files that it refuses."""

import asyncio
import json
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from typer.testing import CliRunner

from bellbloom.instruments.recording.file import Incomplete, Writer, read_lines
from bellbloom.ui.cli.main import app
from support.service.network import until


def bellbloom(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def simulate(file, *options):
    return bellbloom("simulate", "--duration=2", f"--set=recording.file={file}", *options)


def read_csv(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1, usecols=range(4))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    file = tmp_path_factory.mktemp("recorded") / "run.rec"
    assert simulate(file, "--out", file.with_suffix(".csv")).exit_code == 0
    return file


def test_a_replay_writes_the_rows_that_the_run_wrote(whole, tmp_path):
    result = json.loads(bellbloom("replay", whole, "--out", tmp_path / "out.csv", "--json").stdout)
    assert (result["same"], result["identical"], result["simulated"]) == (True, True, True)
    assert [event["name"] for event in result["events"]] == ["lock_acquired"]
    rows = read_csv(whole.with_suffix(".csv"))
    assert rows[:, 3].sum() > 1000
    np.testing.assert_allclose(read_csv(tmp_path / "out.csv")[: len(rows)], rows, 0, 2e-6)


SPOILT = {
    "is cut short at byte": lambda data: data[:-3000],
    "is cut short at": lambda data: data[:-1],
    "is damaged after byte": lambda data: data[:-3000] + bytes([data[-3000] ^ 1]) + data[-2999:],
    "has foreign bytes after its end": lambda data: data + data,
}
FOREIGN = {
    "is empty": lambda data: b"",
    "within its first line": lambda data: data[:12],
    "nothing in it can be replayed": lambda data: data[:40],
    "is not a recording": lambda data: b"time_s,field_nt\n0,1\n",
    "has format 2, and this bellbloom knows 1": lambda data: data.replace(b" 1\n", b" 2\n", 1),
    "copied as text": lambda data: data.replace(b"\n", b"\r\n"),
}


@pytest.mark.parametrize("cause", SPOILT | FOREIGN)
def test_a_spoilt_file_is_refused_and_its_good_part_replayed_on_request(whole, tmp_path, cause):
    file, out = tmp_path / "spoilt.rec", tmp_path / "out.csv"
    file.write_bytes((SPOILT | FOREIGN)[cause](whole.read_bytes()))
    result = bellbloom("replay", file, "--json", "--out", out)
    assert (result.exit_code, result.stdout, out.exists()) == (2, "", False)
    assert cause in result.stderr
    result = bellbloom("replay", file, "--json", "--partial")
    assert result.exit_code == (0 if cause in SPOILT else 2)
    assert cause in FOREIGN or json.loads(result.stdout)["identical"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (['["now",1]'], "entry 1"),
        (['["start","9",{"lock":{"new":1}}]'], "lock.new that is refused; bellbloom 9 wrote it"),
        (['["start","1",{}]', '["return",0,{"class":"Popen"}]'], "entry 2"),
        (['["start","1",{}]', '["return",0,{"array":"O","data":""}]'], "does not hold numbers"),
    ],
)
def test_whole_frames_with_foreign_entries_are_refused(tmp_path, lines, cause):
    writer = Writer(tmp_path / "odd.rec", 10_000)
    writer.start()
    for line in lines:
        writer.put(f"{line}\n".encode())
    writer.close("stopped")
    result = bellbloom("replay", tmp_path / "odd.rec")
    assert result.exit_code == 2
    assert cause in result.stderr


def test_no_file_is_lost_to_a_recording_or_a_replay(whole, tmp_path):
    file = tmp_path / "run.rec"
    file.write_text("notes")
    for path, cause in (file, "is no recording"), (tmp_path / "no" / "run.rec", "cannot write"):
        result = simulate(path)
        assert (result.exit_code, cause in result.stderr) == (2, True)
    assert file.read_text() == "notes"
    file.write_bytes(whole.read_bytes())
    assert bellbloom("replay", file, "--out", file).exit_code == 2
    assert simulate(file, "--seed=1").exit_code == 0
    assert (tmp_path / "run.rec.previous").read_bytes() == whole.read_bytes()


def test_an_output_that_cannot_be_written_is_not_blamed_on_the_recording(whole, tmp_path):
    result = bellbloom("replay", whole, "--out", tmp_path / "no" / "out.csv")
    assert (result.exit_code, result.stdout) == (1, "")
    assert "cannot write" in result.stderr


def test_a_replay_says_when_the_run_went_on_beyond_the_recording(whole, tmp_path):
    assert bellbloom("replay", whole).stderr == ""
    file = tmp_path / "run.rec"
    assert simulate(file, "--duration=40", "--set=recording.max_mb=1.2").exit_code == 0
    result = bellbloom("replay", file, "--json")
    assert (result.exit_code, json.loads(result.stdout)["ending"]) == (0, "full")
    for words in "holds only the first", "raise recording.max_mb", "an hour takes":
        assert words in result.stderr


def holds_a_lock(file):
    with suppress(Incomplete):
        return any(b"event lock_acquired" in line for line in read_lines(file))


@pytest.mark.slow
async def test_a_killed_service_leaves_a_recording_that_replays_as_far_as_it_goes(tmp_path):
    file, log = tmp_path / "run.rec", tmp_path / "log"
    sockets = [f"--set=zmq.{name}=tcp://127.0.0.1:*" for name in ("publish", "control")]
    command = [sys.executable, "-c", "from bellbloom.ui.cli.main import main; main()", "run"]
    command += [*sockets, f"--set=recording.file={file}"]
    with log.open("w") as out, subprocess.Popen(command, stdout=out, stderr=out) as process:  # noqa: ASYNC220
        try:
            await until(lambda: "lock_acquired" in log.read_text())
            await until(lambda: holds_a_lock(file))
        finally:
            process.kill()
    refused = await asyncio.to_thread(bellbloom, "replay", file)
    assert (refused.exit_code, "--partial" in refused.stderr) == (2, True)
    result = await asyncio.to_thread(bellbloom, "replay", file, "--partial", "--json")
    found = json.loads(result.stdout)
    assert (found["identical"], found["ending"]) == (True, "cut")
    assert "lock_acquired" in [event["name"] for event in found["events"]]
