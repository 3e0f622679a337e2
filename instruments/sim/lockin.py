"""The simulated detector and lock-in, from the spins' response to sampled X and Y."""

import cmath
import math

import numpy as np

from ...config.settings import SimSettings
from ...dsp.arrays import Complexes, Values
from ...dsp.lowpass import LowPass

# Steps per period of the filter's corner: 125 µs at 500 Hz.
_STEPS_PER_CORNER = 16


class LockIn:
    """Gain, delay, clipping and noise, then the filter, the sampler and an output offset."""

    def __init__(
        self, settings: SimSettings, lowpass: LowPass, dt_s: float, random: np.random.Generator
    ) -> None:
        self._settings = settings
        self._random = random
        self._steps = math.ceil(_STEPS_PER_CORNER * lowpass.corner_hz * dt_s - 1e-9)
        self.step_s = dt_s / self._steps
        self._taps = lowpass.taps(self.step_s)[::-1].astype(complex)
        self._offset_v = settings.lockin_offset_v * cmath.exp(1j * random.uniform(0, math.tau))
        self._history = self._noise(len(self._taps) - 1)
        self._until_sample = 0

    @property
    def full_scale_v(self) -> float:
        return self._settings.input_range_v - abs(self._settings.offset_v)

    def rewind(self) -> None:
        """Take a sample at the end of the next step."""
        self._until_sample = 0

    def detect(self, response: Complexes, probe_gain: Values, pwm_hz: float) -> Complexes:
        """Return the mixer's output for each step, in volts."""
        settings = self._settings
        phase = math.radians(settings.phase_deg) - math.tau * pwm_hz * settings.delay_s
        volts = response * (settings.signal_v * cmath.exp(1j * phase) * probe_gain)
        size_v = np.abs(volts)
        if size_v.max() > self.full_scale_v:
            # The first harmonic of a clipped sine.
            kept = np.clip(self.full_scale_v / np.maximum(size_v, 1e-300), 0, 1)
            volts *= (np.arcsin(kept) + kept * np.sqrt(1 - kept**2)) * (2 / math.pi)
        return volts + self._noise(len(volts))

    def sample(self, mixed: Complexes) -> Complexes:
        """Filter the next steps, and return the samples that fall among them."""
        joined = np.concatenate((self._history, mixed))
        self._history = joined[len(mixed) :]
        # One row of the filter's inputs for each sample, without a copy.
        count = len(range(self._until_sample, len(mixed), self._steps))
        size, first = joined.itemsize, min(self._until_sample, len(mixed))
        shape, strides = (count, len(self._taps)), (size * self._steps, size)
        samples = np.vecdot(self._taps, np.ndarray(shape, complex, joined, size * first, strides))
        self._until_sample = (self._until_sample - len(mixed)) % self._steps
        return samples + self._offset_v

    def _noise(self, steps: int) -> Complexes:
        # X and Y each have the one-sided density √2 N.
        sigma_v = self._settings.noise_v_rthz / math.sqrt(self.step_s)
        return self._random.normal(0, sigma_v, 2 * steps).view(np.complex128)
