"""Turn blocks of lock-in samples into Larmor frequencies, each with its uncertainty."""

from dataclasses import dataclass

import numpy as np

from ..dsp.arrays import Complexes, Flags, Floats
from ..dsp.equaliser import Equaliser
from .budget import Budget
from .calibration import Calibration
from .health import Health
from .instrument import Block, Window
from .landing import find_landing, leftover
from .lineshape import Lineshape

# A sixth difference ignores whatever the sample rate resolves. Scaled so, it is about the error
# that the equaliser makes beside a step.
# The odd part is in quadrature, so that a fast tone does not pass at its zero crossings.
_ROUGHNESS = 0.04 * np.array([1, -6, 15, -20, 15, -6, 1]) + 0.03j * np.array(
    [1, -4, 5, 0, -5, 4, -1]
)
_ROUGHNESS_NOISE = 6 * float(np.linalg.norm(_ROUGHNESS))
_ROUGHNESS_REACH = len(_ROUGHNESS) // 2

_WIDTH_CHECK_S = 0.5

_LARMOR, _LEVERAGE, _BIAS, _LEVEL = range(4)


@dataclass(frozen=True)
class Estimates:
    """Larmor frequencies from `time_s` on. Where the bias is not finite, one is only a bearing."""

    time_s: float
    larmor_hz: Floats
    noise_hz: Floats
    bias_hz: Floats


@dataclass(frozen=True)
class Update:
    """`final` is ready to report. `latest` reaches later, for the servo, but is not yet vetted."""

    final: Estimates
    latest: Estimates
    dt_s: float
    step_s: float
    noise_floor_hz: float


