"""The spin state of the simulated cell, evolved by the Bloch equation.

Over one period of the drive the equation is a linear map, so the state u seen at rising edges obeys

    du/dt = (iδ − Γ) (u − P0)

exactly, where P0 is the periodic state and δ = ω0 − kωm is the detuning from the nearest harmonic
k of the drive. Within a period, the departure u − P0 is multiplied by exp(ikωm t) g(t), where g is
the decay that the pulses add beyond their average. A step may therefore span any number of periods.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import ztbsv  # pyright: ignore[reportAttributeAccessIssue]

from ...dsp import bloch
from ...dsp.arrays import Complexes, Floats, Values

# Over this share of a linewidth, a cubic is within 1e-8 of the exact terms, and far quicker.
_NARROW = 0.03
_NODES = np.cos(np.arange(1, 8, 2) * math.pi / 8)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T


class Spins:
    """The transverse polarisation P = Px + iPy, as it stands at a rising edge."""

    def __init__(self) -> None:
        self.state = 0j

    def evolve(
        self,
        step_s: float,
        larmor_hz: Floats,
        dark_rate: Values,
        excess_rate: Values,
        pwm_hz: float,
        duty: float,
    ) -> Complexes:
        """Take a step per element of `larmor_hz`, and return each one's mean lock-in response."""
        pumped_rate = dark_rate + excess_rate
        width = bloch.linewidth(dark_rate, pumped_rate, duty)
        low_hz, high_hz = larmor_hz.min(), larmor_hz.max()
        harmonic = round(low_hz / pwm_hz)
        if harmonic != round(high_hz / pwm_hz):
            harmonic = np.rint(larmor_hz / pwm_hz)

        def terms(at_hz: Floats) -> Complexes:
            cycle = bloch.Cycle(dark_rate, pumped_rate, at_hz, pwm_hz, duty)
            exponent = (at_hz - harmonic * pwm_hz) * (1j * math.tau * step_s) - width * step_s
            decay = np.exp(exponent)
            return np.array([decay, (1 - decay) * cycle.rise, 1 / exponent, cycle.response()])

        steady = np.ndim(width) == np.ndim(harmonic) == 0
        if steady and math.tau * (high_hz - low_hz) < _NARROW * width:
            decay, gain, mean, response = _cubic(terms, larmor_hz, low_hz, high_hz)
        else:
            decay, gain, mean, response = terms(larmor_hz)

        # u[n+1] − decay[n] u[n] = (1 − decay[n]) P0[n] is a bidiagonal system.
        band = np.empty((2, len(decay) + 1), complex, order="F")
        band[1, :-1] = -decay
        source = np.concatenate(([self.state], gain))
        states = ztbsv(1, band, source, lower=1, diag=1, overwrite_x=1)
        self.state = complex(states[-1])

        departure = (states[1:] - states[:-1]) * mean
        depth = excess_rate / pwm_hz
        ripple = _steady_ripple if steady else _ripple
        forward = ripple(1 - harmonic, depth, duty) * departure
        backward = ripple(-1 - harmonic, depth, duty) * departure
        return response + forward - np.conj(backward)

    def pulse(
        self,
        offsets_s: Floats,
        width_s: float,
        larmor_hz: Floats,
        dark_rate: float,
        excess_rate: float,
    ) -> Complexes:
        """Return P at times counted from the start of a pulse that acts on the present state."""
        pulse_hz = float(np.interp(width_s / 2, offsets_s, larmor_hz))
        lit_s = np.clip(offsets_s, 0, width_s)
        pumped_rate = dark_rate + excess_rate
        lit = bloch.pumped_transient(dark_rate, pumped_rate, pulse_hz, lit_s, self.state)
        dark_s = offsets_s - lit_s
        # The field may move while the spins precess, so their phase is an integral.
        slip = np.cumsum((larmor_hz - pulse_hz) * np.gradient(np.maximum(dark_s, 0)))
        self.state = complex(
            bloch.pumped_transient(dark_rate, pumped_rate, pulse_hz, width_s, self.state)
        )
        return bloch.dark_transient(dark_rate, pulse_hz, dark_s, lit) * np.exp(1j * math.tau * slip)


def _cubic(
    function: Callable[[Floats], Complexes], points: Floats, low: float, high: float
) -> Complexes:
    """Evaluate a smooth function at many close points, from its values at four."""
    middle, reach = (low + high) / 2, (high - low) / 2 + 1e-6
    powers = np.empty((4, len(points)), complex)
    powers[0], powers[1] = 1, (points - middle) / reach
    powers[2] = powers[1] * powers[1]
    powers[3] = powers[2] * powers[1]
    return function(middle + reach * _NODES) @ _TO_POWERS @ powers


def _ripple(order: Values, depth: Values, duty: float) -> Values:
    """Return a Fourier coefficient of g, where `depth` is (W − W0) T."""
    spin = 1j * math.tau * order
    # The tiny terms take the limit of a dark or steady pump, where g is 1.
    depth, duty = depth + 1e-12, min(max(duty, 1e-12), 1 - 1e-12)
    lit = depth * (1 - duty) + spin
    return -np.expm1(-lit * duty) * depth / (lit * (depth * duty - spin))


_steady_ripple: Callable[[Values, Values, float], Values] = lru_cache(maxsize=4)(_ripple)
