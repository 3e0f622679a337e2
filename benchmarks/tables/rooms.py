"""The table of one-spin sensors in rooms. Figures are for `field` messages."""

from functools import partial

import numpy as np
from sensors import SENSORS, at

from support import room_trials

HEADER = "Room", "First valid", "Valid", "Rms error", "Within 3 sigma", "Median sigma"
SIMS = at(SENSORS, 5717.7, 50_000)
DURATION_S = 30
RECORDED_ROOMS = 20
ROWS = "presets", "random_rooms", "switched_hum"


def preset(room, sim):
    return room_trials.figures(room_trials.in_room({**sim, "room": room}, DURATION_S).messages)


def recorded(sims, seed):
    sim = sims[seed % len(sims)]
    field = room_trials.recorded_room(seed, sim["field_nt"], DURATION_S)
    return room_trials.figures(room_trials.in_room(sim, DURATION_S, field=field).messages)


def row(name, results):
    first_s, valid, rms_nt, within, sigma_nt = np.array(list(results)).T
    honest = np.count_nonzero((sigma_nt <= 3 * rms_nt) | (sigma_nt < 0.02))
    return (
        name,
        f"{first_s.max():.1f} s",
        f"{valid.min():.1%}",
        f"{rms_nt.max():.3f} nT",
        f"{within.min():.1%}",
        f"{sigma_nt.max():.3f} nT; tight in {honest} of {len(rms_nt)}",
    )


def switched_hum(pool, sims):
    wait_s, worst_nt, noise = np.max(list(pool.map(room_trials.switched_hum, sims)), axis=0)
    return (
        "100 nT of hum, on and off",
        f"again in {wait_s:.1f} s",
        "",
        f"worst {worst_nt:.2f} nT",
        "",
        f"a minute later, noise is {noise:.2f} times the limit",
    )


def rows(pool, options):
    sims, picked = options.seeded(SIMS), options.picked(ROWS)
    if "presets" in picked:
        for room in room_trials.ROOMS:
            yield row(f"`{room}`", pool.map(partial(preset, room), sims))
    if "random_rooms" in picked:
        seeds = range(options.shift, options.shift + RECORDED_ROOMS)
        yield row("Random rooms, as records", pool.map(partial(recorded, sims), seeds))
    if "switched_hum" in picked:
        yield switched_hum(pool, sims)
