"""The two procedures that end in a calibration: from nothing, and from a working lock."""

import cmath
import itertools
import math
from dataclasses import replace

from ..config.settings import ControlSettings
from ..dsp import bloch
from .budget import find_trend
from .calibration import Calibration, Contradicted, Dark, Rates, Rejected
from .delay import refine_delay
from .link import Link
from .memory import Memory
from .optimiser import Optimiser
from .reports import Calibrated
from .servo import Servo
from .shots import Shots
from .sweep import measure_dark, sweep

# A blind pulse may last whole Larmor periods and leave almost no signal, so retries differ.
_SURVEY_WIDTHS_S = (110e-6, 67e-6, 171e-6)
# Of pump.max_v. None stands for the voltage that last worked.
_SURVEY_POWERS = (None, None, 1.0, None, None, 1.0, None, 0.25)
_FIRST_POWER = 0.6
_RETRY_S = 0.05
# A move is undone if the slope falls to this share, and no other is tried for a while.
_SLOPE_FLOOR = 0.93
_MOVE_HOLDOFF_S = 600.0
# A relative change of Γ, beyond what the level's drift explains, that voids a calibration.
_WIDTH_SURPRISE = 0.1


class Calibrator:
    """Run the procedures. `last` changes only when one succeeds."""

    def __init__(self, link: Link, servo: Servo, settings: ControlSettings) -> None:
        self.last: Calibration | None = None
        self._link = link
        self._servo = servo
        self._settings = settings
        self._shots = Shots(link, servo, settings)
        self.optimiser = Optimiser(link, self._shots, settings.pump)
        self.pump_v = _FIRST_POWER * settings.pump.max_v
        self._moves_from_s = -math.inf
        self._retried = False
        self._unverified: Memory | None = None

    @property
    def memory(self) -> Memory | None:
        if (last := self.last) is None:
            return None
        points = list(self.optimiser.curve.points)
        return Memory(last.rates.dark_rate, last.pumped_rate, last.rates.pump_v, points)

    def recall(self, memory: Memory) -> None:
        """Begin at an earlier run's pump voltage. Its curve is used once an eFID agrees with it."""
        self._unverified = memory
        self.pump_v = min(memory.pump_v, self._settings.pump.max_v)

    async def acquire(self) -> Calibration:
        """Find the resonance with no hint of the field, trying until it works."""
        link = self._link
        announced_s, announced = -math.inf, ""
        attempts = zip(itertools.cycle(_SURVEY_POWERS), itertools.cycle(_SURVEY_WIDTHS_S))
        while True:
            power, width_s = next(attempts)
            pump_v = self.pump_v if power is None else power * self._settings.pump.max_v
            try:
                return await self._acquire_once(pump_v, width_s)
            except Rejected as reason:
                # A new kind of reason is news sooner, but two that alternate must not flood.
                if link.now() > announced_s + (60 if str(reason)[:20] == announced else 5):
                    announced_s, announced = link.now(), str(reason)[:20]
                    link.announce("acquisition_failed", reason)
            await link.instrument.wait(_RETRY_S)
            await link.drain()

    async def recalibrate(
        self, old: Calibration, level: float, reason: str, optimise: bool
    ) -> Calibration:
        """Calibrate again, moving to the ridge if that is worthwhile. May raise `Rejected`."""
        dark = await self._dark(old.rates.dark_rate)
        rates = await self._shots.measure(old.rates.pump_v, old.rates.dark_rate, old.pumped_rate)
        allowed = self._settings.calibration.optimize and self._link.now() >= self._moves_from_s
        try:
            if (self.optimiser.worthwhile(rates, old.duty) and allowed) or optimise:
                new = await self._move(old, level, rates, dark)
            else:
                new = await self._sweep(rates, dark, old.duty)
        except Rejected as why:
            width = bloch.linewidth(rates.dark_rate, rates.pumped_rate, old.duty)
            if abs(math.log(width / old.width)) > _WIDTH_SURPRISE + abs(math.log(level)):
                raise Contradicted(why) from why
            raise
        return self._accept(replace(new, trend=find_trend(old, level, new)), reason)

    async def _move(self, old: Calibration, level: float, rates: Rates, dark: Dark) -> Calibration:
        """Calibrate on the ridge or, if the slope is lower there, back at the old point."""
        link = self._link
        moved, duty = await self.optimiser.tune(rates)
        new = await self._sweep(moved, dark, duty)
        # The old point's slope as of now: its amplitude was tracked, and its width just measured.
        stayed = replace(old, rates=rates, pumped_rate=rates.pumped_rate, pwm_hz=new.pwm_hz)
        amplitude_v = level * abs(old.resonant_v)
        gain_v = amplitude_v / abs(stayed.response(new.pwm_hz, new.pwm_hz))
        # A pump that dimmed a moment ago is in the rates, but not yet in the tracked amplitude.
        before = min(gain_v, abs(old.gain_v)) * stayed.slope_s
        ratio = abs(new.gain_v) * new.slope_s / before
        if ratio < _SLOPE_FLOOR - rates.pumped_rate_sigma / rates.excess_rate:
            link.announce(
                "move_undone", f"the slope fell to {ratio:.0%} at the new operating point"
            )
            self._moves_from_s = link.now() + _MOVE_HOLDOFF_S
            rates = await self._shots.measure(rates.pump_v, rates.dark_rate, rates.pumped_rate)
            new = await self._sweep(rates, dark, old.duty)
        return new

    async def _acquire_once(self, pump_v: float, width_s: float) -> Calibration:
        rough = await self._shots.survey(pump_v, width_s)
        dark = await self._dark(rough.dark_rate)
        pumped_rate = max(rough.pumped_rate, 2 * rough.dark_rate)
        rates = await self._shots.measure(pump_v, rough.dark_rate, pumped_rate)
        self._verify_memory(rates)
        last = self.last
        if last is not None and not self._settings.calibration.optimize:
            if pump_v != last.rates.pump_v:
                rates = await self._shots.measure(
                    last.rates.pump_v, rates.dark_rate, last.pumped_rate
                )
            duty = last.duty
        else:
            rates, duty = await self.optimiser.tune(rates)
        return self._accept(await self._sweep(rates, dark, duty), "acquisition")

    def _verify_memory(self, rates: Rates) -> None:
        memory, self._unverified = self._unverified, None
        if memory is None:
            return
        if memory.matches(rates):
            for point in memory.pump_curve:
                self.optimiser.curve.learn(*point)
            self._link.announce("warm_start", "the saved calibration agrees with a fresh eFID")
        else:
            self._link.announce(
                "warm_start_refused", "the sensor differs from its saved calibration"
            )

    async def _dark(self, dark_rate: float) -> Dark:
        dark = await measure_dark(self._link, dark_rate)
        if self.last is not None and self.last.dark.restless and dark.repeats > 0.7:
            raise Rejected("the lock-in's data are frozen")
        return dark

    async def _sweep(self, rates: Rates, dark: Dark, duty: float) -> Calibration:
        try:
            found = await sweep(self._link, self._servo, rates, dark, duty)
        except Rejected as reason:
            raise Rejected(f"{reason}; {self._link.instrument.lockin_advice}") from reason
        bias_nt = found.phase_sigma * found.width_hz / self._settings.sensor.gamma_hz_per_nt
        # One far worse than the last is tried once more; after that the world may just be worse.
        worse = self.last is not None and found.phase_sigma > 10 * self.last.phase_sigma
        self._retried = worse and not self._retried
        limit_nt = self._settings.lock.max_sigma_nt * (0.05 if self._retried else 0.5)
        if bias_nt > limit_nt and found.phase_sigma > found.noise_floor:
            raise Rejected(
                f"the sweep was disturbed, and leaves the phase uncertain by {bias_nt:.2g} nT"
            )
        return replace(found, time_s=self._link.now())

    def _accept(self, new: Calibration, reason: str) -> Calibration:
        new = refine_delay(self.last, new)
        self.last, self.pump_v = new, new.rates.pump_v
        rates = new.rates
        self.optimiser.curve.learn(rates.pump_v, new.pumped_rate - rates.dark_rate)
        sweep_sigma = math.hypot(new.width_sigma * new.width, rates.dark_rate_sigma) / new.duty
        gamma = math.tau * self._settings.sensor.gamma_hz_per_nt
        self._link.listener(
            Calibrated(
                time_s=self._link.now(),
                reason=reason,
                dark_rate=rates.dark_rate,
                dark_rate_sigma=rates.dark_rate_sigma,
                pumped_rate=new.pumped_rate,
                pumped_rate_sigma=sweep_sigma,
                larmor_hz=rates.larmor_hz,
                larmor_hz_sigma=rates.larmor_hz_sigma,
                reduced_chi2=rates.reduced_chi2,
                snr=rates.snr,
                shots=rates.shots,
                phase_deg=math.degrees(cmath.phase(new.gain_v)),
                phase_deg_sigma=math.degrees(new.phase_sigma),
                delay_s=new.delay_s,
                duty=new.duty,
                pump_v=rates.pump_v,
                slope_v_per_nt=abs(new.gain_v) * new.slope_s * gamma,
                limit_fraction=4 * rates.dark_rate * new.slope_s,
                trace=rates.trace,
            )
        )
        return new