class Estimator:
    """Read a stream of blocks through one calibration, across retunes and gaps."""

    def __init__(self, calibration: Calibration, pwm_hz: float, full_scale_v: float) -> None:
        self.calibration = calibration
        self.health = Health(calibration, full_scale_v)
        self.budget = Budget(calibration)
        self._shape = Lineshape(calibration, pwm_hz)
        self._floor_hz = calibration.noise_floor * calibration.width_hz
        self._retune: tuple[Lineshape, Window] | None = None
        self._equaliser: Equaliser | None = None
        self._end_s = self._width_checked_s = -np.inf
        self._volts = np.empty(0, complex)
        self._held = np.empty((3, 0))

    @property
    def retuning(self) -> bool:
        """Whether the last retune may still show in samples to come."""
        return self._retune is not None

    def retuned(self, pwm_hz: float, window: Window) -> float:
        """Note a change of drive frequency, and return the time up to which to read next."""
        self._retune = self._shape, window
        self._shape = Lineshape(self.calibration, pwm_hz)
        if (equaliser := self._equaliser) is None:
            return window.done_s
        return window.done_s + equaliser.settling_s + (equaliser.after + 1) * equaliser.dt_s

    def update(self, block: Block) -> Update:
        """Take the next block."""
        equaliser = self._resume(block)
        volts = np.concatenate((self._volts, block.volts))
        time_s = block.time_s + block.dt_s * (equaliser.before - len(self._volts))
        self._volts = volts[-(equaliser.before + equaliser.after) :]
        z, u = equaliser(self.calibration.signal(self.health.screen(volts)))
        fresh = (
            self._solve(equaliser, time_s, z, u, block.time_sigma_s) if len(z) else np.empty((3, 0))
        )

        rows = np.concatenate((self._held, fresh), axis=1)
        reach = _ROUGHNESS_REACH * equaliser.stride
        final_s = time_s + block.dt_s * (reach - self._held.shape[1])
        self._held = rows[:, -2 * reach :]
        larmor_hz, noise_hz, bias_hz = rows[:, reach:-reach]
        floor_hz = self._floor_hz * equaliser.noise_gain
        if len(larmor_hz):
            # NaN spreads through this filter, which keeps a guard around every fault.
            roughness_hz = np.abs(np.correlate(rows[0], equaliser.kernel(_ROUGHNESS), "valid"))
            chance_hz = _ROUGHNESS_NOISE * np.minimum(noise_hz, 3 * floor_hz)
            excess_hz = np.maximum(roughness_hz - chance_hz, 0)
            if np.count_nonzero(excess_hz > 0) > 0.8 * len(excess_hz) > 2 * reach:
                # Not a step but a tone near half the sample rate, which hides between samples.
                excess_hz = np.maximum(excess_hz, np.nanmedian(excess_hz))
            bias_hz = np.hypot(bias_hz, excess_hz)
        final = Estimates(final_s, larmor_hz, noise_hz, bias_hz)
        return Update(final, Estimates(time_s, *fresh), block.dt_s, equaliser.step_s, floor_hz)

    def _resume(self, block: Block) -> Equaliser:
        """Return the equaliser for a block, and forget the past unless the block continues it."""
        equaliser = self._equaliser
        if equaliser is None or (equaliser.lowpass, equaliser.dt_s) != (block.lowpass, block.dt_s):
            equaliser = self._equaliser = Equaliser(
                block.lowpass, block.dt_s, self.calibration.width
            )
            self._end_s = -np.inf
        if not block.follows(self._end_s):
            self._volts, self._held = self._volts[:0], self._held[:, :0]
        self._end_s = block.end_s
        return equaliser

    def _solve(
        self, equaliser: Equaliser, time_s: float, z: Complexes, u: Complexes, time_sigma_s: float
    ) -> Floats:
        """Return rows of Larmor frequency, noise and bias."""
        rows = self._read(self._shape, z, u)
        steady = np.isfinite(rows[_BIAS])
        if self._retune is not None:
            old, sent = self._retune
            window = Window(sent.sent_s - 2 * time_sigma_s, sent.done_s + 2 * time_sigma_s)
            settled_s = window.done_s + equaliser.settling_s
            if time_s + len(z) * equaliser.dt_s >= settled_s:
                self._retune = None
            if time_s < settled_s:
                rows, steady = self._join(
                    equaliser, window, time_s, old, self._read(old, z, u), rows
                )
        self.health.learn(rows[_LEVEL, steady], rows[_LEVERAGE, steady], equaliser.stride)
        self.budget.drifted(self.health.level, time_s)
        noise_hz = self.health.noise / self.health.level * self.calibration.width_hz
        return np.array([rows[_LARMOR], noise_hz * rows[_LEVERAGE], rows[_BIAS]])

    def _read(self, shape: Lineshape, z: Complexes, u: Complexes) -> Floats:
        """Return rows of Larmor frequency, leverage, bias and level, for a known drive."""
        health = self.health
        detuning_hz, level, inverse = shape.invert(z, u)
        leverage = 1 + (detuning_hz / self.calibration.width_hz) ** 2
        accepted = health.accepts(level, leverage)
        detuning_hz = self.budget.correct(detuning_hz, leverage)
        bias_hz = self.budget.bias_hz(shape.pwm_hz, detuning_hz, leverage)
        if not accepted.all():
            detuning_hz = np.where(accepted, detuning_hz, shape.bearing_hz(inverse * health.level))
            bias_hz[~accepted] = np.inf
            health.complaint = health.complaint or _describe(z[-1] / shape.resonant_v)
        return np.array([shape.pwm_hz + detuning_hz, leverage, bias_hz, level])

    def _join(
        self,
        equaliser: Equaliser,
        window: Window,
        time_s: float,
        old: Lineshape,
        before: Floats,
        after: Floats,
    ) -> tuple[Floats, Flags]:
        """Splice the rows read for the old and the new drive, and mark those clear of the joint."""
        step_hz = self._shape.pwm_hz - old.pwm_hz
        held = self._held.shape[1]
        landing = find_landing(
            equaliser,
            window,
            step_hz,
            time_s - held * equaliser.dt_s,
            np.concatenate((self._held[_LARMOR], before[_LARMOR])),
            self.health.noise * self.calibration.width_hz,
        )
        share = landing.share[held:]
        landed = share >= 0.5
        rows = np.where(landed, after, before)
        rows[_LARMOR] += step_hz * (share - landed)
        if time_s > self._width_checked_s + _WIDTH_CHECK_S:
            self._width_checked_s = time_s
            self._check_width(rows[_LARMOR], step_hz * share, landing.pace[held:], equaliser.stride)
        # The tabulated response is that of a small step, at instants a little apart.
        distortion = 0.02 + 0.1 * abs(step_hz) / self.calibration.width_hz
        doubt = np.hypot(landing.share_sigma, distortion * landing.pace)[held:]
        rows[_BIAS] = np.hypot(rows[_BIAS], step_hz * doubt)
        return rows, np.isfinite(rows[_BIAS]) & (landing.pace[held:] < 1e-3)

    def _check_width(self, larmor_hz: Floats, step_hz: Floats, pace: Floats, stride: int) -> None:
        """Any trace of a retune that is left in the readings is an error in the linewidth."""
        error = leftover(larmor_hz[::stride], step_hz[::stride], pace[::stride])
        if error is not None:
            self.budget.width_error += (error - self.budget.width_error) * (
                1 if error > self.budget.width_error else 0.3
            )


def _describe(signal: complex) -> str:
    return f"the signal does not match the model, at {abs(signal):.0%} of its calibrated amplitude"
