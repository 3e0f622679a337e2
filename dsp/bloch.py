"""The exact solution of the Bloch equation under full-depth pulse-width modulation.

With P = Px + iPy, ω0 the Larmor frequency, W0 `dark_rate` and W `pumped_rate` (both in 1/s):

    pump on:   dP/dt = (iω0 − W) P + R,   R = W − W0
    dark:      dP/dt = (iω0 − W0) P

Each period T starts at the pump's rising edge, and the pump is on for the fraction `duty` of it.
Every argument may be a number or an array.
"""

import math

import numpy as np

from .arrays import Values

__all__ = [
    "dark_transient",
    "edge_state",
    "linewidth",
    "lockin_response",
    "lockin_slope",
    "pumped_equilibrium",
    "pumped_transient",
    "waveform",
]


def linewidth(dark_rate: Values, pumped_rate: Values, duty: Values) -> Values:
    """Return the resonance's half width Γ = W0 + η (W − W0), in rad/s."""
    return dark_rate + duty * (pumped_rate - dark_rate)


def pumped_equilibrium(dark_rate: Values, pumped_rate: Values, larmor_hz: Values) -> Values:
    """Return Ps = R / (W − iω0), where a pump that stays on leaves the spins."""
    return (pumped_rate - dark_rate) / (pumped_rate - 1j * math.tau * larmor_hz)


def pumped_transient(
    dark_rate: Values, pumped_rate: Values, larmor_hz: Values, time_s: Values, start: Values = 0
) -> Values:
    """Return P after the pump has been on for `time_s`, beginning at P = `start`."""
    rest = pumped_equilibrium(dark_rate, pumped_rate, larmor_hz)
    return rest + (start - rest) * np.exp((1j * math.tau * larmor_hz - pumped_rate) * time_s)


def dark_transient(dark_rate: Values, larmor_hz: Values, time_s: Values, start: Values) -> Values:
    """Return P after `time_s` of free precession, beginning at P = `start`."""
    return start * np.exp((1j * math.tau * larmor_hz - dark_rate) * time_s)


def edge_state(
    dark_rate: Values, pumped_rate: Values, larmor_hz: Values, pwm_hz: Values, duty: Values
) -> Values:
    """Return the periodic state at the rising edge, P0 = Ps (1 − E1) E2 / (1 − E1 E2)."""
    return Cycle(dark_rate, pumped_rate, larmor_hz, pwm_hz, duty).rise


def waveform(
    dark_rate: Values,
    pumped_rate: Values,
    larmor_hz: Values,
    pwm_hz: Values,
    duty: Values,
    time_s: Values,
) -> Values:
    """Return the periodic P at `time_s` after a rising edge. The detector sees its Im part."""
    rise = edge_state(dark_rate, pumped_rate, larmor_hz, pwm_hz, duty)
    elapsed_s = np.mod(time_s, 1 / pwm_hz)
    lit_s = np.minimum(elapsed_s, duty / pwm_hz)
    lit = pumped_transient(dark_rate, pumped_rate, larmor_hz, lit_s, rise)
    return dark_transient(dark_rate, larmor_hz, elapsed_s - lit_s, lit)


def lockin_response(
    dark_rate: Values, pumped_rate: Values, larmor_hz: Values, pwm_hz: Values, duty: Values
) -> Values:
    """Return Z, such that the first harmonic of Py is Im(Z exp(iωm t))."""
    return Cycle(dark_rate, pumped_rate, larmor_hz, pwm_hz, duty).response()


def lockin_slope(dark_rate: Values, pumped_rate: Values, larmor_hz: Values, duty: Values) -> Values:
    """Return |dY/dωm| on resonance, in seconds, where Y is the part of Z in quadrature there."""
    cycle = Cycle(dark_rate, pumped_rate, larmor_hz, larmor_hz, duty)
    response = cycle.response()
    change = cycle.stretch(1) - np.conj(cycle.stretch(-1))
    return np.abs(np.imag(change * np.conj(response))) / (np.abs(response) * math.tau * larmor_hz)


class Cycle:
    """One period of the steady state, with time counted in periods."""

    def __init__(
        self,
        dark_rate: Values,
        pumped_rate: Values,
        larmor_hz: Values,
        pwm_hz: Values,
        duty: Values,
    ) -> None:
        turn = larmor_hz * (1j * math.tau / pwm_hz)
        self.duty = duty
        self.lit_exponent = turn - pumped_rate / pwm_hz
        self.dark_exponent = turn - dark_rate / pwm_hz
        self.lit_decay = np.exp(self.lit_exponent * duty)
        self.dark_decay = np.exp(self.dark_exponent * (1 - duty))
        self.rest = (dark_rate - pumped_rate) / pwm_hz / self.lit_exponent
        self.fall = self.rest * (1 - self.lit_decay) / (1 - self.lit_decay * self.dark_decay)
        self.rise = self.fall * self.dark_decay

    def response(self) -> Values:
        """Return Z = c₁ − conj(c₋₁)."""
        return self.harmonic(1) - np.conj(self.harmonic(-1))

    def harmonic(self, order: int) -> Values:
        """Return the Fourier coefficient of P of a non-zero order."""
        spin = 1j * math.tau * order
        gate = np.exp(-spin * self.duty)
        steady = self.rest * (1 - gate)
        swing = self.fall * gate - self.rise
        return (
            steady / spin
            + (swing + steady) / (self.lit_exponent - spin)
            - swing / (self.dark_exponent - spin)
        )

    def stretch(self, order: int) -> Values:
        """Return the derivative of `harmonic` with respect to ln T."""
        lit_rate, dark_rate = self.lit_exponent * self.duty, self.dark_exponent * (1 - self.duty)
        decay = self.lit_decay * self.dark_decay
        fall_change = (
            self.fall * decay * (lit_rate + dark_rate) - self.rest * self.lit_decay * lit_rate
        ) / (1 - decay)
        spin = 1j * math.tau * order
        gate = np.exp(-spin * self.duty)
        swing = self.fall * gate - self.rise
        swing_change = fall_change * (gate - self.dark_decay) - self.rise * dark_rate
        lit_pole, dark_pole = self.lit_exponent - spin, self.dark_exponent - spin
        return (
            swing_change * (1 / lit_pole - 1 / dark_pole)
            - (swing + self.rest * (1 - gate)) * self.lit_exponent / lit_pole**2
            + swing * self.dark_exponent / dark_pole**2
        )
