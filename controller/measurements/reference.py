"""Measure the zero against the spins' free precession, which needs no phase reference.

A ring-down is the precession after the drive stops. An instrument that cannot record one gives an
eFID instead, whose frequency F = 1 pulls by a few nanoteslas.
"""

import numpy as np

from ..estimate.observations import Reference
from ..instrument import Pulse, SetupError, Trace
from ..sensor import Calibration, Rejected
from ..tracking.tracker import Tracker
from . import comparison
from .access import Access, fitted
from .comparison import Precession
from .pump.shots import efid_pulse

# The fit begins once F = 1 has died, unless the whole signal dies too soon for that.
_START_S = 0.3e-3
_DECAY_TIMES = 3.3
_LONGEST_S = 4e-3
# So much of the driven signal places a ring-down in the hum, where the clock cannot.
_LEAD_S = 12e-3


class NoRingdown(Rejected):
    """The instrument gave no record."""


async def measure_reference(access: Access, tracker: Tracker, from_pulse: bool) -> Reference:
    """Take one ring-down or eFID, and compare it with the readings, or raise `Rejected`."""
    link, line, pwm_hz = access.link, tracker.calibration, access.link.drive.pwm_hz
    pulse, start_s, end_s = _plan(line, pwm_hz, from_pulse, link.loosely_timed)
    before = tracker.feed.glimpse() if link.loosely_timed else None
    async with access.pause():
        try:
            trace = await link.capture(pulse)
        except (SetupError, ValueError, ArithmeticError, NotImplementedError) as error:
            raise NoRingdown(f"the instrument refuses to record them ({error})") from error
    free = _precession(trace, line, pwm_hz, start_s, end_s)
    if not link.loosely_timed and (past := tracker.feed.past()):
        unresolved_hz = tracker.inversion.roughness.unresolved_hz
        seen = await fitted(lambda: comparison.with_forecast(free, past, unresolved_hz))
    else:
        await access.readings(0.07 * link.instrument.gapless)
        around = before, tracker.feed.glimpse(), tracker.used.offset_hz
        seen = await fitted(lambda: comparison.with_glimpses(free, trace, *around))
    return seen._replace(
        error_hz=seen.error_hz + line.vapour.correction_hz(), from_pulse=from_pulse
    )


def _plan(
    line: Calibration, pwm_hz: float, from_pulse: bool, loose: bool
) -> tuple[Pulse, float, float]:
    """Return what to ask for, and the span of the record to fit."""
    rates = line.rates
    start_s = min(_START_S, (0.6 if line.one_spin else 1.5) / rates.dark_rate)
    end_s = start_s + min(_DECAY_TIMES / rates.dark_rate, _LONGEST_S)
    if not from_pulse:
        return Pulse(0, 0, rates.pump_v, 1.05 * end_s, 3 * pwm_hz, _LEAD_S * loose), start_s, end_s
    pulse = efid_pulse(rates.pump_v, rates.dark_rate, rates.pumped_rate, pwm_hz, 0)
    return pulse, pulse.width_s + start_s, pulse.width_s + end_s


def _precession(
    trace: Trace, line: Calibration, pwm_hz: float, start_s: float, end_s: float
) -> Precession:
    kept = (trace.offsets_s >= start_s) & (trace.offsets_s <= end_s)
    if np.count_nonzero(kept) < 2:
        raise NoRingdown("the instrument does not record them")
    if trace.clipped:
        raise NoRingdown("their trace clips; lower the detector's gain or widen the input range")
    offsets_s, volts = trace.offsets_s[kept], trace.volts[kept]
    # Three means to a period hold all that the fit needs.
    size = max(1, min(int(0.3 / pwm_hz / (offsets_s[1] - offsets_s[0])), len(volts) // 256))
    offsets_s, volts = (
        row[: len(row) // size * size].reshape(-1, size).mean(axis=1) for row in (offsets_s, volts)
    )
    return Precession(trace.time_s, offsets_s, volts, line, pwm_hz, bool(trace.width_s))
