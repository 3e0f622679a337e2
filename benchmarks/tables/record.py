"""The table of a long record: rubidium on a drifting bench, beside a plain PI lock.

Each figure is the worst over the row's cases, and is NaN if any case had no reading for it. The PI
lock runs on one cell, and for at most ten minutes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from controller_time import processor_time

from support import record_trials as trials
from support import worlds
from support.rubidium import CELLS
from tables.baselines import RubidiumLock, run_with
from tables.cases import Cases

HEADER = "Check", "Target", "bellbloom", "PI lock"
PI_LOCK = partial(run_with, RubidiumLock)
PI_LONGEST_S = 600
JUMPS_DEG = 2, -2, 4, -8, 15, -30
DISTURBANCES = {
    "appliance": "A switching appliance",
    "cars": "Cars past a `home`",
    "railway": "A railway",
    "low_field": "A `home` at 6 µT",
}


class Row(NamedTuple):
    check: str
    target: str
    cases: Sequence
    describe: Callable
    pi_cases: Sequence = ()
    describe_pi: Callable | None = None


def cells(options, **sim):
    """Return each chosen cell's label and settings. Those with a gradient cost twice, and lead."""
    chosen = sorted(options.cells, key=lambda index: not CELLS[index]["spread_nt"])
    return [(f"cell {i}", {**CELLS[i], "seed": options.shift + i, **sim}) for i in chosen]


def with_pi(cases):
    """Return the last of some cases, with the PI lock in the controller's place."""
    return [(f"{label}, PI lock", *call, PI_LOCK) for label, *call in cases[-1:]]


def hour(room, target, options):
    def describe(cases):
        names = "step_nt", "mean_step_nt", "density_nt_rthz", "wander_nt"
        text = "{:.0f} ({:.0f}) pT, {:.1f} pT/√Hz, {:.0f} pT; {:.2%} valid"
        return text.format(*(1e3 * cases[name].max() for name in names), cases["valid"].min())

    def cases(duration_s):
        return [(label, trials.hour, sim, duration_s) for label, sim in cells(options, room=room)]

    check = (
        f"{options.hour / 60:g} minutes, `{room}`: the error's largest change within 1 s (and of "
        "its one-second means), density at 0.1 Hz, rms about the mean"
    )
    pi_cases = with_pi(cases(min(options.hour, PI_LONGEST_S)))
    yield Row(check, target, cases(options.hour), describe, pi_cases)


def disturbed(name, options):
    def describe(cases):
        shares = f"{cases['estimated'].min():.1%}, {cases['valid'].min():.1%}"
        return f"{shares}, {cases['worst_nt'].max():.2f} nT"

    sims = cells(options, **trials.DISTURBANCES[name])
    cases = [(label, trials.disturbed, sim, 90) for label, sim in sims]
    check = f"{DISTURBANCES[name]}, from 10 s on: estimated, valid, worst valid error"
    yield Row(check, "99 %, 97 %, 1 nT", cases, describe, with_pi(cases))


def _changes(cases):
    return f"{cases['changes_nt'].max():.2f} ({cases['second_nt'].max():.2f}) nT"


def _recorded(options, path, scale, target):
    def describe(cases):
        return (
            f"{cases['estimated'].min():.1%}, {cases['within_bound'].min():.1%}; "
            f"{_changes(cases)}; {cases['valid_late'].min():.1%}; "
            f"median sigma {cases['median_sigma_nt'].max():.2f} nT"
        )

    def describe_pi(cases):
        return f"{_changes(cases)}; worst error {cases['worst_nt'].max():.1f} nT"

    check = (
        f"`{path.name.split('.')[0]}`{'' if scale == 1 else f' times {scale}'}: estimated, within "
        "the bound; rms error of the changes (and over 1 s); valid from 45 s on"
    )
    if not path.exists():
        return Row(f"{check}. Skipped, since {path} is absent", target, [], describe)
    cases = [(label, trials.recorded, sim, path, scale) for label, sim in cells(options)]
    return Row(check, target, cases, describe, with_pi(cases), describe_pi)


def recorded(options):
    for path in sorted(options.rooms.glob("*.csv*")) or [options.rooms / "rooms.csv"]:
        yield _recorded(options, path, 1, "95 %, 95 %; 1.5 nT")


