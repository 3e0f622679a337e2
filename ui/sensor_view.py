"""One sensor as a person sees it, drawn from its messages alone."""

import math
from collections import deque
from datetime import UTC, datetime, timedelta
from typing import Any

from rich.console import Group, RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from ..services.messages import OFFLINE, Kind

Body = dict[str, Any]

STALE = "stale"
# A status comes each second.
STALE_S = 5.0
BARS = "▁▂▃▄▅▆▇█"
TREND_S = 60
EVENTS = 6
ALARMS = 4
ESTIMATE_STYLE = "yellow"
LIMITS = {"detector": "detector noise", "room": "the room", "calibration": "the calibration"}
COLOURS = {"locked": "green", "calibrating": "cyan", "acquiring": "yellow", OFFLINE: "white"}


def printable(text: str, most: int = 500) -> str:
    """Give another's words as one bounded line, which cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text[:most]) + "…" * (len(text) > most)


def colour(state: str) -> str:
    return COLOURS.get(state, "red")


def span(seconds: float) -> str:
    if not math.isfinite(seconds):
        return "an unknown time"
    return f"{seconds:.0f} s" if seconds < 100 else str(timedelta(seconds=int(seconds)))


def utc(time_s: float, pattern: str = "%Y-%m-%dT%H:%M:%SZ") -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime(pattern)


def describe_field(body: Body | None) -> str:
    """Give a `field` message, or the `reading` of a status."""
    if not body or body["field_nt"] is None or not body.get("valid", True):
        return "no valid reading"
    return f"{body['field_nt']:.4f} ± {body['sigma_nt']:.4f} nT"


def is_estimate(body: Body | None) -> bool:
    """Say whether a `field` message, or the `estimate` of a status, is an estimate and no more."""
    return body is not None and not body.get("valid") and body.get("estimate_nt") is not None


def describe_estimate(body: Body) -> str:
    """Give an estimate in a form that no valid reading has."""
    return ", ".join(estimate_parts(body))


def estimate_parts(body: Body) -> tuple[str, str, str]:
    """Give an estimate's value, why it is not valid, and how well its offset is known."""
    offset = _figure(body.get("offset_sigma_nt"), ".3f")
    return f"~{body['estimate_nt']:.3f} nT", f"not valid{_why(body)}", f"offset ±{offset} nT"


def _why(body: Body) -> str:
    return f" ({printable(reason, 32)})" if (reason := body.get("reason")) else ""


def describe_rates(body: Body) -> str:
    return (
        f"W0 {_figure(body['dark_rate'], '.0f')} ± {_figure(body['dark_rate_sigma'], '.0f')} /s, "
        f"W {_figure(body['pumped_rate'], '.0f')} ± {_figure(body['pumped_rate_sigma'], '.0f')} /s"
    )


def describe_drive(body: Body) -> str:
    return f"duty {_figure(body['duty'], '.2%')}, pump {_figure(body['pump_v'], '.3f')} V"


def describe_conditions(conditions: Body) -> str:
    return (
        f"swings {_figure(conditions['swing_nt'], '.1f')} nT rms; "
        f"line ±{_figure(conditions['linewidth_hz'], '.0f')} Hz, "
        f"lock-in {_figure(conditions['bandwidth_hz'], '.0f')} Hz"
    )


def describe_event(body: Body) -> str:
    return printable(f"{body['name']}: {body['reason']}")


def status_rows(status: Body) -> list[tuple[str, Text]]:
    """Give a status as labelled lines, the state first. A last will has little but that."""
    state = Text(printable(status["state"]), f"bold {colour(status['state'])}")
    notes = [printable(status.get("reason") or ""), "frequency held" if status.get("hold") else ""]
    if (uptime_s := status.get("uptime_s")) is not None:
        notes.append(f"up {timedelta(seconds=int(uptime_s))}")
    rows = [("State", Text.assemble(state, (f"  {', '.join(filter(None, notes))}", "dim")))]
    if status.get("simulated"):
        rows.append(("Source", Text("simulated, not a real sensor", "bold yellow")))
    rows += [("Alarm", Text(printable(text), "bold red")) for text in status["alarms"][:ALARMS]]
    if status["pwm_hz"] is not None:
        rows.append(("Drive", Text(f"{status['pwm_hz']:.2f} Hz, {describe_drive(status)}")))
        rows.append(("Signal", Text(f"{_figure(status['signal_v'], '.4f')} V")))
        if conditions := status["conditions"]:
            limit = LIMITS.get(conditions["limit"]) or printable(conditions["limit"], 60)
            rows += [("Room", Text(describe_conditions(conditions))), ("Limited by", Text(limit))]
    if status["time"] is None:
        return rows
    if calibration := status["calibration"]:
        quality = (
            f"no. {status['calibrations']}, {status['time'] - calibration['time']:.0f} s ago, "
            f"χ²/ν {_figure(calibration['reduced_chi2'], '.2f')}"
        )
        rows += [("Calibration", Text(quality)), ("", Text(describe_rates(calibration)))]
        if (systematic_nt := calibration["systematic_nt"]) is not None:
            rows.append(("Systematic", Text(f"within {systematic_nt:.2f} nT")))
    dropped = ", ".join(f"{name} {count}" for name, count in status["dropped"].items() if count)
    return [*rows, ("Dropped", Text(printable(dropped), "yellow") if dropped else Text("nothing"))]


