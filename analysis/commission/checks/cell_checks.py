"""The checks that need no lock-in signal: the link to the instrument, the cell and the pump."""

import itertools
import math
import statistics

from ....controller.instrument import Drive
from ....controller.sensor import Rates, Rejected
from ....dsp import ridge
from ..bench import Bench
from .finding import Finding

_COMMANDS = 7
_WORST_LATENCY_S = 0.5
_PUMP_POWERS = (0.2, 0.4, 0.6, 0.8, 1.0)
_LEAST_RISE = 1.1
# Of the slope on the ridge.
_LEAST_SLOPE = 0.8
_MORE_LIGHT = "give the pump more light, or raise pump.max_v if the modulator can take it"


async def settings(bench: Bench) -> Finding:
    """State the limits. Settings that are not valid never get this far."""
    max_v, servo = bench.settings.pump.max_v, bench.settings.servo
    search = f"{servo.min_hz / 1e3:g} to {servo.max_hz / 1e3:g} kHz"
    return Finding(True, f"valid; pump at most {max_v:g} V, search from {search}")


async def connection(bench: Bench) -> Finding:
    """Open the instrument."""
    start_s = bench.link.now()
    await bench.link.open()
    open_s, gapless = bench.link.now() - start_s, bench.link.instrument.gapless
    data = "a gapless stream" if gapless else "snapshots"
    summary = f"open in {open_s:.1f} s; the lock-in gives {data}"
    return Finding(True, summary, {"open_s": open_s, "gapless": gapless})


async def latency(bench: Bench) -> Finding:
    """Time retunes of a running drive, at zero pump voltage."""
    link, spans_s = bench.link, []
    await link.apply(Drive(40e3, 0.5, 0.0))
    for step in range(1, _COMMANDS + 1):
        window = await link.apply(Drive(40e3 + step, 0.5, 0.0))
        spans_s.append(window.done_s - window.sent_s)
        await link.drain()
    median_s, worst_s = statistics.median(spans_s), max(spans_s)
    summary = f"a retune takes {1e3 * median_s:.0f} ms, at worst {1e3 * worst_s:.0f} ms"
    return Finding(
        median_s <= _WORST_LATENCY_S, summary, {"median_s": median_s, "worst_s": worst_s}
    )


async def efid(bench: Bench) -> Finding:
    """Find the resonance and fit its transient."""
    await bench.find()
    rates = bench.rates
    field_nt = rates.larmor_hz / bench.gamma_hz_per_nt
    summary = (
        f"{rates.larmor_hz:.1f} Hz ({field_nt:.1f} nT), W0 = {rates.dark_rate:.0f} "
        f"± {rates.dark_rate_sigma:.2g} /s, signal-to-noise ratio {rates.snr:.0f}"
    )
    if rates.excess_decay is not None:
        summary += "; a second line shows, as F = 1 gives, so these figures are rough"
    names = "larmor_hz", "dark_rate", "dark_rate_sigma", "snr", "reduced_chi2"
    figures = {name: getattr(rates, name) for name in names}
    return Finding(True, summary, figures | {"field_nt": field_nt})


async def pump(bench: Bench) -> Finding:
    """Measure W against voltage, and move to the ridge or as near as `pump.max_v` allows."""
    start = bench.rates
    try:
        best = ridge.operating_point(start.dark_rate, start.larmor_hz)
    except ridge.OutsideTable as error:
        return Finding(False, str(error), remedy="raise the field, or set the pump's power by hand")
    points = await _pump_curve(bench, best.pumped_rate)
    curve = ", ".join(f"{point.pumped_rate:.0f} at {point.pump_v:.3g} V" for point in points)
    figures = {
        "curve": [{"pump_v": point.pump_v, "pumped_rate": point.pumped_rate} for point in points],
        "ridge_rate": best.pumped_rate,
    }
    if len(points) < 2 and all(point.pumped_rate < best.pumped_rate for point in points):
        summary = f"too few voltages give light enough to measure W: {curve or 'none'}"
        return Finding(False, summary, figures, _MORE_LIGHT)
    if not _rises(points):
        return Finding(False, f"W does not rise with the voltage: {curve}", figures)

    bench.rates = min(points, key=lambda point: abs(point.pumped_rate - best.pumped_rate))
    await bench.tune()
    rates = bench.rates
    share = ridge.point_at(rates.dark_rate, rates.pumped_rate, rates.larmor_hz).slope_s
    share /= best.slope_s
    limited = rates.pump_v >= bench.settings.pump.max_v and rates.pumped_rate < best.pumped_rate
    reach = f"is out of reach: {share:.0%} of its slope" if limited else "is reached"
    summary = (
        f"W in 1/s is {curve}; the ridge, {best.pumped_rate:.0f} /s, {reach} "
        f"at {rates.pump_v:.3g} V and {bench.duty:.1%} duty"
    )
    figures |= {"pump_v": rates.pump_v, "duty": bench.duty, "limited": limited}
    return Finding(share >= _LEAST_SLOPE, summary, figures | {"slope_fraction": share}, _MORE_LIGHT)


async def _pump_curve(bench: Bench, ridge_rate: float) -> list[Rates]:
    """Raise the voltage in steps, and stop once the ridge is safely passed."""
    start, curve, points = bench.rates, bench.optimiser.curve, []
    for power in _PUMP_POWERS:
        pump_v = power * bench.settings.pump.max_v
        expected = start.dark_rate + start.excess_rate * (pump_v / start.pump_v) ** 2
        try:
            points.append(await bench.measure_at(pump_v, expected))
        except Rejected:
            if not points:
                continue  # Below the modulator's threshold there is nothing to fit.
            if points[-1].pumped_rate < ridge_rate:
                raise
            break
        curve.learn(pump_v, points[-1].excess_rate)
        if len(points) >= 3 and points[-1].pumped_rate > ridge_rate:
            break
    return points


def _rises(points: list[Rates]) -> bool:
    """Return whether W rises overall, and nowhere falls by more than its uncertainty explains."""
    if len(points) > 1 and points[-1].excess_rate < _LEAST_RISE * points[0].excess_rate:
        return False
    return all(
        low.excess_rate - high.excess_rate
        < 0.05 * low.excess_rate + 3 * math.hypot(low.pumped_rate_sigma, high.pumped_rate_sigma)
        for low, high in itertools.pairwise(points)
    )
