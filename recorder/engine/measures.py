"""Characteristic functions of a waveform.

Each takes a (channels, samples) table in which NaN stands for a missing or invalid sample, and
gives a value for every sample after the first `history` ones, from that sample and earlier ones
alone. So the result cannot depend on how the input was cut into blocks. NaN means undefined.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

# Frequency is undefined unless the fundamental holds this share of the signal's power (a dead line
# is noise), and while its size changes by more than this in a cycle (a fault is not a swing).
_LEAST_FUNDAMENTAL = 0.35
_MOST_CHANGE = 0.1


@dataclass(frozen=True)
class Measure:
    """`history` and `compute` are told the number of samples in a nominal cycle."""

    history: Callable[[float], int]
    compute: Callable[[Values, float, float], Values]
    #: None for the channel's own unit.
    unit: str | None = None
    #: The default window of a rate of change; None for one nominal cycle.
    window_ns: int | None = None
    #: Whether uneven samples are joined by lines, rather than held, to bring them to a steady rate.
    smooth: bool = False


def sliding_sum(table: NDArray[Any], length: int) -> NDArray[Any]:
    """Return the sum of each `length` consecutive samples."""
    totals = np.cumsum(table, axis=1)
    sums = totals[:, length - 1 :].copy()
    sums[:, 1:] -= totals[:, :-length]
    return sums


def wrapped(degrees: Values) -> Values:
    """Return the same angles between -180 and 180 degrees."""
    return (degrees + 180) % 360 - 180


def _cycle(per_cycle: float) -> int:
    return max(round(per_cycle), 2)


def _rms(samples: Values, per_cycle: float, _nominal_hz: float) -> Values:
    length = _cycle(per_cycle)
    squares = samples * samples
    mean: Values = sliding_sum(squares, length) / length
    if np.isnan(mean[:, -1]).any():
        mean = _mean_with_holes(squares, length)
    np.sqrt(np.maximum(mean, 0, out=mean), out=mean)
    return mean


def _mean_with_holes(squares: Values, length: int) -> Values:
    """Average what there is of each window, giving every point of the half-wave equal weight.

    A plain mean over three quarters of a sine is up to 10 % off, enough to pass for a sag whenever
    frames are lost. So each sample is first averaged with the one half a cycle from it.
    """
    present = ~np.isnan(squares)
    squares = np.where(present, squares, 0.0)
    count = sliding_sum(present, length)
    half = length // 2
    apart = length - half
    in_pair = present[:, apart:].astype(np.int64) + present[:, :-apart]
    pairs = (squares[:, apart:] + squares[:, :-apart]) / np.maximum(in_pair, 1)
    folded = sliding_sum(pairs, half) / np.maximum(sliding_sum(in_pair > 0, half), 1)
    mean = np.where(count == length, sliding_sum(squares, length) / length, folded)
    return np.where(2 * count >= length, mean, np.nan)


def _longest_bridge(length: int) -> int:
    return length // 10


def _frequency_history(per_cycle: float) -> int:
    length = _cycle(per_cycle)
    return 4 * length - 3 + _longest_bridge(length)


def _frequency(samples: Values, per_cycle: float, nominal_hz: float) -> Values:
    """Return the turning speed of the fundamental's phasor over the last four cycles.

    Three one-cycle means in a row remove DC, harmonics and the image at twice the frequency.
    """
    length = _cycle(per_cycle)
    count = samples.shape[1] - _frequency_history(per_cycle)
    absent = np.isnan(samples)
    holes = absent
    if absent.any():
        samples, holes = _bridged(samples, absent, _longest_bridge(length))
    turning = np.exp(-2j * np.pi / per_cycle * np.arange(samples.shape[1]))
    once = sliding_sum(samples * turning, length)
    phasor = sliding_sum(sliding_sum(once, length), length)
    now, before = phasor[:, -count:], phasor[:, -count - length : -length]
    offset_hz = np.angle(now * before.conj()) * (nominal_hz * per_cycle / (2 * np.pi * length))

    size = np.abs(once)
    changing = np.abs(size[:, length:] - size[:, :-length]) > _MOST_CHANGE * size[:, length:]
    power = sliding_sum(samples * samples, length)[:, -count:] / length
    defined = 2 * (np.abs(now) / length**3) ** 2 > _LEAST_FUNDAMENTAL * power
    defined &= sliding_sum(samples != 0, length)[:, -count:] > 0  # sums leave rounding dust
    defined &= sliding_sum(changing, 2 * length - 1)[:, -count:] == 0
    defined &= sliding_sum(holes, 4 * length - 2)[:, -count:] == 0
    return np.where(defined & ~absent[:, -count:], nominal_hz + offset_hz, np.nan)


def _bridged(
    samples: Values, absent: NDArray[np.bool_], longest: int
) -> tuple[Values, NDArray[np.bool_]]:
    """Join the neighbours of each short hole by a line. Return that, and the holes that remain."""
    samples, holes = np.where(absent, 0.0, samples), absent.copy()
    for row in np.flatnonzero(absent.any(axis=1) & ~absent.all(axis=1)):
        known, lost = np.flatnonzero(~absent[row]), np.flatnonzero(absent[row])
        lost = lost[(lost > known[0]) & (lost < known[-1])]
        after = known.searchsorted(lost)
        lost = lost[known[after] - known[after - 1] <= longest + 1]
        samples[row, lost] = np.interp(lost, known, samples[row, known])
        holes[row, lost] = False
    return samples, holes


VALUE = Measure(lambda _: 0, lambda samples, _per_cycle, _nominal_hz: samples)

MEASURES = {
    "value": VALUE,
    "rms": Measure(lambda per_cycle: _cycle(per_cycle) - 1, _rms),
    "frequency": Measure(_frequency_history, _frequency, "Hz", 200_000_000, smooth=True),
}
