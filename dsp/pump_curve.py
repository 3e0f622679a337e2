"""The pump's rate against its voltage, learnt from the eFID measurements made so far."""

import math

import numpy as np

_MAX_POINTS = 16
# Points closer than this, relative to their voltage, would give a slope made of noise.
_SPACING = 0.04


class PumpCurve:
    """A rising curve through measured points.

    The rate goes roughly as the square of the drive above some threshold, so the curve joins the
    points with straight lines in √(W − W0), and extends its end segments.
    """

    def __init__(self) -> None:
        # Pairs of voltage and W − W0, the latest last.
        self.points: list[tuple[float, float]] = []

    def learn(self, pump_v: float, excess_rate: float) -> None:
        """Add a measurement. A repeat at the latest voltage shows how the whole laser has faded."""
        if self.points and self.points[-1][0] == pump_v:
            fade = excess_rate / self.points[-1][1]
            self.points = [(volts, rate * fade) for volts, rate in self.points]
        kept = [
            (volts, rate)
            for volts, rate in self.points
            if abs(volts - pump_v) > _SPACING * pump_v
            and (volts - pump_v) * (rate - excess_rate) > 0
        ]
        self.points = [*kept[1 - _MAX_POINTS :], (pump_v, excess_rate)]

    def rate_at(self, pump_v: float) -> float:
        """Return the expected W − W0."""
        volts, roots = self._knots()
        return max(0.0, _extend(pump_v, volts, roots)) ** 2

    def voltage_for(self, excess_rate: float) -> float:
        """Return the voltage expected to give a W − W0."""
        volts, roots = self._knots()
        return max(0.0, _extend(math.sqrt(excess_rate), roots, volts))

    def _knots(self) -> tuple[list[float], list[float]]:
        points = sorted(self.points) if len(self.points) > 1 else [(0.0, 0.0), *self.points]
        return [volts for volts, _ in points], [math.sqrt(rate) for _, rate in points]


def _extend(x: float, xs: list[float], ys: list[float]) -> float:
    right = min(max(int(np.searchsorted(xs, x)), 1), len(xs) - 1)
    slope = (ys[right] - ys[right - 1]) / (xs[right] - xs[right - 1])
    return ys[right] + slope * (x - xs[right])
