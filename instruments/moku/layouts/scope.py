"""The `scope` layout: the Oscilloscope alone, with a lock-in in software."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ....config.settings import Settings
from ....controller.instrument import Block, Drive, SetupError
from ....dsp.filters.demodulate import RESIDUE, demodulate
from ....dsp.lowpass import LowPass
from ..frames import SAMPLES_PER_PERIOD, Frame, Sieve
from ..oscilloscope import Scope, gate_rises
from ..ownership import Ownership
from ..sdk import Oscilloscope, Refused
from ..worker import Worker
from .reference import Reference, find_reference
from .spans import USABLE, Acquisition, Spans, leaks

_MIN_POINTS = 100
_MAX_FRAMES = 8
# Each is given up for the next if the recorded gate does not look as it should, twice running.
_ACQUISITIONS = (Acquisition(True, True), Acquisition(False, True), Acquisition(True, False))
_MAX_MISFITS = 2

log = logging.getLogger(__name__)


class ScopeLayout:
    gapless = False
    advice = "check that the drive reaches the second channel, as moku.reference says"

    def __init__(self, worker: Worker, ownership: Ownership, settings: Settings) -> None:
        self._worker = worker
        self._ownership = ownership
        self._settings = settings.moku
        self.full_scale_v = 5.0 if settings.moku.input_range == "10Vpp" else 0.5
        self._sieve = Sieve()
        self._base = self._lowpass = LowPass(settings.lockin.corner_hz)
        self._spans = Spans(self._base)
        self._acquisition = self._misfits = 0

    async def open(self) -> tuple[object, Scope]:
        """Deploy and set up; return the device and its oscilloscope."""
        device = await self._ownership.claim(Oscilloscope)
        self._scope = scope = Scope(self._worker, device, self._settings)
        self._ownership.farewells.append(scope.switch_off)
        # Its first request deploys a standalone instrument.
        await self._ownership.deploy(device.set_defaults)
        try:
            await self._set_up(device, scope)
        except Refused as error:
            raise SetupError(
                f'the Moku refuses the scope layout ({error}); try moku.layout = "lockin"'
            ) from error
        return device, scope

    async def _set_up(self, device: Any, scope: Scope) -> None:
        settings, call = self._settings, self._worker.call
        await scope.drive(Drive(1e4, 0.0, 0.0))
        await call(device.set_frontend, 1, "1MOhm", "DC", settings.input_range)
        await call(device.set_source, 1, "Input1")
        if settings.reference == "input2":
            await call(device.set_frontend, 2, "1MOhm", "DC", "10Vpp")
        await call(device.set_source, 2, "Input2" if settings.reference == "input2" else "Output1")
        await scope.average(True)

    async def follow(self, drive: Drive) -> None:
        """Nothing has to follow the drive: each frame carries its own reference."""

    async def widen(self, factor: int) -> bool:
        """Raise the corner of the filter, which starts afresh in every frame."""
        self._lowpass = LowPass(factor * self._base.corner_hz)
        return True

    async def read(self, drive: Drive, until_s: float) -> Block:
        """Record and demodulate one frame."""
        scope = self._scope
        for _ in range(_MAX_FRAMES):
            how = _ACQUISITIONS[self._acquisition]
            span_s = self._spans.choose(drive, self._lowpass, how, scope.points)
            await scope.average(how.averaged)
            await scope.arm(0.0, span_s, gate_rises("Auto"))
            self._sieve.commanded(scope.changed_s)
            frame = self._sieve(await scope.frame(span_s))
            self._spans.saw(frame.dt_s, scope.points)
            if (points := len(frame.offsets_s)) < _MIN_POINTS:
                break
            if leaks(np.array([frame.dt_s]), points, drive, self._lowpass, how)[0] > USABLE:
                continue
            if not 0 < drive.duty < 1:
                return self._block(frame, drive, 0.0, how)
            cycles = drive.pwm_hz * frame.dt_s
            reference = find_reference(frame.second, cycles, drive.duty, how.averaged)
            if self._accepts(reference, how):
                return self._block(
                    frame, drive, reference.phase if reference.present else None, how
                )
        return Block(until_s, _step_s(self._lowpass), np.empty(0, complex), self._lowpass)

    def _accepts(self, reference: Reference, how: Acquisition) -> bool:
        """Return whether a frame can be used, and change the way of recording if need be."""
        if not how.undersampled:
            if not reference.present:
                # The gate is missing altogether, which says nothing about the recorder.
                self._acquisition = 0
            return True
        self._misfits = 0 if reference.understood else self._misfits + 1
        if self._misfits == _MAX_MISFITS:
            self._acquisition, self._misfits = self._acquisition + 1, 0
            log.info("the recorded gate misfits; trying %s", _ACQUISITIONS[self._acquisition])
        return reference.understood

    def _block(self, frame: Frame, drive: Drive, phase: float | None, how: Acquisition) -> Block:
        lowpass = self._lowpass
        span_s = len(frame.offsets_s) * frame.dt_s
        while lowpass.settling_s(RESIDUE) > max(span_s / 4, span_s - 0.05):
            # A short frame would be spent on the filter's start.
            lowpass = replace(lowpass, corner_hz=2 * lowpass.corner_hz)
        step_s = _step_s(lowpass)
        volts, first_s = demodulate(
            frame.first, frame.dt_s, drive.pwm_hz, phase or 0.0, lowpass, step_s, how.averaged
        )
        if phase is None:
            volts *= math.nan
        elif self._scope.clipped(frame.first):
            volts = np.full_like(volts, self.full_scale_v)
        time_s = frame.trigger_s + frame.offsets_s[0] + first_s
        return Block(time_s, step_s, volts, lowpass, frame.time_sigma_s)


def _step_s(lowpass: LowPass) -> float:
    return 1 / (SAMPLES_PER_PERIOD * lowpass.corner_hz)
