"""Choose the duty cycle and pump voltage, for the best slope or for the room, and get there."""

import math
from dataclasses import replace

from ....dsp import bloch, ridge
from ....dsp.pump_curve import PumpCurve
from ...sensor import MAX_DUTY, WIDEST_LINE, Calibration, Dark, Rates, Rejected
from ..access import Access
from .leak import Leak
from .shots import measure_rates
from .slope_search import Point, SlopeSearch

# Relative errors in W − W0: as close as an eFID can tell, and far enough to cost slope.
_ARRIVED, _ASTRAY = 0.02, 0.15
# A move costs a second of readings, so it must gain this share of the slope.
_WORTHWHILE_GAIN = 0.004
_MAX_MOVES = 6
# A line that was not set by the model is left alone until W0 or W − W0 has changed by this much.
_CHANGED = 0.25
# A line is widened by its duty cycle up to the first, then by power, and then by duty cycle again.
_EASY_DUTY = 0.25


class Optimiser:
    """Steer the pump's rate through the learnt curve, within `pump.max_v`."""

    def __init__(self) -> None:
        self.curve = PumpCurve()
        # Γ as last set and at the best slope, and whether the first can grow no further.
        self.width = self.best_width = math.inf
        self.widest = False
        self._limit = ""
        self._leak = Leak()
        self._searched: tuple[Rates, Point] | None = None

    @property
    def widened(self) -> bool:
        """Whether the line is wider than at the best slope, for the room's sake."""
        return self.width > self.best_width

    def worthwhile(self, access: Access, rates: Rates, old: Calibration) -> bool:
        """Return whether the pump has strayed from the ridge, or a move would gain enough slope."""
        self.curve.learn(rates.pump_v, rates.excess_rate)
        if self.widened:
            return False
        if not old.one_spin and self._searched:
            return not self.unchanged(rates)
        excess_rate = self.curve.rate_at(self._target_v(access, rates, 0.0))
        if self._misses(rates, excess_rate, _ASTRAY):
            return True
        best = self._leak.point_at(rates, excess_rate)
        slope_s = bloch.lockin_slope(rates.dark_rate, rates.pumped_rate, rates.larmor_hz, old.duty)
        return best.slope_s > slope_s * (1 + _WORTHWHILE_GAIN)

    def unchanged(self, rates: Rates) -> bool:
        """Return whether the cell is still the one whose best slope was searched for."""
        if self._searched is None:
            return False
        then = self._searched[0]
        changes = (
            (rates.dark_rate / then.dark_rate, rates.dark_rate_sigma / then.dark_rate),
            (rates.excess_rate / then.excess_rate, rates.pumped_rate_sigma / then.excess_rate),
            (rates.larmor_hz / then.larmor_hz, 0.0),
        )
        same = all(abs(ratio - 1) < _CHANGED + 3 * sigma for ratio, sigma in changes)
        return same and rates.pump_v == then.pump_v

    def forget(self) -> None:
        """Distrust the last search."""
        self._searched = None

    def width_at(self, rates: Rates, duty: float) -> float | None:
        """Return Γ at an operating point, if that is where a search has measured it."""
        if self._searched and self.unchanged(rates) and duty == self._searched[1].duty:
            return self._searched[1].width
        return None

    async def tune(
        self, access: Access, rates: Rates, least_width: float = 0.0
    ) -> tuple[Rates, float]:
        """Go to the ridge, or to a line as wide as the room needs; return the rates and duty."""
        self.curve.learn(rates.pump_v, rates.excess_rate)
        widest = WIDEST_LINE * math.tau * rates.larmor_hz
        width = min(least_width, widest)
        least_rate = (width - rates.dark_rate) / _EASY_DUTY
        if self._searched and self.unchanged(rates) and least_rate < rates.excess_rate:
            duty = self._searched[1].duty
        else:
            # The best slope is at about twice W0. For a wider line any strong pump will do.
            if width < 2 * rates.dark_rate or rates.excess_rate < least_rate:
                rates = await self._move(access, rates, 1.1 * least_rate)
            duty = ridge.best_duty(rates.dark_rate, rates.pumped_rate, rates.larmor_hz)
        wide_duty = min((width - rates.dark_rate) / rates.excess_rate, MAX_DUTY)
        self.best_width = bloch.linewidth(rates.dark_rate, rates.pumped_rate, duty)
        self.width = max(
            self.best_width, bloch.linewidth(rates.dark_rate, rates.pumped_rate, wide_duty)
        )
        self.widest = wide_duty == MAX_DUTY or width == widest
        return rates, max(duty, wide_duty)

    async def search(
        self, access: Access, rates: Rates, dark: Dark, duty: float, width: float
    ) -> tuple[Rates, float, float]:
        """Go on from the model's best point to the best measured; return rates, duty and Γ."""
        search = SlopeSearch(access, dark, width)
        best = await search.climb(rates, duty, self.curve, access.settings.pump.max_v)
        if best.pump_v != rates.pump_v:
            rates = await self._measure(access, best.pump_v, rates)
        self._searched = rates, best
        return rates, best.duty, best.width

    async def _move(self, access: Access, rates: Rates, least_rate: float) -> Rates:
        dark_v, max_v = 0.0, access.settings.pump.max_v
        # Where the eFID shows two lines, W is rough, and a search has the last word.
        for _ in range(_MAX_MOVES if rates.excess_decay is None else 1):
            pump_v = self._target_v(access, rates, least_rate)
            if pump_v < rates.pump_v:
                # The threshold is unknown, so never go more than half way to where it may be.
                pump_v = max(pump_v, (rates.pump_v + dark_v) / 2)
            at_limit = pump_v == max_v != rates.pump_v
            if not (at_limit or self._misses(rates, self.curve.rate_at(pump_v), _ARRIVED)):
                break
            try:
                rates = await self._measure(access, pump_v, rates)
            except Rejected:
                if pump_v > rates.pump_v or dark_v:
                    raise
                dark_v = pump_v
        return rates

    async def _measure(self, access: Access, pump_v: float, rates: Rates) -> Rates:
        pumped_rate = rates.dark_rate + self.curve.rate_at(pump_v)
        new = await measure_rates(access, replace(rates, pump_v=pump_v, pumped_rate=pumped_rate))
        self.curve.learn(new.pump_v, new.excess_rate)
        self._leak.learn(rates, new)
        return new

    def _target_v(self, access: Access, rates: Rates, least_rate: float) -> float:
        """Return the voltage for the ridge or a least rate, and announce what stands in the way."""
        max_v = access.settings.pump.max_v
        try:
            excess_rate = self._leak.best_excess_rate(rates)
        except ridge.OutsideTable:
            pump_v, limit = rates.pump_v, "the cell lies outside the ridge table; the pump stays"
        else:
            pump_v = self.curve.voltage_for(excess_rate)
            limit = self._limit if pump_v > 0.98 * max_v else ""
            if pump_v > max_v == rates.pump_v:
                limit = "pump.max_v keeps the pump below the ridge"
        if limit and limit != self._limit:
            access.link.announce("limit_reached", limit)
        self._limit = limit
        return min(max(pump_v, self.curve.voltage_for(max(least_rate, 0.0))), max_v)

    @staticmethod
    def _misses(rates: Rates, excess_rate: float, tolerance: float) -> bool:
        allowed = max(tolerance * excess_rate, 2 * rates.pumped_rate_sigma)
        return abs(rates.excess_rate - excess_rate) > allowed
