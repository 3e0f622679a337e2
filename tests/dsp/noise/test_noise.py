import numpy as np
import pytest

from bellbloom.dsp.filters.decimate import Decimator
from bellbloom.dsp.filters.series import Series
from bellbloom.dsp.noise.allan import Allan, allan_deviation
from bellbloom.dsp.noise.spectrum import Welch, amplitude_spectrum, decimator_gain
from bellbloom.dsp.noise.time_grid import place_on_grid


def white(count, size_nt=1e-3):
    time_s = 1.8e9 + np.arange(count) / 10
    return time_s, 50_000 + np.random.default_rng(0).normal(0, size_nt, count)


@pytest.mark.slow
def test_allan_deviation_agrees_with_allantools():
    import allantools

    time_s, field_nt = white(20_000)
    field_nt += np.random.default_rng(1).normal(0, 1e-4, 20_000).cumsum()
    tau_s, deviation_nt, pairs, _ = np.array(allan_deviation(place_on_grid(time_s, field_nt))).T
    # It integrates the series, and so needs the mean taken off.
    theirs = allantools.oadev(field_nt - 50_000, 10, "freq", tau_s)
    assert tau_s == pytest.approx(theirs[0], rel=1e-12)
    assert deviation_nt == pytest.approx(theirs[1], rel=1e-9, abs=0)
    assert (pairs.tolist(), tau_s[-1]) == (theirs[3].tolist(), 500)


@pytest.mark.parametrize("rows_absent", [False, True])
def test_allan_deviation_with_gaps_follows_its_definition(rows_absent):
    time_s, field_nt = white(1600)
    field_nt[[300, 301, 650, 1000, 1300]] = np.nan
    field_nt[302:] += 1
    rows = np.isfinite(field_nt) | (not rows_absent)
    points = allan_deviation(place_on_grid(time_s[rows], field_nt[rows]))
    assert [point.tau_s for point in points if point.spans_gaps] == [20, 50]
    for tau_s, deviation_nt, pairs, spans_gaps in points:
        size = round(10 * tau_s)
        windows = np.lib.stride_tricks.sliding_window_view(field_nt - 50_000, size)
        lacking = np.isnan(windows).sum(1)
        means = np.nansum(windows, 1) / np.maximum(size - lacking, 1)
        means[lacking > 0.01 * size * spans_gaps] = np.nan
        changes = (means[size:] - means[:-size])[np.isfinite(field_nt[: -2 * size + 1])]
        assert pairs == np.isfinite(changes).sum()
        assert deviation_nt == pytest.approx(np.sqrt(np.nanmean(changes**2) / 2), rel=1e-9)


def test_gaps_jumps_and_a_ramp_leave_a_white_spectrum_alone():
    time_s, field_nt = white(200_000)
    rows = np.arange(200_000)
    field_nt += 0.01 * rows + 100 * (rows // 3000 % 2)
    field_nt[rows % 3000 < 4] = np.nan
    frequency_hz, density, averages = amplitude_spectrum(place_on_grid(time_s, field_nt))
    ratio = density / (1e-3 / np.sqrt(5))
    assert (np.diff(frequency_hz) > 0).all()
    assert frequency_hz[[0, -1]] == pytest.approx([30 / 2048, 310 / 64])
    assert (abs(ratio - 1) < 2.5 / np.sqrt(averages)).all()
    assert ratio.mean() == pytest.approx(1, abs=0.01)


def test_a_tone_keeps_its_power():
    time_s = np.arange(5000) / 10
    spectrum = amplitude_spectrum(place_on_grid(time_s, 50_000 + np.sin(2 * np.pi * 0.9 * time_s)))
    assert np.trapezoid(spectrum.density**2, spectrum.frequency_hz) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize("tone_hz", [1, 2.5, 4])
def test_the_droop_is_the_decimators(tone_hz):
    wave, zeros = np.cos(2 * np.pi * tone_hz * np.arange(-500, 500) / 1000), np.zeros(1000)
    intervals = Decimator(10, 1).push(Series.of(-0.5, 1e-3, wave, zeros, zeros), None)
    (centre,) = (interval for interval in intervals if interval.time_s == 0)
    assert centre.field_nt == pytest.approx(decimator_gain(tone_hz / 10), rel=1e-5)


def test_repeated_times_and_other_rates_are_left_out():
    time_s = np.concatenate([np.arange(100), np.arange(90, 150), 200 + 4 * np.arange(20)]) / 10
    series = place_on_grid(time_s, np.ones(len(time_s)))
    assert (series.dt_s, series.stretches()[1].tolist()) == (0.1, [90, 50])


@pytest.mark.parametrize("period_s", [60, 170, 600])
@pytest.mark.parametrize("stretch", [3000, 200_000])
def test_slow_swings_raise_no_false_peaks(period_s, stretch):
    time_s, field_nt = white(200_000, 1e-4)
    field_nt += 40 * np.sin(2 * np.pi * np.arange(200_000) / (10 * period_s))
    field_nt[::stretch] = np.nan
    frequency_hz, density, _ = amplitude_spectrum(place_on_grid(time_s, field_nt))
    ratio = density[frequency_hz >= 0.1] / (1e-4 / np.sqrt(5))
    assert abs(ratio - 1).max() < 0.15


def test_the_lowest_octaves_take_no_alias_of_a_fast_tone():
    time_s, field_nt = white(600_000)
    # A decimation by 64 would fold it to 5 mHz.
    field_nt += 40 * np.sin(2 * np.pi * (10 / 64 + 0.005) * np.arange(600_000) / 10)
    frequency_hz, density, _ = amplitude_spectrum(place_on_grid(time_s, field_nt))
    ratio = density[(frequency_hz > 0.002) & (frequency_hz < 0.02)] / (1e-3 / np.sqrt(5))
    assert frequency_hz[0] == pytest.approx(30 / 2**19)
    assert (ratio.mean(), ratio.max() < 1.4) == (pytest.approx(1, abs=0.05), True)


def test_pieces_give_what_the_whole_gives():
    time_s, field_nt = white(700_000)
    field_nt += np.random.default_rng(1).normal(0, 1e-5, 700_000).cumsum()
    field_nt[::90_000] = np.nan
    series = place_on_grid(time_s, field_nt)
    welch, allan = Welch(0.1), Allan(0.1)
    for piece in np.array_split(np.arange(len(series.slots)), 9):
        welch.push(series.slots[piece], series.values[piece])
        allan.push(series.slots[piece], series.values[piece])
    assert np.array(allan.points()) == pytest.approx(np.array(allan_deviation(series)), rel=1e-9)
    pieces, whole = welch.spectrum(), amplitude_spectrum(series)
    assert pieces.frequency_hz.tolist() == whole.frequency_hz.tolist()
    assert pieces.density == pytest.approx(whole.density, rel=0.05)

    # The longest means begin at every thousandth value, which hardly shows.
    tau_s, deviation_nt, _, spans_gaps = allan.points()[-2]
    known = np.isfinite(field_nt[1:])
    sums, counts = (
        np.append(0, each.cumsum()) for each in (np.nan_to_num(field_nt[1:] - 50_000), known)
    )
    means = (sums[100_000:] - sums[:-100_000]) / (counts[100_000:] - counts[:-100_000])
    expected_nt = np.sqrt(np.mean((means[100_000:] - means[:-100_000]) ** 2) / 2)
    assert (tau_s, deviation_nt, spans_gaps) == (10_000, pytest.approx(expected_nt, rel=0.01), True)
