"""The simulated oscilloscope: a finite record, white noise and twelve bits."""

import math

import numpy as np

from ...config.settings import SimSettings
from ...dsp.arrays import Floats

POINTS = 16384
MAX_RATE_HZ = 500e6
BITS = 12
_PRETRIGGER = 512
_RANGES_V = np.outer(10.0 ** np.arange(-2, 4), [1, 2, 5]).ravel()


def timebase(span_s: float, min_rate_hz: float) -> Floats:
    """Return the sample times of one record, counted from its trigger."""
    rate_hz = min(max((POINTS - _PRETRIGGER) / span_s, min_rate_hz), MAX_RATE_HZ)
    return (np.arange(POINTS) - _PRETRIGGER) / rate_hz


def digitise(
    signal_v: Floats, dt_s: float, settings: SimSettings, random: np.random.Generator
) -> tuple[Floats, bool]:
    """Return the record on the smallest range that holds it, and whether it clipped."""
    sigma_v = settings.noise_v_rthz / math.sqrt(2 * dt_s)
    volts = signal_v + settings.offset_v + random.normal(0, sigma_v, len(signal_v))
    peak_v = np.abs(volts).max()
    range_v = min([settings.input_range_v, *_RANGES_V[peak_v < _RANGES_V]])
    step_v = 2 * range_v / 2**BITS
    return np.clip(np.rint(volts / step_v) * step_v, -range_v, range_v), bool(peak_v > range_v)
