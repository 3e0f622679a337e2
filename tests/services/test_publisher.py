import io
import math
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from rich.console import Console

from bellbloom.config.settings import Settings
from bellbloom.controller.reports import Conditions, Event, StateChange
from bellbloom.controller.states import State
from bellbloom.services.client.records import decode
from bellbloom.services.messages import Encoder, Kind
from bellbloom.services.publishing.clock import UnixClock
from bellbloom.services.publishing.publisher import Publisher
from bellbloom.ui.sensor_view import status_rows
from bellbloom.ui.terminal import LiveOutput, LogOutput
from support.service.reports import Recorder, calibrated, readings
from support.service.subscribers import gapless

EPOCH = 1_800_000_000


def publisher_to(output):
    """Make a publisher for which the instrument's second 100 is the Unix second EPOCH."""
    clock = UnixClock(lambda: 100.0, lambda: EPOCH)
    return Publisher(Settings(), clock, Encoder("hut"), {"test": output})


def tell_a_story(output):
    publisher = publisher_to(output)
    publisher.send_status()
    publisher.report(calibrated(100, dark_rate=1899.0, pumped_rate_sigma=math.inf))
    publisher.report(StateChange(100, State.LOCKED))
    publisher.report(readings(100, 5000 + np.arange(3000) / 1000))
    publisher.report(Event(103, "lock_lost", "[red]gone[/]\n\x1b[2J"))
    publisher.report(StateChange(103, State.LOST))
    publisher.report(readings(103, np.full(1000, np.nan), state=State.LOST))
    publisher.flush()
    publisher.finish("stopped")
    return output


@pytest.fixture
def story():
    return tell_a_story(Recorder())


@pytest.mark.parametrize("kind", Kind)
def test_each_kind_is_counted_and_addressed(story, kind):
    bodies = story.bodies(kind)
    assert bodies[0]["seq"] == 1
    assert gapless(bodies)
    assert {(body["schema"], body["sensor"]) for body in bodies} == {(1, "hut")}
    assert f"bellbloom/hut/{kind}" in dict(story.received)


@pytest.mark.parametrize("simulated", [True, False])
def test_readings_and_statuses_say_whether_they_are_simulated(simulated):
    heard, clock = Recorder(), UnixClock(lambda: 100.0, lambda: EPOCH)
    publisher = Publisher(Settings(), clock, Encoder("hut"), {"test": heard}, lambda: simulated)
    publisher.report(readings(100, np.full(1000, 5000.0)))
    publisher.send_status()
    assert {body["simulated"] for body in heard.bodies("field") + heard.bodies("status")} == {
        simulated
    }
    assert ("Source" in dict(status_rows(heard.bodies("status")[-1]))) is simulated


@pytest.mark.parametrize(("rate_hz", "alarm_s"), [(10, 60), (0.01, 400)])
def test_an_alarm_stands_from_a_minute_without_a_valid_reading_to_the_next(rate_hz, alarm_s):
    heard, now_s = Recorder(), 0.0
    clock = UnixClock(lambda: now_s, lambda: EPOCH + now_s)
    publisher = Publisher(Settings(output={"rate_hz": rate_hz}), clock, Encoder("hut"), {"": heard})
    publisher.report(StateChange(0, State.LOCKED))

    def status_after(wait_s, valid=False):
        nonlocal now_s
        now_s += wait_s
        if valid:
            publisher.report(readings(now_s - wait_s, np.full(1000, 5000.0), wait_s / 1000))
        publisher.send_status()
        return heard.bodies("status")[-1]

    assert status_after(alarm_s - 1)["alarms"] == []
    for _ in range(2):
        assert status_after(2)["alarms"] == [f"no valid reading for over {alarm_s} s"]
    assert [event["name"] for event in heard.bodies("event")] == ["no_valid_reading"]
    status = status_after(20 / rate_hz, valid=True)
    assert (status["alarms"], status["reading"]["field_nt"]) == ([], pytest.approx(5000))
    assert status_after(6 + 1 / rate_hz)["reading"] is None


def test_a_status_has_no_reading_once_the_lock_is_lost(story):
    assert [body["reading"] for body in story.bodies("status")[-2:]] == [None, None]


def test_a_run_has_one_id_of_its_own(story):
    runs = {body["run"] for _, body in story.received + tell_a_story(Recorder()).received}
    assert len(runs) == 2


def test_fields_fall_on_the_utc_grid_with_the_value_of_that_time(story):
    fields = story.bodies("field")
    assert [body["time"] - EPOCH for body in fields] == pytest.approx(np.arange(40) / 10, abs=1e-6)
    for body in fields[:29]:
        assert body["valid"] is True
        assert body["field_nt"] == pytest.approx(5000 + body["time"] % EPOCH, abs=1e-4)
    # A reading whose window reaches the loss of signal is not valid either.
    lost = {(b["valid"], b["field_nt"], b["sigma_nt"], b["state"]) for b in fields[31:]}
    assert lost == {(False, None, None, "lost")}


def test_long_blocks_are_split_without_losing_a_sample(story):
    blocks = story.bodies("samples")
    assert max(len(block["field_nt"]) for block in blocks) == 500
    assert [block["time"] - EPOCH for block in blocks] == list(np.arange(8) / 2)
    field_nt = [value for block in blocks for value in block["field_nt"]]
    assert field_nt == [*(5000 + np.arange(3000) / 1000), *[None] * 1000]
    assert blocks[0]["sigma_nt"] == pytest.approx([0.05] * 500)


