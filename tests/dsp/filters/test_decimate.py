from dataclasses import replace

import numpy as np
import pytest

from bellbloom.dsp.filters.decimate import Decimator
from bellbloom.dsp.filters.judge import Reason, judge
from bellbloom.dsp.filters.series import Series

TIMES_S = 1.7e9 + np.arange(6000) * 1e-3
AGES_S = np.arange(6000) * 1e-3


def series(time_s, field_nt, noise_nt, offset_nt):
    """Return samples 1 ms apart. Those that are NaN were taken by a measurement."""
    missing = np.isnan(field_nt) * Reason.PAUSE
    return replace(Series.of(time_s, 1e-3, field_nt, noise_nt, offset_nt), missing=missing)


def decimate(field_nt, kept=lambda start: 50, noise_nt=0.01, bias_nt=0.0):
    """Feed 50 ms blocks, of which `kept` samples arrive, and return outputs clear of the ends."""
    decimator, intervals = Decimator(10, 0.5), []
    for start in range(0, len(field_nt), 50):
        if len(block := field_nt[start : start + kept(start)]):
            sigmas = block * 0 + noise_nt, block * 0 + bias_nt
            label = "good" if np.isfinite(block).all() else "bad"
            intervals += decimator.push(series(TIMES_S[start], block, *sigmas), label)
    return (intervals + decimator.flush())[3:-3]


def column(intervals, name):
    return np.array([getattr(interval, name) for interval in intervals])


@pytest.mark.parametrize(
    ("frequency_hz", "low", "high"),
    [(0.5, 0.97, 1), (2, 0.68, 0.75), (5, 0, 0.11), (8, 0, 0.002), (51, 0, 1e-4)],
)
def test_response(frequency_hz, low, high):
    intervals = decimate(np.cos(2 * np.pi * frequency_hz * AGES_S))
    assert low <= np.abs(column(intervals, "field_nt")).max() <= high


@pytest.mark.parametrize("kept", [50, 15])
def test_a_ramp_is_on_time_and_sigma_is_the_scatter_at_any_coverage(kept):
    noise = np.random.default_rng(1).normal(0, 0.01, len(AGES_S))
    intervals = decimate(5e4 + 100 * AGES_S + noise, lambda start: kept)
    times_s = column(intervals, "time_s") - 1.7e9
    assert times_s == pytest.approx(np.arange(3, 57) / 10, abs=1e-6)
    errors_nt = column(intervals, "field_nt") - 5e4 - 100 * times_s
    assert 0.4 < np.sqrt(np.mean((errors_nt / column(intervals, "sigma_nt")) ** 2)) < 1.3


def test_bias_does_not_average_away():
    assert column(decimate(AGES_S * 0, bias_nt=0.2), "sigma_nt") == pytest.approx(0.2, rel=0.01)


def test_invalid_and_missing_stretches_are_not_filled():
    field_nt = np.where((AGES_S > 1.98) & (AGES_S < 2.33), np.nan, 5e4)
    intervals = decimate(field_nt, lambda start: 0 if 3950 <= start < 4250 else 50)
    invalid = [interval for interval in intervals if not interval.valid]
    # As between two snapshots, an output needs a reading within one period of it.
    assert column(invalid, "time_s") - 1.7e9 == pytest.approx([2, 2.1, 2.2, 2.3, 4.1])
    assert set(column(invalid[:4], "label")) == {"bad"}


def test_a_valid_output_has_the_label_of_a_valid_reading():
    decimator, intervals = Decimator(1, 0.5), []
    for start in range(0, 6000, 100):
        block = np.full(100, np.nan if start == 2500 else 1.0)
        intervals += decimator.push(series(start / 1000, block, block, block * 0), start == 2500)
    assert [(interval.valid, interval.label) for interval in intervals] == [(True, False)] * 4


def test_a_step_behind_flagged_samples_is_not_smeared_into_valid_readings():
    field_nt = np.where(AGES_S < 3, 5e4, 5.1e4)
    field_nt[2995:3020] = np.nan
    values_nt = column([i for i in decimate(field_nt) if i.valid], "field_nt")
    assert np.minimum(np.abs(values_nt - 5e4), np.abs(values_nt - 5.1e4)).max() < 0.5


def test_a_suspend_is_a_gap_and_not_a_flood():
    decimator, block = Decimator(10, 0.5), np.ones(1000)
    decimator.push(series(0, block, block, block), None)
    assert len(decimator.push(series(1e6, block, block, block), None)) < 20


@pytest.mark.parametrize(
    ("noise_nt", "bias_nt", "reason"), [(0.01, 0.49, None), (0.01, 3, "offset"), (20, 0.1, "noise")]
)
def test_an_uncertain_reading_keeps_its_estimate_and_says_why(noise_nt, bias_nt, reason):
    one = decimate(5e4 + 0 * AGES_S, noise_nt=noise_nt, bias_nt=bias_nt)[0]
    assert (one.reason, one.valid) == (reason, reason is None)
    assert (one.estimate_nt, one.offset_sigma_nt) == pytest.approx((5e4, bias_nt))
    assert reason or (one.field_nt, one.sigma_nt) == (
        one.estimate_nt,
        np.hypot(one.noise_nt, one.offset_sigma_nt),
    )


@pytest.mark.parametrize(("times_floor", "valid"), [(2.4, True), (2.6, False)])
def test_a_noisy_detector_raises_the_limit_as_it_does_for_samples(times_floor, valid):
    ones = np.ones(2000)
    block = replace(series(0, ones, 100 * times_floor * ones, 0 * ones), floor_nt=100)
    assert Decimator(10, 0.5).push(block, None)[5].valid == valid
    assert (judge(0, 100 * times_floor, 0, 100, 0.5) == 0) == valid
