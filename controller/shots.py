"""Measure W0, W and the Larmor frequency by eFID."""

import asyncio
import math
from dataclasses import replace

import numpy as np

from ..config.settings import ControlSettings
from ..dsp import efid
from ..dsp.sketch import sketch
from .calibration import Rates, Rejected
from .instrument import Pulse, Trace
from .link import Link
from .servo import Servo

# Shots are added until W − W0 and W0 are this well known. The sweep then refines W.
_EXCESS_PRECISION = 0.03
_DARK_PRECISION = 0.01
_WORST_PRECISION = 0.3


class Shots:
    """Fire pulses and fit their traces. Each fit also tells the servo where the resonance is."""

    def __init__(self, link: Link, servo: Servo, settings: ControlSettings) -> None:
        self._link = link
        self._servo = servo
        self._settings = settings

    async def survey(self, pump_v: float, width_s: float) -> Rates:
        """Find the resonance anywhere in the servo's range, from one shot."""
        pulse = Pulse(0.03, width_s, pump_v, 6e-3, 2.5 * self._settings.servo.max_hz)
        self._servo.reset(self._link.now(), self._settings.servo.min_hz)
        _, fit = await self._shoot(pulse)
        return _combine(pump_v, [fit])

    async def measure(self, pump_v: float, dark_rate: float, pumped_rate: float) -> Rates:
        """Measure at a pump voltage, with pulses that suit the expected rates."""
        fits: list[efid.EfidFit] = []
        while True:
            larmor_hz = self._servo.predict(self._link.now())
            # W shows best in a pulse of a few times 1/W. An odd number of half periods leaves
            # the spins furthest from rest, which gives the largest free precession.
            periods = max(0, round(larmor_hz * min(2 / pumped_rate, 0.5 / dark_rate) - 0.5)) + 0.5
            width_s = periods / larmor_hz
            rate_hz = max(4 * larmor_hz, 20 / width_s)
            pulse = Pulse(8 / dark_rate, width_s, pump_v, width_s + 7 / dark_rate, rate_hz)
            trace, fit = await self._shoot(pulse)
            fits.append(fit)
            rates = _combine(pump_v, fits)
            precise = (
                rates.pumped_rate_sigma <= _EXCESS_PRECISION * rates.excess_rate
                and rates.dark_rate_sigma <= _DARK_PRECISION * rates.dark_rate
            )
            if precise or len(fits) >= self._settings.calibration.max_shots:
                break
            dark_rate = rates.dark_rate
            if rates.excess_rate > 3 * rates.pumped_rate_sigma:
                pumped_rate = rates.pumped_rate
        if not rates.pumped_rate_sigma < _WORST_PRECISION * rates.excess_rate:
            raise Rejected(
                f"the pump's rate is too uncertain: W − W0 = {rates.excess_rate:.0f} "
                f"± {rates.pumped_rate_sigma:.0f} /s"
            )
        return replace(rates, trace=sketch(trace.offsets_s, trace.volts, trace.width_s, fit))

    async def _shoot(self, pulse: Pulse) -> tuple[Trace, efid.EfidFit]:
        link, limits = self._link, self._settings.servo
        trace = await link.capture(pulse)
        await link.drain()
        if trace.clipped:
            raise Rejected(
                "the eFID trace clips; lower the detector's gain or widen the input range"
            )
        try:
            fit = await asyncio.to_thread(efid.fit, trace.offsets_s, trace.volts, trace.width_s)
        except efid.FitRejected as error:
            raise Rejected(f"eFID: {error}") from error
        if not limits.min_hz <= fit.larmor_hz <= limits.max_hz:
            raise Rejected(
                f"the resonance, near {fit.larmor_hz / 1e3:.3g} kHz, lies outside "
                "servo.min_hz to servo.max_hz"
            )
        self._servo.reset(trace.time_s + fit.centre_s, fit.larmor_hz, self._servo.rate_hz_per_s)
        return trace, fit


def _combine(pump_v: float, fits: list[efid.EfidFit]) -> Rates:
    """Average the rates. The field moves between shots, so the frequency is the last shot's."""
    return Rates(
        pump_v,
        *_mean([(fit.dark_rate, fit.dark_rate_sigma) for fit in fits]),
        *_mean([(fit.pumped_rate, fit.pumped_rate_sigma) for fit in fits]),
        fits[-1].larmor_hz,
        fits[-1].larmor_hz_sigma,
        fits[-1].delay_s,
        fits[-1].delay_s_sigma,
        reduced_chi2=max(fit.reduced_chi2 for fit in fits),
        snr=math.hypot(*(fit.snr for fit in fits)),
        shots=len(fits),
    )


def _mean(measurements: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the weighted mean and its sigma, widened if the shots disagree."""
    values, sigmas = np.array(measurements).T
    weights = np.maximum(sigmas, 1e-9) ** -2.0
    mean = weights @ values / weights.sum()
    disagreement = weights @ (values - mean) ** 2 / (len(values) + 2)
    return float(mean), math.sqrt(max(1.0, disagreement) / weights.sum())
