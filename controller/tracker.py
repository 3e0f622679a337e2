"""One turn of the closed loop: read a block, report it, and retune."""

import math
from dataclasses import replace

import numpy as np

from ..config.settings import ControlSettings
from .calibration import Calibration
from .estimator import Estimator, Update
from .instrument import Drive
from .lineshape import TRACKING_RANGE
from .link import Link
from .servo import Servo
from .states import State

_CALM_BLOCK_S = 0.1
# A ramp this steep may begin during a calm block, and must not carry the resonance out of sight.
_STEEPEST_NT_PER_S = 5000.0
_HURRIED_BLOCK_S = 0.01
# Linewidths that the field may move in one calm block.
_CALM_TRAVEL = 0.15
_GRACE_S = 0.1
_MAINS_PERIOD_S = 0.02


class Tracker:
    """Run the loop on one calibration."""

    def __init__(
        self, link: Link, servo: Servo, settings: ControlSettings, calibration: Calibration
    ) -> None:
        self.estimator = Estimator(calibration, link.drive.pwm_hz, link.instrument.full_scale_v)
        self._link = link
        self._servo = servo
        servo.width_hz = calibration.width_hz
        self._gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self._max_sigma_hz = settings.lock.max_sigma_nt * self._gamma_hz_per_nt
        self._until_s = link.now() + 2 * _HURRIED_BLOCK_S
        reach_s = TRACKING_RANGE * calibration.width_hz / self._gamma_hz_per_nt / _STEEPEST_NT_PER_S
        self._calm_s = min(max(reach_s / 1.8, 3 * _HURRIED_BLOCK_S), _CALM_BLOCK_S)
        self._cycle_s, self._latency_s = self._calm_s, 0.0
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
        link, estimator = self._link, self.estimator
        block = await link.read(self._until_s)
        update = estimator.update(block)
        now_s = link.now()
        latest = update.latest
        sound = bool(np.isfinite(latest.bias_hz).any())
        self._sound_s, self._misses = (now_s, 0) if sound else (self._sound_s, self._misses + 1)
        # Readings go out first, unless the doubt about their time needs the servo's latest rate.
        if block.time_sigma_s:
            self._observe(update)
        self._judge(update, sound, block.time_sigma_s)
        if not block.time_sigma_s:
            self._observe(update)

        self._cycle_s, self._turned_s = now_s - self._turned_s, now_s
        width_hz = estimator.calibration.width_hz
        astray = not sound or not abs(latest.larmor_hz[-1] - link.drive.pwm_hz) < width_hz
        block_s = _HURRIED_BLOCK_S if self.racing or astray else self._calm_s
        self._until_s = now_s + max(block_s, 2 * update.step_s)
        if hold or estimator.retuning:
            return
        midway_s = (
            now_s + self._latency_s + max(block_s, min(self._cycle_s, 2 * self._latency_s)) / 2
        )
        pwm_hz = self._servo.command(link.drive.pwm_hz, midway_s)
        if pwm_hz is not None:
            window = await link.apply(replace(link.drive, pwm_hz=pwm_hz))
            self._latency_s = 0.8 * (window.done_s - window.sent_s)
            self._until_s = max(self._until_s, estimator.retuned(pwm_hz, window))

    def declare_lost(self, reason: str = "") -> None:
        """Leave the locked state, and say why."""
        if self._link.state == State.LOCKED:
            self._link.enter(State.LOST)
            self._link.announce("lock_lost", reason or self.estimator.health.complaint or "no data")

    def _observe(self, update: Update) -> None:
        latest = update.latest
        if len(latest.larmor_hz):
            stride = round(update.step_s / update.dt_s)
            larmor_hz = latest.larmor_hz[::stride]
            self._servo.observe(
                latest.time_s + update.step_s * np.arange(len(larmor_hz)), larmor_hz
            )

    def _judge(self, update: Update, sound: bool, time_sigma_s: float) -> None:
        """Report the readings that can be trusted, and let the state follow the signal."""
        link, final = self._link, update.final
        noise_hz, bias_hz = final.noise_hz, final.bias_hz
        if time_sigma_s:
            bias_hz = np.hypot(bias_hz, self._servo.rate_hz_per_s * time_sigma_s)
            noise_hz = np.hypot(noise_hz, self._jitter_hz(update, time_sigma_s))
        valid = np.hypot(final.noise_hz, bias_hz) <= max(
            self._max_sigma_hz, 2.5 * update.noise_floor_hz
        )
        scale = np.where(valid, 1 / self._gamma_hz_per_nt, np.nan)
        if link.state == State.LOST and sound:
            link.enter(State.LOCKED)
            link.announce("lock_regained", "the signal came back")
        if link.state != State.LOCKED:
            scale[:] = np.nan
        rows = final.larmor_hz * scale, noise_hz * scale, bias_hz * scale
        link.report(final.time_s, *rows, update.step_s)
        bearing_hz = update.latest.larmor_hz
        in_sight = len(bearing_hz) > 0 and math.isfinite(bearing_hz[-1])
        # An empty block, or a resonance that the servo can still see, is no loss just yet.
        excused = self.unsound_s < _GRACE_S and (in_sight or not len(bearing_hz))
        if not (sound or excused):
            self.declare_lost()

    def _jitter_hz(self, update: Update, time_sigma_s: float) -> float:
        """Return what doubt about a block's time costs a field that wavers about its trend.

        Such readings are true values with a loose time, and their mean is sound, so this widens
        sigma without making them invalid.
        """
        latest, servo = update.latest, self._servo
        sound = np.isfinite(latest.bias_hz)
        if np.count_nonzero(sound) < 2:
            return 0.0
        ages_s = update.dt_s * np.flatnonzero(sound)
        departures_hz = latest.larmor_hz[sound] - servo.rate_hz_per_s * ages_s
        variance = max(0.0, departures_hz.var() - 2 * np.mean(latest.noise_hz[sound] ** 2))
        # As if it were mains hum, of which a short frame shows only a part.
        hum_hz = math.sqrt(variance) * max(1.0, _MAINS_PERIOD_S / 2 / np.ptp(ages_s))
        turn = min(math.tau * time_sigma_s / _MAINS_PERIOD_S, math.sqrt(2))
        return math.hypot(
            hum_hz * turn, (servo.slope_hz_per_s - servo.rate_hz_per_s) * time_sigma_s
        )


async def resume(link: Link, calibration: Calibration, pwm_hz: float) -> None:
    """Put the drive where a calibration holds, and let the signal build up unreported."""
    drive = Drive(pwm_hz, calibration.duty, calibration.rates.pump_v)
    if drive != link.drive:
        window = await link.apply(drive)
        block = await link.read(window.done_s + 5 / calibration.width)
        await link.read(max(link.now(), window.done_s + block.lowpass.settling_s(1e-5)))
        link.skip()
