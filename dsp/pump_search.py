"""The eFID's second stage: find W and the delay from the pump-on segment.

For any W, the phase of the dark precession fixes the delay up to whole half periods, each of which
flips the gain's sign. The pulse's edges and its plateau tell these branches apart. Running sums
give the least-squares score of every W on every branch without evaluating the model for each.
"""

import math

import numpy as np

from .arrays import Complexes, Floats, Values
from .fid import PHASE
from .precession import BEND, CHIRP, DECAY, OFFSET, OMEGA, drift_omega, drift_phase, spiral
from .pulse import Pulse

RATES = 48


def search(
    trace: Floats, pulse: Pulse, dark: Floats, first: int, delays: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Return each branch's parameters and its cost above the best, in order of cost.

    `dark` holds the parameters of a plain decay fitted from sample `first` on.
    """
    # The pump-on segment is given its mean frequency; the dark one has its drift taken out.
    u = np.arange(trace.size, dtype=float) - first
    omega, decay, width = dark[OMEGA], dark[DECAY], pulse.width
    lit_omega = omega + drift_omega(*dark[CHIRP:], pulse.edge + width / 2 - first)
    signal = trace - dark[OFFSET]
    turned = signal * np.exp(1j * drift_phase(*dark[CHIRP:], u)) if dark[CHIRP] else signal

    # From a W too slow to show in the pulse to one that hides the precession.
    fastest = min(max(5 * omega, 20 / width), 100 / (delays[1] - delays[0]))
    rates = np.geomspace(min(0.02 / width, fastest / 100), fastest, RATES)[:, None]
    pole, dark_pole = 1j * lit_omega - rates, 1j * omega - decay
    fall = np.expm1(pole * width) / pole

    lag = np.unwrap(np.angle(fall), axis=0) - dark[PHASE] + omega * (first - pulse.edge - width)
    half_turns = np.arange(
        math.floor((omega * delays[0] - lag.max()) / math.pi),
        math.ceil((omega * delays[1] - lag.min()) / math.pi) + 1,
    )
    delay = np.clip((lag + math.pi * half_turns) / omega, *delays)
    rise = pulse.edge + delay
    on, off = (np.clip(np.ceil(at), 0, trace.size).astype(int) for at in (rise, rise + width))

    # Each segment is Im(phasor·exp(pole·k)) + level, with k counted from its first sample.
    swing, level = np.exp(pole * (on - rise)) / pole, (-1 / pole).imag
    ring = fall * np.exp(dark_pole * (off - rise - width))
    head = signal[: off.max()]
    lit_sums = np.array([_sums(head, *row) for row in zip(pole[:, 0], on, off, strict=True)])
    overlap = (
        (swing * lit_sums).imag
        + level * _sums(head, 0, on, off).real
        + (ring * _sums(turned, dark_pole, off, np.array(trace.size))).imag
    )
    energy = _energy(swing, pole, level, off - on) + _energy(ring, dark_pole, 0, trace.size - off)
    score = np.nan_to_num(overlap**2 / energy, posinf=0)

    column = np.argsort(-score.max(axis=0))
    row = score.argmax(axis=0)[column]
    since = rise[row, column] - first
    columns = np.broadcast_arrays(
        dark[OFFSET],
        (overlap / energy)[row, column],
        omega + drift_omega(*dark[CHIRP:], since),
        decay,
        rates[row, 0],
        delay[row, column],
        dark[CHIRP] + dark[BEND] * since,
        dark[BEND],
    )
    return np.column_stack(columns), score.max() - score[row, column]


def _sums(signal: Values, pole: complex, start: Values, stop: Values) -> Complexes:
    """Return Σ signal[start + k]·exp(pole·k) up to each `stop`."""
    low = start.min()
    terms = np.append(signal[low:] * spiral(pole, signal.size - low), 0)
    # Summing from the small end keeps the late terms' precision.
    tails = np.cumsum(terms[::-1])[::-1]
    return (tails[start - low] - tails[stop - low]) * np.exp(pole * (low - start))


def _energy(phasor: Values, pole: Values, level: Values, samples: Values) -> Floats:
    """Return Σ (Im(phasor·exp(pole·k)) + level)² for k below `samples`."""

    def series(exponent: Values) -> Values:
        return np.expm1(exponent * samples) / np.expm1(exponent)

    square = np.abs(phasor) ** 2 * series(2 * pole.real) - (phasor**2 * series(2 * pole)).real
    return square / 2 + 2 * level * (phasor * series(pole)).imag + level**2 * samples
