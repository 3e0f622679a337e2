"""The field that a room adds: hum, loads on the mains, a railway, a tone, noise and vehicles.

It is a seeded function of time alone, and runs straight between knots 31 µs apart. Recent knots are
kept in tiles, since the same stretch is asked for many times, in many small pieces.
"""

import math
from functools import lru_cache

import numpy as np

from ....config.presets import HARMONICS
from ....config.sim import SimSettings
from ....dsp.arrays import Floats
from .loads import Source, appliance, rectifier
from .random_tables import flicker, sway, traffic, white

_RAILWAY_HZ = 16.7
_KNOT_HZ = 32_000.0
_TILE_KNOTS = 4096
_KEPT_TILES = 32


class Line:
    """A sine with odd harmonics, whose frequency and size wander."""

    def __init__(
        self,
        settings: SimSettings,
        size_nt: float,
        hz: float,
        random: np.random.Generator,
        third: float = 0.0,
        phase: float | None = None,
    ) -> None:
        self._hz = hz
        self._phase = random.uniform(0, math.tau) if phase is None else phase
        self._slip = sway(settings.hum_wander_hz, 0.3, random).integral()
        self._swing = sway(settings.hum_swing, 1.0, random)
        shares = third * np.array(list(HARMONICS.values()) if third else [])
        turns = np.exp(1j * random.uniform(0, math.tau, len(shares)))
        sizes_nt = size_nt / math.exp(settings.hum_swing**2) * np.append(1, shares * turns)
        self._sizes_nt = sizes_nt.astype(np.complex64)

    def cycles(self, times_s: Floats) -> Floats:
        """Return the phase of the fundamental, in turns."""
        return self._hz * times_s + self._slip(times_s) + self._phase / math.tau

    def __call__(self, times_s: Floats) -> Floats:
        cycles = self.cycles(times_s)
        # Within one turn, single precision is right to 1e-6, and several times quicker.
        angle = (math.tau * (cycles - np.floor(cycles))).astype(np.float32)
        turn = np.empty(len(angle), np.complex64)
        turn.real, turn.imag = np.cos(angle), np.sin(angle)
        square, total = turn * turn, self._sizes_nt[-1]
        for size_nt in self._sizes_nt[-2::-1]:
            total = total * square + size_nt
        return (total * turn).imag * np.exp(self._swing(times_s))


class Room:
    """The sum of the sources that the settings ask for."""

    def __init__(self, sim: SimSettings, hum_phase: float, random: np.random.Generator) -> None:
        # Each source has a stream of its own, so that one key leaves the other sources alone.
        hum, railway, tone, noise, vehicles, hiss, spikes, switching = random.spawn(8)
        self._sources: list[Source] = []
        switches = sim.appliance_nt or sim.appliance_hum_nt
        if sim.hum_nt or sim.rectifier_nt or switches:
            mains = Line(sim, sim.hum_nt, sim.hum_hz, hum, sim.hum_harmonics, hum_phase)
            if sim.hum_nt:
                self._sources.append(_switched(mains, sim.hum_on_s, sim.hum_off_s))
            if sim.rectifier_nt:
                pulses = rectifier(sim, mains.cycles, spikes)
                self._sources.append(_switched(pulses, sim.hum_on_s, sim.hum_off_s))
            if switches:
                self._sources.append(appliance(sim, mains.cycles, switching))
        if sim.railway_nt:
            self._sources.append(Line(sim, sim.railway_nt, _RAILWAY_HZ, railway))
        if sim.tone_nt:
            self._sources.append(Line(sim, sim.tone_nt, sim.tone_hz, tone))
        if size_nt := sim.flicker_nt_rthz:
            # The two periods, 41 s and 67 min, have no small common multiple.
            slow, fast = flicker(1e-3, 3, 65.1, 2**18, noise), flicker(3, 400, 6400, 2**18, noise)
            self._sources.append(lambda times_s: size_nt * (slow(times_s) + fast(times_s)))
        if sim.white_nt_rthz:
            self._sources.append(white(sim.white_nt_rthz, 1500, 16_000, 2**19, hiss))
        if sim.vehicle_nt:
            self._sources.append(traffic(sim.vehicle_nt, sim.vehicle_interval_s, vehicles))
        self._tile = lru_cache(_KEPT_TILES)(self._fill)

    @property
    def quiet(self) -> bool:
        return not self._sources

    def field_nt(self, times_s: Floats) -> Floats:
        """Return the room's field at any times."""
        places = times_s * _KNOT_HZ
        if not len(places):
            return places
        first, last = int(places.min() // _TILE_KNOTS), int(places.max() // _TILE_KNOTS)
        if last - first >= min(_KEPT_TILES // 2, len(places)):
            knots = np.floor(places)
            before = self._at(knots)
            return before + (self._at(knots + 1) - before) * (places - knots)
        tiles = [self._tile(index) for index in range(first, last + 1)]
        knots, field_nt = tiles[0] if first == last else np.concatenate(tiles, axis=1)
        return np.interp(places, knots, field_nt)

    def _fill(self, index: int) -> Floats:
        knots = np.arange(_TILE_KNOTS + 1.0) + index * _TILE_KNOTS
        return np.array([knots, self._at(knots)])

    def _at(self, knots: Floats) -> Floats:
        times_s = knots / _KNOT_HZ
        return sum((source(times_s) for source in self._sources), np.zeros(len(knots)))


def _switched(source: Source, on_s: float | None, off_s: float | None) -> Source:
    """Confine a source to the time from on to off or, if off comes first, pause it until on."""
    if on_s is None and off_s is None:
        return source
    start_s, end_s = -math.inf if on_s is None else on_s, math.inf if off_s is None else off_s
    join = np.logical_and if start_s <= end_s else np.logical_or
    return lambda times_s: source(times_s) * join(start_s <= times_s, times_s < end_s)
