"""Estimates of the field as the filters take them: at the lock-in's rate, and not yet judged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Indices
from .judge import Reason

_SIGMAS = "noise_nt", "offset_nt", "ripple_nt"
VALUES = "field_nt", *_SIGMAS, "adjustment_nt"
_ARRAYS = *VALUES, "missing"


class Guess(NamedTuple):
    """The covariance, in nT², of estimates that stand in for unread steps of `step_s`."""

    times_s: Floats
    step_s: float
    covariance: Floats


@dataclass(frozen=True)
class Series:
    """Evenly spaced estimates in nT, NaN where there is none.

    An estimate's standard uncertainty has three parts. `noise_nt` is independent between samples
    `resolution_s` apart. `offset_nt` is shared by neighbours, so averaging does not reduce it.
    `ripple_nt` is the error in following hum and tones, which a filter removes along with them.
    `adjustment_nt` is the sum of the corrections to the zero since the lock.

    `missing` is 0 for a measured sample, and otherwise the `Reason` why it was not measured. It
    stays set when a filter puts a guess in the sample's place.

    `floor_nt` is the noise that the detector alone would give. A `snapshot` has gaps on both sides.
    `jitter_nt` is each sample's error under hum if the block's time is uncertain.
    """

    time_s: float
    dt_s: float
    resolution_s: float
    field_nt: Floats
    noise_nt: Floats
    offset_nt: Floats
    ripple_nt: Floats
    adjustment_nt: Floats
    missing: Indices
    floor_nt: float = 0.0
    snapshot: bool = False
    jitter_nt: float = 0.0

    @classmethod
    def unknown(cls, time_s: float, dt_s: float, count: int, reason: Reason) -> "Series":
        """Return samples that were not measured."""
        nans = np.full(count, np.nan)
        return cls(time_s, dt_s, dt_s, nans, nans, nans, nans, nans, np.full(count, reason.value))

    @classmethod
    def of(
        cls, time_s: float, dt_s: float, field_nt: Floats, noise_nt: Floats, offset_nt: Floats
    ) -> "Series":
        """Return independent readings with no ripple. Those that are NaN had no signal."""
        zeros, missing = 0 * field_nt, np.isnan(field_nt) * Reason.SIGNAL.value
        return cls(time_s, dt_s, dt_s, field_nt, noise_nt, offset_nt, zeros, zeros, missing)

    @classmethod
    def join(cls, parts: Sequence["Series"]) -> "Series":
        """Return series that follow each other as one, with the scalars of the last."""
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        return replace(parts[-1], time_s=parts[0].time_s, **arrays)

    def __len__(self) -> int:
        return len(self.field_nt)

    def __getitem__(self, part: slice) -> "Series":
        start, _, step = part.indices(len(self))
        changes = {name: getattr(self, name)[part] for name in _ARRAYS}
        changes |= {"time_s": self.time_s + start * self.dt_s, "dt_s": step * self.dt_s}
        return Series(**vars(self) | changes)

    def until(self, end_s: float) -> "Series":
        """Return the estimates before a time."""
        return self[: max(0, math.ceil((end_s - self.time_s) / self.dt_s - 1e-3))]

    @property
    def times_s(self) -> Floats:
        return self.time_s + self.dt_s * np.arange(len(self))

    @property
    def end_s(self) -> float:
        """The time of the sample that would follow the last."""
        return self.time_s + self.dt_s * len(self)
