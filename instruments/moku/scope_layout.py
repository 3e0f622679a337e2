"""The `scope` layout: the Oscilloscope alone, with a lock-in in software."""

import cmath
import math

import numpy as np

from ...config.settings import Settings
from ...controller.instrument import Block, Drive
from ...dsp.demodulate import aliased, demodulate, drive_phasor
from ...dsp.lowpass import LowPass
from .frames import Sieve
from .oscilloscope import Scope
from .ownership import Ownership
from .sdk import Oscilloscope
from .worker import Worker

_SAMPLES_PER_CYCLE = 6.0
_MIN_SAMPLES_PER_CYCLE = 2.8
_MAX_SPAN_S = 0.06
_MIN_POINTS = 480
# Spans to try in turn, until the sample rate is clear of the drive's harmonics.
_STRETCHES = (1.0, 0.931, 1.073, 0.857, 1.139, 0.797, 0.613, 0.449)


class ScopeLayout:
    gapless = False
    advice = "check that the drive reaches the second channel, as moku.reference says"

    def __init__(self, worker: Worker, ownership: Ownership, settings: Settings) -> None:
        self._worker = worker
        self._ownership = ownership
        self._settings = settings.moku
        self.full_scale_v = 5.0 if settings.moku.input_range == "10Vpp" else 0.5
        self._sieve = Sieve()
        self._tuned_hz = math.inf
        self._stretch = 0

    async def open(self) -> tuple[object, Scope]:
        """Deploy and set up; return the device and its oscilloscope."""
        settings, call = self._settings, self._worker.call
        device = await self._ownership.claim(Oscilloscope)
        self._scope = scope = Scope(self._worker, device, settings)
        self._ownership.farewells.append(scope.switch_off)
        # Its first request deploys a standalone instrument.
        await self._ownership.deploy(device.set_defaults)
        await scope.drive(Drive(1e4, 0.0, 0.0))
        await call(device.set_frontend, 1, "1MOhm", "DC", settings.input_range)
        await call(device.set_source, 1, "Input1")
        if settings.reference == "input2":
            await call(device.set_frontend, 2, "1MOhm", "DC", "10Vpp")
        await call(device.set_source, 2, "Input2" if settings.reference == "input2" else "Output1")
        await call(device.set_acquisition_mode, "Precision")
        return device, scope

    async def follow(self, drive: Drive) -> None:
        """Nothing has to follow the drive: each frame carries its own reference."""

    async def read(self, drive: Drive, until_s: float) -> Block:
        """Record and demodulate one frame."""
        scope = self._scope
        if abs(drive.pwm_hz / self._tuned_hz - 1) > 0.25:
            self._tuned_hz = drive.pwm_hz
        for _ in _STRETCHES:
            span_s = min(scope.points / (_SAMPLES_PER_CYCLE * self._tuned_hz), _MAX_SPAN_S)
            span_s *= _STRETCHES[self._stretch]
            await scope.arm(0.0, span_s, "Auto")
            self._sieve.commanded(scope.changed_s)
            frame = self._sieve(await scope.frame(span_s))
            points, cycles = len(frame.offsets_s), drive.pwm_hz * frame.dt_s
            if points < _MIN_POINTS:
                break
            if cycles * _MIN_SAMPLES_PER_CYCLE > 1 or aliased(points, cycles, drive.duty or 1):
                self._stretch = (self._stretch + 1) % len(_STRETCHES)
                continue
            reference = drive_phasor(frame.second, cycles)
            volts, first, stride, lowpass = demodulate(
                frame.first, frame.dt_s, drive.pwm_hz, cmath.phase(reference)
            )
            # The oscilloscope averages over each sample, which costs amplitude.
            volts /= np.sinc(cycles)
            if abs(reference) < 0.1 * math.sin(math.pi * drive.duty):
                volts *= np.nan
            elif scope.clipped(frame.first):
                volts = np.full_like(volts, self.full_scale_v)
            time_s = frame.trigger_s + frame.offsets_s[first]
            return Block(time_s, stride * frame.dt_s, volts, lowpass, frame.time_sigma_s)
        return Block(until_s, 1e-3, np.empty(0, complex), LowPass(500))
