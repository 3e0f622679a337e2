"""`bellbloom ctl`, `health` and `keygen`: ask a running service, and make keys to guard it."""

from pathlib import Path
from typing import Annotated

import typer

from ..common import FAILURE, ConfigOption, JsonOption, SetOption, fail, read_settings, show

LONGEST_TIMEOUT_S = 3600


def _bounded(timeout_s: float) -> float:
    if not 0 < timeout_s <= LONGEST_TIMEOUT_S:
        fail(f"--timeout is {timeout_s:g}; give seconds, above 0 and up to {LONGEST_TIMEOUT_S}")
    return timeout_s


TimeoutOption = Annotated[
    float, typer.Option(metavar="S", help="How long to wait.", callback=_bounded)
]


def ctl(
    action: Annotated[
        str,
        typer.Argument(
            metavar="ACTION", help="status, calibrate, optimize, relock, hold or track."
        ),
    ],
    timeout: TimeoutOption = 3.0,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Ask a running service for its status, or for an action."""
    from dataclasses import asdict

    from ....services.control.caller import ControlError, call, status_in
    from ....services.control.request import ACTIONS
    from ...sensor_view import describe_estimate, describe_field, printable, status_rows

    if action not in ACTIONS:
        fail(f"{action!r} is not an action; choose from {', '.join(ACTIONS)}")
    settings = read_settings(config, overrides)
    try:
        reply = call(settings.zmq, action, timeout)
    except ValueError as error:
        fail(error)
    except ControlError as error:
        fail(printable(str(error)), FAILURE)
    status = status_in(reply)
    if as_json:
        show(reply, as_json)
    elif action == "status":
        typer.echo(f"{'Sensor':<13}{status.sensor}")
        rows = [(label, text.plain) for label, text in status_rows(asdict(status))]
        if "reading" in reply:  # An older service does not say.
            rows.insert(1, ("Field", describe_field(reply["reading"])))
        if status.estimate and not status.reading:
            rows.insert(2, ("Estimate", describe_estimate(vars(status.estimate))))
        for label, text in rows:
            typer.echo(f"{label:<13}{text}")
    else:
        typer.echo(f"{status.sensor}: {action} accepted")


def health(
    timeout: TimeoutOption = 3.0,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    overrides: SetOption = None,
) -> None:
    """Exit 0 if a service gives valid readings and has no alarm."""
    from ....services.control.caller import ControlError, call, status_in
    from ...sensor_view import describe_field, printable

    settings = read_settings(config, overrides)
    try:
        status = status_in(call(settings.zmq, "status", timeout))
    except ValueError as error:
        fail(error)
    except ControlError as error:
        status, reasons = None, [str(error)]
    else:
        reasons = [] if status.reading else [f"no valid reading; the state is {status.state}"]
        reasons += status.alarms
    if as_json:
        about = {"sensor": status and status.sensor, "simulated": status and status.simulated}
        show({"healthy": not reasons, "reasons": reasons, **about}, as_json)
    elif status and status.reading and not reasons:
        note = ", simulated" if status.simulated else ""
        typer.echo(f"{status.sensor}: healthy, {describe_field(vars(status.reading))}{note}")
    else:
        # Monitors show the first line of standard output.
        who = f"{status.sensor}: " if status else ""
        typer.echo(f"{who}unhealthy: {'. '.join(map(printable, reasons))}")
    raise typer.Exit(FAILURE if reasons else 0)


def keygen(
    name: Annotated[
        Path, typer.Argument(metavar="NAME", help="Writes NAME.key and NAME.key_secret.")
    ],
) -> None:
    """Make CURVE keys for the control socket."""
    from ....services.control.keys import create_keys

    if name.name in ("", ".."):
        fail(f"{name} is a folder; add a name for the keys, such as {name / 'hut'}")
    try:
        public, secret = create_keys(name)
    except FileExistsError as error:
        fail(f"{error.filename} exists already; choose another name")
    except OSError as error:
        fail(f"cannot write {error.filename or name} ({error.strerror}); choose another folder")
    show({"public": public, "secret": secret}, as_json=False)
