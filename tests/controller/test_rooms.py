"""One-spin sensors in rooms, on benches and behind poorer instruments."""

import numpy as np
import pytest

from bellbloom.controller.reports import Readings
from support.plain import Plain, Snapshots, behind
from support.room_trials import ROOMS, figures, in_room, recorded_room
from support.rubidium import true_slope
from support.runs import sensor, simulate


def assert_good(run, rms_nt=0.1, first_s=3, valid=0.98):
    found = figures(run.messages)
    assert found.first_s < first_s
    assert found.valid > valid
    assert found.rms_nt < rms_nt
    # So short a run has one calibration, and its offset is a single draw.
    assert run.messages.within_sigma(4) > 0.95
    assert not run.valid.any() or run.within_sigma(4) > 0.99


def blocks_into(blocks):
    def tamper(simulation):
        keep = lambda report: isinstance(report, Readings) and blocks.append(report)  # noqa: E731
        simulation._listeners = [*simulation._listeners, keep]

    return tamper


@pytest.mark.parametrize(("seed", "room"), list(enumerate(ROOMS)))
def test_each_preset_room(seed, room):
    run = in_room({**sensor(seed), "room": room, "field_nt": (5717.7, 50_000)[seed % 2]}, 5)
    assert_good(run, 0.3 if room == "loud_home" else 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_room_that_the_simulator_did_not_make(seed):
    assert_good(in_room(sensor(seed), 5, field=recorded_room(seed, 50_000, 5)), 0.3)


@pytest.mark.parametrize(("room", "tamper"), [("city", None), ("home", behind(Plain))])
def test_a_jump_in_phase_that_the_room_hides_does_not_pass_for_field(room, tamper):
    jump = {"phase_jump_deg": 1, "phase_jump_s": 3}
    messages = in_room({**sensor(2), **jump, "room": room}, 7, tamper=tamper).messages
    assert messages.worst_nt(messages.between(3.6)) < 0.3
    assert messages.valid[messages.between(6)].all()


@pytest.mark.parametrize("seed", [1, 3])
def test_a_slow_detector_does_not_bend_a_widened_line(seed):
    sim = {**sensor(seed), "field_nt": 50_000, "room": "loud_home", "detector_pole_hz": 5e5}
    assert_good(in_room(sim, 4), rms_nt=0.15)


def test_a_poor_bench():
    # One command in fifty stalls, and hum cannot be foreseen across the longest pauses.
    assert_good(in_room({"room": "home", "bench": "poor"}, 8), first_s=6, valid=0.9)


@pytest.mark.parametrize("room", ["home", "railway"])
def test_an_instrument_that_cannot_widen(room):
    assert_good(in_room({"room": room}, 5, tamper=behind(Plain)))


def test_snapshots_do_not_alias_hum():
    assert_good(in_room({"room": "home"}, 12, tamper=behind(Snapshots)), 0.3, first_s=8)


def test_calibrating_in_hum_loses_no_message():
    run = in_room({"room": "home"}, 9, calibration={"interval_s": 3})
    assert len(run.calibrations) > 1
    assert figures(run.messages).valid == 1
    assert run.messages.worst_nt() < 0.3


@pytest.mark.slow
def test_the_sensor_is_fitted_to_hum_that_comes_and_goes():
    blocks, hum = [], {"hum_nt": 141, "hum_on_s": 2, "hum_off_s": 6}
    run = in_room({"dark_rate": 500, **hum}, 52, tamper=blocks_into(blocks))
    messages = run.messages
    assert messages.valid[messages.between(5, 5.7) | messages.between(9, 30)].all()
    assert messages.worst_nt() < 1

    def conditions(time_s):
        return next(b.conditions for b in blocks if b.time_s > time_s and b.conditions)

    before, during, after = conditions(1.5), conditions(5.5), conditions(51)
    assert during.swing_nt == pytest.approx(100, rel=0.05)
    assert during.linewidth_hz > 3 * before.linewidth_hz
    assert (during.bandwidth_hz, during.limit) == (4 * before.bandwidth_hz, "room")
    assert after.linewidth_hz == pytest.approx(before.linewidth_hz, rel=0.1)
    assert after.bandwidth_hz == before.bandwidth_hz
    assert {block.dt_s for block in blocks} == {1e-3}
    assert np.diff(run.time_s) == pytest.approx(1e-3, abs=0.8e-3)


def test_a_corner_that_the_user_set_stays():
    blocks = []
    run = in_room({"room": "home"}, 4, tamper=blocks_into(blocks), lockin={"corner_hz": 700})
    assert {block.conditions.bandwidth_hz for block in blocks if block.conditions} == {700}
    assert_good(run)


@pytest.mark.slow
def test_a_room_beyond_the_sensor_is_named_and_never_misread():
    run = in_room({"hum_nt": 5000}, 8, pump={"max_v": 0.3})
    reasons = [event.reason for name in ("acquisition_failed", "limit_reached")
               for event in run.events(name)]  # fmt: skip
    assert any("shield the cell" in reason for reason in reasons)
    assert not run.messages.valid.any()


def test_a_leaking_switch_gets_less_power_and_a_steeper_slope():
    sim = {"dark_rate": 500, "field_nt": 50_000, "leak": 3e-3}
    run = simulate(2.5, sim=sim)
    on_ridge = simulate(2.5, sim={**sim, "leak": 0}).calibrations[-1]
    found = run.calibrations[-1]
    slopes = [true_slope(sim, point.duty, point.pump_v) for point in (found, on_ridge)]
    assert slopes[0] > 1.1 * slopes[1]
