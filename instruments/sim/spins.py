"""The spin state of the simulated cell, evolved by the Bloch equation.

Over one period of the drive the equation is a linear map, so the state u seen at rising edges obeys

    du/dt = (iδ − Γ) (u − P0)

exactly, where P0 is the periodic state and δ = ω0 − kωm is the detuning from the nearest harmonic
k of the drive. Within a period, the departure u − P0 is multiplied by exp(ikωm t) g(t), where g is
the decay that the pulses add beyond their average. A step may therefore span any number of periods.
"""

import math

import numpy as np
from scipy.linalg.blas import ztbsv  # pyright: ignore[reportAttributeAccessIssue]

from ...dsp import bloch
from ...dsp.arrays import Complexes, Floats, Values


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
        cycle = bloch.Cycle(dark_rate, pumped_rate, larmor_hz, pwm_hz, duty)
        harmonic = np.rint(larmor_hz / pwm_hz)
        if harmonic.min() == harmonic.max():
            harmonic = harmonic[0]
        width = bloch.linewidth(dark_rate, pumped_rate, duty)
        exponent = (larmor_hz - harmonic * pwm_hz) * (1j * math.tau * step_s) - width * step_s
        decay = np.exp(exponent)

        # u[n+1] − decay[n] u[n] = (1 − decay[n]) P0[n] is a bidiagonal system.
        band = np.empty((2, len(decay) + 1), complex, order="F")
        band[1, :-1] = -decay
        source = np.concatenate(([self.state], (1 - decay) * cycle.rise))
        states = ztbsv(1, band, source, lower=1, diag=1, overwrite_x=1)
        self.state = complex(states[-1])

        departure = (states[1:] - states[:-1]) / exponent
        depth = excess_rate / pwm_hz
        forward = _ripple(1 - harmonic, depth, duty) * departure
        backward = _ripple(-1 - harmonic, depth, duty) * departure
        return cycle.response() + forward - np.conj(backward)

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


def _ripple(order: Values, depth: Values, duty: float) -> Values:
    """Return a Fourier coefficient of g, where `depth` is (W − W0) T."""
    spin = 1j * math.tau * order
    # The tiny terms take the limit of a dark or steady pump, where g is 1.
    depth, duty = depth + 1e-12, min(max(duty, 1e-12), 1 - 1e-12)
    lit = depth * (1 - duty) + spin
    return -np.expm1(-lit * duty) * depth / (lit * (depth * duty - spin))
