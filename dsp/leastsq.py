"""Levenberg-Marquardt least squares for long traces and few parameters.

Solving the normal equations costs a fraction of the general solvers' factorisation of the whole
Jacobian, and leaves at hand what is needed to ask whether one more parameter would help.
"""

from collections.abc import Callable

import numpy as np

from .arrays import Floats

# From parameters to the predicted trace and its Jacobian, which has one row per parameter.
Model = Callable[[Floats], tuple[Floats, Floats]]

MAX_STEPS = 60
# Stop when the next step would gain less than this in χ², which is a move of 0.03 sigma.
SETTLED_CHI2 = 1e-3
# No trace is taken to be known better than this share of its peak.
PRECISION = 1e-9


class Trial:
    """A model held against a trace. Only the first `free` parameters are being fitted."""

    def __init__(self, model: Model, trace: Floats, params: Floats, free: int) -> None:
        self.model, self.trace, self.params, self.free = model, trace, params, free
        self.predicted, self.jacobian = model(params)
        self.residual = trace - self.predicted
        self.cost = float(self.residual @ self.residual)
        self.normal = self.jacobian @ self.jacobian.T
        self.gradient = self.jacobian @ self.residual

    def inverse(self, free: int, damping: float = 0.0) -> Floats:
        """Return (JᵀJ)⁻¹ for the first `free` parameters."""
        normal = self.normal[:free, :free]
        norms = np.sqrt(normal.diagonal()) + 1e-100
        scale = np.outer(norms, norms)
        return np.linalg.inv(normal / scale + (damping + 1e-13) * np.eye(free)) / scale

    def promise(self, free: int) -> float:
        """Return the fall in cost that fitting the first `free` parameters should bring."""
        return float(self.gradient[:free] @ self.inverse(free) @ self.gradient[:free])


def minimise(model: Model, trace: Floats, start: Floats, free: int) -> Trial:
    """Fit the first `free` parameters to a trace whose peak is about 1."""
    best, damping = Trial(model, trace, start, free), 0.0
    for _ in range(MAX_STEPS):
        step = best.inverse(free) @ best.gradient[:free]
        if not step @ best.gradient[:free] > SETTLED_CHI2 * (best.cost / trace.size + PRECISION**2):
            break
        params = best.params.copy()
        params[:free] += best.inverse(free, damping) @ best.gradient[:free] if damping else step
        trial = Trial(model, trace, params, free)
        if trial.cost < best.cost and np.isfinite(trial.normal).all():
            best, damping = trial, damping / 10
        elif damping > 1e3:
            break
        else:
            damping = max(10 * damping, 1e-4)
    return best
