"""The checks that take the atoms as their standard. They need a cell in a quiet, steady field."""

import math

import numpy as np

from ...controller.instrument import Pulse, SetupError, Widening
from ...controller.link import WIDE
from ...controller.sensor import Rejected
from ...dsp import fid
from ..commission.bench import Bench
from .answers import SLACK_S, Breach
from .bare_checks import Skipped
from .line import Line, drive_at, settled_v, sweep
from .watched import Watched

_LOWER_POWER = 0.75
_LEAST_RISE = 1.05
# Real atoms, and a detector that sees the pump, stay within these.
_WIDTH_FACTOR = 2.5
_LEAST_WIDENING = 0.2
_MOST_MISFIT = 0.15
_LEAST_THICKNESS = 0.05
_STEPS = 6
_LONG_S = 0.3
_CLEAR = 6.0
_WIDEN_SHARE = 0.05


async def efid(driver: Watched, bench: Bench) -> str:
    """Find the resonance from single pulses."""
    try:
        await bench.find()
    except Rejected as why:
        raise Breach(
            "signal",
            f"no trace shows the cell ({why}); offsets_s must be seconds from the pulse's rising "
            "edge, and the pump must be lit during the pulse and dark around it",
        ) from why
    return f"traces show precession at {bench.rates.larmor_hz:.0f} Hz"


async def power(driver: Watched, bench: Bench) -> str:
    """See whether the pump's rate follows its voltage."""
    found = bench.rates
    try:
        low, high = await bench.measure_at(_LOWER_POWER * found.pump_v, found.pumped_rate), found
    except Rejected:  # That is too little light to fit.
        if found.pump_v >= (max_v := bench.settings.pump.max_v):
            raise Skipped("only pump.max_v gives light enough to measure") from None
        low, high = found, await bench.measure_at(min(1.3 * found.pump_v, max_v), found.pumped_rate)
    words = " and ".join(f"{one.excess_rate:.0f} /s at {one.pump_v:.3g} V" for one in (low, high))
    if low.excess_rate > _LEAST_RISE * high.excess_rate:
        raise Breach("sign", f"more volts give less light: the pump's rate is {words}")
    if high.excess_rate < _LEAST_RISE * low.excess_rate:
        raise Breach(
            "pump limit",
            f"the pump's rate is {words}: pump_v is ignored or overdriven, so pump.max_v cannot "
            "protect the pump",
        )
    return f"the pump's rate is {words}"


async def resonance(driver: Watched, bench: Bench) -> str:
    """Hold the lock-in's line against the traces: its place, its shape, and its width by duty."""
    bench.rates = await bench.measure()
    duties = bench.duty, min(3 * bench.duty, 0.5)
    line, wider = [await sweep(bench, duty) for duty in duties]
    expected_hz, wider_hz = (bench.width(duty) / math.tau for duty in duties)
    away_hz = line.centre_hz - bench.rates.larmor_hz
    widths = (
        f"the line's half width is {line.width_hz:.0f} Hz at a duty of {duties[0]:.3f} and "
        f"{wider.width_hz:.0f} Hz at {duties[1]:.3f}, where the traces give {expected_hz:.0f} and "
        f"{wider_hz:.0f} Hz"
    )
    if line.stands_out:
        too_wide = line.width_hz > max(_WIDTH_FACTOR * expected_hz, wider.width_hz, abs(away_hz))
        if too_wide and line.misfit < _MOST_MISFIT:
            raise Breach("sign", f"the gate is inverted: {widths}; duty is the share that is lit")
        _check_shape(line, abs(away_hz) < 2 * expected_hz)
    if not (line.stands_out and abs(away_hz) < expected_hz / 2):
        place = f"its line at {line.centre_hz:.0f} Hz" if line.stands_out else "no line"
        raise Breach(
            "units",
            f"traces show the resonance at {bench.rates.larmor_hz:.0f} Hz, but the lock-in shows "
            f"{place}; pwm_hz is in hertz, duty a share from 0 to 1, and offsets_s in seconds, "
            "and the lock-in's reference must follow the gate",
        )
    widening = (wider.width_hz - line.width_hz) / (wider_hz - expected_hz)
    if not 1 / _WIDTH_FACTOR < line.width_hz / expected_hz < _WIDTH_FACTOR or (
        widening < _LEAST_WIDENING and wider_hz > 1.5 * expected_hz
    ):
        raise Breach(
            "units",
            f"{widths}; duty is a share from 0 to 1, and pump_v means the same to apply() as to "
            "capture()",
        )
    return (
        f"the lock-in's line lies {away_hz:+.0f} Hz from the traces' and is {line.width_hz:.0f} Hz "
        f"in half width; it turns {'left' if line.turns_left else 'right'}, and either will do"
    )


def _check_shape(line: Line, near: bool) -> None:
    if line.thickness < _LEAST_THICKNESS and (near or line.misfit > _MOST_MISFIT):
        raise Breach(
            "sign",
            "across the resonance the lock-in moves along a line, not a circle, so the sign of "
            "the detuning is lost; return X + iY, and not R or one of them alone",
        )
    if line.misfit > _MOST_MISFIT:
        raise Breach(
            "sign",
            f"across the resonance the lock-in misses a circle by {line.misfit:.0%}; X and Y must "
            "keep their signs, share one gain, and keep their phase through a retune",
        )


