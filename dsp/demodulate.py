"""The virtual lock-in: demodulate a recorded signal against the recorded drive."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .arrays import Complexes, Floats
from .lowpass import LowPass

# Output samples in a record, the filter's start-up included.
_STEPS = 48
# The Blackman-Harris window, and the half width of its main lobe in bins.
_WINDOW = (0.35875, -0.48829, 0.14128, -0.01168)
_LOBE = 4


def drive_phasor(drive_v: Floats, cycles_per_sample: float) -> complex:
    """Return the amplitude and phase, at the first sample, of the drive's fundamental."""
    indices = np.arange(len(drive_v))
    angles = math.tau * indices / len(drive_v)
    window = sum(weight * np.cos(order * angles) for order, weight in enumerate(_WINDOW))
    carrier = np.exp(-1j * math.tau * cycles_per_sample * indices)
    return complex(2 * (window * carrier) @ drive_v / (_WINDOW[0] * len(drive_v)))


def aliased(samples: int, cycles_per_sample: float, duty: float) -> bool:
    """Return whether a strong harmonic of the pulses folds onto their fundamental."""
    images = np.arange(1, min(math.ceil(4 * cycles_per_sample / duty), 32) + 1)
    harmonics = images / cycles_per_sample
    misses = np.abs(harmonics - np.rint(harmonics)) * cycles_per_sample * samples
    return bool(misses.min() < _LOBE)


def demodulate(
    signal_v: Floats, dt_s: float, pwm_hz: float, phase: float
) -> tuple[Complexes, int, int, LowPass]:
    """Return X + iY, the input index of its first sample, its stride, and the filter used."""
    stride = len(signal_v) // _STEPS
    lowpass = LowPass(1 / (2 * stride * dt_s))
    taps = lowpass.taps(dt_s, 1e-7)
    carrier = np.exp(-1j * (math.tau * pwm_hz * dt_s * np.arange(len(signal_v)) + phase))
    mixed = 2 * (signal_v - signal_v.mean()) * carrier
    volts = sliding_window_view(mixed, len(taps))[::stride] @ taps[::-1].astype(complex)
    return volts, len(taps) - 1, stride, lowpass
