"""Simulated runs as arrays, for tests and benchmarks."""

import asyncio
import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bellbloom.analysis.simulation.run import Simulation
from bellbloom.config.settings import Settings
from bellbloom.controller.reports import Calibrated, Event, Readings
from bellbloom.dsp.filters.field import FieldFilter
from bellbloom.formats.field import FieldRecord

GAMMA = 6.995833


def record(time_s, field_nt, **columns):
    """Build a field record; a number stands for a constant column."""
    columns["field_nt"] = field_nt
    arrays = {name: np.broadcast_to(values, len(time_s)) + 0.0 for name, values in columns.items()}
    return FieldRecord(np.array(time_s, float), **arrays)


def sensor(seed):
    """Return the `sim` settings of a plausible sensor. Each run of five seeds spans W0."""
    random = np.random.default_rng(seed)
    return {
        "seed": seed,
        "dark_rate": [500, 4000, 1899, 1000, 3000][seed % 5],
        "signal_v": float(random.choice([-1, 1]) * np.exp(random.uniform(-0.7, 0.7))),
        "delay_s": random.uniform(0, 3e-6),
        "phase_deg": random.uniform(-180, 180),
        "pump_threshold_v": random.uniform(0, 0.4),
        "pump_exponent": random.uniform(1, 2.5),
    }


def largest(values):
    """Return the largest magnitude, or NaN if there are no values, so that every test fails."""
    return float(np.abs(values).max()) if len(values) else math.nan


def mean(values):
    """Return the mean, or NaN if there are no values."""
    return float(np.mean(values)) if len(values) else math.nan


def rms(values):
    """Return the root mean square, or NaN if there are no values."""
    return math.sqrt(mean(np.square(values)))


@dataclass
class Run:
    """Readings beside the truth. A figure over no readings at all is NaN."""

    score: dict
    reports: list
    time_s: np.ndarray | None = None
    field_nt: np.ndarray | None = None
    sigma_nt: np.ndarray | None = None
    true_nt: np.ndarray | None = None
    pumped_rate: np.ndarray | None = None
    pwm_hz: np.ndarray | None = None
    duty: np.ndarray | None = None
    pump_v: np.ndarray | None = None
    states: np.ndarray | None = None
    # The `field` messages of the same run, beside the true field through the same filter.
    messages: "Messages | None" = None

    @property
    def valid(self):
        return np.isfinite(self.field_nt)

    @property
    def error_nt(self):
        return self.field_nt - self.true_nt

    @property
    def calibrations(self):
        return [report for report in self.reports if isinstance(report, Calibrated)]

    def events(self, name):
        return [r for r in self.reports if isinstance(r, Event) and r.name == name]

    def between(self, start_s, end_s=np.inf):
        return (self.time_s >= start_s) & (self.time_s < end_s)

    def reads(self, start_s, end_s=np.inf):
        """Return whether a span is valid, but for one short pause or pauses of a fifth of it."""
        span = self.between(start_s, end_s)
        paused = self.states[span] == "calibrating"
        return bool(
            span.any()
            and (self.valid[span] | paused).all()
            and paused.sum() < max(50, len(paused) / 5)
        )

    def worst_nt(self, where=True):
        """Return the largest error of a valid reading."""
        return largest(self.error_nt[self.valid & where])

    def rms_nt(self, where=True):
        return rms(self.error_nt[self.valid & where])

    def within_sigma(self, sigmas=3):
        return mean((np.abs(self.error_nt) <= sigmas * self.sigma_nt)[self.valid])


