"""The simulated room, cell and bench, under whatever the device's outputs ask of the pump."""

import math
from dataclasses import dataclass

import numpy as np

from ....config.settings import Settings
from ....dsp.arrays import Floats
from ...sim.atoms import build_cell
from ...sim.bench.detector import Detector
from ...sim.cell.gate import MODULATION_HZ
from ...sim.world import World
from .timeline import KEPT_S, STEP_S, Steps
from .waves import Oscillator, Tone, Wave, middles_s


@dataclass(frozen=True)
class Pump:
    """The pump's switch and power, and the rate of the clock against which spins are timed."""

    gate: Wave
    volts: float = 0.0
    clock_rate: float = 1.0


class Sensor:
    """The detector's noiseless output at any recent instant."""

    def __init__(self, settings: Settings, world: World) -> None:
        self._world = world
        self._gamma_hz_per_nt = settings.sensor.gamma_hz_per_nt
        self._detector = Detector(world.bench, build_cell(settings), KEPT_S)
        self.pump = Pump(Wave())
        # A step before the start gives the detector something to show for all earlier times.
        self.advance(np.array([-1]))

    def advance(self, steps: Steps) -> None:
        world, pump = self._world, self.pump
        conditions = world.at(middles_s(steps) + world.bench.settings.switch_delay_s)
        exposure = world.exposure(pump.volts, conditions, self._gamma_hz_per_nt / pump.clock_rate)
        start_s = float(steps[0]) * STEP_S
        self._detector.advance(start_s, STEP_S, exposure, conditions.probe_gain, pump.gate.timing)

    def volts(self, times_s: Floats, mean_s: float, keep_mean: bool) -> Floats:
        """Return the voltage at rising times, as a mean over `mean_s` if that is not zero."""
        return self._detector.volts(times_s, mean_s, keep_mean)

    def tone(self, steps: Steps, near_hz: float) -> Tone:
        """Return the component nearest to a frequency, over the steps of the latest advance."""
        bench, stretch, times_s = self._world.bench, self._detector.latest, middles_s(steps)
        gate, exposure = stretch.gate, stretch.exposure
        if gate.hz < MODULATION_HZ:
            carrier = Oscillator(float(exposure.larmor_hz.mean()), stretch.start_s)
            turn = np.exp(-1j * math.tau * carrier.cycles(times_s))
            spins = stretch.motion.polarisation(times_s) * turn * stretch.probe_gain
            volts = bench.settings.signal_v * spins
        else:
            order = max(round(near_hz / gate.hz), 1)
            carrier = Oscillator(order * gate.hz, gate.zero_s)
            spins = stretch.motion.harmonic(order) * stretch.probe_gain
            volts = bench.harmonic_v(gate, order, spins, exposure.excess_rate)
        return Tone(volts * self._world.lockin_gain(carrier.hz, times_s), carrier)
