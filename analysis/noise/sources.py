"""Load the field from an archive or a text file, with NaN where it is invalid.

With `estimates`, the field is `estimate_nt` less `adjustment_nt`, valid or not. A correction to the
zero is no change of the field, and while the zero is being found it would swamp the spectrum.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...dsp.arrays import Floats
from ...dsp.noise.time_grid import without_jitter
from ...formats.field import read_series
from ...formats.iaga import is_iaga
from ...formats.series import Series
from ...formats.text import Text, read_text
from ...storage.archive.format import SUFFIX
from ...storage.source import Source

BATCH_READINGS = 1 << 18
_ESTIMATE_COLUMNS = "estimate_nt", "adjustment_nt"

Advance = Callable[[float], None]
"""Takes the share of the work that is done"""


class NoiseError(Exception):
    """A source cannot be analysed. The message says why, and what to do."""


@dataclass
class Recording:
    """What it says of its origin is complete once its batches have been read."""

    batches: Iterable[Floats]
    """Rows of times and of fields, in order of time; a store's are at one rate each"""
    filtered: bool | None
    """Whether it has passed the readings' anti-alias filter; a CSV file does not say"""
    estimates: bool = False
    """Whether the fields are estimates less their adjustments"""
    simulated: bool = False
    notes: list[str] = field(default_factory=list)


def is_archive(path: Path) -> bool:
    try:
        if not path.is_file() or path.suffix == SUFFIX:
            return path.is_dir() or path.suffix == SUFFIX
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False  # The reader of text names the cause.


def load_store(
    source: Source,
    start_s: float,
    end_s: float,
    samples: bool,
    advance: Advance,
    estimates: bool = False,
) -> Recording:
    """Prepare to read the samples or the readings, for as long as the source stays open."""

    def batches() -> Iterator[Floats]:
        first_s, last_s = source.span() or (0.0, 0.0)
        first_s, last_s = max(first_s, start_s), min(last_s, end_s)
        held: dict[float, list[Floats]] = {}
        span_s = start_s, end_s
        parts = _samples(source, *span_s) if samples else _readings(source, *span_s, estimates)
        for rate_hz, table, simulated in parts:
            recording.simulated |= simulated
            held.setdefault(rate_hz, []).append(table)
            if sum(part.shape[1] for part in held[rate_hz]) >= BATCH_READINGS:
                yield np.hstack(held.pop(rate_hz))
            advance((table[0, -1] - first_s) / max(last_s - first_s, 1))
        yield from map(np.hstack, held.values())
        recording.notes += source.notes()

    recording = Recording(batches(), not samples, estimates)
    return recording


@dataclass(frozen=True)
class _WatchedText(Text):
    """Text that tells how far it has been read."""

    advance: Advance

    def lines(self) -> Iterator[tuple[int, str]]:
        done = 0
        for number, line in super().lines():
            done += len(line) + 1
            if number % 10_000 == 0:
                self.advance(done / len(self.content))
            yield number, line


def load_text(
    path: Path,
    start_s: float,
    end_s: float,
    samples: bool,
    advance: Advance,
    estimates: bool = False,
) -> Recording:
    """Load a field record."""
    text = _WatchedText(**vars(read_text(path)), advance=advance)
    series = read_series(text, _ESTIMATE_COLUMNS if estimates else ())
    field_nt = _estimates_in(series) if estimates else series.columns["field_nt"]
    table = np.array([series.time_s, field_nt])
    if math.isfinite(start_s) or math.isfinite(end_s):
        if series.start is None:
            raise NoiseError("its times are not dates, so leave out --start and --end")
        # To the microsecond, as the file's times are, so that rounding moves no row across.
        low_s, high_s = np.round(np.array([start_s, end_s]) - series.start.timestamp(), 6)
        table = table[:, (low_s <= table[0]) & (table[0] < high_s)]
    notes = [note for note in series.notes if not note.startswith("columns not used")]
    # A scalar instrument may be slower than the rows that it shares with others.
    known = np.flatnonzero(np.isfinite(table[1]))
    if len(known) > 1 and (rows := int(np.median(np.diff(known)))) > 1:
        table = table[:, known]
        notes.append(f"the field is given in one row of {rows}, and is analysed at that rate")
    steady_s = without_jitter(table[0])
    if jitter_s := np.abs(steady_s - table[0]).max(initial=0):
        table[0] = steady_s
        notes.append(
            f"the times jitter by up to {jitter_s:.2g} s, and the readings are taken as even"
        )
    filtered = False if samples or is_iaga(text) else None
    return Recording([table], filtered, estimates, series.simulated, notes)


def _estimates_in(series: Series) -> Floats:
    if absent := [name for name in _ESTIMATE_COLUMNS if name not in series.columns]:
        raise NoiseError(
            f"it has no column {absent[0]}; leave out --estimates, or give a file that "
            "`export` or `simulate --rate` wrote"
        )
    return series.columns["estimate_nt"] - series.columns["adjustment_nt"]


_Parts = Iterator[tuple[float, Floats, bool]]


def _samples(source: Source, start_s: float, end_s: float) -> _Parts:
    for rows in source.rows(start_s, end_s, samples=True):
        yield 0.0, np.array(rows[:2]), bool(np.any(rows.simulated))


def _readings(source: Source, start_s: float, end_s: float, estimates: bool) -> _Parts:
    while (start_s := source.next_time_s(start_s)) < end_s:
        stop_s = min(start_s + source.window_s, end_s)
        window = source.window(start_s, stop_s)
        field_nt = window.estimate_nt - window.adjustment_nt if estimates else window.field_nt
        table = np.array([window.time_s, field_nt])
        for rate_hz in np.unique(window.rate_hz).tolist():
            chosen = window.rate_hz == rate_hz
            yield rate_hz, table[:, chosen], bool(window.simulated[chosen].any())
        start_s = stop_s
