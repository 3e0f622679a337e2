"""Find the duty cycle and pump power of the steepest slope by measuring it, from the ridge.

The slope peaks where the pump about doubles the linewidth, and the signal's size there hardly
depends on the power. So one probe at another power shows its gain and about its best duty cycle.
"""

import math
from typing import NamedTuple

import numpy as np

from ....dsp.pump_curve import PumpCurve
from ...instrument import Drive
from ...sensor import MAX_DUTY, Dark, Rates, Rejected
from ..access import Access
from ..dwell import gather

# In half widths: small enough for any line to be straight, and large against a drifting field.
_STEP = 0.25
_DUTY_FACTOR = 1.5
_POWER_FACTOR = 2.0
# Longer pulses than this smear the phase; shorter ones need light that leaks through the switch.
_LONG_DUTY = 0.045
_MAX_STRIDES = 3
_STEPS = 4
# A change of power must gain this share of the slope.
_GAIN = 0.003


class Point(NamedTuple):
    """An operating point, its signal on resonance, and its slope in volts per rad/s."""

    pump_v: float
    duty: float
    size_v: float
    slope: float

    @property
    def width(self) -> float:
        return self.size_v / self.slope


class SlopeSearch:
    """Climb in duty cycle at one power, and then in power. `width` is roughly the line's Γ."""

    def __init__(self, access: Access, dark: Dark, width: float) -> None:
        self._access = access
        self._dark, self._width = dark, width

    async def climb(self, rates: Rates, duty: float, curve: PumpCurve, max_v: float) -> Point:
        """Return the best point."""
        best, bend, growth = await self._best_duty(duty, rates.pump_v)
        factor = _POWER_FACTOR if best.duty > _LONG_DUTY else 1 / _POWER_FACTOR
        rate = curve.rate_at(best.pump_v)
        pump_v = min(curve.voltage_for(rate * factor), max_v)
        if abs(pump_v - best.pump_v) < 0.02 * max_v or not curve.rate_at(pump_v):
            return best
        tried = await self._probe(min(best.duty * rate / curve.rate_at(pump_v), MAX_DUTY), pump_v)
        miss = min(max(math.log(tried.size_v / best.size_v) / growth, -0.7), 0.7)
        gain = tried.slope * math.exp(bend * miss**2) / best.slope - 1
        if gain < _GAIN:
            return best
        if gain > 5 * _GAIN and bend:
            # Where power matters this much, it moves the best size too. A second probe finds it.
            step = math.copysign(math.log(_DUTY_FACTOR), math.log(factor) - 4 * miss)
            other = await self._probe(min(tried.duty * math.exp(step), MAX_DUTY), pump_v)
            peak = step / 2 + math.log(other.slope / tried.slope) / (2 * bend * step)
            miss = -min(max(peak, -0.7), 0.7)
        size_v, slope = (
            tried.size_v * math.exp(-growth * miss),
            tried.slope * math.exp(bend * miss**2),
        )
        return Point(pump_v, min(tried.duty * math.exp(-miss), MAX_DUTY), size_v, slope)

    async def _best_duty(self, duty: float, pump_v: float) -> tuple[Point, float, float]:
        """Step the duty cycle until the slope falls on both sides, and interpolate the peak.

        Also return how the logarithms of slope and size go with that of the duty cycle: the first
        falls by `bend` times its square, and the second rises by `growth` times it.
        """
        points: dict[int, Point] = {}
        middle, around = 0, []
        for _ in range(_MAX_STRIDES):
            for place in (middle, middle - 1, middle + 1):
                if place not in points:
                    points[place] = await self._probe(
                        min(duty * _DUTY_FACTOR**place, MAX_DUTY), pump_v
                    )
            around = [points[middle + side] for side in (-1, 0, 1)]
            if (top := max(points, key=lambda place: points[place].slope)) == middle:
                break
            middle = top
        duties, sizes, slopes = np.log([point[1:] for point in around]).T
        if len(set(duties)) < 3 or (slope := np.polyfit(duties, slopes, 2))[0] >= 0:
            return points[middle], 0.0, 0.5
        peak = float(np.clip(-slope[1] / (2 * slope[0]), duties[0], duties[-1]))
        size = np.polyfit(duties, sizes, 2)
        best = np.exp([peak, np.polyval(size, peak), np.polyval(slope, peak)]).tolist()
        return Point(pump_v, *best), -slope[0], max(2 * size[0] * peak + size[1], 0.2)

    async def _probe(self, duty: float, pump_v: float) -> Point:
        """Measure a point from one dwell on either side of the resonance."""
        link, inverses, step = self._access.link, [], _STEP * self._width
        for side in (-1, 1):
            pwm_hz = self._access.larmor_hz(link.now()) + side * step / math.tau
            window = await link.apply(Drive(pwm_hz, duty, pump_v))
            block = await gather(link, window, 12 / self._width, 1, _STEPS)
            signal = block.volts - self._dark.offset_v
            if not signal.all():
                raise Rejected("the lock-in shows no signal")
            inverses.append(complex(np.mean(1 / signal)))
        # The signal's inverse is nearly straight in the detuning.
        size_v = 2 / abs(sum(inverses))
        return Point(pump_v, duty, size_v, abs(inverses[1] - inverses[0]) / (2 * step) * size_v**2)
