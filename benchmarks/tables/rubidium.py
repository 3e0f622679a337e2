"""The table of five rubidium cells on an ordinary bench."""

import itertools

import numpy as np
from sensors import at

from bellbloom.formats.field import read_field_record
from support import room_trials, rubidium_trials, trials
from support.rubidium import CELLS

HEADER = "Quantity", "Target", "Figure"
BOTH_NT = 5717.7, 50_000


def cells(options, *fields_nt):
    return options.seeded(at(CELLS, *fields_nt))


def over(pool, trial, *choices):
    """Return a trial's results for every combination of its arguments."""
    return np.array(list(pool.map(trial, *zip(*itertools.product(*choices), strict=True))))


def tilted(sim, tilt_deg, wrong_deg):
    run = rubidium_trials.tilted(sim, tilt_deg, wrong_deg)
    return run.worst_nt(), *rubidium_trials.honest(run)


def at_home(sim):
    messages = room_trials.in_room({**sim, "room": "home"}, 75).messages
    valid, rms_nt = room_trials.figures(messages)[1:3]
    return messages.worst_nt(messages.between(60)), valid, rms_nt, *rubidium_trials.honest(messages)


def in_other_room(room, sim):
    messages = room_trials.in_room({**sim, "room": room}, 45).messages
    later = messages.between(30)
    return room_trials.figures(messages).first_s, messages.valid[later].mean(), messages.worst_nt()


def storm(sim, path, duration_s):
    field = read_field_record(path)
    run = room_trials.in_room(sim, duration_s, field=field, start_s=trials.steepest_hour_s(field))
    messages = run.messages
    locked = messages.between(messages.time_s[messages.valid.argmax()])
    return np.count_nonzero(locked & ~messages.valid), run.valid.mean(), messages.worst_nt()


def lock_rows(pool, options):
    sims = cells(options, 5717.7, 20_000, 50_000, 100_000)
    lock_s, worst_nt, slope = over(pool, rubidium_trials.cold_lock, sims).T
    yield (
        "Cold lock, 5.7 to 100 µT",
        "2 s, 0.5 nT",
        f"{lock_s.max():.2f} s, {worst_nt.max():.2f} nT",
    )
    yield "Slope over the best that a search finds", "97 %", f"{slope.min():.1%}"


def change_rows(pool, options):
    small, large = (
        over(pool, rubidium_trials.change, cells(options, *BOTH_NT), (50, 1600))
        .reshape(-1, 2)
        .max(axis=0)
    )
    yield "Changes of 50 and 1600 nT", "0.15, 0.3 nT", f"{small:.2f}, {large:.2f} nT"


def tilt_rows(pool, options):
    sims = cells(options, 50_000)
    given = over(pool, tilted, sims, (-45, -20, 20, 45), [0])
    yield "Tilts to ±45° at 50 µT", "1 nT", f"{given[:, 0].max():.2f} nT"
    runs = np.vstack((given, over(pool, tilted, cells(options, *BOTH_NT), (-45, 0, 45), (-2, 2))))
    yield (
        "Runs within 3 sigma plus `systematic_nt`, also with the tilt 2° wrong; that bound",
        "all, 1 nT",
        f"{runs[:, 1].sum():.0f} of {len(runs)}, {runs[:, 2].max():.2f} nT",
    )


def home_rows(pool, options):
    worst_nt, valid, rms_nt, honest, _ = over(pool, at_home, cells(options, *BOTH_NT)).T
    yield (
        "In a `home`: worst error after a minute; rms error, valid, within the bound",
        "1 nT",
        f"{worst_nt.max():.2f} nT; {rms_nt.max():.2f} nT, {valid.min():.1%}, "
        f"{honest.sum():.0f} of {len(honest)}",
    )


def room_rows(pool, options):
    for room in "office", "loud_home", "railway", "city":
        first_s, valid, worst_nt = over(pool, in_other_room, [room], cells(options, 50_000)).T
        yield (
            f"`{room}` at 50 µT: first valid; valid from 30 s on, worst error",
            "",
            f"{first_s.max():.1f} s; {valid.min():.1%}, {worst_nt.max():.2f} nT",
        )


def jump_rows(pool, options):
    worst_nt, valid = over(
        pool, rubidium_trials.phase_jump, cells(options, *BOTH_NT), (1, -3, 10, -30)
    ).T
    yield (
        "Phase jumps of 1° to 30°: worst error and valid, from 2 s later",
        "1 nT",
        f"{worst_nt.max():.2f} nT, {valid.min():.1%}",
    )


def storm_rows(pool, options):
    if records := options.record_files:
        steepest = max(records, key=lambda path: np.ptp(read_field_record(path).field_nt))
        lost, valid, worst_nt = over(
            pool, storm, cells(options, 50_000), [steepest], [options.hour]
        ).T
        yield (
            "Steepest hour of the storm: invalid `field` messages, valid samples, worst error",
            "0, 99 %",
            f"{lost.max():.0f}, {valid.min():.2%}, {worst_nt.max():.2f} nT",
        )


ROWS = {
    "rb_lock": lock_rows,
    "rb_changes": change_rows,
    "rb_tilts": tilt_rows,
    "rb_home": home_rows,
    "rb_rooms": room_rows,
    "rb_jumps": jump_rows,
    "rb_storm": storm_rows,
}


def rows(pool, options):
    for name in options.picked(ROWS):
        yield from ROWS[name](pool, options)
