"""The driver as the `Instrument` protocol shows it, through the real SDK and the emulator."""

import math
from contextlib import asynccontextmanager

import numpy as np
import pytest

from bellbloom.controller.instrument import Drive, InstrumentError, Pulse, Widening
from bellbloom.instruments.moku.layouts.lockin import LockInLayout
from bellbloom.instruments.moku.sdk import Refused
from support.moku.emulated import OLD_SDK, emulated
from support.moku.moku_runs import opened
from support.moku.mokucli_stub import use_mokucli
from support.runs import record

GAMMA = 6.995833
# Without any noise, triggered frames could be equal, and pass for stale.
QUIET = {"noise_v_rthz": 1e-7}
LAYOUTS = [{"layout": "lockin"}, {"layout": "scope"}]


@asynccontextmanager
async def running(emulator, moku, field_nt, **sections):
    async with opened(emulator.address, moku, **sections) as instrument:
        await instrument.apply(on_resonance(field_nt))
        await instrument.wait(0.01)
        yield instrument


def on_resonance(field_nt):
    return Drive(GAMMA * field_nt, 0.05, 0.5)


def ringdown(field_nt):
    return Pulse(0, 0, 0.5, 2.5e-3, 5 * GAMMA * field_nt)


def decay(trace, hz):
    """Return the amplitude at offset 0 of a free precession at `hz`, and the worst misfit."""
    dark = trace.offsets_s > 5e-6
    free = np.exp((1j * math.tau * hz - 1899) * trace.offsets_s[dark])
    basis = np.column_stack([free.real, free.imag, np.ones(len(free))])
    weights = np.linalg.lstsq(basis, trace.volts[dark], rcond=None)[0]
    return math.hypot(*weights[:2]), np.abs(basis @ weights - trace.volts[dark]).max()


@pytest.mark.parametrize(
    ("moku", "field_nt", "quirks"),
    [
        ({}, 6123, {"phase_reset": True}),
        ({"reference": "input2"}, 30000, {"slot_max_length": 2048}),
        ({"layout": "scope"}, 100000, {"coarse_timebase": True}),
        ({"layout": "scope", "reference": "input2"}, 5717.7, {}),
    ],
    ids=str,
)
async def test_a_ringdown_is_the_free_precession_from_the_end_of_the_drive(moku, field_nt, quirks):
    pulse, shares = ringdown(field_nt), []
    with emulated({**QUIET, "field_nt": field_nt}, latency_s=0.005, **quirks) as emulator:
        async with running(emulator, moku, field_nt) as instrument:
            for _ in range(3):
                driven_v = abs((await instrument.read(0)).volts[-1])
                asked_s = instrument.now()
                trace = await instrument.capture(pulse)
                assert not emulator.pump_on
                assert asked_s < trace.time_s < instrument.now()
                assert trace.time_sigma_s > 0
                assert trace.offsets_s[0] < -3 / (GAMMA * field_nt)
                assert np.diff(trace.offsets_s).max() <= 1 / pulse.min_rate_hz
                amplitude_v, misfit_v = decay(trace, GAMMA * field_nt)
                # The last pulse leaves the spins at the top of their ripple.
                top_v = driven_v * (1 + 0.95 * 1899 / (2 * GAMMA * field_nt))
                averaging = np.sinc(GAMMA * field_nt * np.diff(trace.offsets_s)[0])
                shares.append(amplitude_v / (top_v * averaging))
                assert misfit_v < 0.005 * amplitude_v
                await instrument.apply(on_resonance(field_nt))
        gates = [body for _, body in emulator.requests if body.get("type") == "Square"]
    # That is 3 µs of decay. Now and then the stop cuts the last pulse short.
    # Light within the trigger's own sample reaches the spins, and does not show in the gate.
    unseen = 1899 * min(np.diff(trace.offsets_s)[0] / 0.05, 1 / (GAMMA * field_nt))
    assert 0.994 < max(shares) < 1.006 + unseen
    assert min(shares) > 0.94
    assert all(0 <= gate["offset"] - gate["amplitude"] / 2 < 0.1 for gate in gates)


