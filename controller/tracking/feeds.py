"""The two ways in which samples arrive: as a gapless stream, or as polled frames.

The choice is made once, by `feed_for`. A feed tells the servo where the field is without its hum,
finds abrupt steps in the readings, and says what an uncertain time stamp costs.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import replace
from statistics import median
from typing import NamedTuple

import numpy as np

from ...dsp.arrays import Floats
from ...dsp.filters.bridge import MAX_HOLE_S
from ..instrument import Block, Window
from ..link import Link
from .history import Glimpse, Past
from .inversion import Inversion, Update
from .room import Fluctuation

# In sigmas of what the field's past predicts. Noise does not do this in months.
_STEP_SURPRISE = 7.0
# The share of a retune that may show in the readings.
_OF_RETUNE = 0.25
# A step is told from a spike by the readings that follow it for this long.
_DECIDED_S = 0.015
_MAINS_PERIOD_S = 0.02


class Step(NamedTuple):
    """An abrupt step no earlier than `time_s`, or a break that may hide one of any size."""

    time_s: float
    size_hz: float = math.inf


class Feed(ABC):
    """Steps under `least_hz` are ignored. While `undecided`, the latest samples may hold one."""

    def __init__(self, link: Link, inversion: Inversion, least_hz: float) -> None:
        self._link, self._inversion, self._least_hz = link, inversion, least_hz
        self.undecided = False

    @abstractmethod
    def slow_field(self, update: Update, room: Fluctuation) -> tuple[Floats, Floats]:
        """Take a block, and return the times and Larmor frequencies for the servo to follow."""

    @abstractmethod
    def find_step(self, update: Update, blur_hz: float) -> Step | None:
        """Return any step that this block has made certain, and that is larger than `blur_hz`."""

    @abstractmethod
    def glimpse(self) -> Glimpse | None:
        """Return the latest frame, or as much of a stream."""

    def past(self) -> Past | None:
        """Return the recent readings, if they lie on one grid."""
        return None

    def shift(self, step_hz: float) -> None:  # noqa: B027
        """Note a step that a correction of the zero made, and not the field."""

    @abstractmethod
    async def settle(self, window: Window, rest_s: float) -> Block | None:
        """Wait until `rest_s` after a command. Return any samples that gathered meanwhile."""

    def timing_hz(self, update: Update, rate: float, sigma_s: float) -> tuple[float, float]:
        """Return what a block's uncertain time costs: in all its samples alike, and in each.

        `rate` is the field's in Hz/s. Hum makes each sample wrong, but leaves their mean right.
        """
        turn = min(math.tau * sigma_s / _MAINS_PERIOD_S, math.sqrt(2))
        return abs(rate) * sigma_s, _swing_hz(update, rate) * turn


class Stream(Feed):
    def __init__(self, link: Link, inversion: Inversion, least_hz: float) -> None:
        super().__init__(link, inversion, least_hz)
        # No step is sought before the first time. Readings before the second lie beyond a step.
        self._checked_s = self._stepped_s = link.now()

    def slow_field(self, update: Update, room: Fluctuation) -> tuple[Floats, Floats]:
        line, times_s = self._inversion.calibration, update.times_s
        away_hz = abs(update.larmor_hz.mean() - self._link.drive.pwm_hz)
        if line.wideband and away_hz < room.peak_hz + line.width_hz / 2:
            return self._inversion.history.smoothed(len(times_s) * update.final.resolution_s)
        return times_s, update.larmor_hz

    def find_step(self, update: Update, blur_hz: float) -> Step | None:
        history, start_s = self._inversion.history, self._checked_s
        step_s, self.undecided = history.stride * history.dt_s, False
        if not update.on_line.any():
            return self._stepped(Step(start_s), history.end_s)
        reach = math.ceil(min(history.end_s - start_s, 2 * MAX_HOLE_S + 80 * step_s) / step_s)
        count = min(reach + 40, round((history.end_s - self._stepped_s) / step_s)) + 1
        values = history.last(count * history.stride)[history.stride - 1 :: history.stride]
        times_s = history.end_s - history.dt_s - step_s * np.arange(count)[::-1]
        known, fresh = np.isfinite(values), times_s > start_s
        if not known.any():
            return None
        decided_s = times_s[known][-1] - max(_DECIDED_S, 4 * step_s)
        self._checked_s = max(start_s, decided_s)
        least_hz = max(self._least_hz, _OF_RETUNE * update.retune_hz, blur_hz)
        # A step makes at least a fifth of its way between two readings.
        if np.abs(np.diff(values[known])).max(initial=0) < least_hz / 5:
            return None
        kept = slice(int(known.argmax()), len(known) - int(known[::-1].argmax()))
        values, times_s, fresh = values[kept], times_s[kept], fresh[kept]
        if not (predictor := history.predictor) or len(values) <= predictor.reach + 2:
            return None
        # A step of the least size that counts leaves at least one large error of prediction.
        if np.abs(np.convolve(values, predictor.taps, "valid")).max() < 4 * predictor.tail_sigma:
            return None
        sizes, sigmas, kinks, explained = predictor.steps(values)
        best = int(np.argmax(explained * fresh))
        self.undecided = bool(np.isnan(values[times_s > decided_s]).any())
        # A ramp that begins between two readings looks like a kink and a small step.
        if abs(sizes[best]) < max(_STEP_SURPRISE * sigmas[best], least_hz + 2 * abs(kinks[best])):
            return None
        if times_s[best] > decided_s:
            self.undecided, self._checked_s = True, start_s
            return None
        # The step may lie anywhere in a hole before it, and the equaliser spreads it out.
        began_s = times_s[:best][np.isfinite(values[:best])].max(initial=start_s) - 4 * step_s
        return self._stepped(Step(began_s, 2 * abs(sizes[best])), times_s[best] + 3 * step_s)

    def _stepped(self, step: Step, ended_s: float) -> Step:
        history = self._inversion.history
        self._stepped_s, self._checked_s = ended_s, max(self._checked_s, ended_s)
        history.cut(min(ended_s, history.end_s - history.stride * history.dt_s))
        return step

    def glimpse(self) -> Glimpse | None:
        return self._inversion.history.glimpse()

    def past(self) -> Past | None:
        return self._inversion.history.past()

    async def settle(self, window: Window, rest_s: float) -> Block:
        block = await self._link.read(window.done_s + rest_s)
        if (settled_s := window.done_s + block.lowpass.settling_s(1e-5)) > block.end_s:
            more = await self._link.read(settled_s)
            if more.follows(block.end_s):
                block = replace(block, volts=np.concatenate((block.volts, more.volts)))
        return block


class Frames(Feed):
    def __init__(self, link: Link, inversion: Inversion, least_hz: float) -> None:
        super().__init__(link, inversion, least_hz)
        self._seen: deque[Glimpse] = deque(maxlen=3)
        self._misses_hz: deque[float] = deque(maxlen=15)
        self._hum_hz, self._fresh = 0.0, False

    def slow_field(self, update: Update, room: Fluctuation) -> tuple[Floats, Floats]:
        times_s, larmor_hz = update.times_s[update.on_line], update.larmor_hz[update.on_line]
        self._fresh = len(times_s) > max(4, 0.9 * len(update.times_s))
        if not self._fresh:
            return update.times_s, update.larmor_hz
        self._seen.append(seen := Glimpse.of(times_s, larmor_hz))
        return times_s, seen.parts.slow if self._inversion.calibration.wideband else larmor_hz

    def find_step(self, update: Update, blur_hz: float) -> Step | None:
        if not self._fresh:
            return Step(update.times_s[0])
        if len(self._seen) < 3:
            return None
        first, last, seen = self._seen
        ahead = (seen.time_s - last.time_s) / (last.time_s - first.time_s + 1e-9)
        miss_hz = abs(seen.mean_hz - last.mean_hz - ahead * (last.mean_hz - first.mean_hz))
        # A line that is extended over a pause misses by more.
        spread = max(1.0, ahead)
        limit_hz = max(_STEP_SURPRISE * self._stray_hz * spread, 2 * self._least_hz, blur_hz)
        self._misses_hz.append(miss_hz / spread)
        if len(self._misses_hz) < 4 or miss_hz < limit_hz:
            return None
        self._seen = deque([seen], maxlen=3)
        return Step(last.time_s, 2 * miss_hz)

    def shift(self, step_hz: float) -> None:
        self._seen = deque((one._replace(mean_hz=one.mean_hz + step_hz) for one in self._seen), 3)

    @property
    def _stray_hz(self) -> float:
        return 1.48 * median(self._misses_hz) if self._misses_hz else 0.0

    def glimpse(self) -> Glimpse | None:
        return self._seen[-1]._replace(stray_hz=self._stray_hz) if self._seen else None

    async def settle(self, window: Window, rest_s: float) -> None:
        await self._link.instrument.wait(max(0.0, window.done_s + rest_s - self._link.now()))

    def timing_hz(self, update: Update, rate: float, sigma_s: float) -> tuple[float, float]:
        if (periods := np.ptp(update.times_s) / _MAINS_PERIOD_S) > 1:
            return super().timing_hz(update, rate, sigma_s)
        # A short frame sees one phase of the hum, which is then an error of the whole frame. Near a
        # crest it shows almost none, so the largest seen lately stands.
        hum_hz = _swing_hz(update, rate) * max(1.0, 0.6 / max(periods, 0.01))
        self._hum_hz = max(hum_hz, 0.9 * self._hum_hz)
        return math.hypot(rate * sigma_s, self._hum_hz), 0.0


def feed_for(link: Link, inversion: Inversion, least_hz: float) -> Feed:
    """Return the feed that suits the instrument."""
    return (Stream if link.instrument.gapless else Frames)(link, inversion, least_hz)


def _swing_hz(update: Update, rate: float) -> float:
    """Return the rms of a block about the field's steady rate, less its noise."""
    if np.count_nonzero(update.on_line) < 2:
        return 0.0
    departures_hz = (update.larmor_hz - rate * (update.times_s - update.times_s[0]))[update.on_line]
    return math.sqrt(max(0.0, departures_hz.var() - 3 * update.noise_hz**2))
