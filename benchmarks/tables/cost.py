"""The table of speed, memory and latency."""

import tempfile
from pathlib import Path

import numpy as np
import process

from bellbloom.formats.field import read_field_record
from support import trials

HEADER = "Quantity", "Target", "Figure"
ROWS = ("cost",)


def rows(pool, options):
    """Run one at a time, on a machine that is otherwise idle."""
    field = ["--set", "sim.field_nt=50000", "--set", "sim.wander_nt=30"]
    if records := options.record_files:
        record = max(records, key=lambda path: np.ptp(read_field_record(path).field_nt))
        field = ["--field", record, "--start", trials.steepest_hour_s(read_field_record(record))]
    field += ["--seed", options.shift]
    _, short_mb = process.simulate_cost(360, *field)
    speed, long_mb = process.simulate_cost(3600, *field)
    with tempfile.TemporaryDirectory() as folder:
        writing, _ = process.simulate_cost(3600, *field, "--out", Path(folder, "run.csv"))
    yield (
        "`simulate` on a storm: times real time, without and with `--out`",
        "100",
        f"{speed:.0f}, {writing:.0f}",
    )
    yield "`simulate`: memory for 6 and for 60 minutes", "flat", f"{short_mb:.0f}, {long_mb:.0f} MB"
    speed, _ = process.simulate_cost(120, *field, "--set", "sim.atoms=rb87")
    yield "`simulate` on a storm with `rb87`: times real time", "5", f"{speed:.0f}"
    cost = process.run_cost(60)
    yield (
        "`run`: share of a core, memory",
        "5 %, 150 MB",
        "{core:.1%}, {peak_mb:.0f} MB".format(**cost),
    )
    latency = f"{1e3 * cost['median_s']:.2f}, {1e3 * cost['latency_s']:.2f} ms"
    yield "`run`: block to subscriber, median and 99th percentile", "2 ms", latency
    bare = "{:.2f}, {:.2f} ms".format(*1e3 * process.bare_latency_s(60))
    yield "The same for a bare ZeroMQ pair on this machine", "", bare
    cost = process.run_cost(20, "sim.sample_rate_hz=100000")
    figures = "{valid_per_s:,.0f}/s, {gaps} gaps, {core:.0%} of a core".format(**cost)
    yield "`run` at 100 kSa/s: valid samples received", "all", figures
