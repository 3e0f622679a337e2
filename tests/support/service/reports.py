"""Reports such as a controller makes, and an output that keeps what it is given."""

import asyncio
import math
from dataclasses import fields

import numpy as np

from bellbloom.controller.instrument import Drive
from bellbloom.controller.reports import Calibrated, Readings
from bellbloom.controller.states import State
from bellbloom.dsp.filters.decimate import Interval

from .subscribers import Inbox


def readings(time_s, field_nt, dt_s=1e-3, state=State.LOCKED):
    """Make a block whose sigma is 0.05 nT, from 0.03 of noise and 0.04 of bias."""
    field_nt = np.asarray(field_nt, float)
    known = np.where(np.isfinite(field_nt), 1.0, np.nan)
    drive = Drive(40_000.0, 0.05, 0.4)
    return Readings(time_s, dt_s, field_nt, 0.03 * known, 0.04 * known, dt_s, state, drive, 0.25)


def interval(time_s, reason=None, estimate_nt=5000.0):
    """Make a `field` reading, which is valid unless it has a reason."""
    shown = (math.nan, math.nan) if reason else (estimate_nt, 0.05)
    parts = {"noise_nt": 0.03, "offset_sigma_nt": 2.5 if reason else 0.04, "adjustment_nt": -0.25}
    known = parts if math.isfinite(estimate_nt) else {}
    return Interval(time_s, *shown, State.LOCKED, estimate_nt=estimate_nt, reason=reason, **known)


def publish(publisher, intervals):
    """Have a publisher send these readings, as if its filter had made them."""
    publisher._send_fields(intervals)


def calibrated(time_s, **figures):
    blank = {field.name: 1.0 for field in fields(Calibrated)} | {"trace": None}
    return Calibrated(**blank | {"time_s": time_s, "reason": "periodic", "shots": 4} | figures)


class Recorder(Inbox):
    dropped = 0

    def __init__(self):
        super().__init__()
        self.messages = []
        self._finished = asyncio.Event()

    def put(self, message):
        self.messages.append(message)
        self.add(message.topic, message.body)

    def finish(self, last):
        self.put(last)
        self._finished.set()

    async def run(self):
        await self._finished.wait()
