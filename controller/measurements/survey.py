"""Choose the operating point and the band that the room and the cell call for, and sweep there."""

import math
from dataclasses import replace

from ..sensor import Calibration, Dark, Rates, Rejected
from ..tracking.room import Fluctuation
from .access import Access, fitted
from .line import characterise
from .line.characterise import NotOneSpin
from .line.circle import Dwell
from .line.line_fit import refine_width
from .line.sweep import FAR, NEAR, SHAPED, TO_AND_FRO, WINGS, Sweep
from .pump.optimiser import Optimiser

_MAX_ATTEMPTS = 6
# In nT rms. A field that swings more during one dwell has to be learnt before the sweep.
_UNSTEADY_NT = 0.05
# In half widths: the peak swing that a line is widened to, behind a wide and a narrow lock-in, and
# for real atoms. The error in following the swing rises with it, and that of the zero with Γ.
_AIM = 1.0, 0.5
_SHAPED_AIM = 0.3
# The width that the room wants, over the line's. These are put up with during a sweep: after a
# glance, after listening, and the least. The wider pair holds between calibrations.
_GLANCED, _LISTENED, _LEAST = 1.5, 1.2, 0.7
_MOST_IN_USE, _LEAST_IN_USE = 2.0, 0.4
# In half widths rms. A field that swings more hides the slope's peak, and is the limit anyway.
_STILL = 0.012
# Relative. A noisy room that leaves the slope less certain than this gets more dwells.
_SLOPE_WANTED = 0.015
# A lock-in with a lower corner does not pass all that hum does to a narrow line.
_WIDE_HZ = 1500.0


class SweepFailed(Rejected):
    """The eFID and the dark were sound, but the line could not be measured."""


