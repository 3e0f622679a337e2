"""What the page is given, from the real publisher's messages."""

import json
import math

import numpy as np
import pytest
from pydantic_core import to_json

from bellbloom.config.settings import Settings
from bellbloom.controller.reports import Event, StateChange
from bellbloom.controller.states import State
from bellbloom.dsp import ridge
from bellbloom.dsp.efid.thumbnail import Thumbnail
from bellbloom.services.client.records import decode
from bellbloom.services.messages import Encoder
from bellbloom.services.publishing.clock import UnixClock
from bellbloom.services.publishing.publisher import Publisher
from bellbloom.ui.dashboard.board import Board
from support.service.reports import Recorder, calibrated, interval, publish, readings

EPOCH = 1_800_000_000
TRACE = Thumbnail(1e-5, [0.0, 1e-4], [0.1], [0.2], [1e-4, 1e-3], [0.3], [0.4])


class Bench(Recorder):
    """A locked sensor whose messages go straight to a board, unless it is `deaf`."""

    def __init__(self, rate_hz=10):
        super().__init__()
        self.now_s, self.deaf, self.board = 0.0, False, Board("here")
        clock = UnixClock(lambda: self.now_s, lambda: EPOCH + self.now_s)
        settings = Settings(output={"rate_hz": rate_hz})
        self.publisher = Publisher(settings, clock, Encoder("hut"), {"test": self})
        self.publisher.report(StateChange(0, State.LOCKED))

    def put(self, message):
        self.messages.append(message)
        if not self.deaf:
            self.board.take(decode(message.topic, message.body)[1], self.now_s)

    def measure(self, field_nt, dt_s=1e-3):
        for block in np.reshape(field_nt, (-1, 100)):
            start_s, self.now_s = self.now_s, self.now_s + 100 * dt_s
            self.publisher.report(readings(start_s, block, dt_s))
            self.publisher.send_status()

    def summary(self):
        return self.board.summary(self.now_s)

    def panel(self, name):
        panels = to_json(self.board.panels({}, self.now_s), inf_nan_mode="null")
        return json.loads(panels)[name]["content"]


@pytest.mark.parametrize("cause", ["invalid", "lost", "flicker", "stalled", "silent", "stopped"])
def test_only_a_live_valid_reading_is_shown(cause):
    bench = Bench()
    bench.measure(np.full(1000, 5000.0))
    assert bench.summary()["reading"].field_nt == pytest.approx(5000)
    if cause == "invalid":
        bench.measure(np.full(700, np.nan))  # Longer than any hole that may yet be bridged.
    if cause in ("lost", "flicker"):
        bench.publisher.report(StateChange(1, State.LOST))
    if cause == "flicker":
        bench.publisher.report(StateChange(1, State.LOCKED))
    if cause in ("stalled", "silent"):
        bench.now_s += 4
    if cause == "stalled":
        bench.publisher.send_status()
    if cause == "stopped":
        bench.publisher.finish("stopped")
    assert bench.summary().get("reading") is None
    assert (bench.summary()["state"] == "away") == (cause in ("silent", "stopped"))


def test_an_estimate_is_kept_apart_from_valid_readings():
    bench = Bench()
    kinds = [(None, 5000.0), ("offset", 5001.0), ("signal", math.nan), ("noise", 5003.0)]
    publish(bench.publisher, [interval(EPOCH + n / 10, *kind) for n, kind in enumerate(kinds)])
    summary, chart = bench.summary(), bench.panel("field")
    assert (summary["reading"], summary["estimate"].estimate_nt) == (None, 5003)
    assert chart["field_nt"] == [5000, None, None, None]
    assert chart["estimate_nt"] == [None, 5001, None, 5003]
    bench.now_s += 2.5
    assert bench.summary()["estimate"] is None
    publish(bench.publisher, [interval(EPOCH + 0.4)])
    assert (bench.summary()["reading"].field_nt, bench.summary()["estimate"]) == (5000, None)


def test_invalid_and_missed_readings_are_marked():
    bench = Bench()
    bench.measure(np.repeat([5000, np.nan, 5000], 1000))
    bench.deaf = True
    bench.measure(np.full(1000, 5000.0))
    bench.deaf = False
    bench.measure(np.full(1000, 5000.0))
    spans = np.array(bench.panel("field")["invalid"]) - EPOCH
    assert spans[-2:] == pytest.approx(np.array([[1, 2], [3, 4]]), abs=0.35)


def test_slow_readings_are_neither_gaps_nor_overdue():
    bench = Bench(rate_hz=0.1)
    bench.measure(np.full(8800, 5000.0), dt_s=0.01)
    assert all(end < EPOCH + 25 for _, end in bench.panel("field")["invalid"])
    assert bench.summary()["reading"]


def test_steps_across_gaps_stay_out_of_the_spectrum():
    bench, random = Bench(), np.random.default_rng(2)
    for level_nt, deaf in (5000, False), (0, True), (6000, False), (np.nan, False), (7000, False):
        bench.deaf = deaf
        bench.measure(random.normal(level_nt, 0.01, 2000))
    noise = bench.panel("noise")
    white = 10 * math.sqrt(2 / 1000)
    assert np.median(noise["pt_rthz"]) == pytest.approx(white, rel=0.05)
    assert max(noise["pt_rthz"]) < 2 * white
    assert noise["valid_s"] == pytest.approx(6)
    bench.measure(np.full(3100, np.nan), dt_s=0.01)
    assert bench.panel("noise") is None


@pytest.mark.slow
def test_history_is_bounded():
    bench = Bench(rate_hz=20)
    bench.measure(np.full(20_000, 5000.0), dt_s=0.01)
    for index in range(1100):
        bench.publisher.report(Event(index, "fault", "x" * 2000))
        bench.publisher.report(calibrated(index))
    assert len(bench.panel("field")["time"]) <= 1201
    assert bench.panel("noise")["valid_s"] <= 31
    assert [len(event["reason"]) for event in bench.panel("events")] == [501] * 100
    assert len(bench.panel("dark")) == 1000
    assert bench.panel("ridge") is None


def test_a_calibration_fills_its_panels_once_and_stays_out_of_the_status():
    bench, best = Bench(), ridge.operating_point(1899, 40e3)
    point = {"dark_rate": 1899.0, "larmor_hz": 40e3, "pumped_rate": 9000.0, "duty": 0.2}
    bench.publisher.report(calibrated(0, trace=TRACE, **point))
    seen = {name: panel["revision"] for name, panel in bench.board.panels({}, 0).items()}
    bench.publisher.send_status()
    assert bench.board.panels(seen, 0) == {}
    assert b"trace" not in bench.messages[-1].body
    assert bench.panel("fit")["trace"] == vars(TRACE)
    assert bench.panel("ridge")["now"] == [9000, 0.2]
    assert bench.panel("ridge")["best"] == [[best.pumped_rate, best.duty]]

    bench.deaf = True
    bench.publisher.report(calibrated(1, trace=TRACE, **point))
    bench.deaf = False
    bench.publisher.send_status()
    assert bench.panel("fit")["trace"] is None, "an old picture must not go with new figures"
