"""Tracking at one operating point: read a block, report it, and keep the drive on resonance."""

import math
from dataclasses import replace

import numpy as np

from ...config.settings import ControlSettings
from ...dsp.filters.series import Series
from ..estimate.sensor_estimate import SensorEstimate
from ..instrument import Block, Drive
from ..link import Link
from ..sensor import Calibration
from ..states import State
from .feeds import Step, feed_for
from .inversion import Inversion, Update
from .lineshape import TRACKING_RANGE
from .room import Fluctuation, FluctuationMeter
from .servo import Servo

_HURRIED_BLOCK_S, _CALM_BLOCK_S = 0.01, 0.1
# A ramp this steep may begin during a calm block. It may use about half of the servo's range by the
# block's end, and the rest while the servo catches up.
_STEEPEST_NT_PER_S = 9000.0
# Half widths that the field may move in one calm block.
_CALM_TRAVEL = 0.15
# Of the half width: the least dead band in a fluctuating field.
_WIDEBAND_DEADBAND = 0.02
# While the servo still sees the resonance, it gets this long to catch up.
_GRACE_S = 0.1
# Readings after a step are kept back for at most this long, while a ring-down checks the zero.
_LONGEST_HOLD_S = 0.8


class Tracker:
    """Read through `estimate`. `held_hz` is the drive frequency if the operator holds it."""

    def __init__(
        self,
        link: Link,
        servo: Servo,
        estimate: SensorEstimate,
        settings: ControlSettings,
        room: Fluctuation,
    ) -> None:
        line, gamma = estimate.calibration, settings.sensor.gamma_hz_per_nt
        self.inversion = Inversion(line, link.drive.pwm_hz, link.instrument.full_scale_v, gamma)
        self.feed = feed_for(link, self.inversion, settings.lock.max_sigma_nt * gamma / 2)
        self.meter, self.servo, self.estimate = FluctuationMeter(room), servo, estimate
        self.held_hz: float | None = None
        self.latest: Series | None = None
        self._link, self._gamma_hz_per_nt = link, gamma
        servo.width_hz = line.width_hz
        servo.least_deadband_hz = 0.0
        calm_s = TRACKING_RANGE * line.width_hz / gamma / _STEEPEST_NT_PER_S
        self._calm_s = min(max(calm_s, 3 * _HURRIED_BLOCK_S), _CALM_BLOCK_S)
        self._block_s = self._latency_s = self._cycle_s = 0.0
        self._misses, self._blind, self.resumed_s = 0, False, link.now()
        # When a sample last matched the line, and since when all have, with no step or pause.
        self._matched_s = self.unbroken_s = self._turned_s = self._until_s = link.now()
        # When the earliest step came that no reference has checked.
        self._step_s = link.now() if estimate.unchecked_hz else math.inf

    @property
    def calibration(self) -> Calibration:
        return self.inversion.calibration

    @property
    def racing(self) -> bool:
        """Whether the field moves too fast for long blocks."""
        travel_hz = abs(self.servo.rate_hz_per_s) * self._calm_s
        return travel_hz > _CALM_TRAVEL * self.calibration.width_hz

    @property
    def away_s(self) -> float:
        """For how long no sample has matched the line. One bad frame does not count."""
        return self._link.now() - self._matched_s if self._misses > 1 else 0.0

    @property
    def on_line(self) -> bool:
        """Whether the last block matched the line."""
        return not self._misses

    @property
    def lost(self) -> bool:
        """Whether the signal has left the line, and the servo is not about to bring it back."""
        return self._misses > 0 and (self._blind or self.away_s >= _GRACE_S)

    async def read(self, latest_s: float = math.inf) -> Block:
        """Read and report one block, which ends by `latest_s` if it can."""
        link = self._link
        block = await link.read(min(self._until_s, latest_s))
        update, now_s = self._take(block, link.drive), link.now()
        filling = len(block.volts) > 0 and not len(update.times_s) and link.instrument.gapless
        if update.on_line.any() or filling:
            self._matched_s, self._misses = now_s, 0
        else:
            self._misses += 1
        last_hz = update.larmor_hz[-1] if len(update.times_s) else link.drive.pwm_hz
        self._blind = math.isnan(last_hz)
        reach_hz = self.calibration.width_hz + self.meter.room.peak_hz
        calm = update.on_line.any() and abs(last_hz - link.drive.pwm_hz) < reach_hz
        hurried = not calm or self.racing or self.feed.undecided
        self._block_s = _HURRIED_BLOCK_S if hurried else self._calm_s
        self._until_s = now_s + max(self._block_s, 2 * update.final.resolution_s)
        self._cycle_s, self._turned_s = now_s - self._turned_s, now_s
        return block

    async def steer(self) -> None:
        """Retune for the middle of the next cycle, if the servo asks for that."""
        link = self._link
        if self.held_hz is not None or self.inversion.retuning:
            return
        cycle_s = max(self._block_s, min(self._cycle_s, 2 * self._latency_s))
        pwm_hz = self.servo.command(link.drive.pwm_hz, link.now() + self._latency_s + cycle_s / 2)
        if pwm_hz is not None and pwm_hz != link.drive.pwm_hz:
            window = await link.apply(replace(link.drive, pwm_hz=pwm_hz))
            self._latency_s = 0.8 * (window.done_s - window.sent_s)  # It lands before its answer.
            self._until_s = max(self._until_s, self.inversion.retuned(pwm_hz, window))

    async def resume(self, pwm_hz: float) -> None:
        """Drive the calibrated line again after a measurement, which found it at `pwm_hz`.

        The signal builds up unreported. Samples from before a ring-down are still read.
        """
        link, line = self._link, self.calibration
        before = Drive(pwm_hz, line.duty, line.rates.pump_v)
        ahead_s = link.now() + self._latency_s + _HURRIED_BLOCK_S
        pwm_hz = self.held_hz or self.servo.command(pwm_hz, ahead_s) or pwm_hz
        drive = replace(before, pwm_hz=pwm_hz)
        if drive != link.drive:
            # A real atom has modes that settle more slowly than its linewidth says.
            block = await self.feed.settle(await link.apply(drive), 10 / line.width)
            if block and link.driven_until_s > block.time_s + block.dt_s:
                count = int((link.driven_until_s - block.time_s) / block.dt_s) + 1
                self._take(replace(block, volts=block.volts[:count]), before, last=True)
            link.skip()
        self.inversion.resumed(drive.pwm_hz)
        self._matched_s = self._turned_s = self.unbroken_s = self.resumed_s = link.now()
        self._until_s = link.now() + min(self._calm_s, (1 if self.racing else 6) * _HURRIED_BLOCK_S)

    def release(self) -> None:
        """Report the readings that were kept back, with all that is now known of their zero."""
        sigma_hz = 0.0
        if self._step_s < math.inf:
            sigma_hz = self.estimate.used_sigma_hz(self._link.drive.pwm_hz)
        self._link.outflow.release(self._step_s, sigma_hz / self._gamma_hz_per_nt)
        if not self.estimate.unchecked_hz:
            self._step_s = math.inf

    def _take(self, block: Block, drive: Drive, last: bool = False) -> Update:
        """Invert a block, tell the estimate and the servo what it shows, and report it."""
        link, estimate = self._link, self.estimate
        if self._step_s < math.inf and not estimate.unchecked_hz:
            self.release()
        used = self.used = estimate.advance(block.end_s, drive.pwm_hz)
        update = self.inversion.update(block, used, last)
        self.feed.shift(used.step_hz)
        estimate.absorb_gain(update.gain)
        if update.leftover:
            estimate.absorb_leftover(*update.leftover)
        if len(update.times_s):
            self.meter.observe(update.times_s, update.larmor_hz, update.noise_hz)
            if self.calibration.wideband:
                # A retune's instant is hard to see in a fluctuating field, and noise is not chased.
                noise_hz = predictor.sigma if (predictor := self.inversion.history.predictor) else 0
                least_hz = _WIDEBAND_DEADBAND * self.calibration.width_hz
                self.servo.least_deadband_hz = min(max(least_hz, 4 * noise_hz), 8 * least_hz)
            self.servo.observe(*self.feed.slow_field(update, self.meter.room))
            # On a steep ramp, one retune follows another, and each leaves a trace.
            blur_hz = abs(self.servo.rate_hz_per_s) * _CALM_BLOCK_S * self.racing
            self._note(step := self.feed.find_step(update, blur_hz))
            if update.turn:
                turned_s = step.time_s if step else update.final.time_s
                self._note(Step(turned_s, 2 * update.turn * self.calibration.width_hz))
            if not update.on_line.all():
                self.unbroken_s = link.now()
        link.outflow.hold()
        if len(final := update.final):
            self.latest = self._loosely_timed(update, block) if block.time_sigma_s else final
            state = State.LOCKED if update.on_line.any() or link.state != State.LOST else State.LOST
            link.outflow.report(self.latest, state, drive)
        checking = self._step_s < link.now() < self._step_s + _LONGEST_HOLD_S
        lost = len(update.times_s) > 0 and not update.on_line.any()
        if lost or not (checking or self.feed.undecided):
            self.release()
        return update

    def _note(self, step: Step | None) -> None:
        if step:
            self.estimate.absorb_step(step.size_hz)
            self._step_s, self.unbroken_s = min(self._step_s, step.time_s), self._link.now()

    def _loosely_timed(self, update: Update, block: Block) -> Series:
        """Return a block's estimates, with what its uncertain time adds to their sigma."""
        rate, sigma_s, final = self.servo.rate_hz_per_s, block.time_sigma_s, update.final
        common_hz, each_hz = self.feed.timing_hz(update, rate, sigma_s)
        offset_nt = np.hypot(final.offset_nt, common_hz / self._gamma_hz_per_nt)
        each_hz = math.hypot(each_hz, (self.servo.slope_hz_per_s - rate) * sigma_s)
        return replace(final, offset_nt=offset_nt, jitter_nt=each_hz / self._gamma_hz_per_nt)
