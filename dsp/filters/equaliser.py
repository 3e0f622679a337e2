"""Undo a lock-in's filter and the spins' own lag.

Near resonance the response obeys dz/dt = (iδ − Γ) z + Γ a, where a is its value on resonance.
From filtered samples, two short FIR filters recover z and u = z + (dz/dt) / Γ at the instants of
the samples, so that u / z = a / z + iδ / Γ holds however fast the field moves.
"""

import math
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from ..arrays import Complexes, Floats, Values
from ..lowpass import LowPass

_REACH = 3
_WIDE_REACH = 10
# Of the taps' rate: a wideband equaliser is true up to here.
_WIDE_BAND = 0.39
# Points per `step_s` in the tabulated step response.
FINE = 16


class Equaliser:
    """Inverse filters, whose taps lie `stride` samples (`step_s`) apart.

    The stride follows the lock-in's corner, so oversampling does not buy amplified noise. An
    output needs `before` earlier and `after` later samples. The usual filters are maximally flat.
    `wideband` ones are three times as long and noisier, but follow the harmonics of hum.
    """

    def __init__(self, lowpass: LowPass, dt_s: float, width: float, wideband: bool = False) -> None:
        self.lowpass, self.dt_s, self.width, self.wideband = lowpass, dt_s, width, wideband
        self.taps = self.taps_for(wideband)
        reach = self.taps // 2
        self.stride = max(1, round(1 / (2 * lowpass.corner_hz * dt_s)))
        self.step_s = self.stride * dt_s
        centre = min(round(lowpass.delay_s / self.step_s), reach)
        self._offsets = np.arange(centre - reach, centre + reach + 1)
        self.before, self.after = self.stride * (reach - centre), self.stride * (reach + centre)
        # Time after a change of drive until the outputs no longer depend on its instant.
        self.settling_s = lowpass.settling_s(1e-4) + self.before * dt_s

        inverse = polynomial.polypow([1, lowpass.time_constant_s / self.step_s], lowpass.poles)
        self._drive_taps = self._match(polynomial.polymul(inverse, [1, 1 / (width * self.step_s)]))
        self._kernels = self.kernel(self._match(inverse)), self.kernel(self._drive_taps)

    @staticmethod
    def taps_for(wideband: bool) -> int:
        """Return how many steps one output spans."""
        return 2 * (_WIDE_REACH if wideband else _REACH) + 1

    def __call__(self, volts: Complexes) -> tuple[Complexes, Complexes]:
        """Return z and u for all but the first `before` and last `after` samples."""
        if len(volts) <= self.before + self.after:
            return volts[:0], volts[:0]
        z, u = (np.correlate(volts, kernel, "valid") for kernel in self._kernels)
        return z, u

    def kernel(self, taps: Values) -> Values:
        """Spread taps that lie one `step_s` apart over the samples."""
        spread = np.zeros((len(taps) - 1) * self.stride + 1, taps.dtype)
        spread[:: self.stride] = taps
        return spread

    @cached_property
    def roughness(self) -> Complexes:
        """Taps, a step apart, whose output is about the error left in a series of readings.

        They ignore what the filters resolve. One part is in quadrature, so that a fast tone does
        not pass at its zero crossings.
        """
        if not self.wideband:
            even, odd = np.array([[1, -6, 15, -20, 15, -6, 1], [1, -4, 5, 0, -5, 4, -1]])
            return 0.04 * even + 0.03j * odd
        places = np.arange(self.taps) - _WIDE_REACH
        window = np.kaiser(self.taps, 7) * (-1.0) ** places
        taps = window * (1 + 0.2j * places) / np.abs(window).sum()
        # Exactly blind to a steady field and to a ramp.
        return taps - taps.mean() - places * (places @ taps) / (places @ places)

    @cached_property
    def roughness_kernel(self) -> Complexes:
        return self.kernel(self.roughness)

    @cached_property
    def noise_gain(self) -> float:
        """The noise in u over that in the samples, if it is white before the lock-in's filter."""
        taps = self.lowpass.taps(self.step_s / FINE)
        both = np.convolve(taps, np.kron(self._drive_taps[::-1], np.eye(1, FINE)[0]))
        return float(np.linalg.norm(both) / np.linalg.norm(taps))

    @cached_property
    def step_response(self) -> tuple[Floats, int]:
        """The detuning read after a small unit step in it, and the index of that step's instant.

        It is tabulated at `FINE` points per `step_s`, and starts at 0 and ends at 1.
        """
        fine_s = self.step_s / FINE
        lead = FINE * (self._offsets[-1] + 1)
        length = lead + math.ceil(self.settling_s / fine_s)
        times_s = fine_s * (np.arange(length + lead) - lead + 0.5)
        spins = -np.expm1(-self.width * np.maximum(times_s, 0))
        sampled = np.convolve(spins, self.lowpass.taps(fine_s))
        indices = np.arange(length)[:, None] + FINE * self._offsets - 1
        response = sampled[np.maximum(indices, 0)] @ self._drive_taps
        response[-1] = 1
        return response, int(lead)

    def _match(self, series: Floats) -> Floats:
        """Return taps whose transfer function follows the given power series in s `step_s`."""
        if self.wideband:
            turns = math.tau * np.linspace(0, _WIDE_BAND, 80)
            weights = 1 / (turns + 0.02)
            waves = np.exp(1j * np.multiply.outer(turns, self._offsets)) * weights[:, None]
            wanted = polynomial.polyval(1j * turns, series) * weights
            taps = np.linalg.lstsq(
                np.vstack((waves.real, waves.imag)), np.append(wanted.real, wanted.imag)
            )[0]
            return taps / taps.sum()
        powers = np.arange(len(self._offsets))
        factorials = np.cumprod(np.maximum(powers, 1))
        moments = np.pad(series, (0, len(powers) - len(series))) * factorials
        return np.linalg.solve(self._offsets.astype(float) ** powers[:, None], moments)
