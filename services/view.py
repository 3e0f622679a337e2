"""One sensor as a person sees it, drawn from its messages alone."""

from collections import deque
from datetime import UTC, datetime, timedelta
from typing import Any

from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from .messages import OFFLINE, Kind

Body = dict[str, Any]

BARS = "▁▂▃▄▅▆▇█"
TREND_S = 60
EVENTS = 6
COLOURS = {"locked": "green", "calibrating": "cyan", "acquiring": "yellow", OFFLINE: "white"}


def utc(time_s: float, pattern: str = "%Y-%m-%dT%H:%M:%SZ") -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime(pattern)


def describe_field(body: Body) -> str:
    if not body["valid"]:
        return "no valid reading"
    return f"{body['field_nt']:.4f} ± {body['sigma_nt']:.4f} nT"


def describe_rates(body: Body) -> str:
    return (
        f"W0 {_figure(body['dark_rate'], '.0f')} ± {_figure(body['dark_rate_sigma'], '.0f')} /s, "
        f"W {_figure(body['pumped_rate'], '.0f')} ± {_figure(body['pumped_rate_sigma'], '.0f')} /s"
    )


def describe_drive(body: Body) -> str:
    return f"duty {_figure(body['duty'], '.2%')}, pump {_figure(body['pump_v'], '.3f')} V"


def describe_event(body: Body) -> str:
    """Give an event as one line, in which an instrument's words cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in f"{body['name']}: {body['reason']}")


def _figure(value: float | None, pattern: str) -> str:
    return "?" if value is None else format(value, pattern)


class View:
    def __init__(self) -> None:
        self._status: Body | None = None
        self._field: Body | None = None
        self._trend: deque[float | None] = deque(maxlen=TREND_S)
        self._events: deque[Body] = deque(maxlen=EVENTS)

    def take(self, kind: Kind, body: Body) -> None:
        match kind:
            case Kind.STATUS:
                self._status = body
            case Kind.EVENT:
                self._events.append(body)
            case Kind.FIELD:
                # The trend has the first valid reading of each second.
                if not self._field or int(body["time"]) != int(self._field["time"]):
                    self._trend.append(None)
                if self._trend[-1] is None:
                    self._trend[-1] = body["field_nt"]
                self._field = body

    def render(self) -> RenderableType:
        if not (status := self._status):
            return Text("starting")
        table = Table.grid(padding=(0, 2))
        table.add_column(style="dim", no_wrap=True, min_width=11)
        table.add_column()
        for label, text in self._rows(status):
            table.add_row(label, text)
        events = [
            Text.assemble((utc(event["time"], "%H:%M:%S  "), "dim"), describe_event(event))
            for event in self._events
        ]
        return Panel(
            Group(table, Text(), *events),
            title=Text(f"bellbloom: {status['sensor']}"),
            subtitle=Text(f"{utc(status['time'], '%H:%M:%S')} UTC, Ctrl-C stops"),
            title_align="left",
            subtitle_align="right",
            border_style=COLOURS.get(status["state"], "red"),
            width=80,
        )

    def _rows(self, status: Body) -> list[tuple[str, Text]]:
        state = Text(status["state"], f"bold {COLOURS.get(status['state'], 'red')}")
        uptime = timedelta(seconds=int(status["uptime_s"]))
        rows = [("State", Text.assemble(state, (f"  up {uptime}", "dim")))]
        if self._field and status["state"] != OFFLINE:
            rows.append(("Field", Text(describe_field(self._field), "bold")))
        rows += self._trend_rows()
        if status["pwm_hz"] is not None:
            rows.append(("Drive", Text(f"{status['pwm_hz']:.2f} Hz, {describe_drive(status)}")))
            rows.append(("Signal", Text(f"{_figure(status['signal_v'], '.4f')} V")))
        if calibration := status["calibration"]:
            age_s = status["time"] - calibration["time"]
            quality = (
                f"no. {status['calibrations']}, {age_s:.0f} s ago, "
                f"χ²/ν {_figure(calibration['reduced_chi2'], '.2f')}"
            )
            rows += [("Calibration", Text(quality)), ("", Text(describe_rates(calibration)))]
        dropped = ", ".join(f"{name} {count}" for name, count in status["dropped"].items() if count)
        rows.append(("Dropped", Text(dropped, "yellow") if dropped else Text("nothing")))
        return rows

    def _trend_rows(self) -> list[tuple[str, Text]]:
        if not (known := [value for value in self._trend if value is not None]):
            return []
        low, high = min(known), max(known)
        scale = (len(BARS) - 1) / (high - low or 1)
        bars = "".join(" " if v is None else BARS[round((v - low) * scale)] for v in self._trend)
        return [
            ("Trend", Text(bars, "cyan", no_wrap=True)),
            ("", Text(f"{low:.3f} to {high:.3f} nT", "dim")),
        ]
