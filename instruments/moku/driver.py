"""A Moku:Lab behind the `Instrument` protocol."""

import asyncio
import time
from dataclasses import replace
from typing import Any

from ...config.settings import Settings
from ...controller.instrument import Block, Drive, InstrumentError, Pulse, SetupError, Trace, Window
from .frames import MAX_WIDENING
from .layouts.lockin import LockInLayout
from .layouts.scope import ScopeLayout
from .ownership import Ownership
from .recorder import Recorder
from .sdk import Refused
from .worker import Worker

_DARK = Drive(1e4, 0.0, 0.0)


class MokuInstrument:
    def __init__(self, settings: Settings) -> None:
        moku = settings.moku
        if moku.address is None:
            raise ValueError('instrument.kind is "moku", so moku.address must be set')
        if moku.stream and moku.layout == "scope":
            raise ValueError('moku.stream needs moku.layout = "lockin"')
        self._settings = settings
        self._worker = Worker(moku.address, moku.timeout_s)
        self._ownership = Ownership(self._worker, moku)
        self._layout = self._new_layout()
        self._drive = _DARK
        self._factor = 1
        self._worked = False
        self._recorder = Recorder(moku)

    @property
    def full_scale_v(self) -> float:
        return self._layout.full_scale_v

    @property
    def gapless(self) -> bool:
        return self._layout.gapless

    @property
    def lockin_advice(self) -> str:
        return self._layout.advice

    def now(self) -> float:
        return time.monotonic()

    async def wait(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def open(self) -> None:
        self._layout, self._drive, self._factor = self._new_layout(), _DARK, 1
        try:
            device, self._scope = await self._layout.open()
            await self._choose_clock(device)
        except SetupError as error:
            # A device that has taken this set-up before was rebooted or taken over just now.
            if self._worked and isinstance(error.__cause__, Refused):
                raise InstrumentError(str(error)) from error
            raise
        self._ownership.deployed()
        self._worked = True

    async def close(self) -> None:
        await self._ownership.release()

    async def apply(self, drive: Drive) -> Window:
        self._drive = drive = replace(drive, pump_v=self._limited(drive.pump_v))
        window = await self._scope.drive(drive)
        await self._layout.follow(drive)
        return Window(window.sent_s, self.now())

    async def read(self, until_s: float) -> Block:
        return await self._layout.read(self._drive, until_s)

    async def capture(self, pulse: Pulse) -> Trace:
        running = self._drive
        pump_v = running.pump_v if pulse.is_ringdown else self._limited(pulse.pump_v)
        self._drive = replace(running, duty=0.0, pump_v=pump_v)
        await self._layout.follow(self._drive)
        if pulse.is_ringdown:
            return await self._recorder.ring_down(self._scope, pulse, running)
        return await self._recorder.pulse(self._scope, replace(pulse, pump_v=pump_v))

    async def widen(self, factor: int) -> None:
        factor = min(max(factor, 1), MAX_WIDENING)
        if factor != self._factor and "corner_hz" not in self._settings.lockin.model_fields_set:
            self._factor = factor if await self._layout.widen(factor) else self._factor

    def _new_layout(self) -> LockInLayout | ScopeLayout:
        kind = LockInLayout if self._settings.moku.layout == "lockin" else ScopeLayout
        return kind(self._worker, self._ownership, self._settings)

    def _limited(self, pump_v: float) -> float:
        return min(max(pump_v, 0.0), self._settings.pump.max_v)

    async def _choose_clock(self, device: Any) -> None:
        external = self._settings.moku.external_clock
        advice = "connect the 10 MHz reference, or set moku.external_clock = false"
        try:
            await self._worker.call(device.set_external_clock, external)
        except Refused as error:
            raise SetupError(f"the Moku refuses its clock ({error}); {advice}") from error
        if external and not (await self._worker.call(device.get_external_clock)).data["external"]:
            raise SetupError(f"the Moku is not locked to an external clock; {advice}")
