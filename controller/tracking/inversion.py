"""Turn blocks of lock-in samples into estimates of the field, across retunes and gaps."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import Flags, Floats
from ...dsp.filters.equaliser import Equaliser
from ...dsp.filters.retune import find_step_progress, leftover
from ...dsp.filters.series import Series
from ..estimate.observations import Correction, Gain
from ..instrument import Block, Window
from ..sensor import Calibration
from .amplitude import AmplitudeMonitor
from .history import History
from .lineshape import Lineshape
from .roughness import Roughness
from .solver import Solved, solve

_WIDTH_CHECK_S = 1.0
# Long enough to average a railway's hum out of the detuning.
_MEAN_S = 0.4


class Update(NamedTuple):
    """What one block gave. `final` is ready to report.

    The arrays hold the latest independent samples, which reach later than `final`. Only those
    `on_line` are readings. `retune_hz` is any retune under way, and `leftover` the share of it that
    remains in the readings, with its sigma. `turn` is any jump of the phase that the level shows.
    """

    final: Series
    times_s: Floats
    larmor_hz: Floats
    on_line: Flags
    noise_hz: float
    retune_hz: float
    leftover: tuple[float, float] | None
    gain: Gain
    turn: float


class Inversion:
    """Read a stream of blocks through a calibration."""

    def __init__(
        self, calibration: Calibration, pwm_hz: float, full_scale_v: float, gamma_hz_per_nt: float
    ) -> None:
        self.history, self.roughness = History(), Roughness(gamma_hz_per_nt)
        self._full_scale_v, self._volts = full_scale_v, np.empty(0, complex)
        self._end_s = self._width_checked_s = -math.inf
        self._step_hz = self._mean_hz = 0.0
        self._equaliser: Equaliser | None = None
        self.adopt(calibration, pwm_hz)

    def adopt(self, calibration: Calibration, pwm_hz: float) -> None:
        """Go on with another calibration of the same operating point, and lose no sample."""
        self.calibration, self._shape = calibration, Lineshape(calibration, pwm_hz)
        self.amplitude = AmplitudeMonitor(calibration, self._full_scale_v)
        self._retune: tuple[Lineshape, Window] | None = None

    @property
    def retuning(self) -> bool:
        """Whether the last retune may still show in samples to come."""
        return self._retune is not None

    def retuned(self, pwm_hz: float, window: Window) -> float:
        """Note a change of drive frequency, and return the time up to which to read next."""
        self._retune, self._step_hz = (self._shape, window), pwm_hz - self._shape.pwm_hz
        self._shape = Lineshape(self.calibration, pwm_hz)
        if (equaliser := self._equaliser) is None:
            return window.done_s
        return window.done_s + equaliser.settling_s + (equaliser.after + 1) * equaliser.dt_s

    def resumed(self, pwm_hz: float) -> None:
        """Note the drive frequency after a pause, whose samples never came here."""
        self._step_hz, self._end_s, self._retune = pwm_hz - self._shape.pwm_hz, -math.inf, None
        self._shape = Lineshape(self.calibration, pwm_hz)

    def update(self, block: Block, used: Correction, last: bool = False) -> Update:
        """Take the next block, which may be the `last` before a pause."""
        equaliser, line, amplitude = self._equaliser_for(block), self.calibration, self.amplitude
        volts = np.concatenate((self._volts, block.volts))
        time_s = block.time_s + block.dt_s * (equaliser.before - len(self._volts))
        self._volts = volts[-(equaliser.before + equaliser.after) :]
        signal = line.signal(amplitude.screen(volts)) * cmath.exp(1j * used.phase)
        amplitude.at_least(floor := line.noise_floor(block.lowpass) * equaliser.noise_gain)
        if used.step_hz:
            self.history.shift(used.step_hz)
            amplitude.forget_tilt()
            Solved(*self.roughness.held).larmor_hz[:] += used.step_hz
        signals, retune_hz, retune = equaliser(signal), abs(self._step_hz), self._retune
        times_s = time_s + block.dt_s * np.arange(len(signals[0]))
        table = solve(self._shape, signals, used, amplitude, self._mean_hz)
        pace, left, early_hz = np.zeros(len(times_s)), None, np.full(len(times_s), np.nan)
        if retune is None:
            self._step_hz = 0.0
        elif len(times_s):
            before = solve(retune[0], signals, used, amplitude, self._mean_hz)
            margin_s = 2 * block.time_sigma_s
            window_s = retune[1].sent_s - margin_s, retune[1].done_s + margin_s
            table, pace, left = self._splice(equaliser, window_s, times_s, before, table)
        if line.wideband and len(times_s) and retune is None:
            raw = signal[-len(times_s) :]
            early_hz = used.applied(self._shape.pwm_hz, self._shape.invert(raw, raw, used.gain)[0])

        fresh, gain, turn = Solved(*table), Gain(), 0.0
        on_line = np.isfinite(fresh.offset_hz)
        if len(read_hz := np.where(on_line, fresh.larmor_hz, np.nan)):
            self.history.add(time_s, equaliser, read_hz, early_hz)
        if (steady := on_line & (pace < 1e-3)).any():
            detuning_hz, level = fresh.larmor_hz[steady] - self._shape.pwm_hz, fresh.level[steady]
            share = min(1.0, len(times_s) * block.dt_s / _MEAN_S)
            self._mean_hz += share * (float(detuning_hz.mean()) - self._mean_hz)
            gain = amplitude.learn(level, fresh.leverage[steady], equaliser.stride)
            turn = amplitude.turn(detuning_hz / line.width_hz, level) if line.wideband else 0.0
        final = self.roughness.estimates(
            equaliser, time_s, table, used, floor * line.width_hz, last
        )
        latest = (row[:: equaliser.stride] for row in (times_s, fresh.larmor_hz, on_line))
        noise_hz = amplitude.white * line.width_hz
        return Update._make((final, *latest, noise_hz, retune_hz, left, gain, turn))

    def _equaliser_for(self, block: Block) -> Equaliser:
        """Return the equaliser for a block, and forget the past unless the block continues it."""
        old, line = self._equaliser, self.calibration
        same_band = old is not None and (old.lowpass, old.dt_s) == (block.lowpass, block.dt_s)
        if old is None or not same_band or old.width != line.width:
            old = self._equaliser = Equaliser(block.lowpass, block.dt_s, line.width, line.wideband)
        if not (same_band and block.follows(self._end_s)):
            self._volts = self._volts[:0]
            self.roughness.restart()
        self._end_s = block.end_s
        return old

    def _splice(
        self,
        equaliser: Equaliser,
        window_s: tuple[float, float],
        times_s: Floats,
        before: Floats,
        after: Floats,
    ) -> tuple[Floats, Floats, tuple[float, float] | None]:
        """Join the tables of the old and the new drive. Also return the pace and the leftover."""
        line, step_hz, history = self.calibration, self._step_hz, self.history
        if times_s[-1] + equaliser.dt_s >= (settled_s := window_s[1] + equaliser.settling_s):
            self._retune = None
        if times_s[0] >= settled_s:
            return after, np.zeros(len(times_s)), None
        past_hz, hum = Solved(*self.roughness.held).larmor_hz, None
        if line.wideband and len(past_hz) and (hum := history.predictor):
            past_hz = history.last((hum.reach + equaliser.taps) * history.stride)
        stale_hz, held = np.concatenate((past_hz, Solved(*before).larmor_hz)), len(past_hz)
        start_s, noise_hz = times_s[0] - held * equaliser.dt_s, self.amplitude.noise * line.width_hz
        found = find_step_progress(equaliser, window_s, step_hz, start_s, stale_hz, noise_hz, hum)
        share, pace = found.share[held:], found.pace[held:]
        table = np.where(share >= 0.5, after, before)
        joined, left, stride = Solved(*table), None, equaliser.stride
        joined.larmor_hz[:] += step_hz * (share - (share >= 0.5))
        due = times_s[0] > self._width_checked_s + _WIDTH_CHECK_S
        if due and abs(step_hz) < line.width_hz / 2 and not line.wideband:
            self._width_checked_s = times_s[0]
            left = leftover(joined.larmor_hz[::stride], step_hz * share[::stride], pace[::stride])
        # The tabulated response is that of a small step on resonance, at instants a little apart.
        away_hz = np.nan_to_num(np.abs(joined.larmor_hz - self._shape.pwm_hz)) * (not line.wideband)
        distortion = 0.02 + 0.2 * np.maximum(abs(step_hz), away_hz) / line.width_hz
        ringing = np.maximum(pace, 0.3 * np.append(np.zeros(stride), pace)[: len(pace)])
        doubt = np.hypot(found.share_sigma[held:], distortion * ringing)
        joined.offset_hz[:] = np.hypot(joined.offset_hz, step_hz * doubt)
        return table, pace, left
