"""Turn a table's rows into numbers: by NumPy where they are regular, else cell by cell."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from ..cells import CellError, is_comment, parse_number, split_cells
from ..series import Floats
from ..text import FormatError, Text, excerpt
from .dialect import is_numeric
from .layout import Layout

# Small enough that one odd row sends few others down the slow path.
_BLOCK_CHARS = 1 << 16
_OVER_RANGE = {"∞", "inf", "infinity"}


def read_rows(text: Text, layout: Layout) -> tuple[Floats, list[str]]:
    """Read every row into an array of columns × rows, and say what was left out."""
    table = np.empty((len(layout.columns), text.content.count("\n") + 1 - len(layout.above)))
    count = 0
    footer: list[tuple[int, str]] = []
    for number, block in _blocks(text, layout):
        values = None if footer else _quickly(block, layout)
        if values is None:
            rows = list(_carefully(text, layout, enumerate(block.split("\n"), number), footer))
            values = np.reshape([row for _, row in rows], (-1, len(layout.columns)))
        table[:, count : count + len(values)] = values.T
        count += len(values)
    notes = [f"text after the last row is not used, from line {footer[0][0]}"] if footer else []
    if not footer and _is_cut(text.content):
        return table[:, : count - 1], ["the file ends within a number, so its last row is not used"]
    return table[:, :count], notes


def line_of(text: Text, layout: Layout, row: int) -> int:
    """Find the line of a row, for a message."""
    for number, block in _blocks(text, layout):
        lines = [at for at, line in enumerate(block.split("\n"), number) if not is_comment(line)]
        if row < len(lines):
            return lines[row]
        row -= len(lines)
    return 0


def _blocks(text: Text, layout: Layout) -> Iterator[tuple[int, str]]:
    start, number = layout.offset, len(layout.above) + 1
    while start < len(text.content):
        end = text.content.find("\n", start + _BLOCK_CHARS)
        end = len(text.content) if end < 0 else end
        block = text.content[start:end]
        yield number, block
        start, number = end + 1, number + block.count("\n") + 1


def _quickly(block: str, layout: Layout) -> Floats | None:
    """Read a block whose rows are all alike, or give None."""
    separator = layout.separator
    if layout.decimal == ",":
        if separator == "," or "." in block:
            return None
        block = block.replace(",", ".")
    lines = block.split("\n")
    if is_comment(lines[0]):
        return None
    spaced = separator == " "
    try:
        values = np.loadtxt(
            lines,
            delimiter=None if spaced else separator,
            usecols=None if spaced else layout.columns,
            comments=None,
            quotechar='"' if '"' in block else None,
            ndmin=2,
        )
    except ValueError:
        return None
    if spaced:
        return values if values.shape[1] == len(layout.columns) == layout.columns[-1] + 1 else None
    # NumPy passes over cells that it is not asked for, but a stray separator shifts the others.
    alike = block.count(separator) == len(values) * lines[0].count(separator)
    whole = len(values) == len(lines) - lines.count("")
    return (
        values
        if alike and whole and not _strays(split_cells(lines[0], separator), layout)
        else None
    )


def _carefully(
    text: Text, layout: Layout, lines: Iterator[tuple[int, str]], footer: list[tuple[int, str]]
) -> Iterator[tuple[int, list[float]]]:
    """Yield rows, and keep in `footer` the first line of text, after which no row may come."""
    for number, line in lines:
        if is_comment(line):
            continue
        cells = split_cells(line, layout.separator)
        data = [cells[at] if at < len(cells) else "" for at in layout.columns]
        try:
            row = [_value(cell, layout.decimal) for cell in data]
        except CellError as error:
            if is_numeric(data[0]):
                raise FormatError(text.path, error.args[0], "mend or delete it", number) from None
            footer[:] = footer or [(number, line)]
            continue
        if footer:
            cause = f"{excerpt(footer[0][1])} interrupts the rows of numbers"
            remedy = "mend it, or save each record in a file of its own"
            raise FormatError(text.path, cause, remedy, footer[0][0])
        if _strays(cells, layout):
            cause = f"{excerpt(line)} has more cells than the other rows"
            raise FormatError(text.path, cause, "mend it; no number may hold a separator", number)
        yield number, row


def _strays(cells: list[str], layout: Layout) -> bool:
    """Tell whether a row has a number to the right of the data."""
    beyond = islice(enumerate(cells), layout.columns[-1] + 1, None)
    return any(at not in layout.ignored and is_numeric(cell) for at, cell in beyond)


def _value(cell: str, decimal: str) -> float:
    try:
        return parse_number(cell, decimal)
    except CellError:
        if cell.strip().lstrip("+-−").lower() not in _OVER_RANGE:
            raise
        return -math.inf if cell.strip()[0] in "-−" else math.inf


def _is_cut(content: str) -> bool:
    """Tell whether the last number lacks some of the exponent that those above it have."""
    *above, last = content[-2000:].lower().split("\n")[-11:]
    ends = {line[-4:-3] for line in above}
    return ends == {"e"} and len(above) == 10 and last[-1:].isdigit() and last[-4:-3] != "e"
