"""Whether valid readings, or only estimates, are coming. Times are on the instrument's clock."""

import math

from ...controller.states import State
from ...dsp.filters.decimate import Interval

# Longer than a calibration, which is no reason to call anybody.
CURRENT_S = 5.0
ALARM_S = 60.0
# At a low rate, the filter alone keeps a reading back for minutes.
_PERIODS = 4
_TRACKING = (State.LOCKED, State.CALIBRATING)


class Freshness:
    def __init__(self, rate_hz: float, started_s: float) -> None:
        self._current_s = CURRENT_S + 1 / rate_hz
        self._alarm_s = max(ALARM_S, _PERIODS / rate_hz)
        self._valid_s = self._latest_s = started_s
        self._latest: Interval | None = None
        self._reading: dict[str, float] | None = None

    def take(self, interval: Interval, now_s: float) -> None:
        self._latest, self._latest_s = interval, now_s
        if interval.valid:
            self._valid_s = now_s
            self._reading = {
                "time": interval.time_s,
                "field_nt": interval.field_nt,
                "sigma_nt": interval.sigma_nt,
            }

    def reading(self, state: State, now_s: float) -> dict[str, float] | None:
        """Return the latest valid reading, unless it is old or the lock is gone."""
        return self._reading if self._is_current(self._valid_s, state, now_s) else None

    def estimate(self, state: State, now_s: float) -> dict[str, object] | None:
        """Return the latest reading if it is only an estimate, on the same conditions."""
        latest = self._latest if self._is_current(self._latest_s, state, now_s) else None
        if latest is None or latest.valid or not math.isfinite(latest.estimate_nt):
            return None
        return {
            "time": latest.time_s,
            "estimate_nt": latest.estimate_nt,
            "offset_sigma_nt": latest.offset_sigma_nt,
            "reason": latest.reason,
        }

    def alarm(self, now_s: float) -> str | None:
        if now_s - self._valid_s < self._alarm_s:
            return None
        return f"no valid reading for over {self._alarm_s:.0f} s"

    def _is_current(self, taken_s: float, state: State, now_s: float) -> bool:
        return state in _TRACKING and now_s - taken_s <= self._current_s
