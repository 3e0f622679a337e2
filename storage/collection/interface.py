"""What a collector asks of a store."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from ..reading import Reading
from .ranges import Ranges


class RunKey(NamedTuple):
    sensor: str
    """A valid `sensor.name`, and so safe as the name of a file"""
    run: str


@dataclass(slots=True)
class Haul:
    """Readings of one run, by their `seq`."""

    readings: dict[int, Reading] = field(default_factory=dict)
    simulated: bool = False
    rate_hz: float | None = None
    """None until two readings in a row have been seen"""


class Outcome(NamedTuple):
    stored: int
    """Readings that were new"""
    refused: list[RunKey]
    """Runs of sensors whose own files cannot be used"""


class FleetStore(Protocol):
    """Whatever goes wrong is an `ArchiveError`, after which the same call may be made again."""

    def open(self) -> None:
        """Make what is missing, and forget what another writer may have changed since."""

    def add(self, batch: Mapping[RunKey, Haul]) -> Outcome:
        """Store the readings that are new. They then outlive a kill of this process."""
        ...

    def held(self, runs: Collection[RunKey]) -> dict[RunKey, Ranges]:
        """Return numbers of readings that are certainly stored."""
        ...

    def take_notes(self) -> list[tuple[str, str]]:
        """Return, once, the sensor and a sentence for each file set aside or refused."""
        ...

    def close(self) -> None: ...
