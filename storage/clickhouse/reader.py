"""Read one sensor from ClickHouse as from an archive, in constant memory."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from ...config.settings import OutputSettings
from ...dsp.arrays import Floats
from ..archive.format import ArchiveError
from ..archive.reader import Chunk, Rows, choice_among
from ..archive.readings import Words
from ..archive.timeline import WINDOW_READINGS, Window, standing
from ..reading import ESTIMATE_KEYS, REASON_BYTES
from .format import DAY_S, stored_version
from .server import Server, literal

_NAMES_ASKED = 100
# A run is known by this number, which a float holds exactly.
_RUN = "toFloat64(bitShiftRight(cityHash64(run), 11))"
_NUMBERS = ("field_nt", "sigma_nt", *ESTIMATE_KEYS[:-1])
_READING = np.dtype([("numbers", "<f8", 3 + len(_NUMBERS)), ("reason", f"S{REASON_BYTES}")])


class ClickHouseReader:
    """A `Source`. It sees the runs that were stored when it was opened."""

    def __init__(self, server: Server, sensor: str | None) -> None:
        self._server, self._table = server, server.table("readings")
        if (version := stored_version(server)) is None:
            raise ArchiveError(f"{server} holds no readings; give the --store of a collector")
        self._has_estimates = version > 1
        self.sensor = sensor or self._only_sensor()
        self.name = f"{self.sensor} in {server}"
        # A run's first reading may have been stored before its rate could be told.
        rate = f"if(max(rate_hz) > 0, max(rate_hz), {OutputSettings().rate_hz})"
        columns = _RUN, rate, "max(simulated)", "min(time)", "max(time)"
        runs = self._select(columns, -math.inf, math.inf, "GROUP BY run")
        if not len(runs):
            raise self._choose(self._sensors())
        self._runs = runs[np.argsort(runs[:, 3])]
        self.window_s = WINDOW_READINGS / max(self.rates_hz())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Do nothing: each query has a connection of its own."""

    def rates_hz(self) -> list[float]:
        return np.unique(self._runs[:, 1]).tolist()

    def span(self) -> tuple[float, float]:
        return float(self._runs[:, 3].min()), float(self._runs[:, 4].max())

    def simulated_span(self, start_s: float, end_s: float) -> tuple[float, float] | None:
        if len(np.unique(self._runs[:, 2])) < 2:
            return None
        found = self._select(("min(time)", "max(time)", "count()"), start_s, end_s, "AND simulated")
        return (float(found[0, 0]), float(found[0, 1])) if found[:, 2].any() else None

    def notes(self) -> list[str]:
        return []

    def losses(self) -> list[str]:
        return []

    def next_time_s(self, from_s: float) -> float:
        from_s = max(from_s, self.span()[0])
        # A bound spares the server the partitions of all later days.
        for end_s in from_s + DAY_S, math.inf:
            found = self._select(("min(time)", "count()"), from_s, end_s)
            if found[:, 1].any():
                return float(found[0, 0])
        return math.inf

    def window(self, start_s: float, end_s: float) -> Window:
        margin_s = 1 / min(self.rates_hz())
        table, _ = self._readings(start_s - margin_s, end_s + margin_s)
        return standing(table, self._runs[table[:, 0].astype(int), 1:3], start_s, end_s)

    def readings(self, start_s: float = -math.inf, end_s: float = math.inf) -> Iterator[Chunk]:
        return (rows.chunk for rows in self.rows(start_s, end_s))

    def samples(self, start_s: float = -math.inf, end_s: float = math.inf) -> Iterator[Chunk]:
        """Yield nothing: a collector keeps no samples."""
        return iter(())

    def rows(self, start_s: float, end_s: float, samples: bool = False) -> Iterator[Rows]:
        while not samples and (start_s := self.next_time_s(start_s)) < end_s:
            stop_s = min(start_s + self.window_s, end_s)
            table, reasons = self._readings(start_s, stop_s)
            if len(table):
                yield Rows.of(table, self._runs[table[:, 0].astype(int), 2] > 0, reasons)
            start_s = stop_s

    def _readings(self, start_s: float, end_s: float) -> tuple[Floats, Words]:
        """Return what `as_table` does of an archive, with each run's place in `_runs`."""
        stored = _NUMBERS if self._has_estimates else _NUMBERS[:2]
        numbers = [f"ifNull({name}, nan)" if name in stored else "nan" for name in _NUMBERS]
        reason = "ifNull(reason, '')" if self._has_estimates else "''"
        word = f"toFixedString(substring({reason}, 1, {REASON_BYTES}), {REASON_BYTES})"
        values = f"{_as_floats((_RUN, 'seq', 'time', *numbers))}, {word}"
        rows = np.frombuffer(self._ask(values, start_s, end_s), _READING)
        rows = rows[np.isin(rows["numbers"][:, 0], self._runs[:, 0])]
        table, order = rows["numbers"], np.argsort(self._runs[:, 0])
        table[:, 0] = order[np.searchsorted(self._runs[:, 0], table[:, 0], sorter=order)]
        rows = rows[np.lexsort(table.T[[1, 0, 2]])]
        # Should two collectors have stored one reading, the server merges them only in time.
        rows = rows[np.diff(rows["numbers"][:, :2], axis=0, prepend=-1).any(axis=1)]
        reasons = [word.decode(errors="replace") for word in rows["reason"].tolist()]
        return rows["numbers"], np.array(reasons, object)

    def _select(
        self, columns: tuple[str, ...], start_s: float, end_s: float, rest: str = ""
    ) -> Floats:
        answer = self._ask(_as_floats(columns), start_s, end_s, rest)
        return np.frombuffer(answer, "<f8").reshape(-1, len(columns))

    def _ask(self, values: str, start_s: float, end_s: float, rest: str = "") -> bytes:
        return self._server.ask(
            f"SELECT {values} FROM {self._table} WHERE sensor = {literal(self.sensor)} "
            f"AND time >= {float(start_s)!r} AND time < {float(end_s)!r} {rest} FORMAT RowBinary"
        )

    def _sensors(self) -> list[str]:
        query = f"SELECT DISTINCT sensor FROM {self._table} LIMIT {_NAMES_ASKED}"
        return sorted(name for (name,) in self._server.rows(query))

    def _only_sensor(self) -> str:
        if len(names := self._sensors()) != 1:
            raise self._choose(names)
        return names[0]

    def _choose(self, names: list[str]) -> ArchiveError:
        if not names:
            return ArchiveError(f"{self._server} holds no readings yet")
        return choice_among(self._server, names)


def _as_floats(columns: tuple[str, ...]) -> str:
    return ", ".join(f"toFloat64({column}) AS c{n}" for n, column in enumerate(columns))
