"""True RMS, sqrt(mean(x^2)), with harmonics and DC (IEC 61000-4-30)."""

import numpy as np

from recorder.dsp.arrays import Floats, cycle_length, nominal_kernel, sliding_sum
from recorder.dsp.phasor import LEAST_PER_CYCLE, fit_windows


def window_rms(samples: Floats, weights: Floats | None = None) -> Floats:
    """Return the RMS of whole cycles with no sample missing. For others see `SineFit`."""
    return np.asarray(np.average(samples**2, axis=-1, weights=weights) ** 0.5)


def sliding_rms(samples: Floats, per_cycle: float) -> Floats:
    """Return the RMS of each window of one nominal cycle, where its samples determine it."""
    length = cycle_length(per_cycle)
    mean: Floats = sliding_sum(samples * samples, length) / length
    if np.isnan(mean[..., -1]).any():
        mean = _mean_square_with_holes(samples, per_cycle)
    np.sqrt(np.maximum(mean, 0, out=mean), out=mean)
    return mean


def _mean_square_with_holes(samples: Floats, per_cycle: float) -> Floats:
    """Give every point of the half-wave equal weight, or failing that fit a sine.

    A plain mean over three quarters of a sine is up to 10 % off, enough to pass for a sag whenever
    frames are lost. So each sample is first averaged with the one half a cycle from it. Where both
    are lost, a sine is fitted to the rest, if that is spread over the cycle.
    """
    length, present = cycle_length(per_cycle), ~np.isnan(samples)
    squares, count = np.where(present, samples * samples, 0.0), sliding_sum(present, length)
    half, apart, gap = length // 2, length - length // 2, max(length // LEAST_PER_CYCLE, 1)
    in_pair = present[..., apart:].astype(np.int64) + present[..., :-apart]
    pairs = (squares[..., apart:] + squares[..., :-apart]) / np.maximum(in_pair, 1)
    folded = sliding_sum(pairs, half) / half
    mean: Floats = np.where(count == length, sliding_sum(squares, length) / length, folded)
    unknown = (sliding_sum(in_pair > 0, half) < half) | (2 * count < length)
    if unknown.any():
        mean[unknown] = np.nan
        spread = unknown & (count >= LEAST_PER_CYCLE)
        spread &= sliding_sum(sliding_sum(present, gap) == 0, length - gap + 1) == 0
        if spread.any():
            kernel = nominal_kernel(per_cycle, samples.shape[-1])
            fit = fit_windows(samples, kernel, lambda terms: sliding_sum(terms, length))
            mean = np.where(spread & fit.is_determined, fit.mean_square, mean)
    return mean
