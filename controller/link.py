"""The controller's one way to the instrument and to its listener.

Whatever a procedure asks for, the link keeps the pump within its limits, allows only legal changes
of state, and reports every lock-in sample exactly once: as a reading, or else as invalid.
"""

import asyncio
import math
from collections.abc import Coroutine
from dataclasses import replace
from typing import Any

from ..config.settings import ControlSettings
from .instrument import Block, Drive, Instrument, Pulse, Trace, Widening, Window
from .outflow import Outflow
from .reports import Event, Listener, StateChange
from .states import TRANSITIONS, State

# The pump voltage ramps in steps about this far apart.
_RAMP_STEP_S = 0.02
_IDLE_DT_S = 0.01
# A fluctuating field gets this many times the lock-in's bandwidth and sample rate.
WIDE = 4
_IDLE_BLOCK_S = 0.05


class Link:
    def __init__(
        self, instrument: Instrument, settings: ControlSettings, listener: Listener
    ) -> None:
        self.instrument = instrument
        self.listener = listener
        self.now = instrument.now
        self.state = State.ACQUIRING
        self.drive = Drive(40e3, 0.0, 0.0)
        self._pump = settings.pump
        self._pump_moved_s = self._lit_s = -math.inf
        self.wide = False
        self.outflow = Outflow(self.now(), _IDLE_DT_S, settings.lock.max_sigma_nt, listener)
        # Up to this time, the samples before the latest ring-down are of the driven spins.
        self.driven_until_s = -math.inf
        # Whether the instrument's times have been too uncertain to give the phase of the mains.
        self.loosely_timed = False

    def enter(self, state: State) -> None:
        """Change state."""
        if state == self.state:
            return
        if state == State.FAULT:
            self.outflow.release(-math.inf, 1e3)  # No ring-down will check what was kept back.
        if state not in TRANSITIONS[self.state]:
            raise RuntimeError(f"illegal change of state from {self.state} to {state}")
        self.state = state
        self.listener(StateChange(self.now(), state))

    def announce(self, name: str, reason: object) -> None:
        """Report an event."""
        self.listener(Event(self.now(), name, str(reason)))

    async def open(self) -> None:
        """Open the instrument, which starts with its pump off."""
        self.wide = False
        await self.idle(self.instrument.open())

    async def widen(self, wide: bool) -> None:
        """Give the lock-in its wide or its first bandwidth, if the instrument offers the choice.

        An instrument may refuse in silence, so the wide band is asked for each time it is wanted.
        """
        if (wide or self.wide) and isinstance(self.instrument, Widening):
            await self.drain()
            await self.instrument.widen(WIDE if wide else 1)
            self.wide = wide

    async def apply(self, drive: Drive) -> Window:
        """Change the drive. A change of pump voltage comes first, as a ramp in the dark."""
        await self._ramp(drive.pump_v)
        return await self._send(replace(drive, pump_v=self.drive.pump_v))

    async def capture(self, pulse: Pulse) -> Trace:
        """Record one eFID shot or a ring-down. Time already spent in the dark counts as rest."""
        await self._ramp(pulse.pump_v)
        rested_s = 0.0 if self.drive.duty else self.now() - self._lit_s
        self.drive = replace(self.drive, duty=0.0)
        rest_s = max(0.0, pulse.rest_s - rested_s)
        trace = await self.instrument.capture(
            replace(pulse, rest_s=rest_s, pump_v=self.drive.pump_v)
        )
        self._lit_s = self.now() - trace.offsets_s.max(initial=0) + trace.width_s
        self.loosely_timed |= bool(trace.time_sigma_s)
        if pulse.is_ringdown and len(trace.volts):
            self.driven_until_s = trace.time_s - 3 * trace.time_sigma_s
        return trace

    async def read(self, until_s: float) -> Block:
        """Return the next block. Its samples are owed to the listener, through `outflow`."""
        block = await self.instrument.read(until_s)
        self.loosely_timed |= bool(block.time_sigma_s) or not self.instrument.gapless
        self.outflow.expect(block, self.instrument.gapless, self.wide)
        return block

    async def drain(self) -> None:
        """Report as invalid what a gapless stream has gathered. Snapshots gather nothing."""
        if self.instrument.gapless:
            await self.read(self.now())
            self.skip()

    def skip(self, until_s: float | None = None) -> None:
        """Report as invalid the samples up to a time, or else all those received."""
        self.outflow.skip(until_s, self.state, self.drive)

    async def idle(self, work: Coroutine[Any, Any, None], seconds: float = 0.0) -> None:
        """Wait for some work and some time, and keep saying that there is no reading."""
        until_s = self.now() + seconds
        self.drive = replace(self.drive, duty=0.0, pump_v=0.0)
        task = asyncio.create_task(work)
        try:
            await asyncio.sleep(0)  # Work that needs no time takes none from a virtual clock.
            while not task.done() or (self.now() < until_s and not task.exception()):
                self.outflow.idle(self.now(), _IDLE_DT_S)
                self.skip(self.now() - _IDLE_DT_S)
                await self.instrument.wait(_IDLE_BLOCK_S)
        finally:
            task.cancel()
            await asyncio.wait([task])
        task.result()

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
