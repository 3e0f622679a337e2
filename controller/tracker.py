"""One turn of the closed loop: read a block, report it, and retune."""

import math
from dataclasses import replace

import numpy as np

from ..config.settings import ControlSettings
from .calibration import Calibration
from .estimator import Estimator
from .instrument import Drive
from .judge import Judge
from .lineshape import TRACKING_RANGE
from .link import Link
from .servo import Servo
from .states import State

_CALM_BLOCK_S = 0.1
# A ramp this steep may begin during a calm block. It may use this share of the servo's range by the
# block's end, and the rest while the servo catches up.
_STEEPEST_NT_PER_S = 5000.0
_RANGE_PER_BLOCK = 0.55
_HURRIED_BLOCK_S = 0.01
# Linewidths that the field may move in one calm block.
_CALM_TRAVEL = 0.15
_GRACE_S = 0.1
_PROBE_S = 5.0
# The size of a probe, in standard deviations of one reading's noise.
_PROBE_NOISES = 150
_MAX_PROBE_NT = 1.5
# A level that has drifted further brings a calibration anyway.
_PROBE_DRIFT = 0.02


class Tracker:
    """Run the loop on one calibration."""

    def __init__(
        self, link: Link, servo: Servo, settings: ControlSettings, calibration: Calibration
    ) -> None:
        self.estimator = Estimator(calibration, link.drive.pwm_hz, link.instrument.full_scale_v)
        self._link = link
        self._servo = servo
        servo.width_hz = calibration.width_hz
        self._judge = Judge(link, servo, settings)
        self._until_s = link.now() + 2 * _HURRIED_BLOCK_S
        range_nt = TRACKING_RANGE * calibration.width_hz / settings.sensor.gamma_hz_per_nt
        self._calm_s = min(
            max(_RANGE_PER_BLOCK * range_nt / _STEEPEST_NT_PER_S, 3 * _HURRIED_BLOCK_S),
            _CALM_BLOCK_S,
        )
        self._latency_s = 0.0
        self._probe_s = link.now() + _PROBE_S
        self._max_probe_hz = _MAX_PROBE_NT * settings.sensor.gamma_hz_per_nt
        self._sound_s = self._turned_s = link.now()
        self._misses = 0

    @property
    def racing(self) -> bool:
        """Whether the field moves too fast for long blocks."""
        travel_hz = abs(self._servo.rate_hz_per_s) * self._calm_s
        return travel_hz > _CALM_TRAVEL * self.estimator.calibration.width_hz

    @property
    def unsound_s(self) -> float:
        """For how long no sample has matched the model. One bad snapshot does not count."""
        return self._link.now() - self._sound_s if self._misses > 1 else 0.0

    async def turn(self, hold: bool) -> None:
        """Handle one block. With `hold`, leave the drive frequency alone."""
        link = self._link
        block = await link.read(self._until_s)
        update = self.estimator.update(block)
        now_s, latest = link.now(), update.latest
        bearings_hz = latest.larmor_hz[:: round(update.step_s / update.dt_s)]
        self._servo.observe(
            latest.time_s + update.step_s * np.arange(len(bearings_hz)), bearings_hz
        )

        sound = bool(np.isfinite(latest.bias_hz).any())
        filling = link.instrument.gapless and len(block.volts) > 0 and not len(bearings_hz)
        self._sound_s, self._misses = (
            (now_s, 0) if sound or filling else (self._sound_s, self._misses + 1)
        )
        if link.state == State.LOST and sound:
            link.enter(State.LOCKED)
            link.announce("lock_regained", "the signal came back")
        self._judge.report(update, block.time_sigma_s)
        detuning_hz = bearings_hz[-1] - link.drive.pwm_hz if len(bearings_hz) else 0.0
        # An empty block, or a resonance that the servo can still see, is no loss just yet.
        if not sound and (self.unsound_s >= _GRACE_S or math.isnan(detuning_hz)):
            self.declare_lost()

        calm = sound and abs(detuning_hz) < self._servo.width_hz and not self.racing
        block_s = self._calm_s if calm else _HURRIED_BLOCK_S
        self._until_s = now_s + max(block_s, 2 * update.step_s)
        cycle_s, self._turned_s = now_s - self._turned_s, now_s
        if not (hold or self.estimator.retuning):
            await self._steer(max(block_s, min(cycle_s, 2 * self._latency_s)), calm)

    def declare_lost(self, reason: str = "") -> None:
        """Leave the locked state, and say why."""
        if self._link.state == State.LOCKED:
            self._link.enter(State.LOST)
            self._link.announce("lock_lost", reason or self.estimator.health.complaint or "no data")

    async def _steer(self, cycle_s: float, calm: bool) -> None:
        """Retune for the middle of the next cycle, if the servo asks or a probe is due."""
        link, now_s = self._link, self._link.now()
        midway_s = now_s + self._latency_s + cycle_s / 2
        pwm_hz = self._servo.command(link.drive.pwm_hz, midway_s)
        health = self.estimator.health
        quiet = calm and link.instrument.gapless and health.drift < _PROBE_DRIFT
        if pwm_hz is None and quiet and now_s > self._probe_s:
            # Drifts can cancel in the amplitude. Only a retune shows the linewidth, so a field
            # that calls for none gets a small one, towards the resonance.
            step_hz = min(_PROBE_NOISES * health.noise * self._servo.width_hz, self._max_probe_hz)
            pwm_hz = link.drive.pwm_hz + math.copysign(
                step_hz, self._servo.predict(now_s) - link.drive.pwm_hz
            )
        if pwm_hz is not None and pwm_hz != link.drive.pwm_hz:
            window = await link.apply(replace(link.drive, pwm_hz=pwm_hz))
            self._latency_s = 0.8 * (
                window.done_s - window.sent_s
            )  # A command lands before its answer.
            self._until_s = max(self._until_s, self.estimator.retuned(pwm_hz, window))
            self._probe_s = now_s + _PROBE_S


async def resume(link: Link, calibration: Calibration, pwm_hz: float) -> None:
    """Put the drive where a calibration holds, and let the signal build up unreported."""
    drive = Drive(pwm_hz, calibration.duty, calibration.rates.pump_v)
    if drive != link.drive:
        window = await link.apply(drive)
        block = await link.read(window.done_s + 5 / calibration.width)
        await link.read(max(link.now(), window.done_s + block.lowpass.settling_s(1e-5)))
        link.skip()