@dataclass
class Messages(Run):
    """`field` readings, with the estimates that they carry whether valid or not."""

    estimate_nt: np.ndarray | None = None
    noise_nt: np.ndarray | None = None
    offset_sigma_nt: np.ndarray | None = None
    adjustment_nt: np.ndarray | None = None
    reason: np.ndarray | None = None

    @property
    def estimated(self):
        return np.isfinite(self.estimate_nt)

    @property
    def estimate_error_nt(self):
        return self.estimate_nt - self.true_nt

    @property
    def estimate_sigma_nt(self):
        return np.hypot(self.noise_nt, self.offset_sigma_nt)

    @property
    def systematic_nt(self):
        """The bound of the latest calibration at each reading; before the first, that one's."""
        if not (calibrations := self.calibrations):
            return np.zeros(len(self.time_s))
        latest = np.searchsorted([one.time_s for one in calibrations[1:]], self.time_s, "right")
        return np.array([one.systematic_nt or 0.0 for one in calibrations])[latest]

    @property
    def within_bound(self):
        """Whether each estimate is within 3 sigma plus `systematic_nt`; false without one."""
        return np.abs(self.estimate_error_nt) <= 3 * self.estimate_sigma_nt + self.systematic_nt

    @property
    def lock_s(self):
        """When the first calibration was accepted or the first estimate came; infinite if never."""
        times_s = [*(one.time_s for one in self.calibrations[:1]), *self.time_s[self.estimated][:1]]
        return min(times_s, default=math.inf)


def as_messages(intervals, field_nt, reports=(), score=None, rate_hz=10.0):
    """Return a filter's intervals, labelled with their states, beside a true field."""
    names = "time_s field_nt sigma_nt estimate_nt noise_nt offset_sigma_nt adjustment_nt"
    columns = {name: np.array([getattr(i, name) for i in intervals]) for name in names.split()}
    return Messages(
        score,
        list(reports),
        **columns,
        true_nt=through_filter(field_nt, columns["time_s"], rate_hz),
        states=np.array([interval.label for interval in intervals]),
        reason=np.array([interval.reason for interval in intervals], object),
    )


def simulate(
    duration_s, field=None, start_s=0.0, tamper=None, messages=False, samples=True, **sections
):
    """Run the closed loop. `tamper` gets the simulation first, to break or steer it.

    With `samples=False` only the messages are kept, so that a long run needs little memory.
    """
    batches, reports, intervals = [], [], []
    settings = Settings(**sections)
    messages, rate_hz = messages or not samples, settings.output.rate_hz
    field_filter = FieldFilter(rate_hz, settings.lock.max_sigma_nt)

    def listen(report):
        if not isinstance(report, Readings):
            reports.append(report)
        elif messages:
            for series in report.series:
                intervals.extend(field_filter.push(series, report.state))

    sinks = [batches.append] if samples else []
    simulation = Simulation(settings, field, start_s, duration_s, sinks, listeners=[listen])
    simulation.settings = settings
    if tamper:
        tamper(simulation)
    run = Run(asyncio.run(simulation.run()), reports)
    if samples:
        own = [[getattr(b, name) for b in batches] for name in ("time_s", "field_nt", "sigma_nt")]
        names = "field_nt", "pumped_rate", "pwm_hz", "duty", "pump_v"
        true = [[getattr(batch.truth, name) for batch in batches] for name in names]
        states = [batch.states for batch in batches]
        run = Run(run.score, reports, *map(np.concatenate, [*own, *true, states]))
    if messages:
        instrument = simulation.instrument

        def field_nt(times_s):
            return instrument.truth(times_s, instrument.drive).field_nt

        run.messages = as_messages(intervals, field_nt, reports, run.score, rate_hz)
    return run


def through_filter(field_nt, times_s, rate_hz=10.0):
    """Return a true field through the manual's Blackman window, which is four periods long.

    The times are rising multiples of the period. Neighbouring windows share one grid.
    """
    if not len(times_s):
        return np.empty(0)
    # A recorded room needs the finer grid. Over long runs, the coarser one resolves any preset.
    grid_hz = 13_010 if times_s[-1] - times_s[0] < 70 else 3250
    points = max(round(grid_hz / rate_hz), 16)
    weights = np.blackman(4 * points + 1)
    periods = np.rint(times_s * rate_hz)
    assert np.allclose(periods, times_s * rate_hz, rtol=0, atol=1e-3)
    starts = np.flatnonzero((np.diff(periods) != 1) | (periods[1:] % 16 == 0)) + 1
    means = []
    for part in np.split(periods, starts):
        grid = part[0] - 2 + np.arange((len(part) + 3) * points + 1) / points
        windows = sliding_window_view(field_nt(grid / rate_hz), len(weights))[::points]
        means.append(windows @ weights)
    return np.concatenate(means) / weights.sum()
