"""Fit the line to dwells at a few drive frequencies, whatever the field did meanwhile.

Two things must hold. The signal's level is the same in every dwell, which does not depend on the
field at all. And the drive's steps leave no trace in the readings.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ....dsp.arrays import Floats
from ....dsp.filters import background
from ...sensor import Calibration, Rejected
from ...tracking.lineshape import Lineshape
from .circle import Dwell
from .fit_parameters import Unknown, with_width
from .readout import (
    DWELL,
    GROWTH,
    LEVEL,
    LEVERAGE,
    MIN_SAMPLES,
    READING,
    TIME,
    TURN,
    read_out,
    sample_noise,
    scatter,
    unit_hz,
)

_ROUNDS = 8
# In sigmas of the result, and of each unknown's prior.
_SETTLED = 0.1
_NUDGE = 1e-4
_WORST_NOISE = 0.05
# In linewidths. A field that is this still from sample to sample pulls no fit.
_STILL = 1e-4
# How fast the linewidth may drift unseen, per second.
_WIDTH_DRIFT = 0.005
# Over a longer sweep, the level may drift along a curve.
_STRAIGHT_S = 0.6


class LineFit(NamedTuple):
    """A calibration, its misfits beyond chance in half widths, and the central level's range."""

    calibration: Calibration
    level_misfit: float
    reading_misfit: float
    drift: float


class _Step(NamedTuple):
    """A Gauss-Newton step and its covariance, in the priors' sigmas, and what it leaves."""

    moves: Floats
    covariance: Floats
    gain: float
    misfits: list[float]
    drift: float


def fit_line(
    dwells: list[Dwell], found: Calibration, free: list[Unknown], coherent: bool
) -> LineFit:
    """Refine a calibration. With `coherent` times, the field is followed from dwell to dwell."""
    rounds = 0
    while True:
        step, rounds = _step(dwells, found, free, coherent), rounds + 1
        found = replace(found, gain_v=found.gain_v * step.gain)
        for unknown, move in zip(free, step.moves.tolist(), strict=True):
            found = unknown.change(found, move * unknown.sigma)
        spreads = np.sqrt(step.covariance.diagonal())
        if rounds == _ROUNDS or (np.abs(step.moves) < _SETTLED * spreads + 1e-5).all():
            break
    errors = _reading_sigmas(found, free, step.covariance)
    found = replace(found, noise=sample_noise(dwells, found), **errors)
    if not found.noise < _WORST_NOISE:
        raise Rejected("the lock-in's signal is too weak or too restless to calibrate")
    return LineFit(found, step.misfits[0], step.misfits[1], step.drift)


def refine_width(dwells: list[Dwell], found: Calibration) -> Calibration:
    """Correct the width by the share of the drive's steps that remains in a stream's readings.

    The drive, unlike the readings, holds none of the room's noise, so that noise cannot bias this.
    """
    table = read_out(dwells, found)
    table = table[:, np.isfinite(table.sum(axis=0))]
    index = table[DWELL].astype(np.intp)
    central = np.array([dwell.central for dwell in dwells])[index]
    drive = (np.array([dwell.pwm_hz for dwell in dwells])[index] - found.pwm_hz) / unit_hz(found)
    noise = scatter(table, index, len(dwells)) * table[LEVERAGE]
    whiten = background.stream(table[TIME], table[READING], noise, central)
    readings, steps = whiten(np.column_stack((table[READING], drive))).T
    share = float(readings @ steps / (steps @ steps))
    sigma = math.sqrt(max(1.0, 2 * np.var(readings - share * steps)) / (steps @ steps))
    return replace(with_width(found, found.width / (1 - min(share, 0.5))), width_sigma=sigma)


def _nudged(found: Calibration, free: list[Unknown]) -> list[Calibration]:
    return [found, *(unknown.change(found, _NUDGE * unknown.sigma) for unknown in free)]


