"""Notice missed messages and restarts in what one service publishes."""

from dataclasses import dataclass

from ..messages import Kind
from .records import Record


@dataclass(frozen=True)
class Gap:
    """`count` messages of one kind were missed, from `first_seq` on."""

    sensor: str
    run: str
    kind: str
    first_seq: int
    count: int


@dataclass(frozen=True)
class Restart:
    """The service has started again. How much of the previous run was missed is not known."""

    sensor: str
    run: str
    previous_run: str


class Sequence:
    def __init__(self) -> None:
        self._run: str | None = None
        self._expected: dict[Kind, int] = {}

    def breaks_before(self, kind: Kind, record: Record) -> list[Gap | Restart]:
        """Return what happened since the previous message. Joining late is no gap."""
        breaks: list[Gap | Restart] = []
        if self._run is not None and record.run != self._run:
            breaks.append(Restart(record.sensor, record.run, self._run))
            self._expected = dict.fromkeys(Kind, 1)
        self._run = record.run
        expected = self._expected.get(kind, record.seq)
        if record.seq > expected:
            breaks.append(
                Gap(record.sensor, record.run, kind.value, expected, record.seq - expected)
            )
        self._expected[kind] = max(expected, record.seq + 1)
        return breaks
