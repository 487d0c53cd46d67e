"""Values between samples, beyond their ends, and at another rate. Each sample is a row."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from recorder.dsp.arrays import Floats

# Six points keep a sine of 12 samples a cycle within 0.01 %; a straight line is off by 3 %.
_POINTS = 6
# Where the points may start, counted from the interval, the best centred first.
_OFFSETS = (-2, -1, -3, 0, -4)
# Through points spaced more unevenly than this, a polynomial swings wildly.
_MOST_UNEVEN = 2.01
_PREDICTOR_ORDER = 32
_VALUES_AT_ONCE = 1 << 16
# The filter reaches about this many samples of the lower rate to each side.
_FILTER_REACH = 100
_MOST_PREDICTED = 20_000


def change_rate(values: Floats, from_hz: float, to_hz: float, count: int) -> Floats:
    """Return `count` even samples from the same first instant (C37.111-2013, Annex B).

    The anti-aliasing filter is soxr's, which is optional: ImportError is raised without it.
    """
    import soxr

    # The filter would take what lies beyond the ends for zero, and ring far into the record.
    # B.2 supplies artificial data there instead: here, the waveforms' own continuation.
    mean = values.mean(axis=0)
    values = values - mean
    ratio = to_hz / from_hz
    reach = min(math.ceil(_FILTER_REACH / min(1, ratio)), _MOST_PREDICTED)
    fit = max(128, reach // 2)
    fade = np.minimum(1, np.linspace(2, 0, reach))[:, None]
    before = (predict(values[:fit][::-1], reach) * fade)[::-1]
    after = predict(values[-fit:], reach) * fade
    # The first recorded sample must fall on an output sample, so the lead-in must span whole ones.
    leads = np.arange(reach, reach + max(1 << 16, min(int(2 / ratio), 4 * len(values))))
    misses = np.abs(leads * ratio - np.rint(leads * ratio))
    lead = int(leads[np.argmin(np.maximum(misses, 1e-6))])
    padded = np.pad(np.vstack([before, values, after]), ((lead - reach, 2), (0, 0)))
    skip = round(lead * ratio)
    filtered = soxr.resample(padded, from_hz, to_hz, quality="VHQ")
    return np.asarray(filtered[skip : skip + count] + mean, np.float64)


def interpolate(times: Floats, values: Floats, wanted: Floats) -> Floats:
    """Return the rows of `values` at the times `wanted`. `times` are two or more, rising.

    Each is on Lagrange's polynomial through the six nearest: sum(x[k] * prod((t - t[m]) /
    (t[k] - t[m]))), over m other than k.
    """
    first = _polynomial_starts(times)
    result = np.empty((len(wanted), values.shape[1]))
    step = _VALUES_AT_ONCE // (values.shape[1] + _POINTS) + 1
    for start in range(0, len(wanted), step):
        at, block = wanted[start : start + step], result[start : start + step]
        interval = np.clip(np.searchsorted(times, at, "right") - 1, 0, len(times) - 2)
        curved = first[interval] >= 0
        block[curved] = _lagrange(times, values, at[curved], first[interval][curved], _POINTS)
        block[~curved] = _lagrange(times, values, at[~curved], interval[~curved], 2)
    return result


def bridged(times: Floats, raw: NDArray[np.generic], missing: NDArray[np.bool_]) -> Floats:
    """Return the counts as reals, with a straight line across each gap."""
    values = raw.astype(np.float64)
    for n in np.flatnonzero(missing.any(axis=0)):
        gap = missing[:, n]
        values[gap, n] = 0 if gap.all() else np.interp(times[gap], times[~gap], values[~gap, n])
    return values


def _polynomial_starts(times: Floats) -> NDArray[np.intp]:
    """Return for each interval the first of its evenly spaced points, or -1 if it has none."""
    steps = np.diff(times)
    first = np.full(len(steps), -1, np.intp)
    if len(times) < _POINTS:
        return first
    windows = sliding_window_view(steps, _POINTS - 1)
    even = np.flatnonzero(windows.max(axis=1) <= _MOST_UNEVEN * windows.min(axis=1))
    for offset in reversed(_OFFSETS):
        first[even - offset] = even
    return first


def _lagrange(
    times: Floats, values: Floats, at: Floats, first: NDArray[np.intp], points: int
) -> Floats:
    nodes = [times[first + k] for k in range(points)]
    result = np.zeros((len(at), values.shape[1]))
    for k, node in enumerate(nodes):
        weight = np.ones(len(at))
        for other in nodes[:k] + nodes[k + 1 :]:
            weight *= (at - other) / (node - other)
        result += weight[:, None] * values[first + k]
    return result


def predict(values: Floats, count: int) -> Floats:
    """Continue evenly spaced columns by `count` rows, with Burg's linear prediction."""
    mean = values.mean(axis=0)
    size = np.abs(values - mean).max(axis=0) + np.finfo(float).tiny
    # A trace of noise keeps the predictor stable on a signal as clean as a simulator's.
    known = (values - mean) / size + np.random.default_rng(0).normal(0, 1e-7, (len(values), 1))
    order = min(_PREDICTOR_ORDER, len(values) // 2)
    taps, forward, backward = np.ones((1, values.shape[1])), known, known
    for _ in range(order):
        forward, backward = forward[1:], backward[:-1]
        k = -2 * (forward * backward).sum(axis=0) / (forward**2 + backward**2).sum(axis=0)
        forward, backward = forward + k * backward, backward + k * forward
        taps = np.pad(taps, ((0, 1), (0, 0)))
        taps = taps + k * taps[::-1]
    series = np.vstack([known[len(known) - order :], np.empty((count, values.shape[1]))])
    weights = -taps[:0:-1]
    for n in range(count):
        series[order + n] = np.einsum("ij,ij->j", weights, series[n : n + order])
    continued: Floats = np.clip(np.nan_to_num(series[order:]), -2, 2) * size + mean
    return continued
