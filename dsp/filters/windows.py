"""Window functions that are asked for with every block, and so are kept."""

from functools import lru_cache

import numpy as np

from ..arrays import Floats


@lru_cache(maxsize=16)
def hann(length: int) -> Floats:
    """Return a Hann window whose sum is 1."""
    return np.hanning(length) * 2 / (length - 1)
