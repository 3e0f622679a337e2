"""The CSV file of a simulated run.

Formatting a million rows one by one would take as long as simulating them, so each column becomes a
matrix of characters, with NUL wherever a row needs fewer.
"""

from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from ...controller.states import State
from ...dsp.arrays import Floats
from ...dsp.filters.decimate import Interval
from ...storage.reading import ESTIMATE_KEYS
from .score import Rows

_HEADER = "time_s,field_nt,sigma_nt,valid,state,pwm_hz,duty,pump_v,true_field_nt,true_pumped_rate"
# With seven decimals, this many nT still fit a 64-bit integer.
_LARGEST_NT = 1e11
_STATES = np.array([state.encode() for state in State])
_STATE_INDEX = {state: index for index, state in enumerate(State)}
_FOUR_DIGITS = np.array([b"%04d" % number for number in range(10_000)])


class SimulationCsv:
    """Write rows as they come, so that memory does not grow with the run."""

    def __init__(self, file: BinaryIO, readings: bool) -> None:
        """`readings` says that the rows are `field` readings, which have estimates."""
        self._file, self._readings = file, readings
        names = (_HEADER, *ESTIMATE_KEYS) if readings else (_HEADER,)
        file.write(f"{','.join(names)}\n".encode())

    def __call__(self, rows: Rows) -> None:
        truth, count = rows.truth, len(rows.time_s)
        valid = np.isfinite(rows.field_nt)[:, None]
        states = _STATES[[_STATE_INDEX[state] for state in rows.states]]
        columns = [
            _decimal(rows.time_s, 6),
            _decimal(np.nan_to_num(rows.field_nt), 6) * valid,
            _decimal(np.nan_to_num(rows.sigma_nt), 7) * valid,
            valid + np.uint8(ord("0")),
            states.view(np.uint8).reshape(count, -1),
            _decimal(truth.pwm_hz, 4),
            _decimal(truth.duty, 7),
            _decimal(truth.pump_v, 7),
            _decimal(truth.field_nt, 6),
            _decimal(truth.pumped_rate, 1),
        ]
        if self._readings:
            columns += _estimate_columns(rows.intervals)
        comma = np.full((count, 1), ord(","), np.uint8)
        table = np.hstack([part for column in columns for part in (column, comma)])
        table[:, -1] = ord("\n")
        self._file.write(table[table != 0].tobytes())


def _estimate_columns(intervals: Sequence[Interval]) -> list[NDArray[np.uint8]]:
    estimate_nt, noise_nt, offset_nt, adjustment_nt = np.array(
        [(i.estimate_nt, i.noise_nt, i.offset_sigma_nt, i.adjustment_nt) for i in intervals]
    ).T
    reasons = np.array([(interval.reason or "").encode() for interval in intervals])
    return [
        _signed(estimate_nt, 6),
        _signed(noise_nt, 7),
        _signed(offset_nt, 7),
        _signed(adjustment_nt, 6),
        reasons.view(np.uint8).reshape(len(intervals), -1),
    ]


def _signed(values_nt: Floats, places: int) -> NDArray[np.uint8]:
    """Return numbers of either sign as rows of characters, empty where they are not finite."""
    known = np.isfinite(values_nt)
    values_nt = np.where(known, values_nt, 0.0).clip(-_LARGEST_NT, _LARGEST_NT)
    sign = (values_nt.round(places) < 0) * np.uint8(ord("-"))
    return np.hstack([sign[:, None], _decimal(abs(values_nt), places)]) * known[:, None]


def _decimal(values: Floats, places: int) -> NDArray[np.uint8]:
    """Return numbers that are not negative as rows of characters."""
    rest = np.rint(values * 10.0**places).astype(np.int64)
    groups = []
    for _ in range((max(len(str(rest.max())), places + 1) + 3) // 4):
        rest, group = np.divmod(rest, 10_000)
        groups.insert(0, _FOUR_DIGITS[group].view(np.uint8).reshape(-1, 4))
    digits = np.hstack(groups)
    leading = digits[:, : -places - 1]
    leading *= np.logical_or.accumulate(leading != ord("0"), axis=1)
    return np.insert(digits, -places, ord("."), axis=1)
