"""Rooms and benches for the simulator, each a set of values for `sim.*` keys."""

import math
from typing import Literal

Room = Literal[
    "quiet",
    "office",
    "home",
    "loud_home",
    "railway",
    "city",
    "tone",
    "broadband",
    "rectifier",
    "appliance",
]
Bench = Literal["ideal", "ordinary", "poor"]

# The size of each odd harmonic of the hum, against the third.
HARMONICS = {order: (3 / order) ** 1.5 for order in range(3, 15, 2)}


def _hum(rms_nt: float, hz: float, third: float, swing: float) -> dict[str, float]:
    power = 1 + sum((third * size) ** 2 for size in HARMONICS.values())
    return {
        "hum_nt": rms_nt * math.sqrt(2 / power),
        "hum_hz": hz,
        "hum_harmonics": third,
        "hum_wander_hz": 0.02,
        "hum_swing": swing,
    }


_HOME = {**_hum(50, 49.97, third=0.15, swing=0.1), "flicker_nt_rthz": 0.1}

ROOMS: dict[str, dict[str, float]] = {
    "office": {
        **_hum(20, 60.02, third=0.3, swing=0.05),
        "flicker_nt_rthz": 0.1,
        "tone_nt": 2.0,
        "tone_hz": 997.0,
    },
    "home": _HOME,
    "loud_home": {**_hum(200, 59.98, third=0.2, swing=0.1), "flicker_nt_rthz": 0.2},
    "railway": {
        **_hum(30, 50.03, third=0.15, swing=0.2),
        "flicker_nt_rthz": 0.3,
        "railway_nt": 100.0,
    },
    "city": {
        **_hum(80, 50.02, third=0.25, swing=0.15),
        "flicker_nt_rthz": 1.0,
        "railway_nt": 15.0,
        "tone_nt": 3.0,
        "tone_hz": 300.0,
        "vehicle_nt": 100.0,
        "vehicle_interval_s": 15.0,
    },
    "tone": {
        **_hum(2, 59.97, third=0.1, swing=0.2),
        "flicker_nt_rthz": 0.05,
        "tone_nt": 5.0,
        "tone_hz": 437.0,
        "wander_nt": 30.0,
        "wander_s": 1.0,
    },
    "broadband": {
        **_hum(50, 60.02, third=0.1, swing=0.1),
        "flicker_nt_rthz": 2.5,
        "white_nt_rthz": 0.2,
    },
    "rectifier": {
        **_hum(30, 59.98, third=0.0, swing=0.1),
        "flicker_nt_rthz": 0.2,
        "rectifier_nt": 50.0,
    },
    "appliance": {**_HOME, "appliance_nt": 40.0, "appliance_hum_nt": 40.0},
}

# With no threshold and a square law, the modulator's response is a plain sin².
_MODULATOR = {"pump_threshold_v": 0.0, "pump_exponent": 2.0}
_CONVERTER = {"auto_range": False, "input_range_v": 5.0}

BENCHES: dict[str, dict[str, float]] = {
    "ordinary": {
        **_MODULATOR,
        **_CONVERTER,
        "ac_corner_hz": 300.0,
        "detector_pole_hz": 1.5e6,
        "pump_light_v": 0.01,
        "leak": 1e-3,
        "aom_v_pi": 1.4,
        "switch_delay_s": 0.5e-6,
        "switch_edge_s": 100e-9,
        "latency_s": 0.01,
        "latency_spread": 0.4,
        "stall_share": 0.005,
        "phase_drift_deg": 0.3,
    },
    "poor": {
        **_MODULATOR,
        **_CONVERTER,
        "ac_corner_hz": 1000.0,
        "detector_pole_hz": 0.5e6,
        "pump_light_v": 0.03,
        "leak": 1e-2,
        "aom_v_pi": 1.0,
        "switch_delay_s": 1e-6,
        "switch_edge_s": 200e-9,
        "latency_s": 0.03,
        "latency_spread": 0.6,
        "stall_share": 0.02,
        "phase_drift_deg": 1.0,
    },
}
