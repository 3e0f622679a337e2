"""All that the page shows, kept up from the messages in bounded memory.

The page asks often for the summary, which alone says what is live. Each panel has a revision, and
is built and sent only when the page's copy is out of date.
"""

import math
import secrets
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from ...controller.states import State
from ...services.client import Block, Calibration, Event, Gap, Reading, Restart, Status
from ...services.client.records import Figures, Trace
from ...services.client.subscriber import Item
from ...services.messages import OFFLINE
from ..sensor_view import is_estimate, printable
from ..terminal.log import GOOD_NEWS
from .history import FieldHistory
from .noise import NoiseWindow
from .ridge_map import ridge_map

AWAY = "away"
# A status comes each second.
SILENCE_S = 3.0
LATE_S = 2.0
CHART_S = 0.5
SPECTRUM_S = 2.0
MOST_EVENTS = 100
MOST_ALARMS = 8
MOST_CALIBRATIONS = 1000


class Board:
    """Follow one sensor. Each `now_s` is on the monotonic clock."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._reset(None)

    def _reset(self, sensor: str | None) -> None:
        self.status: Status | None = None
        self._sensor = sensor
        self._edition = secrets.token_hex(4)
        self._status_s = self._reading_s = self._samples_s = -math.inf
        self._unlocked_time = 0.0
        self._field = FieldHistory()
        self._noise = NoiseWindow()
        self._figures: Figures | None = None
        self._trace: Trace | None = None
        self._dark_rates: deque[tuple[float, float | None, float | None]]
        self._dark_rates = deque(maxlen=MOST_CALIBRATIONS)
        self._events: deque[dict[str, object]] = deque(maxlen=MOST_EVENTS)
        self._event_count = 0
        self._built: dict[str, tuple[str, object]] = {}

    @property
    def sensor(self) -> str | None:
        return self._sensor

    @property
    def lacks_trace(self) -> bool:
        return self._figures is not None and self._trace is None

    def take(self, item: Item, now_s: float) -> None:
        if item.sensor != self._sensor:
            self._reset(item.sensor)
        match item:
            case Reading():
                self._field.take(item)
                self._reading_s = now_s
            case Block():
                self._noise.take(item)
                self._samples_s = now_s
            case Status():
                self._take_status(item)
                self._status_s = now_s
            case Calibration():
                self._take_figures(item)
                self._trace = item.trace
            case Event():
                news = {"name": printable(item.name, 60), "reason": printable(item.reason)}
                self._events.appendleft({"time": item.time, "good": item.name in GOOD_NEWS, **news})
                self._event_count += 1
            case Restart():
                self.status = self._figures = self._trace = None
                self._reading_s = self._samples_s = -math.inf
                self._noise = NoiseWindow()
            case Gap():
                pass  # The charts find gaps for themselves.

    def add_trace(self, calibration: Calibration) -> None:
        """Take the trace of a calibration whose message was missed, if it is still the latest."""
        if self._figures and self._figures.time == calibration.time:
            self._trace = calibration.trace

    def _take_status(self, status: Status) -> None:
        if self.status and self.status.state != State.LOCKED:
            self._unlocked_time = self.status.time or 0.0
        self.status = status
        if status.calibration:
            self._take_figures(status.calibration)

    def _take_figures(self, figures: Figures) -> None:
        if not self._figures or self._figures.time != figures.time:
            self._figures, self._trace = figures, None
            self._dark_rates.append((figures.time, figures.dark_rate, figures.dark_rate_sigma))

    def summary(self, now_s: float) -> dict[str, Any]:
        """Return the state, and only those values that are live."""
        status, silent_s = self.status, now_s - self._status_s
        known: dict[str, Any] = {"sensor": self._sensor, "address": self._address}
        if not status:
            return known | {"state": AWAY}
        known["simulated"] = status.simulated
        if status.state == OFFLINE:
            return known | {"state": AWAY, "reason": printable(status.reason or OFFLINE)}
        if silent_s > SILENCE_S:
            return known | {"state": AWAY, "silent_s": silent_s}
        reading = self._live_reading(now_s) if status.state == State.LOCKED else None
        drive = ("time", "uptime_s", "hold", "pwm_hz", "duty", "pump_v", "signal_v")
        return {
            **known,
            **{key: getattr(status, key) for key in drive},
            "state": printable(status.state, 30),
            "alarms": [printable(alarm) for alarm in status.alarms[:MOST_ALARMS]],
            "dropped": sum(status.dropped.values()),
            "reading": reading if reading and reading.valid else None,
            "estimate": reading if reading and is_estimate(vars(reading)) else None,
            "calibrated": self._figures and self._figures.time,
            "systematic_nt": self._figures and self._figures.systematic_nt,
            "conditions": status.conditions if status.state == State.LOCKED else None,
        }

    def _live_reading(self, now_s: float) -> Reading | None:
        reading = self._field.latest
        late = now_s - self._reading_s > LATE_S + self._field.period_s
        if not reading or late:
            return None
        # Readings trail the state, so one from before a lost lock may come after its return.
        status_time = self.status and self.status.time
        return None if reading.time < self._unlocked_time <= (status_time or 0) else reading

    def panels(self, seen: Mapping[str, str], now_s: float) -> dict[str, object]:
        """Return the revision and content of each panel whose revision is not the one seen."""
        figures, flowing = self._figures, now_s - self._samples_s < SILENCE_S
        calibrated = figures and figures.time
        sources: dict[str, tuple[object, Callable[[], object]]] = {
            "field": (min(now_s, self._reading_s + CHART_S) // CHART_S, self._field.chart),
            "noise": (flowing and now_s // SPECTRUM_S, self._noise.spectrum if flowing else _blank),
            "fit": ((calibrated, self.lacks_trace), self._fit),
            "ridge": (calibrated, lambda: figures and ridge_map(figures)),
            "dark": (calibrated, lambda: list(self._dark_rates)),
            "events": (self._event_count, lambda: list(self._events)),
        }
        changed = {}
        for name, (key, build) in sources.items():
            revision = f"{self._edition} {key}"
            if name not in self._built or self._built[name][0] != revision:
                self._built[name] = revision, build()
            if seen.get(name) != revision:
                changed[name] = {"revision": revision, "content": self._built[name][1]}
        return changed

    def _fit(self) -> dict[str, object] | None:
        return self._figures and {**vars(self._figures), "trace": self._trace}


def _blank() -> None:
    return None
