import numpy as np
import pytest

from bellbloom.config.settings import ServoSettings
from bellbloom.controller.tracking.servo import Servo
from bellbloom.dsp.pump_curve import PumpCurve


def follow(larmor_hz, duration_s, **settings):
    """Close the loop on a function of time; return the times, drive frequencies and the servo."""
    servo = Servo(ServoSettings(**settings), 7.0)
    servo.width_hz = 600
    servo.reset(0, larmor_hz(0))
    times_s, drives_hz = np.arange(0.05, duration_s, 0.05), [larmor_hz(0)]
    for now_s in times_s:
        samples_s = now_s - 1e-3 * np.arange(50)[::-1]
        servo.observe(samples_s, larmor_hz(samples_s))
        drives_hz.append(servo.command(drives_hz[-1], now_s) or drives_hz[-1])
    return times_s, np.array(drives_hz[1:]), servo


def hum(t):
    return 70 * np.sin(2 * np.pi * 60 * t)


def test_a_ramp_is_followed_without_lag():
    times_s, drives_hz, _ = follow(lambda t: 4e4 + 7000 * t, 1, deadband_nt=0)
    assert drives_hz[3:] == pytest.approx(4e4 + 7000 * times_s[3:], abs=0.01)


def test_the_integrator_learns_a_ramp_that_hum_hides():
    *_, servo = follow(lambda t: 4e4 + 200 * t + hum(t), 5)
    assert servo.rate_hz_per_s == pytest.approx(200, rel=0.1)


def test_hum_is_not_chased():
    _, drives_hz, _ = follow(lambda t: 4e4 + hum(t), 5)
    assert len(set(drives_hz)) <= 2


def test_the_limit_holds_and_leaves_no_wind_up():
    def excursion(t):
        return np.interp(t, [0, 1, 4, 4.2], [4e4, 4.2e4, 4.2e4, 4e4])

    times_s, drives_hz, _ = follow(excursion, 5, max_hz=4.1e4)
    assert drives_hz.max() == 4.1e4
    assert drives_hz[times_s > 4.4] == pytest.approx(4e4, abs=5)


def test_the_pump_curve_converges_and_follows_a_fade():
    def rate(volts):
        return 1e5 * ((volts - 0.3) / 0.7) ** 1.3

    curve, volts = PumpCurve(), 0.9
    for _ in range(5):
        curve.learn(volts, rate(volts))
        volts = curve.voltage_for(3e4)
    assert rate(volts) == pytest.approx(3e4, rel=0.01)
    last_v = curve.points[-1][0]
    curve.learn(last_v, 0.6 * rate(last_v))
    assert curve.rate_at(0.9) == pytest.approx(0.6 * rate(0.9))
