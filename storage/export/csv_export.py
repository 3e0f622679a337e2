"""Write readings as CSV."""

from collections.abc import Iterable
from gzip import GzipFile
from typing import IO

import numpy as np
from numpy.typing import NDArray

from ...dsp.arrays import Floats
from ..archive.reader import Rows
from ..reading import ESTIMATE_KEYS

_COLUMNS = ("time", "field_nt", "sigma_nt", "valid", "simulated")


def microseconds(rows: Rows) -> NDArray[np.int64]:
    return np.rint(1e6 * rows.time_s).astype(np.int64)


def write_csv(pieces: Iterable[Rows], file: IO[bytes] | GzipFile, samples: bool) -> int:
    """Write times in ISO 8601 UTC to the microsecond and values in full; return the row count.

    `samples` have no estimates, and so lack those columns.
    """
    file.write(f"{','.join(_COLUMNS if samples else _COLUMNS + ESTIMATE_KEYS)}\n".encode())
    count = 0
    for rows in pieces:
        times = np.datetime_as_string(microseconds(rows).astype("datetime64[us]"), timezone="UTC")
        valid = rows.chunk.valid
        columns = [times.tolist(), _cells(rows.field_nt)]
        columns.append(_cells(np.where(valid, rows.sigma_nt, np.nan)))
        columns += [np.where(flags, "1", "0").tolist() for flags in (valid, rows.simulated)]
        if not samples:
            numbers = rows.estimate_nt, rows.noise_nt, rows.offset_sigma_nt, rows.adjustment_nt
            columns += [*map(_cells, numbers), rows.reason.tolist()]
        file.write("".join(f"{','.join(row)}\n" for row in zip(*columns, strict=True)).encode())
        count += len(times)
    return count


def _cells(values: Floats) -> list[str]:
    return ["" if cell == "nan" else cell for cell in map(repr, values.tolist())]
