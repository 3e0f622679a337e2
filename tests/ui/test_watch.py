import asyncio
import io
import json
import time
from contextlib import asynccontextmanager

import aiomqtt
import pytest
from rich.console import Console
from typer.testing import CliRunner

from bellbloom.config.settings import Settings
from bellbloom.services.client.records import decode
from bellbloom.services.messages import Encoder, Kind
from bellbloom.services.outputs.zeromq import ZmqOutput
from bellbloom.ui.cli.main import app
from bellbloom.ui.watch import sources
from bellbloom.ui.watch.fleet import MAX_EVENTS, MAX_SENSORS, Fleet
from bellbloom.ui.watch.session import watch
from bellbloom.ui.watch.table import Lines, render_all, render_one
from support.service.network import until

READING = {"field_nt": 5000.0, "sigma_nt": 0.1, "valid": True, "name": "", "reason": ""}


def body(sensor="hut", **changes):
    envelope = {"schema": 1, "sensor": sensor, "run": "a", "seq": 1, "time": time.time()}
    return json.dumps(envelope | {"state": "locked"} | READING | changes).encode()


def hear(fleet, kind, now_s=0.0, sensor="hut", **changes):
    fleet.take(decode(f"bellbloom/{sensor}/{kind}", body(sensor, **changes))[1], now_s)


def views(fleet, now_s, height=24):
    """Return the view of one sensor, the table, and the plain lines."""
    console = Console(width=100, color_system=None)
    for view in (render_one(fleet, "here", now_s), render_all(fleet, "here", now_s, height)):
        with console.capture() as capture:
            console.print(view)
        yield capture.get()
    yield "\n".join(Lines().news(fleet, now_s))


@asynccontextmanager
async def watching(**sections):
    output, stop = io.StringIO(), asyncio.Event()
    running = asyncio.create_task(watch(Settings(**sections), Console(file=output), stop))
    try:
        yield output.getvalue
    finally:
        stop.set()
        await running


def test_a_silent_sensor_is_marked_and_loses_its_field():
    fleet = Fleet()
    hear(fleet, "status", alarms=["the disk is full"], hold=True)
    hear(fleet, "field")
    for fresh, late in zip(views(fleet, 1), views(fleet, 60), strict=True):
        assert all(text in fresh for text in ("5000.0000 ±", "the disk is full"))
        assert all(text in late for text in ("stale", "silent for 60 s"))
        assert "5000.0000 ±" not in late


def test_an_estimate_is_shown_as_such_while_it_is_live():
    fleet, withheld = Fleet(), {"valid": False, "field_nt": None, "sigma_nt": None}
    hear(fleet, "status")
    hear(fleet, "field", **withheld, estimate_nt=5000.25, offset_sigma_nt=1.5, reason="[b]\x1b")
    for fresh, late in zip(views(fleet, 1), views(fleet, 60), strict=True):
        for words in "stimate", "~5000.250 nT", "not valid ([b] )", "offset ±1.500 nT":
            assert words in fresh
        assert "~5000" not in late
    for number in range(30):
        hear(fleet, "status", sensor=f"s{number}")
        hear(fleet, "field", sensor=f"s{number}", **withheld, estimate_nt=1.0)
    _, table, _ = views(fleet, 1, height=24)
    assert (table.count("\n") < 24, "22 not shown" in table) == (True, True)


def test_forwarded_readings_and_a_late_will_do_not_hide_the_present():
    fleet = Fleet()
    hear(fleet, "status")
    hear(fleet, "field", seq=50)
    hear(fleet, "field", seq=3, field_nt=1.0)
    hear(fleet, "field", seq=900, run="old", field_nt=1.0)
    hear(fleet, "status", seq=0, run="old", time=None, state="offline")
    assert all("5000.0000 ±" in view for view in views(fleet, 1))
    hear(fleet, "status", seq=0, time=None, state="offline", reason="connection lost")
    assert all("connection lost" in view and "±" not in view for view in views(fleet, 60))


@pytest.mark.parametrize("state", ["offline", "[/b]\x1b[2J"])
def test_strange_words_stay_text_and_strange_numbers_do_no_harm(state):
    fleet, words = Fleet(), "[/b]\x1b]0;x\x07\x9b\n\u202e:smile:"
    hear(fleet, "status", state=state, reason=words, alarms=[words], dropped={words: 1})
    hear(fleet, "event", name=words, reason=words * 1000)
    for seq, field_nt in enumerate([1e308, -1e308, 5e-324]):
        hear(fleet, "field", seq=seq, time=seq, field_nt=field_nt)
    for view in views(fleet, 1):
        assert "[/b]" in view
        assert ":smile:" in view
        assert view.replace("\n", "").isprintable()
        assert len(view) < 5000


def test_memory_is_bounded_and_trouble_stays_on_the_screen():
    fleet = Fleet()
    for number in range(2 * MAX_SENSORS):
        hear(fleet, "status", number / 1000, f"s{number}")
        hear(fleet, "event", number / 1000, f"s{number}")
    hear(fleet, "status", 1, "zulu", state="fault")
    assert (len(fleet.sensors), len(fleet.events)) == (MAX_SENSORS, MAX_EVENTS)
    _, table, _ = views(fleet, 1, height=24)
    assert table.count("\n") < 24
    assert all(text in table for text in ("zulu", "not shown"))


async def test_a_broker_is_followed_through_junk_and_a_restart(broker, monkeypatch):
    monkeypatch.setattr(sources, "RETRY_S", 0.05)

    async def retain(**payloads):
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            for name, payload in payloads.items():
                await client.publish(f"bellbloom/{name}/status", payload, qos=1, retain=True)

    await broker.start()
    await retain(junk=b"\xff[", liar=body("new"), old=body("old", time=1e9))
    await retain(gone=Encoder("gone").last_will().body, new=body("new"))
    async with watching(mqtt={"url": broker.url}) as output:
        expected = "old stale", "gone offline, connection lost", "new locked"
        await until(lambda: all(line in output() for line in expected))
        broker.stop()
        await until(lambda: "cannot reach" in output())
        await broker.start()
        await retain(later=body("later"))
        await until(lambda: "later locked" in output())
    assert "liar" not in output()


async def test_a_service_is_followed_through_a_restart(tmp_path):
    address = f"ipc://{tmp_path}/p"
    async with watching(zmq={"publish": address}) as output:
        for state in ("locked", "acquiring"):
            service = ZmqOutput(address)
            status = Encoder("hut").encode(Kind.STATUS, {"time": 1.0, "state": state})
            await until(lambda: service.put(status) or f"hut {state}" in output())  # noqa: B023
            service.close()


def test_hearing_nothing_for_the_duration_is_a_failure(tmp_path):
    options = ["--duration=0.05", f"--set=zmq.publish=ipc://{tmp_path}/p"]
    result = CliRunner().invoke(app, ["watch", *options])
    assert result.exit_code == 1
    assert "no sensor was heard" in result.stderr
