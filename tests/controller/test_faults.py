"""Whatever goes wrong, no wrong reading is valid, and the loop comes back."""

from dataclasses import replace

import numpy as np
import pytest

from bellbloom.controller.instrument import InstrumentError
from support.runs import record, sensor, simulate


def spoil(method, start_s, end_s, change):
    """Return a tamper that passes one method's results through `change` for a while."""

    def tamper(simulation):
        instrument = simulation.instrument
        sound = getattr(instrument, method)

        async def spoilt(*arguments):
            result = await sound(*arguments)
            return change(result) if start_s <= instrument.now() < end_s else result

        setattr(instrument, method, spoilt)

    return tamper


def assert_recovers(run, *events_s):
    clear = np.all([np.abs(run.time_s - event_s) > 0.01 for event_s in events_s], axis=0)
    assert run.worst_nt(clear) < 2
    # The samples in which a step could not yet be ruled out are withheld with it.
    assert run.reads(events_s[0] - 0.14, events_s[0] - 0.04)
    assert run.reads(events_s[-1] + 1)


@pytest.mark.parametrize(("seed", "step_nt"), list(enumerate([60, 3000, -600, 30000, 20000, 400])))
def test_field_steps(seed, step_nt):
    field = record([0, 1.2, 1.20001, 3], 2e4 + step_nt * np.array([0, 0, 1, 1]))
    assert_recovers(simulate(2.4, field, sim=sensor(seed)), 1.2)


@pytest.mark.parametrize("factor", [2, 3, 0.5])
def test_no_lock_on_a_subharmonic(factor):
    field = record([0, 1.2, 1.20001, 3], 5000 * np.array([1, 1, factor, factor]))
    run = simulate(2.4, field)
    assert_recovers(run, 1.2)
    assert run.score["relocks"] == 1


@pytest.mark.parametrize("column", ["pump_gain", "probe_gain"])
def test_a_blocked_beam_is_flagged_at_once(column):
    times_s = [0, 1, 1.00001, 1.8, 1.80001, 3]
    run = simulate(3, record(times_s, np.add(5e4, times_s), **{column: [1, 1, 0, 0, 1, 1]}))
    assert_recovers(run, 1, 1.8)
    assert not run.valid[run.between(1.002, 1.8)].any()
    assert "locked" not in run.states[run.between(1.1, 1.8)]
    assert "of its calibrated amplitude" in run.events("lock_lost")[0].reason


def test_a_knock_is_ridden_out_without_a_relock():
    field = record([0, 1, 1.001, 1.1, 1.101], 5e4, probe_gain=[1, 1, 0, 0, 1])
    run = simulate(2.5, field, messages=True)
    assert not run.valid[run.between(1.002, 1.1)].any()
    # A ring-down then checks that the knock has not moved the zero.
    assert run.valid[run.between(1.13) & (run.states != "calibrating")].mean() > 0.99
    assert run.messages.valid[run.messages.between(1.35)].all()
    assert (run.score["relocks"], len(run.events("lock_regained"))) == (0, 1)


def test_halved_probe_power():
    assert_recovers(simulate(2.3, record([0, 1, 1.00001], 5e4, probe_gain=[1, 1, 0.5])), 1)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda volts: volts * np.nan, "not finite"),
        (lambda volts: volts + np.inf, "not finite"),
        (lambda volts: np.full_like(volts, volts[0]), "frozen"),
        (lambda volts: volts * 100, "clips"),
        (lambda volts: volts * 0, "frozen"),
        (lambda volts: volts[:0], "no data"),
    ],
)
def test_bad_data_are_never_valid(change, reason):
    tamper = spoil("read", 1, 1.6, lambda block: replace(block, volts=change(block.volts)))
    # Amplified data can pass for the dark's offset, which spoils one whole attempt to lock.
    back_s = 4.6 if reason == "clips" else 2.6
    run = simulate(back_s + 0.2, record([0, 5], [5e4, 5e4 + 100]), tamper=tamper)
    assert not run.valid[run.between(1, 1.5)].any()
    assert run.worst_nt() < 0.1
    assert run.reads(back_s)
    assert reason in run.events("lock_lost")[0].reason


