"""What `noise` costs on a long archive, and how true its spectrum is under slow swings."""

import argparse
import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
from process import COMMAND, finish

from bellbloom.storage.archive.files import create
from bellbloom.storage.archive.format import sealed

RATE_HZ = 10
START_S = 1.8e9
FLOOR_PT_RTHZ = 1.0
MOST_MB = 300
MOST_ERROR = 0.25
HOUR = 3600 * RATE_HZ
INSERT = (
    "INSERT INTO readings (run, seq, time, field_nt, sigma_nt, state, crc) "
    "VALUES (?, ?, ?, ?, ?, ?, ?)"
)


def swings_nt(time_s):
    return 50_000 + sum(40 * np.sin(2 * np.pi * time_s / period_s) for period_s in (60, 190, 600))


def write_archive(path, hours):
    """Store white noise under swings. Calibrations cut every other day into short stretches."""
    create(path)
    rng = np.random.default_rng(0)
    with closing(sqlite3.connect(path)) as db:
        run = sealed(("benchmark", "hut", 1, "sim", float(RATE_HZ)))
        db.execute("INSERT INTO runs VALUES (1, ?, ?, ?, ?, ?, ?)", run)
        for hour in range(hours):
            seq = hour * HOUR + np.arange(HOUR)
            field_nt = swings_nt(seq / RATE_HZ) + rng.normal(0, 2e-3, HOUR)
            field_nt = np.where((seq % 3000 < 3) & bool(hour // 24 % 2), None, field_nt)
            columns = (seq + 1).tolist(), (START_S + seq / RATE_HZ).tolist(), field_nt.tolist()
            rows = (sealed((1, *row, 0.01, 1)) for row in zip(*columns, strict=True))
            with db:
                db.executemany(INSERT, rows)


def noise(*arguments):
    """Run the command; return its result, processor seconds and peak megabytes."""
    with tempfile.TemporaryFile() as output:
        command = [COMMAND, "noise", "--json", *arguments]
        cost = finish(subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL))
        output.seek(0)
        return json.load(output), *cost


def spectrum_error(folder, period_s, gaps):
    """Return the worst departure from the true floor between 0.1 and 4 Hz, over four hours."""
    time_s = np.arange(4 * HOUR) / RATE_HZ
    size_nt = 1e-3 * FLOOR_PT_RTHZ * np.sqrt(RATE_HZ / 2)
    field_nt = 50_000 + 40 * np.sin(2 * np.pi * time_s / period_s)
    field_nt += np.random.default_rng(period_s).normal(0, size_nt, len(time_s))
    rows = np.c_[time_s, field_nt][(time_s % 300 > 0.3) | (not gaps)]
    np.savetxt(folder / "swings.csv", rows, "%.6f", ",", header="time_s,field_nt")
    result = noise(folder / "swings.csv")[0]
    frequency_hz, density = np.array([result["frequency_hz"], result["asd_pt_rthz"]])
    return abs(density[(frequency_hz >= 0.1) & (frequency_hz <= 4)] / FLOOR_PT_RTHZ - 1).max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=float, default=30, help="a day takes 60 MB of disk")
    hours = round(24 * parser.parse_args().days)
    with tempfile.TemporaryDirectory() as name:
        folder, errors = Path(name), []
        for period_s, gaps in (60, False), (60, True), (180, True), (600, False):
            errors.append(spectrum_error(folder, period_s, gaps))
            cut = ", a gap every 300 s" * gaps
            print(f"40 nT swings of {period_s} s{cut}: within {errors[-1]:.0%}", flush=True)
        write_archive(folder / "hut.sqlite", hours)
        result, cpu_s, peak_mb = noise(folder)
        print(f"{result['readings']:,} readings: {cpu_s:.0f} s of processor, {peak_mb:.0f} MB")
    if peak_mb > MOST_MB or max(errors) > MOST_ERROR:
        sys.exit(f"the targets are {MOST_MB} MB and {MOST_ERROR:.0%}")


if __name__ == "__main__":
    main()
