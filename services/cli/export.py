"""The `export` command."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from .common import (
    BAD_INPUT,
    FAILURE,
    ConfigOption,
    JsonOption,
    SetOption,
    fail,
    read_settings,
    show,
)

if TYPE_CHECKING:
    from ..archive.reader import ArchiveReader


class Format(StrEnum):
    CSV = "csv"


def export(
    archive: Annotated[Path, typer.Argument(help="An archive file, or the folder that holds it.")],
    out: Annotated[Path, typer.Option(metavar="PATH", help="Write the readings here.")],
    file_format: Annotated[Format, typer.Option("--format", help="What to write.")] = Format.CSV,
    sensor: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which, if the folder holds several.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="TIME", help="From this time: ISO 8601, UTC.")
    ] = None,
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Up to, but without, this time.")
    ] = None,
    samples: Annotated[
        bool, typer.Option("--samples", help="The full-rate samples that archive.samples kept.")
    ] = False,
    config: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write an archive's readings to a file. The service may be running meanwhile."""
    from ..archive.csv_export import write_csv
    from ..archive.format import ArchiveError
    from ..archive.reader import ArchiveReader

    read_settings(config, overrides)
    start_s, end_s = _unix("--start", start, -math.inf), _unix("--end", end, math.inf)
    if start_s >= end_s:
        fail(f"--end {end} must be later than --start {start}")
    try:
        with ArchiveReader(archive, sensor) as reader:
            _protect(out, reader.path)
            with _replacing(out) as file:
                read = reader.samples if samples else reader.readings
                rows = write_csv(read(start_s, end_s), file)
            if not rows:
                typer.echo(f"note: no rows: {_what_is_held(reader, samples)}", err=True)
    except ArchiveError as error:
        fail(error)
    if as_json or out.is_file():
        show({"rows": rows, "out": str(out)}, as_json)


def _unix(option: str, text: str | None, default_s: float) -> float:
    if text is None:
        return default_s
    try:
        time = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        fail(f"{option} is {text!r}; give ISO 8601, such as 2026-03-29 or 2026-03-29T01:30:00Z")
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()


def _protect(out: Path, archive: Path) -> None:
    target = Path(os.path.realpath(out))
    name = target.name.removesuffix("-wal").removesuffix("-shm")
    if name.endswith(".sqlite") or target.parent / name == archive.resolve():
        fail(f"--out {out} has the name of an archive's file; choose another, such as field.csv")


@contextmanager
def _replacing(out: Path) -> Iterator[TextIO]:
    """Yield a file that takes the place of `out` only when it is whole. A pipe is just written."""
    status, draft = BAD_INPUT, None
    try:
        target = out
        if out.is_file() or not out.exists():
            target = Path(os.path.realpath(out))
            draft = target.with_name(f".{os.getpid()}.partial")
        with (draft or out).open("w", encoding="ascii", newline="") as file:
            status = FAILURE
            yield file
        if draft:
            draft.replace(target)
    except OSError as error:
        fail(f"cannot write {out}: {error.strerror}; give --out another file", status)
    finally:
        if draft and draft.exists():
            draft.unlink()


def _what_is_held(reader: "ArchiveReader", samples: bool) -> str:
    if samples and next(reader.samples(), None) is None:
        return "samples are kept only with archive.samples = true"
    if (span := reader.span()) is None:
        return f"{reader.path} is empty"
    first, last = (f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}" for time_s in span)
    return f"{reader.path} runs from {first} to {last}"
