"""Random worlds: a cell, a field, a room, a bench, a lock-in and an accident, all from one seed."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from bellbloom.config.presets import Room

from .plain import NoRingdowns, Plain, Snapshots, behind
from .runs import largest, record, sensor, simulate

DURATION_S = 8.0
LOCKINS = {"widening": None, "plain": Plain, "polled": Snapshots, "no ring-downs": NoRingdowns}
ACCIDENTS = "none", "step", "ramp", "pump", "probe", "dim probe", "phase", "hum", "slow tone"


@dataclass
class World:
    """`sections` are settings, and `columns` those of a field record if the accident needs one."""

    sections: dict
    lockin: str
    accident: str
    columns: dict | None

    def run(self, duration_s=DURATION_S, samples=False):
        field = record(**self.columns) if self.columns else None
        tamper = behind(kind) if (kind := LOCKINS[self.lockin]) else None
        options = {"tamper": tamper, "messages": True, "samples": samples}
        return simulate(duration_s, field, **options, **self.sections)

    def __str__(self):
        sim = self.sections["sim"]
        changed = {**self.sections["lockin"], "sample_rate_hz": sim.get("sample_rate_hz")}
        settings = "".join(f", {key} {value}" for key, value in changed.items() if value)
        return (
            f"{sim['atoms']}, W0 {sim['dark_rate']:.0f}/s, {sim['field_nt']:.0f} nT, "
            f"{sim['room']}, {sim['bench']}, {self.lockin}{settings}; accident: {self.accident}"
        )


def random_world(seed, duration_s=DURATION_S, samples=False):
    """Run the world of a seed, and return the `Run`. `draw_world` tells what is in it."""
    return draw_world(seed).run(duration_s, samples)


def counts(seed):
    """Return how many readings of a world are valid, estimated and within their bound."""
    messages = random_world(seed).messages
    valid, estimated, within = messages.valid, messages.estimated, messages.within_bound
    return {
        "readings": len(valid),
        "lock_s": messages.lock_s,
        "locked": int(messages.between(messages.lock_s).sum()),
        "valid": int(valid.sum()),
        "valid_within": int((valid & within).sum()),
        "estimated": int(estimated.sum()),
        "estimated_within": int(within.sum()),
        "worst_nt": largest(messages.error_nt[valid]),
    }


def draw_world(seed):
    random = np.random.default_rng([seed, 1])
    sim = {**sensor(seed), **_cell(random), "drift": 0.03, "drift_s": 200}
    sim["room"] = _pick(random, ["quiet", "quiet", *get_args(Room)])
    sim["bench"] = _pick(random, ["ideal", "ordinary", "ordinary", "poor"])
    if sim["bench"] != "ideal":
        del sim["pump_threshold_v"], sim["pump_exponent"]
    sections = {"sim": sim, "lockin": {}, "sensor": {}}
    if sim["atoms"] == "rb87" and random.random() < 0.3:
        sections["sensor"]["tilt_deg"] = random.uniform(-45, 45)
    if random.random() < 0.25:
        sections["lockin"]["corner_hz"] = _pick(random, [10, 50, 200, 1000])
    if random.random() < 0.15:
        sim["sample_rate_hz"] = _pick(random, [200, 500, 2000, 5000])
    lockin = _pick(random, ["widening"] * 4 + ["plain", "polled", *LOCKINS])
    accident = _pick(random, ["none", "none", *ACCIDENTS])
    keys, columns = _accident(accident, sim["field_nt"], random)
    sim.update(keys)
    return World(sections, lockin, accident, columns)


def _cell(random):
    dark_rate = _spread(random, 50, 10_000)
    cell = {"dark_rate": dark_rate, "pump_rate": _spread(random, 5e4, 3e5)}
    if random.random() < 0.5:
        return {**cell, "atoms": "bloch", "field_nt": _spread(random, 1000, 100_000)}
    # About 0.4 of the rate of destruction, and 0.125 of that of exchange, show in a ring-down.
    destruction = random.uniform(0, 0.3) * dark_rate / 0.4
    exchange = min(random.uniform(0, 0.45) * dark_rate / 0.125, 20_000)
    return {
        **cell,
        "atoms": "rb87",
        # In lower fields, the simulator's average over a Larmor turn fails under fast exchange.
        "field_nt": _spread(random, 5000, 100_000),
        "destruction_rate": destruction,
        "exchange_rate": exchange,
        "wall_rate": dark_rate - 0.4 * destruction - 0.125 * exchange,
        "light_shift": random.uniform(-0.1, 0.1),
        "spread_nt": _pick(random, [0, 1]) * random.uniform(0, min(30, dark_rate / 60)),
    }


def _accident(name, field_nt, random):
    """Return the `sim` keys of an accident, and the columns of its record if it has one."""
    at_s, sign = random.uniform(4, 6), _pick(random, [-1, 1])
    if name in ("step", "ramp"):
        change_nt = max(sign * _spread(random, 5, 3000), 900 - field_nt)
        times_s = [0, at_s, at_s + (1e-3 if name == "step" else 1.5)]
        return {}, {"time_s": times_s, "field_nt": [field_nt, field_nt, field_nt + change_nt]}
    if name in ("pump", "probe", "dim probe"):
        back_s = at_s + random.uniform(0.05, 1)
        gains = [1, 1, 0.5, 0.5, 0.5] if name == "dim probe" else [1, 1, 0, 0, 1]
        times_s = [0, at_s, at_s + 1e-4, back_s, back_s + 1e-4]
        beam = "pump_gain" if name == "pump" else "probe_gain"
        return {}, {"time_s": times_s, "field_nt": field_nt, beam: gains}
    keys = {
        "phase": {"phase_jump_deg": sign * _spread(random, 2, 30), "phase_jump_s": at_s},
        "hum": {"hum_nt": _spread(random, 10, 200), "hum_on_s": at_s},
        "slow tone": {"tone_nt": _spread(random, 1, 20), "tone_hz": _spread(random, 0.5, 10)},
    }
    return keys.get(name, {}), None


def _spread(random, low, high):
    """Return a number whose logarithm is uniform."""
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _pick(random, choices):
    return choices[random.integers(len(choices))]
