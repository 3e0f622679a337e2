"""The one rule that makes an estimate a valid reading, for samples and `field` readings alike."""

from enum import IntEnum

import numpy as np

from ..arrays import Values

# Times the detector's own noise. A lower limit on sigma would make validity a matter of luck.
NOISE_ALLOWANCE = 2.5


class Reason(IntEnum):
    """Why a reading is not valid. Messages give the name in lower case."""

    OFFSET = 1
    """The zero is too uncertain."""
    NOISE = 2
    """The reading's own noise is too large."""
    SIGNAL = 3
    """The signal is not the resonance, or there is no lock."""
    PAUSE = 4
    """A measurement of the sensor was using the instrument."""
    GAP = 5
    """The instrument gave no sample near this time, as between polled frames."""


def judge(
    missing: Values, noise_nt: Values, offset_nt: Values, floor_nt: float, max_sigma_nt: float
) -> Values:
    """Return 0 for each valid estimate, and its `Reason` for any other.

    An estimate is valid if it was measured, which `missing` says with 0, and its sigma is at most
    `max_sigma_nt`. A detector whose own noise `floor_nt` is near that limit raises it.
    """
    within = np.hypot(noise_nt, offset_nt) <= max(max_sigma_nt, NOISE_ALLOWANCE * floor_nt)
    larger = np.where(offset_nt > noise_nt, Reason.OFFSET.value, Reason.NOISE.value)
    return np.where(missing, missing, larger * ~within)
