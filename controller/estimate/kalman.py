"""A bank of Kalman filters that learns how fast a bench drifts and how its references scatter.

The state x holds the corrections that `Unknown` lists. Only the phase φ moves by itself:

    dφ/dt = ρ        dρ/dt = white noise of density q

A reference gives y = h·x + e. It states the sigma σ of e, and the true one is k σ. Neither q nor k
is known, so one filter runs for each pair of a grid. Each filter's weight is its prior times the
likelihood of the references so far, and old evidence fades. The estimate is their weighted mixture.

An abrupt step of the readings may be the field's or the phase's. Half of the filters then assume
the one and half the other, so that a step of the field costs none of what is known of the zero.

Each filter also weighs four accounts of a reference: an ordinary error, a large one, a failed
measurement, and a jump of the phase. It keeps the mean and covariance of their mixture. A wild
reference therefore leaves a large variance, and the next one decides what it was.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ...dsp.arrays import Floats


class Unknown(IntEnum):
    """The places in the state. Each is what must be added to the calibration's own value."""

    OFFSET = 0
    """Of the line's centre from the Larmor frequency, in Hz."""
    PHASE = 1
    """Of the lock-in, in radians."""
    RATE = 2
    """Of that phase, in rad/s."""
    DELAY = 3
    """The slope of that phase with the drive's angular frequency, in seconds."""
    WIDTH = 4
    """The logarithm of the half width."""
    LATENESS = 5
    """Of the readings on the oscilloscope's clock, in seconds."""
    PULSE_BIAS = 6
    """Of an eFID's frequency, in Hz, which all eFIDs share."""
    PULL = 7
    """Of a ring-down, per unit of detuning. A detuned drive favours one side of a gradient."""
    BEND = 8
    """The line's error in half widths, over the cube of the detuning. It averages out of hum."""


UNIT = np.eye(len(Unknown))


@dataclass(frozen=True)
class Priors:
    """What is assumed of a bench until its references show otherwise."""

    drift: float = 2e-12
    """The likeliest q, in rad²/s³: about 0.3° of drift in a cycle of 20 minutes."""
    drift_decades: tuple[float, ...] = (-4, -3, -2, -1, -0.5, 0, 0.5, 1, 2, 3, 4)
    """The grid of q about that value. The prior is normal, with a sigma of one decade."""
    scatters: tuple[float, ...] = (0.6, 1.0, 1.5, 2.5, 6.0, 30.0)
    """The grid of k. The prior falls as k⁻⁴ above 1, and as k⁴ below."""
    memory_s: float = 1800.0
    """The time in which evidence for q and k fades to 1/e."""
    large_share: float = 0.02
    """The share of references whose error is three times the usual one."""
    jumps_per_s: float = 1e-5
    """How often the phase jumps unseen. References fail wildly as often."""
    jump_rad: float = 0.1
    """The rms of such a jump."""
    step_odds: float = 0.25
    """The odds that an abrupt step of the readings is the phase's, and not the field's."""


