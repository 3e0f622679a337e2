"""What a fit of the line may change, and how far each may plausibly be from its start."""

import cmath
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ...sensor import Calibration, Rejected

# The slowest detector that is expected.
_POLE_HZ = 500e3


class Unknown(NamedTuple):
    """Something to fit: how to change it, by how much it is off its prior, and that one's sigma."""

    change: Callable[[Calibration, float], Calibration]
    pull: Callable[[Calibration], float]
    sigma: float


def one_spin_unknowns(prior: Calibration, far: bool) -> list[Unknown]:
    """Return what the bench may do to one spin's line. Only `far` dwells show pump light."""
    light, light_sigma, roll_off = 0.0, 0.05, (prior.pwm_hz / _POLE_HZ) ** 2
    if prior.wideband and prior.rates.light:
        # In a fluctuating field, the sweep can hardly tell light from a turn of phase. The eFID
        # sees the light as a step, which a detector's pole changes less than it does the carrier.
        light, sigma = prior.rates.light
        light_sigma = math.hypot(2 * sigma, light * (0.04 + roll_off))
    delay = _scalar("delay_s", prior.delay_s, prior.delay_sigma_s)
    slope = _scalar("gain_slope", 0, 0.05 * (1 + roll_off) / prior.pwm_hz)
    # Electrical pick-up is like light, but has any phase.
    stray = [_scalar("light", light, light_sigma), _scalar("light", 0, 0.005, unit=1j)]
    return [*_common(prior), delay, slope, *(stray if far else [])]


def shape_unknowns(prior: Calibration) -> list[Unknown]:
    """Return the terms of any line's shape. They take up all that the bench does, too."""

    def term(name: str, index: int, start: float) -> Unknown:
        def change(now: Calibration, by: float) -> Calibration:
            terms = list(getattr(now.shape, name))
            terms[index] += by
            return replace(now, shape=replace(now.shape, **{name: tuple(terms)}))

        return Unknown(
            change, lambda now: getattr(now.shape, name)[index] - start, 0.2 / (index + 1)
        )

    series = {"level": prior.shape.level, "detuning": prior.shape.detuning}
    return _common(prior) + [
        term(name, *each) for name in series for each in enumerate(series[name])
    ]


def with_width(found: Calibration, width: float) -> Calibration:
    """Change Γ through the pump's rate, and keep the signal on resonance."""
    if not 0.1 < width / found.width < 10:
        raise Rejected("the lock-in's linewidth does not match the eFID")
    dark_rate = min(found.rates.dark_rate, 0.9 * width)
    changed = replace(
        found, dark_rate=dark_rate, pumped_rate=dark_rate + (width - dark_rate) / found.duty
    )
    return replace(changed, gain_v=found.gain_v * found.resonant_v / changed.resonant_v)


def _common(prior: Calibration) -> list[Unknown]:
    phase = Unknown(
        lambda now, by: replace(now, gain_v=now.gain_v * cmath.exp(1j * by)), lambda now: 0, 1
    )
    width = Unknown(
        lambda now, by: with_width(now, now.width * math.exp(min(by, 3))),
        lambda now: math.log(now.width / prior.width),
        prior.width_sigma,
    )
    return [phase, width]


def _scalar(name: str, prior: float, sigma: float, unit: complex = 1) -> Unknown:
    return Unknown(
        lambda now, by: replace(now, **{name: getattr(now, name) + by * unit}),
        lambda now: (getattr(now, name) / unit).real - prior,
        sigma,
    )
