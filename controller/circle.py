"""Calibrate the lock-in from dwells at a few drive frequencies around resonance.

As the detuning changes, the signal moves along a circle through the origin, and the field can only
move it along that circle too. So the right phase, gain and delay are those that make the level the
same in every dwell, however the field ramps or hums. The right linewidth is the one for which the
drive's steps leave no trace in the readings.
"""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from ..dsp import bloch
from ..dsp.arrays import Complexes, Floats
from ..dsp.regression import Regression, regress
from .calibration import Calibration, Dark, Rates, Rejected
from .lineshape import Lineshape

_MAINS_HZ = (50.0, 60.0)
_ROUNDS = 5
_MIN_SAMPLES = 4
_WORST_NOISE = 0.05
_WORST_MISFIT = 0.02
# Of the sweep's linewidth against the eFID's. A subharmonic resonance is half as wide or less.
_WORST_WIDTH_RATIO = 1.4
_EFID_MODEL_ERROR = 0.01


@dataclass(frozen=True)
class Dwell:
    """Equalised samples, less the lock-in's offset, at one drive frequency."""

    pwm_hz: float
    times_s: Floats
    z: Complexes
    u: Complexes
    # Whether times are good enough to follow mains hum from one dwell to the next.
    coherent: bool

    def oriented(self, mirrored: bool) -> tuple[Complexes, Complexes]:
        return (self.z.conj(), self.u.conj()) if mirrored else (self.z, self.u)


@dataclass(frozen=True)
class Sketch:
    """A Lorentzian through the dwells so far, and the Larmor frequencies that it implies."""

    resonant_v: complex
    mirrored: bool
    times_s: Floats
    larmor_hz: Floats


def sketch(dwells: list[Dwell], width_hz: float) -> Sketch:
    """Fit a plain Lorentzian, which needs no starting values, to two or more dwells."""
    z, u = np.concatenate([dwell.oriented(False) for dwell in dwells], axis=1)
    times_s = np.concatenate([dwell.times_s for dwell in dwells])
    runs = [len(dwell.z) for dwell in dwells]
    pwm_hz = np.repeat([dwell.pwm_hz for dwell in dwells], runs)
    # Re((u − a) / z) = 0 is linear in the resonant signal a.
    parts, *_ = np.linalg.lstsq(np.array([z.real, z.imag]).T, (u * z.conj()).real)
    resonant_v = complex(*parts)
    detuning_hz = ((u - resonant_v) / z).imag * width_hz
    if _follow(times_s, pwm_hz, detuning_hz, runs, dwells[0].coherent).values[0] > 0:
        return Sketch(resonant_v.conjugate(), True, times_s, pwm_hz - detuning_hz)
    return Sketch(resonant_v, False, times_s, pwm_hz + detuning_hz)


def fit(dwells: list[Dwell], rates: Rates, dark: Dark, duty: float) -> Calibration:
    """Fit the exact model to the dwells."""
    rough = sketch(dwells, bloch.linewidth(rates.dark_rate, rates.pumped_rate, duty) / math.tau)
    pwm_hz = float(np.mean(rough.larmor_hz))
    if not abs(pwm_hz / dwells[-1].pwm_hz - 1) < 0.5:
        raise Rejected("the lock-in shows no resonance where the eFID found one")
    found = Calibration(rates, dark, duty, pwm_hz, rates.pumped_rate, 1, rough.mirrored)
    found, misfit = _with_signal(found, rough.resonant_v), math.inf
    for _ in range(_ROUNDS):
        found, misfit = _refine(dwells, found)
    if misfit > _WORST_MISFIT:
        raise Rejected(f"the lock-in's signal departs from the model by {misfit:.0%}")
    return found


