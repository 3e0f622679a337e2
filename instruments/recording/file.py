"""A recording on disk: one line that names the format and its version, and then frames.

A frame is its length and CRC-32, as two little-endian 32-bit numbers, and that many bytes of zlib
data. They hold whole entries, one JSON list to a line. The last entry is `["end", why]`, so a file
without it was cut short; its whole frames are still good.
"""

import logging
import os
import re
import struct
import threading
import zlib
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

VERSION = 1

_MAGIC = b"bellbloom recording "
_HEAD = struct.Struct("<II")
_FRAME_BYTES = 100_000
_MAX_FRAME_BYTES = 64_000_000
_MAX_WAITING_BYTES = 32_000_000
_END_BYTES = 100
_FLUSH_S = 0.25
_CLOSE_S = 10.0

_log = logging.getLogger(__name__)


class RecordingError(ValueError):
    """A recording cannot be read or begun. The message says why, and what to do."""


class Incomplete(RecordingError):
    """A recording is good up to some place, and then cut or damaged."""


class Writer:
    """Append lines from a thread, so that no trouble with the disk reaches the measurement."""

    def __init__(self, path: Path, max_bytes: int) -> None:
        """Begin the file. An earlier recording there is kept, with `.previous` after its name."""
        self.accepting = True
        self._path, self._max_bytes = path, max_bytes
        self._waiting: deque[bytes] = deque()
        self._put_bytes = self._taken_bytes = 0
        self._ending = ""
        self._full = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recording", daemon=True)
        try:
            _set_aside(path)
            path.write_bytes(b"%s%d\n" % (_MAGIC, VERSION))
        except OSError as error:
            raise RecordingError(
                f"recording.file: cannot write {path}: {error.strerror}"
            ) from error

    def start(self) -> None:
        self._thread.start()

    def put(self, line: bytes) -> None:
        """Have one entry written, without waiting."""
        self._put_bytes += len(line)
        if self._put_bytes - self._taken_bytes > _MAX_WAITING_BYTES:
            self.abandon("the disk does not keep up")
        if self.accepting:
            self._waiting.append(line)

    def abandon(self, why: str) -> None:
        """End the recording before the run ends, and say so."""
        if self.accepting:
            _log.warning("the recording %s ends here: %s", self._path, why)
            self._end("abandoned")

    def close(self, ending: str) -> None:
        """Write what is waiting, and why the recording ends. This blocks."""
        early = not self.accepting
        self._end(ending)
        self._thread.join(_CLOSE_S)
        if early or self._full:  # The first warning may be hours old.
            _log.warning("the recording %s holds only the start of this run", self._path)

    def _end(self, ending: str) -> None:
        self.accepting, self._ending = False, self._ending or ending
        self._closing.set()

    def _run(self) -> None:
        try:
            with self._path.open("ab") as file:
                ending = self._fill(file)
                file.write(_frame(b'["end","%s"]\n' % ending.encode()))
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            _log.warning("the recording %s is cut short: %s", self._path, error.strerror)
        finally:
            self.accepting = False
            self._waiting.clear()

    def _fill(self, file: BinaryIO) -> str:
        """Write frames until the recording ends, and return why it does."""
        while True:
            closing = self._closing.wait(_FLUSH_S)
            while self._waiting:
                frame = _frame(self._take())
                if file.tell() + len(frame) + _END_BYTES > self._max_bytes:
                    _log.warning(
                        "the recording %s is full at recording.max_mb = %g; the run goes on, but "
                        "a later fault will not be recorded. For that, raise the limit and "
                        "restart; `bellbloom replay` tells how much an hour takes",
                        self._path,
                        self._max_bytes / 1e6,
                    )
                    self._full = True
                    return "full"
                file.write(frame)
            file.flush()
            if closing:
                return self._ending

    def _take(self) -> bytes:
        lines = bytearray(self._waiting.popleft())
        while self._waiting and len(lines) + len(self._waiting[0]) <= _FRAME_BYTES:
            lines += self._waiting.popleft()
        self._taken_bytes += len(lines)
        return bytes(lines)


def read_lines(path: Path) -> Generator[bytes]:
    """Yield each entry's line. Raise `Incomplete` where the file stops being whole."""
    try:
        with path.open("rb") as file:
            _check_format(path, file.readline(len(_MAGIC) + 10))
            while True:
                lines = _read_frame(path, file).splitlines()
                yield from lines
                if lines and lines[-1].startswith(b'["end",'):
                    break
            if file.read(1):
                raise Incomplete(f"{path} has foreign bytes after its end")
    except OSError as error:
        raise RecordingError(f"cannot read {path}: {error.strerror}") from error


def _check_format(path: Path, line: bytes) -> None:
    if not (found := re.fullmatch(_MAGIC + rb"([0-9]+)(\r?)\n", line)):
        if _MAGIC.startswith(line.rstrip(b"0123456789")):
            raise RecordingError(f"{path} is empty, or cut short within its first line")
        raise RecordingError(f"{path} is not a recording; make one with --set recording.file=FILE")
    if found[2]:
        raise RecordingError(f"{path} was copied as text, which altered it; copy it as binary")
    if int(found[1]) != VERSION:
        raise RecordingError(
            f"{path} has format {int(found[1])}, and this bellbloom knows {VERSION}; "
            "use the bellbloom that wrote it"
        )


def _read_frame(path: Path, file: BinaryIO) -> bytes:
    start = file.tell()
    if len(head := file.read(_HEAD.size)) == _HEAD.size:
        size, crc = _HEAD.unpack(head)
        data = file.read(size) if size <= _MAX_FRAME_BYTES else None
        if data is None or len(data) == size:
            if data and zlib.crc32(data) == crc:
                with suppress(zlib.error):
                    unpacker = zlib.decompressobj()
                    lines = unpacker.decompress(data, _MAX_FRAME_BYTES)
                    if unpacker.eof:
                        return lines
            raise Incomplete(f"{path} is damaged after byte {start}")
    raise Incomplete(
        f"{path} is cut short at byte {file.tell()}: its writer was killed or still runs, "
        "or the copy is not whole"
    )


def _frame(lines: bytes) -> bytes:
    data = zlib.compress(lines, 1)
    return _HEAD.pack(len(data), zlib.crc32(data)) + data


def _set_aside(path: Path) -> None:
    """Keep the recording of a fault through the restart that follows it, and spare other files."""
    if not path.exists():
        return
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(len(_MAGIC))
        if start == _MAGIC:
            path.replace(path.with_name(f"{path.name}.previous"))
        if start in (_MAGIC, b""):
            return
    raise RecordingError(f"recording.file: {path} exists and is no recording; choose another name")
