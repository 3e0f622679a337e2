"""The last step to an estimate: allow for what the field does too fast for the lock-in.

That shows as roughness among a sample's neighbours, so samples are kept back until those have come.
"""

import numpy as np

from ...dsp.arrays import Floats
from ...dsp.filters.equaliser import Equaliser
from ...dsp.filters.judge import Reason
from ...dsp.filters.series import Series
from ..estimate.observations import Correction
from .solver import Solved

# Roughness up to this many sigmas of the noise's own is chance.
_CHANCE = 6.0


class Roughness:
    """`unresolved_hz` is the usual size of what the readings cannot follow."""

    def __init__(self, gamma_hz_per_nt: float) -> None:
        self._gamma_hz_per_nt, self.unresolved_hz = gamma_hz_per_nt, 0.0
        self.restart()

    def restart(self) -> None:
        """Forget the samples that are kept back, since the next do not follow them."""
        self.held, self._fresh = np.empty((len(Solved._fields), 0)), True

    def estimates(
        self,
        equaliser: Equaliser,
        time_s: float,
        table: Floats,
        used: Correction,
        floor_hz: float,
        last: bool,
    ) -> Series:
        """Take a table that begins at a time, and is perhaps the `last` before a pause."""
        kernel, dt_s = equaliser.roughness_kernel, equaliser.dt_s
        reach, held = len(kernel) // 2, self.held.shape[1]
        table = np.concatenate((self.held, table), axis=1)
        if first := self._fresh and table.shape[1] >= 2 * reach:
            self._fresh, held = False, held + reach
            table = _mirrored(table[:, ::-1], reach)[:, ::-1]
        if last and table.shape[1] > reach:
            table = _mirrored(table, reach)
        time_s, self.held = time_s + dt_s * (reach - held), table[:, -2 * reach :]
        all_hz, final = Solved(*table).larmor_hz, Solved(*table[:, reach:-reach])
        if not (count := len(final.level)):
            return Series.unknown(time_s, dt_s, 0, Reason.GAP)
        # NaN spreads through this filter, which keeps a guard around every fault.
        roughness_hz = np.abs(np.correlate(all_hz, kernel, "valid"))
        chance_hz = _CHANCE * np.linalg.norm(kernel) * np.minimum(final.noise_hz, 3 * floor_hz)
        excess_hz, usual_hz = np.maximum(roughness_hz - chance_hz, 0), 0.0
        if np.count_nonzero(excess_hz > 0) > count / 2 > 2 * reach:
            # Not a step but a tone near half the sample rate, which hides between samples.
            excess_hz = np.maximum(excess_hz, usual_hz := float(np.nanmedian(excess_hz)))
        # A reflection hides part of the roughness, so the samples beside a pause share the worst.
        for edge in [slice(3 * reach)] * first + [slice(-3 * reach, None)] * last:
            excess_hz[edge] = np.maximum(excess_hz[edge], np.nan_to_num(excess_hz[edge]).max())
        self.unresolved_hz += 0.3 * (usual_hz - self.unresolved_hz)
        slopes = (all_hz[reach + 1 :][:count] - all_hz[reach - 1 :][:count]) / (2 * dt_s)
        larmor_hz = final.larmor_hz + used.lateness_s * slopes
        ripple_hz = np.hypot(np.hypot(final.ripple_hz, excess_hz), used.lateness_sigma_s * slopes)
        rows = larmor_hz, final.noise_hz, final.offset_hz, ripple_hz
        rows_nt = np.array([*rows, np.full(count, used.adjustment_hz)]) / self._gamma_hz_per_nt
        lost = ~np.isfinite(rows_nt.sum(axis=0))
        rows_nt[:, lost] = np.nan
        return Series(
            time_s,
            dt_s,
            equaliser.step_s,
            *rows_nt,
            missing=lost * Reason.SIGNAL.value,
            floor_nt=floor_hz / self._gamma_hz_per_nt,
        )


def _mirrored(table: Floats, count: int) -> Floats:
    """Continue a table by its point reflection, which gives samples beside a pause neighbours."""
    more = table[:, -2 : -count - 2 : -1].copy()
    Solved(*more).larmor_hz[:] = 2 * Solved(*table).larmor_hz[-1] - Solved(*more).larmor_hz
    return np.concatenate((table, more), axis=1)
