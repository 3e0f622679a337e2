"""The record holds only what the field did: short, seeded versions of the trials of a long one."""

import numpy as np
import pytest

from bellbloom.controller.controller import Action
from bellbloom.controller.instrument import Trace
from support import record_trials as trials
from support.plain import NoRingdowns, behind
from support.room_trials import in_room
from support.rubidium import CELLS
from support.runs import record, sensor, simulate

slow = pytest.mark.slow


def causes(run):
    return " ".join(event.reason for event in run.events("readings_withheld"))


def test_rubidium_on_a_drifting_bench_has_no_step_at_a_calibration():
    messages = trials.drifting(CELLS[1], 45, calibration={"interval_s": 12})
    later = messages.between(20)
    assert len(messages.calibrations) > 2
    assert messages.valid[later].all()
    # Each ring-down of this cell scatters by 50 pT, which must not reach the record as a step.
    assert np.abs(np.diff(messages.error_nt[later])).max() < 0.005
    assert np.array_equal(messages.field_nt[later], messages.estimate_nt[later])
    # Without its corrections the record holds the bench's whole drift, and no step either.
    assert np.abs(np.diff((messages.estimate_nt - messages.adjustment_nt)[later])).max() < 0.005


@slow
def test_a_move_of_the_operating_point_leaves_no_step():
    fading = record([0, 5, 20], 5e4, pump_gain=[1, 1, 0.6])
    run = in_room(CELLS[4], 30, field=fading, calibration={"interval_s": 6})
    messages = run.messages
    move = next(one for one in run.calibrations if one.pump_v != run.calibrations[0].pump_v)
    around = messages.valid & messages.between(move.time_s - 3, move.time_s + 3)
    assert np.count_nonzero(around) > 40
    assert np.abs(np.diff(messages.error_nt[around])).max() < 0.05


@slow
@pytest.mark.parametrize(("room", "jump_deg"), [("quiet", 2), ("home", -2), ("home", 15)])
def test_no_valid_reading_is_wrong_at_a_jump_in_phase(room, jump_deg):
    found = trials.phase_jump({**CELLS[1], "room": room, "seed": 5}, jump_deg)
    assert found["worst_nt"] < 1
    assert found["again_s"] < 3
    assert found["valid_before"] == found["valid_after"] == 1


def test_a_jump_in_phase_is_seen_under_noise_that_hides_its_step():
    sim = {**sensor(0), "room": "broadband", "phase_jump_deg": 5, "phase_jump_s": 4.03}
    messages = in_room(sim, 7).messages
    assert messages.valid[messages.between(3, 3.7)].any()
    assert messages.within_bound[messages.valid].all()


@slow
def test_a_step_of_the_field_costs_no_reading():
    field = record([0, 6.03, 6.031], [5e4, 5e4, 5e4 + 20])
    messages = in_room({**CELLS[1], "room": "home"}, 8, field=field).messages
    assert messages.valid[messages.between(5)].all()
    assert messages.worst_nt(messages.between(5)) < 1


@slow
def test_a_noisy_room_gives_estimates_and_is_named():
    run = in_room({**CELLS[1], "field_nt": 5e4, "room": "home", "flicker_nt_rthz": 5}, 9)
    messages = run.messages
    locked = messages.between(messages.lock_s + 0.3)
    assert messages.within_bound[locked].all()
    assert set(messages.reason[locked]) <= {"offset", "noise"}
    assert "the room's noise" in causes(run)


@slow
def test_a_recorded_room_has_estimates_whose_changes_are_right(shared_data):
    field = trials.repeated(shared_data / "rooms" / "lab_coil_10s.csv.gz", 25, 0.25)
    messages = trials.drifting(CELLS[1], 25, field=field)
    later = messages.between(10)
    assert messages.within_bound[later].all()
    assert (messages.estimate_error_nt - messages.adjustment_nt)[later].std() < 0.4


@slow
@pytest.mark.parametrize("raises", [False, True])
def test_without_ring_downs_the_efid_gives_an_estimate_and_the_cause_is_named(raises):
    run = in_room({**CELLS[2], "field_nt": 5e4}, 6, tamper=behind(NoRingdowns, raises=raises))
    messages = run.messages
    later = messages.between(3)
    assert not messages.valid.any()
    assert (np.abs(messages.estimate_error_nt) < 3 * messages.estimate_sigma_nt)[later].all()
    assert messages.estimate_sigma_nt[later].max() < 10
    assert "needs ring-downs, but the instrument" in causes(run)
    assert "ring-downs fail" in run.events("limit_reached")[-1].reason