class KalmanBank:
    """`mean` and `covariance` are the mixture's. `drift` is its q, and `scatter` its k."""

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        decades, jumped, scatters = np.meshgrid(priors.drift_decades, (0, 1), priors.scatters)
        self._jumped = jumped.ravel()
        self._drifts, self._scatters = priors.drift * 10.0 ** decades.ravel(), scatters.ravel()
        self._log_prior = -(decades.ravel() ** 2) / 2 - 4 * np.abs(np.log(self._scatters))
        self._log_prior += self._jumped * math.log(priors.step_odds)
        self._evidence = np.zeros(len(self._drifts))
        self._means = np.zeros((len(self._drifts), len(Unknown)))
        self._covariances = np.zeros((len(self._drifts), len(Unknown), len(Unknown)))
        self._unchecked_s = 0.0
        self._mix()

    def transform(self, matrix: Floats, shift: Floats, noise: Floats) -> None:
        """Replace x by `matrix` x + `shift`, plus an error whose covariance is `noise`."""
        self._means = self._means @ matrix.T + shift
        self._covariances = matrix @ self._covariances @ matrix.T + noise
        self._mix()

    def predict(self, elapsed_s: float, variances: Floats) -> None:
        """Let time pass, in which each unknown also takes a random step of the given variance."""
        matrix, unit = motion(elapsed_s)
        self._evidence *= math.exp(-elapsed_s / self._priors.memory_s)
        self._unchecked_s += elapsed_s
        noise = self._drifts[:, None, None] * unit + np.diag(variances)
        self.transform(matrix, np.zeros(len(Unknown)), noise)

    def absorb(self, row: Floats, value: float, sigma: float) -> None:
        """Take a measurement of `row` · x whose error is normal, with the given sigma."""
        self._means, self._covariances, _ = _update(
            self._means, self._covariances, row, value, sigma**2
        )
        self._mix()

    def absorb_step(self, size_rad: float) -> None:
        """Merge the two accounts of the last step, and part them again for one of this size."""
        logs = (self._log_prior + self._evidence).reshape(2, -1)
        totals, states = np.logaddexp.reduce(logs), len(Unknown)
        means = self._means.reshape(2, -1, states)
        covariances = self._covariances.reshape(2, -1, states, states)
        mean, covariance = _mixture(np.exp(logs - totals), means, covariances)
        means[:], covariances[:] = mean, covariance
        self._means, self._covariances = means.reshape(-1, states), np.concatenate(covariances)
        self._covariances[:, Unknown.PHASE, Unknown.PHASE] += self._jumped * size_rad**2
        self._evidence = np.tile(totals - self._log_prior[: len(totals)], 2)
        self._mix()

    def absorb_reference(self, row: Floats, value: float, sigma: float) -> None:
        """Take a reference, whose stated sigma may be too small."""
        priors, variances = self._priors, (self._scatters * sigma) ** 2
        unseen = priors.jumps_per_s * self._unchecked_s + 1e-12
        wild = (priors.jump_rad * row[Unknown.PHASE]) ** 2
        jump = np.diag(UNIT[Unknown.PHASE])
        # Each account: its odds, the variance that the phase gained, and the reference's variance.
        accounts = [
            (1.0, 0.0, variances),
            (priors.large_share, 0.0, 9 * variances),
            (unseen, 0.0, variances + wild),
            (unseen, priors.jump_rad**2, variances),
        ]
        odds, gained, noise = (np.array(column) for column in zip(*accounts, strict=True))
        covariances = self._covariances + gained[:, None, None, None] * jump
        means, covariances, likelihoods = _update(self._means, covariances, row, value, noise)
        likelihoods += np.log(odds)[:, None]
        total = np.logaddexp.reduce(likelihoods)
        self._means, self._covariances = _mixture(np.exp(likelihoods - total), means, covariances)
        # The floor lets a filter that was ruled out come back soon, if the bench changes.
        self._evidence = np.maximum(self._evidence + total - np.max(self._evidence + total), -25)
        self._unchecked_s = 0.0
        self._mix()

    def _mix(self) -> None:
        weights = np.exp(self._log_prior + self._evidence)
        weights /= weights.sum()
        self.mean, self.covariance = _mixture(weights, self._means, self._covariances)
        self.drift = float(weights @ self._drifts)
        self.scatter = math.sqrt(weights @ self._scatters**2)


def motion(elapsed_s: float) -> tuple[Floats, Floats]:
    """Return the matrix that moves the state on, and the covariance that it gains for q = 1."""
    matrix, noise = UNIT.copy(), 0 * UNIT
    matrix[Unknown.PHASE, Unknown.RATE] = elapsed_s
    both = slice(Unknown.PHASE, Unknown.RATE + 1)
    noise[both, both] = [[elapsed_s**3 / 3, elapsed_s**2 / 2], [elapsed_s**2 / 2, elapsed_s]]
    return matrix, noise


def _update(
    means: Floats, covariances: Floats, row: Floats, value: float, variances: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """Return each filter's new mean and covariance, and the log likelihood of the value."""
    spreads = covariances @ row
    totals, surprises = spreads @ row + variances + 1e-30, value - means @ row
    gains = spreads / totals[..., None]
    return (
        means + gains * surprises[..., None],
        covariances - gains[..., None] * spreads[..., None, :],
        -(surprises**2 / totals + np.log(totals)) / 2,
    )


def _mixture(weights: Floats, means: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of normal distributions mixed along the first axis."""
    mean = (weights[..., None] * means).sum(axis=0)
    apart = means - mean
    spreads = covariances + apart[..., None] * apart[..., None, :]
    return mean, (weights[..., None, None] * spreads).sum(axis=0)