def test_status_follows_the_state_and_repeats_the_calibration(story):
    statuses = story.bodies("status")
    assert [body["state"] for body in statuses] == ["acquiring", "locked", "lost", "offline"]
    assert statuses[0]["calibration"] is statuses[0]["pwm_hz"] is None
    assert (statuses[2]["pwm_hz"], statuses[2]["signal_v"]) == (40_000, 0.25)
    (calibration,) = story.bodies("calibration")
    assert statuses[2]["calibration"]["dark_rate"] == calibration["dark_rate"] == 1899
    assert calibration["pumped_rate_sigma"] is None


def pause(output, pause_s):
    """Tell of a ramp whose readings stop for a calibration at its second second."""
    publisher, count = publisher_to(output), round(1000 * pause_s)
    ramp_nt = 5000 + np.arange(4000) / 1000 + np.random.default_rng(0).normal(0, 0.03, 4000)
    publisher.report(StateChange(100, State.LOCKED))
    publisher.report(readings(100, ramp_nt[:2000]))
    publisher.report(StateChange(102, State.CALIBRATING))
    publisher.report(readings(102, np.full(count - 20, np.nan), state=State.CALIBRATING))
    settling_nt = np.append(np.full(20, np.nan), ramp_nt[2000 + count : 2010 + count])
    publisher.report(readings(101.98 + pause_s, settling_nt, state=State.CALIBRATING))
    publisher.report(StateChange(102.01 + pause_s, State.LOCKED))
    publisher.report(readings(102.01 + pause_s, ramp_nt[2010 + count :]))
    publisher.flush()
    return output


def test_a_short_pause_is_no_news_and_costs_no_reading():
    heard = pause(Recorder(), 0.06)
    assert [body["state"] for body in heard.bodies("status")] == ["locked"]
    assert {(body["valid"], body["state"]) for body in heard.bodies("field")} == {(True, "locked")}
    assert "calibrating" in {body["state"] for body in heard.bodies("samples")}


def test_a_long_pause_is_told():
    heard = pause(Recorder(), 0.5)
    assert [body["state"] for body in heard.bodies("status")] == ["locked", "calibrating", "locked"]
    pairs = {(body["valid"], body["state"]) for body in heard.bodies("field")}
    assert pairs == {(True, "locked"), (False, "calibrating")}


def test_a_pause_without_samples_shows_in_the_next_status_and_a_loss_at_once():
    now_s, heard = [0.0], Recorder()
    clock = UnixClock(lambda: now_s[0], lambda: EPOCH + now_s[0])
    publisher = Publisher(Settings(), clock, Encoder("hut"), {"test": heard})
    for state in State.LOCKED, State.CALIBRATING, State.LOST, State.LOCKED, State.CALIBRATING:
        publisher.report(StateChange(0, state))
    for now_s[0] in 0.1, 1.0:
        publisher.send_status()
    states = [body["state"] for body in heard.bodies("status")]
    assert states == ["locked", "lost", "locked", "locked", "calibrating"]
    assert heard.bodies("status")[-1]["instrument_s"] == 1


def test_conditions_and_the_systematic_bound_reach_a_client_and_its_view():
    publisher = publisher_to(heard := Recorder())
    conditions = Conditions(51.26, 2400.0, 2000.0, "room")
    publisher.report(calibrated(100, systematic_nt=0.31))
    publisher.report(replace(readings(100, [5000.0]), conditions=conditions))
    publisher.send_status()
    _, status = decode(heard.messages[-1].topic, heard.messages[-1].body)
    assert asdict(status.conditions) == asdict(conditions)
    rows = {label: text.plain for label, text in status_rows(asdict(status))}
    assert rows["Room"] == "swings 51.3 nT rms; line ±2400 Hz, lock-in 2000 Hz"
    assert (rows["Limited by"], rows["Systematic"]) == ("the room", "within 0.31 nT")


def test_every_key_is_in_the_manual(story):
    text = (Path(__file__).parents[2] / "docs/programming/messages.md").read_text(encoding="utf-8")
    assert {key for _, body in story.received for key in body} <= set(re.findall(r"`(\w+)`", text))


async def test_log_has_one_plain_line_for_each_piece_of_news():
    stream = io.StringIO()
    await tell_a_story(LogOutput(stream)).run()
    lines = stream.getvalue().splitlines()
    assert lines[0] == "2027-01-15T08:00:00Z hut state: acquiring"
    subjects = [line.split()[2].rstrip(":") for line in lines[1:]]
    assert subjects == ["calibration", "state", "field", "lock_lost", "state", "state"]
    assert all(line.isprintable() for line in lines)


async def test_a_log_that_cannot_be_written_is_counted_and_not_fatal():
    class Closed:
        def write(self, text):
            raise BrokenPipeError

    output = tell_a_story(LogOutput(Closed()))
    await output.run()
    assert output.dropped == 7


async def test_live_view_shows_the_sensor_and_keeps_text_as_text():
    stream = io.StringIO()
    await tell_a_story(LiveOutput(Console(file=stream, force_terminal=True, width=80))).run()
    for expected in ["bellbloom: hut", "offline", "W0 1899", "5000.000 to 5002.", "[red]gone[/]"]:
        assert expected in stream.getvalue()
    assert "\x1b[2J" not in stream.getvalue()
