"""The simulated room, against its spectrum and what its settings say."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy.signal import find_peaks, periodogram, welch

from bellbloom.config.loader import SettingsError, load_settings
from bellbloom.config.settings import SimSettings
from bellbloom.formats.field import FieldRecord
from bellbloom.instruments.sim.world import World


def room(seed=0, **sim):
    world = World(SimSettings(field_nt=5e4, **sim), None, np.random.default_rng(seed))
    return lambda times_s: world.at(times_s).field_nt - 5e4


@pytest.mark.parametrize(("name", "rms_nt"), [("office", 20), ("home", 50), ("loud_home", 200)])
def test_presets_have_their_stated_hum(name, rms_nt):
    times_s = np.random.default_rng(0).uniform(0, 3000, 50000)
    assert room(room=name)(times_s).std() == pytest.approx(rms_nt, rel=0.03)


def test_a_key_overrides_its_preset_and_a_wrong_name_is_refused():
    sim = load_settings(overrides=["sim.hum_nt=0", "sim.room=home", "sim.bench=poor"]).sim
    assert (sim.hum_nt, sim.hum_hz, sim.ac_corner_hz) == (0, 49.97, 1000)
    with pytest.raises(SettingsError, match=r"sim\.room = 'attic'.*'loud_home'"):
        load_settings(overrides=["sim.room=attic"])


def test_lines_stand_where_they_are_asked_for():
    field = room(hum_nt=100, hum_hz=60, hum_harmonics=0.3, railway_nt=40, tone_nt=3, tone_hz=990)
    sizes_nt = np.abs(np.fft.rfft(field(np.arange(80000) / 8000))) / 40000
    found = {index / 10: sizes_nt[index] for index in np.flatnonzero(sizes_nt > 0.01)}
    harmonics = {60 * n: 30 * (3 / n) ** 1.5 for n in (3, 5, 7, 9, 11, 13)}
    assert found == pytest.approx({16.7: 40, 60: 100, 990: 3, **harmonics}, rel=0.005)


def test_the_hum_wanders_in_frequency_and_size():
    times_s = np.arange(200000) / 200
    field_nt = room(hum_nt=100, hum_wander_hz=0.02, hum_swing=0.1)(times_s)
    phasors = (2 * field_nt * np.exp(-1j * math.tau * 50 * times_s)).reshape(-1, 40).mean(axis=1)
    assert np.log(np.abs(phasors)).std() == pytest.approx(0.1, rel=0.1)
    slips_hz = np.diff(np.unwrap(np.angle(phasors))) / (math.tau * 0.2)
    assert slips_hz.std() == pytest.approx(0.02, rel=0.15)


def test_flicker_falls_as_one_over_f_without_lines():
    field_nt = room(flicker_nt_rthz=0.5)(np.arange(400000) / 1000)
    hz, power = welch(field_nt, 1000, nperseg=20000)
    for low_hz, high_hz in (0.2, 2), (2, 5), (5, 50), (50, 380):
        band = (low_hz < hz) & (hz < high_hz)
        assert np.mean((power * hz)[band]) == pytest.approx(0.25, rel=0.15)
    # The power in the bins of Gaussian noise is exponential, so its spread equals its mean.
    hz, power = periodogram(field_nt[:30000], 1000, "hann")
    white = (power * hz)[(hz > 3) & (hz < 380)]
    assert white.std() == pytest.approx(white.mean(), rel=0.1)


def test_vehicles_are_pulses_of_seconds():
    field_nt = np.abs(room(vehicle_nt=100, vehicle_interval_s=60)(np.arange(0, 1800, 0.05)))
    peaks, _ = find_peaks(field_nt, height=69, distance=100)
    assert 27 <= len(peaks) <= 31
    assert np.median(field_nt[peaks]) == pytest.approx(100, rel=0.15)
    assert 1 < np.sum(field_nt > 50) * 0.05 / len(peaks) < 4


@pytest.mark.parametrize(
    ("times", "humming"),
    [
        ({"hum_on_s": 1, "hum_off_s": 2}, [False, True, False]),
        ({"hum_off_s": 1, "hum_on_s": 2}, [True, False, True]),
        ({"hum_on_s": 1}, [False, True, True]),
    ],
)
def test_the_hum_is_switched(times, humming):
    field_nt = room(hum_nt=10, **times)(np.arange(3000) / 1000).reshape(3, -1)
    assert field_nt.std(axis=1) == pytest.approx(np.array(humming) * 10 / math.sqrt(2), abs=0.01)


def test_the_field_depends_on_the_seed_and_the_time_alone():
    times_s = np.concatenate([start_s + np.arange(999) / 7001 for start_s in (-0.1, 5, 86400)])
    field = room(room="city")
    pieces = [field(piece_s) for piece_s in np.split(times_s, 27)[::-1]]
    assert np.concatenate(pieces[::-1]) == pytest.approx(room(room="city")(times_s), abs=1e-4)
    assert np.abs(room(1, room="city")(times_s) - field(times_s)).max() > 10


def test_a_long_record_is_not_copied_to_be_read():
    # Strided columns are the ones that np.interp would copy.
    table = np.arange(2e6).reshape(-1, 2) + np.array([0, 9])
    world = World(SimSettings(), FieldRecord(*table.T), np.random.default_rng(0))
    times_s = np.array([-5, 0.5, 3]), np.array([1000.0, 1004.5]), np.array([2e6 - 3, 3e6])
    tracemalloc.start()
    fields_nt = np.concatenate([world.at(part_s).field_nt for part_s in times_s])
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fields_nt == pytest.approx([10, 10.5, 13, 1010, 1014.5, 2e6 + 7, 2e6 + 8], abs=1e-6)
    assert peak_bytes < 1e5


def test_further_sources_leave_a_seed_its_room():
    times_s = np.arange(5000) / 1000
    further = {"white_nt_rthz": 1e-9, "rectifier_nt": 1e-9, "appliance_nt": 1e-9}
    field_nt = room(room="city", phase_drift_deg=1, **further)(times_s)
    assert field_nt == pytest.approx(room(room="city")(times_s), abs=1e-5)


def test_white_noise_is_flat_up_to_its_edge():
    hz, power = welch(room(white_nt_rthz=0.2)(np.arange(160000) / 8000), 8000, nperseg=4000)
    for low_hz, high_hz in (4, 100), (100, 700), (700, 1450):
        assert power[(low_hz < hz) & (hz < high_hz)].mean() == pytest.approx(0.04, rel=0.1)
    assert power[hz > 1550].max() < 1e-5


@pytest.mark.parametrize("hum_hz", [50, 60])
def test_a_rectifier_is_spiky_with_every_harmonic_to_1500_hz(hum_hz):
    field_nt = room(rectifier_nt=50, hum_hz=hum_hz)(np.arange(16000) / 16000)
    assert field_nt.std() == pytest.approx(50, rel=0.01)
    assert np.abs(field_nt).max() > 4 * 50
    sizes_nt = np.abs(np.fft.rfft(field_nt)) / 8000
    assert list(np.flatnonzero(sizes_nt > 0.1)) == list(range(hum_hz, 1501, hum_hz))


def test_an_appliance_steps_the_field_and_adds_hum_while_it_runs():
    field = room(appliance_nt=40, appliance_hum_nt=20, appliance_interval_s=3)
    periods_nt = field(np.arange(900_000) / 1000).reshape(-1, 20)
    steady_nt, hum_nt = np.abs(periods_nt.mean(axis=1)), periods_nt.std(axis=1)
    running = steady_nt > 14
    assert np.count_nonzero(np.diff(running)) == pytest.approx(300, rel=0.15)
    assert np.percentile(steady_nt[running], [2, 98]) == pytest.approx([28, 52], abs=2.5)
    ratios = hum_nt[running] / steady_nt[running]
    assert np.median(ratios) == pytest.approx(0.5 * math.sqrt(1.1 / 2), rel=0.01)
    assert np.percentile(hum_nt[~running], 98) == 0


def test_loads_keep_step_with_the_wandering_mains():
    times_s = np.arange(400_000) / 4000
    turn = np.exp(-1j * math.tau * 50 * times_s)
    hum, load = (
        (room(hum_wander_hz=0.05, **{key: 50})(times_s) * turn).reshape(100, -1).mean(axis=1)
        for key in ("hum_nt", "rectifier_nt")
    )
    assert np.ptp(np.unwrap(np.angle(hum))) > 1
    assert np.ptp(np.unwrap(np.angle(load / hum))) < 0.02
