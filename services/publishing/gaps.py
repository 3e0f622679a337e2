"""Notice when `output.rate_hz` asks for readings at times for which there are no samples."""

import math

from ...dsp.filters.decimate import Interval

# Readings are judged in batches of this length, or of this number if that is more.
BATCH_S = 5.0
_LEAST_READINGS = 20
_LEAST_SHARE = 0.1
# One or two stretches are an outage, which no lower rate would mend.
_LEAST_STRETCHES = 3
REPEAT_S = 3600.0


class GapMonitor:
    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._batch_size = max(_LEAST_READINGS, math.ceil(BATCH_S * rate_hz))
        self._count = self._gaps = self._stretches = 0
        self._in_gap = False
        self._warned_s = -math.inf

    def take(self, interval: Interval) -> str | None:
        """Count a reading, and return a warning if one is due."""
        was_in_gap, self._in_gap = self._in_gap, interval.reason == "gap"
        self._count += 1
        self._gaps += self._in_gap
        self._stretches += self._in_gap and not was_in_gap
        if self._count < self._batch_size:
            return None
        share, stretches = self._gaps / self._count, self._stretches
        self._count = self._gaps = self._stretches = 0
        # The distance counts either way, since the system clock may be set back.
        warned = abs(interval.time_s - self._warned_s) < REPEAT_S
        if warned or share < _LEAST_SHARE or stretches < _LEAST_STRETCHES:
            return None
        self._warned_s = interval.time_s
        return (
            f"{100 * share:.0f} % of the last {self._batch_size} readings are not valid, because "
            f"the instrument's frames leave gaps too long for output.rate_hz = {self._rate_hz:g}. "
            "Lower output.rate_hz, or on a Moku set moku.stream = true"
        )
