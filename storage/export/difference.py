"""One sensor's field less another's, which makes the two a gradiometer.

Every sensor dates its readings at whole multiples of its period, so no value is interpolated.
"""

from collections.abc import Iterator

import numpy as np

from ..archive.reader import Rows
from ..source import Source
from .csv_export import microseconds

_NONE = Rows.of(np.empty((0, 9)), np.empty(0, bool), np.empty(0, object))


class Difference:
    def __init__(self, first: Source, second: Source) -> None:
        self._sources = first, second
        self._count = self._repeated = 0

    def rows(self, start_s: float, end_s: float) -> Iterator[Rows]:
        """Yield a row for each time that both have once. The sigmas are taken as independent."""
        pieces, others = (self._single(source.rows(start_s, end_s)) for source in self._sources)
        one, two = next(pieces, None), next(others, None)
        while one is not None and two is not None:
            times, other_times = microseconds(one), microseconds(two)
            _, here, there = np.intersect1d(times, other_times, True, return_indices=True)
            if len(here):
                self._count += len(here)
                yield _subtract(
                    Rows._make(column[here] for column in one),
                    Rows._make(column[there] for column in two),
                )
            if times[-1] <= other_times[-1]:
                one = next(pieces, None)
            else:
                two = next(others, None)

    def notes(self) -> list[str]:
        """Return what the user should be told, once the rows are read."""
        first, second = self._sources
        notes = []
        if not self._count:
            notes.append(f"no rows: {first.name} and {second.name} have no time in common")
        if self._repeated:
            notes.append(f"{self._repeated} readings are left out, since their times repeat")
        if self._count and first.rates_hz() != second.rates_hz():
            notes.append(
                "the sensors' rates differ, and with them their filters, so a changing field "
                "cancels less well; give both the same output.rate_hz"
            )
        return notes

    def _single(self, pieces: Iterator[Rows]) -> Iterator[Rows]:
        """Leave out the times that repeat after a clock's step, since either reading may match."""
        kept = _NONE
        for piece in pieces:
            rows = Rows._make(map(np.concatenate, zip(kept, piece, strict=True)))
            times = microseconds(rows)
            last = times == times[-1]  # The next piece may begin with the same time.
            kept = Rows._make(column[last] for column in rows)
            yield from self._unrepeated(Rows._make(column[~last] for column in rows))
        yield from self._unrepeated(kept)

    def _unrepeated(self, rows: Rows) -> Iterator[Rows]:
        _, places, counts = np.unique(microseconds(rows), return_index=True, return_counts=True)
        self._repeated += int(counts[counts > 1].sum())
        if len(single := places[counts == 1]):
            yield Rows._make(column[single] for column in rows)


def _subtract(one: Rows, two: Rows) -> Rows:
    """Subtract rows of the same times. Where neither is valid, the reason is the first one's."""
    return Rows(
        one.time_s,
        one.field_nt - two.field_nt,
        np.hypot(one.sigma_nt, two.sigma_nt),
        one.simulated | two.simulated,
        one.estimate_nt - two.estimate_nt,
        np.hypot(one.noise_nt, two.noise_nt),
        np.hypot(one.offset_sigma_nt, two.offset_sigma_nt),
        one.adjustment_nt - two.adjustment_nt,
        np.where(one.reason == "", two.reason, one.reason),
    )
