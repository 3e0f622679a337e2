"""The main job: `bellbloom run` replays a storm in a home, to a ZeroMQ and an MQTT subscriber.

The sensor is rubidium on an ordinary bench, whose phase and lasers drift. It needs Linux and
Mosquitto, and exits with status 1 if a target is missed.
"""

import argparse
import getpass
import json
import math
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Generator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import paho.mqtt.client as paho
import zmq
from paho.mqtt.enums import CallbackAPIVersion

from bellbloom.config.loader import load_settings
from bellbloom.dsp.arrays import Floats
from bellbloom.formats.field import FieldRecord, read_field_record
from bellbloom.instruments.clock import VirtualClock
from bellbloom.instruments.sim.instrument import SimulatedInstrument

COMMAND = Path(sys.executable).with_name("bellbloom")
STORM = Path(__file__).parents[2] / "shared/data/field/esk_20031030_storm_xyzf.min"
STRETCH_S = 600.0
RATE_HZ = 10
WINDOW_S = 0.4
PATIENCE_S = 30.0
LEAST_VALID, MOST_ERROR_NT = 0.995, 0.7
SCENE = [
    "sim.atoms=rb87",
    "sim.room=home",
    "sim.bench=ordinary",
    "sim.phase_drift_deg=0.3",
    "sim.drift=0.03",
    "sim.drift_s=200",
]

Field = Callable[[Floats], Floats]


class Inbox:
    """What one subscriber was sent. A message that comes twice counts once."""

    def __init__(self) -> None:
        self.fields: dict[int, dict[str, Any]] = {}
        self.statuses: dict[int, dict[str, Any]] = {}
        self.ended = threading.Event()

    def add(self, topic: str, payload: bytes | bytearray) -> None:
        body = json.loads(payload)
        if topic.endswith("/field"):
            self.fields[body["seq"]] = body
        elif topic.endswith("/status") and body["time"] is not None:
            self.statuses[body["seq"]] = body
            if body["state"] == "offline":
                self.ended.set()


class Errors(NamedTuple):
    """A subscriber's readings less the truth, on the instrument's clock; NaN where invalid."""

    time_s: Floats
    error_nt: Floats
    sigma_nt: Floats


def steepest_start_s(record: FieldRecord) -> float:
    """Return the start of the ten minutes in which the field travels furthest."""
    travel_nt = np.append(0, np.cumsum(np.abs(np.diff(record.field_nt))))
    ahead_nt = np.interp(record.time_s + STRETCH_S, record.time_s, travel_nt) - travel_nt
    return float(record.time_s[np.argmax(ahead_nt)])


def true_field(record: FieldRecord, start_s: float, scene: list[str]) -> Field:
    """Return the record plus the seeded room, as a function of the instrument's time."""
    settings = load_settings(overrides=scene)
    twin = SimulatedInstrument(settings, VirtualClock())

    def field_nt(times_s: Floats) -> Floats:
        room_nt = twin.truth(times_s).field_nt - settings.sim.field_nt
        return np.interp(start_s + times_s, record.time_s, record.field_nt) + room_nt

    return field_nt


def through_blackman(field_nt: Field, time_s: float) -> float:
    """Return a field's mean under the manual's window, centred on a time."""
    turns = np.linspace(-0.5, 0.5, 2001)
    weights = 0.42 + 0.5 * np.cos(math.tau * turns) + 0.08 * np.cos(2 * math.tau * turns)
    return float(field_nt(time_s + WINDOW_S * turns) @ weights / weights.sum())


def errors_of(inbox: Inbox, field_nt: Field) -> Errors:
    """Compare each `field` message that came with the true field."""
    bodies = [body for _, body in sorted(inbox.fields.items())]
    statuses = [body for _, body in sorted(inbox.statuses.items())]
    unix_s, instrument_s = np.array([(body["time"], body["instrument_s"]) for body in statuses]).T
    times_s, read_nt, sigmas_nt = (
        np.array([body[key] for body in bodies], float) for key in ("time", "field_nt", "sigma_nt")
    )
    times_s -= np.interp(times_s, unix_s, unix_s - instrument_s)
    true_nt = np.array([through_blackman(field_nt, time_s) for time_s in times_s])
    return Errors(times_s, read_nt - true_nt, sigmas_nt)


def meets_targets(name: str, inbox: Inbox, errors: Errors) -> bool:
    """Print a subscriber's figures. A message that never came counts as invalid."""
    valid = np.isfinite(errors.error_nt)
    if not valid.any():
        print(f"{name}: no valid reading among {len(inbox.fields)}")
        return False
    errors_nt, sigmas_nt = errors.error_nt[valid], errors.sigma_nt[valid]
    first, sent = sorted(inbox.fields)[int(valid.argmax())], max(inbox.fields)
    share, worst_nt = len(errors_nt) / (sent - first + 1), float(np.abs(errors_nt).max())
    print(
        f"{name}: {share:.2%} valid after the first (target {LEAST_VALID:.1%}), "
        f"worst error {worst_nt:.3f} nT (target {MOST_ERROR_NT})\n"
        f"  {len(inbox.fields)} of {sent} messages came, {len(errors_nt) / sent:.2%} of all valid, "
        f"the first after {(first - 1) / RATE_HZ:.1f} s; "
        f"{math.sqrt(np.mean(errors_nt**2)):.4f} nT rms, "
        f"{np.mean(np.abs(errors_nt) <= 3 * sigmas_nt):.1%} within 3 sigma"
    )
    return share >= LEAST_VALID and worst_nt <= MOST_ERROR_NT


