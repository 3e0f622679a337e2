"""Read a field record from a table with named columns."""

import difflib
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

import numpy as np

from .cells import (
    CellError,
    decimal_marks,
    in_utc,
    is_comment,
    is_number,
    parse_date,
    parse_number,
    split_cells,
)
from .series import Floats, Series
from .text import FormatError, Text, excerpt

_VALUES = ("field_nt", "dark_rate", "pump_gain", "probe_gain")
_TIMES = ("time_s", "time", "time_utc", "timestamp", "datetime", "date_time", "utc", "date")
_ALIASES = {"dark_rate_1_s": "dark_rate", "dark_rate_s": "dark_rate"}
_UNITS = {"s", "sec", "seconds", "utc", "nt", "1_s"}
_VALID = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False, "": False}
_HEADING_LINES = 1000
_MAX_TIME_S = 1e11  # Beyond this lie Unix times in milliseconds or nanoseconds.


@dataclass(frozen=True)
class _Heading:
    line: int
    separator: str
    names: list[str]


def is_field_csv(text: Text) -> bool:
    """Tell a table that names a time and the field."""
    return _find_heading(text) is not None


def read_field_csv(text: Text) -> Series:
    """Read the time and every known column, and say which columns are not used."""
    if (heading := _find_heading(text)) is None:
        cause = "the file is not IAGA-2002, and no line names the columns time_s and field_nt"
        remedy = "put 'time_s,field_nt' above rows of seconds (or ISO times) and nanotesla"
        raise FormatError(text.path, cause if text.content.strip() else "the file is empty", remedy)
    names = heading.names
    clock = next(name for name in _TIMES if name in names)
    times = ["date", clock] if "date" in names and clock in ("time", "time_utc", "utc") else [clock]
    used = [name for name in _VALUES if name in names]
    flags = ["valid"] if "valid" in names else []
    notes = _check_names(text, heading, times + used + flags)
    time_at, value_at, flag_at = (list(map(names.index, group)) for group in (times, used, flags))
    decimal = _decimal_mark(text, heading, time_at + value_at)

    lines, time_s, values = array("q"), array("d"), array("d")
    start = start_utc = None
    for number, cells in _rows(text, heading, time_at + value_at + flag_at):
        stamp = "T".join([cells[at].strip() for at in time_at])
        try:
            if not stamp:
                raise CellError("the row has no time", "give it one, or delete it")
            # A number under "date" is a spreadsheet's count of days, not seconds.
            if not lines and ("date" in times[0] or not is_number(stamp, decimal)):
                start = parse_date(stamp)
                start_utc = in_utc(start)
            time_s.append(_since(start, stamp) if start else _seconds(stamp, decimal))
            if flag_at and not _is_valid(cells[flag_at[0]]):
                cells[value_at[0]] = ""
            values.extend([parse_number(cells[at], decimal) for at in value_at])
        except CellError as error:
            raise FormatError(text.path, *error.args, line=number) from None
        lines.append(number)
    if not lines:
        raise FormatError(text.path, "no rows follow the column names", "add some", heading.line)

    if start and not start.tzinfo:
        notes.append("the times name no zone and are read as UTC")
    if not start and clock != "time_s":
        notes.append(f"{clock} names no unit and is read as seconds")
    columns = dict(zip(used, np.frombuffer(values).reshape(len(lines), -1).T, strict=True))
    notes += _blank_markers(columns["field_nt"])
    elapsed_s = np.array(time_s) - time_s[0]
    return Series(np.array(lines), elapsed_s, columns, start_utc, notes)


def _name(cell: str) -> str:
    """Reduce a heading such as 'Field (nT)' to field_nt."""
    name = re.sub(r"[\W_]+", "_", cell.lower()).strip("_")
    return _ALIASES.get(name, name)


def _find_heading(text: Text) -> _Heading | None:
    """Find the last line above the data that names a time and the field; a title may too."""
    found = None
    for number, line in islice(text.lines(), _HEADING_LINES):
        if found and re.match(r'[\s",;|]*[-+.]?\d', line):
            break
        if "field" not in line[:10_000].lower():
            continue
        for separator in ",;\t| ":
            names = [_name(cell) for cell in split_cells(line.lstrip("#% "), separator)]
            if "field_nt" in names and set(names) & set(_TIMES):
                while not names[-1]:
                    names.pop()
                found = _Heading(number, separator, names)
                break
    return found


