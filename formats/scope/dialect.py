"""Work out a table's separator and decimal mark from some of its rows."""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from ..cells import decimal_marks, split_cells
from ..text import FormatError, excerpt

_SEPARATORS = "\t;|, "
_NUMBER = re.compile(
    r"\s*[-+−]?(?:(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:e[-+−]?\d+)?|∞|inf|infinity)\s*", re.IGNORECASE
)
_ONE_OR_TWO = re.compile(r"\s*([-+]?\d+),(\d+(?:e[-+]?\d+)?)\s*", re.IGNORECASE)
# No program writes a whole number so, but the digits after a decimal comma look like this.
_FRACTION = re.compile(r"0\d+|\d{3,}e[-+]\d+", re.IGNORECASE)


def is_numeric(cell: str) -> bool:
    """Tell whether a cell looks like a number or an over-range mark, in any locale."""
    return _NUMBER.fullmatch(cell) is not None


def find_separator(path: Path, lines: list[str], head: list[str], decimal: str | None) -> str:
    """Choose the separator that leaves the most digits in cells that are numbers."""

    def score(separator: str) -> tuple[int, int]:
        rows = [split_cells(line, separator) for line in lines]
        numbers = "".join(cell for row in rows for cell in row if is_numeric(cell))
        return sum(map(str.isdigit, numbers)), sum(len(row) > 1 for row in rows)

    separator = max(_SEPARATORS, key=score)
    numeric = [line for line in lines if re.match(r'[\s"]*[-+−]?\.?\d', line)]
    if numeric and all(len(split_cells(line, separator)) == 1 for line in numeric):
        # One column has no separator of its own, but its header may have.
        above = "".join(line for line in head if not is_numeric(line.strip('"')))
        return next((mark for mark in "\t;," if mark in above), "\t")
    if separator == "," and numeric and not re.search(r'[."]', "".join(numeric)):
        return _comma_or_mark(path, numeric, head, decimal)
    return separator


def _comma_or_mark(path: Path, lines: list[str], head: list[str], decimal: str | None) -> str:
    """Tell '0,5' as two whole numbers from '0,5' as one half."""
    if decimal == ".":
        return ","
    cells = [cell.strip() for line in lines for cell in line.split(",")[1:]]
    fractions = decimal == "," or any(map(_FRACTION.fullmatch, cells))
    pairs = [match for line in lines if (match := _ONE_OR_TWO.fullmatch(line))]
    if len(pairs) < len(lines):
        if fractions:
            cause = f"commas in {excerpt(lines[-1])} seem to be both separators and decimal marks"
            raise FormatError(path, cause, "save with semicolons, or give --decimal point")
        return ","
    if fractions:
        return ";"
    rising = all(int(a[1]) < int(b[1]) for a, b in pairwise(pairs))
    names = [line for line in head if not _ONE_OR_TWO.fullmatch(line)]
    if rising or (names and names[-1].count(",") == 1):
        return ","
    cause = f"{excerpt(lines[-1])} may be two whole numbers or one with a decimal comma"
    raise FormatError(path, cause, "give --decimal point or --decimal comma")


def find_decimal(path: Path, cells: Iterator[str], separator: str) -> str:
    """Take the decimal mark from the first number that can be read only one way."""
    doubt = ""
    for cell in cells:
        marks = list(decimal_marks(cell))
        if len(marks) == 1:
            return marks[0]
        # Semicolons come from countries where 1.500 is fifteen hundred.
        if marks and ("," in cell or separator == ";"):
            doubt = cell
    if doubt:
        cause = f"{excerpt(doubt)} may hold a decimal mark or a thousands separator"
        raise FormatError(path, cause, "give --decimal point or --decimal comma")
    return "."