def test_a_rejected_calibration_leaves_the_last_good_one_in_use():
    tamper = spoil("capture", 1, 4, lambda trace: replace(trace, volts=trace.volts[::-1]))
    run = simulate(7, tamper=tamper, calibration={"interval_s": 1})
    assert "eFID" in run.events("calibration_rejected")[0].reason
    assert [c for c in run.calibrations if 1 < c.time_s < 4] == []
    assert run.valid[run.between(1, 4)].mean() > 0.85
    assert run.calibrations[-1].time_s > 4
    assert (run.score["relocks"], run.worst_nt() < 0.05) == (0, True)


@pytest.mark.parametrize("event_s", np.arange(0.1, 0.5, 0.04).round(2))
@pytest.mark.parametrize("change", [{"field_nt": 40}, {"probe_gain": -0.1}, {"dark_rate": 400}])
def test_an_accident_during_calibration_does_not_spoil_it(event_s, change):
    columns = {"field_nt": 5e4, "probe_gain": 1, "dark_rate": 1899}
    columns = {
        name: value + change.get(name, 0) * np.array([0, 0, 1]) for name, value in columns.items()
    }
    run = simulate(1.5, record([0, event_s, event_s + 1e-4], **columns))
    assert run.valid[-100:].all()
    assert run.worst_nt() < 0.5
    assert run.within_sigma(5) > 0.99


def test_a_failing_instrument_is_reopened_and_readings_say_so_meanwhile():
    def fail(_):
        raise InstrumentError("cable pulled")

    def tamper(simulation):
        spoil("read", 1, 2, fail)(simulation)
        spoil("open", 1, 2, fail)(simulation)

    run = simulate(4, tamper=tamper)
    assert [event.reason for event in run.events("fault")] == ["cable pulled"]
    assert set(run.states[run.between(1.1, 2)]) == {"fault"}
    assert np.all(np.diff(run.time_s) > 0)
    assert np.diff(run.time_s).max() < 0.1
    assert run.valid[-100:].all()


def test_the_pump_is_off_after_any_exit():
    instruments = []

    def tamper(simulation):
        instruments.append(simulation.instrument)
        spoil("read", 0.9, 2, lambda block: 1 / 0)(simulation)

    simulate(0.7, tamper=tamper)
    with pytest.raises(ZeroDivisionError):
        simulate(2, tamper=tamper)
    assert [(i.drive.duty, i.drive.pump_v) for i in instruments] == [(0, 0), (0, 0)]


def test_a_failed_calibration_that_contradicts_the_last_one_ends_the_lock():
    # The cell changes so that its amplitude does not, and the sweep that would show it fails.
    columns = {"dark_rate": [1899, 1899, 3800], "pump_gain": [1, 1, 2]}

    def tamper(simulation):
        def change(block):
            swept = abs(simulation.instrument.drive.pwm_hz - 40e3) > 100
            return replace(block, volts=block.volts * np.nan) if swept else block

        spoil("read", 1.5, 3, change)(simulation)

    calibration = {"interval_s": 1.2, "optimize": False}
    calm = simulate(2.5, calibration=calibration)
    pauses_s = calm.time_s[1:][(calm.states[1:] == "calibrating") & (calm.states[:-1] == "locked")]
    shot_s = pauses_s[pauses_s > 1.5][1]
    field = record([0, shot_s + 0.005, shot_s + 0.006], 5717.7, **columns)
    run = simulate(4, field, tamper=tamper, calibration=calibration)
    assert "no longer matches" in run.events("lock_lost")[0].reason
    assert run.valid[run.between(3)].any()
    assert run.worst_nt() < 0.1


@pytest.mark.parametrize("room", ["quiet", "home"])
@pytest.mark.parametrize(("size_nt", "length_s"), [(5000, 0.002), (1500, 0.03), (-20000, 0.12)])
def test_a_pulse_of_field_beyond_the_line_is_not_bridged(room, size_nt, length_s):
    times_s = [0, 2.5, 2.5001, 2.5 + length_s, 2.5001 + length_s]
    field = record(times_s, 5e4 + size_nt * np.array([0, 0, 1, 1, 0]))
    messages = simulate(3.6, field, messages=True, sim={"room": room}).messages
    assert messages.worst_nt() < 0.5
    assert messages.valid[messages.between(2, 2.3)].all()
