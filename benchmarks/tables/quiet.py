"""The table of one-spin sensors in a silent field, beside two simpler controllers."""

from functools import partial

import numpy as np
from efid import scatter
from sensors import SENSORS

from bellbloom.formats.field import read_field_record
from support import trials
from support.runs import simulate
from tables.baselines import OpenLoop, TextbookLock, run_with

RUNNERS = {
    "bellbloom": simulate,
    "Open loop": partial(run_with, OpenLoop),
    "PI lock, 50 % duty": partial(run_with, TextbookLock),
}
HEADER = "Quantity", "Target", *RUNNERS


def noise(run, sensors, options):
    return [f"{np.max([trials.noise_ratio(run, sim) for sim in sensors]):.3g}"]


def response(run, sensors, options):
    gains = [trials.response(run, sim) for sim in sensors]
    return [f"{np.min(gains):.3f} to {np.max(gains):.3f}"]


def storms(run, sensors, options):
    if not (records := options.record_files):
        return ["no records"] * 2
    results = [
        trials.replay(run, sensors[index % len(sensors)], read_field_record(path), options.hour)
        for index, path in enumerate(records)
    ]
    rms_nt, valid, within, sigma_nt = np.array(results).T
    honesty = f"{within.min():.2%}, {sigma_nt.max():.3f} nT" if sigma_nt.any() else "no sigma"
    return [f"{rms_nt.max():.3g} nT, {valid.min():.2%}", honesty]


def cold_lock(run, sensors, options):
    if run is not simulate:
        return ["is told the field"]
    fields_nt = np.geomspace(1e3, 1e5, 9)
    results = [trials.cold_lock(run, sim | {"field_nt": b}) for sim in sensors for b in fields_nt]
    return ["{:.2f} s, {:.3f} nT".format(*np.max(results, axis=0))]


def accidents(run, sensors, options):
    results = [
        trials.accident(run, sim, *case)
        for sim in sensors
        for case in trials.accidents(sim["field_nt"]).values()
    ]
    worst_nt, back_s = np.max(results, axis=0)
    return [f"{worst_nt:.2f} nT, {back_s:.2f} s" if run is simulate else f"{worst_nt:,.0f} nT"]


def ramps(run, sensors, options):
    rms_nt, valid, _ = np.array([trials.ramp(run, sim, 1000, 5) for sim in sensors]).T
    held = sum(trials.ramp(run, sim, 5000, 3)[2] for sim in sensors)
    return [f"{rms_nt.max():,.2f} nT, {valid.min():.0%}", f"{held} of {len(sensors)}"]


def decline(run, sensors, options):
    results = np.array([trials.decline(run, sim) for sim in sensors])
    of_limit, of_reachable, worst_nt, valid = results.T
    return [
        ", ".join(
            f"{share:.1%}" for share in of_limit[np.argsort([s["dark_rate"] for s in sensors])]
        ),
        f"{of_reachable.min():.1%}",
        f"{worst_nt.max():.3g} nT, {valid.min():.1%}",
    ]


def efid(run, sensors, options):
    if run is not simulate:
        return ["none"] * 2
    shots = [scatter.Shot(width_s) for width_s in (20e-6, 60e-6, 300e-6)]
    shots += [
        scatter.Shot(
            39e-6,
            sim["dark_rate"],
            2e3 * sim["dark_rate"] ** 0.5,
            350e3,
            sim["signal_v"],
            sim["delay_s"],
        )
        for sim in sensors
    ]
    spreads = [spread for shot in shots for spread in scatter.scatter(shot).values()]
    honesty = [spread.sigma / spread.scatter for spread in spreads]
    return [
        f"{max(spread.scatter / spread.bound for spread in spreads):.2f}",
        f"{min(honesty):.2f} to {max(honesty):.2f}",
    ]


LABELS = {
    storms: [
        ("Steepest hour of each record: rms error, valid", "0.1 nT, 99 %"),
        ("On those: errors within 3 sigma, median sigma", "95 %, 0.15 nT"),
    ],
    noise: [("Noise density, 2 to 20 Hz, over the limit", "1.10")],
    response: [("Gain at 100 Hz", "0.9 to 1.1")],
    cold_lock: [("Cold lock, 1 to 100 µT: time, first error", "1 s, 0.5 nT")],
    accidents: [("Steps and blocked beams: worst valid error, recovery", "5 nT, 1 s")],
    ramps: [
        ("Ramp of 1 µT/s: rms error, valid", "1 nT, 50 %"),
        ("Ramp of 5 µT/s: lock held", "all"),
    ],
    decline: [
        ("Decline: slope over 1/(4 W0), by rising W0", "98 %"),
        ("Decline: slope over the best that the faded pump allows", ""),
        ("Decline: worst valid error, valid", "0.3 nT, 97 %"),
    ],
    efid: [("eFID scatter over the Cramér-Rao bound", "1.2"), ("eFID sigma over scatter", "1")],
}

ROWS = {trial.__name__: trial for trial in LABELS}


def measure(trial, name, options):
    return trial(RUNNERS[name], options.seeded(SENSORS), options)


def rows(pool, options):
    picked = [ROWS[name] for name in options.picked(ROWS)]
    jobs = {t: [pool.submit(measure, t, name, options) for name in RUNNERS] for t in picked}
    for trial in picked:
        results = (job.result() for job in jobs[trial])
        for label, *cells in zip(LABELS[trial], *results, strict=True):
            yield *label, *cells
