"""The controller's one way to the instrument and to its listener.

Whatever a procedure asks for, the link keeps the pump within its limits, allows only legal changes
of state, and reports every lock-in sample exactly once: as a reading, or else as invalid.
"""

import asyncio
import math
from collections.abc import Coroutine
from dataclasses import replace
from typing import Any

import numpy as np

from ..config.settings import PumpSettings
from ..dsp.arrays import Floats
from .instrument import Block, Drive, Instrument, Pulse, Trace, Window
from .reports import Event, Listener, Readings, StateChange
from .states import TRANSITIONS, State

# The pump voltage ramps in steps about this far apart.
_RAMP_STEP_S = 0.02
_IDLE_DT_S = 0.01
_IDLE_BLOCK_S = 0.05


class Link:
    def __init__(self, instrument: Instrument, pump: PumpSettings, listener: Listener) -> None:
        self.instrument = instrument
        self.listener = listener
        self.now = instrument.now
        self.state = State.ACQUIRING
        self.drive = Drive(40e3, 0.0, 0.0)
        self._pump = pump
        self._pump_moved_s = self._lit_s = -math.inf
        self._signal_v = 0.0
        self._dt_s = _IDLE_DT_S
        self._reported_s, self._received_s = self.now(), -math.inf
        self._snapshot = False

    def enter(self, state: State) -> None:
        """Change state."""
        if state == self.state:
            return
        if state not in TRANSITIONS[self.state]:
            raise RuntimeError(f"illegal change of state from {self.state} to {state}")
        self.state = state
        self.listener(StateChange(self.now(), state))

    def announce(self, name: str, reason: object) -> None:
        """Report an event."""
        self.listener(Event(self.now(), name, str(reason)))

    async def open(self) -> None:
        """Open the instrument, which starts with its pump off."""
        await self.idle(self.instrument.open())

    async def apply(self, drive: Drive) -> Window:
        """Change the drive. A change of pump voltage comes first, as a ramp in the dark."""
        await self._ramp(drive.pump_v)
        return await self._send(replace(drive, pump_v=self.drive.pump_v))

    async def capture(self, pulse: Pulse) -> Trace:
        """Record one eFID shot. Time already spent in the dark counts as rest."""
        await self._ramp(pulse.pump_v)
        rested_s = 0.0 if self.drive.duty else self.now() - self._lit_s
        self.drive = replace(self.drive, duty=0.0)
        rest_s = max(0.0, pulse.rest_s - rested_s)
        trace = await self.instrument.capture(
            replace(pulse, rest_s=rest_s, pump_v=self.drive.pump_v)
        )
        self._lit_s = self.now() - trace.offsets_s[-1] + trace.width_s
        return trace

    async def read(self, until_s: float) -> Block:
        """Return the next block. Its samples are owed to the listener, by `report` or `skip`."""
        block = await self.instrument.read(until_s)
        if len(block.volts):
            self._snapshot = not block.follows(self._received_s)
            if self._snapshot:
                self._reported_s = max(self._reported_s, block.time_s)
            self._dt_s, self._received_s = block.dt_s, block.end_s
            size_v = abs(block.volts[-1])
            self._signal_v = size_v if math.isfinite(size_v) else 0.0
        return block

    async def drain(self) -> None:
        """Report as invalid what a gapless stream has gathered. Snapshots gather nothing."""
        if self.instrument.gapless:
            await self.read(self.now())
            self.skip()

    def report(
        self, time_s: float, field_nt: Floats, noise_nt: Floats, bias_nt: Floats, step_s: float
    ) -> None:
        """Report readings. The edge of a snapshot yields none, which is a gap and not a fault."""
        if not self._snapshot:
            self.skip(time_s)
        first = max(0, math.ceil((self._reported_s - time_s) / self._dt_s - 0.01))
        if first < len(field_nt):
            rows = field_nt[first:], noise_nt[first:], bias_nt[first:]
            self._emit(time_s + first * self._dt_s, *rows, step_s)

    def skip(self, until_s: float | None = None) -> None:
        """Report as invalid the samples up to a time, or else all those received."""
        until_s = self._received_s if until_s is None else until_s
        if until_s - self._reported_s > 0.99 * self._dt_s:
            count = math.floor((until_s - self._reported_s) / self._dt_s + 0.01)
            invalid = np.full(count, np.nan)
            self._emit(until_s - count * self._dt_s, invalid, invalid, invalid, self._dt_s)

    async def idle(self, work: Coroutine[Any, Any, None], seconds: float = 0.0) -> None:
        """Wait for some work and some time, and keep saying that there is no reading."""
        until_s = self.now() + seconds
        self._dt_s, self._signal_v = _IDLE_DT_S, 0.0
        self.drive = replace(self.drive, duty=0.0, pump_v=0.0)
        task = asyncio.create_task(work)
        try:
            await asyncio.sleep(0)  # Work that needs no time takes none from a virtual clock.
            while not task.done() or (self.now() < until_s and not task.exception()):
                self._reported_s = max(self._reported_s, self.now() - 2)
                self.skip(self.now() - self._dt_s)
                await self.instrument.wait(_IDLE_BLOCK_S)
        finally:
            task.cancel()
            await asyncio.wait([task])
        task.result()

    def _emit(
        self, time_s: float, field_nt: Floats, noise_nt: Floats, bias_nt: Floats, step_s: float
    ) -> None:
        self._reported_s = time_s + len(field_nt) * self._dt_s
        rows = field_nt, noise_nt, bias_nt
        self.listener(
            Readings(time_s, self._dt_s, *rows, step_s, self.state, self.drive, self._signal_v)
        )

    async def _ramp(self, pump_v: float) -> None:
        pump_v = min(max(pump_v, 0.0), self._pump.max_v)
        most_v = self._pump.slew_v_per_s * _RAMP_STEP_S
        while (missing_v := pump_v - self.drive.pump_v) != 0:
            await self.instrument.wait(max(0.0, self._pump_moved_s + _RAMP_STEP_S - self.now()))
            self._pump_moved_s = self.now()
            step_v = self.drive.pump_v + math.copysign(most_v, missing_v)
            next_v = pump_v if abs(missing_v) <= most_v else step_v
            await self._send(replace(self.drive, duty=0.0, pump_v=next_v))
            await self.drain()

    async def _send(self, drive: Drive) -> Window:
        was_lit, self.drive = self.drive.duty > 0, drive
        window = await self.instrument.apply(drive)
        if was_lit:
            self._lit_s = window.done_s
        return window
