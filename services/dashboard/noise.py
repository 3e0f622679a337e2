"""The noise spectrum of the latest samples, from stretches with no gap and no invalid sample."""

from collections import deque
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...dsp.arrays import Floats
from ..client import Block

WINDOW_S = 30.0
MOST_SAMPLES = 2**16
MOST_BLOCKS = 10_000
LONGEST_SEGMENT = 2048
SHORTEST_SEGMENT = 32
BANDS_PER_DECADE = 24


class NoiseWindow:
    def __init__(self) -> None:
        self._blocks: deque[tuple[float, Floats]] = deque()
        self._samples = 0
        self._dt_s = 0.0

    def take(self, block: Block) -> None:
        blocks = self._blocks
        if abs(block.dt_s - self._dt_s) > 0.01 * block.dt_s:
            blocks.clear()
            self._samples, self._dt_s = 0, block.dt_s
        blocks.append((block.time, block.field_nt))
        self._samples += block.field_nt.size
        while blocks and (
            self._samples > MOST_SAMPLES
            or len(blocks) > MOST_BLOCKS
            or abs(block.time - blocks[0][0]) > WINDOW_S
        ):
            self._samples -= blocks.popleft()[1].size

    def spectrum(self) -> dict[str, Any] | None:
        """Return the one-sided density by Welch's method, or None without a long enough stretch."""
        stretches = self._stretches()
        longest = max(map(len, stretches), default=0)
        if longest < SHORTEST_SEGMENT:
            return None
        size = min(LONGEST_SEGMENT, 1 << longest.bit_length() - 1)
        used = [stretch for stretch in stretches if stretch.size >= size]
        segments = np.vstack([sliding_window_view(part, size)[:: size // 2] for part in used])
        # The two lowest bins are spoilt by the removal of the trend, and the last is half as wide.
        bins = np.arange(2, size // 2)
        power = 2 * self._dt_s * _mean_power(segments)[bins]
        _, band, counts = np.unique(
            np.round(BANDS_PER_DECADE * np.log10(bins)), return_inverse=True, return_counts=True
        )
        return {
            "hz": (np.bincount(band, bins) / counts / (size * self._dt_s)).tolist(),
            "pt_rthz": (1e3 * np.sqrt(np.bincount(band, power) / counts)).tolist(),
            "valid_s": sum(map(len, used)) * self._dt_s,
        }

    def _stretches(self) -> list[Floats]:
        parts, expected_s, gap = [], 0.0, np.array([np.nan])
        for time_s, field_nt in self._blocks:
            # The service's clock slews by up to half a sample between blocks.
            parts += [field_nt] if abs(time_s - expected_s) < 0.6 * self._dt_s else [gap, field_nt]
            expected_s = time_s + field_nt.size * self._dt_s
        values = np.concatenate([gap, *parts, gap])
        edges = np.flatnonzero(np.diff(np.isfinite(values))) + 1
        return [values[start:stop] for start, stop in edges.reshape(-1, 2)]


def _mean_power(segments: Floats) -> Floats:
    """Average the rows' periodograms, each without its straight line and under a Hann window."""
    size = segments.shape[1]
    ramp, window = np.linspace(-1, 1, size), np.hanning(size)
    level = segments - segments.mean(axis=1, keepdims=True)
    flat = level - np.outer(level @ ramp / (ramp @ ramp), ramp)
    return np.mean(np.abs(np.fft.rfft(flat * window)) ** 2, axis=0) / (window @ window)
