"""The `export` command."""

from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..common import (
    BAD_INPUT,
    FAILURE,
    ConfigOption,
    JsonOption,
    SetOption,
    fail,
    read_settings,
    show,
)
from .destination import is_standard_output, is_stream, protect_archives, replacing
from .selection import (
    CredentialsOption,
    EndOption,
    SamplesOption,
    SensorOption,
    StartOption,
    unix_range,
    what_is_held,
)

if TYPE_CHECKING:
    from ....config.settings import StationSettings
    from ....storage.archive.reader import Rows
    from ....storage.source import Source


class Format(StrEnum):
    CSV = "csv"
    PARQUET = "parquet"
    IAGA2002 = "iaga2002"


class Cadence(StrEnum):
    SECOND = "second"
    MINUTE = "minute"


def export(
    archive: Annotated[
        str, typer.Argument(help="An archive, its folder, or clickhouse://HOST:PORT/DATABASE.")
    ],
    out: Annotated[
        Path,
        typer.Option(
            metavar="PATH",
            help="The file (compressed if it ends in .gz), - for standard output, or the folder "
            "of daily files.",
        ),
    ],
    file_format: Annotated[
        Format | None,
        typer.Option("--format", help="What to write. [default: csv, or parquet by the ending]"),
    ] = None,
    cadence: Annotated[
        Cadence | None, typer.Option(help="Of IAGA-2002 values. [default: second]")
    ] = None,
    sensor: SensorOption = None,
    minus: Annotated[
        str | None,
        typer.Option(metavar="SENSOR", help="Subtract this sensor's field, on common times."),
    ] = None,
    start: StartOption = None,
    end: EndOption = None,
    samples: SamplesOption = False,
    credentials: CredentialsOption = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write stored readings as CSV, Parquet or IAGA-2002. Their writer may be running meanwhile."""
    from contextlib import ExitStack

    from ....storage.archive.format import ArchiveError
    from ....storage.clickhouse.server import ServerError
    from ....storage.export.difference import Difference
    from ....storage.source import open_source

    settings = read_settings(config, overrides)
    span_s = unix_range(start, end)
    named_parquet = out.name.removesuffix(".gz").endswith(".parquet")
    file_format = file_format or (Format.PARQUET if named_parquet else Format.CSV)
    _check_options(file_format, cadence, samples, minus, out, as_json)
    try:
        with ExitStack() as stack:
            readers = [reader := stack.enter_context(open_source(archive, sensor, credentials))]
            protect_archives(out, Path(archive))
            notes: list[str] = []
            if file_format is Format.IAGA2002:
                cadence = cadence or Cadence.SECOND
                _export_days(reader, span_s, cadence, settings.station, out, as_json)
            elif minus is None:
                rows = reader.rows(*span_s, samples)
                if not _export_rows(rows, samples, file_format, out, as_json):
                    typer.echo(f"note: no rows: {what_is_held(reader, samples)}", err=True)
            else:
                store = Path(archive).parent if Path(archive).is_file() else archive
                readers.append(stack.enter_context(_other(reader, store, minus, credentials)))
                difference = Difference(*readers)
                _export_rows(difference.rows(*span_s), samples, file_format, out, as_json)
                notes = difference.notes()
            for each in readers:
                notes += each.notes()
                notes += _simulated_among_real(each, span_s) * (file_format is not Format.IAGA2002)
            for note in notes:
                typer.echo(f"warning: {note}", err=True)
            if any(each.losses() for each in readers):
                fail(f"{out} has all that could be read, but not all that was stored", FAILURE)
    except ArchiveError as error:
        fail(error, FAILURE if isinstance(error, ServerError) else BAD_INPUT)


def _check_options(
    file_format: Format,
    cadence: Cadence | None,
    samples: bool,
    minus: str | None,
    out: Path,
    as_json: bool,
) -> None:
    from importlib.util import find_spec

    daily = file_format is Format.IAGA2002
    if cadence and not daily:
        fail("--cadence is for --format iaga2002; other files hold the readings as they are")
    if daily and samples:
        fail("--samples is for --format csv; IAGA-2002 values are filtered from the readings")
    if daily and minus is not None:
        fail("--minus is for --format csv or parquet; IAGA-2002 holds one station's total field")
    if daily and (is_standard_output(out) or (out.suffix == ".gz" and not out.is_dir())):
        fail("--format iaga2002 writes a plain file for each day; give --out a folder")
    if samples and minus is not None:
        fail("--minus is for readings; two sensors' samples have no times in common")
    if as_json and is_standard_output(out):
        fail("--json and --out - both need standard output; leave one out")
    if file_format is Format.PARQUET and not find_spec("pyarrow"):
        fail("Parquet needs pyarrow; install it with: pip install 'bellbloom[parquet]'")


def _other(reader: "Source", store: Path | str, name: str, credentials: Path | None) -> "Source":
    from ....storage.archive.format import ArchiveError
    from ....storage.source import open_source

    if not name or name == reader.sensor:
        fail(f"--minus must name another sensor than {reader.sensor}")
    try:
        return open_source(store, name, credentials)
    except ArchiveError as error:
        raise type(error)(str(error).replace("with --sensor", "with --minus")) from None


def _simulated_among_real(reader: "Source", span_s: tuple[float, float]) -> list[str]:
    from ....storage.archive.reader import iso_time

    if not (simulated_s := reader.simulated_span(*span_s)):
        return []
    first, last = map(iso_time, simulated_s)
    return [
        f"{reader.name} holds simulated readings too, from {first} to {last}; "
        "leave them out with --start and --end"
    ]


def _export_rows(
    pieces: Iterator["Rows"], samples: bool, file_format: Format, out: Path, as_json: bool
) -> int:
    if file_format is Format.PARQUET:
        from ....storage.export.parquet_export import write_parquet as write
    else:
        from ....storage.export.csv_export import write_csv as write

    with replacing(out) as file:
        rows = write(pieces, file, samples)
    if as_json or not is_stream(out):
        show({"rows": rows, "out": str(out)}, as_json)
    return rows


def _export_days(
    reader: "Source",
    span_s: tuple[float, float],
    cadence: Cadence,
    settings: "StationSettings",
    out: Path,
    as_json: bool,
) -> None:
    from ....formats.iaga_writer import day_lines
    from ....storage.export.iaga_export import DailyValues, describe_station, objection
    from ..progress import progress_bar

    try:
        station = describe_station(settings)
        out.mkdir(parents=True, exist_ok=True)
    except ValueError as error:
        fail(error)
    except OSError as error:
        fail(f"cannot make the folder {out}: {error.strerror}; give --out another folder")
    daily = DailyValues(reader, cadence, *span_s)
    first_s = reader.next_time_s(span_s[0])
    last_s = min(span_s[1], (reader.span() or span_s)[1])
    files, kept, refusals, values = [], [], [], 0
    with progress_bar("Exporting", max(last_s - first_s, 1)) as advance:
        for day in daily.days(lambda time_s: advance(time_s - first_s)):
            path = out / day.file_name(station.code)
            if against := objection(path, day):
                kept.append(path.name)
                messages = daily.notes if against.harmless else refusals
                messages.append(f"{path} is kept: {against.reason}")
                continue
            with replacing(path) as file:
                file.write("".join(day_lines(day, station, daily.comments)).encode("ascii"))
            files.append(path.name)
            values += int(day.present.sum())
    if not files and not kept:
        daily.notes.append(f"no files: {what_is_held(reader, False)}")
    for note in daily.notes:
        typer.echo(f"note: {note}", err=True)
    names = {"files": files, "kept": kept} if as_json else {"files": len(files)}
    show({**names, "values": values, "out": str(out)}, as_json)
    if refusals:
        fail(f"{'; '.join(refusals)}. Move what is in the way, or give --out another folder")
