"""The check of the room: how far the field swings, at what frequency, and what that costs."""

import math

import numpy as np

from ....controller.sensor import MAX_DUTY, WIDEST_LINE, Rejected
from ..bench import Bench
from ..tone import Tone, strongest_tone
from .finding import Finding

_LISTEN_S = 1.5
_SHOTS = 8
_SOURCES = (50.0, "mains"), (60.0, "mains"), (16.7, "a railway")
_SOURCE_TOLERANCE = 0.04
_REMEDY = "shield the cell, move it away from the wiring, or give the pump more light"


async def room(bench: Bench) -> Finding:
    """Lock as the service does, and measure the field's quick changes in the readings."""
    loop, gamma = bench.loop, bench.gamma_hz_per_nt
    try:
        await loop.acquire()
        runs = await loop.record(_LISTEN_S)
    except Rejected:
        return await _without_lock(bench)
    found, optimiser = loop.calibration, loop.lock.survey.optimiser
    swing, tone = loop.lock.tracker.meter.room, strongest_tone(runs)
    widened, best_width = optimiser.widened, optimiser.best_width
    ratio = optimiser.width / best_width
    line = f"is widened {ratio:.1f} times for it" if widened else "need not be widened"
    summary = (
        f"the field swings by {swing.rms_hz / gamma:.1f} nT rms; {_describe(tone, gamma)}; "
        f"the line {line}" + ", and the lock-in has its wide band" * bench.link.wide
    )
    if found.wideband and not bench.link.instrument.gapless:
        span_s = max(np.ptp(times_s) for times_s, _ in runs)
        summary += f"; snapshots hide or misplace tones below {1 / span_s:.0f} Hz"
    figures = {
        "swing_nt": swing.rms_hz / gamma,
        "tone_hz": tone and tone.hz,
        "tone_nt": tone and tone.rms / gamma,
        "widened": widened,
    }
    if optimiser.widest:
        try:
            await loop.settle()
        except Rejected:
            summary += f"; no reading is valid: {_beyond(found.width_hz / gamma)}"
            return Finding(False, summary, figures, _REMEDY)
    return Finding(True, summary, figures)


async def _without_lock(bench: Bench) -> Finding:
    """Judge the room by the scatter of eFIDs. If it is blameless, later checks find why."""
    gamma, shots_hz = bench.gamma_hz_per_nt, []
    async with bench.loop.lent():
        for shot in range(_SHOTS):
            # Shots at an even pace could all meet the hum at one phase.
            await bench.link.instrument.wait(0.003 * shot)
            shots_hz.append((await bench.measure()).larmor_hz)
    rms_hz = float(np.std(shots_hz, ddof=1))
    widest_hz = min(bench.width(MAX_DUTY) / math.tau, WIDEST_LINE * bench.rates.larmor_hz)
    summary = f"no lock; by {_SHOTS} eFIDs the field swings by about {rms_hz / gamma:.0f} nT rms"
    figures = {"swing_nt": rms_hz / gamma, "tone_hz": None, "tone_nt": None, "widened": None}
    if math.sqrt(2) * rms_hz > widest_hz:
        return Finding(False, f"{summary}; {_beyond(widest_hz / gamma)}", figures, _REMEDY)
    return Finding(True, f"{summary}, which the line can hold", figures)


def _beyond(width_nt: float) -> str:
    return f"the room is beyond the sensor, whose widest line is ±{width_nt:.0f} nT"


def _describe(tone: Tone | None, gamma_hz_per_nt: float) -> str:
    if tone is None:
        return "no tone stands out"
    near = (name for hz, name in _SOURCES if abs(tone.hz / hz - 1) < _SOURCE_TOLERANCE)
    size = f"{tone.rms / gamma_hz_per_nt:.3g} nT rms at {tone.hz:.1f} Hz"
    return f"the strongest tone is {size}" + "".join(f" ({name})" for name in near)
