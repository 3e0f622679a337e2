"""The figures that tests and benchmarks rest on, for readings whose errors are known."""

import math

import numpy as np
import pytest

from bellbloom.dsp.filters.decimate import Interval
from support import record_trials, room_trials, rubidium_trials, worlds
from support.runs import as_messages, through_filter

TIMES_S = np.arange(36_000) / 10


def messages_of(errors_nt):
    """Return readings of a field of zero. NaN stands for one that is withheld."""
    pairs = zip(TIMES_S, errors_nt, strict=False)
    return as_messages([Interval(*pair, 0.1, "locked") for pair in pairs], np.zeros_like)


def test_no_figure_passes_when_every_reading_is_withheld():
    messages = messages_of(np.full(2000, np.nan))
    figures = record_trials.steadiness(messages)
    assert figures.pop("valid") == 0
    errors = [messages.worst_nt(), messages.rms_nt(), messages.within_sigma(), *figures.values()]
    assert np.isnan(errors).all()
    assert not rubidium_trials.honest(messages)[0]
    assert room_trials.valid_again_s(messages, 3) == math.inf
    assert record_trials.estimates(messages)["estimated"] == 0


def test_steadiness_finds_a_step_across_a_gap():
    errors_nt = np.where(TIMES_S < 100, 0.3, 0.35)[:1400]
    errors_nt[998:1003] = np.nan
    figures = record_trials.steadiness(messages_of(errors_nt))
    found = [figures[name] for name in ("valid", "step_nt", "mean_step_nt", "wander_nt")]
    assert found == pytest.approx([795 / 800, 0.05, 0.05, 0.025], rel=1e-3)


def test_steadiness_gives_the_one_sided_density():
    errors_nt = np.random.default_rng(0).normal(0, 0.004 * math.sqrt(5), len(TIMES_S))
    figures = record_trials.steadiness(messages_of(errors_nt))
    assert figures["density_nt_rthz"] == pytest.approx(0.004, rel=0.1)


@pytest.mark.parametrize("last_s", [30, 300])
def test_the_true_field_passes_the_window_whatever_readings_are_missing(last_s):
    def field_nt(times_s):
        return 5 * times_s + np.sin(math.tau * 2 * times_s) + 70 * np.sin(math.tau * 50 * times_s)

    times_s = np.append(TIMES_S[3:50], [7.7, last_s])
    offsets_s, weights = np.linspace(-0.2, 0.2, 4001), np.blackman(4001)
    expected_nt = [np.average(field_nt(time_s + offsets_s), weights=weights) for time_s in times_s]
    assert through_filter(field_nt, times_s) == pytest.approx(expected_nt, abs=1e-5)


def test_random_worlds_repeat_and_cover_every_kind():
    drawn = [worlds.draw_world(seed) for seed in range(300)]
    assert drawn[7] == worlds.draw_world(7)
    assert {world.lockin for world in drawn} == set(worlds.LOCKINS)
    assert {world.accident for world in drawn} == set(worlds.ACCIDENTS)