def plot(errors: Errors, field_nt: Field, path: Path) -> None:
    """Draw the true field, and under it the error with its sigma and the invalid readings."""
    from matplotlib.figure import Figure  # Only this option needs the extra.

    figure = Figure((11, 6), layout="constrained")
    above, below = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    times_s, errors_nt, sigmas_nt = errors
    above.plot(times_s[::5], [through_blackman(field_nt, time_s) for time_s in times_s[::5]])
    above.set_ylabel("True field, nT")
    below.fill_between(times_s, -sigmas_nt, sigmas_nt, color="0.85", label="±1 sigma")
    below.plot(times_s, errors_nt, linewidth=0.7, label="Error")
    invalid_s = times_s[np.isnan(errors_nt)]
    below.plot(invalid_s, 0 * invalid_s, "|", color="red", label="Not valid")
    below.set(xlabel="Time, s", ylabel="Reading less truth, nT")
    below.legend()
    figure.savefig(path, dpi=110)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def running(*command: str | Path) -> Generator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def broker(folder: Path) -> Generator[int]:
    """Run Mosquitto on loopback, and give its port."""
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not program:
        sys.exit("Mosquitto is not installed")
    port, config = free_port(), folder / "mosquitto.conf"
    options = f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n"
    config.write_text(f"user {getpass.getuser()}\n{options}")
    with running(program, "-c", config):
        yield port


@contextmanager
def mqtt_subscriber(port: int) -> Generator[Inbox]:
    inbox, ready, client = Inbox(), threading.Event(), paho.Client(CallbackAPIVersion.VERSION2)

    def subscribe(*_: object) -> None:
        client.subscribe("bellbloom/#", qos=1)

    client.on_connect = subscribe
    client.on_subscribe = lambda *_: ready.set()
    client.on_message = lambda _, __, message: inbox.add(message.topic, message.payload)
    client.connect_async("127.0.0.1", port)
    client.loop_start()
    try:
        if not ready.wait(PATIENCE_S):
            sys.exit("Mosquitto does not answer")
        yield inbox
    finally:
        client.disconnect()
        client.loop_stop()


def processor_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def follow(subscriber: zmq.Socket, pid: int) -> tuple[Inbox, float]:
    """Read ZeroMQ to the end. Return what came, and the share of a core from the lock on."""
    inbox, used = Inbox(), []
    while not inbox.ended.is_set():
        if not subscriber.poll(round(1000 * PATIENCE_S)):
            sys.exit("the service is silent")
        topic, payload = subscriber.recv_multipart()
        inbox.add(topic.decode(), payload)
        if topic.endswith(b"/status") and (used or json.loads(payload)["state"] == "locked"):
            used.append((time.monotonic(), processor_s(pid)))
    if len(used) < 2:
        return inbox, math.nan
    return inbox, (used[-1][1] - used[0][1]) / (used[-1][0] - used[0][0])


def serve(settings: list[str], duration_s: float) -> tuple[dict[str, Inbox], float]:
    """Run the service with its archive, and return each subscriber's inbox and its core share."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port = stack.enter_context(broker(folder))
        by_mqtt = stack.enter_context(mqtt_subscriber(port))
        address = f"tcp://127.0.0.1:{free_port()}"
        subscriber = stack.enter_context(stack.enter_context(zmq.Context()).socket(zmq.SUB))
        subscriber.subscribe("bellbloom/")
        subscriber.connect(address)
        outputs = [f"zmq.publish={address}", f"zmq.control=ipc://{folder}/control"]
        outputs += [f"mqtt.url=mqtt://127.0.0.1:{port}", f"archive.directory={folder}"]
        options = [f"--set={setting}" for setting in settings + outputs]
        service = stack.enter_context(running(COMMAND, "run", f"--duration={duration_s}", *options))
        by_zmq, core = follow(subscriber, service.pid)
        if service.wait(PATIENCE_S):
            sys.exit("the service failed")
        if not by_mqtt.ended.wait(PATIENCE_S):
            sys.exit("the service's last status never came by MQTT")
    return {"ZeroMQ": by_zmq, "MQTT": by_mqtt}, core


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("record", nargs="?", type=Path, default=STORM, help="the field record")
    parser.add_argument("--duration", type=float, default=STRETCH_S, metavar="S")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="a further setting"
    )
    parser.add_argument("--seed", type=int, default=0, help="the simulator's seed")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a plot of the error")
    options = parser.parse_args()
    try:
        record = read_field_record(options.record)
    except ValueError as error:
        parser.error(str(error))
    start_s = steepest_start_s(record)
    scene = [*SCENE, f"sim.seed={options.seed}", *options.set]
    print(f"{options.record.name}, {options.duration:g} s from {start_s:g} s; {', '.join(scene)}")
    replay = [f"sim.field_file={options.record.resolve()}", f"sim.field_start_s={start_s}"]
    inboxes, core = serve([*scene, *replay, f"output.rate_hz={RATE_HZ}"], options.duration)
    field_nt = true_field(record, start_s, scene)
    errors = {name: errors_of(inbox, field_nt) for name, inbox in inboxes.items()}
    met = [meets_targets(name, inbox, errors[name]) for name, inbox in inboxes.items()]
    print(f"Service, simulator included: {core:.1%} of a core once locked")
    if options.plot:
        plot(errors["ZeroMQ"], field_nt, options.plot)
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
