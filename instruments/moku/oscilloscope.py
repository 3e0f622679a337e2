"""The Oscilloscope instrument: its generator drives the pump, and it records transients."""

import asyncio
import time
from typing import Any

import numpy as np

from ...config.settings import MokuSettings
from ...controller.instrument import Drive, InstrumentError, Pulse, Trace, Window
from ...dsp.arrays import Floats
from .frames import Frame
from .sdk import Refused
from .worker import Reply, Worker

GATE, POWER = 1, 2
# The gate swings from 0 to 1 V, all that the output gives into 50 Ω.
_GATE_V = 1.0
_EDGE_S = 8e-9
_PRETRIGGER = 0.03
_FRAME_TIMEOUT_S = 1.0
_MAX_POINTS, _MIN_POINTS = 16384, 1024


class Scope:
    """Send only what has changed, since every request costs a round trip."""

    def __init__(self, worker: Worker, sdk: Any, settings: MokuSettings) -> None:
        self._worker = worker
        self._sdk = sdk
        self._load_gain = 2.0 if settings.high_impedance else 1.0
        self._limits_v = [5.0 if settings.input_range == "10Vpp" else 0.5]
        if settings.layout == "lockin":
            self._limits_v.append(0.5)  # A slot may show the volts behind the attenuator.
        self._sent: dict[object, tuple[object, Reply]] = {}
        self._max_points = _MAX_POINTS
        self.points = _MAX_POINTS
        self.changed_s = 0.0

    def switch_off(self) -> None:
        """Stop the pump. For the worker's thread only."""
        try:
            self._sdk.generate_waveform(GATE, "Off")
        finally:
            self._sdk.generate_waveform(POWER, "Off")

    async def drive(self, drive: Drive) -> Window:
        """Set the pump's power and gate."""
        sent_s = time.monotonic()
        if not drive.duty:
            await self._gate("Off")
        await self._power(drive.pump_v)
        if drive.duty:
            reply = await self._gate("Square", frequency=drive.pwm_hz, duty=100 * drive.duty)
            # The reading rests on this frequency, and a lenient request may be coerced.
            if abs(reply.data.get("frequency", drive.pwm_hz) - drive.pwm_hz) > 0.01:
                raise InstrumentError(f"the Moku cannot make {drive.pwm_hz:.3f} Hz")
        return Window(sent_s, time.monotonic())

    async def capture(self, pulse: Pulse) -> Trace:
        """Record one pulse of a slow train, as this generator has no single shot."""
        await self._power(pulse.pump_v)
        period_s = pulse.width_s + max(1.5 * pulse.span_s, pulse.rest_s)
        reply = await self._gate(
            "Pulse", frequency=1 / period_s, pulse_width=pulse.width_s, edge_time=_EDGE_S
        )
        # Points per frame vary with the timebase, and are known only afterwards.
        span_s = min(pulse.span_s, 0.9 * self.points / pulse.min_rate_hz)
        for _ in range(4):
            await self.arm(-_PRETRIGGER * span_s, span_s, "Normal")
            await asyncio.sleep(reply.window.done_s + period_s - time.monotonic())
            frame = await self.frame(period_s + span_s)
            if frame.dt_s * pulse.min_rate_hz <= 1:
                break
            span_s *= 0.9 / (frame.dt_s * pulse.min_rate_hz)
        else:
            raise InstrumentError(f"the Oscilloscope cannot sample at {pulse.min_rate_hz:.3g} Sa/s")
        await self._gate("Off")
        # The frame may overhang its window, and reach the next pulse.
        kept = frame.offsets_s < period_s - 4 * frame.dt_s
        width_s = float(reply.data.get("pulse_width", pulse.width_s))
        volts = frame.first[kept]
        return Trace(frame.trigger_s, frame.offsets_s[kept], volts, width_s, self.clipped(volts))

    async def arm(self, start_s: float, end_s: float, mode: str) -> None:
        """Set the window, and trigger on the gate's rising edge."""
        trigger = {"type": "Edge", "source": "ChannelB", "edge": "Rising", "level": _GATE_V / 2}
        await self._set("trigger", "set_trigger", **trigger, mode=mode)
        while True:
            try:
                timebase = {"t1": start_s, "t2": end_s, "max_length": self._max_points}
                await self._set("timebase", "set_timebase", **timebase, strict=False)
                return
            except Refused:
                # A slot may have less memory than the whole device.
                if self._max_points <= _MIN_POINTS:
                    raise
                self._max_points //= 2

    async def frame(self, expected_s: float) -> Frame:
        """Return a frame whose trigger follows this call."""
        frame = await fetch(self._worker, self._sdk, expected_s)
        self.points = 1 << (len(frame.offsets_s) - 1).bit_length()
        return frame

    def clipped(self, volts: Floats) -> bool:
        """Return whether a record has a flat top at the input's limit."""
        sizes_v = np.abs(volts)
        peak_v = sizes_v.max(initial=0)
        at_limit = any(abs(peak_v / limit_v - 1) < 0.003 for limit_v in self._limits_v)
        return at_limit and int(np.count_nonzero(sizes_v > peak_v * (1 - 1e-4))) > 2

    async def _gate(self, kind: str, **shape: float) -> Reply:
        if kind != "Off":
            shape |= {"amplitude": _GATE_V, "offset": _GATE_V / 2, "phase": 0.0}
        return await self._generate(GATE, kind, **shape)

    async def _power(self, pump_v: float) -> None:
        await self._generate(POWER, "DC", dc_level=pump_v / self._load_gain)

    async def _generate(self, channel: int, kind: str, **shape: float) -> Reply:
        # Only a gate may be coerced. The pump's power must be what was asked, or nothing.
        options = {**shape, "strict": channel == POWER} if shape else {}
        reply = await self._set(channel, "generate_waveform", channel=channel, type=kind, **options)
        self.changed_s = max(self.changed_s, reply.window.done_s)
        return reply

    async def _set(self, key: object, method: str, **arguments: object) -> Reply:
        last = self._sent.pop(key, None)
        if last is None or last[0] != arguments:
            last = arguments, await self._worker.call(getattr(self._sdk, method), **arguments)
        self._sent[key] = last
        return last[1]


async def fetch(worker: Worker, sdk: Any, expected_s: float) -> Frame:
    """Return a new and whole frame of the Oscilloscope or the Lock-in Amplifier."""
    timeout_s = min(_FRAME_TIMEOUT_S, worker.timeout_s / 3) + expected_s
    reply = await worker.call(
        sdk.get_data, timeout=timeout_s, wait_reacquire=True, wait_complete=True
    )
    return Frame.of(reply)
