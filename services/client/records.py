"""The five kinds of message as Python objects. Their JSON Schema is made from these too."""

from dataclasses import dataclass, field
from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field, GetPydanticSchema, TypeAdapter, with_config
from pydantic_core import core_schema

from ...dsp.arrays import Flags, Floats
from ..messages import Kind

MAX_BODY_BYTES = 64_000

# The upper limits keep every value within what `datetime` can show.
Time = Annotated[float, Field(ge=0, le=2e11)]
Count = Annotated[int, Field(ge=0, lt=2**53)]
Sigma = Annotated[float, Field(ge=0)]
Span = Annotated[list[float], Field(min_length=2, max_length=2)]
Array = Annotated[
    Floats,
    GetPydanticSchema(
        lambda _, handler: core_schema.no_info_after_validator_function(
            lambda values: np.array(values, float), handler(list[float | None])
        )
    ),
]
_STRICT = ConfigDict(strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


@with_config(_STRICT)
@dataclass(frozen=True, kw_only=True, eq=False)
class Envelope:
    schema: Literal[1]
    sensor: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
    run: str
    """An id that changes at each start"""
    seq: Count
    """Counts from 1 for each kind and run; 0 in the last will"""


@dataclass(frozen=True, kw_only=True, eq=False)
class Reading(Envelope):
    """A `field` message: one anti-aliased reading."""

    time: Time
    """Unix seconds, UTC, at which the field had this value"""
    field_nt: float | None
    """Null unless valid"""
    sigma_nt: float | None
    """The whole standard uncertainty; null unless valid"""
    valid: bool
    state: str
    """`acquiring`, `locked`, `calibrating`, `lost` or `fault`"""
    simulated: bool | None = None
    """True unless a real sensor is behind it; absent from an older service's messages"""
    estimate_nt: float | None = None
    """The best value, valid or not; null if there is none, as from an older service"""
    noise_nt: Sigma | None = None
    """The standard uncertainty of the estimate's changes"""
    offset_sigma_nt: Sigma | None = None
    """The standard uncertainty of the offset that neighbouring readings share"""
    adjustment_nt: float | None = None
    """The sum of the corrections to the zero since the lock, which the estimate includes"""
    reason: str | None = None
    """Why it is not valid, such as `offset`, `noise`, `signal`, `pause` or `gap`; null if it is"""

    def __post_init__(self) -> None:
        if self.valid and None in (self.field_nt, self.sigma_nt):
            raise ValueError("a valid reading has a field and a sigma")


@dataclass(frozen=True, kw_only=True, eq=False)
class Block(Envelope):
    """A `samples` message: readings at the full rate, null (NaN in Python) where invalid."""

    time: Time
    """Unix seconds, UTC, of the first sample"""
    dt_s: Annotated[float, Field(gt=0)]
    field_nt: Array
    sigma_nt: Array
    state: str

    def __post_init__(self) -> None:
        if len(self.field_nt) != len(self.sigma_nt):
            raise ValueError("each sample has a sigma")

    @property
    def times(self) -> Floats:
        return self.time + self.dt_s * np.arange(len(self.field_nt))

    @property
    def valid(self) -> Flags:
        return np.isfinite(self.field_nt)


@with_config(_STRICT)
@dataclass(frozen=True, kw_only=True, eq=False)
class Figures:
    """What a calibration found. Rates are in 1/s."""

    time: Time
    reason: str
    dark_rate: float | None
    dark_rate_sigma: float | None
    pumped_rate: float | None
    pumped_rate_sigma: float | None
    larmor_hz: float | None
    larmor_hz_sigma: float | None
    reduced_chi2: float | None
    snr: float | None
    shots: Count
    phase_deg: float | None
    phase_deg_sigma: float | None
    delay_s: float | None
    duty: float | None
    pump_v: float | None
    slope_v_per_nt: float | None
    limit_fraction: float | None
    systematic_nt: float | None = None
    """A bound on the offset that averaging cannot remove"""


@with_config(_STRICT)
@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """A picture of an eFID shot. Each list is evenly spaced over its span, ends included."""

    width_s: float
    """The pump is on from 0 to this time"""
    span_s: Span
    data_v: list[float]
    fit_v: list[float]
    decay_span_s: Span
    decay_data_v: list[float]
    """The amplitude of the free precession"""
    decay_fit_v: list[float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration(Figures, Envelope):
    """A `calibration` message. Rates are in 1/s."""

    trace: Trace | None = None


@with_config(_STRICT)
@dataclass(frozen=True, kw_only=True, eq=False)
class Conditions:
    """The room as it is measured, how the sensor is set for it, and what limits the reading."""

    limit: str
    """The largest share of sigma: `detector`, `room` or `calibration`"""
    swing_nt: float | None
    """Rms of the field's quick changes"""
    linewidth_hz: float | None
    """Half width of the resonance"""
    bandwidth_hz: float | None
    """Corner of the lock-in's filter"""


@with_config(_STRICT)
@dataclass(frozen=True, kw_only=True, eq=False)
class Latest:
    """The latest valid reading."""

    time: Time
    field_nt: float
    sigma_nt: float


@with_config(_STRICT)
@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """The latest reading, which is not valid but has an estimate."""

    time: Time
    estimate_nt: float
    offset_sigma_nt: Sigma | None
    reason: str | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Status(Envelope):
    """A `status` message. The last will has none of the optional keys but `reason`."""

    time: Time | None
    """Null in the last will"""
    state: str
    """As in a reading, or `offline`"""
    simulated: bool | None = None
    """True unless a real sensor is behind it; absent from an older service's messages"""
    reading: Latest | None = None
    """Null unless valid readings are coming"""
    estimate: Estimate | None = None
    """Null unless the latest reading is recent, is not valid and has an estimate"""
    readings: Count | None = None
    """How many `field` messages the run has made, which is also the `seq` of the latest"""
    uptime_s: Time | None = None
    instrument_s: float | None = None
    """The instrument's own clock at `time`"""
    hold: bool | None = None
    """Whether the drive frequency is held"""
    pwm_hz: float | None = None
    duty: float | None = None
    pump_v: float | None = None
    signal_v: float | None = None
    conditions: Conditions | None = None
    dropped: dict[str, Count] = field(default_factory=dict)
    alarms: list[str] = field(default_factory=list)
    calibrations: Count | None = None
    calibration: Figures | None = None
    reason: str | None = None
    """Why the sensor is offline"""


@dataclass(frozen=True, kw_only=True, eq=False)
class Event(Envelope):
    """An `event` message: `name` is for programs, and `reason` is for people."""

    time: Time
    name: str
    reason: str


Record = Reading | Block | Status | Calibration | Event

ADAPTERS: dict[Kind, TypeAdapter[Record]] = {
    Kind.FIELD: TypeAdapter(Reading),
    Kind.SAMPLES: TypeAdapter(Block),
    Kind.STATUS: TypeAdapter(Status),
    Kind.CALIBRATION: TypeAdapter(Calibration),
    Kind.EVENT: TypeAdapter(Event),
}


def decode(topic: str, body: bytes) -> tuple[Kind, Record]:
    """Read a message, or raise ValueError if it is not one of ours."""
    kind = Kind(topic.rpartition("/")[2])
    if len(body) > MAX_BODY_BYTES:
        raise ValueError("the body is too long")
    record = ADAPTERS[kind].validate_json(body)
    if topic != f"bellbloom/{record.sensor}/{kind}":
        raise ValueError("the topic is another sensor's")
    return kind, record
