"""The spectrum and Allan deviation of a recording, allowing for the filter that it has passed."""

import math
from dataclasses import dataclass

import numpy as np

from ...dsp.arrays import Floats
from ...dsp.noise.allan import Allan, AllanPoint
from ...dsp.noise.spectrum import LEAST_SEGMENT, Spectrum, Welch, decimator_gain
from ...dsp.noise.time_grid import GriddedSeries, place_on_grid
from .sources import NoiseError, Recording

# Above this share of the rate, what the filter lets through is partly aliased.
TOP_SHARE = 0.4
# From this many periods on, the filter lowers the Allan deviation of white noise by under 5 %.
SMOOTHED_PERIODS = 10
# From a fifth of the rate to its half, filtered white noise falls to 0.2, and a random walk to 0.6.
_FILTERED_FALL = 0.35
_MAX_FIELD_NT = 1e12


@dataclass(frozen=True)
class Noise:
    """Densities are in nT/√Hz, and deviations in nT."""

    readings: int
    rate_hz: float
    gaps: int
    skipped: int
    """Rows that were read and not used: invalid ones, and those off the grid of time"""
    mean_nt: float
    filtered: bool
    simulated: bool
    estimates: bool
    spectrum: Spectrum
    allan: list[AllanPoint]
    notes: list[str]

    @property
    def floor_nt_rthz(self) -> float:
        """The median density over the top decade."""
        frequency_hz, density, _ = self.spectrum
        return float(np.median(density[frequency_hz >= frequency_hz[-1] / 10]))

    def summary(self) -> dict[str, object]:
        return {
            "readings": self.readings,
            "rate_hz": self.rate_hz,
            "gaps": self.gaps,
            "mean_nt": self.mean_nt,
            "floor_pt_rthz": 1e3 * self.floor_nt_rthz,
            "skipped": self.skipped,
            "simulated": self.simulated,
            "estimates": self.estimates,
        }

    def curves(self) -> dict[str, object]:
        return {
            "droop_corrected": self.filtered,
            "frequency_hz": self.spectrum.frequency_hz.tolist(),
            "asd_pt_rthz": (1e3 * self.spectrum.density).tolist(),
            "averages": self.spectrum.averages.tolist(),
            "tau_s": [point.tau_s for point in self.allan],
            "adev_pt": [1e3 * point.deviation for point in self.allan],
            "pairs": [point.pairs for point in self.allan],
            "spans_gaps": [point.spans_gaps for point in self.allan],
            "notes": self.notes,
        }


class _Tally:
    """All that is kept of the readings at one rate."""

    def __init__(self, first: GriddedSeries) -> None:
        self.dt_s, self.welch, self.allan = first.dt_s, Welch(first.dt_s), Allan(first.dt_s)
        self.readings, self.gaps, self.longest = 0, 0, 0
        self.last_s = first.span_s[0] - first.dt_s
        self._last_slot, self._origin_nt, self._sum_nt = -1, first.mean, 0.0

    @property
    def mean_nt(self) -> float:
        return self._origin_nt + self._sum_nt / self.readings

    def add(self, series: GriddedSeries) -> None:
        stride, lengths = series.slots_after(self.last_s), series.stretches()[1]
        slots = series.slots + (self._last_slot + stride)
        values = series.values + (series.mean - self._origin_nt)
        self.welch.push(slots, values)
        self.allan.push(slots, values)
        self.readings += len(slots)
        self.gaps += len(lengths) - (stride == 1)
        self.longest = max(self.longest, int(lengths.max()))
        self.last_s, self._last_slot = series.span_s[1], int(slots[-1])
        self._sum_nt += float(values.sum())


def analyse(recording: Recording) -> Noise:
    """Read a recording through, and analyse the rate that has the most valid readings."""
    tallies, rows, valid = _read(recording)
    longest = max((tally.longest for tally in tallies), default=0)
    if longest < LEAST_SEGMENT:
        kind = "estimates" if recording.estimates else "valid readings"
        raise NoiseError(
            f"it has {valid} {kind}, and at most {longest} in a row at even "
            f"intervals; give a record with at least {LEAST_SEGMENT}"
        )
    tally = max(tallies, key=lambda each: (each.longest >= LEAST_SEGMENT, each.readings))
    notes = list(recording.notes)
    if recording.simulated:
        notes.append("these data are simulated, wholly or in part")
    if recording.estimates:
        notes.append("the field is estimate_nt less adjustment_nt, whether valid or not")
    if rows > valid:
        lacking = "estimate" if recording.estimates else "valid field"
        notes.append(f"{rows - valid} of {rows} rows are left out: they have no {lacking}")
    for other in (other for other in tallies if other is not tally):
        told = f"{other.readings} readings at {1 / other.dt_s:g} Hz are left out"
        notes.append(f"{told}; choose them with --start and --end")
    if stray := valid - sum(each.readings for each in tallies):
        cause = f"their times repeat, or are not {tally.dt_s:g} s apart"
        notes.append(f"{stray} readings are left out: {cause}")

    spectrum = tally.welch.spectrum()
    share = spectrum.frequency_hz * tally.dt_s
    filtered = recording.filtered
    if filtered is None and (filtered := _falls_as_filtered(share, spectrum.density)):
        notes.append("the rows are taken for filtered readings; if they are not, give --samples")
    if filtered:
        kept = share <= TOP_SHARE
        density = spectrum.density / decimator_gain(share)
        spectrum = Spectrum(spectrum.frequency_hz[kept], density[kept], spectrum.averages[kept])
    return Noise(
        readings=tally.readings,
        rate_hz=1 / tally.dt_s,
        gaps=tally.gaps,
        skipped=rows - tally.readings,
        mean_nt=tally.mean_nt,
        filtered=filtered,
        simulated=recording.simulated,
        estimates=recording.estimates,
        spectrum=spectrum,
        allan=tally.allan.points(),
        notes=notes,
    )


def _read(recording: Recording) -> tuple[list[_Tally], int, int]:
    """Tally the batches by their rate, and count all rows and the valid ones."""
    tallies: list[_Tally] = []
    rows = valid = 0
    for time_s, field_nt in recording.batches:
        rows, valid = rows + len(time_s), valid + int(np.isfinite(field_nt).sum())
        if (abs(field_nt) > _MAX_FIELD_NT).any():
            raise NoiseError(f"field_nt goes beyond {_MAX_FIELD_NT:g}; leave such cells empty")
        if series := place_on_grid(time_s, field_nt):
            alike = (each for each in tallies if math.isclose(each.dt_s, series.dt_s, rel_tol=0.01))
            if not (tally := next(alike, None)):
                tallies.append(tally := _Tally(series))
            tally.add(series)
    return tallies, rows, valid


def _falls_as_filtered(share: Floats, density: Floats) -> bool:
    middle, top = density[(share > 0.15) & (share <= 0.25)], density[share > 0.43]
    return bool(np.median(top) < _FILTERED_FALL * np.median(middle))
