"""The table of the real SDK against the emulator, on an ordinary bench, in real time."""

import asyncio
import math

import numpy as np

from bellbloom.config.settings import Settings
from bellbloom.dsp.filters.field import FieldFilter
from support.moku.emulated import emulated
from support.moku.moku_runs import driving
from support.record_trials import CONDITIONS, estimates
from support.runs import as_messages, mean

HEADER = (
    "Emulated Moku:Lab",
    "Layout",
    "First valid",
    "Estimated from the lock",
    "Valid",
    "Rms error",
    "Worst error",
)
# A label, the settings, the run's length, and when the valid share starts to count, if not at once.
ROWS = {
    "moku_spin": ("One spin in a `home`", {"room": "home"}, 25, None),
    "moku_rubidium": ("Rubidium", {"atoms": "rb87"}, 25, None),
    "moku_home": (
        "Rubidium in a `home`, drifting; valid from 30 s on",
        {**CONDITIONS, "atoms": "rb87", "room": "home"},
        60,
        30,
    ),
}


async def measure(sim, layout, duration_s, counted_s):
    """Return the first valid message's time, estimated and valid shares, rms and worst error."""
    bench = {"bench": "ordinary", "noise_v_rthz": 1e-6, "lockin_offset_v": 0.002}
    with emulated({**bench, **sim}, latency_s=0.02) as emulator:
        async with driving(emulator.address, {"layout": layout}) as session:
            await asyncio.sleep(duration_s)
        field_filter = FieldFilter(10, Settings().lock.max_sigma_nt)
        series = [series for block in session.blocks for series in block.series]
        intervals = [message for one in series for message in field_filter.push(one, None)]
        messages = as_messages(intervals, emulator.true_field_nt, session.calibrations)
    first_s = messages.time_s[messages.valid].min(initial=math.inf)
    counted = messages.between(first_s if counted_s is None else session.started_s + counted_s)
    shares = estimates(messages)["estimated"], mean(messages.valid[counted]) if counted.any() else 0
    return first_s - session.started_s, *shares, messages.rms_nt(), messages.worst_nt()


def rows(pool, options):
    """Run one at a time, on a machine that is otherwise idle."""
    for label, sim, *times_s in (ROWS[name] for name in options.picked(ROWS)):
        for layout in "lockin", "scope":
            sims = options.seeded({**sim, "field_nt": field_nt} for field_nt in (5717.7, 50_000))
            results = [asyncio.run(measure(sim, layout, *times_s)) for sim in sims]
            first_s, estimated, valid, rms_nt, worst_nt = np.array(results).T
            shares = f"{estimated.min():.1%}", f"{valid.min():.1%}"
            errors = f"{rms_nt.max():.2f} nT", f"{worst_nt.max():.2f} nT"
            yield label, f"`{layout}`", f"{first_s.max():.1f} s", *shares, *errors
