"""Choose the duty cycle and pump voltage from the ridge table, and get there."""

from ..config.settings import PumpSettings
from ..dsp import bloch, ridge
from .calibration import Rates, Rejected
from .link import Link
from .pump_curve import PumpCurve
from .shots import Shots

_MAX_MOVES = 6
# Relative errors in W − W0: close enough to stop, and far enough to set out.
_ARRIVED = 0.02
_ASTRAY = 0.08
_WORTHWHILE_GAIN = 0.002


class Optimiser:
    """Steer the pump's rate to the ridge through the learnt curve, within `pump.max_v`."""

    def __init__(self, link: Link, shots: Shots, pump: PumpSettings) -> None:
        self.curve = PumpCurve()
        self._link = link
        self._shots = shots
        self._max_v = pump.max_v
        self._limit = ""

    def worthwhile(self, rates: Rates, duty: float) -> bool:
        """Return whether the pump has strayed from the ridge, or a move would gain enough slope."""
        self.curve.learn(rates.pump_v, rates.excess_rate)
        excess_rate = self.curve.rate_at(self._target_v(rates))
        if self._misses(rates, excess_rate, _ASTRAY):
            return True
        best = ridge.point_at(rates.dark_rate, rates.dark_rate + excess_rate, rates.larmor_hz)
        slope_s = bloch.lockin_slope(rates.dark_rate, rates.pumped_rate, rates.larmor_hz, duty)
        return best.slope_s > slope_s * (1 + _WORTHWHILE_GAIN)

    async def tune(self, rates: Rates) -> tuple[Rates, float]:
        """Move the pump until its measured rate is the ridge's; return the rates and best duty."""
        self.curve.learn(rates.pump_v, rates.excess_rate)
        dark_v = 0.0
        for _ in range(_MAX_MOVES):
            pump_v = self._target_v(rates)
            if pump_v < rates.pump_v:
                # The threshold is unknown, so never go more than half way to where it may be.
                pump_v = max(pump_v, (rates.pump_v + dark_v) / 2)
            excess_rate = self.curve.rate_at(pump_v)
            at_limit = pump_v == self._max_v != rates.pump_v
            if not (at_limit or self._misses(rates, excess_rate, _ARRIVED)):
                break
            try:
                rates = await self._shots.measure(
                    pump_v, rates.dark_rate, rates.dark_rate + excess_rate
                )
            except Rejected:
                if pump_v > rates.pump_v or dark_v:
                    raise
                dark_v = pump_v
                continue
            self.curve.learn(rates.pump_v, rates.excess_rate)
        return rates, ridge.best_duty(rates.dark_rate, rates.pumped_rate, rates.larmor_hz)

    def _target_v(self, rates: Rates) -> float:
        """Return the voltage for the ridge, and announce any new limit that stands in the way."""
        try:
            pumped_rate = ridge.operating_point(rates.dark_rate, rates.larmor_hz).pumped_rate
        except ridge.OutsideTable:
            pump_v, limit = rates.pump_v, "the cell lies outside the ridge table; the pump stays"
        else:
            pump_v = self.curve.voltage_for(pumped_rate - rates.dark_rate)
            limit = self._limit if pump_v > 0.98 * self._max_v else ""
            if pump_v > self._max_v == rates.pump_v:
                limit = "pump.max_v keeps the pump below the ridge"
        if limit and limit != self._limit:
            self._link.announce("limit_reached", limit)
        self._limit = limit
        return min(pump_v, self._max_v)

    @staticmethod
    def _misses(rates: Rates, excess_rate: float, tolerance: float) -> bool:
        allowed = max(tolerance * excess_rate, 2 * rates.pumped_rate_sigma)
        return abs(rates.excess_rate - excess_rate) > allowed
