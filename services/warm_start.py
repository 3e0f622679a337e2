"""Keep the last calibration and the pump curve in a file, for the next start."""

import asyncio
import json
import os
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from ..controller.memory import Memory

VERSION = 1
_MAX_BYTES = 100_000

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class _Stored(BaseModel):
    version: Literal[1]
    dark_rate: _Positive
    pumped_rate: _Positive
    pump_v: _Positive
    pump_curve: Annotated[list[tuple[_Positive, _Positive]], Field(min_length=1)]


class WarmStart:
    """One sensor's file. No trouble with it ever stops the measurement."""

    def __init__(self, folder: Path, sensor: str, announce: Callable[[str, str], None]) -> None:
        self._path = folder / f"{sensor}.calibration.json"
        self._announce = announce
        self._writable = True
        self._latest: asyncio.Queue[Memory] = asyncio.Queue(1)

    def load(self) -> Memory | None:
        """Return what was saved. A damaged file is set aside, and a newer one left alone."""
        try:
            with self._path.open("rb") as file:
                content = json.loads(file.read(_MAX_BYTES))
            version = content.get("version") if isinstance(content, dict) else None
            if isinstance(version, int) and version > VERSION:
                self._writable = False
                return self._refuse(f"has format {version}, and this bellbloom knows {VERSION}")
            return Memory(**_Stored.model_validate(content).model_dump(exclude={"version"}))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            return self._refuse(f"cannot be read ({error.strerror})")
        except (ValueError, ValidationError, RecursionError):
            return self._set_aside()

    def remember(self, memory: Memory) -> None:
        """Have a calibration saved, without waiting for the disk."""
        if self._latest.full():
            self._latest.get_nowait()
        self._latest.put_nowait(memory)

    async def run(self) -> None:
        """Save each calibration as it comes."""
        failing = False
        while True:
            memory = await self._latest.get()
            try:
                if self._writable:
                    await asyncio.to_thread(self._save, memory)
                failing = False
            except OSError as error:
                if not failing:
                    self._announce("warm_start_unsaved", f"{self._path}: {error.strerror}")
                failing = True

    def _save(self, memory: Memory) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        draft = self._path.with_suffix(".tmp")
        with draft.open("w", encoding="utf-8") as file:
            json.dump({"version": VERSION, **asdict(memory)}, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)

    def _set_aside(self) -> None:
        aside = self._path.with_suffix(f".damaged-{time.time_ns()}")
        try:
            self._path.rename(aside)
        except OSError:
            self._writable = False
            return self._refuse("is damaged")
        return self._refuse(f"is damaged, and was renamed {aside.name}")

    def _refuse(self, why: str) -> None:
        self._announce("warm_start_refused", f"{self._path} {why}")
