"""Characteristic functions of a waveform.

Each takes a (channels, samples) table in which NaN stands for a missing or invalid sample, and
gives a value for every sample after the first `history` ones, from that sample and earlier ones
alone. So the result cannot depend on how the input was cut into blocks. NaN means undefined.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

# Frequency is undefined unless the fundamental holds this share of the signal's power (a dead line
# is noise), and while its phasor is further than this from where the cycle before and the
# frequency would put it (a fault is not a swing).
LEAST_FUNDAMENTAL = 0.35
_MOST_CHANGE = 0.05
#: The range of frequency, as a share of nominal: 45 to 65 Hz on either, with a margin.
LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 0.7, 1.36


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


def cycle_length(per_cycle: float) -> int:
    """Return the number of samples in a window of one nominal cycle."""
    return max(round(per_cycle), 2)


def _rms(samples: Values, per_cycle: float, _nominal_hz: float) -> Values:
    length = cycle_length(per_cycle)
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
    return length // 20


def _frequency_window(per_cycle: float) -> int:
    return 3 * cycle_length(per_cycle) + int(max(per_cycle, 2) / LOWEST_FREQUENCY)


def _frequency_history(per_cycle: float) -> int:
    return _frequency_window(per_cycle) - 1 + _longest_bridge(cycle_length(per_cycle))


@lru_cache(maxsize=16)
def _turning(per_cycle: float, bits: int) -> NDArray[np.complex128]:
    return np.exp(-2j * np.pi / per_cycle * np.arange(2**bits))


def _frequency(samples: Values, per_cycle: float, nominal_hz: float) -> Values:
    """Return the turning speed of the fundamental's phasor over the last four cycles.

    Three means over a nominal cycle remove most of DC, harmonics and the image at twice the
    frequency. What is left repeats with the signal, so it drops out over exactly one period.
    """
    length, (rows, width) = cycle_length(per_cycle), samples.shape
    count = width - _frequency_history(per_cycle)
    absent, holes = np.isnan(samples), None
    if absent.any():
        samples, holes = bridged(samples, absent, length)
    once = sliding_sum(samples * _turning(per_cycle, width.bit_length())[:width], length)
    phasor = sliding_sum(sliding_sum(once, length), length)
    energy = sliding_sum(samples[:, -count - length + 1 :] ** 2, length)
    power, least = np.abs(phasor[:, -count:]) ** 2, LEAST_FUNDAMENTAL * length**5 / 2
    if not (power > least * _weakening(_HIGHEST_FREQUENCY) * energy).any():
        return np.full((rows, count), np.nan)  # a dead line, at whatever frequency
    ratio = _relative_frequency(phasor, count, per_cycle)
    period = per_cycle / ratio.clip(LOWEST_FREQUENCY, _HIGHEST_FREQUENCY)
    defined = (power > least * _weakening(per_cycle / period) * energy) & (energy > 0)
    defined &= (ratio > LOWEST_FREQUENCY) & (ratio < _HIGHEST_FREQUENCY)
    lag = np.rint(period)
    onward = np.exp((2j * np.pi / per_cycle) * (ratio - 1) * lag)
    ends = np.arange(once.size).reshape(rows, -1)[:, -count:]
    earlier, allowed = ends - lag.astype(np.intp), _MOST_CHANGE * np.abs(once)
    for half_cycles in range(5):
        back = half_cycles * (length - 1) // 2
        later = slice(-count - back, -back or None)
        defined &= np.abs(once[:, later] - once.take(earlier - back) * onward) <= allowed[:, later]
    if holes is not None:
        defined &= sliding_sum(holes, _frequency_window(per_cycle))[:, -count:] == 0
        defined &= ~absent[:, -count:]
    return np.where(defined, nominal_hz * ratio, np.nan)


def _weakening(ratio: Any) -> Any:
    """The means weaken a fundamental that is off nominal, so this much less is asked of it."""
    return 1 - 4 * (ratio - 1) ** 2


def _relative_frequency(phasor: NDArray[np.complex128], count: int, per_cycle: float) -> Values:
    """Measure over a nominal cycle, and then twice over the period that was found."""
    turns = np.cumsum(np.angle(phasor[:, 1:] * phasor[:, :-1].conj()), axis=1) / (2 * np.pi)
    places = np.arange(float(turns.size))
    now, ends = turns[:, -count:], places.reshape(turns.shape)[:, -count:]
    lag = cycle_length(per_cycle)
    ratio: Values = 1 + (now - turns[:, -count - lag : -lag]) * (per_cycle / lag)
    for _ in range(2):
        ratio = ratio.clip(LOWEST_FREQUENCY, _HIGHEST_FREQUENCY)
        ratio = 1 + (now - np.interp(ends - per_cycle / ratio, places, turns.ravel())) * ratio
    return ratio


def bridged(
    samples: NDArray[Any], absent: NDArray[np.bool_], length: int
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Join the neighbours of each short hole by a line. Return that, and the holes that remain."""
    samples, holes, width = samples.copy(), absent.copy(), samples.shape[1]
    flat, lost = samples.ravel(), holes.ravel().nonzero()[0]
    flat[lost] = 0
    begins = np.ones(len(lost) + 1, bool)
    begins[1:-1] = (lost[1:] - lost[:-1] > 1) | (lost[1:] % width == 0)
    edges = begins.nonzero()[0]
    sizes = edges[1:] - edges[:-1]
    before, size = (lost[edges[:-1]] - 1).repeat(sizes), sizes.repeat(sizes)
    after = before + size + 1
    short = (size <= _longest_bridge(length)) & (before // width == after // width)
    lost, before, after = lost[short], before[short], after[short]
    flat[lost] = flat[before] + (flat[after] - flat[before]) * (lost - before) / (after - before)
    holes.ravel()[lost] = False
    return samples, holes


VALUE = Measure(lambda _: 0, lambda samples, _per_cycle, _nominal_hz: samples)
FREQUENCY = Measure(_frequency_history, _frequency, "Hz", 200_000_000, smooth=True)

MEASURES = {
    "value": VALUE,
    "rms": Measure(lambda per_cycle: cycle_length(per_cycle) - 1, _rms),
    "frequency": FREQUENCY,
}
