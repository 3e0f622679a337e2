"""Short, seeded versions of the trials in docs/performance.md."""

import asyncio

import numpy as np
import pytest

from bellbloom.analysis.simulation.run import Simulation
from bellbloom.config.settings import Settings
from support import trials
from support.runs import record, sensor, simulate

SHARP, BROAD = ({**sensor(seed), "field_nt": 50_000} for seed in (0, 1))
both_ends = pytest.mark.parametrize("sim", [SHARP, BROAD], ids=["W0=500", "W0=4000"])


@both_ends
def test_noise_is_at_the_limit(sim):
    assert 0.9 < trials.noise_ratio(simulate, sim, duration_s=30) < 1.1


@both_ends
def test_response_is_flat_at_100_hz(sim):
    assert trials.response(simulate, sim) == pytest.approx(1, abs=0.02)


@both_ends
def test_ramps(sim):
    rms_nt, valid, held = trials.ramp(simulate, sim, 1000, 2)
    assert (rms_nt < 1, valid > 0.5, held) == (True, True, True)
    assert trials.ramp(simulate, sim, -5000, 1)[2]


def test_cold_lock_on_a_ramp():
    run = simulate(1.5, record([0, 2], [5e4, 5.2e4]))
    assert run.score["lock_time_s"] < 1
    assert run.worst_nt() < 1


@pytest.mark.slow
def test_a_declining_sensor_returns_to_the_ridge_without_a_step():
    sim = {"dark_rate": 1899, "field_nt": 5717.7}
    of_limit, _, worst_nt, valid = trials.decline(simulate, sim, duration_s=80, after_s=35)
    assert (of_limit > 0.98, worst_nt < 0.3, valid > 0.97) == (True, True, True)


def test_probe_drift_does_not_move_the_reading():
    run = simulate(12, record([0, 2, 12], [5717, 5717, 5730], probe_gain=[1, 1, 0.7]))
    assert run.worst_nt() < 0.05
    assert run.score["relocks"] == 0


def test_a_storm_does_not_bend_the_reading_between_calibrations():
    run = simulate(18, record([0, 1, 17], [5e4, 5e4, 5.16e4]), sim={"delay_s": 3e-6})
    assert run.score["calibrations"] == 1
    assert run.worst_nt() < 0.15
    assert run.within_sigma() > 0.95


@pytest.mark.parametrize("hum_hz", [50, 60, 7])
def test_calibration_is_unbiased_by_hum(hum_hz):
    run = simulate(4, sim={"hum_nt": 10, "hum_hz": hum_hz}, calibration={"interval_s": 1.5})
    assert abs(np.nanmean(run.error_nt)) < min(0.03, 2 * np.nanmedian(run.sigma_nt))
    assert run.valid[run.states == "locked"].mean() > 0.95
    assert run.within_sigma() > 0.95


def test_hum_wider_than_the_line_gives_no_wrong_reading():
    run = simulate(3, sim={**SHARP, "hum_nt": 50, "hum_hz": 60})
    assert run.worst_nt() < 2


def test_a_change_of_linewidth_alone_brings_a_calibration_forward():
    # W0 and the pump grow together, which leaves the amplitude as it was.
    columns = {"dark_rate": [1899, 1899, 2470, 2470], "pump_gain": [1, 1, 1.3, 1.3]}
    run = simulate(8, record([0, 1, 3, 8], [5e4, 5e4, 5e4 + 20, 5e4 + 70], **columns))
    assert run.calibrations[1].reason == "linewidth moved"
    assert run.worst_nt() < 0.5


def test_a_move_that_lowers_the_slope_is_undone():
    def tamper(simulation):
        """Make a pump above its first voltage heat the cell, and the laser fade."""
        world, instrument = simulation.instrument._world, simulation.instrument
        sound = world.at

        def at(times_s):
            conditions = sound(times_s)
            hot = times_s[0] > 1 and instrument.drive.pump_v > 0.58
            return type(conditions)(**vars(conditions) | {"dark_rate": 3000.0 if hot else 1899.0})

        world.at = at

    field = record([0, 1, 4], 5717.7, pump_gain=[1, 1, 0.75])
    run = simulate(9, field, tamper=tamper, calibration={"interval_s": 3})
    assert len(run.events("move_undone")) == 1
    assert run.pump_v[-1] == run.calibrations[0].pump_v
    assert run.worst_nt() < 0.3


def test_a_pump_that_dims_as_a_calibration_begins_does_not_undo_the_move():
    calm = simulate(2, calibration={"interval_s": 1})
    begins_s = calm.time_s[calm.states == "calibrating"][0]
    field = record([0, begins_s + 0.01, begins_s + 0.011], 5717.7, pump_gain=[1, 1, 0.7])
    run = simulate(2.3, field, calibration={"interval_s": 1})
    assert not run.events("move_undone")
    assert run.pump_v[-1] > 1.1 * run.calibrations[0].pump_v


def test_hold_keeps_the_frequency_and_reads_only_what_it_can():
    field = record([0, 1, 2, 3, 4, 5], 5e4 + np.array([0, 0, 60, 2000, 0, 0]))
    run = simulate(6, field, servo={"hold": True}, calibration={"interval_s": 4})
    assert len(set(run.pwm_hz[run.valid])) == 1
    assert run.valid[run.between(1, 2) & (run.states != "calibrating")].mean() > 0.99
    assert not run.valid[run.between(2.2, 3.8)].any()
    assert run.valid[-1]
    assert run.worst_nt() < 1


@pytest.mark.parametrize("latency_s", [0.01, 0.05])
def test_retunes_leave_no_mark(latency_s):
    run = simulate(8, record([0, 8], [5e4, 5e4 + 64]), sim={"latency_s": latency_s})
    tracking = run.between(2)
    assert len(set(run.pwm_hz[tracking])) > 20
    assert run.reads(2)
    assert run.worst_nt(tracking) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_an_oscillation_in_step_with_the_blocks_is_not_taken_for_a_ramp(seed):
    run = simulate(6, sim={"seed": seed, "hum_nt": 20, "hum_hz": 10, "field_nt": 5e4})
    assert run.valid[run.between(2)].mean() > 0.95


def test_hum_too_fast_for_the_sample_rate_is_withheld_with_a_reason():
    run = simulate(4, sim={"hum_nt": 5, "hum_hz": 450, "sample_rate_hz": 1000})
    assert not run.valid.any()
    assert "lock.max_sigma_nt" in run.events("readings_withheld")[0].reason


def test_drifts_that_cancel_in_amplitude_are_seen_in_a_calm_field():
    run = simulate(60, record([0, 120], 5717.7, dark_rate=[1899, 2850], pump_gain=[1, 1.5]))
    assert run.score["calibrations"] > 1
    assert run.within_sigma() > 0.9


@pytest.mark.parametrize("step_s", [2.0, 2.043, 2.08])
@pytest.mark.parametrize("rate_hz", [1, 10])
def test_filtered_readings_do_not_smear_a_step(step_s, rate_hz):
    rows, field = [], record([0, step_s + 2, step_s + 2.00001], [5e4, 5e4, 5e4 + 60])
    asyncio.run(Simulation(Settings(), field, 0, 7, [rows.append], rate_hz).run())
    errors_nt = np.concatenate([row.field_nt - row.truth.field_nt for row in rows])
    assert np.nanmax(np.abs(errors_nt)) < 1
    assert np.isfinite(errors_nt[-1])
