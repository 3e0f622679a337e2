"""All that public_surface.toml lists is still offered, at its path and in its form."""

import inspect
import json
import tomllib
from functools import reduce
from importlib import import_module
from operator import attrgetter, getitem
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command
from typer.testing import CliRunner

from bellbloom.analysis.simulation.run import Simulation
from bellbloom.config.settings import ControlSettings, Settings, setting_fields
from bellbloom.controller.instrument import Instrument
from bellbloom.controller.reports import Readings
from bellbloom.services.client.schema import build_schema
from bellbloom.services.messages import Encoder
from bellbloom.services.publishing.clock import UnixClock
from bellbloom.services.publishing.publisher import Publisher
from bellbloom.ui.cli.main import app
from support.service.reports import Recorder
from support.traces.efid_traces import integrate

SURFACE = tomllib.loads(Path(__file__).with_name("public_surface.toml").read_text())


def public(module, name):
    return attrgetter(name)(import_module(f"bellbloom.{module}"))


def bellbloom(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    """What each command needs for a quick run."""
    folder = tmp_path_factory.mktemp("inputs")
    time_s = np.arange(-200, 2000) * 1e-6
    signal = integrate(time_s, 40e3, 1899, 27400, 60e-6).imag
    signal += np.random.default_rng(0).normal(0, 1e-3, time_s.size)
    columns = np.column_stack([time_s, signal, 3.3 * ((time_s >= 0) & (time_s < 60e-6))])
    trace = folder / "trace.csv"
    np.savetxt(trace, columns, "%.10g", ",", header="time_s,CH1,CH2", comments="")
    cell, archive = ["--dark-rate=1899", "--larmor-hz=40000"], folder / "archive"
    recording = folder / "run.rec"
    settings = "--set=output.rate_hz=50", f"--set=recording.file={recording}"
    bellbloom("simulate", "--duration=3", *settings, "--archive", archive)
    return {
        "efid": [trace],
        "export": [archive],
        "inspect": [trace],
        "model": [*cell, "--pumped-rate=27400", "--duty=0.07"],
        "noise": [archive],
        "optimize": cell,
        "replay": [recording],
        "simulate": ["--duration=1"],
    }


@pytest.mark.parametrize("name", SURFACE["commands"])
def test_commands_keep_their_options(name):
    command = get_command(app).commands[name]
    parameters = command.get_params(command.context_class(command))
    offered = {option for each in parameters for option in (*each.opts, *each.secondary_opts)}
    assert set(SURFACE["commands"][name]) <= offered


@pytest.mark.parametrize("section", SURFACE["settings"])
def test_settings_keep_their_keys(section):
    assert {f"{section}.{key}" for key in SURFACE["settings"][section]} <= set(setting_fields())


@pytest.mark.parametrize("command", SURFACE["json"])
def test_results_keep_their_keys(command, arguments):
    name, *options = command.split()
    result = json.loads(bellbloom(name, *options, *arguments[name], "--json"))
    assert set(SURFACE["json"][command]) <= set(result)


@pytest.mark.parametrize("command", SURFACE["columns"])
def test_csv_files_begin_with_their_columns(command, arguments, tmp_path):
    name, *options = command.split()
    bellbloom(name, *options, *arguments[name], "--out", tmp_path / "out.csv")
    header = (tmp_path / "out.csv").read_text().splitlines()[0].split(",")
    columns = SURFACE["columns"][command]
    assert header[: len(columns)] == columns


async def test_messages_keep_their_fields_and_require_no_others():
    settings, recorder = Settings(), Recorder()
    publisher = Publisher(settings, UnixClock(float, float), Encoder("hut"), {"test": recorder})
    await Simulation(settings, None, 0, 1, listeners=[publisher.report]).run()
    publisher.finish("stopped")
    schemas = build_schema()["$defs"]
    for name, fields in SURFACE["messages"].items():
        kind, *inside = name.split(".")
        assert set(fields) <= set(reduce(getitem, inside, recorder.bodies(kind)[-1])), name
        if not inside:
            assert set(schemas[kind]["required"]) <= set(fields) <= set(schemas[kind]["properties"])


@pytest.mark.parametrize("module", SURFACE["calls"])
def test_calls_keep_their_forms(module):
    for name, form in SURFACE["calls"][module].items():
        parameters = inspect.signature(public(module, name)).parameters
        listed = [word.removesuffix("=") for word in form]
        in_order = listed[: listed.index("*")] if "*" in listed else listed
        either_way = [key for key, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
        by_name = [key for key, p in parameters.items() if p.kind is p.KEYWORD_ONLY]
        assert either_way[: len(in_order)] == in_order, name
        assert set(listed) <= {*either_way, "*", *by_name}, name
        assert {key for key, p in parameters.items() if p.default is p.empty} <= set(form), name


@pytest.mark.parametrize("module", SURFACE["exceptions"])
def test_exceptions_keep_their_names(module):
    for name in SURFACE["exceptions"][module]:
        assert issubclass(public(module, name), Exception)


def test_a_driver_needs_no_further_members():
    members = {name for name in dir(Instrument) if not name.startswith("_")}
    assert members | set(inspect.get_annotations(Instrument)) == set(
        SURFACE["instrument"]["members"]
    )


def test_the_controllers_settings_take_sections_as_dicts():
    assert ControlSettings(pump={"max_v": 0.5}).pump.max_v == 0.5


def test_readings_keep_their_times_and_field():
    assert {"times_s", "field_nt"} <= {*dir(Readings), *inspect.get_annotations(Readings)}
