"""Step the drive across the resonance, and gather the signal at each point."""

import math

import numpy as np

from ....dsp import bloch
from ....dsp.filters.equaliser import Equaliser
from ...instrument import Block, Drive
from ...sensor import Calibration, Dark, Rates, Rejected
from ...tracking.room import Fluctuation
from ..access import Access
from ..dwell import DWELL_STEPS, extend, gather, joined
from .circle import Dwell, find_circle, find_room

# In half widths. One spin's line needs two dwells. Two more show pump light on the detector.
NEAR = (0.8, -0.8)
WINGS = (-2.5, 2.5, 0.8, -0.8)
# Further out the detector's noise counts for more, but that of the field for far less.
# They show little of the field, so each lies between two that do.
FAR = (-12.0, 0.8, 12.0, -0.8)
SHAPED = (0.8, -0.8, -0.4, 0.4, 1.3, -1.3)
# A noisy field shows the slope only at the drive's steps, so these are many, large and brief.
TO_AND_FRO = (0.8, -0.8) * 16
# Of the Larmor frequency, for each half width up to the first, and for any dwell.
_WIDEST_UNIT = 0.15
_WIDEST = 0.22
# In half widths: dwells further out say too little of the field to steer by.
_FOLLOWED = 2.0
# Long enough to learn a room's hum, and for a hole in the readings to be bridged on both sides.
_LISTEN_S, _LISTEN_STEPS = 0.35, 100
_BETWEEN_S = 0.25
# Over whole periods of the mains, an error in following the hum leaves the mean alone.
_HUMMING_STEPS = 60


class Sweep:
    """The dwells of one sweep at one operating point."""

    def __init__(
        self,
        access: Access,
        rates: Rates,
        dark: Dark,
        duty: float,
        wideband: bool,
        width: float | None = None,
    ) -> None:
        """Expect a line of `width`, or else the one that the eFID's rates give."""
        self.dwells: list[Dwell] = []
        self.width: float = width or bloch.linewidth(rates.dark_rate, rates.pumped_rate, duty)
        self.rates, self.dark, self.duty, self.wideband = rates, dark, duty, wideband
        # The half widths that one unit of detuning stands for.
        self.unit = 1.0
        self.coherent, self.listened = access.link.instrument.gapless, False
        self._access, self._link = access, access.link
        self._measured = width is not None or rates.excess_decay is not None
        self._lead_s = 0.03

    @property
    def near(self) -> list[Dwell]:
        """The dwells that are on the line itself."""
        return [dwell for dwell in self.dwells if abs(dwell.detuning) <= _FOLLOWED]

    @property
    def bandwidth_hz(self) -> float:
        """The lock-in's corner, once the first dwell has shown it."""
        return self._block.lowpass.corner_hz

    async def glance(self) -> Fluctuation:
        """Begin with a dwell at the centre, and say how the field swung during it."""
        await self._centre()
        return find_room(self.dwells, self.width)

    async def listen(self) -> Fluctuation:
        """Stay for as long as it takes to learn what the field does."""
        listen_s = max(_LISTEN_S, _LISTEN_STEPS / (2 * self.bandwidth_hz))
        blocks = await extend(self._link, self._block, listen_s)
        self.dwells, self.listened = [], True
        self._add(blocks, 0.0)
        self._heard_s = self._link.now()
        return find_room(self.dwells, self.width)

    async def visit(self, detunings: tuple[float, ...]) -> None:
        """Dwell at each detuning and end at the centre, where any readings between them count."""
        # A Lorentzian misreads a real atom's line so far that its dwells would look like a ramp.
        follow = self.listened or detunings not in (SHAPED, TO_AND_FRO)
        brief = self._access.tracker or detunings == TO_AND_FRO
        steps = _HUMMING_STEPS if self.wideband and self.listened and not brief else DWELL_STEPS
        for detuning in detunings:
            async with self._access.pause():
                await self._dwell(detuning, steps)
            if self._access.tracker:
                await self._centre()
            elif abs(detuning) <= _FOLLOWED and follow:
                self._follow()
        if not self._access.tracker:
            await self._centre()
            if follow:
                self._follow()

    def recentre(self, found: Calibration) -> None:
        """Follow the central dwells alone. Read as a Lorentzian, the others look like a ramp."""
        central = [dwell for dwell in self.dwells if dwell.central]
        points = [(dwell.times_s.mean(), dwell.larmor_hz(found).mean()) for dwell in central]
        points = [point for point in points if math.isfinite(point[1])]
        if len(points) > 1 and not self.listened:
            (first_s, first_hz), (last_s, last_hz) = points[0], points[-1]
            self._access.found(last_s, last_hz, (last_hz - first_hz) / (last_s - first_s))

    def _follow(self) -> None:
        """Say where the field is, by a Lorentzian through the dwells so far."""
        circle = find_circle(self.near, self.width, self.coherent)
        if self.listened:
            # The later dwells are too short to tell hum from a ramp.
            heard = np.flatnonzero(circle.times_s < self._heard_s)
            late = heard[circle.times_s[heard] >= circle.times_s[heard[-1]] - _BETWEEN_S]
            mean_hz = np.average(circle.larmor_hz[late], weights=np.hanning(len(late)) + 1e-3)
            self._access.found(self._link.now(), float(mean_hz), 0.0)
        else:
            # From one dwell to the next, an error in the linewidth would pass for a ramp.
            count = len(self.near[-1].z)
            times_s, larmor_hz = circle.times_s[-count:], circle.larmor_hz[-count:]
            rate, mean_hz = np.polyfit(times_s - times_s.mean(), larmor_hz, 1).tolist()
            self._access.found(float(times_s.mean()), mean_hz, rate)

    async def _centre(self) -> None:
        if blocks := joined(await self._access.readings(_BETWEEN_S, 32)):
            self._add(blocks, 0.0)
            self.listened = self.wideband
        else:
            await self._dwell(0.0)

    async def _dwell(self, detuning: float, steps: int = DWELL_STEPS) -> None:
        link, sent_s = self._link, self._link.now()
        centre_hz = self._access.larmor_hz(sent_s + self._lead_s)
        away_hz = abs(detuning) * min(self.unit * self.width / math.tau, _WIDEST_UNIT * centre_hz)
        pwm_hz = centre_hz + math.copysign(min(away_hz, _WIDEST * centre_hz), detuning)
        window = await link.apply(Drive(pwm_hz, self.duty, self.rates.pump_v))
        # A real atom has modes that settle no faster than they do in the dark.
        rest_s = 10 / self.rates.dark_rate if self._measured else 8 / self.width
        block = await gather(link, window, rest_s, Equaliser.taps_for(self.wideband), steps)
        self._add([block], detuning)
        self._lead_s = (block.time_s + block.end_s) / 2 - sent_s

    def _add(self, blocks: list[Block], detuning: float) -> None:
        pwm_hz = self._link.drive.pwm_hz
        dwells = (
            Dwell.of(block, pwm_hz, detuning, self.dark, self.width, self.wideband)
            for block in blocks
        )
        if not (long_enough := [dwell for dwell in dwells if len(dwell.z) > 3]):
            raise Rejected("the lock-in gives too few samples")
        self.dwells += long_enough
        self._block = blocks[-1]
