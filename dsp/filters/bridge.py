"""Carry a stream of estimates across its short holes, before it is filtered.

Under 70 nT of hum, a hole of 30 ms would put an error of nanoteslas into a 10 Hz reading. So the
hole is filled with what the field on both sides predicts, and the prediction's covariance goes into
the readings' sigma.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ..arrays import Flags, Floats
from .judge import Reason
from .predictor import MAX_ORDER, Filled, Predictor, stride_for
from .series import VALUES, Guess, Series

Label = TypeVar("Label")

# A pause for a measurement, with one stalled command in it.
MAX_HOLE_S = 0.4
# Where the signal was lost, the field may have been anywhere. Less than this is a crest of hum.
_MAX_LOST_S = 0.002
# A hole is held back until this much has followed it, unless new holes keep coming.
_AFTER_S = 0.05
_MAX_DELAY_S = MAX_HOLE_S + 0.1
_PAST_S = 1.5


class Bridge(Generic[Label]):
    """Pass blocks on at once, except around a hole. A filled block takes the next one's label."""

    def __init__(self, on_guess: Callable[[Guess], None]) -> None:
        self._on_guess = on_guess
        self._past: deque[Series] = deque()
        self._held: list[tuple[Series, Label]] = []

    def push(self, block: Series, label: Label) -> list[tuple[Series, Label]]:
        """Take a block, and return those that are now final."""
        last = self._held[-1][0] if self._held else self._past[-1] if self._past else None
        done = []
        if last and not (last.dt_s == block.dt_s > abs(block.time_s - last.end_s)):
            done = self.flush()
        self._held.append((block, label))
        missing = np.concatenate([held.missing for held, _ in self._held])
        if missing.any() and self._past:
            holes = np.flatnonzero(missing)
            lost_s = _longest_run(missing == Reason.SIGNAL) * block.dt_s
            if len(holes) * block.dt_s <= MAX_HOLE_S and lost_s <= _MAX_LOST_S:
                after_s, waited_s = (len(missing) - holes[[-1, 0]]) * block.dt_s
                if after_s <= _AFTER_S and waited_s < _MAX_DELAY_S:
                    return done
                self._fill()
        return done + self._release()

    def flush(self) -> list[tuple[Series, Label]]:
        """Return what is held as it is, and forget the past."""
        done = self._release()
        self._past.clear()
        return done

    def _release(self) -> list[tuple[Series, Label]]:
        done, self._held = self._held, []
        self._past.extend(block for block, _ in done)
        while self._past and self._past[0].end_s < self._past[-1].end_s - _PAST_S:
            self._past.popleft()
        if self._past and np.isnan(self._past[-1].field_nt[-1]):
            self._past.clear()  # The rest of a long hole must not pass for a short one.
        return done

    def _fill(self) -> None:
        held = Series.join([block for block, _ in self._held])
        holes, stride = np.isnan(held.field_nt), stride_for(held.dt_s)
        field_nt = np.concatenate([*(block.field_nt for block in self._past), held.field_nt])
        before = len(field_nt) - len(held)
        if holes[-1] or not (found := _fill_from(field_nt, before + int(holes.argmax()), stride)):
            return
        times_s = held.time_s + held.dt_s * (found.places - before)
        self._on_guess(Guess(times_s, stride * held.dt_s, found.covariance))
        places = np.arange(len(held))
        arrays = {
            name: np.interp(places, places[~holes], getattr(held, name)[~holes]) for name in VALUES
        }
        held, start = replace(held, **arrays | {"field_nt": found.values[before:]}), 0
        for index, (block, label) in enumerate(self._held):
            label = self._held[-1][1] if block.missing.all() else label
            self._held[index] = held[start : start + len(block)], label
            start += len(block)


def _fill_from(values: Floats, first: int, stride: int) -> Filled | None:
    """Fill the NaNs from index `first` on, or return None if too little comes before them."""
    unknown = np.flatnonzero(np.isnan(values[:first]))
    steps = (first - (unknown[-1] + 1 if len(unknown) else 0)) // stride
    if steps < 3 or not (predictor := Predictor.learn(values, stride, min(MAX_ORDER, steps - 2))):
        return None
    start = first - predictor.reach * stride
    part = predictor.fill(values[start:], stride)
    return part._replace(values=np.append(values[:start], part.values), places=part.places + start)


def _longest_run(flags: Flags) -> int:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int(np.max(edges[1::2] - edges[::2], initial=0))
