"""Time the trace reader against numpy.loadtxt, and see how it grows with the file."""

import argparse
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from bellbloom.formats.scope.table import MAX_SAMPLES
from bellbloom.formats.text import MAX_BYTES, FormatError
from bellbloom.formats.trace import read_trace

MILLION = 1_000_000
TARGET = 3


def write(path, rows):
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("Time (s),CH1 (V),CH2 (V)\n")
        for start in range(0, rows, MILLION):
            block = np.c_[(start + np.arange(MILLION)) * 4e-7 - 0.01, rng.normal(size=(MILLION, 2))]
            file.write("%.9e,%.6e,%.6e\n" * MILLION % tuple(block.ravel().tolist()))


def seconds(work, repeats=3):
    """Take the least processor time, which other programs disturb least."""
    spans = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        spans.append(time.process_time() - start)
    return min(spans)


def peak_mb(path):
    tracemalloc.start()
    read_trace(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def refuse(path):
    try:
        read_trace(path)
    except FormatError as error:
        if "limit" in error.cause:
            return
    sys.exit(f"{path} was not refused for its size")


def compare(path):
    write(path, MILLION)
    clean = path.read_text()
    base_s = seconds(lambda: np.loadtxt(path, delimiter=",", skiprows=1))
    print(f"numpy.loadtxt, a million clean rows: {base_s:.2f} s")
    forms = {
        "clean": clean.encode(),
        "CRLF": clean.replace("\n", "\r\n").encode(),
        "semicolons, decimal commas": clean.replace(",", ";").replace(".", ",").encode(),
        "UTF-16": clean.encode("utf-16"),
    }
    ratios = {}
    for name, data in forms.items():
        path.write_bytes(data)
        ratios[name] = seconds(lambda: read_trace(path)) / base_s
        print(f"  read_trace, {name}: {ratios[name]:.2f} times that")
    return ratios["clean"]


def grow(path):
    for rows in (MILLION, 10 * MILLION):
        write(path, rows)
        span_s = seconds(lambda: read_trace(path), repeats=1)
        size_mb = path.stat().st_size / 1e6
        print(
            f"{rows:,} rows, {size_mb:.0f} MB: {span_s:.2f} s, {peak_mb(path):.0f} MB at the peak"
        )
    path.write_bytes(b"0.001,0.5\n" * (MAX_SAMPLES + MILLION))
    print(f"too many rows: refused in {seconds(lambda: refuse(path), repeats=1):.2f} s")
    with path.open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    print(f"too many bytes: refused in {seconds(lambda: refuse(path), repeats=1):.3f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--large", action="store_true", help="also ten million rows, and the limits"
    )
    large = parser.parse_args().large
    with tempfile.TemporaryDirectory() as folder:
        ratio = compare(Path(folder, "trace.csv"))
        if large:
            grow(Path(folder, "trace.csv"))
    if ratio > TARGET:
        sys.exit(f"a clean file takes more than {TARGET} times numpy.loadtxt's time")


if __name__ == "__main__":
    main()
