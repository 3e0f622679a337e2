"""What a release stored or sent still opens. Its files lie beside the clone, not in it."""

import json
import re
import shutil
import subprocess
from contextlib import closing
from dataclasses import asdict, replace
from importlib import import_module
from pathlib import Path

import pytest
from typer.testing import CliRunner

from bellbloom.analysis.simulation.run import Simulation
from bellbloom.config.loader import load_settings
from bellbloom.config.settings import Settings
from bellbloom.controller.controller import Controller
from bellbloom.controller.reports import Event
from bellbloom.dsp import bloch
from bellbloom.dsp.ridge import Table
from bellbloom.instruments.recording.player import Player
from bellbloom.services.client.records import decode
from bellbloom.services.client.schema import build_schema
from bellbloom.services.collector.intake import Intake
from bellbloom.services.messages import Encoder
from bellbloom.services.publishing.clock import UnixClock
from bellbloom.services.publishing.publisher import Publisher
from bellbloom.services.warm_start import WarmStart
from bellbloom.storage.archive.reader import ArchiveReader
from bellbloom.storage.collection.folder import FolderStore
from bellbloom.storage.collection.interface import RunKey
from bellbloom.storage.reading import ESTIMATE_KEYS
from bellbloom.ui.cli.main import app
from bellbloom.ui.sensor_view import status_rows
from support.runs import simulate
from support.service.reports import Recorder
from support.storage.archives import fields, query

# For each release, its archive's calibrations and events, and the cells that `export` has gained.
RELEASES = {"ae53f51": (3, 6, ",1"), "1974342": (2, 7, "")}
PARTING = r"at \d+\.\d{3} s the controller (calls|reads|only waits for) "
ROOT = Path(__file__).parents[1]
COUNT_BY_RUN = "SELECT id, count(*) FROM readings JOIN runs USING (run) GROUP BY id"


only_1974342 = pytest.mark.parametrize("release", ["1974342"], indirect=True)


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def released(release, tmp_path):
    """A copy of the release's files, which a test may write to."""
    source = ROOT.parent / "shared" / "released" / release
    if not source.is_dir():
        pytest.skip(f"the files of release {release} are not beside this clone")
    for path in filter(Path.is_file, source.rglob("*")):
        (copy := tmp_path / path.relative_to(source)).parent.mkdir(exist_ok=True)
        shutil.copyfile(path, copy)
    return tmp_path


def old_readings(folder, release):
    """Return the rows that the release exported, with the cells that have been added since."""
    _, *rows = (folder / "readings.csv").read_text().splitlines()
    return [f"{row}{RELEASES[release][2]},,,,," for row in rows]


def offered(released, kind, owner):
    """Return the keys that the release lists as `kind owner.key`."""
    prefix, lines = f"{kind} {owner}.", (released / "surface.txt").read_text().splitlines()
    keys = {line.removeprefix(prefix) for line in lines if line.startswith(prefix)}
    assert keys
    return keys