class Survey:
    """What is known of the room and the pump. A calibration works on a copy, and returns that."""

    def __init__(self, gamma_hz_per_nt: float) -> None:
        self.room, self.optimiser = Fluctuation(), Optimiser()
        self._gamma_hz_per_nt = gamma_hz_per_nt
        self._looked = self._warned = self._shaped = self._fixed_band = False

    def suits(self, room: Fluctuation, line: Calibration, movable: bool) -> tuple[bool, bool]:
        """Return whether the sensor is wide enough for a room, and whether it is narrow enough."""
        optimiser, wanted = self.optimiser, self._wanted(room)
        wideband = room.needs_wideband(self._gamma_hz_per_nt, line.wideband)
        narrow = not optimiser.widest and wanted > _MOST_IN_USE * line.width
        needless = wanted < max(_LEAST_IN_USE * line.width, _LEAST * optimiser.best_width)
        return (
            not (narrow and movable) and wideband <= line.wideband,
            not (optimiser.widened and needless and movable) and wideband >= line.wideband,
        )

    async def measure(
        self,
        access: Access,
        rates: Rates,
        dark: Dark,
        last: Calibration | None,
        stay: Calibration | None,
        failures: int,
    ) -> tuple[Calibration, Dwell]:
        """Return a calibration and its last central dwell, at the operating point of any `stay`."""
        link = access.link
        self._shaped = rates.excess_decay is not None or bool(stay and not stay.one_spin)
        # What spoils sweeps may be a slow swing, or else a ramp that will not wait. Try both.
        patient = failures > 0 and failures % 2 == 0
        if failures:
            self.optimiser.forget()
        try:
            sweep = await self._settle(access, rates, dark, stay, patient)
            try:
                found, sweep = await self._sweep(access, sweep, last, stay)
            except NotOneSpin as other:
                sweep.recentre(other.rough)
                self._shaped = True
                sweep = await self._settle(access, sweep.rates, dark, stay, patient)
                found, sweep = await self._sweep(access, sweep, last, stay)
        except Rejected as why:
            optimiser = self.optimiser
            if optimiser.widest and self._wanted(self.room) > _MOST_IN_USE * optimiser.width:
                raise SweepFailed(self._beyond) from why
            raise SweepFailed(f"{why}; {link.instrument.lockin_advice}") from why
        if link.wide and not found.wideband:
            await link.widen(False)
            found = replace(found, noise=0.0)
        beyond = math.tau * self.room.peak_hz > _MOST_IN_USE * _AIM[0] * found.width
        if beyond and not self._warned:
            link.announce("limit_reached", self._beyond)
        self._warned = beyond
        return found, sweep.dwells[-1]

    @property
    def _beyond(self) -> str:
        return (
            f"the field swings by {self.room.peak_hz / self._gamma_hz_per_nt:.0f} nT or more, "
            "which the widest line cannot follow; shield the cell, move it away from the wiring, "
            "or give the pump more light"
        )

    def _wanted(self, room: Fluctuation) -> float:
        return math.tau * room.peak_hz / (_SHAPED_AIM if self._shaped else _AIM[self._fixed_band])

    async def _settle(
        self, access: Access, rates: Rates, dark: Dark, stay: Calibration | None, patient: bool
    ) -> Sweep:
        """Widen the line and the lock-in until they hold the room. Return a sweep just begun."""
        link, optimiser, gamma = access.link, self.optimiser, self._gamma_hz_per_nt
        width = stay.width if stay and not stay.one_spin else None
        if stay and access.tracker:
            sweep = Sweep(access, rates, dark, stay.duty, stay.wideband, width)
            await sweep.glance()
            return sweep
        wideband = self.room.needs_wideband(gamma, link.wide)
        # At first the wide band looks for fast tones, which the narrow one would fold away.
        looking, self._looked = not self._looked or (link.wide and not wideband), True
        attempts_left, duty = _MAX_ATTEMPTS, stay.duty if stay else 0.0
        while True:
            attempts_left -= 1
            if not stay:
                rates, duty = await optimiser.tune(access, rates, self._wanted(self.room))
            await link.widen(wideband or looking)
            sweep = Sweep(
                access, rates, dark, duty, wideband, optimiser.width_at(rates, duty) or width
            )
            room = await sweep.glance()
            if wideband:
                self._fixed_band = sweep.bandwidth_hz < _WIDE_HZ
            elif attempts_left and room.needs_wideband(gamma):
                self.room, wideband = room, True
                continue
            can_widen = bool(attempts_left) and not (stay or optimiser.widest)
            # A glance sees too little of a slow swing to narrow the line by.
            unsteady = wideband or patient or room.rms_hz > _UNSTEADY_NT * gamma
            if unsteady and not (can_widen and self._wanted(room) > _GLANCED * sweep.width):
                room = await sweep.listen()
            self.room, wideband = room, room.needs_wideband(gamma, wideband)
            narrow = can_widen and self._wanted(room) > _LISTENED * sweep.width
            wide = optimiser.widened and not stay
            wide = wide and max(self._wanted(room), optimiser.best_width) < _LEAST * sweep.width
            if not attempts_left or (wideband == sweep.wideband and not (narrow or wide)):
                return sweep

    async def _sweep(
        self, access: Access, sweep: Sweep, last: Calibration | None, stay: Calibration | None
    ) -> tuple[Calibration, Sweep]:
        """Finish a sweep and fit it. A real atom first goes to its best slope, if that shows."""
        optimiser, rates, duty = self.optimiser, sweep.rates, sweep.duty
        if not self._shaped:
            # Far dwells show pump light on the detector. A bench that has shown none is trusted.
            far = not (last and last.one_spin) or abs(last.light) > 0.003 or sweep.wideband
            await sweep.visit((FAR if sweep.listened else WINGS) if far else NEAR)
            return await fitted(lambda: characterise.one_spin(sweep, far)), sweep
        still = math.tau * self.room.rms_hz < _STILL * sweep.width and not optimiser.widened
        if still and not (stay or optimiser.width_at(rates, duty)):
            rates, duty, width = await optimiser.search(
                access, rates, sweep.dark, duty, sweep.width
            )
            listened = sweep.listened
            sweep = Sweep(access, rates, sweep.dark, duty, sweep.wideband, width)
            await sweep.glance()
            if listened:
                await sweep.listen()
        if optimiser.widened:
            # A widened line is intricate, but little of it is used.
            sweep.unit = min(max(0.65 * math.tau * self.room.peak_hz / sweep.width, 0.15), 1.0)
        await sweep.visit(SHAPED)
        delay = (last.delay_s, last.delay_sigma_s) if last and not last.one_spin else None
        found = await fitted(lambda: characterise.shaped(sweep, delay))
        if found.width_sigma > _SLOPE_WANTED and sweep.coherent and not access.tracker:
            await sweep.visit(TO_AND_FRO)
            rough = found
            found = await fitted(lambda: refine_width(sweep.dwells, rough))
        sweep.recentre(found)
        return found, sweep
