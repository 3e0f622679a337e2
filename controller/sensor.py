"""What the controller has learnt about the sensor, as plain values."""

import cmath
import math
from dataclasses import dataclass
from functools import cached_property

from ..dsp import bloch
from ..dsp.arrays import Complexes
from ..dsp.efid.thumbnail import Thumbnail
from ..dsp.lowpass import LowPass
from ..dsp.rubidium import Vapour

# A longer pulse pumps against the spins for part of each turn.
MAX_DUTY = 0.5
# Of the Larmor frequency. A wider line runs into the resonance at half the frequency.
WIDEST_LINE = 0.15


class Rejected(Exception):
    """A measurement cannot be trusted. The message is the reason."""


class Contradicted(Rejected):
    """A calibration failed, but got far enough to show that the last one no longer holds."""


@dataclass(frozen=True)
class Rates:
    """The combined result of some eFID shots at one pump voltage. `larmor_hz` held at `time_s`."""

    time_s: float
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
    coupling_hz: float = 0.0
    light_v: float = 0.0
    # That light in units of Py, and its sigma, if it has shown.
    light: tuple[float, float] | None = None
    # Whether one line missed the first eFID.
    two_lines: bool = False
    # How much faster than F = 2 the lower hyperfine level decays, if it has shown.
    excess_decay: float | None = None
    trace: Thumbnail | None = None

    @property
    def excess_rate(self) -> float:
        return self.pumped_rate - self.dark_rate


@dataclass(frozen=True)
class Dark:
    """The lock-in's output with no pump. `repeats` is the share equal to the sample before."""

    offset_v: complex
    noise_v: float
    lowpass: LowPass
    repeats: float
    # The noise is so far above the last bit that a repeated value means a fault.
    dithered: bool

    def noise_at(self, lowpass: LowPass) -> float:
        """Return the noise of a sample behind another filter."""
        return self.noise_v * math.sqrt(lowpass.corner_hz / self.lowpass.corner_hz)


@dataclass(frozen=True)
class Shape:
    """How a line departs from one spin's, as power series in the signal's angle, and how surely.

    `level` begins at the square, and `detuning`, a relative change, at the first power. Angles
    count in units of `reach`, the largest that was measured, in radians. The defaults are one spin.
    """

    level: tuple[float, ...] = ()
    detuning: tuple[float, ...] = ()
    reach: float = math.pi / 2
    scale_error: float = 1e-3
    """What the inversion leaves, as a share of the detuning."""
    bend_error: float = 0.0
    """What it leaves at one half width from resonance, in half widths."""
    skew: float = 0.0
    """How far skew and light shift may put the centre from the Larmor frequency, in half widths."""
    lateness_sigma_s: float = 3e-6
    """How much more or less the atoms may lag a moving field than their linewidth says."""

    @classmethod
    def free(cls, reach: float) -> "Shape":
        """Return the shape from which the fit of a real atom's line begins, and its prior.

        Off resonance the polarisation falls, and the line widens. In density-matrix models the
        detuning at an angle θ exceeds a Lorentzian's by the share 0.25 θ² to 0.7 θ².
        """
        return cls(
            (0.0,) * 4, (0.0, 0.45 * min(reach, 1.0) ** 2, 0.0, 0.0), reach, 3e-3, 6e-3, 0.06, 20e-6
        )


@dataclass(frozen=True)
class Calibration:
    """At drive frequency f the lock-in reads its dark offset plus G · (Z + `light` · L).

    G is `gain_v` · exp((`gain_slope` − 2πi `delay_s`) (f − `pwm_hz`)). Z is the response of one
    spin with these rates, bent to `shape`, and L is the pump light's harmonic. A `mirrored` lock-in
    has the other sign of Y. `noise` is one reading's, in half widths; the sigmas are in radians,
    seconds and parts of Γ. A `wideband` equaliser follows a field that fluctuates.
    """

    rates: Rates
    dark: Dark
    duty: float
    pwm_hz: float
    dark_rate: float
    pumped_rate: float
    gain_v: complex
    mirrored: bool
    wideband: bool = False
    delay_s: float = 0.0
    gain_slope: float = 0.0
    light: complex = 0j
    shape: Shape = Shape()
    noise: float = 0.0
    phase_sigma: float = math.inf
    delay_sigma_s: float = math.inf
    width_sigma: float = math.inf
    tilt_deg: float = 0.0

    @cached_property
    def width(self) -> float:
        """Γ, in rad/s."""
        return bloch.linewidth(self.dark_rate, self.pumped_rate, self.duty)

    @cached_property
    def width_hz(self) -> float:
        return self.width / math.tau

    @property
    def vapour(self) -> Vapour:
        """The cell as real rubidium, which gives a ring-down's correction."""
        rates, tilt = self.rates, math.radians(self.tilt_deg)
        return Vapour(self.pwm_hz, rates.dark_rate, self.width, rates.excess_decay, tilt)

    @property
    def one_spin(self) -> bool:
        """Whether the line needed no shape of its own."""
        return not self.shape.level

    @property
    def skew_hz(self) -> float:
        """How far a real atom's line of this width may lie from the Larmor frequency."""
        return Shape.free(1).skew * self.width_hz + 2 * abs(self.vapour.correction_hz())

    @property
    def centre_sigma_hz(self) -> float:
        """The sigma of the line's centre as a measure of the Larmor frequency."""
        return self.phase_sigma * self.width_hz if self.one_spin else self.skew_hz

    @property
    def slope_s(self) -> float:
        return float(bloch.lockin_slope(self.dark_rate, self.pumped_rate, self.pwm_hz, self.duty))

    @cached_property
    def resonant_v(self) -> complex:
        return self.gain_v * self.response(self.pwm_hz, self.pwm_hz)

    @property
    def light_response(self) -> complex:
        """`light` · L."""
        return self.light * (1 - cmath.exp(-1j * math.tau * self.duty)) / math.pi

    def gain_at(self, pwm_hz: float) -> complex:
        """Return G."""
        away_hz = pwm_hz - self.pwm_hz
        exponent = (self.gain_slope - 1j * math.tau * self.delay_s) * away_hz
        # An AC-coupled detector leads by corner / f. The delay has the slope of that, not its bend.
        exponent += 1j * self.rates.coupling_hz * away_hz**2 / (pwm_hz * self.pwm_hz**2)
        # A gain that falls with frequency is a detector's pole, which bends gain and phase too.
        fall = min(max(-self.gain_slope * self.pwm_hz, 0.0), 1.0)
        exponent += (complex(fall, math.sqrt(fall * (1 - fall))) * away_hz / self.pwm_hz) ** 2 / 2
        return self.gain_v * cmath.exp(exponent)

    def noise_floor(self, lowpass: LowPass) -> float:
        """Return the detector's own noise in one lock-in sample, in linewidths."""
        return self.dark.noise_at(lowpass) / abs(self.resonant_v)

    def response(self, larmor_hz: float, pwm_hz: float) -> complex:
        """Return the model's Z."""
        rates = self.dark_rate, self.pumped_rate
        return complex(bloch.lockin_response(*rates, larmor_hz, pwm_hz, self.duty))

    def signal(self, volts: Complexes) -> Complexes:
        """Take the offset and any mirroring out of lock-in samples."""
        signal = volts - self.dark.offset_v
        return signal.conj() if self.mirrored else signal
