"""The sensor estimate alone, fed with references from a bench that these tests make up."""

import math

import numpy as np
import pytest

from bellbloom.controller.estimate.observations import Gain, NewLine, Reference
from bellbloom.controller.estimate.sensor_estimate import SensorEstimate
from bellbloom.controller.sensor import Calibration, Dark, Rates, Shape
from bellbloom.dsp.lowpass import LowPass

PWM_HZ, LIMIT_HZ, SIGMA_HZ = 350e3, 3.5, 0.2
RATES = Rates(0, 0.6, 1900, 10, 9e4, 900, PWM_HZ, 1, 1e-6, 1e-8, 1, 1e3, 1)
DARK = Dark(0j, 1e-5, LowPass(500), 0, True)


def line(**changes):
    known = {
        "shape": Shape.free(1),
        "phase_sigma": 1e-4,
        "width_sigma": 1e-3,
        "delay_sigma_s": 5e-7,
    }
    return Calibration(RATES, DARK, 0.02, PWM_HZ, 1900, 9e4, 1, False, **known | changes)


class Bench:
    """A line whose readings are short of the truth by `zero_hz`, a function of time."""

    def __init__(self, zero_hz, calibration=None, seed=0):
        self.zero_hz, self.time_s, self._random = zero_hz, 0.0, np.random.default_rng(seed)
        self.estimate = SensorEstimate(NewLine(calibration or line(), PWM_HZ), 0.0, LIMIT_HZ)

    def error_hz(self):
        return self.estimate.used_zero_hz(PWM_HZ) - self.zero_hz(self.time_s)

    def sigma_hz(self):
        return self.estimate.used_sigma_hz(PWM_HZ)

    def check(self, scatter_hz=SIGMA_HZ, sigma_hz=SIGMA_HZ, wrong_hz=0.0, from_pulse=False):
        error_hz = wrong_hz + self._random.normal(0, scatter_hz) - self.error_hz()
        seen = Reference(error_hz, sigma_hz, 0.0, PWM_HZ, -error_hz, from_pulse=from_pulse)
        self.estimate.absorb_reference(seen)

    def run(self, duration_s, every_s=5.0, **options):
        """Return the error and the sigma of the zero in use, at each half second."""
        rows = []
        for step in range(round(2 * duration_s)):
            if step % round(2 * every_s) == 0:
                self.check(**options)
            self.time_s += 0.5
            self.estimate.advance(self.time_s, PWM_HZ)
            rows.append((self.error_hz(), self.sigma_hz()))
        return np.array(rows).T


def cycle(size_hz, period_s=1200):
    return lambda time_s: 20 + size_hz * math.sin(math.tau * time_s / period_s)


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_zero_is_followed_without_steps_and_within_its_sigma(seed):
    errors_hz, sigmas_hz = Bench(cycle(3), seed=seed).run(1200)[:, 120:]
    assert errors_hz.std() < 0.8 * SIGMA_HZ
    assert np.abs(np.diff(errors_hz)).max() < SIGMA_HZ / 5
    assert np.mean(np.abs(errors_hz) < 3 * sigmas_hz) > 0.98


def test_the_bench_s_drift_is_learnt():
    (steady_hz, tight_hz), (restless_hz, loose_hz) = (
        Bench(zero_hz).run(1500)[:, 1000:] for zero_hz in (cycle(0), cycle(6, 300))
    )
    assert tight_hz.mean() < loose_hz.mean() / 2
    assert steady_hz.std() < SIGMA_HZ / 3
    assert np.mean(np.abs(restless_hz) < 3 * loose_hz) > 0.98


def test_references_that_scatter_more_than_they_state_count_for_less():
    bench = Bench(cycle(0))
    errors_hz, sigmas_hz = bench.run(600, scatter_hz=6 * SIGMA_HZ)[:, 200:]
    assert bench.estimate.scatter == pytest.approx(6, rel=0.2)
    assert np.mean(np.abs(errors_hz) < 3 * sigmas_hz) > 0.95


def test_the_adjustment_is_the_sum_of_the_corrections():
    bench = Bench(cycle(3))
    bench.run(100)
    assert bench.estimate.adjustment_hz == pytest.approx(bench.estimate.used_zero_hz(PWM_HZ))


