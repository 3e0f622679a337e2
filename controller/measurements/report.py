"""What the world is told of a calibration."""

import cmath
import math

from ...config.settings import SensorSettings
from ..reports import Calibrated
from ..sensor import Calibration


def calibrated(
    time_s: float, reason: str, found: Calibration, sensor: SensorSettings
) -> Calibrated:
    """Return the report."""
    rates = found.rates
    pumped_rate, pumped_sigma = rates.pumped_rate, rates.pumped_rate_sigma
    if found.one_spin:  # The line is the one that the eFID's model describes, so it refines W.
        width_sigma = math.hypot(found.width_sigma * found.width, rates.dark_rate_sigma)
        pumped_rate, pumped_sigma = found.pumped_rate, width_sigma / found.duty
    return Calibrated(
        time_s=time_s,
        reason=reason,
        dark_rate=rates.dark_rate,
        dark_rate_sigma=rates.dark_rate_sigma,
        pumped_rate=pumped_rate,
        pumped_rate_sigma=pumped_sigma,
        larmor_hz=rates.larmor_hz,
        larmor_hz_sigma=rates.larmor_hz_sigma,
        reduced_chi2=rates.reduced_chi2,
        snr=rates.snr,
        shots=rates.shots,
        phase_deg=math.degrees(cmath.phase(found.gain_v)),
        phase_deg_sigma=math.degrees(found.phase_sigma),
        delay_s=found.delay_s,
        duty=found.duty,
        pump_v=rates.pump_v,
        slope_v_per_nt=abs(found.gain_v) * found.slope_s * math.tau * sensor.gamma_hz_per_nt,
        limit_fraction=4 * rates.dark_rate * found.slope_s,
        trace=rates.trace,
        systematic_nt=found.vapour.systematic_nt(sensor.gamma_hz_per_nt, not found.one_spin),
    )
