"""The calibration's share of a reading's uncertainty."""

import math
from dataclasses import replace

from ..dsp import bloch
from ..dsp.arrays import Values
from .calibration import Calibration


class Budget:
    """Errors of phase and linewidth, and how they grow as the sensor leaves its calibration."""

    def __init__(self, calibration: Calibration) -> None:
        self._calibration = calibration
        # A drift in level may be W0's or the pump's, and either turns the phase and changes Γ.
        rates = calibration.rates
        slower = replace(calibration, rates=replace(rates, dark_rate=rates.dark_rate * 1.01))
        slower = replace(slower, pumped_rate=calibration.pumped_rate + rates.dark_rate * 0.01)
        weaker = replace(
            calibration, pumped_rate=calibration.pumped_rate - rates.excess_rate * 0.01
        )
        resonance = calibration.pwm_hz, calibration.pwm_hz
        self._phase_per_drift = self._width_per_drift = 0.0
        for drifted in slower, weaker:
            ratio = drifted.response(*resonance) / calibration.response(*resonance)
            drift = max(abs(math.log(abs(ratio))), 1e-3)
            self._phase_per_drift = max(self._phase_per_drift, abs(ratio.imag) / drift)
            width = bloch.linewidth(drifted.rates.dark_rate, drifted.pumped_rate, drifted.duty)
            self._width_per_drift = max(
                self._width_per_drift, abs(width / calibration.width - 1) / drift
            )
        self.width_error = 0.0

    def resonant_hz(self, pwm_hz: float, drift: float) -> float:
        """Return the uncertainty of a reading taken on resonance."""
        calibration = self._calibration
        lag = math.tau * (pwm_hz - calibration.pwm_hz) * calibration.delay_sigma_s
        phase = math.hypot(calibration.phase_sigma, lag, self._phase_per_drift * drift)
        return phase * calibration.width_hz

    def bias_hz(self, pwm_hz: float, drift: float, detuning_hz: Values, leverage: Values) -> Values:
        """Return the uncertainty at a detuning of x linewidths, where `leverage` is 1 + x²."""
        width = math.hypot(
            self._calibration.width_sigma, self._width_per_drift * drift, self.width_error
        )
        return (
            (self.resonant_hz(pwm_hz, drift) * leverage) ** 2 + (width * detuning_hz) ** 2
        ) ** 0.5
