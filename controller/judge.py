"""Decide which estimates are valid readings, and say so when none is."""

import math

import numpy as np

from ..config.settings import ControlSettings
from .estimator import Update
from .link import Link
from .servo import Servo
from .states import State

_MAINS_PERIOD_S = 0.02
# Of the detector's own noise: a limit below this would make valid readings a matter of luck.
_NOISE_ALLOWANCE = 2.5
_SILENCE_S = 2.0
_REMINDER_S = 60.0


class Judge:
    """Report estimates through the link, as valid if their sigma is within the limit."""

    def __init__(self, link: Link, servo: Servo, settings: ControlSettings) -> None:
        self._link = link
        self._servo = servo
        self._gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self._max_sigma_hz = settings.lock.max_sigma_nt * self._gamma_hz_per_nt
        self._hum_hz = 0.0
        self._complain_s = link.now() + _SILENCE_S

    def report(self, update: Update, time_sigma_s: float) -> None:
        link, final = self._link, update.final
        timing_hz, jitter_hz = self._timing(update, time_sigma_s) if time_sigma_s else (0.0, 0.0)
        bias_hz = np.hypot(final.bias_hz, timing_hz)
        sigma_hz = np.hypot(final.noise_hz, bias_hz)
        limit_hz = max(self._max_sigma_hz, _NOISE_ALLOWANCE * update.noise_floor_hz)
        valid = (sigma_hz <= limit_hz) & (link.state == State.LOCKED)
        scale = np.where(valid, 1 / self._gamma_hz_per_nt, np.nan)
        rows = final.larmor_hz, np.hypot(final.noise_hz, jitter_hz), bias_hz
        link.report(final.time_s, rows[0] * scale, rows[1] * scale, rows[2] * scale, update.step_s)

        if link.state != State.LOCKED or valid.any():
            self._complain_s = link.now() + _SILENCE_S
        elif link.now() > self._complain_s and np.isfinite(sigma_hz).any():
            self._complain_s = link.now() + _REMINDER_S
            least_hz = float(np.nanmin(sigma_hz))
            cause = "the field is too restless or too far off resonance"
            if timing_hz > least_hz / 2:
                cause = "a ramp or hum moves the field too fast for the frames' loose timing"
            sigma_nt = least_hz / self._gamma_hz_per_nt
            reason = f"sigma is {sigma_nt:.2g} nT, above lock.max_sigma_nt: {cause}"
            link.announce("readings_withheld", reason)

    def _timing(self, update: Update, time_sigma_s: float) -> tuple[float, float]:
        """Return what doubt about a block's time costs: in all its samples alike, and in each.

        Under hum, the samples of a long frame are true values with a loose time, and their mean is
        sound. A short frame sees one phase of the hum, which is then an error of the whole frame.
        """
        latest, servo = update.latest, self._servo
        ramp_hz = abs(servo.rate_hz_per_s) * time_sigma_s
        sound = np.isfinite(latest.bias_hz)
        if np.count_nonzero(sound) < 2:
            return math.hypot(ramp_hz, self._hum_hz), 0.0
        ages_s = update.dt_s * np.flatnonzero(sound)
        departures_hz = latest.larmor_hz[sound] - servo.rate_hz_per_s * ages_s
        variance = max(0.0, departures_hz.var() - 3 * np.mean(latest.noise_hz[sound] ** 2))
        periods = np.ptp(ages_s) / _MAINS_PERIOD_S
        jitter_hz = (servo.slope_hz_per_s - servo.rate_hz_per_s) * time_sigma_s
        if self._link.instrument.gapless or periods > 1.5:
            turn = min(math.tau * time_sigma_s / _MAINS_PERIOD_S, math.sqrt(2))
            return ramp_hz, math.hypot(math.sqrt(variance) * turn, jitter_hz)
        # Near a crest a short frame shows almost no hum, so the largest seen lately stands.
        self._hum_hz = max(math.sqrt(variance) * max(1.0, 0.6 / periods), 0.9 * self._hum_hz)
        return math.hypot(ramp_hz, self._hum_hz, jitter_hz), 0.0
