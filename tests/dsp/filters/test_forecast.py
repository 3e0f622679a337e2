"""Forecasts and step fits, on fields made here."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from bellbloom.dsp.filters.forecast import forecast
from bellbloom.dsp.filters.predictor import Predictor

STEP_S, AHEAD = 250e-6, np.arange(12, 18)


def room(seed, count=6000):
    """Return spiky hum on a ramp, with a random walk that forgets within 25 ms."""
    times_s = STEP_S * np.arange(count)
    hum = sum(70 / n * np.sin(math.tau * 50.03 * n * times_s + n * seed) for n in range(1, 12))
    walk = lfilter([0.1], [1, -0.99], np.random.default_rng(seed).normal(size=count))
    return 3e5 + 500 * times_s + hum + walk


def pulls_and_sigma(lead):
    weights, pulls, sigmas = np.full(len(AHEAD), 1 / len(AHEAD)), [], []
    for seed in range(40):
        field = room(seed)
        early = field[: 5900 + lead] if lead else np.full(5900, np.nan)
        found = forecast(field[:5900], early, STEP_S, AHEAD)
        sigmas.append(found.sigma(weights))
        pulls.append(weights @ (found.values - field[5899 + AHEAD]) / sigmas[-1])
    return np.array(pulls), np.mean(sigmas)


def test_the_sigma_is_the_scatter_and_early_samples_reduce_it():
    (blind, blind_sigma), (early, early_sigma) = pulls_and_sigma(0), pulls_and_sigma(10)
    assert 0.6 < blind.std() < 1.2
    assert 0.6 < early.std() < 1.2
    assert early_sigma < 0.6 * blind_sigma < 0.3


def test_too_few_readings_give_no_forecast():
    field = room(0)
    field[-10] = np.nan
    assert forecast(field, field, STEP_S, AHEAD) is None


@pytest.mark.parametrize("hole", [0, 25])
@pytest.mark.parametrize(("step", "kink"), [(10, 0), (0, 3)])
def test_a_step_is_told_from_the_start_of_a_ramp(step, kink, hole):
    field = room(1)[::4]
    predictor, values = Predictor.learn(field[:1300], order=32), field[1300:1450].copy()
    values[80:] += step + kink * np.arange(1, 71)
    values[80 - hole : 80] = np.nan
    found = predictor.steps(values)
    best = found.explained.argmax()
    assert found.kinks[best] == pytest.approx(kink, abs=0.2)
    # Where in a hole the ramp began is not known, and with that the step.
    assert (hole and kink) or abs(found.sizes[best] - step) < 4 * found.sigmas[best] + kink
