"""The paper's hardware measurement: the dispersive curve, and slope against duty cycle.

The paper's field stood still. Here a locked reading at the operating point comes before and after
every dwell, and the detuning counts from the Larmor frequency interpolated between the two.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import Polynomial

from ...controller.instrument import Drive
from ...controller.sensor import Rates, Rejected
from .bench import Bench
from .comparison import Comparison, Model, Point, Slope
from .departure import departure
from .level import Level
from .loop import AVERAGE_S, Fix

# In half widths, and closer together where the curve is steep.
_DETUNINGS = (-3, -2.2, -1.5, -1, -0.7, -0.45, -0.2, 0, 0.2, 0.45, 0.7, 1, 1.5, 2.2, 3)
_DUTIES = (0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8)
_MEASUREMENTS = 6
# Enough to outlast a passing vehicle.
_ATTEMPTS = 12
# Of the finite difference's step: how far the field may stray from its forecast in one dwell.
_WORST_SURPRISE = 0.3
# The relative second difference of the signal's inverse, which is zero on a Lorentzian.
_WORST_BEND = 0.1


async def run_scan(bench: Bench, progress: Callable[[float], object]) -> Comparison:
    """Measure at the controller's pump voltage, and report the share done. The caller closes."""
    await bench.link.open()
    await bench.find()
    await bench.loop.settle()
    found = bench.loop.calibration
    # The controller is content with rough rates, which its sweep refines. The model is not.
    bench.rates, bench.duty = found.rates, found.duty
    async with bench.loop.lent():
        bench.rates = _mean([await bench.measure() for _ in range(_MEASUREMENTS)])
    model, total = Model(bench.rates), len(_DETUNINGS) + 3 * len(_DUTIES)
    probe = _Probe(bench, model, lambda dwells: progress(dwells / total))
    await probe.start()

    span_hz = float(model.span_hz(probe.larmor_hz, bench.duty))
    curve = [await probe.measure(bench.duty, detuning * span_hz) for detuning in _DETUNINGS]
    middle = _DETUNINGS.index(0)
    turn = _zeroing(_interpolate(curve[middle - 1 : middle + 2], 0))
    curve = [replace(point, volts=point.volts * turn) for point in curve]

    slopes, notes = [], []
    for duty in _DUTIES:
        step_hz = float(model.step_hz(probe.larmor_hz, duty))
        try:
            points = [await probe.measure(duty, sign * step_hz) for sign in (-1, 0, 1)]
            slopes.append(_slope(points, duty, step_hz))
        except _Unsteady as reason:
            notes.append(f"no slope at {duty:.0%} duty: {reason}")
    if len(slopes) < len(_DUTIES) / 2:
        raise Rejected(notes[-1])
    return Comparison(model, bench.duty, curve, slopes, notes, departure(found))


class _Unsteady(Rejected):
    """One point cannot be measured, though others may."""


class _Probe:
    """Dwell at detunings from a resonance that moves."""

    def __init__(self, bench: Bench, model: Model, progress: Callable[[int], object]) -> None:
        self._bench, self._model, self._progress = bench, model, progress
        self._fixes: list[Fix] = []
        self._lead_s = AVERAGE_S / 2
        self._dwells = 0

    @property
    def larmor_hz(self) -> float:
        return self._fixes[-1].larmor_hz

    async def start(self) -> None:
        """Learn where the resonance is, and how fast it moves."""
        self._fixes = [await self._bench.loop.fix() for _ in range(2)]

    async def measure(self, duty: float, detuning_hz: float) -> Point:
        """Return a point close to a detuning, measuring again if the field did the unexpected."""
        self._progress(self._dwells)
        self._dwells += 1
        for _ in range(_ATTEMPTS):
            if point := await self._attempt(duty, detuning_hz):
                return point
        raise _Unsteady("the field changes too erratically")

    async def _attempt(self, duty: float, detuning_hz: float) -> Point | None:
        bench, loop = self._bench, self._bench.loop
        found, forecast, sent_s = loop.calibration, _line(*self._fixes[-2:]), bench.link.now()
        pwm_hz = forecast(sent_s + self._lead_s) + detuning_hz
        async with loop.lent():
            blocks = await bench.dwell(Drive(pwm_hz, duty, bench.rates.pump_v))
        # The pump's own light on the detector is no part of the line.
        light_v = found.gain_at(pwm_hz) * replace(found, duty=duty).light_response
        blocks = [replace(block, volts=found.signal(block.volts)) for block in blocks]
        level = Level.of(blocks, light_v, bench.width(duty), found.wideband)
        self._lead_s = level.time_s - sent_s
        try:
            self._fixes.append(after := await loop.fix())
        except Rejected:
            await loop.settle()
            await self.start()
            return None
        surprise_hz = abs(after.larmor_hz - forecast(after.time_s))
        if surprise_hz > _WORST_SURPRISE * self._model.step_hz(after.larmor_hz, duty):
            return None
        if not level.steady:
            raise _Unsteady("the signal is not steady; the lock-in may have lost its reference")
        volts, sigma_v = level.at_mean_field()
        # The cables' delay turns the phase with frequency, which is not the atoms' doing.
        volts *= cmath.exp(1j * math.tau * (pwm_hz - self._model.rates.larmor_hz) * found.delay_s)
        larmor_hz = _line(*self._fixes[-2:])(level.time_s)
        # At worst the surprise was a step, which the interpolation misses by half.
        doubt_v = abs(volts) * math.tau * surprise_hz / 2 / bench.width(duty)
        return Point(larmor_hz, pwm_hz - larmor_hz, volts, math.hypot(sigma_v, doubt_v))


def _mean(measured: list[Rates]) -> Rates:
    """Average W0 and W. What their scatter does not explain of a sigma is misfit, and stays."""
    changes = {}
    for name in "dark_rate", "pumped_rate":
        values = np.array([getattr(rates, name) for rates in measured])
        sigma = np.mean([getattr(rates, f"{name}_sigma") for rates in measured])
        changes[name] = float(values.mean())
        variance = values.var(ddof=1)
        changes[f"{name}_sigma"] = math.sqrt(max(sigma**2 - variance, 0) + variance / len(values))
    return replace(measured[-1], **changes)


def _line(first: Fix, second: Fix) -> Callable[[float], float]:
    rate = (second.larmor_hz - first.larmor_hz) / (second.time_s - first.time_s)
    return lambda time_s: second.larmor_hz + rate * (time_s - second.time_s)


def _interpolate(points: list[Point], detuning_hz: float) -> complex:
    """Return the signal between three points, by way of its inverse, which is nearly straight."""
    inverse = Polynomial.fit(
        [point.detuning_hz for point in points], [1 / point.volts for point in points], 2
    )
    return 1 / complex(inverse(detuning_hz))


def _zeroing(resonant_v: complex) -> complex:
    return abs(resonant_v) / resonant_v


def _slope(points: list[Point], duty: float, step_hz: float) -> Slope:
    """Zero the phase on resonance, and take the central difference of Y."""
    below, resonant, above = (_interpolate(points, sign * step_hz) for sign in (-1, 0, 1))
    if abs(resonant / below + resonant / above - 2) > _WORST_BEND:
        raise _Unsteady("the phase is not repeatable; the field jumped, or the reference is lost")
    fall_v = ((below - above) * _zeroing(resonant)).imag
    sigma_v = math.hypot(points[0].sigma_v, points[2].sigma_v)
    return Slope(
        points[1].larmor_hz, duty, step_hz, fall_v / (2 * step_hz), sigma_v / (2 * step_hz)
    )
