"""A fleet as a person sees it: a table on a terminal, and plain lines elsewhere."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.table import Column, Table
from rich.text import Text

from ...services.messages import OFFLINE
from ..sensor_view import (
    ESTIMATE_STYLE,
    STALE,
    STALE_S,
    Body,
    colour,
    describe_estimate,
    describe_event,
    describe_field,
    estimate_parts,
    is_estimate,
    printable,
    span,
    utc,
)
from .fleet import Fleet, Sensor

LINE_S = 10.0
# The frame, the heading, the summary, a line of trouble, and the cursor's line.
_OTHER_LINES = 6
_EVENT_LINES = 5


def render_one(fleet: Fleet, address: str, now_s: float) -> RenderableType:
    if not fleet.sensors:
        return Text(f"waiting for a service at {address}; Ctrl-C stops")
    sensor = max(fleet.sensors.values(), key=lambda sensor: sensor.heard_s)
    return sensor.view.render(now_s - sensor.heard_s if sensor.state(now_s) == STALE else None)


def render_all(fleet: Fleet, broker: str, now_s: float, height: int) -> RenderableType:
    """Draw a row for each sensor or, where they do not fit, for those that need attention first."""
    sensors = sorted(fleet.sensors.values(), key=lambda sensor: sensor.name)
    room = max(1, height - _OTHER_LINES + (not fleet.trouble))
    ranked = sorted(sensors, key=lambda sensor: _is_sound(sensor, now_s))
    # An estimate takes a second line, since 80 columns cannot hold all that must go with it.
    ends = accumulate(2 if _estimate(sensor, now_s) else 1 for sensor in ranked)
    used = [end for end in ends if end <= room]
    shown = ranked[: len(used)]
    table = Table(
        Column("Sensor", no_wrap=True, max_width=20),
        Column("State", no_wrap=True, width=11),
        Column("Field", no_wrap=True, justify="right", width=23),
        Column("Notes", no_wrap=True, ratio=1),
        box=None,
        pad_edge=False,
        expand=True,
        header_style="dim",
    )
    for sensor in sorted(shown, key=lambda sensor: sensor.name):
        state = sensor.state(now_s)
        field = Text(_field(sensor, now_s))
        notes = Text(_notes(sensor, now_s), "red" if sensor.status.alarms else "dim")
        if estimate := _estimate(sensor, now_s):
            value, verdict, offset = estimate_parts(estimate)
            field = Text(f"estimate {value}\n{offset}", ESTIMATE_STYLE)
            notes = Text.assemble((verdict, ESTIMATE_STYLE), "\n", notes)
        table.add_row(Text(sensor.name), Text(printable(state), colour(state)), field, notes)
    counts = Counter(printable(sensor.state(now_s), 12) for sensor in sensors)
    summary = [f"{count} {state}" for state, count in counts.most_common(8)] or ["no sensors yet"]
    summary += [f"{len(sensors) - len(shown)} not shown"] * (len(sensors) > len(shown))
    summary += [f"unreadable messages: {fleet.ignored}"] * (fleet.ignored > 0)
    lines = [Text(", ".join(summary), "bold")]
    lines += [Text(printable(fleet.trouble), "red")] if fleet.trouble else []
    for event in fleet.latest_events(min(_EVENT_LINES, room - max(used, default=0))):
        when = utc(event["time"], "%H:%M:%S")
        lines.append(Text(f"{when} {event['sensor']} {describe_event(event)}", "dim"))
    for line in lines:
        line.no_wrap, line.overflow = True, "ellipsis"
    return Panel(
        Group(table, *lines),
        title=Text(f"bellbloom: {broker}"),
        subtitle=Text("Ctrl-C stops"),
        title_align="left",
        subtitle_align="right",
    )


class Lines:
    """Give a line for each event and each change of a sensor, and each sensor's now and then."""

    def __init__(self) -> None:
        self._told: dict[str, tuple[object, float]] = {}
        self._event_count = 0
        self._trouble: str | None = None

    def news(self, fleet: Fleet, now_s: float, everything: bool = False) -> Iterator[str]:
        if fleet.trouble != self._trouble:
            self._trouble = fleet.trouble
            yield f"watch: {printable(fleet.trouble or 'connected')}"
        for event in fleet.latest_events(fleet.event_count - self._event_count):
            yield f"{event['sensor']} {describe_event(event)}"
        self._event_count = fleet.event_count
        told, self._told = self._told, {}
        for name, sensor in sorted(fleet.sensors.items()):
            state, status, reading = sensor.state(now_s), sensor.status, sensor.reading
            estimated = _estimate(sensor, now_s) is not None
            gist = state, status.hold, status.alarms, reading and reading.valid, estimated
            last_gist, last_s = self._told[name] = told.get(name, (None, -math.inf))
            if everything or gist != last_gist or now_s - last_s >= LINE_S:
                self._told[name] = gist, now_s
                parts = printable(state), _field(sensor, now_s), _notes(sensor, now_s)
                yield f"{name} {', '.join(filter(None, parts))}"


def _is_sound(sensor: Sensor, now_s: float) -> bool:
    return sensor.state(now_s) == "locked" and not (
        sensor.status.alarms or _estimate(sensor, now_s)
    )


def _field(sensor: Sensor, now_s: float) -> str:
    if sensor.reading is None or sensor.state(now_s) in (STALE, OFFLINE):
        return ""
    if estimate := _estimate(sensor, now_s):
        return f"estimate {describe_estimate(estimate)}"
    return describe_field(vars(sensor.reading))


def _estimate(sensor: Sensor, now_s: float) -> Body | None:
    """Return a live sensor's latest reading, if it is only an estimate."""
    if sensor.reading is None or sensor.state(now_s) in (STALE, OFFLINE):
        return None
    return body if is_estimate(body := vars(sensor.reading)) else None


def _notes(sensor: Sensor, now_s: float) -> str:
    status, state = sensor.status, sensor.state(now_s)
    if state == OFFLINE:
        return printable(status.reason or "")
    if state == STALE:
        return printable(f"silent for {span(now_s - sensor.heard_s)}, was {status.state}")
    notes = [f"alarm: {alarm}" for alarm in status.alarms] + ["hold"] * bool(status.hold)
    if sensor.reading and (age_s := (status.time or 0) - sensor.reading.time) > STALE_S:
        notes.insert(0, f"reading {span(age_s)} old")
    if dropped := sum(status.dropped.values()):
        notes.append(f"{dropped} dropped")
    if status.simulated:
        notes.insert(0, "simulated")
    return printable("; ".join(notes))