@slow
def test_a_gradient_that_spoils_ring_downs_is_named():
    run = in_room({**CELLS[1], "field_nt": 5e4, "spread_nt": 200}, 6, lock={"max_sigma_nt": 0.02})
    assert "gradient" in causes(run)


@slow
def test_ring_downs_that_failed_for_a_time_are_tried_again():
    def tamper(simulation):
        instrument, capture = simulation.instrument, simulation.instrument.capture

        async def spoilt(pulse):
            trace = await capture(pulse)
            lost = pulse.is_ringdown and instrument.now() < 5
            return Trace(trace.time_s, np.empty(0), np.empty(0), 0, False) if lost else trace

        instrument.capture = spoilt

    messages = in_room({**CELLS[1], "field_nt": 5e4}, 12, tamper=tamper).messages
    assert not messages.valid[messages.between(0, 5)].any()
    assert messages.valid[messages.between(11)].all()


def test_a_requested_calibration_that_fails_is_tried_again():
    def tamper(simulation):
        instrument, capture, asked = simulation.instrument, simulation.instrument.capture, []

        async def spoilt(pulse):
            trace = await capture(pulse)
            failing = 1 < instrument.now() < 2.5
            return Trace(**vars(trace) | {"volts": 0 * trace.volts}) if failing else trace

        def ask(report):
            if report.time_s > 1 and not asked:
                asked.append(simulation.controller.request(Action.CALIBRATE))

        instrument.capture, simulation._listeners = spoilt, [*simulation._listeners, ask]

    run = simulate(7, tamper=tamper)
    assert run.events("calibration_rejected")
    assert [one.reason for one in run.calibrations] == ["acquisition", "request"]


def test_a_widening_that_failed_does_not_block_the_next():
    def tamper(simulation):
        instrument, read = simulation.instrument, simulation.instrument.read

        async def spoilt(until_s):
            block = await read(until_s)
            widened = instrument.drive.duty > 0.1 and instrument.now() < 4
            return (
                type(block)(**vars(block) | {"volts": block.volts * np.nan}) if widened else block
            )

        instrument.read = spoilt

    run = simulate(9, tamper=tamper, messages=True, sim={"hum_nt": 250, "hum_on_s": 1.5})
    assert run.events("calibration_rejected") or run.events("acquisition_failed")
    assert run.calibrations[-1].duty > 0.1
    assert run.messages.valid[run.messages.between(8)].all()


@slow
def test_a_slow_tone_behind_a_slow_lockin_is_read():
    run = simulate(45, messages=True, lockin={"corner_hz": 10}, sim={"hum_nt": 5, "hum_hz": 2})
    assert run.messages.valid.any()
    assert run.messages.within_bound[run.messages.valid].mean() > 0.95


@slow
@pytest.mark.parametrize(
    ("field_nt", "wall_rate", "exchange_rate"),
    [(50_000, 8850, 6000), (50_000, 8850, 0), (500, 700, 6000), (2000, 700, 20_000)],
)
def test_fast_decay_and_low_fields_stay_within_the_bound(field_nt, wall_rate, exchange_rate):
    cell = {"field_nt": field_nt, "wall_rate": wall_rate, "exchange_rate": exchange_rate}
    run = simulate(10, messages=True, sim={"atoms": "rb87", **cell}, servo={"min_hz": 1000})
    assert run.messages.valid.any()
    assert run.messages.within_bound[run.messages.valid].all()


@slow
def test_the_bound_holds_in_a_tilted_cell_whose_zeeman_lines_are_resolved():
    rates = {"destruction_rate": 26, "exchange_rate": 116, "wall_rate": 31}
    sim = {"atoms": "rb87", "field_nt": 95_000, "bench": "ordinary", **rates}
    messages = simulate(4, messages=True, sim=sim, sensor={"tilt_deg": -18}).messages
    assert messages.valid[-10:].all()
    assert messages.within_bound[messages.valid].all()
