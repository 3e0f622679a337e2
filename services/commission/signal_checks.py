"""The checks of the lock-in's raw output: its level, its reference and its pick-up."""

import cmath
import math
from dataclasses import replace

from ...controller.instrument import Drive
from ...dsp import bloch
from .bench import Bench, Level
from .finding import Finding

# Any PLL follows this duty cycle, so a fault seen here is not the reference's.
_EASY_DUTY = 0.25
_LOW_DUTIES = (0.02, 0.01)
_REPEATS = 3
_MOST_OF_RANGE = 0.9
_LEAST_SNR = 50.0
# Loose, since the field moves meanwhile. A lock-in that has lost its reference is far beyond them.
_WORST_LEVEL_RATIO = 1.5
_WORST_SLIP_RAD = 0.5


async def signal(bench: Bench) -> Finding:
    """Compare the signal on resonance with the input's range and with the noise."""
    await bench.darken()
    size_v = await _operating_v(bench)
    share, noise_v = size_v / bench.link.instrument.full_scale_v, bench.dark.noise_v
    summary = f"{1e3 * size_v:.4g} mV, {share:.1%} of the input range; noise {1e6 * noise_v:.3g} µV"
    figures = {"signal_v": size_v, "range_fraction": share, "noise_v": noise_v}
    if share > _MOST_OF_RANGE:
        remedy = "the input is about to clip; lower the detector's gain or widen the input range"
        return Finding(False, summary, figures, remedy)
    return Finding(size_v > _LEAST_SNR * noise_v, summary, figures)


async def low_duty(bench: Bench) -> Finding:
    """Lower the duty cycle until the signal's size or phase shows that the reference is lost."""
    gain_v = abs((await _resonate(bench, _EASY_DUTY)).volts) / _model(bench, _EASY_DUTY)
    # The operating point moves as the cell and the field do, so it needs a margin.
    needed = bench.duty / 2
    lowest, fault = None, ""
    for duty in bench.duty, needed, *(duty for duty in _LOW_DUTIES if duty < needed):
        if fault := await _reference_fault(bench, duty, gain_v):
            break
        lowest = duty
    held = [f"holds down to {lowest:.1%} duty"] if lowest else []
    summary = "; ".join(filter(None, [*held, fault, f"{needed:.1%} is needed"]))
    figures = {"lowest_duty": lowest, "needed_duty": needed}
    return Finding(lowest is not None and lowest <= needed, summary, figures)


async def pickup(bench: Bench) -> Finding:
    """Measure what the running drive adds to the lock-in's output when it gives no light.

    In quadrature to a signal A, a pick-up p moves the resonance by p/A of a linewidth.
    """
    size_v = await _operating_v(bench)
    drive = Drive(bench.link.drive.pwm_hz, bench.duty, 0.0)
    still = await bench.dwell(replace(drive, duty=0.0))
    running = await bench.dwell(drive)
    pickup_v = abs(running.volts - still.volts)
    sigma_v = math.hypot(running.sigma_v, still.sigma_v)
    nt_per_v = bench.width(bench.duty) / math.tau / bench.gamma_hz_per_nt / size_v
    summary = (
        f"{1e6 * pickup_v:.0f} ± {1e6 * sigma_v:.0f} µV, "
        f"which would shift the reading by up to {pickup_v * nt_per_v:.3f} nT"
    )
    figures = {"pickup_v": pickup_v, "pickup_v_sigma": sigma_v, "error_nt": pickup_v * nt_per_v}
    certain_nt = (pickup_v - 3 * sigma_v) * nt_per_v
    return Finding(certain_nt <= bench.settings.lock.max_sigma_nt / 2, summary, figures)


async def _reference_fault(bench: Bench, duty: float, gain_v: float) -> str:
    """Return what is wrong at a duty cycle, if anything."""
    # An oscillator that runs free at the right frequency shows only in a phase that slips.
    levels = [await _resonate(bench, duty) for _ in range(_REPEATS)]
    for level in levels:
        ratio = abs(level.volts) / (gain_v * _model(bench, duty))
        if not 1 / _WORST_LEVEL_RATIO < ratio < _WORST_LEVEL_RATIO:
            return f"at {duty:.1%} the signal is {ratio:.0%} of the model's"
        if not level.steady:
            return f"at {duty:.1%} the signal is not steady"
    slip = max(abs(cmath.phase(level.volts / levels[0].volts)) for level in levels)
    if slip > _WORST_SLIP_RAD:
        return f"at {duty:.1%} the phase slips by {math.degrees(slip):.0f}°"
    return ""


async def _operating_v(bench: Bench) -> float:
    """Return the amplitude at the operating point, without relying on the reference there."""
    level = await _resonate(bench, _EASY_DUTY)
    return abs(level.volts) * _model(bench, bench.duty) / _model(bench, _EASY_DUTY)


async def _resonate(bench: Bench, duty: float) -> Level:
    """Return the signal, less the offset, at the frequency of a fresh free precession."""
    fix, _ = await bench.precess()
    level = await bench.dwell(Drive(fix.larmor_hz, duty, bench.rates.pump_v))
    return replace(level, samples=level.samples - bench.dark.offset_v)


def _model(bench: Bench, duty: float) -> float:
    rates = bench.rates
    cell = rates.dark_rate, rates.pumped_rate, rates.larmor_hz
    return abs(complex(bloch.lockin_response(*cell, rates.larmor_hz, duty)))
