"""The sensor as it is believed to be now, and the corrections that readings get from that.

A calibration gives a line of half width Γ, measured at the drive frequency f₀. Read through that
line, a field δ from the drive frequency f is short of the truth by

    c = b + (φ + 2π τ (f − f₀)) Γ (1 + δ²/Γ²) + w δ + λ dδ/dt

The offset b, phase φ, delay τ, width w and lateness λ are the state of `KalmanBank`. A ring-down
observes c, a retune observes w, and a sweep observes the line's centre. Each block gives the gain.

The corrections in use follow the estimate through one pole, so that no observation makes a step
in the record. Their distance from the estimate counts in the sigma of the readings.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import Floats
from .kalman import UNIT, KalmanBank, Priors, Unknown, motion
from .observations import Correction, Gain, NewLine, Reference


@dataclass(frozen=True)
class Tuning:
    """The numbers of the estimate, apart from the priors of its Kalman filters."""

    slew_s: float = 8.0
    """The time constant with which the corrections in use follow the estimate."""
    rate_sigma: float = 3e-5
    """In rad/s: how fast the phase may be drifting at a new lock."""
    pulse_bias_sigma_hz: float = 30.0
    """How far F = 1 may pull the frequency of an eFID."""
    pull_sigma_hz: float = 12.0
    """How far a gradient may pull a ring-down that is driven one half width from resonance."""
    gain_play: float = 0.002
    """How far the measured gain wanders in hum, with no change of the sensor."""
    gain_memory_s: float = 10.0
    """How long the gain, and with it perhaps the width, keeps drifting one way."""
    largest_jump_rad: float = 0.3
    """A larger jump of the phase would take the signal off the line."""
    surprise: float = 4.0
    """In sigmas: from where a line's centre or a retune contradicts the estimate."""


