"""The processor time of the controller alone, threads included, on rubidium in a home.

The simulator's time is taken out. That of the filter for `field` readings is given apart. This
uses only the controller's edges, so that it can measure an earlier version too.
"""

import argparse
import asyncio
import time
import types
from contextlib import suppress

from bellbloom.config.settings import Settings, SimSettings
from bellbloom.controller.controller import Controller
from bellbloom.controller.reports import Readings
from bellbloom.dsp.filters.field import FieldFilter
from bellbloom.instruments.clock import VirtualClock
from bellbloom.instruments.sim.instrument import SimulatedInstrument
from support.rubidium import CELLS

SCENE = {"field_nt": 50_000, "bench": "ordinary", "room": "home", "drift": 0.03, "drift_s": 200}
START_S = 10.0


class TimedInstrument(SimulatedInstrument):
    """A simulator that adds up the processor time of its own calls, without their waits."""

    used_s = 0.0

    def __init__(self, *arguments):
        super().__init__(*arguments)
        for name in "open", "close", "apply", "read", "widen", "capture":
            setattr(self, name, self._timed(getattr(self, name)))

    def _timed(self, method):
        async def call(*arguments):
            return await self._resumed(method(*arguments))

        return call

    @types.coroutine
    def _resumed(self, coroutine):
        try:
            while True:
                before_s = time.thread_time()
                try:
                    awaited = coroutine.send(None)
                except StopIteration as end:
                    return end.value
                finally:
                    self.used_s += time.thread_time() - before_s
                yield awaited
        finally:
            coroutine.close()


async def _measure(settings, duration_s):
    instrument = TimedInstrument(settings, VirtualClock())
    field_filter = FieldFilter(settings.output.rate_hz, settings.lock.max_sigma_nt)
    filter_s, marks, valid = 0.0, [], []

    def mark():
        own_s = time.process_time() - instrument.used_s - filter_s
        marks.append((instrument.now(), own_s, filter_s))

    def listen(report):
        nonlocal filter_s
        if not isinstance(report, Readings) or len(marks) == 3:
            return
        before_s = time.thread_time()
        intervals = [one for series in report.series for one in field_filter.push(series, None)]
        filter_s += time.thread_time() - before_s
        valid.extend(one.valid for one in intervals if one.time_s >= START_S)
        if instrument.now() >= (START_S, duration_s)[len(marks) - 1]:
            mark()
        if len(marks) == 3:
            deadline.reschedule(0)

    mark()
    with suppress(TimeoutError):
        async with asyncio.timeout(None) as deadline:
            await Controller(instrument, settings.control, listen).run()
    span_s, own_s, filtering_s = (end - start for start, end in zip(*marks[1:], strict=True))
    return {
        "start_s": marks[1][1] - marks[0][1],
        "controller": own_s / span_s,
        "filter": filtering_s / span_s,
        "valid": sum(valid) / max(len(valid), 1),
    }


def processor_time(sim, duration_s=60):
    """Return the seconds used in the first 10 s, and the shares of a core and valid after that."""
    return asyncio.run(_measure(Settings(sim={**SCENE, **sim}), duration_s))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=60, metavar="S")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cells", type=int, nargs="+", default=range(len(CELLS)))
    options = parser.parse_args()
    if "phase_drift_deg" not in SimSettings.model_fields:
        print("This version's simulator has no drift of the phase.")
    for index in options.cells:
        sim = {**CELLS[index], "seed": 1000 * options.seed + index}
        print(
            "Cell {index}: {start_s:.2f} s in the first 10 s; then {controller:.2%} of a core, "
            "and {filter:.2%} for the filter; {valid:.1%} valid".format(
                index=index, **processor_time(sim, options.duration)
            )
        )


if __name__ == "__main__":
    main()
