"""Fit the free precession that follows the end of a drive, in a field that is nearly known.

The expected field, hum and all, is taken out of the phase first. What remains is one decaying line
on a smooth baseline, which takes up the tail of an AC-coupled detector.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complexes, Floats
from .hyperfine import FREQUENCY_RATIO

_ROUNDS = 8
# F = 1 is fitted too if it decays faster by less than this share. Otherwise it is gone, and its
# terms would only take up the slower decay of a cell that spin exchange narrows.
_OUTLIVES = 0.45
# The size of F = 1 against F = 2, in a ring-down and in an eFID.
_LOWER_SHARES = 0.025, 0.2
_BASELINE_TERMS = 4
_MIN_SAMPLES = 32
_MIN_SNR = 20.0
# In radians of phase over a decay time: a fit that moves further in its last round has not settled.
_SETTLED = 1e-3


class Ringdown(NamedTuple):
    """The precession's frequency less the expected one, its sigma, and its decay rate in 1/s."""

    offset_hz: float
    sigma_hz: float
    rate: float


def fit(
    time_s: Floats,
    volts: Floats,
    expected_hz: Floats,
    rate: float,
    excess_decay: float | None = None,
    from_pulse: bool = False,
) -> Ringdown | None:
    """Fit evenly spaced samples, from a guess of the decay rate. Return None if no line shows.

    `excess_decay` is how much faster F = 1 decays, if that is known. It is a large part of an eFID,
    which comes `from_pulse`, and a small one of a ring-down.
    """
    if len(volts) < _MIN_SAMPLES or not np.isfinite(volts).all():
        return None
    ages_s = time_s - time_s[0]
    dt_s = ages_s[-1] / (len(ages_s) - 1)
    cycles = (np.cumsum(expected_hz) - (expected_hz + expected_hz[0]) / 2) * dt_s
    carrier = np.exp(1j * math.tau * cycles)
    baseline = np.vander(2 * ages_s / ages_s[-1] - 1, _BASELINE_TERMS).T
    pole = complex(-rate, _rough_offset(volts, carrier, np.exp(-rate * ages_s), dt_s))
    lower = None
    if excess_decay is not None and (from_pulse or excess_decay < _OUTLIVES * rate):
        lower = np.exp(1j * math.tau * (FREQUENCY_RATIO - 1) * cycles - excess_decay * ages_s)
    noise_v = float(volts.std())
    for attempt in range(_ROUNDS):
        wave = carrier * np.exp(pole * ages_s)
        bend = wave * (ages_s * rate)
        terms = np.vstack((wave.real, -wave.imag, bend.real, -bend.imag, baseline))
        if lower is not None:
            terms = np.vstack((terms, (wave * lower).real, (wave * lower).imag))
        normal = terms @ terms.T
        if lower is not None:
            # Where the two lines cannot be told apart, F = 1 is known to be small.
            lower_v = _LOWER_SHARES[from_pulse] * np.abs(volts).max()
            normal[[-2, -1], [-2, -1]] += (noise_v / lower_v) ** 2
        inverse = np.linalg.pinv(normal, hermitian=True)
        sizes = inverse @ (terms @ volts)
        if not (amplitude := complex(*sizes[:2])):
            return None
        step = complex(*sizes[2:4]) / amplitude
        pole += rate * step / max(1.0, abs(step))
        left = volts - sizes @ terms
        # Misfit is smooth, so first differences leave it out of the noise.
        noise_v = min(float(left.std()), float(np.diff(left).std()) / math.sqrt(2))
        if attempt and abs(step) < _SETTLED:
            noise_v = max(noise_v, _noise_near(left, carrier))
            if abs(amplitude) < _MIN_SNR * noise_v * math.sqrt(inverse[0, 0]) or pole.real >= 0:
                return None
            sigma = rate * noise_v * math.sqrt((inverse[2, 2] + inverse[3, 3]) / 2) / abs(amplitude)
            return Ringdown(pole.imag / math.tau, sigma / math.tau, -pole.real)
    return None


def _rough_offset(volts: Floats, carrier: Complexes, envelope: Floats, dt_s: float) -> float:
    """Return where the strongest line lies, in rad/s from the expected frequency."""
    size = 2 << len(volts).bit_length()
    spectrum = np.abs(np.fft.fft((volts - volts.mean()) * envelope * carrier.conj(), size))
    offsets = math.tau * np.fft.fftfreq(size, dt_s)
    # A real signal has a mirror image, twice the frequency away.
    spectrum[np.abs(offsets) > abs(np.angle(carrier[1] / carrier[0])) / dt_s / 4] = 0
    return float(offsets[spectrum.argmax()])


def _noise_near(left: Floats, carrier: Complexes) -> float:
    """Return the rms of white noise that is as dense as the residual beside the line."""
    powers = np.abs(np.fft.fft(left * carrier.conj())) ** 2 / len(left)
    reach = min(64, len(left) // 8)
    return math.sqrt(np.median(np.append(powers[:reach], powers[-reach:])) / math.log(2))
