"""The one procedure that ends in a calibration: dark, eFID, operating point, sweep and fit.

It changes nothing that the controller keeps, so a failed one needs no undoing. Whether readings go
on between its points is up to its `Access`.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ...dsp import bloch
from ..memory import Memory
from ..sensor import Calibration, Contradicted, Dark, Rates, Rejected
from .access import Access
from .dwell import measure_dark
from .line.circle import Dwell
from .pump.shots import find_rates, measure_rates
from .survey import Survey

# A blind pulse may last whole Larmor periods and leave almost no signal, so attempts differ.
_SEARCH_WIDTHS_S = (110e-6, 67e-6, 171e-6)
# Of pump.max_v. None stands for the voltage that last worked.
_SEARCH_POWERS = (None, None, 1.0, None, None, 1.0, None, 0.25)
_FIRST_POWER = 0.6
# A relative change of the width, beyond what the gain's drift explains, voids the last calibration.
_WIDTH_SURPRISE = 0.1
# A fall of the slope to this share is no noise, and the move is undone.
_SLOPE_FLOOR = 0.93


@dataclass(frozen=True)
class Goal:
    """What a calibration is to do, and what it starts from."""

    last: Calibration | None = None
    search: bool = False
    """Find the resonance with no hint of the field."""
    adapt: bool = False
    """Fit the lock-in's band to the room."""
    move: bool = False
    """Go to the best operating point."""
    may_move: bool = False
    """Do that if the eFID shows that it is worthwhile."""
    gain: float = 1.0
    """The signal's present size over that of `last`."""
    attempt: int = 0
    """How many searches have failed in a row, so that each can try another pulse."""
    failures: int = 0
    """How many sweeps have."""
    memory: Memory | None = None


class Outcome(NamedTuple):
    """A calibration, what was learnt of pump and room, and a dwell where the servo would be."""

    calibration: Calibration
    survey: Survey
    centre: Dwell
    move_undone: bool = False


async def calibrate(access: Access, known: Survey, goal: Goal) -> Outcome:
    """Calibrate, or raise `Rejected`. That is `Contradicted` if the last line is surely gone."""
    survey, last = copy.deepcopy(known), goal.last
    if goal.search or last is None:
        rates = await _search(access, goal)
        dark = await _dark(access, rates, last)
        _recall(access, survey, goal.memory, rates)
        if last and not goal.move and rates.pump_v != last.rates.pump_v:
            rates = await measure_rates(access, last.rates)
        return await _line(access, survey, goal, rates, dark)

    dark = await _dark(access, last.rates, last)
    rates = _steadied(await measure_rates(access, last.rates), last.rates)
    contradicted = _contradicts(rates, last, goal.gain)
    if survey.optimiser.worthwhile(access, rates, last) and goal.may_move:
        goal = replace(goal, move=True)
    if goal.move or goal.adapt or contradicted:
        access.take_over()
    try:
        outcome = await _line(access, survey, goal, rates, dark)
        ratio = _slope_ratio(last, goal.gain, rates, outcome.calibration)
        if goal.move and not goal.adapt and ratio < _SLOPE_FLOOR:
            why = f"the slope fell to {ratio:.0%} at the new operating point"
            access.link.announce("move_undone", why)
            rates, stay = await measure_rates(access, rates), replace(goal, move=False)
            outcome = await _line(access, copy.deepcopy(known), stay, rates, dark)
            return outcome._replace(move_undone=True)
    except Rejected as why:
        if contradicted:
            raise Contradicted(why) from why
        raise
    return outcome


async def _line(access: Access, survey: Survey, goal: Goal, rates: Rates, dark: Dark) -> Outcome:
    stay = None if goal.move else goal.last
    found, centre = await survey.measure(access, rates, dark, goal.last, stay, goal.failures)
    return Outcome(replace(found, tilt_deg=access.settings.sensor.tilt_deg), survey, centre)


async def _search(access: Access, goal: Goal) -> Rates:
    max_v, attempt = access.settings.pump.max_v, goal.attempt
    known = goal.last.rates if goal.last else goal.memory
    pump_v = min(known.pump_v, max_v) if known else _FIRST_POWER * max_v
    if (power := _SEARCH_POWERS[attempt % len(_SEARCH_POWERS)]) is not None:
        pump_v = power * max_v
    return await find_rates(access, pump_v, _SEARCH_WIDTHS_S[attempt % len(_SEARCH_WIDTHS_S)])


async def _dark(access: Access, rates: Rates, last: Calibration | None) -> Dark:
    async with access.pause():
        dark = await measure_dark(access.link, rates.dark_rate)
    if last and last.dark.dithered and dark.repeats > 0.7:
        raise Rejected("the lock-in's data are frozen")
    return dark


def _recall(access: Access, survey: Survey, memory: Memory | None, rates: Rates) -> None:
    """Use an earlier run's pump curve, if a fresh eFID shows the same cell."""
    if memory and memory.matches(rates):
        for point in memory.pump_curve:
            survey.optimiser.curve.learn(*point)
        access.link.announce("warm_start", "the saved calibration agrees with a fresh eFID")
    elif memory:
        access.link.announce("warm_start_refused", "the sensor differs from its saved calibration")


def _steadied(new: Rates, old: Rates) -> Rates:
    """Keep ΔΓ/W0 unless W0 has moved. Its noise from one eFID would shift every ring-down."""
    if new.excess_decay is None or old.excess_decay is None:
        return new
    ratio = new.dark_rate / old.dark_rate
    kept, weight = old.excess_decay * ratio, min(1.0, (math.log(ratio) / _WIDTH_SURPRISE) ** 2)
    return replace(new, excess_decay=kept + weight * (new.excess_decay - kept))


def _contradicts(rates: Rates, old: Calibration, gain: float) -> bool:
    both = old.rates, rates
    before, now = (bloch.linewidth(r.dark_rate, r.pumped_rate, old.duty) for r in both)
    sigmas = (math.hypot(r.dark_rate_sigma, old.duty * r.pumped_rate_sigma) for r in both)
    doubt = 3 * math.hypot(*sigmas) / min(before, now)
    return abs(math.log(now / before)) - abs(math.log(gain)) - doubt > _WIDTH_SURPRISE


def _slope_ratio(old: Calibration, gain: float, rates: Rates, new: Calibration) -> float:
    """Return the most that the new slope can be, over that of the old point as of now."""
    before = gain * abs(old.resonant_v) / old.width
    if old.one_spin:
        # The old point's amplitude was tracked, and its width just measured.
        stayed = replace(
            old, dark_rate=rates.dark_rate, pumped_rate=rates.pumped_rate, pwm_hz=new.pwm_hz
        )
        gain_v = gain * abs(old.resonant_v / stayed.response(new.pwm_hz, new.pwm_hz))
        # A pump that dimmed a moment ago is in the rates, but not yet in the tracked amplitude.
        before = min(gain_v, abs(old.gain_v)) * stayed.slope_s
    return abs(new.gain_v) * new.slope_s / before + rates.pumped_rate_sigma / rates.excess_rate
