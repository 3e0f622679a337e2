"""Check readings as they come, and gather them by run until they are stored."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from typing import Literal, NotRequired

from pydantic import ConfigDict, TypeAdapter, with_config
from typing_extensions import TypedDict  # pydantic refuses the one of Python 3.11.

from ...storage.archive.format import STATES
from ...storage.collection.interface import Haul, RunKey
from ...storage.reading import NO_ESTIMATE, Reading, reading_in
from ..client.records import Count, Sigma, Time
from .exchange import Reason, RunId, ShortReading

FIELD_BYTES = 4096
BATCH_READINGS = 50_000
_BATCH_RUNS = 5000
_PACES = 20_000
# Twice the spacing of floats near a Unix time.
_TIME_ERROR_S = 5e-7
_STATE_CODES = {state: code for code, state in enumerate(STATES)}


@with_config(ConfigDict(strict=True, allow_inf_nan=False))
class _Field(TypedDict):
    """A `field` message. A dictionary is made several times as fast as the client's record."""

    schema: Literal[1]
    sensor: str
    run: RunId
    seq: Count
    time: Time
    field_nt: float | None
    sigma_nt: float | None
    valid: bool
    state: str
    simulated: NotRequired[bool | None]
    estimate_nt: NotRequired[float | None]
    noise_nt: NotRequired[Sigma | None]
    offset_sigma_nt: NotRequired[Sigma | None]
    adjustment_nt: NotRequired[float | None]
    reason: NotRequired[Reason | None]


@with_config(ConfigDict(strict=True))
class _Status(TypedDict):
    run: RunId
    readings: NotRequired[Count | None]


_read_field = TypeAdapter(_Field).validator.validate_json
_read_status = TypeAdapter(_Status).validator.validate_json


def readings_made(sensor: str, body: bytes) -> tuple[RunKey, int]:
    """Return a status's run and how many readings it is known to have, or raise ValueError."""
    status: _Status = _read_status(body)
    return RunKey(sensor, status["run"]), status.get("readings") or 0


class Intake:
    def __init__(self) -> None:
        self.count = 0
        """Readings taken since the batch began, repeats included"""
        self._batch: dict[RunKey, Haul] = {}
        # For each recent run its rate, or until that is known its latest reading.
        self._paces: OrderedDict[RunKey, float | Reading] = OrderedDict()

    def take_field(self, sensor: str, body: bytes) -> None:
        """Add the reading of a message, or raise ValueError."""
        if len(body) > FIELD_BYTES:
            raise ValueError("the body is too large")
        field: _Field = _read_field(body)
        if field["sensor"] != sensor or (state := _STATE_CODES.get(field["state"])) is None:
            raise ValueError("the body names another sensor, or an unknown state")
        if not field["valid"]:
            field["field_nt"] = field["sigma_nt"] = None
        reading = reading_in(field, state)
        if field["valid"]:
            _check_valid(reading)
        haul = self._haul(RunKey(sensor, field["run"]), bool(field.get("simulated")))
        haul.readings.setdefault(field["seq"], reading)
        self.count += 1

    def take(self, key: RunKey, given: Sequence[Reading | ShortReading], simulated: bool) -> None:
        """Add readings from a sensor's archive, or raise ValueError."""
        readings = [each + NO_ESTIMATE if len(each) == 5 else each for each in given]
        for reading in readings:
            if reading[2:4] != (None, None):
                _check_valid(reading)
        if readings:
            self._haul(key, simulated).readings.update((each[0], each) for each in readings)
            self.count += len(readings)

    def full(self) -> bool:
        return self.count >= BATCH_READINGS or len(self._batch) >= _BATCH_RUNS

    def batch(self) -> dict[RunKey, Haul]:
        for key, haul in self._batch.items():
            pace = self._paces.pop(key, None)
            if pace is None or isinstance(pace, tuple):
                pace = _pace(pace, haul.readings.values())
            haul.rate_hz = pace if isinstance(pace, float) else None
            self._paces[key] = pace
        while len(self._paces) > _PACES:
            self._paces.popitem(last=False)
        return self._batch

    def clear(self) -> None:
        self._batch, self.count = {}, 0

    def _haul(self, key: RunKey, simulated: bool) -> Haul:
        if (haul := self._batch.get(key)) is None:
            haul = self._batch[key] = Haul()
        haul.simulated |= simulated
        return haul


def _check_valid(reading: Reading) -> None:
    _, _, field_nt, sigma_nt, _, estimate_nt, _, _, _, reason = reading
    if field_nt is None or sigma_nt is None:
        raise ValueError("a valid reading has a field and a sigma")
    if (estimate_nt != field_nt or reason is not None) and reading[5:] != NO_ESTIMATE:
        raise ValueError("a valid reading has its field as its estimate, and no reason")


def _pace(earlier: Reading | None, readings: Iterable[Reading]) -> float | Reading:
    """Return the rate, which no message states, or else the reading to compare the next with."""
    known = {reading[0]: reading for reading in ([earlier] if earlier else [])}
    known.update((reading[0], reading) for reading in readings)
    steps_s = [known[seq + 1][1] - each[1] for seq, each in known.items() if seq + 1 in known]
    # An outage lengthens a step, and nothing shortens one.
    if not (periods_s := [step_s for step_s in steps_s if 1e-4 < step_s < 1e4]):
        return known[max(known)]
    period_s = min(periods_s)
    choices = (float(f"{1 / period_s:.{digits}g}") for digits in range(1, 18))
    return next(hz for hz in choices if abs(1 / hz - period_s) <= _TIME_ERROR_S)
