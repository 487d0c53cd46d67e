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

from recorder.dsp.phasor import fit_windows

Values = NDArray[np.float64]

#: What a fit to a window with holes needs: see `SineFit.spread`.
LEAST_SPREAD, LEAST_SAMPLES = 0.4, 5

# Frequency is undefined unless the fundamental holds this share of the signal's power (a dead line
# is noise), and while its phasor is further than this from where the cycle before and the
# frequency would put it (a fault is not a swing).
LEAST_FUNDAMENTAL = 0.35
_MOST_CHANGE = 0.05
#: As a share of peak times cycle. It moves the frequency by about 0.01 Hz.
_MOST_BRIDGE_ERROR = 0.001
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
        mean = _mean_with_holes(squares, samples, per_cycle)
    np.sqrt(np.maximum(mean, 0, out=mean), out=mean)
    return mean


def _mean_with_holes(squares: Values, samples: Values, per_cycle: float) -> Values:
    """Return the mean square of each window whose remaining samples determine it.

    A plain mean over three quarters of a sine is up to 10 % off, enough to pass for a sag whenever
    frames are lost. So each sample is first averaged with the one half a cycle from it. Where both
    are lost, a sine is fitted to the rest, if that is spread over the cycle.
    """
    length, present = cycle_length(per_cycle), ~np.isnan(squares)
    squares = np.where(present, squares, 0.0)
    count = sliding_sum(present, length)
    half = length // 2
    apart = length - half
    in_pair = present[:, apart:].astype(np.int64) + present[:, :-apart]
    pairs = (squares[:, apart:] + squares[:, :-apart]) / np.maximum(in_pair, 1)
    mean: Values = np.where(
        count == length, sliding_sum(squares, length) / length, sliding_sum(pairs, half) / half
    )
    known = (sliding_sum(in_pair > 0, half) == half) & (2 * count >= length)
    if known.all():
        return mean
    gap = max(longest_gap(length), 1)
    spread = sliding_sum(sliding_sum(present, gap) == 0, length - gap + 1) == 0
    if not (spread & ~known).any():
        return np.where(known, mean, np.nan)
    kernel = _turning(per_cycle, samples.shape[1].bit_length())[: samples.shape[1]]
    fit = fit_windows(samples, kernel, lambda terms: sliding_sum(terms, length))
    spread &= (fit.spread > LEAST_SPREAD) & (count >= LEAST_SAMPLES)
    return np.where(known, mean, np.where(spread, fit.mean_square, np.nan))


def longest_gap(length: int) -> int:
    """Return the most that samples may be apart and still show the wave: a fifth of a cycle."""
    return length // 5


def _frequency_window(per_cycle: float) -> int:
    return 3 * cycle_length(per_cycle) + int(max(per_cycle, 2) / LOWEST_FREQUENCY)


def _frequency_history(per_cycle: float) -> int:
    return _frequency_window(per_cycle) - 1 + 3 * longest_gap(cycle_length(per_cycle))


@lru_cache(maxsize=16)
def _turning(per_cycle: float, bits: int) -> NDArray[np.complex128]:
    return np.exp(-2j * np.pi / per_cycle * np.arange(2**bits))


def _frequency(samples: Values, per_cycle: float, nominal_hz: float) -> Values:
    """Return the turning speed of the fundamental's phasor over the last four cycles.

    Three means over a nominal cycle remove most of DC, harmonics and the image at twice the
    frequency. What is left repeats with the signal, so it drops out over exactly one period.
    """
    length, width = cycle_length(per_cycle), samples.shape[1]
    count = width - _frequency_history(per_cycle)
    absent = np.isnan(samples)
    if not absent.any():
        return nominal_hz * _frequency_ratio(samples, count, per_cycle)
    # A hole is bridged only once it has ended. Until then the value before it is held.
    bridge = longest_gap(length)
    samples, holes = bridged(samples, absent, length)
    ratio = _frequency_ratio(samples, count + bridge, per_cycle)
    ratio[sliding_sum(holes, _frequency_window(per_cycle))[:, -count - bridge :] > 0] = np.nan
    places = np.arange(count + bridge)
    last = np.maximum.accumulate(np.where(absent[:, -len(places) :], -width, places), axis=1)
    held = np.where(places - last > bridge, np.nan, np.take_along_axis(ratio, last.clip(0), 1))
    return nominal_hz * held[:, bridge:]


def _frequency_ratio(samples: Values, count: int, per_cycle: float) -> Values:
    length, (rows, width) = cycle_length(per_cycle), samples.shape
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
    return np.where(defined, ratio, np.nan)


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
    """Join the neighbours of each hole by a sine. Return that, and the holes that remain.

    A twentieth of a cycle is always bridged. So is up to a fifth where the samples around it lie
    on one sine, and up to an eighth where holes come regularly, so that their errors cancel.
    """
    width, flat, holes = samples.shape[1], np.where(absent, 0, samples).ravel(), absent.flatten()
    kept, step = np.flatnonzero(~holes), 2 * np.pi / length
    ends = np.flatnonzero(np.diff(kept) > 1)
    prior, before, after = kept[(ends - 1).clip(0)], kept[ends], kept[ends + 1]

    def sine(at: NDArray[Any], first: NDArray[Any], last: NDArray[Any]) -> NDArray[Any]:
        early, late = (at - first) * step, (last - at) * step
        joined = flat[first] * np.sin(late) + flat[last] * np.sin(early)
        return np.asarray(joined / np.sin(early + late))

    span, lead = after - before, before - prior
    short = span <= length // 20 + 1
    if not short.all():
        near = (np.maximum(span, lead) <= longest_gap(length)) & (prior // width == after // width)
        peak = np.hypot(flat[before], sine(before + length / 4, before, after))
        # The area between wave and bridge, from how far `before` is off the sine of its neighbours.
        area = np.abs(flat[before] - sine(before, prior, after)) * span**2 / (6 * lead.clip(1))
        # Evenly spaced this far apart, the 5th and 7th harmonics would pass for the fundamental.
        near &= (span != lead) | (span <= length // 8)
        short |= near & (lead > 0) & (area < _MOST_BRIDGE_ERROR * length * peak)
        short[1:] |= (span[1:] == span[:-1]) & (np.diff(before) <= length // 8)
    short &= before // width == after // width
    sizes = span[short] - 1
    before, after = before[short].repeat(sizes), after[short].repeat(sizes)
    lost = before + 1 + np.arange(len(before)) - (sizes.cumsum() - sizes).repeat(sizes)
    flat[lost], holes[lost] = sine(lost, before, after), False
    return flat.reshape(samples.shape), holes.reshape(samples.shape)


VALUE = Measure(lambda _: 0, lambda samples, _per_cycle, _nominal_hz: samples)
FREQUENCY = Measure(_frequency_history, _frequency, "Hz", 200_000_000, smooth=True)

MEASURES = {
    "value": VALUE,
    "rms": Measure(lambda per_cycle: cycle_length(per_cycle) - 1, _rms),
    "frequency": FREQUENCY,
}
