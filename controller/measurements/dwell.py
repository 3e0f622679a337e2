"""Gather the lock-in's samples at one drive, once they have settled."""

import math
from dataclasses import replace

import numpy as np

from ..instrument import Block, Window
from ..link import Link
from ..sensor import Dark, Rejected

# In steps of the equaliser, its own taps aside. A dwell also lasts a while, for the noise's sake.
DWELL_STEPS = 14
_MIN_DWELL_STEPS = 8
_DWELL_S = 0.014
_MAX_READS = 12


async def measure_dark(link: Link, dark_rate: float) -> Dark:
    """Measure the lock-in's offset, once the spins have come to rest."""
    window = await link.apply(replace(link.drive, duty=0.0))
    block = await gather(link, window, 12 / dark_rate)
    volts = block.volts
    noise_v = float(volts.std(ddof=1)) / math.sqrt(2)
    changes = np.abs(np.diff(volts))
    # With no noise at all, the spins' last ringing changes too, but ever less.
    early, late = (half.mean() for half in np.array_split(changes, 2))
    dithered = bool(changes.all() and late > 0.35 * early)
    repeats = float(np.mean(changes == 0))
    return Dark(complex(volts.mean()), noise_v, block.lowpass, repeats, dithered)


async def gather(
    link: Link, window: Window, rest_s: float, taps: int = 7, steps: int = DWELL_STEPS
) -> Block:
    """Return sound samples from after a command has settled, for an equaliser of so many taps."""
    pending: Block | None = None
    until_s = window.done_s + rest_s
    for _ in range(_MAX_READS):
        block = await link.read(until_s)
        link.skip()
        if pending is not None and block.follows(pending.end_s):
            block = replace(pending, volts=np.concatenate((pending.volts, block.volts)))
        step_s = max(block.dt_s, 1 / (2 * block.lowpass.corner_hz))
        settled_s = window.done_s + max(rest_s, block.lowpass.settling_s(1e-5))
        first = max(0, math.ceil((settled_s - block.time_s) / block.dt_s))
        first_s = block.time_s + first * block.dt_s
        pending = replace(block, time_s=first_s, volts=block.volts[first:])
        wanted = max(steps, round(steps / DWELL_STEPS * _DWELL_S / step_s))
        found = len(pending.volts) * block.dt_s / step_s - taps + 1
        if found >= (wanted if link.instrument.gapless else _MIN_DWELL_STEPS):
            break
        until_s = max(settled_s, pending.time_s) + (wanted + taps - 1) * step_s
    else:
        raise Rejected("the lock-in gives too few samples")
    return checked(link, pending)


async def extend(link: Link, block: Block, duration_s: float) -> list[Block]:
    """Go on from a block until it lasts a time. Snapshots come as blocks of their own."""
    blocks, until_s = [block], block.time_s + duration_s
    while link.now() < until_s:
        blocks.append(checked(link, await link.read(until_s)))
        link.skip()
    return joined(blocks)


def joined(blocks: list[Block]) -> list[Block]:
    """Join the blocks that follow each other, and drop those that are empty."""
    runs: list[Block] = []
    for block in blocks:
        if runs and block.dt_s == runs[-1].dt_s and block.follows(runs[-1].end_s):
            runs[-1] = replace(runs[-1], volts=np.concatenate((runs[-1].volts, block.volts)))
        elif len(block.volts):
            runs.append(block)
    return runs


def checked(link: Link, block: Block) -> Block:
    """Return a block, unless it is not finite or clips."""
    size_v = np.abs(block.volts).max(initial=0)
    if not np.isfinite(size_v):
        raise Rejected("the lock-in's data are not finite")
    if size_v >= 0.98 * link.instrument.full_scale_v:
        raise Rejected("the lock-in's input clips; lower the detector's gain or widen the range")
    return block
