"""Measure W0, W and the Larmor frequency by eFID."""

import math
from dataclasses import replace

from ....dsp import efid
from ....dsp.efid.thumbnail import make_thumbnail
from ....dsp.fid import hyperfine
from ....dsp.fitting.regression import weighted_mean
from ...instrument import Pulse, Trace
from ...sensor import Rates, Rejected
from ..access import Access, fitted

# Shots are added until W − W0 and W0 are this well known. The sweep then refines W.
_EXCESS_PRECISION = 0.03
_DARK_PRECISION = 0.01
_ROUGH_PRECISION = 0.05
_WORST_PRECISION = 0.5
# Readings between two shots that interrupt them, so that each hole can be bridged.
_BETWEEN_S = 0.2


def efid_pulse(
    pump_v: float, dark_rate: float, pumped_rate: float, larmor_hz: float, least_periods: int
) -> Pulse:
    """Return the pulse that suits the expected rates.

    W shows best in a pulse of a few times 1/W. An odd number of half periods leaves the spins
    furthest from rest, which gives the largest free precession.
    """
    periods = max(least_periods, round(larmor_hz * min(2 / pumped_rate, 0.5 / dark_rate) - 0.5))
    width_s = (periods + 0.5) / larmor_hz
    rate_hz = max(4 * larmor_hz, 20 / width_s)
    return Pulse(8 / dark_rate, width_s, pump_v, width_s + 7 / dark_rate, rate_hz)


async def find_rates(access: Access, pump_v: float, width_s: float) -> Rates:
    """Find the resonance anywhere in the servo's range, and measure the rates."""
    pulse = Pulse(0.03, width_s, pump_v, 6e-3, 2.5 * access.settings.servo.max_hz)
    trace, fit = await _shoot(access, pulse)
    rates = replace(_combine(trace.time_s, pump_v, [fit]), two_lines=bool(fit.misfit))
    if rates.pumped_rate_sigma < (_ROUGH_PRECISION + 2 * fit.misfit) * rates.excess_rate:
        return await _finish(rates, trace, fit)
    pumped_rate = max(fit.pumped_rate, 2 * fit.dark_rate)
    return await measure_rates(access, replace(rates, pumped_rate=pumped_rate))


async def measure_rates(access: Access, expected: Rates) -> Rates:
    """Measure at the pump voltage of `expected`, with pulses that suit its rates."""
    pump_v, dark_rate, pumped_rate = expected.pump_v, expected.dark_rate, expected.pumped_rate
    fits: list[efid.EfidFit] = []
    while True:
        await access.readings(_BETWEEN_S)
        # A cell with two lines gets a longer pulse, after which their sizes are as expected.
        larmor_hz = access.larmor_hz(access.link.now())
        pulse = efid_pulse(pump_v, dark_rate, pumped_rate, larmor_hz, expected.two_lines)
        trace, fit = await _shoot(access, pulse)
        fits.append(fit)
        rates = _combine(trace.time_s, pump_v, fits)
        precise = (
            rates.pumped_rate_sigma <= _EXCESS_PRECISION * rates.excess_rate
            and rates.dark_rate_sigma <= _DARK_PRECISION * rates.dark_rate
        )
        # More shots do not cure a misfit.
        if precise or fit.misfit or len(fits) >= access.settings.calibration.max_shots:
            break
        dark_rate = rates.dark_rate
        if rates.excess_rate > 3 * rates.pumped_rate_sigma:
            pumped_rate = rates.pumped_rate
    if not rates.pumped_rate_sigma < _WORST_PRECISION * rates.excess_rate and not fit.misfit:
        raise Rejected(
            f"the pump's rate is too uncertain: W − W0 = {rates.excess_rate:.0f} "
            f"± {rates.pumped_rate_sigma:.0f} /s"
        )
    known = {"two_lines": expected.two_lines, "excess_decay": expected.excess_decay}
    return await _finish(replace(rates, **known), trace, fit)


async def _finish(rates: Rates, trace: Trace, fit: efid.EfidFit) -> Rates:
    """Add a picture of the last shot and, if one line missed it, what the second says."""
    if fit.misfit:
        end_s = trace.width_s + fit.delay_s
        larmor_hz = fit.larmor_hz - fit.chirp_hz_per_s * (fit.centre_s - end_s)
        line = trace.volts, larmor_hz, fit.chirp_hz_per_s, fit.dark_rate, fit.noise_v
        found = await fitted(lambda: hyperfine.excess_decay(trace.offsets_s - end_s, *line))
        rates = rates if found is None else replace(rates, excess_decay=found)
    return replace(rates, trace=make_thumbnail(trace.offsets_s, trace.volts, trace.width_s, fit))


async def _shoot(access: Access, pulse: Pulse) -> tuple[Trace, efid.EfidFit]:
    link, limits = access.link, access.settings.servo
    async with access.pause():
        trace = await link.capture(pulse)
        await link.drain()
    if trace.clipped:
        raise Rejected("the eFID trace clips; lower the detector's gain or widen the input range")
    try:
        fit = await fitted(lambda: efid.measure(trace.offsets_s, trace.volts, trace.width_s))
    except efid.FitRejected as error:
        raise Rejected(f"eFID: {error}") from error
    if not limits.min_hz <= fit.larmor_hz <= limits.max_hz:
        raise Rejected(
            f"the resonance, near {fit.larmor_hz / 1e3:.3g} kHz, lies outside "
            "servo.min_hz to servo.max_hz"
        )
    access.found(trace.time_s + fit.centre_s, fit.larmor_hz)
    return trace, fit


def _combine(time_s: float, pump_v: float, fits: list[efid.EfidFit]) -> Rates:
    """Average the rates. The field moves between shots, so the frequency is the last shot's."""
    lights = [(f.light_v / f.gain_v, f.light_v_sigma / abs(f.gain_v)) for f in fits if f.light_v]
    return Rates(
        time_s + fits[-1].centre_s,
        pump_v,
        *weighted_mean([(fit.dark_rate, fit.dark_rate_sigma) for fit in fits]),
        *weighted_mean([(fit.pumped_rate, fit.pumped_rate_sigma) for fit in fits]),
        fits[-1].larmor_hz,
        fits[-1].larmor_hz_sigma,
        fits[-1].delay_s,
        fits[-1].delay_s_sigma,
        reduced_chi2=max(fit.reduced_chi2 for fit in fits),
        snr=math.hypot(*(fit.snr for fit in fits)),
        shots=len(fits),
        coupling_hz=fits[-1].coupling_hz,
        light_v=fits[-1].light_v,
        light=weighted_mean(lights) if lights else None,
    )
