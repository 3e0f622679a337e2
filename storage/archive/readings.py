"""Between a reading and its row in the table `readings`, of either format.

A valid reading's estimate equals its field, and is not stored twice: where `noise_nt` has a value,
a NULL `estimate_nt` stands for `field_nt`.
"""

import numpy as np
from numpy.typing import NDArray

from ...dsp.arrays import Floats
from ..reading import NO_ESTIMATE, Reading
from .format import READING_COLUMNS, READING_CRC, sealed

INSERT = f"INSERT OR IGNORE INTO readings VALUES ({', '.join('?' * READING_COLUMNS)})"

Words = NDArray[np.object_]


def to_row(run: int, reading: Reading) -> tuple:
    first, added = (run, *reading[:5]), reading[5:]
    if added == NO_ESTIMATE:
        return *sealed(first), *added
    field_nt, estimate_nt, noise_nt = reading[2], reading[5], reading[6]
    if noise_nt is not None and estimate_nt == field_nt:
        added = None, *added[1:]
    row = sealed(first + added)
    return *row[:READING_CRC], row[-1], *row[READING_CRC:-1]


def from_row(row: tuple) -> Reading:
    _, seq, time_s, field_nt, sigma_nt, state = row[:READING_CRC]
    estimate, noise, offset, adjustment, reason = row[READING_CRC + 1 :] or NO_ESTIMATE
    if estimate is None and noise is not None:
        estimate = field_nt
    return seq, time_s, field_nt, sigma_nt, state, estimate, noise, offset, adjustment, reason


def as_table(rows: list[tuple]) -> tuple[Floats, Words]:
    """Return the numbers of a query's rows, with NaN for NULL, and their reasons, "" for NULL.

    The columns are run, seq, time, field, sigma, estimate, noise, offset's sigma and adjustment.
    """
    columns = list(zip(*rows, strict=True))
    *added, reasons = columns[READING_CRC + 1 :] or [(None,) * len(rows)] * len(NO_ESTIMATE)
    table = np.array(columns[:5] + added, float)
    field_nt, _, estimate_nt, noise_nt = table[3:7]
    np.copyto(estimate_nt, field_nt, where=np.isnan(estimate_nt) & ~np.isnan(noise_nt))
    return table.T, np.array([reason or "" for reason in reasons], object)
