"""Judge whether lock-in samples are the signal that the calibration describes."""

import math
from collections import deque
from statistics import median

import numpy as np

from ...dsp.arrays import Complexes, Flags, Floats
from ...dsp.filters.windows import hann
from ..estimate.observations import Correction, Gain
from ..sensor import Calibration

# In half widths. The signal's phase gives a reading this far from resonance.
_READING_RANGE = 3.0
# A level this far from the gain is an accident. The same change, made slowly, is drift.
_LEVEL_JUMP = 0.04
# Beyond this drift of the gain, the calibration says too little about the line.
_MAX_DRIFT = 0.3
# Noisy data never repeat so many values in a row by chance.
_FROZEN_RUN = 4
_NOISE_MEMORY = 500
_MIN_SPECTRUM = 32
# A jump of the level's tilt counts from so many of its usual sigmas, plus so many radians.
_TILT_SURPRISE, _LEAST_TURN = 8.0, 0.005


class AmplitudeMonitor:
    """Check the signal's level against the gain, and follow its noise from block to block.

    The level is the part of the signal that the field does not move. Of its `noise`, the part that
    is not `white` is the error in following a fluctuating field.
    """

    def __init__(self, calibration: Calibration, full_scale_v: float) -> None:
        self.noise = self.white = calibration.noise
        self._wideband = calibration.wideband
        self.complaint = "no data"
        self._dithered = calibration.dark.dithered
        self._full_scale_v = full_scale_v
        self._tilts: deque[float] = deque(maxlen=15)

    def at_least(self, noise: float) -> None:
        """Start from no less noise than the detector alone gives."""
        self.noise, self.white = max(self.noise, noise, 1e-12), max(self.white, noise, 1e-12)

    def screen(self, volts: Complexes) -> Complexes:
        """Replace samples that are clipped, frozen or not finite by NaN."""
        self.complaint = ""
        size_v = np.abs(volts)
        bad = ~(size_v < self._full_scale_v * 0.98)
        if bad.any():
            finite = np.isfinite(size_v).all()
            self.complaint = "the lock-in's input clips" if finite else "the data are not finite"
        repeats = volts[1:] == volts[:-1]
        if self._dithered and np.count_nonzero(repeats) >= _FROZEN_RUN:
            run = np.ones(_FROZEN_RUN)
            frozen = np.convolve(np.convolve(repeats, run, "valid") == _FROZEN_RUN, run) > 0
            if frozen.any():
                bad[1:] |= frozen
                self.complaint = self.complaint or "the data are frozen"
        return np.where(bad, np.nan, volts) if self.complaint else volts

    def accepts(self, level: Floats, leverage: Floats, used: Correction) -> Flags:
        """Return which levels are the expected one. `leverage` is 1 + x², x linewidths off."""
        if abs(math.log(used.gain)) > _MAX_DRIFT:
            return np.zeros(len(level), bool)
        tolerance = min(_LEVEL_JUMP + 5 * self.noise + used.unchecked / 3, _MAX_DRIFT)
        near = leverage < 1 + _READING_RANGE**2
        return near & (np.abs(level / used.gain - 1) < tolerance * np.sqrt(leverage))

    def mismatch(self, size: float) -> None:
        """Note that samples of this relative size were not accepted."""
        reason = f"the signal does not match the model, at {size:.0%} of its calibrated amplitude"
        self.complaint = self.complaint or reason

    def turn(self, detuning: Floats, level: Floats) -> float:
        """Return any jump of the phase in radians, from a block's detunings in half widths.

        A turn by φ tilts the level against the detuning x as 1 + φx, and hum sweeps x all the time.
        Real atoms have a slight tilt of their own, so only a sudden change counts.
        """
        swing, tilts = detuning - detuning.mean(), self._tilts
        if len(level) < _MIN_SPECTRUM or (energy := float(swing @ swing)) < len(level) * 0.02**2:
            return 0.0
        tilts.append(tilt := float(swing @ np.log(level)) / energy)
        change = abs(tilt - (usual := median(tilts)))
        scatter = 1.48 * median(abs(one - usual) for one in tilts)
        if len(tilts) < 6 or change < _TILT_SURPRISE * scatter + _LEAST_TURN:
            return 0.0
        self.forget_tilt()
        return change

    def forget_tilt(self) -> None:
        self._tilts.clear()

    def learn(self, level: Floats, leverage: Floats, stride: int) -> Gain:
        """Follow the noise of accepted samples. Return their gain."""
        count = len(level) / stride
        if count < 4:
            return Gain()
        weights = 1 / leverage
        mean = float(weights @ level / weights.sum())
        # A drift within the block is not noise.
        ages = np.arange(len(level)) - (len(level) - 1) / 2
        departures = level - mean
        departures -= ages * (ages @ departures / (ages @ ages))
        variance = float(weights @ departures**2) / (len(level) - 2 * stride)
        # One bad block may raise the estimate a little; only a run of them raises it far.
        variance = min(variance, 25 * self.noise**2 + 1e-16)
        share = count / (count + _NOISE_MEMORY)
        self.noise = math.sqrt(self.noise**2 + share * (variance - self.noise**2))
        white = variance
        if self._wideband and count >= _MIN_SPECTRUM:
            taper = hann(size := min(256, 1 << int(math.log2(count))))
            powers = np.abs(np.fft.rfft(departures[::stride][:size] * taper)) ** 2 / (taper @ taper)
            white = min(variance, float(np.sort(powers)[size // 4]) / math.log(2))
        self.white = math.sqrt(self.white**2 + share * (white - self.white**2))
        return Gain(mean, min(1.0, count / 20))
