"""Field records for the simulator to replay, from IAGA-2002, CSV or a magnetometer's log."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from .iaga import is_iaga, read_iaga
from .logs.layout import find_layout
from .logs.table import read_log
from .series import Floats, Series, absent_rows, bridge, increasing_times
from .text import FormatError, Text, read_text


@dataclass(frozen=True, eq=False)
class FieldRecord:
    """Columns without gaps, to be interpolated linearly in time."""

    time_s: Floats
    """From 0 at the file's first row, strictly increasing"""
    field_nt: Floats
    dark_rate: Floats | None = None
    pump_gain: Floats | None = None
    probe_gain: Floats | None = None
    start: datetime | None = None
    """UTC date of the first row, when the file has dates"""
    rows: int = 0
    """Rows of data in the file, those with missing values included"""
    notes: tuple[str, ...] = ()
    """What was mended or assumed, for the user to read"""


def read_field_record(path: Path | str) -> FieldRecord:
    """Read a record and bridge its gaps, or raise FormatError."""
    return parse_field_record(read_text(Path(path)))


def is_field_record(text: Text) -> bool:
    """Tell a field record by its headings; one that holds no total field raises FormatError."""
    return is_iaga(text) or find_layout(text) is not None


def read_series(text: Text, also: tuple[str, ...] = ()) -> Series:
    """Read the rows as they are, with their gaps, and those columns in `also` that a table has."""
    if is_iaga(text):
        return read_iaga(text)
    if layout := find_layout(text):
        return read_log(text, layout, also)
    cause = (
        "the file is not IAGA-2002, and no line names a time and a field, as time_s and field_nt"
    )
    remedy = "put 'time_s,field_nt' above rows of seconds (or ISO times) and nanotesla"
    raise FormatError(text.path, cause if text.content.strip() else "the file is empty", remedy)


def parse_field_record(text: Text) -> FieldRecord:
    """Make a record of a decoded file."""
    path = text.path
    series = read_series(text)
    time_s, steps = increasing_times(path, series)
    notes = series.notes + steps + absent_rows(time_s)
    if np.isnan(series.columns["field_nt"]).all():
        raise FormatError(path, "field_nt is missing in every row", "use a record that has values")
    columns: dict[str, Floats] = {}
    for name, values in series.columns.items():
        if np.isnan(values).all():
            notes.append(f"{name} is missing in every row and is not used")
            continue
        _check_range(path, series, name)
        columns[name], gaps = bridge(name, time_s, values)
        notes += gaps
    return FieldRecord(time_s, **columns, start=series.start, rows=time_s.size, notes=tuple(notes))


def _check_range(path: Path, series: Series, name: str) -> None:
    values = series.columns[name]
    wrong, bound = (
        (values <= 0, "above zero") if name == "dark_rate" else (values < 0, "zero or more")
    )
    if wrong.any():
        row = wrong.argmax()
        cause = f"{name} is {values[row]:g} but must be {bound}"
        raise FormatError(path, cause, "mend it, or mark it as missing", int(series.lines[row]))
