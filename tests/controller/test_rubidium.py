"""The controller on the whole ground state of Rb-87, with which it shares no model."""

import pytest

from support import rubidium_trials as trials
from support.plain import Plain, Snapshots, behind
from support.room_trials import figures, in_room
from support.rubidium import CELLS
from support.runs import record

pytestmark = pytest.mark.slow


def cell(index, field_nt=50_000):
    return {**CELLS[index], "field_nt": field_nt}


@pytest.mark.parametrize(("index", "field_nt"), [(0, 100_000), (2, 20_000), (4, 5717.7)])
def test_cold_lock_is_on_the_upper_level_and_near_the_best_slope(index, field_nt):
    lock_s, worst_nt, slope = trials.cold_lock(cell(index, field_nt))
    assert lock_s < 2
    assert worst_nt < 0.5
    assert slope > 0.97


@pytest.mark.parametrize(("step_nt", "most_nt"), [(50, 0.15), (1600, 0.3)])
def test_changes_in_a_gradient(step_nt, most_nt):
    assert trials.change(cell(2), step_nt) < most_nt


@pytest.mark.parametrize(
    ("sim", "tilt_deg", "wrong_deg"),
    [(cell(1), 45, 0), (cell(3), -45, 2), (cell(4, 5717.7), 45, 2)],
)
def test_tilt_is_corrected_and_the_rest_is_bounded(sim, tilt_deg, wrong_deg):
    run = trials.tilted(sim, tilt_deg, wrong_deg)
    honest, bound_nt = trials.honest(run)
    assert honest
    assert run.worst_nt() < 1
    assert bound_nt <= 1


@pytest.mark.parametrize("jump_deg", [1, -30])
def test_a_jump_in_phase_does_not_pass_for_field(jump_deg):
    worst_nt, valid = trials.phase_jump(cell(2, 5717.7), jump_deg)
    assert worst_nt < 1
    assert valid > 0.9


@pytest.mark.parametrize("tamper", [None, behind(Plain)], ids=["wide", "plain"])
def test_the_anchor_does_not_inherit_hum(tamper):
    messages = in_room({**cell(2), "room": "home"}, 7, tamper=tamper).messages
    assert figures(messages).valid > 0.95
    assert messages.worst_nt() < 1
    assert trials.honest(messages)[0]


@pytest.mark.parametrize("index", [0, 2])
def test_a_noisy_room_is_not_taken_for_a_narrow_line(index):
    run = in_room({**cell(index, 5717.7), "room": "railway", "seed": index}, 14)
    assert len(run.calibrations) == 1
    assert run.messages.valid[run.messages.between(12.5)].mean() > 0.9
    assert run.messages.worst_nt() < 1


@pytest.mark.parametrize("hum_nt", [0, 6, 70])
def test_snapshots(hum_nt):
    messages = in_room({**cell(1), "hum_nt": hum_nt}, 10, tamper=behind(Snapshots)).messages
    assert figures(messages).valid > 0.9
    assert messages.worst_nt() < 1


def test_the_line_s_own_tilt_is_no_jump_in_phase():
    run = in_room({**cell(2), "tone_nt": 3, "tone_hz": 50}, 6, tamper=behind(Plain))
    assert len(run.calibrations) == 1


def test_routine_calibration_loses_no_message():
    field = record([0, 10], [5e4, 5e4 + 60])
    run = in_room(cell(2), 9, field=field, calibration={"interval_s": 3})
    assert len(run.calibrations) > 1
    assert figures(run.messages).valid == 1
    assert run.messages.worst_nt() < 0.5
