"""How long the dashboard takes to draw a month at 10 Hz, in Chromium.

The archive takes 1.9 GB and some minutes to make. Name a folder to keep it for the next time.
"""

import os
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))

from bellbloom.storage.archive.format import sealed
from bellbloom.ui.dashboard.overview import overview
from support.service.browser import bellbloom, browser_page
from support.storage.archives import EPOCH, record

DAYS, A_DAY = 31, 864_000
INSERT = (
    "INSERT INTO readings (run, seq, time, field_nt, sigma_nt, state, crc) "
    "VALUES (?, ?, ?, ?, ?, ?, ?)"
)


def make_month(folder):
    """Write a daily wave with noise, and without the afternoon of the tenth day."""
    chance = np.random.default_rng(0)
    with closing(sqlite3.connect(record(folder, 0, source="simulate"))) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
        for day in range(DAYS):
            seq = day * A_DAY + np.arange(A_DAY // 2 if day == 9 else A_DAY)
            field_nt = 48_000 + 20 * np.sin(2 * np.pi * seq / A_DAY) + chance.normal(0, 1, len(seq))
            columns = zip(seq.tolist(), (EPOCH + seq / 10).tolist(), field_nt.tolist(), strict=True)
            with db:
                rows = (sealed((1, *row, 0.01, 1)) for row in columns)
                db.executemany(INSERT, rows)


def main(folder):
    if not (path := folder / "hut.sqlite").exists():
        make_month(folder)
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    sockets = [f"--set=zmq.{key}=ipc://{folder}/{key}" for key in ("publish", "control")]
    with (
        bellbloom("dashboard", "--port=0", f"--set=archive.directory={folder}", *sockets) as served,
        browser_page() as page,
    ):
        url = served.stdout.readline().strip()
        for cache in "cold", "warm", "warm":
            page.goto(f"{url}history.html?span=3600")
            page.wait_for_selector("#history[aria-busy=false]:not(.empty)")
            drawn_ms = page.evaluate("""async () => {
                const began = performance.now(), frame = () => new Promise(requestAnimationFrame);
                document.querySelector("button[value='2678400']").click();
                while (document.getElementById("history").ariaBusy == "true") await frame();
                await frame();
                await frame();
                return performance.now() - began;
            }""")
            print(f"{cache} cache: drawn {drawn_ms / 1000:.2f} s after the click")
    began_s = time.process_time()
    overview(folder, "hut", np.inf, np.inf)
    print(f"reading it takes {time.process_time() - began_s:.2f} s of CPU")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