class SensorEstimate:
    """It exists from the first line on. `limit_hz` is the largest sigma of a valid reading."""

    def __init__(self, line: NewLine, time_s: float, limit_hz: float) -> None:
        self._tuning, self._bank, self._limit_hz = Tuning(), KalmanBank(Priors()), limit_hz
        self._time_s = self._observed_s = time_s
        self._cached: tuple = None, None
        self.restart(line, time_s)

    @property
    def width_error(self) -> float:
        """The logarithm of the half width over the calibration's."""
        return float(self._bank.mean[Unknown.WIDTH])

    @property
    def delay(self) -> tuple[float, float]:
        """The lock-in's whole delay in seconds, and its sigma."""
        bank, place = self._bank, Unknown.DELAY
        return self.calibration.delay_s + bank.mean[place], bank.covariance[place, place] ** 0.5

    @property
    def scatter(self) -> float:
        """How many times their stated sigma the references really scatter."""
        return self._bank.scatter

    def zero_sigma_hz(self, pwm_hz: float) -> float:
        """Return the sigma of the estimated zero, with any step that no reference has checked."""
        row = self._row(pwm_hz)
        return math.sqrt(max(row @ self._predicted()[1] @ row, 0.0) + self.unchecked_hz**2)

    def used_zero_hz(self, pwm_hz: float) -> float:
        """Return what is being added to a reading on resonance."""
        return float(self._row(pwm_hz) @ self._used)

    def used_sigma_hz(self, pwm_hz: float) -> float:
        """Return the sigma of the zero in use, which lags the estimate."""
        lag_hz = self._row(pwm_hz) @ (self._predicted()[0] - self._used)
        return math.hypot(self.zero_sigma_hz(pwm_hz), lag_hz)

    def reducible_hz(self, pwm_hz: float, from_pulse: bool) -> float:
        """Return the part of the zero's sigma that one perfect reference would remove."""
        row, covariance = self._row(pwm_hz), self._predicted()[1]
        seen = row + from_pulse * UNIT[Unknown.PULSE_BIAS]
        shared = row @ covariance @ seen + self.unchecked_hz**2
        return abs(shared) / math.sqrt(seen @ covariance @ seen + self.unchecked_hz**2 + 1e-30)

    def advance(self, time_s: float, pwm_hz: float) -> Correction:
        """Move the corrections in use on to a time, and return them for a drive frequency."""
        elapsed_s, self._time_s = max(0.0, time_s - self._time_s), max(time_s, self._time_s)
        (mean, covariance), row = self._predicted(), self._row(pwm_hz)
        used = self._used.copy()
        used[Unknown.PHASE] += mean[Unknown.RATE] * elapsed_s
        sigma_hz, lag_hz = math.sqrt(max(row @ covariance @ row, 0.0)), row @ (mean - used)
        # The zero steps only where a slew would keep readings invalid, or leave them plainly wrong.
        # Once it has settled, a few stray references must not make a step, so that takes more.
        surprising = abs(lag_hz) > self._tuning.surprise * sigma_hz
        withheld = math.hypot(sigma_hz, lag_hz) > self._limit_hz > sigma_hz
        stepped = (surprising or withheld) and abs(lag_hz) > 2 * self._limit_hz * self._settled
        used += (mean - used) * (1.0 if stepped else -math.expm1(-elapsed_s / self._tuning.slew_s))
        # The field's quick changes do not reach the record, so their corrections need no slew.
        used[Unknown.LATENESS] = mean[Unknown.LATENESS]
        self.adjustment_hz += (moved_hz := float(row @ (used - self._used)))
        self._used, lag = used, mean - used
        known = self._references > 9 and math.hypot(sigma_hz, row @ lag) < self._limit_hz
        self._settled = (self._settled or known) and not self.unchecked_hz

        turn = row - UNIT[Unknown.OFFSET]
        parts = np.array([UNIT[Unknown.OFFSET], turn, UNIT[Unknown.WIDTH]])
        return Correction(
            offset_hz=float(used[Unknown.OFFSET]),
            phase=float(turn @ used) / self.calibration.width_hz,
            width=float(used[Unknown.WIDTH]),
            lateness_s=float(used[Unknown.LATENESS]),
            gain=self.gain,
            unchecked=min(self.unchecked_hz / self.calibration.width_hz, 0.5),
            step_hz=moved_hz if stepped else 0.0,
            adjustment_hz=self.adjustment_hz,
            squares=parts @ (covariance + np.outer(lag, lag)) @ parts.T,
            lateness_sigma_s=math.sqrt(max(covariance[Unknown.LATENESS, Unknown.LATENESS], 0.0)),
        )

    def absorb_gain(self, seen: Gain) -> None:
        """Take a block's amplitude."""
        self.gain += seen.weight * (seen.value - self.gain)
        if not self.unchecked_hz:  # A turn of the phase changes the level too.
            # A backlash keeps the gain's noise out of its drift.
            drift, play = math.log(self.gain), self._tuning.gain_play
            self._gain_drift = min(max(self._gain_drift, drift - play), drift + play)

    def absorb_step(self, size_hz: float) -> None:
        """Take an abrupt step of the readings. The next reference tells if the field made it."""
        most_hz = self._tuning.largest_jump_rad * self.calibration.width_hz
        self.unchecked_hz = math.hypot(self.unchecked_hz, min(size_hz, most_hz))

    def absorb_reference(self, seen: Reference) -> None:
        """Take a ring-down or an eFID."""
        self._catch_up()
        # The true detuning differs from the one read by as much of the error as is not noise.
        variance = self.used_sigma_hz(seen.pwm_hz) ** 2
        detuning_hz = seen.detuning_hz + seen.error_hz * variance / (variance + seen.sigma_hz**2)
        row = self._row(seen.pwm_hz, detuning_hz)
        value = seen.error_hz + float(row @ self._used)
        row[[Unknown.LATENESS, Unknown.PULSE_BIAS]] = seen.slope_hz_per_s, seen.from_pulse
        row[Unknown.PULL] = detuning_hz * (not seen.from_pulse)
        row[Unknown.BEND] = detuning_hz**3 / self.calibration.width_hz**2
        if self.unchecked_hz:
            self._bank.absorb_step(self.unchecked_hz / self.calibration.width_hz)
        # A large turn of the phase is not linear in the reading, so it takes a second reference.
        turn = abs(detuning_hz - seen.detuning_hz) / self.calibration.width_hz
        bent_hz = turn**2 * (abs(detuning_hz) + abs(seen.detuning_hz))
        self._bank.absorb_reference(row, value, math.hypot(seen.sigma_hz, bent_hz))
        lost = abs(seen.error_hz) > max(self._tuning.surprise * seen.sigma_hz, self._limit_hz)
        self._references = 1 if lost else self._references + 1
        self.unchecked_hz = 0.0

    def absorb_leftover(self, share: float, sigma: float) -> None:
        """Take the share of a retune that remained in the readings."""
        self._catch_up()
        self._absorb_retune(float(self._retune_row @ self._used) + share, sigma)

    def restart(self, line: NewLine, time_s: float) -> None:
        """Begin a new lock. Only what was learnt of the bench's drift and scatter is kept."""
        new, sigmas = line.calibration, np.zeros(len(Unknown))
        sigmas[Unknown.RATE], sigmas[Unknown.DELAY] = self._tuning.rate_sigma, new.delay_sigma_s
        sigmas[Unknown.LATENESS] = new.shape.lateness_sigma_s
        sigmas[Unknown.PULL] = self._tuning.pull_sigma_hz / new.width_hz
        sigmas[Unknown.PULSE_BIAS] = self._tuning.pulse_bias_sigma_hz
        self._bank.transform(np.zeros((len(sigmas),) * 2), 0 * sigmas, np.diag(sigmas**2))
        self.calibration, self._used, self._observed_s = new, 0 * sigmas, time_s
        # The size of the steps since the last reference, and the sum of all corrections.
        self.unchecked_hz = self.adjustment_hz = 0.0
        self._gain_drift = self._observed_drift = 0.0
        self._centre_holds, self._references = True, 0
        self.absorb_line(line, time_s)

    def absorb_line(self, line: NewLine, time_s: float) -> None:
        """Change to a new calibration. The readings do not move, unless a reference says so."""
        self._time_s = time_s
        self._catch_up()
        old, new, carried = self.calibration, line.calibration, not line.moved
        old_row = self._row(line.pwm_hz, line.detuning_hz)
        # The derivatives of the share of a retune that remains in uncorrected readings.
        self._retune_row = UNIT[Unknown.WIDTH] - new.width * UNIT[Unknown.DELAY]
        self.calibration, self.gain, self._gain_drift, self._observed_drift = new, 1.0, 0.0, 0.0
        matrix, (shift, sigmas) = UNIT.copy(), np.zeros((2, len(Unknown)))
        matrix[[Unknown.OFFSET, Unknown.PHASE, Unknown.BEND]] = 0
        shift[Unknown.DELAY] = old.delay_s - new.delay_s
        sigmas[Unknown.BEND] = 10 * new.shape.bend_error
        # Over months the cell's gradient changes too, so its pull is never taken as settled.
        sigmas[Unknown.PULL] = 0.1 * self._tuning.pull_sigma_hz / new.width_hz
        if carried:
            shift[Unknown.WIDTH] = math.log(old.width / new.width)
            sigmas[Unknown.WIDTH] = new.shape.scale_error
            # The new offset takes over whatever else the old correction held.
            row = self._row(line.pwm_hz, line.detuning_hz)
            matrix[Unknown.OFFSET] = old_row - row @ matrix
            shift[Unknown.OFFSET] = -line.step_hz - old_row @ self._used - row @ shift
        else:
            sigmas[Unknown.OFFSET] = new.centre_sigma_hz if self._centre_holds else new.skew_hz
            shift[Unknown.OFFSET] = -line.step_hz * (abs(line.step_hz) < 2 * sigmas[Unknown.OFFSET])
            sigmas[Unknown.WIDTH], matrix[Unknown.WIDTH] = 1.0, 0
            matrix[Unknown.PULL] *= old.width / new.width
            self.unchecked_hz, self._settled = 0.0, False
        self._used = matrix @ self._used + shift
        self._bank.transform(matrix, shift, np.diag(sigmas**2))
        if new.delay_sigma_s < self.delay[1] / 2:
            self._bank.absorb(UNIT[Unknown.DELAY], 0.0, new.delay_sigma_s)
        # The line was fitted so that the sweep's retunes leave no trace.
        self._absorb_retune(0.0, new.width_sigma)
        if carried:
            self._absorb_centre(self._row(new.pwm_hz), new.centre_sigma_hz)
        else:
            self._used = self._bank.mean.copy()

    def _absorb_retune(self, share: float, sigma: float) -> None:
        """Take that share. If it contradicts the estimate, the width has changed."""
        bank, row = self._bank, self._retune_row
        if self._contradicts(row, share, sigma):
            bank.predict(0.0, UNIT[Unknown.WIDTH] * (share - row @ bank.mean) ** 2)
        bank.absorb(row, share, sigma)

    def _absorb_centre(self, row: Floats, sigma_hz: float) -> None:
        """Take the line's own centre, if it is news and no light shift has been found in it."""
        if not self.unchecked_hz:
            self._centre_holds = not self._contradicts(row, 0.0, sigma_hz)
        if self._centre_holds and sigma_hz < self.zero_sigma_hz(self.calibration.pwm_hz):
            self._bank.predict(0.0, UNIT[Unknown.OFFSET] * self.unchecked_hz**2)
            self._bank.absorb(row, 0.0, sigma_hz)
            self.unchecked_hz = 0.0

    def _contradicts(self, row: Floats, value: float, sigma: float) -> bool:
        variance = row @ self._bank.covariance @ row + sigma**2
        return bool((value - row @ self._bank.mean) ** 2 > self._tuning.surprise**2 * variance)

    def _row(self, pwm_hz: float, detuning_hz: float = 0.0) -> Floats:
        """Return the derivatives of c for a steady field, whose true detuning is given."""
        line, row = self.calibration, np.zeros(len(Unknown))
        row[Unknown.OFFSET], row[Unknown.WIDTH] = 1.0, detuning_hz
        row[Unknown.PHASE] = line.width_hz + detuning_hz**2 / line.width_hz
        row[Unknown.DELAY] = row[Unknown.PHASE] * math.tau * (pwm_hz - line.pwm_hz)
        return row

    def _drift_variances(self) -> Floats:
        """Return what the gain's change since the last observation may have done to the line."""
        tuning, line, variances = self._tuning, self.calibration, np.zeros(len(Unknown))
        change2 = (self._gain_drift - self._observed_drift) ** 2
        # The gain may have moved with the pump or with W0, which turn the phase and skew the line.
        per_gain = line.shape.skew / 2 + line.width_hz / line.pwm_hz / 2
        repeats = tuning.gain_memory_s / max(self._time_s - self._observed_s, 1.0)
        variances[Unknown.PHASE] = per_gain**2 * change2
        variances[Unknown.WIDTH] = change2 * max(1.0, repeats)
        return variances

    def _predicted(self) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the state at present."""
        bank, key = self._bank, (self._time_s, self._observed_s)
        if self._cached[0] != key or self._cached[1] is not bank.mean:
            matrix, unit = motion(self._time_s - self._observed_s)
            noise = bank.drift * unit + np.diag(self._drift_variances())
            # The first few references say little of their own scatter, as in Student's t.
            caution = 1 + 2 / (self._references or math.inf)
            present = matrix @ bank.mean, caution * matrix @ bank.covariance @ matrix.T + noise
            self._cached = key, bank.mean, present
        return self._cached[2]

    def _catch_up(self) -> None:
        self._bank.predict(max(0.0, self._time_s - self._observed_s), self._drift_variances())
        self._observed_s, self._observed_drift = self._time_s, self._gain_drift