def _refine(dwells: list[Dwell], found: Calibration) -> tuple[Calibration, float]:
    """Take one Gauss-Newton step; return the better calibration and the level's misfit."""
    times_s, drives_hz, detuning_hz, level, runs = _read(dwells, found)
    x = detuning_hz / found.width_hz
    lags = math.tau * (drives_hz - found.pwm_hz)
    columns = [np.ones(len(x)), x, -x * lags, times_s - times_s[-1]]
    weights = 1 / np.hypot(1, x)
    circle = regress([column * weights for column in columns], np.log(level) * weights, runs)
    gain, phase, delay_s, _ = circle.values.tolist()
    if not (circle.noise < _WORST_NOISE and abs(phase) < 1):
        raise Rejected("the lock-in's signal is too weak or too restless to calibrate")

    # The phase correction moves the detunings, so allow for it before judging the width.
    detuning_hz = detuning_hz - (phase - lags * delay_s) * (1 + x**2) * found.width_hz
    steps = _follow(times_s, drives_hz, detuning_hz, runs, dwells[0].coherent)
    pumped_rate, width_sigma = _pumped_rate(found, steps)
    better = replace(
        found,
        pumped_rate=pumped_rate,
        delay_s=found.delay_s + delay_s,
        noise=circle.noise,
        phase_sigma=float(circle.sigmas[1]),
        delay_sigma_s=float(circle.sigmas[2]),
        width_sigma=width_sigma,
    )
    return _with_signal(better, found.resonant_v * cmath.exp(gain + 1j * phase)), circle.misfit


def _pumped_rate(found: Calibration, steps: Regression) -> tuple[float, float]:
    """Weigh the steps' linewidth against the eFID's; return the W and the relative sigma of Γ."""
    rates, duty = found.rates, found.duty
    efid_width = bloch.linewidth(rates.dark_rate, rates.pumped_rate, duty)
    efid_sigma = math.hypot(rates.dark_rate_sigma, duty * rates.pumped_rate_sigma) / efid_width
    efid_sigma = math.hypot(efid_sigma, _EFID_MODEL_ERROR)
    ratio, ratio_sigma = -float(steps.values[0]), float(steps.sigmas[0])
    limit = _WORST_WIDTH_RATIO + 4 * math.hypot(efid_sigma, min(ratio_sigma, 0.1))
    if not 1 / limit < ratio * efid_width / found.width < limit:
        raise Rejected("the lock-in's linewidth does not match the eFID")
    trust = efid_sigma**2 / (efid_sigma**2 + ratio_sigma**2)
    width = efid_width + trust * (found.width / ratio - efid_width)
    excess_rate = max((width - rates.dark_rate) / duty, rates.excess_rate / 3)
    unsettled = found.width / width - 1
    return rates.dark_rate + excess_rate, math.hypot(math.sqrt(trust) * ratio_sigma, unsettled)


def _with_signal(found: Calibration, resonant_v: complex) -> Calibration:
    return replace(found, gain_v=resonant_v / found.response(found.pwm_hz, found.pwm_hz))


def _read(
    dwells: list[Dwell], calibration: Calibration
) -> tuple[Floats, Floats, Floats, Floats, list[int]]:
    """Return time, drive frequency, detuning and level of the usable samples, and their runs."""
    tables = []
    for dwell in dwells:
        shape = Lineshape(calibration, dwell.pwm_hz)
        detuning_hz, level, _ = shape.invert(*dwell.oriented(calibration.mirrored))
        table = np.array([dwell.times_s, np.full(len(level), dwell.pwm_hz), detuning_hz, level])
        if np.count_nonzero(level > 0) >= _MIN_SAMPLES:
            tables.append(table[:, level > 0])
    if len(tables) < max(3, len(dwells) - 2):
        raise Rejected("the resonance moved away during the sweep")
    times_s, drives_hz, detuning_hz, level = np.concatenate(tables, axis=1)
    return times_s, drives_hz, detuning_hz, level, [table.shape[1] for table in tables]


def _follow(
    times_s: Floats, pwm_hz: Floats, detuning_hz: Floats, runs: list[int], coherent: bool
) -> Regression:
    """Regress the detuning on the drive frequency (first), beside a ramp and mains hum."""
    ages_s = times_s - times_s.mean()
    columns = [pwm_hz - pwm_hz.mean(), np.ones(len(ages_s)), ages_s]
    if coherent and len(ages_s) >= 24:
        phases = [math.tau * mains_hz * ages_s for mains_hz in _MAINS_HZ]
        columns += [*np.cos(phases), *np.sin(phases)]
    return regress(columns, detuning_hz, runs)