async def test_a_later_ringdown_takes_two_requests_and_one_more_for_the_pll():
    with emulated(QUIET) as emulator:
        async with running(emulator, {}, 5717.7) as instrument:
            for _ in range(2):
                before = len(emulator.requests)
                await instrument.capture(ringdown(5717.7))
                await instrument.apply(on_resonance(5717.7))
            names = [path.rpartition("/")[2] for path, _ in emulator.requests[before:]]
    assert names == ["generate_waveform", "get_data", "generate_waveform", "pll_reacquire"]


@pytest.mark.parametrize("moku", LAYOUTS, ids=str)
async def test_a_device_that_holds_no_frame_gives_an_empty_trace_and_carries_on(moku):
    with emulated(QUIET, holds_frame=False) as emulator:
        async with running(emulator, moku, 5717.7) as instrument:
            before = await instrument.read(0)
            trace = await instrument.capture(ringdown(5717.7))
            assert (len(trace.volts), len(trace.offsets_s), emulator.pump_on) == (0, 0, False)
            await instrument.apply(on_resonance(5717.7))
            after = await instrument.read(0)
        gates = [body for _, body in emulator.requests if body.get("type") == "Square"]
    assert after.volts[-1] == pytest.approx(before.volts[-1], rel=1e-3)
    assert (gates[-1]["amplitude"], gates[-1]["offset"]) == (1, 0.5)


@pytest.mark.parametrize(("respite_s", "recorded"), [(600, False), (0, True)])
async def test_a_ringdown_that_keeps_ending_in_a_fault_is_put_off(respite_s, recorded, monkeypatch):
    monkeypatch.setattr("bellbloom.instruments.moku.recorder._RESPITE_S", respite_s)
    with emulated(QUIET) as emulator:
        async with running(emulator, {"layout": "scope"}, 5717.7) as instrument:
            for _ in range(2):
                emulator.drop(1 if OLD_SDK else 2)
                with pytest.raises(InstrumentError):
                    await instrument.capture(ringdown(5717.7))
                await instrument.close()
                await instrument.open()
                await instrument.apply(on_resonance(5717.7))
            assert bool(len((await instrument.capture(ringdown(5717.7))).volts)) == recorded
            assert not emulator.pump_on


@pytest.mark.parametrize(
    ("quirks", "mode", "long"),
    [
        ({}, "Precision", True),
        ({"coarse_timebase": True}, "Precision", True),
        ({"precision_width": 2}, "Normal", True),
        ({"precision_width": 2, "normal_width": 2}, "Precision", False),
    ],
    ids=str,
)
async def test_scope_frames_are_as_long_as_the_recorder_allows(quirks, mode, long):
    with emulated({**QUIET, "field_nt": 50000}, **quirks) as emulator:
        async with running(emulator, {"layout": "scope"}, 50000) as instrument:
            blocks = [await instrument.read(0) for _ in range(3)]
        modes = [body["mode"] for path, body in emulator.requests if "acquisition_mode" in path]
    assert modes[-1] == mode
    for block in blocks:
        assert (0.055 < block.end_s - block.time_s < 0.07) == long
        assert block.volts.mean() == pytest.approx(blocks[0].volts.mean(), rel=1e-3)
        assert abs(block.volts.mean()) == pytest.approx(0.387, rel=0.01 if long else 0.2)


