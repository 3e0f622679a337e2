"""A replay takes the controller down the recorded path."""

import asyncio
from contextlib import suppress
from dataclasses import astuple, replace

import numpy as np
import pytest

from bellbloom.config.settings import Settings
from bellbloom.controller.controller import Action
from bellbloom.controller.instrument import InstrumentError, SetupError
from bellbloom.controller.link import Link
from bellbloom.controller.memory import Memory
from bellbloom.controller.outflow import Outflow
from bellbloom.controller.reports import Calibrated, Event, Readings
from bellbloom.instruments.clock import RealClock, VirtualClock
from bellbloom.instruments.recording import replay
from bellbloom.instruments.recording.file import read_lines
from bellbloom.instruments.recording.recorder import build_controller
from bellbloom.instruments.sim.instrument import SimulatedInstrument
from support.plain import Plain, Snapshots
from support.runs import record
from support.service.network import DEADLINE_S, until

BLOCKED = record([0, 2.5, 2.51, 3, 3.01], 5717.7, probe_gain=np.array([1, 1, 0, 0, 1]))


class Run:
    """A recorded run, which the test may tamper with and steer."""

    def __init__(self, folder, field=None, clock=None, wrap=lambda cell: cell, **sections):
        self.file, self.reports = folder / "run.rec", []
        recording = {"file": self.file, **sections.pop("recording", {})}
        settings = Settings(recording=recording, **sections)
        self.cell = SimulatedInstrument(settings, clock or VirtualClock(), field)
        self.controller = build_controller(wrap(self.cell), settings, self._listen)
        self._end_s = np.inf

    def count(self, name):
        if name == "calibration":
            return sum(isinstance(report, Calibrated) for report in self.reports)
        return sum(isinstance(report, Event) and report.name == name for report in self.reports)

    async def __aenter__(self):
        self.task = asyncio.create_task(self.controller.run())
        return self

    async def __aexit__(self, *_):
        self.task.cancel()
        with suppress(asyncio.CancelledError):
            await self.task

    async def reach(self, time_s):
        self._end_s = time_s
        await asyncio.wait([self.task], timeout=DEADLINE_S)
        assert self.task.cancelled()

    def _listen(self, report):
        self.reports.append(report)
        if report.time_s >= self._end_s:
            self._end_s = np.inf
            self.task.cancel()

    async def assert_replayed(self):
        again = []
        outcome = await replay(self.file, again.append)
        assert (outcome.difference, outcome.identical) == (None, True)
        np.testing.assert_equal(contents(again), contents(self.reports))
        return outcome


def contents(reports):
    return [(type(report), astuple(report)) for report in reports]


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda cell: cell, Plain, Snapshots])
async def test_a_lock_a_calibration_and_a_loss_replay_bit_for_bit(tmp_path, wrap):
    async with Run(tmp_path, BLOCKED, wrap=wrap, calibration={"interval_s": 0.5}) as run:
        await run.reach(6)
    assert run.count("lock_acquired") >= 2
    assert run.count("lock_lost")
    assert run.count("calibration") > run.count("lock_acquired")
    outcome = await run.assert_replayed()
    assert (outcome.ending, outcome.simulated) == ("stopped", True)


@pytest.mark.slow
async def test_a_real_time_run_with_requests_slow_opening_and_a_fault_replays(tmp_path):
    failures = []

    def flaky(cell):
        async def slowly(work):
            await asyncio.sleep(0.13)
            await work()

        async def read(until_s):
            if failures:
                raise failures.pop()
            return await cell.read(until_s)

        driver = Plain(cell)
        driver.open, driver.close = lambda: slowly(cell.open), lambda: slowly(cell.close)
        driver.read = read
        return driver

    async with Run(tmp_path, clock=RealClock(), wrap=flaky) as run:
        await until(lambda: run.count("lock_acquired"))
        run.controller.request(Action.CALIBRATE)
        await until(lambda: run.count("calibration") >= 2)
        run.controller.request(Action.RELOCK)
        await until(lambda: run.count("lock_lost") and run.count("lock_acquired") >= 2)
        failures.append(InstrumentError("no answer"))
        await until(lambda: run.count("fault") and run.count("lock_acquired") >= 3)
    await run.assert_replayed()


