"""Linear regression and means, whose uncertainties allow for data that disagree."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Floats


class Regression(NamedTuple):
    """`noise` is the scatter within runs, and `misfit` the size of what differs between them."""

    values: Floats
    sigmas: Floats
    noise: float
    misfit: float


def regress(columns: list[Floats], data: Floats, runs: list[int]) -> Regression:
    """Fit `data` as a sum of columns. `runs` holds the length of each run.

    Whatever shifts or tilts a whole run does not average down over its points, so the part of the
    residual that does so beyond chance counts in full towards every sigma.
    """
    design = np.array(columns).T
    scales = np.linalg.norm(design, axis=0) + 1e-300
    design = design / scales
    inverse = np.linalg.inv(design.T @ design + 1e-13 * np.eye(len(columns)))
    values = inverse @ (design.T @ data)
    residual = data - design @ values

    between = 0.0
    for run in np.split(residual, np.cumsum(runs)[:-1]):
        tilt = np.arange(len(run)) - (len(run) - 1) / 2
        between += run.sum() ** 2 / len(run) + (tilt @ run) ** 2 / (tilt @ tilt)
    freedom = max(1, len(data) - 2 * len(runs) - max(0, len(columns) - 4))
    variance = max(0.0, residual @ residual - between) / freedom
    excess = max(0.0, between - 3 * len(runs) * variance)
    sigmas = np.sqrt(np.diag(inverse) * (variance + excess))
    return Regression(values / scales, sigmas / scales, variance**0.5, (excess / len(data)) ** 0.5)


def weighted_mean(measurements: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the mean of values that come with sigmas, and its sigma, widened if they disagree."""
    values, sigmas = np.array(measurements).T
    weights = np.maximum(sigmas, 1e-9) ** -2.0
    mean = weights @ values / weights.sum()
    disagreement = weights @ (values - mean) ** 2 / (len(values) + 2)
    return float(mean), math.sqrt(max(1.0, disagreement) / weights.sum())
