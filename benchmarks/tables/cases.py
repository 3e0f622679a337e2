"""The cases behind one row of a table, which run in a pool and may crash one by one."""

import sys
import time
import traceback

import numpy as np


class Cases:
    """Each case is a label, a trial that returns figures by name, and its arguments."""

    def __init__(self, pool, cases):
        self._jobs = [(label, pool.submit(_attempt, *call)) for label, *call in cases]
        self.figures = {}

    def __len__(self):
        return len(self._jobs)

    def __getitem__(self, name):
        """Return one figure of every case that finished. It is NaN if none did."""
        return np.array([figures[name] for figures in self.figures.values()] or [np.nan])

    def text(self, describe, details):
        """Wait, and return the cell of the table. Crashes and details go to standard error."""
        if not self._jobs:
            return ""
        for label, job in self._jobs:
            if isinstance(result := job.result(), str):
                print(f"  {label} crashed: {result}", file=sys.stderr, flush=True)
                continue
            self.figures[label] = result
            if details:
                figures = ", ".join(f"{name} {value:.4g}" for name, value in result.items())
                print(f"  {label}: {figures}", file=sys.stderr, flush=True)
        crashes = len(self) - len(self.figures)
        return (f"**{crashes} of {len(self)} crashed.** " if crashes else "") + describe(self)


def _attempt(trial, *arguments):
    """Return a trial's figures with the processor time that it took, or the text of its error."""
    before_s = time.process_time()
    try:
        return trial(*arguments) | {"cost_s": time.process_time() - before_s}
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        return f"{error!r} at {place.filename}:{place.lineno}"