@pytest.mark.parametrize("jump_hz", [0, 25])
def test_a_step_withholds_readings_until_a_reference_tells_whose_it_was(jump_hz):
    bench = Bench(lambda time_s: 20 + jump_hz * (time_s >= 100))
    bench.run(100)
    bench.estimate.absorb_step(50)
    assert bench.sigma_hz() > 50
    errors_hz, sigmas_hz = bench.run(3, every_s=1)
    assert np.abs(errors_hz).max() < 3 * SIGMA_HZ
    assert sigmas_hz.max() < LIMIT_HZ


def test_an_error_a_little_over_the_limit_is_slewed_away():
    bench = Bench(lambda time_s: 20 + 1.4 * LIMIT_HZ * (time_s >= 100))
    bench.run(100)
    errors_hz, sigmas_hz = bench.run(60, every_s=1)
    assert sigmas_hz.max() > LIMIT_HZ
    assert np.abs(np.diff(errors_hz)).max() < LIMIT_HZ / 5
    assert abs(errors_hz[-1]) < 3 * SIGMA_HZ


def test_a_step_of_the_field_does_not_cost_a_long_average():
    noisy = {"every_s": 1, "scatter_hz": 20, "sigma_hz": 20}
    bench = Bench(cycle(0))
    before_hz = bench.run(200, **noisy)[1, -1]
    bench.estimate.absorb_step(150)
    assert bench.run(15, **noisy)[1, -1] < 1.3 * before_hz


@pytest.mark.parametrize("lasts", [False, True], ids=["failed", "jumped"])
def test_the_next_reference_decides_what_a_wild_one_was(lasts):
    bench = Bench(lambda time_s: 20 + 40 * lasts * (time_s >= 100))
    bench.run(100)
    bench.check(wrong_hz=40 * (not lasts))
    assert bench.sigma_hz() > LIMIT_HZ
    assert abs(bench.run(2, every_s=1)[0, -1]) < 3 * SIGMA_HZ


def test_efids_follow_the_zero_but_never_make_it_certain():
    errors_hz, sigmas_hz = Bench(cycle(3)).run(300, wrong_hz=20, from_pulse=True)[:, 100:]
    assert (np.abs(errors_hz) < sigmas_hz).all()
    assert sigmas_hz.min() > LIMIT_HZ
    assert errors_hz.std() < 1


def test_a_new_calibration_moves_no_reading_and_keeps_the_zero():
    bench = Bench(cycle(0))
    before_hz = bench.run(100)[:, -1]
    bench.estimate.absorb_line(NewLine(line(), PWM_HZ, 7.0, moved=False), bench.time_s)
    bench.zero_hz = lambda time_s: -7.0 - before_hz[0]
    assert (bench.error_hz(), bench.sigma_hz()) == pytest.approx(before_hz, abs=0.02)


@pytest.mark.parametrize("shift_hz", [0, 10])
def test_one_spin_s_centre_is_the_zero_unless_references_show_a_light_shift(shift_hz):
    bench = Bench(lambda time_s: shift_hz, one_spin := line(shape=Shape()))
    assert bench.sigma_hz() == pytest.approx(1e-4 * one_spin.width_hz, rel=0.01)
    bench.run(30)
    step_hz = -bench.estimate.used_zero_hz(PWM_HZ)
    bench.estimate.absorb_line(NewLine(one_spin, PWM_HZ, step_hz, moved=False), bench.time_s)
    assert abs(bench.run(10)[0]).max() < 3 * SIGMA_HZ


def test_a_drift_of_the_gain_puts_the_width_in_doubt_until_a_retune_shows_it():
    estimate = Bench(cycle(0)).estimate

    def width_sigma(time_s):
        return estimate.advance(time_s, PWM_HZ).squares[2, 2] ** 0.5

    assert width_sigma(1) < 0.005
    estimate.absorb_gain(Gain(0.95, 1))
    assert width_sigma(2) > 0.04
    estimate.absorb_leftover(0.03, 0.002)
    assert estimate.width_error == pytest.approx(0.03, abs=0.003)
    assert width_sigma(60) < 0.005
