"""Random functions of time, drawn once as tables that repeat, so that any time can be asked for."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....dsp.arrays import Floats


@dataclass(frozen=True, eq=False)
class Loop:
    """Evenly spaced values that are joined by straight lines, and repeat."""

    values: Floats
    rate_hz: float

    @cached_property
    def _closed(self) -> tuple[Floats, Floats]:
        knots_s = np.arange(len(self.values) + 1.0) / self.rate_hz
        return knots_s, np.append(self.values, self.values[0])

    def __call__(self, times_s: Floats) -> Floats:
        period_s = len(self.values) / self.rate_hz
        return np.interp(times_s - period_s * np.floor(times_s / period_s), *self._closed)

    def integral(self) -> "Loop":
        """Return the integral over time, which closes only if the mean is zero."""
        return Loop(np.cumsum(self.values) / self.rate_hz, self.rate_hz)


def flicker(
    low_hz: float, high_hz: float, rate_hz: float, count: int, random: np.random.Generator
) -> Loop:
    """Return Gaussian noise whose one-sided power density is 1/f within a band."""
    hz = np.fft.rfftfreq(count, 1 / rate_hz)
    density = ((low_hz <= hz) & (hz < high_hz)) / np.maximum(hz, low_hz)
    white = np.fft.rfft(random.normal(0, math.sqrt(rate_hz / 2), count))
    return Loop(np.fft.irfft(white * np.sqrt(density), count), rate_hz)


def white(
    density: float, high_hz: float, rate_hz: float, count: int, random: np.random.Generator
) -> Loop:
    """Return Gaussian noise with a flat one-sided amplitude density up to a frequency."""
    spectrum = np.fft.rfft(random.normal(0, density * math.sqrt(rate_hz / 2), count))
    hz = np.fft.rfftfreq(count, 1 / rate_hz)
    return Loop(np.fft.irfft(spectrum * ((hz > 0) & (hz < high_hz)), count), rate_hz)


def sway(rms: float, high_hz: float, random: np.random.Generator) -> Loop:
    """Return a wander with a given rms, over the two decades below a frequency."""
    loop = flicker(high_hz / 100, high_hz, 32 * high_hz, 2**15, random)
    return Loop(loop.values * (rms / loop.values.std()), loop.rate_hz)


def traffic(peak_nt: float, interval_s: float, random: np.random.Generator) -> Loop:
    """Return the field of dipoles that pass on a straight road, one in each interval."""
    rate_hz, count = 128.0, 2**18
    field_nt = np.zeros(count)
    for slot_s in np.arange(0, count / rate_hz, interval_s):
        # The time that a vehicle takes to cover its distance from the sensor.
        scale_s = random.uniform(0.5, 2)
        knots = np.arange(-round(40 * scale_s * rate_hz), round(40 * scale_s * rate_hz))
        along = knots / (scale_s * rate_hz)
        # Any component of a passing dipole's field is a sum of these three Anderson functions.
        shape = np.polyval(random.normal(size=3), along) / (1 + along**2) ** 2.5
        nearest = round((slot_s + random.uniform(0, interval_s)) * rate_hz)
        size_nt = peak_nt * random.uniform(0.7, 1.3)
        field_nt[(nearest + knots) % count] += shape * (size_nt / np.abs(shape).max())
    return Loop(field_nt, rate_hz)