async def test_requests_that_come_during_fits_and_a_warm_start_are_replayed(tmp_path, monkeypatch):
    to_thread, actions = asyncio.to_thread, [Action.TRACK, Action.HOLD, Action.OPTIMIZE] * 2

    async def interrupted(*work):
        await asyncio.sleep(0)
        with suppress(ValueError, IndexError):
            run.controller.request(actions.pop())
        return await to_thread(*work)

    run = Run(tmp_path, record([0, 5], np.array([5700, 5800])), calibration={"interval_s": 0.5})
    run.controller.recall(Memory(1899.0, 31470.0, 0.547, [(0.547, 29570.0), (0.6, 36200.0)]))
    with monkeypatch.context() as patch:
        patch.setattr(asyncio, "to_thread", interrupted)
        async with run:
            await run.reach(4)
    assert not actions
    assert any(isinstance(r, Calibrated) and r.reason == "request" for r in run.reports)
    await run.assert_replayed()


@pytest.mark.parametrize("error", [SetupError("no licence"), ZeroDivisionError("a bug")])
async def test_the_error_that_ended_a_run_ends_its_replay(tmp_path, error):
    def failing(cell):
        async def apply(drive):
            raise error

        cell.apply = apply
        return cell

    run = Run(tmp_path, wrap=failing)
    with pytest.raises(type(error)):
        await run.controller.run()
    outcome = await run.assert_replayed()
    assert (outcome.ending, str(outcome.error)) == ("failed", str(error))
    assert isinstance(error, type(outcome.error))


async def test_a_controller_that_commands_otherwise_gets_no_readings_for_it(tmp_path, monkeypatch):
    async with Run(tmp_path) as run:
        await run.reach(1)
    apply, again = Link.apply, []
    monkeypatch.setattr(Link, "apply", lambda link, d: apply(link, replace(d, pwm_hz=d.pwm_hz + 1)))
    outcome = await replay(run.file, again.append)
    assert "calls apply(Drive(" in outcome.difference
    assert not any(report.valid.any() for report in again if isinstance(report, Readings))


async def test_other_readings_are_a_difference_and_other_looks_at_the_clock_are_not(
    tmp_path, monkeypatch
):
    async with Run(tmp_path) as run:
        await run.reach(1)
    read, report = Link.read, Outflow.report
    monkeypatch.setattr(Link, "read", lambda link, until_s: link.now() * 0 or read(link, until_s))
    await run.assert_replayed()

    def shifted(outflow, series, *context):
        report(outflow, replace(series, field_nt=series.field_nt + 0.01), *context)

    monkeypatch.setattr(Outflow, "report", shifted)
    assert "readings" in (await replay(run.file)).difference


async def test_a_full_recording_keeps_its_bound_says_so_and_replays(tmp_path, caplog):
    async with Run(tmp_path, recording={"max_mb": 0.4}) as run:
        await run.reach(12)
    assert 0.2e6 < run.file.stat().st_size <= 0.4e6
    assert "is full at recording.max_mb = 0.4" in caplog.text
    assert "raise the limit" in caplog.text
    assert "holds only the start of this run" in caplog.messages[-1]
    assert run.reports[-1].time_s > 11
    outcome = await replay(run.file)
    assert (outcome.ending, outcome.identical) == ("full", True)


async def test_an_error_of_the_listener_is_its_own_and_no_difference(tmp_path):
    async with Run(tmp_path) as run:
        await run.reach(1)
    with pytest.raises(ZeroDivisionError):
        await replay(run.file, lambda report: 1 / (not isinstance(report, Calibrated)))


async def test_secrets_and_addresses_stay_out_and_different_faults_stay_different(tmp_path):
    private = ["lab-moku-7", "10.1.2.3", "10.1.2.4", "open sesame", "fe80::1", "/home/ada/x", "k3y"]
    texts = [
        "no answer from lab-moku-7",
        "no route to 10.1.2.3",
        "no route to 10.1.2.4",
        "'open sesame' refused at [fe80::1]:80, see /home/ada/x; Moku-Client-Key: k3y",
    ]

    def talkative(cell):
        async def open():
            raise InstrumentError(texts[min(run.count("fault"), 3)])

        cell.open = open
        return cell

    sections = {"moku": {"address": "lab-moku-7:8090"}, "driver": {"pin": "open sesame"}}
    async with Run(tmp_path, wrap=talkative, mqtt={"url": "mqtt://u:k3y@b:1"}, **sections) as run:
        await run.reach(10)
    content, again = b"".join(read_lines(run.file)).decode(), []
    assert [word for word in private if word in content] == []
    assert (await replay(run.file, again.append)).identical
    assert [report.reason for report in again if isinstance(report, Event)][:3] == [
        "no answer from <hidden-1>",
        "no route to <hidden-2>",
        "no route to <hidden-3>",
    ]


async def test_a_disk_that_fails_does_not_stop_the_measurement(tmp_path, caplog):
    run = Run(tmp_path)
    run.file.unlink()
    run.file.mkdir()
    async with run:
        await run.reach(1)
    assert "is cut short" in caplog.text
    assert run.count("lock_acquired")
