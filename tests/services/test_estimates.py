"""Readings that are not valid, from the publisher to a client, the log and the live view."""

import io
import math
from dataclasses import replace

import pytest
from rich.console import Console

from bellbloom.config.settings import Settings
from bellbloom.controller.reports import StateChange
from bellbloom.controller.states import State
from bellbloom.services.client.records import decode
from bellbloom.services.messages import Encoder
from bellbloom.services.publishing import gaps
from bellbloom.services.publishing.clock import UnixClock
from bellbloom.services.publishing.publisher import Publisher
from bellbloom.storage.reading import ESTIMATE_KEYS
from bellbloom.ui.terminal import LiveOutput, LogOutput
from support.service.reports import Recorder, interval, publish
from support.storage.archives import EPOCH, writing


def locked(output, rate_hz=10, now=lambda: 0.0, encoder=None):
    settings, clock = Settings(output={"rate_hz": rate_hz}), UnixClock(now, lambda: EPOCH)
    publisher = Publisher(settings, clock, encoder or Encoder("hut"), {"test": output})
    publisher.report(StateChange(0, State.LOCKED))
    return publisher


def test_a_client_gets_each_kind_of_reading():
    kinds = [interval(0), interval(1, "too_hot"), interval(2, "signal", math.nan)]
    publish(locked(heard := Recorder()), kinds)
    records = [decode(message.topic, message.body)[1] for message in heard.messages[1:]]
    keys = "valid", "field_nt", "sigma_nt", *ESTIMATE_KEYS
    assert [[getattr(record, key) for key in keys] for record in records] == [
        [True, 5000, 0.05, 5000, 0.03, 0.04, -0.25, None],
        [False, None, None, 5000, 0.03, 2.5, -0.25, "too_hot"],
        [False, *[None] * 6, "signal"],
    ]


def test_the_archive_sends_the_publishers_own_bytes_again(tmp_path):
    odd = replace(interval(3.5, "noise"), adjustment_nt=-0.0, offset_sigma_nt=math.inf)
    kinds = [interval(0.5), interval(1.5, "offset"), interval(2.5, "gap", math.nan), odd]
    with writing(tmp_path, source="sim") as (writer, encoder):
        publish(locked(heard := Recorder(), encoder=encoder), kinds)
        writer.write(heard.messages[1:], set())
        again = [reading.body for reading in writer.next_unsent(4, 9)]
    assert again == [message.body for message in heard.messages[1:]]


@pytest.mark.parametrize("end", ["valid", "unknown", "old", "lost", "stopped"])
def test_a_status_carries_an_estimate_only_while_it_is_live(end):
    now_s = 0.0
    publisher = locked(heard := Recorder(), now=lambda: now_s)
    publish(publisher, [interval(EPOCH, "offset")])
    publisher.send_status()
    _, status = decode(heard.messages[-1].topic, heard.messages[-1].body)
    expected = {"time": EPOCH, "estimate_nt": 5000, "offset_sigma_nt": 2.5, "reason": "offset"}
    assert (status.reading, vars(status.estimate)) == (None, expected)
    if end == "valid":
        publish(publisher, [interval(EPOCH + 0.1)])
    if end == "unknown":
        publish(publisher, [interval(EPOCH + 0.1, "signal", math.nan)])
    if end == "old":
        now_s = 6.0
    if end == "lost":
        publisher.report(StateChange(0, State.LOST))
    publisher.finish("stopped") if end == "stopped" else publisher.send_status()
    assert heard.bodies("status")[-1]["estimate"] is None


def warnings(rate_hz, duration_s, reason_of):
    times = range(round(duration_s * rate_hz))
    publisher = locked(heard := Recorder(), rate_hz)
    publish(publisher, (interval(EPOCH + n / rate_hz, reason_of(n)) for n in times))
    return heard.bodies("event")


def test_readings_lost_between_frames_are_told_once_and_again_seldom(monkeypatch):
    monkeypatch.setattr(gaps, "REPEAT_S", 29)
    first, second = warnings(100, 50, lambda n: "gap" if n % 20 >= 5 else None)
    assert (first["name"], round(first["time"] - EPOCH)) == ("rate_too_high", 5)
    assert round(second["time"] - first["time"]) == 30
    for words in "75 %", "output.rate_hz = 100", "Lower output.rate_hz", "moku.stream":
        assert words in first["reason"]


@pytest.mark.parametrize(
    "reason_of",
    [
        pytest.param(lambda n: "gap" if 200 < n < 1300 else None, id="one outage"),
        pytest.param(lambda n: None if n % 50 else "gap", id="a few"),
        pytest.param(lambda n: "pause" if n % 20 >= 5 else None, id="another reason"),
    ],
)
def test_other_losses_are_not_blamed_on_the_rate(reason_of):
    assert warnings(100, 20, reason_of) == []


async def test_the_log_gives_estimates_as_such_and_the_first_valid_reading_at_once():
    publisher = locked(log := LogOutput(stream := io.StringIO()))
    publish(publisher, [interval(EPOCH + n, "offset" if n < 12 else None) for n in range(15)])
    publisher.finish("stopped")
    await log.run()
    estimate = "estimate: ~5000.000 nT, not valid (offset), offset ±2.500 nT, simulated"
    lines = [line.split(maxsplit=2)[2] for line in stream.getvalue().splitlines()]
    assert lines[1:-1] == [estimate, estimate, "field: 5000.0000 ± 0.0500 nT, simulated"]


@pytest.mark.parametrize(
    ("estimate_nt", "line"),
    [
        (5001.0, "Estimate ~5001.000 nT, not valid (noise), offset ±2.500 nT"),
        (math.nan, "Field no valid reading (noise)"),
    ],
)
def test_the_live_view_says_why_a_reading_is_not_valid(estimate_nt, line):
    console = Console(file=io.StringIO(), width=80)
    publisher = locked(live := LiveOutput(console))
    publish(publisher, [interval(EPOCH), interval(EPOCH + 1, "noise", estimate_nt)])
    console.print(live._view.render())
    shown = " ".join(console.file.getvalue().split())
    assert line in shown
    assert ("5001.000 nT, with estimates in yellow" in shown) == (estimate_nt == 5001)