def quarter(options):
    yield _recorded(options, options.rooms / "lab_coil_10s.csv.gz", 0.25, "0.3 nT; 80 %")


def jumps(options):
    def describe(cases):
        return (
            f"{cases['worst_nt'].max():.2f} nT, {cases['again_s'].max():.1f} s; "
            f"{cases['valid_before'].min():.0%} valid before, "
            f"{cases['valid_after'].min():.0%} from 3 s after"
        )

    def case(label, sim, index, jump_deg):
        # Each jump has a seed, and so an instant, of its own. Alternate cells reverse the signs.
        seed, jump_deg = sim["seed"] + 10 * index, jump_deg * (-1) ** sim["seed"]
        return f"{label}, {jump_deg}°", trials.phase_jump, {**sim, "seed": seed}, jump_deg

    for room in "quiet", "home":
        sims = cells(options, room=room)
        cases = [case(*cell, *jump) for cell in sims for jump in enumerate(JUMPS_DEG)]
        check = f"Jumps in phase of 2° to 30°, `{room}`: worst valid error, time until valid again"
        yield Row(check, "1 nT, 3 s", cases, describe, with_pi(cases))


def no_ringdowns(options):
    def describe(cases):
        return (
            f"{cases['estimated'].min():.1%}, {cases['within_sigma'].min():.1%}, "
            f"{cases['largest_sigma_nt'].max():.1f} nT; worst estimate "
            f"{cases['worst_estimate_nt'].max():.1f} nT off, {cases['valid'].min():.0%} valid"
        )

    for room in "quiet", "home":
        sims = cells(options, room=room)
        cases = [(label, trials.without_ringdowns, sim) for label, sim in sims]
        check = f"No ring-downs, `{room}`: estimated, within 3 sigma, largest sigma"
        yield Row(check, "95 %, all, 10 nT", cases, describe)


def random_worlds(options):
    def describe(cases):
        def share(part, whole):
            return f"{cases[part].sum() / max(cases[whole].sum(), 1):.2%}"

        beyond = np.count_nonzero(cases["valid_within"] < cases["valid"])
        return (
            f"{len(cases) - len(cases.figures)}, {share('valid_within', 'valid')}, with misses in "
            f"{beyond} worlds; {share('estimated_within', 'estimated')} of estimates. "
            f"{np.isfinite(cases['lock_s']).sum()} locked; from the lock, "
            f"{share('valid', 'locked')} valid and {share('estimated', 'locked')} estimated; "
            f"of all readings, {share('valid', 'readings')} and {share('estimated', 'readings')}"
        )

    seeds = range(options.shift, options.shift + options.worlds)
    cases = [(f"world {seed} ({worlds.draw_world(seed)})", worlds.counts, seed) for seed in seeds]
    check = f"{len(cases)} random worlds: crashes, valid readings within the bound"
    yield Row(check, "0, 99 %", cases, describe)


def processor(options):
    def describe(cases):
        text = "{:.2f} s; {:.2%}, {:.2%}; {:.1%} valid"
        means = (cases[name].mean() for name in ("start_s", "controller", "filter"))
        return text.format(*means, cases["valid"].min())

    check = (
        "Processor time in a `home`, mean of the cells: in the first 10 s; then the controller's "
        "share of a core, and the filter's"
    )
    yield Row(check, "", [(label, processor_time, sim) for label, sim in cells(options)], describe)


ROWS = {
    "home_hour": partial(hour, "home", "30 pT, 15 pT/√Hz, 120 pT"),
    "quiet_hour": partial(hour, "quiet", "10 pT, 4 pT/√Hz, 30 pT"),
    **{name: partial(disturbed, name) for name in DISTURBANCES},
    "recorded": recorded,
    "quarter": quarter,
    "jumps": jumps,
    "no_ringdowns": no_ringdowns,
    "processor": processor,
    "worlds": random_worlds,
}


def rows(pool, options):
    """Queue every case at once, the longest first, so that no core waits for the end of a row."""
    queued = [
        (row, Cases(pool, row.cases), Cases(pool, () if options.no_pi else row.pi_cases))
        for name in options.picked(ROWS)
        for row in ROWS[name](options)
    ]
    for row, own, pi in queued:
        figures = own.text(row.describe, options.details)
        pi_figures = pi.text(row.describe_pi or row.describe, options.details)
        yield row.check, row.target, figures, pi_figures
