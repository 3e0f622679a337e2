"""Gather the lock-in data for a calibration: its offset in the dark, then dwells on the line."""

import asyncio
import math
from dataclasses import replace

import numpy as np

from ..dsp import bloch
from ..dsp.equaliser import Equaliser
from . import circle
from .calibration import Calibration, Dark, Rates, Rejected
from .instrument import Block, Drive, Window
from .link import Link
from .servo import Servo

# In linewidths. Symmetric in time, so that steady drifts cancel, and ending on resonance.
_DETUNINGS = (0.0, 0.8, -0.8, 0.8, 0.0)
_DWELL_STEPS = 16
_MIN_DWELL_STEPS = 8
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
    restless = bool(changes.all() and late > 0.35 * early)
    return Dark(complex(volts.mean()), noise_v, float(np.mean(changes == 0)), restless)


async def sweep(link: Link, servo: Servo, rates: Rates, dark: Dark, duty: float) -> Calibration:
    """Step the drive across the resonance, following the field as it moves, and fit the result."""
    width = bloch.linewidth(rates.dark_rate, rates.pumped_rate, duty)
    servo.width_hz = width / math.tau
    dwells: list[circle.Dwell] = []
    lead_s, seen_s = 0.03, -math.inf
    for detuning in _DETUNINGS:
        sent_s = link.now()
        centre_hz = servo.predict(sent_s + lead_s)
        pwm_hz = centre_hz + detuning * min(servo.width_hz, 0.15 * centre_hz)
        window = await link.apply(Drive(pwm_hz, duty, rates.pump_v))
        block = await gather(link, window, 3 / width)
        block = replace(block, volts=block.volts - dark.offset_v)
        dwells.append(_equalise(block, pwm_hz, width, link.instrument.gapless))
        lead_s = float(dwells[-1].times_s.mean()) - sent_s
        if len(dwells) > 1:
            rough = circle.sketch(dwells, servo.width_hz)
            unseen = rough.times_s > seen_s
            servo.observe(rough.times_s[unseen], rough.larmor_hz[unseen])
            seen_s = rough.times_s[-1]
    return await asyncio.to_thread(circle.fit, dwells, rates, dark, duty)


async def gather(link: Link, window: Window, rest_s: float) -> Block:
    """Return a run of sound samples from after a command has settled."""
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
        pending = replace(
            block, time_s=block.time_s + first * block.dt_s, volts=block.volts[first:]
        )
        steps = len(pending.volts) * block.dt_s / step_s - Equaliser.TAPS + 1
        if steps >= (_DWELL_STEPS if link.instrument.gapless else _MIN_DWELL_STEPS):
            break
        until_s = max(settled_s, pending.time_s) + (_DWELL_STEPS + Equaliser.TAPS) * step_s
    else:
        raise Rejected("the lock-in gives too few samples")
    size_v = np.abs(pending.volts).max()
    if not np.isfinite(size_v):
        raise Rejected("the lock-in's data are not finite")
    if size_v >= 0.98 * link.instrument.full_scale_v:
        raise Rejected("the lock-in's input clips; lower the detector's gain or widen the range")
    return pending


def _equalise(block: Block, pwm_hz: float, width: float, coherent: bool) -> circle.Dwell:
    equaliser = Equaliser(block.lowpass, block.dt_s, width)
    z, u = equaliser(block.volts)
    if not z.all():
        raise Rejected("the lock-in shows no signal")
    times_s = block.times_s[equaliser.before :][: len(z)]
    stride = equaliser.stride
    return circle.Dwell(pwm_hz, times_s[::stride], z[::stride], u[::stride], coherent)
