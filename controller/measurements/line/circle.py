"""A first look at dwells on the line, with a plain Lorentzian, which needs no starting values.

As the detuning changes, the signal moves along a circle through the origin, and the field can only
move it along that circle too.
"""

import cmath
import math
from dataclasses import dataclass
from statistics import median

import numpy as np

from ....dsp.arrays import Complexes, Floats
from ....dsp.filters.equaliser import Equaliser
from ....dsp.fitting.regression import regress
from ...estimate.observations import Correction
from ...instrument import Block
from ...sensor import Calibration, Dark, Rejected
from ...tracking.lineshape import Lineshape
from ...tracking.room import WINDOW_S, Fluctuation

_MAINS_HZ = (50.0, 60.0)


@dataclass(frozen=True)
class Dwell:
    """Equalised samples, a step apart and less the lock-in's offset, at one drive frequency.

    `change` is dz/dt. `detuning` is the half widths that were aimed at, and `noise_v` the rms that
    the detector gives the equaliser's output.
    """

    pwm_hz: float
    detuning: float
    times_s: Floats
    z: Complexes
    change: Complexes
    noise_v: float

    @classmethod
    def of(
        cls, block: Block, pwm_hz: float, detuning: float, dark: Dark, width: float, wideband: bool
    ) -> "Dwell":
        equaliser = Equaliser(block.lowpass, block.dt_s, width, wideband)
        z, u = equaliser(block.volts - dark.offset_v)
        if not z.all():
            raise Rejected("the lock-in shows no signal")
        times_s = block.times_s[equaliser.before :][: len(z)]
        # Every dwell of a stream keeps to the same grid of steps.
        first = -round(times_s[0] / block.dt_s) % equaliser.stride if len(z) else 0
        kept = slice(first, None, equaliser.stride)
        noise_v = dark.noise_at(block.lowpass) * equaliser.noise_gain
        return cls(pwm_hz, detuning, times_s[kept], z[kept], (u - z)[kept] * width, noise_v)

    @property
    def central(self) -> bool:
        """Whether this is where the servo would be."""
        return not self.detuning

    def oriented(self, width: float, mirrored: bool = False) -> tuple[Complexes, Complexes]:
        """Return z and u = z + (dz/dt) / Γ."""
        z, u = self.z, self.z + self.change / width
        return (z.conj(), u.conj()) if mirrored else (z, u)

    def larmor_hz(self, line: Calibration, used: Correction | None = None) -> Floats:
        """Return the samples as a calibration reads them, with any correction."""
        z, u = self.oriented(line.width, line.mirrored)
        shape = Lineshape(line, self.pwm_hz)
        if used is None:
            return self.pwm_hz + shape.invert(z, u).detuning_hz
        turn = cmath.exp(1j * used.phase)
        return used.applied(self.pwm_hz, shape.invert(z * turn, u * turn, used.gain).detuning_hz)


@dataclass(frozen=True)
class Circle:
    """A Lorentzian through the dwells so far, and the Larmor frequencies that it implies."""

    resonant_v: complex
    mirrored: bool
    times_s: Floats
    larmor_hz: Floats


def find_circle(dwells: list[Dwell], width: float, coherent: bool) -> Circle:
    """Fit dwells at two or more drive frequencies. `coherent` times follow hum between them."""
    times_s, resonant_v, detuning_hz = _detunings(dwells, width, 1e-9)
    runs = [len(dwell.z) for dwell in dwells]
    pwm_hz = np.repeat([dwell.pwm_hz for dwell in dwells], runs)
    ages_s = times_s - times_s.mean()
    columns = [pwm_hz - pwm_hz.mean(), np.ones(len(ages_s)), ages_s]
    if coherent and len(ages_s) >= 24:
        phases = [math.tau * mains_hz * ages_s for mains_hz in _MAINS_HZ]
        columns += [*np.cos(phases), *np.sin(phases)]
    if regress(columns, detuning_hz, runs).values[0] > 0:
        return Circle(resonant_v.conjugate(), True, times_s, pwm_hz - detuning_hz)
    return Circle(resonant_v, False, times_s, pwm_hz + detuning_hz)


def find_room(dwells: list[Dwell], width: float) -> Fluctuation:
    """Measure how the field swings from dwells at one drive frequency, with no calibration."""
    noise = dwells[0].noise_v / float(np.abs(dwells[0].z).mean())
    # A field at rest shows only one point of the circle, which then stands in for the resonance.
    times_s, _, detuning_hz = _detunings(dwells, width, max(10 * noise, 1e-4))
    starts = np.cumsum([len(dwell.z) for dwell in dwells[:-1]], dtype=int)
    if len(dwells) == 1:
        starts = max(1, min(round(np.ptp(times_s) / WINDOW_S), len(times_s) // 12))
    noise_hz = 2 * noise * width / math.tau
    windows = np.array_split(np.array([times_s, detuning_hz]), starts, axis=1)
    rooms = [Fluctuation.of(window[0], window[1], noise_hz) for window in windows]
    return Fluctuation(*map(median, zip(*rooms, strict=True)))


def _detunings(dwells: list[Dwell], width: float, least: float) -> tuple[Floats, complex, Floats]:
    """Return the times, the signal on resonance and the detunings, whose sign is still open."""
    z, u = np.concatenate([dwell.oriented(width) for dwell in dwells], axis=1)
    # Re((u − a) / z) = 0 is linear in the resonant signal a.
    parts, *_ = np.linalg.lstsq(np.array([z.real, z.imag]).T, (u * z.conj()).real, least)
    resonant_v = complex(*parts)
    times_s = np.concatenate([dwell.times_s for dwell in dwells])
    return times_s, resonant_v, ((u - resonant_v) / z).imag * width / math.tau
