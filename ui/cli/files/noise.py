"""The `noise` command."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..common import FAILURE, JsonOption, fail, show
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
    from ....analysis.noise.sources import Recording


def noise(
    source: Annotated[
        str,
        typer.Argument(help="An archive, a folder of them, a ClickHouse URL or a field record."),
    ],
    sensor: SensorOption = None,
    start: StartOption = None,
    end: EndOption = None,
    samples: SamplesOption = False,
    estimates: Annotated[
        bool,
        typer.Option("--estimates", help="Use estimate_nt less adjustment_nt, valid or not."),
    ] = False,
    credentials: CredentialsOption = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw both curves: .png, .svg or .pdf.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Print a recorded field's noise spectrum and Allan deviation."""
    from ....analysis.noise.plot import plot_noise
    from ....analysis.noise.sources import NoiseError
    from ....analysis.noise.statistics import analyse
    from ....analysis.noise.table import table_lines
    from ....analysis.plot_style import PlotError, require_plot
    from ....formats.printable import one_line
    from ....formats.text import FormatError
    from ....storage.archive.format import ArchiveError
    from ....storage.clickhouse.server import ServerError

    span_s = unix_range(start, end)
    if samples and estimates:
        fail("--estimates is for readings, since samples have none; leave out one of the two")
    try:
        if plot:
            require_plot(plot)
        with _opened(source, sensor, credentials, span_s, samples, estimates) as (title, recording):
            result = analyse(recording)
        if plot:
            plot_noise(result, f"{title}, from estimates" if estimates else title, plot)
    except NoiseError as error:
        fail(f"{source}: {error}")
    except ServerError as error:
        fail(error, FAILURE)
    except (ArchiveError, FormatError, PlotError) as error:
        fail(error)
    for note in result.notes:
        typer.echo(one_line(f"note: {note}"), err=True)
    if as_json:
        show(result.summary() | result.curves(), as_json)
    else:
        show(result.summary(), as_json)
        typer.echo("\n".join(table_lines(result)))


@contextmanager
def _opened(
    source: str,
    sensor: str | None,
    credentials: Path | None,
    span_s: tuple[float, float],
    samples: bool,
    estimates: bool,
) -> Iterator[tuple[str, "Recording"]]:
    """Give a title and the recording, while a bar shows how far it has been read."""
    from ....analysis.noise.sources import is_archive, load_store, load_text
    from ....storage.source import is_url, open_source
    from ..progress import progress_bar

    path = Path(source)
    if not is_url(source) and not is_archive(path):
        if sensor or credentials:
            option = "--sensor" if sensor else "--credentials"
            fail(f"{option} is for a store of readings, and {source} is not one; leave it out")
        with progress_bar("Reading", 1) as advance:
            yield path.name, load_text(path, *span_s, samples, advance, estimates)
        return
    with open_source(source, sensor, credentials) as reader:
        if next(iter((reader.samples if samples else reader.readings)(*span_s)), None) is None:
            told = "; ".join([what_is_held(reader, samples), *reader.notes()])
            fail(f"there is nothing to analyse: {told}")
        with progress_bar("Reading", 1) as advance:
            title = reader.sensor or path.absolute().name
            yield title, load_store(reader, *span_s, samples, advance, estimates)
