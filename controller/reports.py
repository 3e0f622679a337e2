"""Everything that the controller tells the world. Times are on the instrument's clock."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..dsp.arrays import Flags, Floats
from ..dsp.efid.thumbnail import Thumbnail
from ..dsp.filters.judge import Reason
from ..dsp.filters.series import Series
from .instrument import Drive
from .states import State

Limit = Literal["detector", "room", "calibration"]


def why_missing(state: State) -> Reason:
    """Return why a sample that was not read in some state has no estimate."""
    return {State.CALIBRATING: Reason.PAUSE, State.LOCKED: Reason.GAP}.get(state, Reason.SIGNAL)


@dataclass(frozen=True)
class Conditions:
    """The room as it is measured, how the sensor is set for it, and what limits the reading.

    `swing_nt` is the rms of the field's quick changes, and `linewidth_hz` the line's half width.
    """

    swing_nt: float
    linewidth_hz: float
    bandwidth_hz: float
    limit: Limit


@dataclass(frozen=True)
class Readings:
    """One reading per lock-in sample, stamped with the time at which the field had that value.

    The arrays are NaN where a reading is invalid. `noise_nt` is the random share of the standard
    uncertainty, independent between samples `resolution_s` apart; `bias_nt` is the share that
    averaging does not reduce. Blocks come in time order, never empty, and may leave gaps.

    While the lock-in runs faster than it did at the start, the readings keep their first rate.
    `estimates` are what `field` readings are made from: all samples since the last block, however
    uncertain each is alone.
    """

    time_s: float
    dt_s: float
    field_nt: Floats
    noise_nt: Floats
    bias_nt: Floats
    resolution_s: float
    state: State
    drive: Drive
    signal_v: float
    estimates: tuple[Series, ...] = ()
    conditions: Conditions | None = None

    @property
    def series(self) -> tuple[Series, ...]:
        """The estimates or, if none came with them, the readings themselves."""
        if self.estimates:
            return self.estimates
        series = Series.of(self.time_s, self.dt_s, self.field_nt, self.noise_nt, self.bias_nt)
        missing = ~self.valid * why_missing(self.state).value
        return (replace(series, resolution_s=self.resolution_s, missing=missing),)

    @property
    def times_s(self) -> Floats:
        return self.time_s + self.dt_s * np.arange(len(self.field_nt))

    @property
    def valid(self) -> Flags:
        return np.isfinite(self.field_nt)

    @property
    def sigma_nt(self) -> Floats:
        return np.hypot(self.noise_nt, self.bias_nt)


@dataclass(frozen=True)
class Calibrated:
    """An accepted calibration, and the operating point that it holds for."""

    time_s: float
    reason: str
    dark_rate: float
    dark_rate_sigma: float
    pumped_rate: float
    pumped_rate_sigma: float
    larmor_hz: float
    larmor_hz_sigma: float
    reduced_chi2: float
    snr: float
    shots: int
    phase_deg: float
    phase_deg_sigma: float
    delay_s: float
    duty: float
    pump_v: float
    slope_v_per_nt: float
    limit_fraction: float
    trace: Thumbnail | None = None
    systematic_nt: float | None = None


@dataclass(frozen=True)
class Event:
    """Something that an operator may want to know, such as `lock_lost`, and why it happened."""

    time_s: float
    name: str
    reason: str


@dataclass(frozen=True)
class StateChange:
    time_s: float
    state: State


Report = Readings | Calibrated | Event | StateChange

# Called on the control loop, so it must neither block nor raise.
Listener = Callable[[Report], None]
