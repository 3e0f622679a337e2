"""The checks of the calibrated loop: the sweep, retunes, and the reading itself."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....controller.measurements.reference import measure_reference
from ....controller.measurements.report import calibrated
from ....controller.sensor import Rejected
from ....controller.tracking.lineshape import Lineshape
from ....dsp.filters.equaliser import Equaliser
from ....dsp.fitting.regression import weighted_mean
from ..bench import Bench
from ..departure import departure
from .finding import Finding

_RETUNES = 8
# In linewidths: too small to move the signal by itself.
_NUDGE = 0.003
_LEVEL_TOLERANCE = 0.01
_QUIET_STEPS = 30
_COMPARISONS = 5
# Readings before a ring-down, from which the field during it is foreseen.
_BEFORE_S = 0.45
# Of lock.max_sigma_nt. A comparison less certain than this shows nothing.
_VAGUEST = 10


async def calibration(bench: Bench) -> Finding:
    """Run the controller until it gives a valid reading, and report its calibration."""
    sigma_nt = await bench.loop.settle()
    found = bench.loop.calibration
    told, departs = (
        calibrated(bench.link.now(), "check", found, bench.settings.sensor),
        departure(found),
    )
    summary = (
        f"half width {found.width_hz:.0f} Hz at {told.pump_v:.3g} V and {told.duty:.1%} duty, "
        f"slope {1e3 * told.slope_v_per_nt:.3g} mV/nT, phase {told.phase_deg:.1f}°, "
        f"delay {1e6 * found.delay_s:.2f} µs{', Y inverted' * found.mirrored}; "
        f"a reading is valid to {sigma_nt:.2g} nT"
    )
    figures = {
        "width_hz": found.width_hz,
        "slope_v_per_nt": told.slope_v_per_nt,
        "phase_deg": told.phase_deg,
        "delay_s": found.delay_s,
        "mirrored": found.mirrored,
        "sigma_nt": sigma_nt,
        "departure": departs and departs._asdict(),
    }
    return Finding(True, f"{summary}; {departs}" if departs else summary, figures)


async def continuity(bench: Bench) -> Finding:
    """Look for a jump of the drive's phase across tiny retunes.

    A field, however it moves, leaves the signal's level at 1. A jump leaves the spins out of step
    with the drive, and the level swings until they have caught up.
    """
    if not bench.link.instrument.gapless:
        summary = "not measured, and of no consequence: no snapshot spans a retune"
        return Finding(True, summary, {"continuous": None})
    loop, quiet, swings = bench.loop, [], []
    for step in range(_RETUNES):
        await loop.fix()
        async with loop.lent():
            quiet.append(await _swing(bench, 0.0))
            swings.append(await _swing(bench, (-1) ** step * _NUDGE * loop.calibration.width_hz))
    limit = max(_LEVEL_TOLERANCE, 3 * float(np.median(quiet)))
    if limit >= 1:
        raise Rejected("the signal is too restless to show a phase jump")
    # A reset can land near the old phase by luck, and one swing can be chance.
    jumps = sum(swing > limit for swing in swings)
    summary = (
        f"{jumps} of {_RETUNES} retunes disturb the signal; it swings by up to {max(swings):.1%}"
    )
    figures = {"continuous": jumps < 2, "jumps": jumps, "swing": max(swings)}
    return Finding(jumps < 2, summary, figures)


async def agreement(bench: Bench) -> Finding:
    """Compare the line's centre, and the readings, with fresh ring-downs.

    On real atoms only the ring-down is unbiased: an eFID's frequency is pulled by F = 1, and the
    centre of the driven line by its skew, which the controller allows for.
    """
    await bench.loop.settle()
    found, gamma = bench.loop.calibration, bench.gamma_hz_per_nt
    dark_nt, sigma_nt = (hz / gamma for hz in await _ring_down(bench))
    estimate, pwm_hz = bench.loop.lock.estimate, bench.link.drive.pwm_hz
    residual_nt = estimate.used_zero_hz(pwm_hz) / gamma - dark_nt
    limit_nt, skew_nt = bench.settings.lock.max_sigma_nt, found.skew_hz / gamma
    if sigma_nt > min(_VAGUEST * limit_nt, skew_nt / 2):
        if found.wideband and found.one_spin and not bench.link.instrument.gapless:
            summary = (
                "not measured: snapshots cannot place a ring-down in this room's swings, so a "
                "light shift would go unseen"
            )
            return Finding(None, summary)
        raise Rejected(
            "ring-downs show nothing; the instrument does not record them, or the field is too "
            "restless for a comparison: shield the cell, or try again"
        )
    residual_sigma_nt = math.hypot(sigma_nt, estimate.used_sigma_hz(pwm_hz) / gamma)
    summary = f"line's centre − ring-down = {-dark_nt:+.3f} ± {sigma_nt:.3f} nT"
    figures = {
        "difference_nt": -dark_nt,
        "difference_nt_sigma": sigma_nt,
        "residual_nt": residual_nt,
        "residual_nt_sigma": residual_sigma_nt,
    }
    if found.one_spin:
        return Finding(abs(dark_nt) <= limit_nt + 3 * sigma_nt, summary, figures)
    summary += (
        f", as the line is not one spin's; anchored reading − ring-down = {residual_nt:+.3f} "
        f"± {residual_sigma_nt:.3f} nT"
    )
    anchored = abs(residual_nt) <= limit_nt + 3 * residual_sigma_nt
    return Finding(anchored and abs(dark_nt) <= 3 * math.hypot(skew_nt, sigma_nt), summary, figures)


async def _ring_down(bench: Bench) -> tuple[float, float]:
    """Return new ring-downs less the line's centre, in Hz, and the sigma of that."""
    loop, seen = bench.loop, []
    for _ in range(_COMPARISONS):
        await loop.record(_BEFORE_S)
        with suppress(Rejected):
            one = await measure_reference(loop.access, loop.lock.tracker, False)
            zero_hz = loop.lock.estimate.used_zero_hz(one.pwm_hz)
            seen.append((one.error_hz + zero_hz, one.sigma_hz))
    return weighted_mean(seen) if seen else (0.0, math.inf)


async def _swing(bench: Bench, step_hz: float) -> float:
    """Return the level's largest departure from its median across a retune, up to 1."""
    link, found = bench.link, bench.loop.calibration
    first = await link.read(link.now())
    equaliser = Equaliser(first.lowpass, first.dt_s, found.width, found.wideband)
    margin_s = (_QUIET_STEPS + equaliser.taps) / 2 * equaliser.step_s
    before = await link.read(link.now() + margin_s)
    if step_hz:
        await link.apply(replace(link.drive, pwm_hz=link.drive.pwm_hz + step_hz))
    after = await link.read(link.now() + equaliser.settling_s + margin_s)
    link.skip()
    if not after.follows(before.end_s):
        raise Rejected("the stream has a gap at a retune")
    signal = found.signal(np.concatenate((before.volts, after.volts)))
    level = Lineshape(found, link.drive.pwm_hz).invert(*equaliser(signal)).level
    if not np.isfinite(level).all():
        return 1.0
    return min(1.0, float(np.abs(level - np.median(level)).max()))
