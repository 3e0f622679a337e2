"""The controller's parts, wired for single measurements that give up instead of trying for ever."""

import itertools
from dataclasses import replace

from ...config.settings import ControlSettings
from ...controller.instrument import Block, Drive, Instrument
from ...controller.measurements.access import Access
from ...controller.measurements.dwell import extend, gather, measure_dark
from ...controller.measurements.pump.optimiser import Optimiser
from ...controller.measurements.pump.shots import find_rates, measure_rates
from ...controller.sensor import Dark, Rates, Rejected
from ...dsp import bloch, ridge
from ...dsp.filters.equaliser import Equaliser
from .loop import AVERAGE_S, Loop

_SURVEY_POWERS = (0.6, 1.0, 0.25)
_SURVEY_WIDTHS_S = (110e-6, 67e-6, 171e-6)


class Bench:
    """`find` sets `rates` and `duty`, and `darken` sets `dark`. `loop` measures its own."""

    rates: Rates
    duty: float
    dark: Dark

    def __init__(self, instrument: Instrument, settings: ControlSettings) -> None:
        self.settings = settings
        self.gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self.loop = Loop(instrument, settings)
        self.link = self.loop.link
        self.optimiser, self._access = Optimiser(), Access(self.link, settings)

    def width(self, duty: float) -> float:
        """Return Γ, in rad/s, at the present pump voltage."""
        return bloch.linewidth(self.rates.dark_rate, self.rates.pumped_rate, duty)

    async def find(self) -> None:
        """Find the resonance with no hint of the field, and measure the rates there."""
        failures: list[Rejected] = []
        for power, width_s in itertools.product(_SURVEY_POWERS, _SURVEY_WIDTHS_S):
            pump_v = power * self.settings.pump.max_v
            try:
                rough = await find_rates(self._access, pump_v, width_s)
                pumped_rate = max(rough.pumped_rate, 2 * rough.dark_rate)
                rates = await measure_rates(self._access, replace(rough, pumped_rate=pumped_rate))
            except Rejected as failure:
                failures.append(failure)
                continue
            self.rates = rates
            self.duty = ridge.best_duty(rates.dark_rate, rates.pumped_rate, rates.larmor_hz)
            return
        raise failures[0]

    async def tune(self) -> None:
        """Move to the operating point that the model gives for a quiet room."""
        self.rates, self.duty = await self.optimiser.tune(self._access, self.rates)

    async def measure(self) -> Rates:
        """Return fresh rates at the present pump voltage. Their frequency carries the hum."""
        return await measure_rates(self._access, self.rates)

    async def measure_at(self, pump_v: float, pumped_rate: float) -> Rates:
        """Return the rates at another pump voltage, given the W that is expected there."""
        expected = replace(self.rates, pump_v=pump_v, pumped_rate=pumped_rate)
        return await measure_rates(self._access, expected)

    async def darken(self) -> None:
        """Measure the lock-in's offset."""
        self.dark = await measure_dark(self.link, self.rates.dark_rate)

    async def dwell(self, drive: Drive) -> list[Block]:
        """Apply a drive, let the spins settle, and gather the lock-in's output."""
        link = self.link
        window = await link.apply(drive)
        # A real atom has modes that settle no faster than they do in the dark.
        first = await gather(link, window, 10 / self.rates.dark_rate, Equaliser.taps_for(link.wide))
        return await extend(link, first, AVERAGE_S)
