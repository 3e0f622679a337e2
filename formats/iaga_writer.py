"""Write a day of the total field as IAGA-2002, and see what an earlier file of that day holds."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .text import FormatError, read_text

DAY_S = 86_400
NOT_OBSERVED_NT = 88_888.0
MISSING_NT = 99_999.0

_VALUE_COLUMNS = 45
_NO_VECTOR = f"{NOT_OBSERVED_NT:10.2f}" * 3
# By the seconds between rows: the ending of a file's name, and its Data Interval Type.
_CADENCES = {1: ("sec", "Filtered 1-second"), 60: ("min", "Filtered 1-minute (00:15-01:45)")}
_SIMULATED = "SIMULATED DATA: not a measurement, in whole or in part."
_MAX_BYTES = 20_000_000


@dataclass(frozen=True)
class Station:
    """Its text must pass `header_fault`."""

    code: str
    name: str
    institute: str
    latitude_deg: float
    longitude_deg: float
    elevation_m: float


@dataclass(frozen=True)
class Day:
    date: date
    step_s: int
    field_nt: NDArray[np.float64]
    """One value for each step from midnight UTC, NaN where missing"""
    sampling_s: float
    simulated: bool

    def file_name(self, code: str) -> str:
        ending = _CADENCES[self.step_s][0]
        return f"{code.lower()}{self.date.isoformat().replace('-', '')}v{ending}.{ending}"

    @property
    def present(self) -> NDArray[np.bool_]:
        """Which values are known, fit F9.2, and cannot be taken for a marker, old or new."""
        rounded_nt = self.field_nt.round(2)
        marker = np.isin(np.floor(rounded_nt), (NOT_OBSERVED_NT, MISSING_NT, 888_888))
        return (rounded_nt > -NOT_OBSERVED_NT) & (rounded_nt < 999_999) & ~marker


def header_fault(text: str) -> str | None:
    """Say why text cannot stand in a header line as it is."""
    faults = []
    if len(text) > _VALUE_COLUMNS:
        faults.append(f"has {len(text)} characters")
    if strangers := dict.fromkeys(re.findall(r"[^ -~]|\|", text)):
        faults.append(f"holds {' '.join(map(repr, strangers))}")
    return " and ".join(faults) or None


def day_lines(day: Day, station: Station, comments: Sequence[str]) -> Iterator[str]:
    """Yield the file's lines, each of 70 characters and a line feed."""
    header = {
        "Format": "IAGA-2002",
        "Source of Data": station.institute,
        "Station Name": station.name,
        "IAGA Code": station.code,
        "Geodetic Latitude": f"{station.latitude_deg:z.3f}",
        "Geodetic Longitude": f"{round(station.longitude_deg, 3) % 360:.3f}",
        "Elevation": f"{round(station.elevation_m, 1):zg}",
        "Reported": "XYZF",
        "Sensor Orientation": "F",
        "Digital Sampling": f"{day.sampling_s:.6g} second",
        "Data Interval Type": _CADENCES[day.step_s][1],
        "Data Type": "variation",
    }
    lines = [f" {label:<23}{value}" for label, value in header.items()]
    for comment in [_SIMULATED] * day.simulated + list(comments):
        lines += textwrap.wrap(comment, 68, initial_indent=" # ", subsequent_indent=" # ")
    columns = "      ".join(station.code + element for element in "XYZF")
    lines.append(f"DATE       TIME         DOY     {columns}")
    yield from (f"{line:<69}|\n" for line in lines)
    values_nt = np.where(day.present, day.field_nt, MISSING_NT).tolist()
    for start, value_nt in zip(_row_starts(day), values_nt, strict=True):
        yield f"{start}{value_nt:z10.2f}\n"


def read_earlier(path: Path, day: Day) -> Day | None:
    """Read a file that has the rows that `day` would be given; any other gives None."""
    try:
        content = read_text(path, _MAX_BYTES).content
        rows = [line for line in content.splitlines() if line[:1].isdigit()]
        if [row[:60] for row in rows] != list(_row_starts(day)):
            return None
        field_nt = np.array([float(row[60:]) for row in rows])
    except (FormatError, ValueError):
        return None
    return Day(day.date, day.step_s, field_nt, day.sampling_s, _SIMULATED in content)


def _row_starts(day: Day) -> Iterator[str]:
    """Yield each row up to its F."""
    calendar, rest = day.date.isoformat(), f".000 {day.date:%j}   {_NO_VECTOR}"
    seconds = [f"{second:02}{rest}" for second in range(0, 60, day.step_s)]
    for minute in range(DAY_S // 60):
        lead = f"{calendar} {minute // 60:02}:{minute % 60:02}:"
        yield from (lead + second for second in seconds)
