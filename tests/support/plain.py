"""The simulated sensor behind poorer instruments, as tampers for `runs.simulate`."""

from dataclasses import replace

import numpy as np

from bellbloom.controller.controller import Controller

_MEMBERS = "full_scale_v gapless lockin_advice now wait open close apply read capture"


class Plain:
    """An instrument with only the members that the protocol first had."""

    def __init__(self, instrument):
        for name in _MEMBERS.split():
            setattr(self, name, getattr(instrument, name))


class Snapshots(Plain):
    """A polled lock-in: frames of 60 ms, and traces, whose times are known only loosely."""

    def __init__(self, instrument, span_s=0.06, loose_s=0.02):
        super().__init__(instrument)
        self.gapless, self.widen = False, instrument.widen
        self.read, self.capture = self._frame, self._trace
        self._instrument, self._span_s, self._loose_s = instrument, span_s, loose_s
        self._random = np.random.default_rng(1)

    def _slip(self):
        return self._random.uniform(-0.5, 0.5) * self._loose_s, self._loose_s / 12**0.5

    async def _frame(self, until_s):
        await self._instrument.read(self.now() + self._loose_s)
        block = await self._instrument.read(self.now() + self._span_s)
        await self.wait(self._loose_s)
        slip_s, sigma_s = self._slip()
        return replace(block, time_s=block.time_s + slip_s, time_sigma_s=sigma_s)

    async def _trace(self, pulse):
        trace = await self._instrument.capture(pulse)
        slip_s, sigma_s = self._slip()
        return replace(trace, time_s=trace.time_s + slip_s, time_sigma_s=sigma_s)


class NoRingdowns(Plain):
    """An instrument that catches no ring-down: it gives an empty trace, or raises `ValueError`."""

    def __init__(self, instrument, raises=False):
        super().__init__(instrument)
        self.widen, self.capture = instrument.widen, self._trace
        self._instrument, self._raises = instrument, raises

    async def _trace(self, pulse):
        if pulse.is_ringdown and self._raises:
            raise ValueError("a pulse needs a width")
        trace = await self._instrument.capture(pulse)
        if pulse.is_ringdown:
            return replace(trace, offsets_s=np.empty(0), volts=np.empty(0), clipped=False)
        return trace


def behind(kind, **options):
    """Return a tamper that puts the controller behind an instrument of this kind."""

    def tamper(simulation):
        instrument = kind(simulation.instrument, **options)
        settings = simulation.settings.control
        simulation.controller = Controller(instrument, settings, simulation.listen)

    return tamper
