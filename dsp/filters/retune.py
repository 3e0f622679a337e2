"""Find in the data the instant at which a retune took effect.

A reading is drive frequency plus detuning, and the drive changed at some unknown time in a window.
Each candidate instant implies a field. The true field has no kink there, so the candidates are
weighted by the smoothness of theirs. If the data cannot tell, the weights stay even and the
readings' uncertainty grows to the size of the step.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..arrays import Floats
from ..fitting.regression import regress
from .equaliser import FINE, Equaliser
from .predictor import Predictor, stride_for

# A step below this many standard deviations of the noise.
_FAINT = 60
_ORDER = 4
_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# Of such a difference of unit white noise.
_KINK_VARIANCE = math.comb(2 * _ORDER, _ORDER)


@dataclass(frozen=True)
class StepProgress:
    """Per sample: how much of the step has shown, the sigma of that, and how fast it changes."""

    share: Floats
    share_sigma: Floats
    pace: Floats


def find_step_progress(
    equaliser: Equaliser,
    window_s: tuple[float, float],
    step_hz: float,
    time_s: float,
    stale_hz: Floats,
    noise_hz: float,
    hum: Predictor | None,
) -> StepProgress:
    """Locate a step in `stale_hz`: readings from `time_s` on, made as if nothing had changed.

    A fluctuating field has kinks of its own, so its model `hum` takes the place of the differences.
    """
    response, lead = equaliser.step_response
    stride, fine_s = equaliser.stride, equaliser.step_s / FINE
    first = math.floor((window_s[0] - time_s) / fine_s)
    spacing = 1 if hum is None else max(1, round(stride_for(equaliser.dt_s) / stride))
    candidates = np.arange(first, math.ceil((window_s[1] - time_s) / fine_s) + 1, spacing)
    positions = lead + np.arange(len(stale_hz)) * FINE // stride

    # Only the samples that some candidate affects can tell the candidates apart.
    taps = _DIFFERENCE if hum is None else hum.taps
    reach = (len(taps) - 1) * spacing * FINE
    limits = first - reach, candidates[-1] + len(response) + _ORDER * spacing * FINE
    low, high = np.searchsorted(positions, limits)
    kinks = _filtered(stale_hz[low:high:stride], taps, spacing)
    usable = np.isfinite(kinks)
    weights = np.ones(len(candidates))
    if usable.sum() > _ORDER:
        ends = positions[low:high:stride][: len(kinks)][usable] + reach
        unit = _filtered(np.pad(response, reach, "edge"), taps, spacing * FINE)
        misfits = kinks[usable] + step_hz * unit.take(ends - candidates[:, None], mode="clip")
        costs = np.einsum("ij,ij->i", misfits, misfits)
        best = costs.min()
        if hum is None:
            # Differences of neighbours are correlated, so a misfit counts as a few, not as many.
            scale = best + 2 * _KINK_VARIANCE * noise_hz**2
        else:
            # A step of the field in the window is a few large misfits, and attracts the candidates.
            jump = 3 * np.max(misfits[costs.argmin()] ** 2)
            scale = max(2 * spacing * max(hum.sigma**2, 3 * best / usable.sum()), jump)
        weights = np.exp((best - costs) / (scale + 1e-24))
    if hum is None and abs(step_hz) < _FAINT * noise_hz and len(kinks) > _ORDER and usable.all():
        # Differences amplify noise. If the field is a straight line, that says more.
        shares = response.take(positions[low:high:stride] - candidates[:, None], mode="clip")
        costs = _crookedness(stale_hz[low:high:stride] + step_hz * shares) / noise_hz**2
        if costs.min() < 2 * len(kinks):
            weights = np.exp((costs.min() - costs) / 3)

    likely = weights > 1e-6
    weights = weights[likely] / weights[likely].sum()
    shares = response.take(positions - candidates[likely, None], mode="clip")
    share = weights @ shares
    share_sigma = np.sqrt(weights @ (shares - share) ** 2)
    centred = positions - round(weights @ candidates[likely])
    later, earlier = (response.take(centred + shift, mode="clip") for shift in (FINE, -FINE))
    return StepProgress(share, share_sigma, np.abs(later - share) + np.abs(share - earlier))


def _crookedness(rows: Floats) -> Floats:
    """Return each row's sum of squares about its own straight line."""
    ages = np.arange(rows.shape[1]) - (rows.shape[1] - 1) / 2
    rows = rows - rows.mean(axis=1, keepdims=True)
    return np.einsum("ij,ij->i", rows, rows) - (rows @ ages) ** 2 / (ages @ ages)


def _filtered(values: Floats, taps: Floats, spacing: int) -> Floats:
    """Convolve with taps that lie `spacing` apart, wherever all of them find a value."""
    reach = (len(taps) - 1) * spacing
    if len(values) <= reach:
        return values[:0]
    shape, size = (len(values) - reach, len(taps)), values.strides[0]
    return as_strided(values, shape, (size, size * spacing), writeable=False) @ taps[::-1]


def leftover(larmor_hz: Floats, step_hz: Floats, pace: Floats) -> tuple[float, float] | None:
    """Return the share of a step that remains in the readings and its sigma, if that shows."""
    clear = np.isfinite(larmor_hz) & (pace < 0.01)
    early = np.abs(step_hz) < np.abs(step_hz[-1]) / 2
    runs = [int(np.count_nonzero(clear & side)) for side in (early, ~early)]
    if min(runs) < _ORDER:
        return None
    indices = np.flatnonzero(clear).astype(float)
    columns = [step_hz[clear], np.ones(len(indices)), indices, indices**2]
    fit = regress(columns, larmor_hz[clear] - larmor_hz[clear][0], runs)
    # The equaliser colours the noise, and a real atom settles a little slower than one pole.
    return float(fit.values[0]), math.hypot(2 * fit.sigmas[0], 0.002)