async def stamps(driver: Watched, bench: Bench) -> str:
    """Step across the line. By the samples' times, each step must lie within its `Window`."""
    link, width = bench.link, bench.width(bench.duty)
    drives = [drive_at(bench, side, bench.duty) for side in (-0.5, 1)]
    levels_v, scatter_v = [], 0.0
    for drive in drives:
        # The times are not to be trusted yet, so the levels are taken long after the command.
        await link.apply(drive)
        await link.read(driver.now() + _LONG_S)
        level_v, scatter_v = await settled_v(bench, drive)
        levels_v.append(level_v)
    if abs(levels_v[1] - levels_v[0]) <= _CLEAR * scatter_v:
        raise Skipped("a step across the line does not stand out of the noise")
    early_s, late_s = [], []
    for step in range(_STEPS):
        new_v, old_v = levels_v[step % 2], levels_v[1 - step % 2]
        driver.blocks[:] = driver.blocks[-1:]
        window = await link.apply(drives[step % 2])
        for _ in range(2):
            await link.read(driver.now() + 0.1)
        early, late = [0.0], [0.0]
        for block in driver.blocks:
            doubt_s = SLACK_S + 4 * block.time_sigma_s + block.dt_s
            settled_s = window.done_s + block.lowpass.settling_s(0.05) + 3 / width
            share = np.abs(block.volts - new_v) / abs(old_v - new_v)
            # A stale sample from before the last step is not an early one of this.
            fresh = block.times_s > window.sent_s - 0.15
            early += list(window.sent_s - doubt_s - block.times_s[fresh & (share < 0.3)])
            late += list(block.times_s[share > 0.5] - settled_s - doubt_s)
        early_s.append(max(early))
        late_s.append(max(late))
    if (least_s := sorted(late_s)[-_STEPS // 2]) > 0:
        raise Breach(
            "timing",
            f"a retune shows in the samples at least {1e3 * least_s:.0f} ms too late: apply() "
            "returns before the lock-in follows, Block.time_s is late, or Block.lowpass claims "
            "a faster filter than there is",
        )
    if (least_s := sorted(early_s)[-_STEPS // 2]) > 0:
        raise Breach(
            "timing",
            f"a retune shows in the samples at least {1e3 * least_s:.0f} ms before it was sent: "
            "Block.time_s is early, or Window.sent_s is taken after the command",
        )
    return "each retune shows in the samples within its Window"


async def ringdown(driver: Watched, bench: Bench) -> str:
    """End a running drive, and look for free precession at once."""
    rates, without = bench.rates, "; without ring-downs, real atoms give no valid readings"
    await settled_v(bench, drive_at(bench, 0, bench.duty))
    span_s = 4 / rates.dark_rate
    try:
        trace = await bench.link.capture(Pulse(0, 0, rates.pump_v, span_s, 4 * rates.larmor_hz))
    except (SetupError, Breach) as error:
        declined = SetupError, ValueError, ArithmeticError, NotImplementedError
        if not isinstance(error, SetupError) and not isinstance(error.__cause__, declined):
            raise
        raise Skipped(f"capture() declines a pulse with no rest and no width{without}") from None
    kept = (trace.offsets_s > 0.6 / rates.dark_rate) & (trace.offsets_s < span_s)
    try:
        found = fid.fit(trace.offsets_s[kept], trace.volts[kept])
    except fid.FitRejected:
        raise Skipped(f"no precession shows after the drive's end{without}") from None
    if abs(found.larmor_hz - rates.larmor_hz) > bench.width(bench.duty) / math.tau:
        raise Breach(
            "units",
            f"a ring-down shows {found.larmor_hz:.0f} Hz, and a pulse {rates.larmor_hz:.0f} Hz; "
            "offsets_s must be seconds from the end of the drive",
        )
    return f"precession at {found.larmor_hz:.0f} Hz follows the end of the drive"


async def widen(driver: Watched, bench: Bench) -> str:
    """Change the bandwidth, which must leave the signal as it is."""
    if not isinstance(driver.driver, Widening):
        raise Skipped("the driver has no widen(), which is optional")
    centre = drive_at(bench, 0, bench.duty)
    side_v, _ = await settled_v(bench, drive_at(bench, 1, bench.duty))
    levels_v, corners_hz = [], []
    for factor in 1, WIDE, 1:
        await driver.call("widen", factor)
        driver.restart()
        levels_v.append((await settled_v(bench, centre))[0])
        corners_hz.append(driver.blocks[-1].lowpass.corner_hz)
    # Taking the mean of before and after cancels a drift.
    change = abs(levels_v[1] - (levels_v[0] + levels_v[2]) / 2) / abs(levels_v[0] - side_v)
    if change > _WIDEN_SHARE:
        raise Breach(
            "units", f"widen() moves the signal by {change:.0%}; gain, phase and offset must stay"
        )
    if not math.isclose(corners_hz[0], corners_hz[2], rel_tol=0.01):
        raise Breach("units", "widen(1) must return to the corner that the lock-in opened with")
    return f"the corner goes from {corners_hz[0]:.4g} to {corners_hz[1]:.4g} Hz at the same gain"