def bellbloom(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert (result.exit_code, result.stderr) == (0, "")
    return result.stdout


@pytest.mark.parametrize("name", ["readings", "samples"])
def test_the_archive_exports_as_it_did_and_is_left_unchanged(released, release, name):
    path, header = released / "old.sqlite", "time,field_nt,sigma_nt,valid,simulated"
    before = path.read_bytes()
    if name == "samples":
        bellbloom("export", path, "--out", released / "now.csv", "--samples")
        _, *rows = (released / "samples.csv").read_text().splitlines()
        expected = [header, *(row + RELEASES[release][2] for row in rows)]
    else:
        bellbloom("export", path, "--out", released / "now.csv")
        expected = [",".join([header, *ESTIMATE_KEYS]), *old_readings(released, release)]
    assert (released / "now.csv").read_bytes() == "\n".join([*expected, ""]).encode()
    assert path.read_bytes() == before


@only_1974342
def test_a_collectors_folder_exports_as_it_did_and_takes_more(released, release):
    folder, intake = released / "fleet", Intake()
    old = old_readings(folder, release)
    assert bellbloom("export", folder, "--out=-").splitlines()[1:] == old
    with closing(FolderStore(folder)) as store:
        store.open()
        for run, count in query(folder / "old.sqlite", COUNT_BY_RUN):
            key = RunKey("old", run)
            assert list(store.held([key])[key]) == [(1, count)]
        for message in fields(Encoder("old"), 14):
            intake.take_field(
                "old", message.body.replace(b'"simulated":false', b'"simulated":true')
            )
        assert store.add(intake.batch()).stored == 14
    now = bellbloom("export", folder, "--out=-").splitlines()[1:]
    assert (now[:-14], now[-1].endswith(",offset")) == (old, True)
    assert query(folder / "old.sqlite", "PRAGMA user_version") == [(2,)]


@only_1974342
def test_the_recording_opens_and_is_the_same_or_says_where_it_is_not(released):
    result = CliRunner().invoke(app, ["replay", str(released / "old.rec"), "--json"])
    outcome = json.loads(result.stdout)
    assert (outcome["recorded_by"], outcome["ending"], outcome["error"]) == (
        "0.1.0",
        "stopped",
        None,
    )
    assert result.exit_code == (0 if outcome["same"] else 1)
    if outcome["duration_s"] > 3:  # All its commands were given.
        assert outcome["samples"] > 2900
    else:
        assert re.search(PARTING, result.stderr)


@only_1974342
def test_a_replay_says_where_the_commands_part_even_if_a_report_differed_first(
    released, monkeypatch
):
    apply, controller_run = Player.apply, Controller.run
    listeners = []

    def build(instrument, settings, listener):
        listeners.append(listener)
        return Controller(instrument, settings, listener)

    async def run_otherwise(controller):
        listeners[0](Event(0.0, "novelty", "no release reported this"))
        await controller_run(controller)

    def apply_otherwise(player, drive):
        return apply(player, replace(drive, pwm_hz=drive.pwm_hz + 7))

    monkeypatch.setattr(
        import_module("bellbloom.instruments.recording.replay"), "Controller", build
    )
    monkeypatch.setattr(Controller, "run", run_otherwise)
    monkeypatch.setattr(Player, "apply", apply_otherwise)
    result = CliRunner().invoke(app, ["replay", str(released / "old.rec")])
    assert result.exit_code == 1
    assert re.search(f"it reports event novelty .*; then {PARTING}", result.stderr)


def test_stored_messages_are_read_whole(released, release):
    with ArchiveReader(released / "old.sqlite") as reader:
        stored = {"calibration": list(reader.calibrations()), "event": list(reader.events())}
        assert reader.notes() == []
    assert [len(bodies) for bodies in stored.values()] == list(RELEASES[release][:2])
    for kind, added in ("calibration", {"systematic_nt": None}), ("event", {}):
        for body in stored[kind]:
            _, record = decode(f"bellbloom/old/{kind}", json.dumps(body).encode())
            assert asdict(record) == added | body


def test_a_new_run_adds_to_the_archive_and_keeps_its_rows(released, release):
    options = "--duration=2", "--set=sensor.name=old", "--set=archive.keep_days=36500"
    bellbloom("simulate", "--archive", released, *options)
    result = CliRunner().invoke(app, ["export", str(released), f"--out={released / 'now.csv'}"])
    assert result.exit_code == 0
    _, *now = (released / "now.csv").read_text().splitlines()
    assert now[20:] == old_readings(released, release)
    assert now[19].split(",")[5] == now[19].split(",")[1] != ""
    assert query(released / "old.sqlite", "PRAGMA user_version") == [(2,)]


@pytest.mark.parametrize("kind", ["field", "samples", "status", "calibration", "event"])
async def test_released_keys_are_still_sent_and_are_enough(released, kind):
    settings, recorder = Settings(), Recorder()
    publisher = Publisher(settings, UnixClock(float, float), Encoder("old"), {"test": recorder})
    await Simulation(settings, None, 0, 1, listeners=[publisher.report]).run()
    publisher.finish("stopped")
    keys, body = offered(released, "message", kind), recorder.bodies(kind)[-1]
    old = {key: body[key] for key in keys}
    if kind == "status":
        figures = offered(released, "message", "Figures")
        old["calibration"] = {key: body["calibration"][key] for key in figures}
    _, record = decode(f"bellbloom/old/{kind}", json.dumps(old).encode())
    assert set(build_schema()["$defs"][kind]["required"]) <= keys
    if kind == "status":
        labels = [label for label, _ in status_rows(asdict(record))]
        assert "Calibration" in labels
        assert ("Systematic" in labels) == ("systematic_nt" in old["calibration"])


def test_the_summary_of_simulate_keeps_its_keys(released):
    summary = json.loads(bellbloom("simulate", "--duration=1", "--rate=10", "--json"))
    assert offered(released, "json", "simulate") <= set(summary)


def test_released_settings_are_taken(released):
    path = released / "settings.toml"
    assert load_settings(path.read_text(), path).sim.room == "quiet"


def test_the_saved_calibration_is_read_whole(released):
    complaints = []
    memory = WarmStart(released, "old", lambda *event: complaints.append(event)).load()
    saved = json.loads((released / "old.calibration.json").read_text())
    assert json.loads(json.dumps({"version": 1, **asdict(memory)})) == saved
    assert complaints == []


# The other release's calibration is of another cell than the simulator's default.
@pytest.mark.parametrize("release", ["ae53f51"], indirect=True)
def test_the_saved_calibration_starts_the_controller_warm(released):
    memory = WarmStart(released, "old", lambda *event: pytest.fail(str(event))).load()
    saved = json.loads((released / "old.calibration.json").read_text())
    warm = simulate(2, tamper=lambda simulation: simulation.controller.recall(memory))
    assert len(warm.events("warm_start")) == 1
    assert warm.calibrations[0].pump_v == pytest.approx(saved["pump_v"], rel=0.02)
    assert warm.score["lock_time_s"] <= simulate(2).score["lock_time_s"]
    assert warm.rms_nt() < 0.05


def test_the_released_ridge_table_leads_to_the_ridge(release):
    command = ["git", "-C", ROOT, "show", f"{release}:dsp/ridge.json"]
    shown = shutil.which("git") and subprocess.run(command, capture_output=True, text=True)
    if not shown or shown.returncode:
        pytest.skip(f"this copy has no history that reaches {release}")
    table, dark_rate, larmor_hz = Table(shown.stdout), 1899, 40e3
    strength = table.ridge_strength(dark_rate / larmor_hz)
    duty = table.duty(dark_rate / larmor_hz, strength)
    slope_s = bloch.lockin_slope(dark_rate, dark_rate * (1 + strength), larmor_hz, duty)
    assert 0.99 < 4 * dark_rate * slope_s <= 1
