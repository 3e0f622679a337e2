"""How a measurement gets the instrument: all to itself, or in pauses between readings."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

import numpy as np

from ...config.settings import ControlSettings
from ..instrument import Block
from ..link import Link
from ..sensor import Rejected
from ..states import State
from ..tracking.tracker import Tracker

Result = TypeVar("Result")


class Access:
    """With a `tracker`, readings go on between a measurement's points. Without, they have stopped.

    The measurement then follows the field itself, by `found`.
    """

    def __init__(
        self, link: Link, settings: ControlSettings, tracker: Tracker | None = None
    ) -> None:
        self.link, self.settings, self.tracker = link, settings, tracker
        # A time, the Larmor frequency then, and its rate of change in Hz/s.
        self.field = link.now(), settings.servo.min_hz, 0.0

    def take_over(self) -> None:
        """Stop the readings for the rest of the measurement."""
        if tracker := self.tracker:
            now_s = self.link.now()
            self.field = now_s, self.larmor_hz(now_s), tracker.servo.rate_hz_per_s
            tracker.release()
            self.link.enter(State.CALIBRATING)
            self.tracker = None

    def larmor_hz(self, time_s: float) -> float:
        """Return where the resonance is expected."""
        if self.tracker:
            return self.tracker.servo.predict(time_s)
        (then_s, larmor_hz, rate), limits = self.field, self.settings.servo
        return min(max(larmor_hz + rate * (time_s - then_s), limits.min_hz), limits.max_hz)

    def found(self, time_s: float, larmor_hz: float, rate: float | None = None) -> None:
        """Note where the resonance was, and its rate if that was seen."""
        self.field = time_s, larmor_hz, self.field[2] if rate is None else rate

    @asynccontextmanager
    async def pause(self) -> AsyncIterator[None]:
        """Take the instrument for one point. Any readings go on afterwards, even if it fails."""
        if not (tracker := self.tracker):
            yield
            return
        link, pwm_hz, rejection = self.link, self.link.drive.pwm_hz, None
        link.enter(State.CALIBRATING)
        try:
            yield
        except Rejected as why:
            rejection = why
        await tracker.resume(pwm_hz)
        link.enter(State.LOCKED)
        if rejection:
            raise rejection

    async def readings(self, duration_s: float, steps: int = 1) -> list[Block]:
        """Let any readings go on at one frequency, for a time and so many independent samples.

        Return their blocks, or raise `Rejected` if the field or the signal will not stay.
        """
        if not (tracker := self.tracker):
            return []
        link, blocks, unchecked_hz = self.link, [], tracker.estimate.unchecked_hz
        while tracker.inversion.retuning:
            await tracker.read()
        end_s = link.now() + duration_s
        while (early := link.now() < end_s - 1e-3) or sum(map(_steps, blocks)) < steps:
            blocks.append(await (tracker.read(end_s) if early else tracker.read()))
            if tracker.estimate.unchecked_hz > unchecked_hz or tracker.away_s or tracker.racing:
                raise Rejected("the field or the signal changed during the measurement")
        return [block for block in blocks if len(block.volts)]


async def fitted(fit: Callable[[], Result]) -> Result:
    """Run a fit in a thread. Data so poor that its arithmetic fails are `Rejected`."""
    try:
        return await asyncio.to_thread(fit)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        raise Rejected(f"the data are too poor to fit ({error})") from error


def _steps(block: Block) -> float:
    """Return how many independent samples a block holds."""
    return len(block.volts) * min(1.0, 2 * block.dt_s * block.lowpass.corner_hz)
