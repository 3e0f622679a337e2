"""Write readings as Parquet, with the columns of the CSV file. pyarrow is an extra."""

from collections.abc import Iterable
from gzip import GzipFile
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..archive.reader import Rows
from ..reading import ESTIMATE_KEYS
from .csv_export import microseconds

_GROUP_ROWS = 250_000
_COLUMNS = {
    "time": pa.timestamp("us", "UTC"),
    "field_nt": pa.float64(),
    "sigma_nt": pa.float64(),
    "valid": pa.bool_(),
    "simulated": pa.bool_(),
}
_ESTIMATE_COLUMNS = dict.fromkeys(ESTIMATE_KEYS, pa.float64()) | {"reason": pa.string()}


def write_parquet(pieces: Iterable[Rows], file: IO[bytes] | GzipFile, samples: bool) -> int:
    """Write null where the CSV file has an empty cell, and return the row count."""
    schema = pa.schema(_COLUMNS if samples else _COLUMNS | _ESTIMATE_COLUMNS)
    count, group = 0, []
    with pq.ParquetWriter(file, schema, compression="zstd", use_dictionary=False) as writer:
        for rows in pieces:
            valid = rows.chunk.valid
            values = (pa.array(column, mask=~valid) for column in (rows.field_nt, rows.sigma_nt))
            columns = [microseconds(rows), *values, valid, rows.simulated]
            if not samples:
                numbers = rows.estimate_nt, rows.noise_nt, rows.offset_sigma_nt, rows.adjustment_nt
                columns += [pa.array(column, mask=np.isnan(column)) for column in numbers]
                columns.append(pa.array(rows.reason, pa.string(), mask=rows.reason == ""))
            group.append(pa.record_batch(columns, schema=schema))
            count += len(valid)
            if sum(map(len, group)) >= _GROUP_ROWS:
                writer.write_table(pa.Table.from_batches(group))
                group = []
        if group:
            writer.write_table(pa.Table.from_batches(group))
    return count
