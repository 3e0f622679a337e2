"""The whole service on a virtual clock, through drift and accidents, with each reading checked."""

import asyncio
import json

import numpy as np

from bellbloom.config.settings import Settings
from bellbloom.controller.instrument import InstrumentError
from bellbloom.instruments.clock import VirtualClock
from bellbloom.instruments.sim.instrument import SimulatedInstrument
from bellbloom.services.service import Service

from ..runs import record

EPOCH_S = 1.8e9


def eventful_record(duration_s, spacing_s, seed):
    """Return a record with an accident every so often, the instants of its jumps, and outages."""
    random = np.random.default_rng(seed)
    rows, outages = [[0, 48000, 1, 1]], []

    def change(time_s, lasting_s, column, value):
        rows.append([time_s, *rows[-1][1:]])
        rows.append([time_s + lasting_s, *rows[-1][1:]])
        rows[-1][column] = value

    while (time_s := rows[-1][0] + spacing_s * random.uniform(0.5, 1.5)) < duration_s:
        lasting_s = spacing_s * 10 ** random.uniform(-3, -1)
        field_nt = 48000 + random.choice([-1, 1]) * 10 ** random.uniform(1, 4.3)
        match kind := random.integers(6):
            case 0:
                change(time_s, 1e-5, 1, field_nt)
            case 1:
                change(time_s, abs(field_nt - rows[-1][1]) / random.uniform(1e3, 5e3), 1, field_nt)
            case 2 | 3:
                change(time_s, 1e-5, kind, 0)
                change(time_s + lasting_s, 1e-5, kind, 1)
            case 4:
                change(time_s, 1e-5, random.integers(2, 4), random.uniform(0.5, 1))
            case 5:
                change(time_s, lasting_s, 1, rows[-1][1])
                outages.append((time_s, time_s + lasting_s))
    times_s, field_nt, pump_gain, probe_gain = np.array(rows).T
    jumps_s = times_s[:-1][np.diff(times_s) < 2e-5]
    return record(times_s, field_nt, pump_gain=pump_gain, probe_gain=probe_gain), jumps_s, outages


class FlakyInstrument(SimulatedInstrument):
    outages = ()

    async def read(self, until_s):
        if any(start_s <= self.now() < end_s for start_s, end_s in self.outages):
            raise InstrumentError("out of reach")
        return await super().read(until_s)


class Endurance:
    """Run the service, and listen as one more of its outputs. `steps` maps times to clock steps."""

    dropped = 0

    def __init__(self, duration_s, spacing_s=None, steps=None, drift_ppm=0, seed=0, **sections):
        field, self.jumps_s = None, np.empty(0)
        if spacing_s:
            field, self.jumps_s, outages = eventful_record(duration_s, spacing_s, seed)
        settings = Settings(**sections)
        self.instrument = FlakyInstrument(settings, VirtualClock(), field)
        self.instrument.outages = outages if spacing_s else ()
        self.duration_s, self.steps, self.drift = duration_s, steps or {}, drift_ppm * 1e-6
        self.samples = self.valid = self.fields = 0
        # Each is NaN until a valid reading has been judged.
        self.worst_sample_nt = self.worst_field_nt = self.worst_clock_s = np.nan
        self.bodies = []
        self.finished = asyncio.Event()
        self.service = Service(settings, self.instrument, self.wall_s, {"judge": self})

    def wall_s(self):
        now_s = self.instrument.now()
        stepped_s = sum(size_s for time_s, size_s in self.steps.items() if now_s >= time_s)
        return EPOCH_S + now_s * (1 + self.drift) + stepped_s

    def events(self, name):
        return [body["reason"] for body in self.bodies if body.get("name") == name]

    def put(self, message):
        body, now_s = json.loads(message.body), self.instrument.now()
        time_s = body["time"] - self.wall_s() + now_s
        if message.kind == "samples":
            self.judge_samples(time_s, body)
        elif message.kind == "field":
            self.fields += 1
            # What a step of the clock flushes out is still on the old time scale.
            if body["valid"] and abs(time_s - now_s) < 1:
                true_nt = self.instrument.truth(time_s + np.linspace(-0.2, 0.2, 21)).field_nt
                miss_nt = max(true_nt.min() - body["field_nt"], body["field_nt"] - true_nt.max())
                self.worst_field_nt = np.fmax(self.worst_field_nt, miss_nt)
        elif message.kind != "status":
            if message.kind == "calibration":
                self.worst_clock_s = np.fmax(self.worst_clock_s, abs(time_s - now_s))
            self.bodies = [*self.bodies[-199:], body]
        if now_s >= self.duration_s:
            self.service.stop()

    def judge_samples(self, time_s, body):
        field_nt = np.array(body["field_nt"], float)
        valid = np.isfinite(field_nt)
        self.samples += len(valid)
        self.valid += valid.sum()
        times_s = time_s + body["dt_s"] * np.arange(len(valid))
        for jump_s in self.jumps_s[np.abs(self.jumps_s - time_s) < 1]:
            valid &= np.abs(times_s - jump_s) > 0.01
        errors_nt = np.abs(field_nt - self.instrument.truth(times_s).field_nt)[valid]
        self.worst_sample_nt = float(np.fmax.reduce(errors_nt, initial=self.worst_sample_nt))

    def finish(self, last):
        self.finished.set()

    async def run(self):
        await self.finished.wait()
