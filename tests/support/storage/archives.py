"""Archives to test with, links that fail silently, and a service process to kill."""

import asyncio
import sqlite3
import struct
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress

import numpy as np

from bellbloom.config.settings import ArchiveSettings
from bellbloom.services.messages import Encoder, Kind
from bellbloom.storage.archive.reader import ArchiveReader
from bellbloom.storage.archive.store import Run
from bellbloom.storage.archive.writer import Writer

from ..service.network import DEADLINE_S, Link
from ..service.subscribers import ZmqSubscriber

EPOCH = 1_800_000_000


def fields(encoder, count, start_s=EPOCH, invalid_every=7):
    """Make readings at 10 Hz. Some are invalid, and every second one of those has an estimate."""
    messages = []
    for index, field_nt in enumerate(np.random.default_rng(0).normal(48_000, 1, count).tolist()):
        valid = (index + 1) % invalid_every != 0
        content = {
            "time": start_s + index / 10,
            "field_nt": field_nt if valid else None,
            "sigma_nt": field_nt / 1e7 if valid else None,
            "valid": valid,
            "state": "locked" if valid else "lost",
            "simulated": False,
        }
        known = valid or (index + 1) // invalid_every % 2 == 0
        content |= {
            "estimate_nt": field_nt if known else None,
            "noise_nt": 0.6 * field_nt / 1e7 if known else None,
            "offset_sigma_nt": (0.8 * field_nt / 1e7 if valid else 2.5) if known else None,
            "adjustment_nt": (1 - index) / 3000 if known else None,
            "reason": None if valid else "offset" if known else "signal",
        }
        messages.append(encoder.encode(Kind.FIELD, content))
    return messages


@contextmanager
def writing(folder, sensor="hut", source="moku", **limits):
    """Yield the writer and the encoder of a new run."""
    encoder = Encoder(sensor)
    run = Run(encoder.run, sensor, 1, source, 10.0)
    with closing(Writer(ArchiveSettings(directory=folder, **limits), run)) as writer:
        writer.open()
        yield writer, encoder


def record(folder, count, start_s=EPOCH, **options):
    """Add a run of readings, and return the file."""
    with writing(folder, **options) as (writer, encoder):
        writer.write(fields(encoder, count, start_s))
    return writer.path


def times(source):
    with ArchiveReader(source) as reader:
        return [time_s for chunk in reader.readings() for time_s in chunk.time_s.tolist()]


def query(path, text):
    """Ask SQLite itself, as another program would."""
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(text).fetchall()


def alter(path, text):
    """Change values and leave the file's structure sound, as a failing disk may."""
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(text)


def spoil_page(path, seq, change, index=False):
    """Change the bytes of the page that holds a reading of the first run, or its index entry."""
    text = f"SELECT time, crc FROM readings WHERE run = 1 AND seq = {seq}"
    ((time_s, crc),) = query(path, text)
    stamp = int(time_s).to_bytes(4) if time_s.is_integer() else struct.pack(">d", time_s)
    content = path.read_bytes()
    pages = [content[start : start + 4096] for start in range(0, len(content), 4096)]
    # A leaf begins with 10, and only the table's has the checksum.
    (number,) = (
        n
        for n, page in enumerate(pages)
        if page[0] == 10 and stamp in page and (crc.to_bytes(4) in page) != index
    )
    pages[number] = change(pages[number])
    path.write_bytes(b"".join(pages))


def stored_keys(path):
    return set(query(path, "SELECT id, seq FROM readings JOIN runs USING (run)"))


def keys(bodies):
    return {(body["run"], body["seq"]) for body in bodies}


class SilentLink(Link):
    """A proxy that, while `silent`, swallows all data and tells neither side."""

    silent = False

    def cut(self):
        # A writer whose relay has ended warns if it is let go while open.
        for writer in self._writers:
            writer.close()
        super().cut()

    async def _accept(self, near_reader, near_writer):
        try:
            await super()._accept(near_reader, near_writer)
        except OSError:
            near_writer.close()

    async def _relay(self, reader, writer, gate):
        broken = False
        with suppress(OSError):
            while data := await reader.read(65536):
                # A stream that has lost bytes cannot go on.
                if not (broken := broken or self.silent):
                    writer.write(data)
        if not broken:
            writer.close()


class ServiceProcess:
    """`bellbloom run`, and a subscriber to it. Leaving the block kills it."""

    def __init__(self, folder, *settings, name="service"):
        self.address = f"ipc://{folder}/{name}.pub"
        self.archive = folder / "archive" / "sim.sqlite"
        settings += f"zmq.publish={self.address}", f"zmq.control=ipc://{folder}/{name}.ctl"
        settings += (f"archive.directory={self.archive.parent}",)
        main = "from bellbloom.ui.cli.main import main; main()"
        self._command = [sys.executable, "-c", main, "run", *(f"--set={s}" for s in settings)]

    def __enter__(self):
        self.subscriber = ZmqSubscriber(self.address, reconnect_ivl=10)
        self.process = subprocess.Popen(
            self._command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        )
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()
        self.subscriber.__exit__()

    async def stop(self):
        self.process.terminate()
        return await asyncio.to_thread(self.process.wait, DEADLINE_S)

    async def kill_after(self, delay_s):
        """Kill it, and return how long before that each reading arrived, by its run and seq."""
        arrived_s, end_s = {}, time.monotonic() + delay_s
        while time.monotonic() < end_s:
            for key in keys(self.subscriber.bodies("field")):
                arrived_s.setdefault(key, time.monotonic())
            await asyncio.sleep(0.01)
        assert self.process.poll() is None, self.process.stderr.read()
        self.process.kill()
        killed_s = time.monotonic()
        self.process.wait()
        return {key: killed_s - time_s for key, time_s in arrived_s.items()}