def _figure(value: float | None, pattern: str) -> str:
    return "?" if value is None else format(value, pattern)


class View:
    def __init__(self) -> None:
        self._status: Body | None = None
        self._field: Body | None = None
        # For each second, a value and whether it is valid.
        self._trend: deque[tuple[float, bool] | None] = deque(maxlen=TREND_S)
        self._events: deque[Body] = deque(maxlen=EVENTS)

    def take(self, kind: Kind, body: Body) -> None:
        match kind:
            case Kind.STATUS:
                if self._status and self._status["run"] != body["run"]:
                    self._field = None
                self._status = body
            case Kind.EVENT:
                self._events.append({"time": body["time"], "text": describe_event(body)})
            case Kind.FIELD:
                # The trend has the first valid reading of each second, or else its first estimate.
                if not self._field or int(body["time"]) != int(self._field["time"]):
                    self._trend.append(None)
                point = self._trend[-1]
                if body["valid"] and not (point and point[1]):
                    self._trend[-1] = body["field_nt"], True
                elif not point and is_estimate(body):
                    self._trend[-1] = body["estimate_nt"], False
                self._field = body

    def render(self, silent_s: float | None = None) -> RenderableType:
        """Draw the sensor; as stale, and without its field, if it has been `silent_s` unheard."""
        if not (status := self._status):
            return Text("starting")
        if silent_s is not None:
            reason = f"silent for {span(silent_s)}, was {status['state']}"
            status = status | {"state": STALE, "reason": reason, "uptime_s": None, "pwm_hz": None}
        when = "" if status["time"] is None else f"{utc(status['time'], '%H:%M:%S')} UTC, "
        table = Table.grid(padding=(0, 2))
        table.add_column(style="dim", no_wrap=True, min_width=11)
        table.add_column()
        for label, text in self._rows(status):
            table.add_row(label, text)
        events = [
            Text.assemble((utc(event["time"], "%H:%M:%S  "), "dim"), event["text"])
            for event in self._events
        ]
        return Panel(
            Group(table, Text(), *events),
            title=Text(f"bellbloom: {status['sensor']}"),
            subtitle=Text(f"{when}Ctrl-C stops"),
            title_align="left",
            subtitle_align="right",
            border_style=colour(status["state"]),
            width=80,
        )

    def _rows(self, status: Body) -> list[tuple[str, Text]]:
        state, *rest = status_rows(status)
        field = []
        if self._field and status["state"] not in (OFFLINE, STALE):
            age_s = (status["time"] or 0) - self._field["time"]
            age = f"  {span(age_s)} old" if age_s > STALE_S else ""
            if is_estimate(self._field):
                label, value = "Estimate", (describe_estimate(self._field), ESTIMATE_STYLE)
            else:
                label, value = "Field", (describe_field(self._field) + _why(self._field), "bold")
            field = [(label, Text.assemble(value, (age, "dim")))]
        return [state, *field, *self._trend_rows(), *rest]

    def _trend_rows(self) -> list[tuple[str, Text]]:
        if not (known := [point[0] for point in self._trend if point]):
            return []
        low, high = min(known), max(known)
        # Halves, since the difference of two finite numbers may overflow.
        top, half = len(BARS) - 1, high / 2 - low / 2 or 1
        bars, note = Text(no_wrap=True), ""
        for point in self._trend:
            if point is None:
                bars.append(" ")
                continue
            value, valid = point
            bar = BARS[round((value / 2 - low / 2) / half * top)]
            bars.append(bar, "cyan" if valid else ESTIMATE_STYLE)
            note = note if valid else f", with estimates in {ESTIMATE_STYLE}"
        return [("Trend", bars), ("", Text(f"{low:.3f} to {high:.3f} nT{note}", "dim"))]
