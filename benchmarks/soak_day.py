"""Run the service through a simulated day of drift and accidents, with every output on."""

import argparse
import asyncio
import os
import tempfile
from pathlib import Path

from support.brokers import LocalBroker
from support.endurance import Endurance


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6


async def main(hours):
    with tempfile.TemporaryDirectory() as folder:
        broker = LocalBroker(Path(folder))
        try:
            await broker.start()
            await soak(hours, folder, broker.url)
        finally:
            broker.stop()


async def soak(hours, folder, url):
    trial = Endurance(
        3600 * hours,
        spacing_s=120,
        steps={3600 * hours / 3: 40, 3600 * hours / 2: -75},
        drift_ppm=50,
        sim={"drift": 0.15, "drift_s": 3600, "wander_nt": 50},
        zmq={"publish": f"ipc://{folder}/publish", "control": f"ipc://{folder}/control"},
        mqtt={"url": url},
        archive={"directory": folder},
    )
    running, sizes_mb = asyncio.create_task(trial.service.run()), []
    while not (await asyncio.wait([running], timeout=0.5))[0]:
        if trial.instrument.now() >= 3600:
            sizes_mb.append(resident_mb())
    running.result()
    print(f"{hours:g} simulated hours, {len(trial.jumps_s)} sudden changes")
    print(
        f"memory: {sizes_mb[0]:.1f} MB after the first hour, {max(sizes_mb):.1f} MB at most since"
    )
    print(f"valid samples: {trial.valid / trial.samples:.2%} of {trial.samples:,}")
    print(f"worst valid sample: {trial.worst_sample_nt:.2f} nT")
    print(f"worst valid `field` message: {trial.worst_field_nt:.2f} nT")
    print(f"worst departure from the system clock: {1e3 * trial.worst_clock_s:.2f} ms")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24, help="more than 1")
    asyncio.run(main(parser.parse_args().hours))
