"""`field` readings from streams with holes and from snapshots, against the whole field filtered."""

import math
from dataclasses import replace

import numpy as np
import pytest

from bellbloom.dsp.filters.field import FieldFilter
from bellbloom.dsp.filters.judge import Reason
from bellbloom.dsp.filters.series import Series
from support.runs import through_filter


def room_nt(times_s, mains_hz=50.02):
    turn = math.tau * mains_hz * times_s
    return 5e4 + 20 * times_s + 100 * np.sin(turn) + 25 * np.sin(3 * turn + 1)


def intervals(field_nt, starts_s, count, missing=lambda times_s: False, snapshot=False, rate_hz=10):
    random, field_filter, found = np.random.default_rng(0), FieldFilter(rate_hz, 1.0), []
    for start_s in starts_s:
        times_s = start_s + 1e-3 * np.arange(count)
        paused = missing(times_s) & np.ones(count, bool)
        read_nt = np.where(paused, np.nan, field_nt(times_s) + random.normal(0, 0.01, count))
        block = Series.of(start_s, 1e-3, read_nt, 0 * read_nt + 0.01, 0 * read_nt)
        block = replace(block, missing=paused * Reason.PAUSE, snapshot=snapshot)
        found += field_filter.push(block, None)
    return [interval for interval in found if interval.time_s > 0.5]


def readings(field_nt, *arguments, **options):
    found = intervals(field_nt, *arguments, **options)
    times_s, values_nt, sigmas_nt = np.array([(i.time_s, i.field_nt, i.sigma_nt) for i in found]).T
    return values_nt - through_filter(field_nt, times_s), sigmas_nt


@pytest.mark.parametrize("hole_s", [0.013, 0.05, 0.15, 0.35])
def test_a_hole_in_hum_is_bridged(hole_s):
    hole = lambda times_s: (times_s > 2.007) & (times_s < 2.007 + hole_s)  # noqa: E731
    errors_nt, sigmas_nt = readings(room_nt, np.arange(60) * 0.05, 50, hole)
    assert np.abs(errors_nt).max() < 0.1
    assert (np.abs(errors_nt) < 4 * sigmas_nt + 0.002).all()


def test_a_pause_that_cannot_be_forecast_leaves_no_spike_in_the_estimates():
    knots_s = np.arange(0, 4, 0.002)
    knots_nt = 5e4 + np.cumsum(np.random.default_rng(1).normal(0, 3, len(knots_s)))
    restless_nt = lambda times_s: np.interp(times_s, knots_s, knots_nt)  # noqa: E731
    hole = lambda times_s: (times_s > 2.05) & (times_s < 2.35)  # noqa: E731
    found = intervals(restless_nt, np.arange(60) * 0.05, 50, hole)
    unknown = {round(one.time_s, 1): one.reason for one in found if math.isnan(one.estimate_nt)}
    assert unknown == {2.1: "pause", 2.2: "pause", 2.3: "pause"}


def test_a_long_hole_is_not_bridged():
    errors_nt, _ = readings(room_nt, np.arange(60) * 0.05, 50, lambda t: np.abs(t - 2) < 0.25)
    assert np.count_nonzero(np.isnan(errors_nt)) >= 4
    assert np.nanmax(np.abs(errors_nt)) < 0.5


@pytest.mark.parametrize("step_nt", [5, 60, 2000])
def test_a_step_in_a_hole_gives_no_wrong_reading(step_nt):
    def stepped_nt(times_s):
        return room_nt(times_s) + step_nt * (times_s > 2.01)

    hole = lambda times_s: (times_s > 2) & (times_s < 2.06)  # noqa: E731
    errors_nt, sigmas_nt = readings(stepped_nt, np.arange(60) * 0.05, 50, hole)
    assert np.nanmax(np.abs(errors_nt) - 4 * sigmas_nt) < 0.1
    assert np.isfinite(errors_nt[-1])


@pytest.mark.parametrize("mains_hz", [49.97, 60.03])
def test_hum_in_snapshots_does_not_alias(mains_hz):
    starts_s = np.cumsum(np.random.default_rng(1).uniform(0.08, 0.12, 40))
    errors_nt, _ = readings(lambda t: room_nt(t, mains_hz), starts_s, 60, snapshot=True)
    assert np.abs(errors_nt).max() < 0.1


def test_what_a_hole_hides_of_a_quick_field_hardly_counts_in_sigma():
    knots_s = np.arange(0, 41, 1e-3)
    quick_nt = np.random.default_rng(2).normal(0, 2, len(knots_s))

    def noisy_nt(times_s):
        return room_nt(times_s) + np.interp(times_s, knots_s, quick_nt)

    hole = lambda times_s: (times_s > 1) & (times_s % 0.5 < 0.04)  # noqa: E731
    errors_nt, sigmas_nt = readings(noisy_nt, np.arange(800) * 0.05, 50, hole)
    assert np.isfinite(errors_nt).all()
    assert np.mean(np.abs(errors_nt) < 3 * sigmas_nt + 0.05) > 0.98
    assert np.sqrt(np.mean(sigmas_nt**2)) < 2 * errors_nt.std()


@pytest.mark.parametrize("step_s", [2.065, 2.08, 2.095])
@pytest.mark.parametrize("step_nt", [3, 60])
def test_a_step_between_snapshots_gives_no_wrong_reading(step_s, step_nt):
    def stepped_nt(times_s):
        return room_nt(times_s) + step_nt * (times_s > step_s)

    errors_nt, sigmas_nt = readings(stepped_nt, np.arange(40) * 0.1, 60, snapshot=True)
    assert np.nanmax(np.abs(errors_nt) - 4 * sigmas_nt) < 0.1
    assert np.count_nonzero(np.isnan(errors_nt)) <= 5


def test_a_pause_between_snapshots_has_estimates():
    starts_s = [*np.arange(20) * 0.1, *(2.6 + np.arange(10) * 0.1)]
    found = intervals(room_nt, starts_s, 60, snapshot=True)
    times_s, estimates_nt = np.array([(i.time_s, i.estimate_nt) for i in found]).T
    assert np.abs(estimates_nt - through_filter(room_nt, times_s)).max() < 0.1
    assert [round(i.time_s, 1) for i in found if i.reason == "gap"] == [2.2, 2.3, 2.4]


def test_readings_quicker_than_the_frames_are_estimates_where_no_frame_is_near():
    found = intervals(lambda t: 5e4 + 20 * t, np.arange(20) * 0.2, 60, snapshot=True, rate_hz=100)
    assert all(abs(i.estimate_nt - 5e4 - 20 * i.time_s) < 0.05 for i in found)
    assert {i.reason for i in found} == {None, "gap"}
    assert all(i.valid for i in found if i.time_s % 0.2 < 0.06)
    assert not any(i.valid for i in found if 0.09 < i.time_s % 0.2 < 0.17)