# The SDK leaks a socket each time it tries its relay too early.
@pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning")
@pytest.mark.parametrize("moku", [*LAYOUTS, {"stream": True}], ids=str)
@pytest.mark.slow
async def test_widening_divides_the_step_and_keeps_gain_and_phase(moku, tmp_path, monkeypatch):
    use_mokucli(monkeypatch, tmp_path, quiet_stop=False)
    with emulated(QUIET, slope_spelling="old") as emulator:
        async with running(emulator, moku, 5717.7) as instrument:
            assert isinstance(instrument, Widening)
            base = await instrument.read(instrument.now() + 0.06)
            for factor in 4, 3, 1, 2:
                asked_s = instrument.now()
                await instrument.widen(factor)
                block = await instrument.read(instrument.now() + 0.06)
                assert block.lowpass.corner_hz == pytest.approx(500 * factor, rel=1e-3)
                assert round(base.dt_s / block.dt_s, 6) in range(factor, 2 * factor)
                assert block.time_s > asked_s - 2 * block.time_sigma_s
                assert block.end_s - block.time_s > 0.055 or instrument.gapless
                assert block.volts == pytest.approx(base.volts[-1], rel=1e-3)
            before = len(emulator.requests)
            await instrument.widen(2)
            assert len(emulator.requests) == before
            await instrument.close()
            await instrument.open()
            await instrument.apply(on_resonance(5717.7))
            assert (await instrument.read(instrument.now())).dt_s == base.dt_s


async def test_a_refused_widening_is_asked_for_again(monkeypatch):
    async def refuse(*_):
        raise Refused("not now")

    with emulated(QUIET) as emulator:
        async with running(emulator, {"layout": "lockin"}, 5717.7) as instrument:
            with monkeypatch.context() as patch:
                patch.setattr(LockInLayout, "_set_filter", refuse)
                await instrument.widen(4)
            assert (await instrument.read(0)).lowpass.corner_hz == pytest.approx(500, rel=1e-3)
            await instrument.widen(4)
            assert (await instrument.read(0)).lowpass.corner_hz == pytest.approx(2000, rel=1e-3)


@pytest.mark.parametrize("moku", LAYOUTS, ids=str)
async def test_a_corner_that_the_user_set_stays_and_frames_stay_long(moku):
    with emulated(QUIET) as emulator:
        async with running(emulator, moku, 5717.7, lockin={"corner_hz": 2000}) as instrument:
            await instrument.widen(4)
            block = await instrument.read(0)
    assert block.lowpass.corner_hz == pytest.approx(2000, rel=1e-3)
    assert 0.055 < block.end_s - block.time_s < 0.07


@pytest.mark.parametrize("moku", LAYOUTS, ids=str)
async def test_a_snapshot_is_asked_for_at_once(moku):
    with emulated(QUIET) as emulator:
        async with running(emulator, moku, 5717.7) as instrument:
            until_s = instrument.now() + 60
            assert (await instrument.read(until_s)).time_s < until_s - 30


@pytest.mark.parametrize("moku", LAYOUTS, ids=str)
@pytest.mark.slow
async def test_stalls_are_no_fault_and_times_stay_within_their_sigma(moku):
    # On a ramp the field tells the time: the phase for a frame, the frequency for a ring-down.
    sim = {**QUIET, "latency_spread": 0.5, "stall_share": 0.3, "stall_s": 0.2}
    with emulated(sim, record([0, 1000], [5717.7, 7717.7]), latency_s=0.005) as emulator:
        async with running(emulator, moku, 5717.7) as instrument:
            blocks = [await instrument.read(0) for _ in range(10)]
            traces = []
            for _ in range(4):
                traces.append(await instrument.capture(ringdown(5717.7)))
                await instrument.apply(on_resonance(5717.7))
        stops_nt = emulator.true_field_nt([trace.time_s for trace in traces])
    sigmas_s = np.array([block.time_sigma_s for block in blocks])
    assert sigmas_s.max() > 0.015
    times_s = np.array([block.times_s.mean() for block in blocks])
    angles = np.angle([block.volts.mean() / blocks[0].volts.mean() for block in blocks])
    line = np.polynomial.Polynomial.fit(angles, times_s, 1, w=1 / sigmas_s)
    assert np.all(np.abs(line(angles) - times_s) < 2 * sigmas_s + 0.015)
    for trace, field_nt in zip(traces, stops_nt, strict=True):
        trials_nt = field_nt + 2 * np.linspace(-0.5, 0.5, 101)
        found_nt = trials_nt[np.argmin([decay(trace, GAMMA * nt)[1] for nt in trials_nt])]
        assert abs(found_nt - field_nt) / 2 < 2 * trace.time_sigma_s + 0.03