def _step(dwells: list[Dwell], found: Calibration, free: list[Unknown], coherent: bool) -> _Step:
    stack = np.array([read_out(dwells, each) for each in _nudged(found, free)])
    stack = stack[:, :, np.isfinite(stack.sum(axis=(0, 1)))]
    table, index = stack[0], stack[0, DWELL].astype(np.intp)
    central = np.array([dwell.central for dwell in dwells])[index]
    counts = np.bincount(index, minlength=len(dwells))
    if np.count_nonzero(counts >= MIN_SAMPLES) < max(3, len(dwells) - 2) or not central.any():
        raise Rejected("the resonance moved away during the sweep")

    noise = scatter(table, index, len(dwells))
    ages_s, root = table[TIME] - table[TIME].mean(), np.sqrt(table[LEVERAGE])
    drifts = [ages_s**power for power in range(2 if np.ptp(ages_s) < _STRAIGHT_S else 3)]
    # No cell lags a moving field quite as one pole does, and that must not bend the line.
    levels = background.without(
        drifts + [table[GROWTH], table[TURN]] * found.wideband, noise * root
    )
    field = table[TIME], table[READING], noise * root**2, central
    readings = background.stream(*field) if coherent else background.snapshots(*field, index)
    away = (np.array([dwell.pwm_hz for dwell in dwells])[index] - found.pwm_hz) / found.width_hz
    readings = background.also(readings, _WIDTH_DRIFT * away * ages_s * ~central)

    # Each part's columns: the errors, their slopes, and a shift and a tilt of each dwell.
    shifts = (index[:, None] == np.arange(len(dwells))) * 1.0
    parts = []
    for whiten, row in (levels, LEVEL), (readings, READING):
        slopes = (stack[1:, row] - stack[0, row]).T / _NUDGE
        if row == READING:
            slopes -= np.outer(table[READING], _stretch(table[READING], slopes, shifts))
        parts.append(
            whiten(np.column_stack((stack[0, row], slopes, shifts, shifts * ages_s[:, None])))
        )
    pulls = np.array([unknown.pull(found) / unknown.sigma for unknown in free])
    moves, covariance = _solve(parts, pulls, [0.0, 0.0], len(dwells))
    misfits = [_misfit(part, moves, len(dwells)) for part in parts]
    if any(misfits):
        moves, covariance = _solve(parts, pulls, misfits, len(dwells))
    gain = math.exp(np.average(table[LEVEL], weights=(noise * root) ** -2))
    centres = [table[LEVEL, index == dwell].mean() for dwell in np.unique(index[central])]
    return _Step(moves, covariance, gain, misfits, float(np.ptp(centres)))


def _stretch(readings: Floats, slopes: Floats, members: Floats) -> Floats:
    """Return how fast each unknown stretches the readings, on average over the samples.

    The field's own noise is stretched with them. Unless that is divided out, a fit gains by reading
    everything too small, and in a noisy room it finds a line far narrower than the true one.
    """
    inside = members[2:] * members[:-2]
    # Second differences are mostly what cannot be foreseen, as the errors of the fit are.
    kinks = inside * np.diff(readings, 2)[:, None]
    counts = inside.sum(axis=0)
    energies = (kinks**2).sum(axis=0) + (counts + 1) * _STILL**2
    return counts / energies @ kinks.T @ np.diff(slopes, 2, axis=0) / counts.sum()


def _solve(
    parts: list[Floats], pulls: Floats, misfits: list[float], dwells: int
) -> tuple[Floats, Floats]:
    """Return the step and its covariance, in prior sigmas. Each dwell may be off by its misfit."""
    count = len(pulls)
    # A fit takes up at least as much of a misfit as it leaves.
    shifts = (
        part[:, count + 1 :][:, :dwells] * 3 * size
        for part, size in zip(parts, misfits, strict=True)
    )
    rows = np.vstack([part[:, : count + 1] for part in parts])
    design = np.hstack((rows[:, 1:], np.asarray(block_diag(*shifts))))
    covariance = np.linalg.inv(design.T @ design + np.eye(design.shape[1]))
    step = -covariance @ (design.T @ rows[:, 0] + np.pad(pulls, (0, 2 * dwells)))
    return step[:count], covariance[:count, :count]


def _misfit(part: Floats, step: Floats, dwells: int) -> float:
    """Return the rms shift of the dwells that is beyond chance, and so does not average down."""
    left, moves = part[:, 0] + part[:, 1 : len(step) + 1] @ step, part[:, len(step) + 1 :]
    scaled = moves / (np.linalg.norm(moves, axis=0) + 1e-30)
    between = scaled @ np.linalg.lstsq(scaled, left, 1e-6)[0]
    excess = max(0.0, between @ between - 3 * dwells)
    return math.sqrt(excess / (moves[:, :dwells] ** 2).sum())


def _reading_sigmas(
    found: Calibration, free: list[Unknown], covariance: Floats
) -> dict[str, float]:
    """Return the sigma of a reading on resonance in half widths, the scale's, and the delay's."""
    side = min(0.5, found.shape.reach / 2)
    z = (
        found.resonant_v / (1 - 1j * side * np.array([0, -1, 1]))
        + found.gain_v * found.light_response
    )
    lines = _nudged(found, free)
    read_hz = np.array([Lineshape(each, found.pwm_hz).invert(z, z)[0] for each in lines])
    zero, below, above = (read_hz[1:] - read_hz[0]).T / (_NUDGE * found.width_hz)
    delay = np.array([each.delay_s - found.delay_s for each in lines[1:]]) / _NUDGE
    rows = {
        "phase_sigma": zero,
        "width_sigma": (above - below) / (2 * side),
        "delay_sigma_s": delay,
    }
    return {name: math.sqrt(row @ covariance @ row) for name, row in rows.items() if row.any()}
