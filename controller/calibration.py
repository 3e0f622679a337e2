"""What the controller has learnt about the sensor, as plain values."""

import math
from dataclasses import dataclass
from functools import cached_property

from ..dsp import bloch
from ..dsp.arrays import Complexes
from ..dsp.sketch import Sketch


class Rejected(Exception):
    """A measurement cannot be trusted. The message is the reason."""


class Contradicted(Rejected):
    """A calibration failed, but got far enough to show that the last one no longer holds."""


@dataclass(frozen=True)
class Rates:
    """The combined result of some eFID shots at one pump voltage."""

    pump_v: float
    dark_rate: float
    dark_rate_sigma: float
    pumped_rate: float
    pumped_rate_sigma: float
    larmor_hz: float
    larmor_hz_sigma: float
    delay_s: float
    delay_sigma_s: float
    reduced_chi2: float
    snr: float
    shots: int
    trace: Sketch | None = None

    @property
    def excess_rate(self) -> float:
        return self.pumped_rate - self.dark_rate


@dataclass(frozen=True)
class Dark:
    """The lock-in's output with no pump. `repeats` is the share equal to the sample before."""

    offset_v: complex
    noise_v: float
    repeats: float
    # The noise is so far above the last bit that a repeated value means a fault.
    restless: bool


@dataclass(frozen=True)
class Trend:
    """The way that the level last drifted (±1), and W0's and the pump's shares in that."""

    direction: float
    dark: float
    pump: float


@dataclass(frozen=True)
class Calibration:
    """The lock-in reads `offset_v` + `gain_v` · exp(−2πi (f − `pwm_hz`) `delay_s`) · Z.

    Z is the model's response at drive frequency f. A `mirrored` lock-in has the other sign of Y.
    `noise` is one reading's, in linewidths; the sigmas are in radians, seconds and parts of Γ.
    """

    rates: Rates
    dark: Dark
    duty: float
    pwm_hz: float
    pumped_rate: float
    gain_v: complex
    mirrored: bool
    delay_s: float = 0.0
    noise: float = 0.0
    phase_sigma: float = math.inf
    delay_sigma_s: float = math.inf
    width_sigma: float = math.inf
    time_s: float = 0.0
    trend: Trend | None = None

    @cached_property
    def width(self) -> float:
        """Γ, in rad/s."""
        return bloch.linewidth(self.rates.dark_rate, self.pumped_rate, self.duty)

    @cached_property
    def width_hz(self) -> float:
        return self.width / math.tau

    @property
    def slope_s(self) -> float:
        rates = self.rates.dark_rate, self.pumped_rate
        return float(bloch.lockin_slope(*rates, self.pwm_hz, self.duty))

    @property
    def resonant_v(self) -> complex:
        return self.gain_v * self.response(self.pwm_hz, self.pwm_hz)

    @property
    def noise_floor(self) -> float:
        """The detector's own noise in one lock-in sample, in linewidths."""
        return self.dark.noise_v / abs(self.resonant_v)

    def response(self, larmor_hz: float, pwm_hz: float) -> complex:
        """Return the model's Z."""
        rates = self.rates.dark_rate, self.pumped_rate
        return complex(bloch.lockin_response(*rates, larmor_hz, pwm_hz, self.duty))

    def signal(self, volts: Complexes) -> Complexes:
        """Take the offset and any mirroring out of lock-in samples."""
        signal = volts - self.dark.offset_v
        return signal.conj() if self.mirrored else signal
