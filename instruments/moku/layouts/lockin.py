"""The `lockin` layout: Oscilloscope in slot 1 and Lock-in Amplifier in slot 2."""

import asyncio
import math
import time
from typing import Any

from ....config.settings import Settings
from ....controller.instrument import Block, Drive, SetupError
from ....dsp.lowpass import LowPass
from ..frames import MAX_WIDENING, SAMPLES_PER_PERIOD, Sieve, group_means, group_size
from ..oscilloscope import Scope, fetch
from ..ownership import Ownership
from ..sdk import SCOPE_LAYOUT, LockInAmp, MultiInstrument, Oscilloscope, Refused
from ..worker import Worker
from .stream import Stream

# Three periods of 50 Hz, unless a slow filter would leave too few samples in that.
_FRAME_S, _MIN_FRAME_PERIODS = 0.06, 10
_SETTLED = 1e-6
_OUTPUT_LIMIT_V = 1.0
_PLL_BANDWIDTHS = {"100kHz": 1e5, "10kHz": 1e4, "1kHz": 1e3, "100Hz": 1e2}


class LockInLayout:
    advice = (
        "if it clips, lower moku.gain_db; if the PLL does not lock, raise moku.pll_settle_s, "
        f"or {SCOPE_LAYOUT}"
    )

    def __init__(self, worker: Worker, ownership: Ownership, settings: Settings) -> None:
        self._worker = worker
        self._ownership = ownership
        self._settings = moku = settings.moku
        self.gapless = moku.stream
        self._lowpass = LowPass(settings.lockin.corner_hz)
        self._base_hz, self._factor = settings.lockin.corner_hz, 1
        self._fixed = "corner_hz" in settings.lockin.model_fields_set
        self._span_s = max(_FRAME_S, _MIN_FRAME_PERIODS / self._base_hz)
        self._slope = "24dB"
        self._take_gain(moku.gain_db)
        self._sieve = Sieve()
        self._stream: Stream | None = None
        self._pll_hz = self._start_hz = 0.0

    async def open(self) -> tuple[object, Scope]:
        """Deploy and set up; return the device and its oscilloscope."""
        ownership = self._ownership
        device = await ownership.claim(MultiInstrument, platform_id=2)
        try:
            oscilloscope = await ownership.deploy(lambda: device.set_instrument(1, Oscilloscope))
            self._scope = scope = Scope(self._worker, oscilloscope, self._settings)
            ownership.farewells.append(scope.switch_off)
            self._lockin = await ownership.deploy(lambda: device.set_instrument(2, LockInAmp))
            await scope.drive(Drive(1e4, 0.0, 0.0))
            await self._connect(device)
            await scope.average(True)
            await self._set_up_lockin(self._lockin)
        except Refused as error:
            raise SetupError(
                f"the Moku refuses the lockin layout ({error}); {SCOPE_LAYOUT}"
            ) from error
        if self._settings.stream:
            # A new rate would need a new relay, so the stream runs at the highest from the start.
            group = 1 if self._fixed else MAX_WIDENING
            stream = Stream(self._lockin, self._lowpass, group, self._scale, self._worker.timeout_s)
            self._stream = stream
            ownership.farewells.append(stream.stop)
            await stream.start(self._worker, group * SAMPLES_PER_PERIOD * self._base_hz)
        return device, scope

    async def follow(self, drive: Drive) -> None:
        """Lead the PLL to the drive, after the dark or a jump that it might not follow alone."""
        if not drive.duty:
            self._pll_hz = 0.0
            return
        name, bandwidth_hz = next(
            item for item in _PLL_BANDWIDTHS.items() if item[1] <= max(drive.pwm_hz / 3, 100)
        )
        if abs(drive.pwm_hz - self._pll_hz) > bandwidth_hz / 3:
            # Left to search, it might settle on a harmonic: at low duty they are all as strong.
            if abs(drive.pwm_hz - self._start_hz) > bandwidth_hz / 30:
                await self._set_pll(drive.pwm_hz, name)
                self._start_hz = drive.pwm_hz
            await self._worker.call(self._lockin.pll_reacquire)
            await asyncio.sleep(self._settings.pll_settle_s)
        self._pll_hz = drive.pwm_hz

    async def widen(self, factor: int) -> bool:
        """Change the filter's corner, let it settle, and return whether the Moku took it."""
        try:
            await self._set_filter(factor * self._base_hz)
        except Refused:
            return False
        self._factor = factor
        await asyncio.sleep(self._lowpass.settling_s(_SETTLED))
        self._sieve.commanded(time.monotonic())
        if self._stream is not None:
            self._stream.refilter(self._lowpass, group_size(MAX_WIDENING, factor))
        return True

    async def read(self, drive: Drive, until_s: float) -> Block:
        """Return what has streamed, or else one frame."""
        if self._stream is not None:
            return await self._stream.read(until_s)
        self._sieve.commanded(self._scope.changed_s)
        frame = self._sieve(await fetch(self._worker, self._lockin, self._span_s))
        # A frame has far more points than the filter's bandwidth needs.
        # A power of two of them makes a sample, so that widening divides the step evenly.
        points = 1 / (SAMPLES_PER_PERIOD * self._base_hz * frame.dt_s)
        group = group_size(2 ** max(round(math.log2(points)), 0), self._factor)
        volts = group_means(frame.first + 1j * frame.second, group)
        time_s = frame.trigger_s + frame.offsets_s[:group].mean() if len(volts) else until_s
        return Block(
            time_s, group * frame.dt_s, volts * self._scale, self._lowpass, frame.time_sigma_s
        )

    async def _connect(self, device: Any) -> None:
        settings, call = self._settings, self._worker.call
        cabled = settings.reference == "input2"
        sources = {
            "Slot1InA": "Input1",
            "Slot2InA": "Input1",
            "Slot1InB": "Slot1OutA",
            "Slot2InB": "Input2" if cabled else "Slot1OutA",
            "Output1": "Slot1OutA",
            "Output2": "Slot1OutB",
        }
        connections = [{"source": source, "destination": to} for to, source in sources.items()]
        await call(device.set_connections, connections)
        attenuation = "20dB" if settings.input_range == "10Vpp" else "0dB"
        await call(device.set_frontend, 1, "1MOhm", "DC", attenuation)
        if cabled:
            await call(device.set_frontend, 2, "1MOhm", "DC", "20dB")

    async def _set_up_lockin(self, lockin: Any) -> None:
        call = self._worker.call
        await call(lockin.set_demodulation, "ExternalPLL", frequency=1e5, phase=0.0)
        await self._set_pll(1e5, "10kHz")
        try:
            await self._set_filter(self._base_hz)
        except Refused:
            self._slope = "Slope24dB"
            await self._set_filter(self._base_hz)
        gain_db = self._settings.gain_db
        reply = await call(lockin.set_gain, gain_db, gain_db, strict=False)
        self._take_gain(float(reply.data.get("main", gain_db)))
        await call(lockin.set_monitor, 1, "MainOutput")
        await call(lockin.set_monitor, 2, "AuxOutput")
        await call(lockin.set_acquisition_mode, "Precision")
        await call(lockin.set_trigger, type="Edge", source="ProbeA", level=0.0, mode="Auto")
        await call(lockin.set_timebase, 0.0, self._span_s, strict=False)
        await call(lockin.set_outputs, "X", "Y", main_offset=0.0, aux_offset=0.0)

    def _take_gain(self, gain_db: float) -> None:
        attenuation = 10.0 if self._settings.input_range == "10Vpp" else 1.0
        # From the lock-in's outputs back to volts at the connector.
        self._scale = attenuation / 10 ** (gain_db / 20)
        self.full_scale_v = min(0.5 * attenuation, _OUTPUT_LIMIT_V * self._scale)

    async def _set_filter(self, corner_hz: float) -> None:
        reply = await self._worker.call(
            self._lockin.set_filter, corner_hz, slope=self._slope, strict=False
        )
        self._lowpass = LowPass(float(reply.data.get("corner_frequency", corner_hz)))

    async def _set_pll(self, frequency_hz: float, bandwidth: str) -> None:
        await self._worker.call(
            self._lockin.set_pll,
            auto_acquire=False,
            frequency=frequency_hz,
            frequency_multiplier=1,
            bandwidth=bandwidth,
            strict=False,
        )
