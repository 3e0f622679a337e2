"""Read the rows of a log.

A table with our own headings is refused at its first bad row. In an instrument's log, a few
damaged lines are usual: they are left out and counted.
"""

import difflib
import math
import re
from array import array
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..cells import CellError, decimal_marks, parse_number
from ..series import Floats, Series, counted
from ..text import FormatError, Text, excerpt
from .clock import Clock
from .columns import Layout
from .dialect import is_remark, is_row, names_in
from .headings import is_unit, key_of, read_heading
from .order import mend_times, steadier
from .sample import without_unit
from .stamps import header_facts

_OPTIONAL = ("dark_rate", "pump_gain", "probe_gain")
_VALID: dict[str, bool] = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y"), True)
_VALID |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", ""), False)
_MOST_DAMAGED = 0.05
# A survey's log marks where each of its lines begins.
_SURVEY_MARK = re.compile(r"\W*(?:line|tie)\W+[\w.]+\W*", re.IGNORECASE)


def read_log(text: Text, layout: Layout, also: tuple[str, ...] = ()) -> Series:
    """Read the time, every known column and those in `also`, and say which are not used."""
    keys = [heading.key for heading in layout.headings]
    optional = [keys.index(name) for name in _OPTIONAL + also if name in keys]
    value_at, flag_at = [*layout.field.at, *optional, *layout.time.counter], layout.flag
    sensor_at = [at for at, key in enumerate(keys) if key in ("sensor_id", "sensorid", "sensor")]
    origin_at = [keys.index("simulated")] if "simulated" in keys else []
    used = [*layout.time.clock, *layout.time.date, *value_at, *flag_at, *origin_at]
    notes = [*layout.field.notes, *_check_names(text, layout, used)]
    numeric = value_at + list(layout.time.clock) * layout.time.counted
    decimal = _decimal_mark(text, layout, used, numeric)

    clock, own = Clock(layout.time, layout.headings, layout.above), layout.own
    # Where spaces separate the cells, nothing shows which one a short row lacks.
    needed = len(keys) if layout.dialect.separator == " " and not layout.ragged else max(used) + 1
    lines, values, sensors = array("q"), array("d"), {}
    damaged, others, first_error, simulated = 0, 0, None, "true_field_nt" in keys
    for number, line, cells in _rows(text, layout, used):
        if not cells:
            _check_unchanged(text, layout, used, number, line)
            clock.heed(line)
            continue
        if layout.tag and len(cells) != len(keys) and cells[0] != layout.tag:
            others += 1
            continue
        try:
            if len(cells) < needed or (len(cells) > len(keys) and _is_shifted(cells, layout)):
                cause = f"{excerpt(line)} does not fit the {len(keys)} columns above"
                raise CellError(cause, "give each row one cell per column, and none in a number")
            stamp = clock.read(cells, decimal)
            if flag_at and not _is_valid(cells[flag_at[0]]):
                for at in layout.field.at:
                    cells[at] = ""
            row = [
                parse_number(cells[at] if own else without_unit(cells[at]), decimal)
                for at in value_at
            ]
        except CellError as error:
            damaged += 1
            first_error = first_error or FormatError(text.path, *error.args, line=number)
            if own or damaged > 100 + len(lines):
                raise first_error from None
            continue
        sensor = cells[sensor_at[0]].strip() if sensor_at and sensor_at[0] < len(cells) else ""
        if sensors.setdefault(sensor, len(sensors)) == 0:
            clock.add(stamp)
            values.extend(row)
            lines.append(number)
            if origin_at and not simulated:
                simulated = _VALID.get(cells[origin_at[0]].strip().lower(), False)
    if first_error:
        if damaged > max(_MOST_DAMAGED * len(lines), min(2, len(lines) / 2)):
            raise first_error
        where = f"first at line {first_error.line}: {first_error.cause}"
        notes.append(f"{counted(damaged, 'unreadable line')} left out ({where})")
    if not lines:
        raise FormatError(
            text.path, "no rows follow the column names", "add some", len(layout.above)
        )
    if others:
        notes.append(f"{counted(others, 'record')} of other kinds left out")
    if len(sensors) > 1:
        notes.append(f"of {len(sensors)} sensors, only {excerpt(next(iter(sensors)))} is used")

    try:
        time_s, start, assumed = clock.finish()
    except CellError as error:
        raise FormatError(text.path, *error.args, line=lines[0]) from None
    table = np.frombuffer(values).reshape(len(lines), -1).T
    for at in layout.time.counter:
        table, counter_s = table[:-1], (table[-1] - table[-1, 0]) * (layout.headings[at].scale or 1)
        if steadier(time_s, counter_s):
            time_s = counter_s
            notes.append(f"the steps are those of {layout.headings[at].text}, which are more even")
    field_nt, mended = _field(table[: len(layout.field.at)], layout)
    if not own and lines[-1] == text.line_count and _is_cut(text, layout):
        field_nt[-1] = math.nan
        mended.append("the file ends within a number, which is not used")
    columns = {"field_nt": field_nt}
    columns |= zip([keys[at] for at in optional], table[len(layout.field.at) :], strict=True)
    series = Series(np.array(lines), time_s, columns, start, notes + assumed + mended, simulated)
    return mend_times(series, own)


