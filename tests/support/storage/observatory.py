"""Archives of a known field, and their IAGA-2002 files."""

import json
import sqlite3
import uuid
from contextlib import closing
from datetime import datetime

import numpy as np
from typer.testing import CliRunner

from bellbloom.storage.archive.files import create
from bellbloom.storage.archive.format import sealed
from bellbloom.storage.archive.readings import INSERT, to_row
from bellbloom.storage.reading import NO_ESTIMATE
from bellbloom.ui.cli.main import app

MIDNIGHT_S = datetime.fromisoformat("2026-03-29T00:00:00Z").timestamp()
STATION = [
    f"--set=station.{setting}"
    for setting in (
        "code=abc",
        "name=Hut",
        "institute=Survey",
        "latitude_deg=55.3",
        "longitude_deg=-3.2",
        "elevation_m=245",
    )
]
# At one value a second, no two of them fall on the same frequency.
TONES_HZ = np.array([0.1, 0.2, 0.5, 0.6, 0.7, 0.85, 1.35])
# Together, much larger tones move the field so fast that readings are withheld.
TONE_NT = 2.0


def bellbloom(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def add_run(folder, from_s, to_s, field, rate_hz=10.0, source="moku"):
    """Store `field(seconds from MIDNIGHT_S)`, invalid where NaN, as in docs/station/archive.md."""
    path = folder / "hut.sqlite"
    if not path.exists():
        create(path)
    time_s = np.arange(round(from_s * rate_hz), round(to_s * rate_hz)) / rate_hz
    field_nt = np.broadcast_to(field(time_s), time_s.shape)
    with closing(sqlite3.connect(path)) as db, db:
        values = sealed((uuid.uuid4().hex, "hut", 1, source, rate_hz))
        run = db.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?, ?, ?)", values).lastrowid
        field_nt = np.where(np.isnan(field_nt), None, field_nt)
        pairs = enumerate(zip((MIDNIGHT_S + time_s).tolist(), field_nt.tolist(), strict=True), 1)
        rows = (to_row(run, (seq, *pair, 0.01, 1, *NO_ESTIMATE)) for seq, pair in pairs)
        db.executemany(INSERT, rows)
    return path


def export(folder, *options, cadence="second"):
    """Export the archive in a folder to its subfolder `out`."""
    form = "--format", "iaga2002", "--cadence", cadence, "--out", folder / "out"
    return bellbloom("export", folder, *form, *STATION, *options)


def exported(folder, *options, cadence="second"):
    """Export, and return the seconds from MIDNIGHT_S and the values that are not missing."""
    result = export(folder, "--json", *options, cadence=cadence)
    assert result.exit_code == 0, result.output
    rows = [
        (datetime.fromisoformat(f"{line[:23]}Z").timestamp() - MIDNIGHT_S, float(line[60:]))
        for name in json.loads(result.stdout)["files"]
        for line in (folder / "out" / name).read_text().splitlines()
        if line[0].isdigit() and not line.endswith("99999.00")
    ]
    return np.reshape(rows, (-1, 2)).T


def simulate(folder, time_s, field_nt, *options):
    """Run the controller on a record whose times count from MIDNIGHT_S, into an archive."""
    stamps = np.rint(1e3 * (MIDNIGHT_S + time_s)).astype("datetime64[ms]")
    rows = (f"{stamp}Z,{value:.6f}\n" for stamp, value in zip(stamps, field_nt, strict=True))
    (folder / "field.csv").write_text("time,field_nt\n" + "".join(rows))
    result = bellbloom("simulate", "--field", folder / "field.csv", "--archive", folder, *options)
    assert result.exit_code == 0, result.output
    return result


def tone_response(folder, rate_hz, duration_s=40):
    """Return the complex gain at TONES_HZ, from the simulated cell to the exported file."""
    time_s = np.arange(0, duration_s, 0.005)
    # The tones fade in, once the controller has locked.
    tones = np.cos(2 * np.pi * np.outer(time_s, TONES_HZ)).sum(1) * np.clip(time_s - 1, 0, 1)
    simulate(folder, time_s, 48_000 + TONE_NT * tones, "--rate", rate_hz)
    time_s, field_nt = exported(folder)
    settled = (time_s >= 10) & (time_s <= duration_s - 9)
    phases = 2 * np.pi * np.outer(time_s[settled], TONES_HZ)
    basis = np.hstack([np.cos(phases), -np.sin(phases), np.ones((len(phases), 1))])
    parts = np.linalg.lstsq(basis, field_nt[settled] - 48_000, rcond=1e-9)[0][:-1]
    return np.array([1, 1j]) @ parts.reshape(2, -1) / TONE_NT
