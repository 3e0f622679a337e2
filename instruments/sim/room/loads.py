"""The fields of loads on the mains: a rectifier, and an appliance that switches.

Each load follows the phase of the mains, which `cycles` gives in turns as a function of time.
"""

import math
from collections.abc import Callable

import numpy as np

from ....config.sim import SimSettings
from ....dsp.arrays import Floats, Values
from .random_tables import Loop, sway

Source = Callable[[Floats], Floats]

_POINTS = 4096
_ORDERS = np.arange(1, 31)
_HIGHEST_HZ = 1510.0
# One of the rectifier's two current pulses is this share of the other.
_WEAKER_PULSE = 0.6
_APPLIANCE_HARMONICS = np.array([1, 0, 0.3, 0, 0.1])
_SWITCHINGS = 512
_SWITCHING_S = 2e-3


def rectifier(sim: SimSettings, cycles: Source, random: np.random.Generator) -> Source:
    """Return the field of two short, unequal current pulses of opposite sign in each period."""
    orders = _ORDERS[_ORDERS * sim.hum_hz <= _HIGHEST_HZ]
    sizes = np.exp(-orders / 10) * (1 - _WEAKER_PULSE * (-1.0) ** orders)
    sizes_nt = sizes * sim.rectifier_nt * math.sqrt(2 / (sizes @ sizes))
    wave = _waveform(sizes_nt * np.exp(1j * orders * random.uniform(0, math.tau)))
    swing = sway(sim.hum_swing, 1.0, random)
    return lambda times_s: wave(cycles(times_s)) * np.exp(swing(times_s) - sim.hum_swing**2)


def appliance(sim: SimSettings, cycles: Source, random: np.random.Generator) -> Source:
    """Return the steady field and the hum of a load that starts off, and switches at random."""
    waits_s = sim.appliance_interval_s * (0.1 + random.exponential(0.9, _SWITCHINGS))
    knots_s = np.add.outer(np.cumsum(waits_s), [-_SWITCHING_S, 0]).ravel()
    # Each time that it runs, its current differs. Four knots make one run.
    currents = np.outer(random.uniform(0.7, 1.3, _SWITCHINGS // 2), [0, 1, 1, 0]).ravel()
    step_nt = random.choice([-1, 1]) * sim.appliance_nt
    turns = np.exp(1j * random.uniform(0, math.tau, len(_APPLIANCE_HARMONICS)))
    wave = _waveform(sim.appliance_hum_nt * _APPLIANCE_HARMONICS * turns)

    def field_nt(times_s: Floats) -> Floats:
        current = np.interp(times_s % knots_s[-1], knots_s, currents)
        return current * (step_nt + wave(cycles(times_s)))

    return field_nt


def _waveform(harmonics_nt: Values) -> Loop:
    """Return one period as a function of turns, given the amplitudes from the fundamental up."""
    return Loop(np.fft.irfft(np.append(0, harmonics_nt), _POINTS) * (_POINTS / 2), _POINTS)