def _check_names(text: Text, layout: Layout, used: list[int]) -> list[str]:
    keys, line = [heading.key for heading in layout.headings], len(layout.above)
    others = [heading for at, heading in enumerate(layout.headings) if at not in used]
    absent = [name for name in _OPTIONAL if name not in keys]
    for heading in others if layout.own else ():
        if heading.key and heading.key in (keys[at] for at in used):
            raise FormatError(text.path, f"two columns are named {heading.key}", "keep one", line)
        if near := difflib.get_close_matches(heading.key, absent, n=1, cutoff=0.8):
            remedy = f"name it {near[0]}, or something unlike that if it is not to be used"
            raise FormatError(text.path, f"unknown column {excerpt(heading.key)}", remedy, line)
    names = [heading.key for heading in others if heading.key]
    listed = ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
    return [f"columns not used: {listed}"] if names else []


def _rows(text: Text, layout: Layout, used: list[int]) -> Iterator[tuple[int, str, list[str]]]:
    """Yield the lines with their cells; comments, units and headings come without any."""
    split, header = layout.dialect.split, {line.strip() for line in layout.above}
    begun = layout.own
    for number, line in islice(text.lines(), len(layout.above), None):
        if not (begun := begun or line[:1].isdigit() or is_row(line)):
            yield number, line, []
        elif line[:1].isdigit():
            yield number, line, split(line)
        elif is_remark(line) or line.strip() in header or _SURVEY_MARK.fullmatch(line):
            yield number, line, []
        elif is_row(line):
            yield number, line, split(line)
        else:
            told = _says_nothing_new(split(line), layout, used) or _are_headings(line, layout)
            yield number, line, [] if told or any(header_facts(line)) else split(line)


def _are_headings(line: str, layout: Layout) -> bool:
    names = names_in(line[:2000], layout.dialect.separator)
    roles = {read_heading(name).role for name in names}
    # A sentence, or a setting with its value, is none.
    plain = abs(len(names) - len(layout.headings)) <= len(layout.headings) // 3 + 1
    plain = plain and not any(name.strip()[:1].isdigit() for name in names)
    return plain and "time" in roles and bool(roles & {"total", "component"})


def _check_unchanged(text: Text, layout: Layout, used: list[int], number: int, line: str) -> None:
    """Refuse later headings that put other things, or other units, in the columns that are used."""
    if not layout.above or not _are_headings(line, layout):
        return
    names = names_in(line, layout.dialect.separator)
    if line not in layout.above and not _says_nothing_new(names, layout, used):
        raise FormatError(
            text.path, "the columns change here", "split the file at this line", number
        )


def _says_nothing_new(cells: list[str], layout: Layout, used: list[int]) -> bool:
    """Tell the headings again, or a row of units that agrees with them."""
    for at in used:
        key, heading = key_of("".join(cells[at : at + 1])), layout.headings[at]
        if key not in ("", "1", heading.key):
            unit = read_heading(f"{'time' if heading.role in ('time', 'date') else 'field'}_{key}")
            if not is_unit(key) or (heading.scale and unit.scale not in (None, heading.scale)):
                return False
    return True


def _is_shifted(cells: list[str], layout: Layout) -> bool:
    """Tell whether cells beyond the headings may have come from a separator within a number."""
    if layout.ragged or not "".join(cells[len(layout.headings) :]).strip():
        return False
    whole = all("." in cells[at] for at in layout.field.at)
    return (
        layout.own
        or layout.dialect.separator == " "
        or (layout.dialect.separator == "," and not whole)
    )


def _decimal_mark(text: Text, layout: Layout, used: list[int], columns: list[int]) -> str:
    """Take the decimal mark from the first number that can be read only one way."""
    separator = layout.dialect.separator
    if separator == "," and '"' not in text.content:
        return "."
    doubt = None
    for number, _, cells in _rows(text, layout, used):
        for cell in (without_unit(cells[at]) for at in columns if at < len(cells)):
            marks = list(decimal_marks(cell))
            if len(marks) == 1:
                return marks[0]
            # Semicolons come from countries where 50.000 is fifty thousand.
            if marks and not doubt and ("," in cell or separator == ";"):
                doubt = number, cell
    if doubt:
        cause = f"{excerpt(doubt[1])} may hold a decimal mark or a thousands separator"
        raise FormatError(text.path, cause, "save the numbers like 50000.0", doubt[0])
    return "."


def _is_valid(cell: str) -> bool:
    if (valid := _VALID.get(cell.strip().lower())) is None:
        raise CellError(f"valid is {excerpt(cell)}", "write 1 or 0, or rename the column")
    return valid


def _is_cut(text: Text, layout: Layout) -> bool:
    """Tell a last line that ends in the field, with fewer digits than the lines above have."""
    *above, last = map(layout.dialect.split, text.content[-5000:].split("\n")[-4:])
    at = max(layout.field.at)
    widths = [len(row[at].strip()) for row in above if at < len(row)]
    return len(last) == at + 1 and len(set(widths)) == 1 and len(last[at].strip()) < widths[0]


def _field(columns: Floats, layout: Layout) -> tuple[Floats, list[str]]:
    """Scale the field, and blank the marks for no reading unless it really comes near them."""
    marked = np.isin(abs(columns), (88888, 99999, 99999.9, 99999.99, 99999.999, 999999)).any(0)
    field_nt = layout.field.scale * (columns[0] if len(columns) == 1 else np.hypot.reduce(columns))
    others, notes = field_nt[~marked & ~np.isnan(field_nt)], []
    if marked.any() and others.size and others.max() <= 80_000:
        field_nt[marked] = np.nan
        notes.append("99999 and 88888 in field_nt are read as missing, as in IAGA-2002")
    if not layout.own and (lost := field_nt <= 0).any():
        field_nt[lost] = np.nan
        notes.append("a field of zero or less is read as missing")
    return field_nt, notes
