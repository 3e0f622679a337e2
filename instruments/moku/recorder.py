"""Record transients: the answer to one pulse, and the ring-down of the running drive."""

import asyncio
import logging
import math
import time

import numpy as np

from ...config.moku import MokuSettings
from ...controller.instrument import Drive, InstrumentError, Pulse, Trace
from .frames import Frame
from .oscilloscope import Scope, gate_rises
from .ringdown import Catcher
from .sdk import unanswered

_EDGE_S = 8e-9
_PRETRIGGER = 0.03
# Of a ring-down's frame, what shows the drive: a share, and at least some periods.
_DRIVEN_SHARE, _DRIVEN_PERIODS = 0.1, 5
# A longer lead is taken only from a rate this far above the least, which keeps the pulses apart.
_LEAD_HEADROOM = 1.5
# The share of its most points that a frame usually has, and that it is promised to have.
_USUAL_FILL, _LEAST_FILL = 0.9, 0.48
_TRIES = 4
# After so many ring-downs in a row have hung the device, it is not asked for one for a time.
_MAX_FAULTS, _RESPITE_S = 2, 600.0

log = logging.getLogger(__name__)


class Recorder:
    """What it learns of the device outlasts a reconnection."""

    def __init__(self, settings: MokuSettings) -> None:
        self._catcher = Catcher(settings)
        self._fill = _USUAL_FILL
        self._faults, self._retry_s = 0, 0.0

    async def pulse(self, scope: Scope, pulse: Pulse) -> Trace:
        """Record one pulse of a slow train, as this generator has no single shot."""
        await scope.power(pulse.pump_v)
        period_s = pulse.width_s + max(1.5 * pulse.span_s, pulse.rest_s)
        reply = await scope.gate(
            "Pulse", frequency=1 / period_s, pulse_width=pulse.width_s, edge_time=_EDGE_S
        )
        await scope.average(True)
        for _ in range(_TRIES):
            points = scope.points
            span_s = min(pulse.span_s, self._fill * points / pulse.min_rate_hz)
            await scope.arm(-_PRETRIGGER * span_s, span_s, gate_rises("Normal"))
            await asyncio.sleep(reply.window.done_s + period_s - time.monotonic())
            frame = await scope.frame(period_s + span_s)
            if self._fast_enough(frame, pulse, scope.points < points):
                break
        else:
            raise InstrumentError(f"the Oscilloscope cannot sample at {pulse.min_rate_hz:.3g} Sa/s")
        await scope.gate("Off")
        # The frame may overhang its window, and reach the next pulse.
        kept = frame.offsets_s < period_s - 4 * frame.dt_s
        width_s = float(reply.data.get("pulse_width", pulse.width_s))
        offsets_s, volts = frame.offsets_s[kept], frame.first[kept]
        clipped, volts = scope.clipped(volts), scope.scale * volts
        return Trace(frame.trigger_s, offsets_s, volts, width_s, clipped, frame.time_sigma_s)

    async def ring_down(self, scope: Scope, pulse: Pulse, drive: Drive) -> Trace:
        """End the drive, and return what followed, or no samples if the device did not catch it."""
        trace = None
        # A device that hangs on this request would otherwise be asked after every reconnection.
        if drive.duty and (self._faults < _MAX_FAULTS or time.monotonic() > self._retry_s):
            try:
                trace = await self._ring_down(scope, pulse, drive)
            except InstrumentError as error:
                if unanswered(error):
                    self._faults, self._retry_s = self._faults + 1, time.monotonic() + _RESPITE_S
                    raise
                log.info("the Moku refuses a ring-down: %s", error)
            self._faults = 0
        if trace is None:
            scope.pedestal_v = 0.0
            await scope.gate("Off")
        return trace or Trace(time.monotonic(), np.empty(0), np.empty(0), 0.0, False)

    async def _ring_down(self, scope: Scope, pulse: Pulse, drive: Drive) -> Trace | None:
        for _ in range(_TRIES):
            points = scope.points
            most_s = self._fill * points / pulse.min_rate_hz
            span_s = min(pulse.span_s, most_s)
            lead_s = min(pulse.lead_s, most_s / _LEAD_HEADROOM - span_s)
            driven_s = max(_DRIVEN_SHARE * span_s, _DRIVEN_PERIODS / drive.pwm_hz, lead_s)
            span_s = min(span_s, max(most_s - driven_s, most_s / 2))
            if (caught := await self._catcher.catch(scope, drive, driven_s, span_s)) is None:
                return None
            frame, end_s, window = caught
            if self._fast_enough(frame, pulse, scope.points < points):
                time_s = (window.sent_s + window.done_s) / 2 + end_s
                sigma_s = (window.done_s - window.sent_s) / math.sqrt(12)
                clipped, volts = scope.clipped(frame.first), scope.scale * frame.first
                return Trace(time_s, frame.offsets_s - end_s, volts, 0.0, clipped, sigma_s)
        return None

    def _fast_enough(self, frame: Frame, pulse: Pulse, shrank: bool) -> bool:
        """Judge a frame's rate, which is known only afterwards, and ask less of the next."""
        if (excess := frame.dt_s * pulse.min_rate_hz) > 1 and not shrank:
            self._fill = min(_LEAST_FILL, self._fill * _USUAL_FILL / excess)
        return excess <= 1
