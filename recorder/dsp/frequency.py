"""Frequency as the speed at which the fundamental's phasor turns.

f = f0 + d(angle)/dt / (2 pi), where the angle is that of a phasor taken at f0, as defined in
IEC/IEEE 60255-118-1.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.arrays import Floats, Phasors, cycle_length, nominal_kernel, sliding_sum
from recorder.dsp.phasor import LEAST_FUNDAMENTAL, LEAST_PER_CYCLE, fit_sine

#: The range of frequency, as a share of nominal: 45 to 65 Hz on either, with a margin.
LOWEST_FREQUENCY, _HIGHEST_FREQUENCY = 0.7, 1.36
#: Frequency is undefined while the phasor is further than this from where the cycle before and
#: the frequency would put it: a fault is not a swing.
_MOST_CHANGE = 0.05
#: As a share of peak times cycle. It moves the frequency by about 0.01 Hz.
_MOST_BRIDGE_ERROR = 0.001


def turns_between(earlier: Phasors, later: Phasors) -> Floats:
    """Return the part of a turn, from -0.5 to 0.5, by which a phasor has advanced."""
    return np.asarray(np.angle(later * earlier.conj()) / (2 * np.pi))


def window_frequency(samples: Floats, seconds: Floats) -> float:
    """Return the frequency of one channel's strongest sine, or NaN from too few samples.

    The peak of the spectrum is a first guess. The turn of the phasor from the first half of the
    window to the second corrects it. Hann weights keep harmonics out of both.
    """
    present = ~np.isnan(samples)
    if present.sum() < 2 * LEAST_PER_CYCLE or seconds[-1] <= seconds[0]:
        return np.nan
    grid, step = np.linspace(seconds[0], seconds[-1], len(seconds), retstep=True)
    samples, seconds = samples[present], seconds[present]
    even = np.interp(grid, seconds, samples - samples.mean()) * np.hanning(len(grid))
    hz = (np.abs(np.fft.rfft(even, 4 * len(grid)))[1:].argmax() + 1) / (4 * len(grid) * step)
    half = len(samples) // 2
    parts, taper = (slice(half), slice(-half, None)), np.hanning(half + 2)[1:-1]
    apart_s = np.average(seconds[-half:] - seconds[:half], weights=taper)
    for _ in range(3):
        fits = (fit_sine(samples[part], seconds[part], hz, weights=taper) for part in parts)
        hz += turns_between(*(fit.phasor for fit in fits)) / apart_s
    return float(hz)


def _window(per_cycle: float) -> int:
    return 3 * cycle_length(per_cycle) + int(max(per_cycle, 2) / LOWEST_FREQUENCY)


def _longest_hole(length: int) -> int:
    return max(length // LEAST_PER_CYCLE - 1, 0)


def frequency_history(per_cycle: float) -> int:
    """Return the number of earlier samples that `sliding_frequency` needs for a value."""
    # A hole may be held across, another lie at the window's start, and a third be read to judge it.
    return _window(per_cycle) + 3 * _longest_hole(cycle_length(per_cycle))


def sliding_frequency(samples: Floats, per_cycle: float) -> Floats:
    """Return the frequency over the last four cycles, as a share of nominal.

    `samples` is (channels, samples). There is a value for each after `frequency_history`.
    """
    length, width = cycle_length(per_cycle), samples.shape[1]
    count = width - frequency_history(per_cycle)
    absent = np.isnan(samples)
    if not absent.any():
        return _frequency_ratio(samples, count, per_cycle)
    # A hole is bridged only once it has ended. Until then the value before it is held.
    bridge = _longest_hole(length)
    samples, holes = bridge_holes(samples, absent, length)
    ratio = _frequency_ratio(samples, count + bridge, per_cycle)
    ratio[sliding_sum(holes, _window(per_cycle))[:, -count - bridge :] > 0] = np.nan
    places = np.arange(count + bridge)
    last = np.maximum.accumulate(np.where(absent[:, -len(places) :], -width, places), axis=1)
    held = np.where(places - last > bridge, np.nan, np.take_along_axis(ratio, last.clip(0), 1))
    return held[:, bridge:]


def _frequency_ratio(samples: Floats, count: int, per_cycle: float) -> Floats:
    """Return the last `count` values, from samples with none missing.

    Three means over a nominal cycle remove most of DC, harmonics and the image at twice the
    frequency. What is left repeats with the signal, so it drops out over exactly one period.
    """
    length, (rows, width) = cycle_length(per_cycle), samples.shape
    once = sliding_sum(samples * nominal_kernel(per_cycle, width), length)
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
    """Return about how much of its power a fundamental off nominal keeps through the means."""
    return 1 - 4 * (ratio - 1) ** 2


def _relative_frequency(phasor: Phasors, count: int, per_cycle: float) -> Floats:
    """Measure over a nominal cycle, and then twice over the period that was found."""
    turns = np.cumsum(turns_between(phasor[:, :-1], phasor[:, 1:]), axis=1)
    places = np.arange(float(turns.size))
    now, ends = turns[:, -count:], places.reshape(turns.shape)[:, -count:]
    lag = cycle_length(per_cycle)
    ratio: Floats = 1 + (now - turns[:, -count - lag : -lag]) * (per_cycle / lag)
    for _ in range(2):
        ratio = ratio.clip(LOWEST_FREQUENCY, _HIGHEST_FREQUENCY)
        ratio = 1 + (now - np.interp(ends - per_cycle / ratio, places, turns.ravel())) * ratio
    return ratio


def bridge_holes(
    samples: NDArray[Any], absent: NDArray[np.bool_], length: int
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Join the neighbours of each hole by a sine. Return that, and the holes that remain.

    A twentieth of a cycle is always bridged. So is up to a fifth where the samples around it lie
    on one sine, and up to an eighth where holes come regularly, so that their errors cancel.
    """
    width, flat, holes = samples.shape[1], samples.flatten(), absent.flatten()
    lost = holes.nonzero()[0]
    flat[lost] = 0
    begins = np.ones(len(lost) + 1, bool)
    begins[1:-1] = (lost[1:] - lost[:-1] > 1) | (lost[1:] % width == 0)
    edges = begins.nonzero()[0]
    before, sizes = lost[edges[:-1]] - 1, edges[1:] - edges[:-1]
    after = before + sizes + 1
    short = inside = before // width == after // width
    if (long := inside & (sizes > length // 20)).any():
        short = inside & (~long | _can_bridge(flat, before, after.clip(0, flat.size - 1), length))
    lost, sizes = lost[short.repeat(sizes)], sizes * short
    flat[lost] = _sine(flat, lost, before.repeat(sizes), after.repeat(sizes), length)
    holes[lost] = False
    return flat.reshape(samples.shape), holes.reshape(samples.shape)


def _sine(x: Floats, at: NDArray[Any], a: NDArray[Any], b: NDArray[Any], length: int) -> Floats:
    """Return (x[a] sin w(b - at) + x[b] sin w(at - a)) / sin w(b - a): the sine through both."""
    early, late = (at - a) * (2 * np.pi / length), (b - at) * (2 * np.pi / length)
    return np.asarray((x[a] * np.sin(late) + x[b] * np.sin(early)) / np.sin(early + late))


def _can_bridge(x: Floats, before: NDArray[Any], after: NDArray[Any], length: int) -> NDArray[Any]:
    """Say of each hole, given the samples on either side, whether a bridge would do no harm."""
    prior = np.where(np.roll(after, 1) == before, np.roll(before, 1), before - 1)
    span, lead, longest = after - before, before - prior, _longest_hole(length) + 1
    with np.errstate(all="ignore"):
        peak = np.hypot(x[before], _sine(x, before + length / 4, before, after, length))
        # The area between wave and bridge, from how far `before` is off the sine of its neighbours.
        area = np.abs(x[before] - _sine(x, before, prior, after, length)) * span**2 / (6 * lead)
    clean = (area < _MOST_BRIDGE_ERROR * length * peak) & (np.maximum(span, lead) <= longest)
    # Evenly spaced this far apart, the 5th and 7th harmonics would pass for the fundamental.
    clean &= (span != lead) | (span <= length // 8)
    clean[1:] |= (span[1:] == span[:-1]) & (np.diff(before) <= length // 8)
    return np.asarray(clean)
