"""Tell a person what limits the readings, and why they are withheld if they are."""

import math

import numpy as np

from ..dsp.filters.series import Series
from .estimate.observations import Reference
from .link import Link
from .measurements.comparison import NoLine
from .measurements.reference import NoRingdown
from .reports import Conditions, Limit
from .sensor import Rejected
from .tracking.tracker import Tracker

# Withheld readings are announced once no routine pause explains them, and then seldom.
_WITHHELD_S, _REMINDER_S = 2.0, 60.0
_CAUSES = {
    "detector": "the signal is too weak; give the probe more light",
    "room": "the field swings too fast for single samples; `field` readings are judged apart",
}


class Diagnosis:
    """Keep the status's `conditions` current, and announce `readings_withheld`."""

    def __init__(self, link: Link, gamma_hz_per_nt: float) -> None:
        self._link, self._gamma_hz_per_nt = link, gamma_hz_per_nt
        self._assess_s = self._complain_s = -math.inf
        self._ringdown: Reference | Rejected | None = None

    def locked(self) -> None:
        """Give a new line time to find its zero."""
        self._complain_s = max(self._complain_s, self._link.now() + _WITHHELD_S)

    def note(self, ringdown: Reference | Rejected) -> None:
        """Take the result of the latest ring-down."""
        self._ringdown = ringdown

    def assess(self, tracker: Tracker, corner_hz: float) -> None:
        """Look at the latest estimates, twice a second."""
        link, latest, now_s = self._link, tracker.latest, self._link.now()
        if now_s < self._assess_s or not latest or latest.missing.all():
            return
        self._assess_s, line, gamma = now_s + 0.5, tracker.calibration, self._gamma_hz_per_nt
        zero_nt = tracker.estimate.used_sigma_hz(link.drive.pwm_hz) / gamma
        limit, sigma_nt = _largest(latest, zero_nt)
        # The noise of a sensor that is set for a room is the room's doing.
        shown = "room" if limit == "detector" and line.wideband else limit
        swing_nt = tracker.meter.room.rms_hz / gamma
        link.outflow.conditions = Conditions(swing_nt, line.width_hz, corner_hz, shown)
        if now_s > max(self._complain_s, link.outflow.valid_s + _WITHHELD_S):
            self._complain_s = now_s + _REMINDER_S
            cause = _CAUSES.get(limit) or self._offset_cause(latest, zero_nt)
            reason = f"a sample's sigma is {sigma_nt:.2g} nT, above lock.max_sigma_nt: {cause}"
            link.announce("readings_withheld", reason)

    def _offset_cause(self, latest: Series, zero_nt: float) -> str:
        seen, rest = self._ringdown, "; `estimate_nt` still gives the field's changes"
        if zero_nt < np.nanmedian(latest.offset_nt) / 2:
            return "the field is too far off resonance, or moves too fast for the frames' timing"
        if isinstance(seen, NoRingdown):
            return f"the zero needs ring-downs, but {seen}, and an eFID gives it only roughly{rest}"
        if isinstance(seen, NoLine):
            return f"the zero needs ring-downs, but {seen}; reduce the gradient over the cell{rest}"
        if not isinstance(seen, Reference):
            return f"the zero needs ring-downs, but {seen or 'the signal keeps leaving the line'}"
        each = f"{seen.sigma_hz / self._gamma_hz_per_nt:.2g} nT"
        if seen.fit_sigma_hz > seen.room_sigma_hz:
            return f"a gradient or a weak signal blurs each ring-down by {each}{rest}"
        return f"the room's noise blurs each ring-down by {each}, and many are being averaged{rest}"


def _largest(latest: Series, zero_nt: float) -> tuple[Limit, float]:
    """Return the name of the largest part of the samples' sigma, and their whole sigma."""
    known = latest.missing == 0
    parts: dict[Limit, float] = {
        "detector": float(latest.noise_nt[known].mean()),
        "room": math.hypot(latest.ripple_nt[known].mean(), latest.jitter_nt),
        "calibration": max(float(latest.offset_nt[known].mean()), zero_nt),
    }
    return max(parts, key=parts.__getitem__), math.hypot(*parts.values())
