import json
import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from bellbloom.dsp import bloch, paper, ridge
from bellbloom.dsp.ridge_build import build_table


def maximise(function, low, high):
    found = minimize_scalar(
        lambda log: -function(math.exp(log)),
        bounds=np.log([low, high]),
        options={"xatol": 1e-8},
    )
    return math.exp(found.x), -found.fun


def direct_ridge(dark_rate, larmor_hz):
    omega = math.tau * larmor_hz

    def merit(rate):
        _, slope_s = maximise(
            lambda duty: paper.compact_slope(dark_rate, rate, larmor_hz, duty), 1e-4, 0.6
        )
        return slope_s * omega * (rate - dark_rate) / (rate**2 + omega**2)

    return maximise(merit, 1.1 * dark_rate, dark_rate + 20 * larmor_hz)[0]


def direct_duty(*cell):
    duties = np.geomspace(1e-10, 0.99, 1000)
    near = duties[bloch.lockin_slope(*cell, duties).argmax()]
    return maximise(lambda duty: bloch.lockin_slope(*cell, duty), near / 1.1, near * 1.1)[0]


def random_cells(count):
    logs = np.random.default_rng(0).uniform(np.log([100, 5e3]), np.log([1e4, 1e6]), (count, 2))
    return np.exp(logs).tolist()


CORNERS = [(100, 5e3), (100, 1e6), (1e4, 5e3), (1e4, 1e6)]
JUST_OUTSIDE = [(90, 1e6), (11_000, 5e3), (50_000, 350e3)]


def test_the_shipped_table_is_current():
    shipped, built = json.loads(ridge.TABLE_PATH.read_text()), json.loads(build_table())
    assert shipped.keys() == built.keys()
    for key, values in built.items():
        # Rounding differs between machines, and moves a flat maximum in its fifth digit.
        np.testing.assert_allclose(
            shipped[key], values, rtol=5e-4, err_msg=f"{key}: run `bellbloom ridge --rebuild`"
        )


def test_a_table_of_another_version_is_refused():
    with pytest.raises(ValueError, match="ridge --rebuild"):
        ridge.Table('{"version": 2}')


@pytest.mark.parametrize(
    ("larmor_hz", "pumped_rate", "duty", "limit_fraction"),
    [
        (10e3, 18188, 0.1137, 0.979),
        (20e3, 24270, 0.0857, 0.988),
        (40e3, 32967, 0.0629, 0.993),
        (100e3, 50373, 0.0409, 0.997),
        (350e3, 91827, 0.0222, 0.999),
    ],
)
def test_known_points(larmor_hz, pumped_rate, duty, limit_fraction):
    point = ridge.operating_point(2000, larmor_hz)
    assert point.pumped_rate == pytest.approx(pumped_rate, rel=1e-4)
    assert point.duty == pytest.approx(duty, abs=5e-5)
    assert point.limit_fraction == pytest.approx(limit_fraction, abs=5e-4)
    assert point.slope_s == pytest.approx(limit_fraction / 8000, rel=1e-3)


@pytest.mark.parametrize(("dark_rate", "larmor_hz"), [*random_cells(12), *CORNERS, *JUST_OUTSIDE])
def test_interpolation_matches_direct_optimisation(dark_rate, larmor_hz):
    point = ridge.operating_point(dark_rate, larmor_hz)
    assert point.pumped_rate == pytest.approx(direct_ridge(dark_rate, larmor_hz), rel=1e-3)
    assert point.duty == pytest.approx(direct_duty(dark_rate, point.pumped_rate, larmor_hz), 1e-3)
    assert not point.limited


@pytest.mark.parametrize("dark_decay", [1e-5, 1.2e-4, 0.04, 0.65, 1.15, 1.8, 5])
@pytest.mark.parametrize("strength", [1e-8, 0.009, 0.3, 2, 13, 800, 1100, 1e6])
def test_best_duty_for_any_pump_on_or_off_the_table(dark_decay, strength):
    cell = 1000, 1000 * (1 + strength), 1000 / dark_decay
    assert ridge.best_duty(*cell) == pytest.approx(direct_duty(*cell), rel=2e-3)


def test_a_weak_pump_runs_at_its_limit_with_a_longer_pulse():
    point = ridge.operating_point(1899, 40e3, max_pumped_rate=5000)
    assert (point.pumped_rate, point.limited) == (5000, True)
    assert point.duty == pytest.approx(direct_duty(1899, 5000, 40e3), rel=1e-3)
    assert point.slope_s < ridge.operating_point(1899, 40e3).slope_s


def test_a_strong_pump_stays_on_the_ridge():
    assert ridge.operating_point(1899, 40e3, 1e5) == ridge.operating_point(1899, 40e3)


def test_the_ridge_of_a_broad_resonance_is_short_of_the_steepest_slope():
    assert ridge.operating_point(1e4, 5e3).limit_fraction == pytest.approx(0.857, abs=1e-3)
    assert ridge.point_at(1e4, 1e5, 5e3).limit_fraction > 1


@pytest.mark.parametrize(("cell", "value"), [((10, 1e6), "1e-05"), ((1e4, 1e3), "10")])
def test_outside_the_table(cell, value):
    with pytest.raises(ridge.OutsideTable, match=f"is {value}, .* 7e-05 to 3"):
        ridge.operating_point(*cell)


@pytest.mark.parametrize("function", [ridge.operating_point, ridge.best_duty])
@pytest.mark.parametrize("bad", [math.nan, -math.inf, -1, 0])
@pytest.mark.parametrize("position", range(3))
def test_impossible_values_are_refused(function, bad, position):
    values = [1899, 40e3, 40e3]
    values[position] = bad
    with pytest.raises(ValueError, match="must be a finite number above"):
        function(*values)
