"""The `simulate` command."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..common import FAILURE, ConfigOption, JsonOption, SetOption, fail, read_settings, show
from ..plotting import PlotOption, check_plot, saving_plot

if TYPE_CHECKING:
    from ....formats.field import FieldRecord

_DEFAULT_DURATION_S = 10.0
_FAILURES = ("acquisition_failed", "lock_lost", "readings_withheld")


def simulate(
    field: Annotated[
        Path | None, typer.Option(metavar="FILE", help="IAGA-2002 or CSV record to replay.")
    ] = None,
    start: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds into the record. [default: sim.field_start_s]"),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(metavar="S", help="Seconds to run. [default: the record's rest, or 10]"),
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="Overrides sim.seed.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the readings here.")
    ] = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="Write and score filtered rows at this rate.")
    ] = None,
    archive: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write an archive, with the record's dates.")
    ] = None,
    plot: PlotOption = None,
    config: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run the loop on a virtual clock, and score its readings."""
    import asyncio

    from ....analysis.simulation.archive import SimulationArchive
    from ....analysis.simulation.csv_file import SimulationCsv
    from ....analysis.simulation.plot import Envelope, plot_run
    from ....analysis.simulation.run import Simulation, Sink
    from ....controller.reports import Event, Listener, Report
    from ....instruments.recording import RecordingError
    from ....storage.archive.format import ArchiveError
    from ..progress import progress_bar

    seeded = [] if seed is None else [f"sim.seed={seed}"]
    settings = read_settings(config, [*(overrides or []), *seeded])
    path = field or settings.sim.field_file
    record = _read_record(path) if path else None
    if start is None:
        start = settings.sim.field_start_s if record else 0.0
    duration = _duration_s(record, start, duration)
    if rate is not None and not 0 < rate <= settings.sim.sample_rate_hz:
        fail(f"--rate is {rate:g}, and must be above 0 and at most sim.sample_rate_hz")
    if out and out.exists() and any(out.samefile(given) for given in (path, config) if given):
        fail(f"--out would overwrite the input {out}; choose another file")
    check_plot(plot, [path, config, out])
    envelope = Envelope(start, duration)

    with ExitStack() as stack:
        sinks: list[Sink] = [envelope] if plot else []
        listeners: list[Listener] = []
        stored = None
        if archive is not None:
            span_s = start, start + duration
            stored = SimulationArchive(settings, archive, record and record.start, span_s, rate)
            try:
                listeners.append(stack.enter_context(stored))
            except ArchiveError as error:
                fail(error)
        if out is not None:
            try:
                file = stack.enter_context(out.open("wb"))
                sinks.append(SimulationCsv(file, readings=rate is not None))
            except OSError as error:
                fail(f"cannot write {out}: {error.strerror}")
        advance = stack.enter_context(progress_bar("Simulating", duration))
        failures: list[str] = []

        def follow(report: Report) -> None:
            advance(report.time_s - start)
            if isinstance(report, Event) and report.name in _FAILURES:
                failures[:] = [report.reason]

        try:
            simulation = Simulation(
                settings, record, start, duration, sinks, rate, [follow, *listeners]
            )
        except RecordingError as error:
            fail(error)
        try:
            summary = asyncio.run(simulation.run())
            stack.close()
        except OSError as error:
            fail(f"cannot write {out}: {error.strerror}", FAILURE)
        except ArchiveError as error:
            fail(error, FAILURE)
    for note in stored.notes() if stored else ():
        typer.echo(f"note: {note}", err=True)
    if summary["lock_time_s"] is None:
        why = failures[0] if failures else "the run may be too short"
        what = "reading" if summary.get("field_lock_time_s") is None else "single sample"
        typer.echo(f"note: no valid {what}: {why}", err=True)
    show(summary, as_json)
    if plot:
        rows = f"filtered to {rate:g} Hz" if rate else "every lock-in sample"
        with saving_plot():
            plot_run(envelope, f"Simulated run{f' on {path.name}' if path else ''}: {rows}", plot)


def _read_record(path: Path) -> "FieldRecord":
    from ....formats.field import read_field_record
    from ....formats.text import FormatError

    try:
        record = read_field_record(path)
    except FormatError as error:
        fail(error)
    for note in record.notes:
        typer.echo(f"note: {path.name}: {note}", err=True)
    return record


def _duration_s(record: "FieldRecord | None", start_s: float, duration_s: float | None) -> float:
    if not 0 <= start_s < 1e9:
        fail(f"--start is {start_s:g}, and must be from 0 to 1e9 seconds")
    if duration_s is not None and not 0 < duration_s < math.inf:
        fail(f"--duration is {duration_s:g}, and must be a positive number of seconds")
    if record is None or len(record.time_s) == 1:
        return duration_s or _DEFAULT_DURATION_S
    length_s = float(record.time_s[-1])
    if start_s >= length_s:
        fail(f"--start is {start_s:g}, but the record is only {length_s:g} s long")
    if duration_s is not None and start_s + duration_s > length_s:
        typer.echo(f"note: the record ends at {length_s:g} s; its last row is held", err=True)
    return duration_s or length_s - start_s