def _check_names(text: Text, heading: _Heading, used: list[str]) -> list[str]:
    for name in used:
        if heading.names.count(name) > 1:
            raise FormatError(text.path, f"two columns are named {name}", "keep one", heading.line)
    others = [name for name in heading.names if name and name not in used]
    absent = [name for name in _VALUES if name not in used]
    for name in others:
        if near := difflib.get_close_matches(name, absent, n=1, cutoff=0.8):
            remedy = f"name it {near[0]}, or something unlike that if it is not to be used"
            raise FormatError(text.path, f"unknown column {excerpt(name)}", remedy, heading.line)
    return [f"columns not used: {', '.join(others)}"] if others else []


def _rows(text: Text, heading: _Heading, columns: list[int]) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows of data, leaving out blanks, comments, units and repeated headings."""
    width = len(heading.names)
    # Where spaces separate the cells, nothing shows which one a short row lacks.
    needed = width if heading.separator == " " else max(columns) + 1
    for number, line in islice(text.lines(), heading.line, None):
        if is_comment(line):
            continue
        cells = split_cells(line, heading.separator)
        if not line.lstrip(' \t,;|"')[:1].isdigit():
            names = [_name(cell) for cell in cells]
            units = {name for at, name in enumerate(names) if at in columns} - {"", "1"}
            dashes = not any(names)  # As a row of units has under columns that have none.
            if names[:width] == heading.names or dashes or (units and units <= _UNITS):
                continue
        if len(cells) < needed or (len(cells) > width and "".join(cells[width:]).strip()):
            cause = f"{excerpt(line)} does not fit the {width} columns of line {heading.line}"
            remedy = "give each row one cell per column, and no separator inside a number"
            raise FormatError(text.path, cause, remedy, number)
        yield number, cells


def _decimal_mark(text: Text, heading: _Heading, columns: list[int]) -> str:
    """Take the decimal mark from the first number that can be read only one way."""
    if heading.separator == "," and '"' not in text.content:
        return "."
    doubt = None
    for number, cells in _rows(text, heading, columns):
        for cell in (cells[at] for at in columns):
            marks = list(decimal_marks(cell))
            if len(marks) == 1:
                return marks[0]
            # Semicolons come from countries where 50.000 is fifty thousand.
            if marks and not doubt and ("," in cell or heading.separator == ";"):
                doubt = number, cell
    if doubt:
        cause = f"{excerpt(doubt[1])} may hold a decimal mark or a thousands separator"
        raise FormatError(text.path, cause, "save the numbers like 50000.0", doubt[0])
    return "."


def _is_valid(cell: str) -> bool:
    if (valid := _VALID.get(cell.strip().lower())) is None:
        raise CellError(f"valid is {excerpt(cell)}", "write 1 or 0, or rename the column")
    return valid


def _seconds(stamp: str, decimal: str) -> float:
    if not abs(seconds := parse_number(stamp, decimal)) < _MAX_TIME_S:
        raise CellError(f"{excerpt(stamp)} is not a time in seconds", "mend or delete the row")
    return seconds


def _since(start: datetime, stamp: str) -> float:
    date = parse_date(stamp)
    if (date.tzinfo is None) != (start.tzinfo is None):
        raise CellError("only some of the times name a zone", "give all of them one, or none")
    return (date - start).total_seconds()


def _blank_markers(field_nt: Floats) -> list[str]:
    """Blank IAGA's missing-value markers, unless the record really comes near such a field."""
    marked = np.isin(field_nt, (88888, 99999, 99999.9, 99999.99))
    others = field_nt[~marked & ~np.isnan(field_nt)]
    if not marked.any() or not others.size or others.max() > 80_000:
        return []
    field_nt[marked] = np.nan
    return ["99999 and 88888 in field_nt are read as missing, as in IAGA-2002"]
