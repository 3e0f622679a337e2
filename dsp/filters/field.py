"""From estimates at the lock-in's rate to `field` readings, each judged by its own sigma."""

from typing import Generic, TypeVar

from .bridge import Bridge
from .decimate import STOPBAND, Decimator, Interval
from .series import Series
from .snapshots import Snapshots

Label = TypeVar("Label")


class FieldFilter(Generic[Label]):
    """Bridge a stream's short holes or the gaps between frames, and then decimate."""

    def __init__(self, rate_hz: float, max_sigma_nt: float) -> None:
        self._decimator: Decimator[Label] = Decimator(rate_hz, max_sigma_nt)
        self._bridge: Bridge[Label] = Bridge(self._decimator.allow_for)
        self._snapshots = Snapshots(STOPBAND * rate_hz, self._decimator.allow_for)

    def push(self, block: Series, label: Label) -> list[Interval[Label]]:
        """Take a block, and return the readings that it completes."""
        if not len(block):
            return []
        if block.snapshot:
            frames = [(part, label) for part in self._snapshots.push(block)]
            return self._decimate(self._bridge.flush() + frames)
        return self._decimate(self._bridge.push(block, label))

    def flush(self) -> list[Interval[Label]]:
        """Return the readings up to the last estimate, and start afresh."""
        return self._decimate(self._bridge.flush()) + self._decimator.flush()

    def _decimate(self, blocks: list[tuple[Series, Label]]) -> list[Interval[Label]]:
        return [one for block, label in blocks for one in self._decimator.push(block, label)]
