"""Run the controller on a recording, and compare what it reports with what it reported then."""

import asyncio
import itertools
import math
import os
from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from ...config.settings import ControlSettings
from ...controller.controller import Action, Controller
from ...controller.reports import Listener, Report
from .entries import Digest, Entry, decode, digest
from .file import Incomplete, RecordingError, read_lines
from .player import Player

# In nT for readings, and in seconds for times. Rounding on another machine stays well below it.
_SAME = 1e-3


@dataclass(frozen=True)
class Outcome:
    """How a replay went.

    `difference` says where it first left the recorded path, if it did, and also where the commands
    part if that is later. `identical` means that no reading differs even in its last bit. `ending`
    is why the recording ends: `stopped`, `failed`, `full`, `abandoned` or `cut`. `error` is what
    ended the replayed controller, if anything did.
    """

    difference: str | None
    identical: bool
    ending: str
    error: Exception | None
    simulated: bool
    recorded_by: str
    duration_s: float


async def replay(
    path: str | os.PathLike[str], listener: Listener = lambda report: None, *, partial: bool = False
) -> Outcome:
    """Replay a recording as fast as it can go, and tell `listener` what the controller reports.

    Raise `RecordingError` before any report if the file is foreign or, unless `partial`, not whole.
    An error of the listener's own ends the replay, and is raised as it is.
    """
    path = Path(path)
    count, ending = _survey(path, partial)
    with closing(_entries(path)) as source:
        # A file that is still being written is replayed as far as it was checked.
        entries = itertools.islice(source, count)
        _, recorded_by, sections = next(entries)
        try:
            settings = ControlSettings.model_validate(sections)
        except ValidationError as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))
            raise RecordingError(
                f"{path} has a setting {key} that is refused; bellbloom {recorded_by} wrote it"
            ) from error
        session = _Session(entries, settings, listener)
        error = await session.run()
    player, difference = session.player, session.difference
    if player.departure:
        parting = f"at {session.elapsed_s:.3f} s {player.departure}"
        difference = f"{difference}; then {parting}" if difference else parting
    if not difference and player.expected:
        difference = f"at {session.elapsed_s:.3f} s it does not report {player.expected[0][0]}"
    if not difference and ending in ("stopped", "failed") and bool(error) != (ending == "failed"):
        difference = f"it {'fails' if error else 'does not fail'}, and the recorded run {ending}"
    identical = session.identical and not difference
    simulated = bool(player.properties.get("simulated"))
    return Outcome(difference, identical, ending, error, simulated, recorded_by, session.elapsed_s)


class _Session:
    def __init__(
        self, entries: "itertools.islice[Entry]", settings: ControlSettings, listener: Listener
    ) -> None:
        self.difference: str | None = None
        self.identical = True
        self._listener = listener
        self._listener_error: Exception | None = None
        self._task: asyncio.Task[None] | None = None
        self.player = Player(entries, self._steer, self._stop)
        self._controller = Controller(self.player, settings, self._listen)
        self._start_s = self.player.time_s

    @property
    def elapsed_s(self) -> float:
        return self.player.time_s - self._start_s

    async def run(self) -> Exception | None:
        """Run to the end, and return the error that ended the controller."""
        self.player.catch_up()
        if self.player.ended:
            return None
        self._task = task = asyncio.create_task(self._controller.run())
        try:
            await asyncio.wait([task])
        finally:
            self.player.ended = True
            task.cancel()
            await asyncio.wait([task])
        error = None if task.cancelled() else task.exception()
        if self._listener_error:
            raise self._listener_error
        if error is None or isinstance(error, Exception):
            return error
        raise error

    def _stop(self) -> None:
        self.player.ended = True
        if self._task:
            self._task.cancel()

    def _steer(self, entry: Entry) -> None:
        if entry[0] == "recall":
            self._controller.recall(entry[1])
        else:
            with suppress(ValueError):  # It was refused then too.
                self._controller.request(Action(entry[1]))

    def _listen(self, report: Report) -> None:
        player = self.player
        if player.ended or (player.exhausted and not player.expected):
            return
        found = digest(report)
        recorded = player.expected.popleft() if player.expected else None
        self.identical &= found == recorded
        if not self.difference and not (recorded and _alike(found, recorded)):
            self.difference = (
                f"at {self.elapsed_s:.3f} s it reports {_shown(found)}, and not {_shown(recorded)}"
            )
        try:
            self._listener(report)
        except Exception as error:  # It must not pass for the controller's.
            self._listener_error = error
            self._stop()


def _survey(path: Path, partial: bool) -> tuple[int, str]:
    """Read a whole file, and return how many entries are good and why they end."""
    count, ending = 0, "cut"
    try:
        for entry in _entries(path):
            count += 1
            ending = entry[1] if entry[0] == "end" else "cut"
    except Incomplete as error:
        if not count:
            raise RecordingError(f"{error}; nothing in it can be replayed") from error
        if not partial:
            raise RecordingError(f"{error}; --partial replays it as far as it is good") from error
    return count, ending


def _entries(path: Path) -> Generator[Entry]:
    with closing(read_lines(path)) as lines:
        for number, line in enumerate(lines, 1):
            try:
                entry = decode(line)
                if (entry[0] == "start") != (number == 1):
                    raise ValueError("the settings must come first, and once")
            except ValueError as error:
                raise RecordingError(
                    f"{path}: entry {number} is not one that bellbloom writes ({error})"
                ) from error
            yield entry


def _alike(found: Digest, recorded: Digest) -> bool:
    return (found[0], len(found[2])) == (recorded[0], len(recorded[2])) and all(
        math.isclose(new, old, rel_tol=0, abs_tol=_SAME)
        for new, old in zip(found[2], recorded[2], strict=True)
    )


def _shown(report: Digest | None) -> str:
    if report is None:
        return "what was recorded"
    figures = ", ".join(f"{figure:.4f}" for figure in report[2][:3])
    return f"{report[0]} [{figures}]"
