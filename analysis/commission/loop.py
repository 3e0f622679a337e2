"""The controller's own lock, run for a moment at a time, and given up if it will not come."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

import numpy as np

from ...config.settings import ControlSettings
from ...controller.instrument import Instrument
from ...controller.link import Link
from ...controller.lock import Lock
from ...controller.measurements.access import Access
from ...controller.reports import Event, Readings, Report
from ...controller.sensor import Calibration, Rejected
from ...controller.states import State
from ...dsp.arrays import Floats
from ...dsp.filters.field import FieldFilter
from ...dsp.filters.mains import separate
from ...dsp.filters.series import Series

# Whole periods of both 50 Hz and 60 Hz mains.
AVERAGE_S = 0.1
# After a first failure, acquisition gets this long, and this many times what that attempt took.
_PATIENCE_S, _RETRIES = 4.0, 4
_VALID_WITHIN_S = 15.0
_FIELD_RATE_HZ = 10.0
_MAX_TURNS = 60
_MIN_SAMPLES = 6


class Fix(NamedTuple):
    """The Larmor frequency at one time, without its hum."""

    time_s: float
    larmor_hz: float


class _Overdue(Exception):
    """The time for acquisition is up."""


class _Link(Link):
    """A link with a deadline, which ends a procedure between two calls to the instrument."""

    deadline_s = math.inf

    async def drain(self) -> None:
        if self.now() > self.deadline_s:
            raise _Overdue
        await super().drain()


class Loop:
    """A `Lock` and what it reports. `events` holds the latest reason for each kind of event."""

    def __init__(self, instrument: Instrument, settings: ControlSettings) -> None:
        self.link = _Link(instrument, settings, self._listen)
        self.lock = Lock(self.link, settings)
        self.events: dict[str, str] = {}
        self._settings = settings
        self._heard: list[Series] = []
        self._began_s = 0.0

    @property
    def calibration(self) -> Calibration:
        return self.lock.tracker.calibration

    @property
    def access(self) -> Access:
        """The instrument in pauses between the lock's readings."""
        return Access(self.link, self._settings, self.lock.tracker)

    async def acquire(self) -> None:
        """Lock from nothing, or raise `Rejected` with the controller's latest reason."""
        link = self.link
        if link.state != State.ACQUIRING:
            link.enter(State.LOST)
            link.enter(State.ACQUIRING)
        self._began_s = link.now()
        try:
            await self.lock.acquire()
        except _Overdue:
            raise Rejected(self.events["acquisition_failed"]) from None
        finally:
            link.deadline_s = math.inf

    async def settle(self) -> float:
        """Run as the service does until a `field` reading is valid, and return its sigma in nT."""
        link, lock, limits = self.link, self.lock, self._settings.lock
        field: FieldFilter[None] = FieldFilter(_FIELD_RATE_HZ, limits.max_sigma_nt)
        until_s = link.now() + _VALID_WITHIN_S
        while link.now() < until_s:
            self._heard = []
            if link.state == State.ACQUIRING or not await lock.step():
                await self.acquire()
            for series in self._heard:
                for reading in field.push(series, None):
                    if reading.valid and link.state == State.LOCKED:
                        return reading.sigma_nt
        why = self.events.get("readings_withheld") or self.events.get("lock_lost", "no data")
        raise Rejected(f"the loop gives no valid readings: {why.partition('; ')[0]}")

    async def record(self, duration_s: float) -> list[Floats]:
        """Track for a time. Return rows of time and Larmor frequency for each gapless run."""
        runs: list[Floats] = []
        end_s = -math.inf
        for _ in range(round(_MAX_TURNS * duration_s / AVERAGE_S)):
            self._heard = []
            holds = await self.lock.step(measure=False)
            for series in self._heard:
                rows = np.array([series.times_s, series.field_nt])
                rows = rows[:, np.isfinite(rows[1])]
                rows[1] *= self._settings.sensor.gamma_hz_per_nt
                if runs and abs(series.time_s - end_s) < series.dt_s / 2:
                    runs[-1] = np.concatenate((runs[-1], rows), axis=1)
                else:
                    runs.append(rows)
                end_s = series.end_s
            sound = [run for run in runs if run.shape[1] >= _MIN_SAMPLES]
            if sound and sound[-1][0, -1] - sound[0][0, 0] >= 0.7 * duration_s:
                return sound
            if not holds:
                break
        raise Rejected(f"the lock does not hold: {self.events.get('lock_lost', 'no readings')}")

    async def fix(self) -> Fix:
        """Return the mean of a short stretch of locked readings."""
        runs = await self.record(AVERAGE_S)
        means = [(times_s.mean(), separate(times_s, hz).sizes[0]) for times_s, hz in runs]
        return Fix(*np.mean(means, axis=0).tolist())

    @asynccontextmanager
    async def lent(self) -> AsyncIterator[None]:
        """Lend the instrument to a measurement, and then take up the lock if there is one."""
        link, wide = self.link, self.link.wide
        if link.state == State.ACQUIRING:
            yield
            return
        if link.state == State.LOST:
            link.enter(State.LOCKED)
        async with self.access.pause():
            try:
                yield
            except Rejected:
                await link.widen(wide)
                raise
            await link.widen(wide)

    def _listen(self, report: Report) -> None:
        if isinstance(report, Readings) and self.link.state != State.ACQUIRING:
            self._heard += report.series
        elif isinstance(report, Event):
            self.events[report.name] = report.reason
            if report.name == "acquisition_failed":
                wait_s = _PATIENCE_S + _RETRIES * (report.time_s - self._began_s)
                self.link.deadline_s = min(self.link.deadline_s, report.time_s + wait_s)
