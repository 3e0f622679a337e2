"""The closed loop in ordinary use."""

import numpy as np
import pytest

from bellbloom.controller.controller import Action
from bellbloom.dsp import ridge
from bellbloom.formats.field import read_field_record
from support.runs import GAMMA, record, sensor, simulate


@pytest.mark.parametrize(("seed", "field_nt"), list(enumerate(np.geomspace(1e3, 1e5, 7))))
def test_cold_lock_needs_no_hint(seed, field_nt):
    run = simulate(1.3, sim={**sensor(seed), "field_nt": field_nt})
    assert run.score["lock_time_s"] < 1
    assert run.reads(1)
    assert run.worst_nt() < 0.5


def test_every_sample_is_reported_once_and_valid_only_when_locked():
    field = record([0, 3, 3.001, 5], [5e4, 5e4, 6e4, 6e4])
    run = simulate(5, field, calibration={"interval_s": 1})
    assert run.time_s == pytest.approx(np.arange(5000) / 1000)
    assert set(run.states) == {"acquiring", "locked", "calibrating", "lost"}
    assert set(run.states[run.valid]) == {"locked"}
    assert np.isfinite(run.sigma_nt[run.valid]).all()


@pytest.mark.parametrize("seed", range(3))
def test_calibration_finds_the_sensor_and_the_ridge(seed):
    sim = sensor(seed)
    run = simulate(1.2, sim=sim)
    found = run.calibrations[-1]
    assert found.dark_rate == pytest.approx(sim["dark_rate"], abs=4 * found.dark_rate_sigma)
    assert found.pumped_rate == pytest.approx(run.pumped_rate[-1], abs=4 * found.pumped_rate_sigma)
    assert found.larmor_hz == pytest.approx(5717.7 * GAMMA, abs=4 * found.larmor_hz_sigma)
    assert found.delay_s == pytest.approx(sim["delay_s"], abs=5e-8)
    best = ridge.operating_point(sim["dark_rate"], 40e3)
    assert run.pumped_rate[-1] == pytest.approx(best.pumped_rate, rel=0.05)
    assert run.duty[-1] == pytest.approx(best.duty, rel=0.05)


def test_a_weak_pump_stays_within_its_limits_and_gets_the_best_duty():
    run = simulate(2, pump={"max_v": 0.3, "slew_v_per_s": 1})
    assert run.pump_v.max() == run.pump_v[-1] == 0.3
    assert np.abs(run.pump_v[100:] - run.pump_v[:-100]).max() <= 0.1 + 0.021
    assert run.duty[-1] == pytest.approx(ridge.best_duty(1899, run.pumped_rate[-1], 40e3), 0.02)
    assert "pump.max_v" in run.events("limit_reached")[0].reason
    assert run.valid[-1]


def test_a_seed_repeats_its_run():
    first, again, other = (simulate(1, sim={"seed": seed}).field_nt for seed in (5, 5, 6))
    assert np.array_equal(first, again, equal_nan=True)
    assert not np.array_equal(first, other, equal_nan=True)


@pytest.mark.parametrize(
    "sections",
    [
        {"sim": {"noise_v_rthz": 0}},
        {"sim": {"noise_v_rthz": 2e-5}},
        {"sim": {"latency_s": 0}},
        {"sim": {"latency_s": 0.1}},
        {"sim": {"sample_rate_hz": 200}},
        {"sim": {"sample_rate_hz": 20000}},
        {"sim": {"sample_rate_hz": 20000}, "lockin": {"corner_hz": 2000}},
        {"sim": {"dark_rate": 150}},
        {"sim": {"dark_rate": 10000}},
        {"sim": {"signal_v": 0.05}},
        {"sim": {"signal_v": -15}},
        {"sim": {"pump_threshold_v": 0.7}},
        {"pump": {"max_v": 3}},
        {"sensor": {"gamma_hz_per_nt": 3.4986}},
    ],
    ids=str,
)
def test_unusual_set_ups_lock_and_read_honestly(sections):
    run = simulate(5, record([0, 5], [2e4, 2e4 + 25]), **sections)
    assert run.valid[run.between(4)].mean() > 0.9
    assert (np.abs(run.error_nt) <= np.maximum(6 * run.sigma_nt, 0.01))[run.valid].all()


def test_a_field_out_of_range_is_never_read_and_the_reason_is_given():
    run = simulate(1.5, sim={"field_nt": 3e4}, servo={"max_hz": 2e5})
    assert not run.valid.any()
    assert "servo.max_hz" in run.events("acquisition_failed")[0].reason


@pytest.mark.slow
def test_the_steepest_minute_of_a_real_storm(shared_data):
    storm = read_field_record(shared_data / "field" / "esk_20031030_storm_xyzf.min")
    run = simulate(70, storm, start_s=76850, calibration={"interval_s": 30})
    assert np.ptp(run.true_nt) > 450
    assert run.score["calibrations"] == 3
    assert run.score["valid_fraction"] > 0.95
    assert run.score["rms_error_nt"] < 0.1
    assert run.within_sigma() > 0.95


def test_an_operator_steers_the_loop():
    script = {0.1: "calibrate", 1: "calibrate", 3: "hold", 4: "track", 5: "optimize", 6: "relock"}
    refusals = []

    def tamper(simulation):
        def steer(report):
            if script and report.time_s >= min(script):
                try:
                    simulation.controller.request(Action(script.pop(min(script))))
                except ValueError as error:
                    refusals.append(str(error))

        simulation._listeners = [*simulation._listeners, steer]

    run = simulate(7.2, record([0, 10], [5e4, 5e4 + 100]), tamper=tamper)
    assert "acquiring" in refusals[0]
    assert [c.reason for c in run.calibrations] == ["acquisition", *["request"] * 2, "acquisition"]
    assert len(set(run.pwm_hz[run.between(3.3, 4) & run.valid])) == 1
    assert len(set(run.pwm_hz[run.between(4.3, 5)])) > 2
    assert run.valid[-1]
    assert run.worst_nt() < 0.1


@pytest.mark.parametrize("dark_rate", [200, 500, 1899])
def test_a_noiseless_steady_signal_is_not_taken_for_frozen_data(dark_rate):
    run = simulate(2.5, sim={"noise_v_rthz": 0, "dark_rate": dark_rate})
    assert run.reads(1.5)


@pytest.mark.parametrize(
    "sections", [{"sim": {"sample_rate_hz": 20}}, {"lockin": {"corner_hz": 10}}]
)
def test_a_slow_lockin_is_given_time(sections):
    run = simulate(26, **sections)
    assert run.reads(20)
    assert not run.events("lock_lost")
