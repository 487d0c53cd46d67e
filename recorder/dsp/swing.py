"""The amplitude of a swing in a slow signal, such as a power, a frequency or an angle.

A band-pass filter rings at every step, so it would take load changes and faults for swings. This
asks instead for what only a swing does: it goes smoothly up and down, twice over.

1. Jumps are taken out: changes from one sample to the next that are over 8 times the median change
   of the two shortest periods before. That removes steps, faults and wild samples.
2. For each trial period T, m[j] is the mean over T / 3, ending j quarter periods back, for
   j = 0 to 9. That length has no response at three times the frequency.
   d[j] = (m[j] - m[j + 2]) / 2, less its mean, which is any ramp.
3. z[k] = (-1)^k * (d[2k] + i * d[2k + 1]), for k = 0 to 3, is the phasor of the k-th half period
   back. A sine of period T and amplitude A gives the same z each time, of size A * sinc(1 / 3).
4. The amplitude at T is the least of the four, each taken along their mean. One half period that
   does not swing makes it 0. The result is the greatest over all T.
"""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from recorder.dsp.arrays import Floats

_QUARTERS = 10
#: Trial periods are this far apart, which costs at most 2 % of the amplitude.
_STEP = 1.08
_JUMP = 8
_LEAST_KNOWN = 0.5


def swing_reach(low: float, high: float) -> int:
    """Return how many earlier samples a value depends on. Frequencies are in cycles a sample."""
    return int((_QUARTERS + 1 / 3) / 4 / low) + _median_length(high) + 3


def swing_amplitude(
    samples: Floats, low: float, high: float, least_jump: float, is_angle: bool = False
) -> Floats:
    """Return half the swing from crest to trough, at each sample after the first `swing_reach`.

    Frequencies are in cycles a sample, and those above a quarter are left out. Angles are in
    degrees. No change up to `least_jump` is a jump, so that a signal in coarse steps still swings.
    The result is NaN where no trial period has half of its samples.
    """
    count, length = samples.shape[-1] - swing_reach(low, high), _median_length(high)
    # A change across lost samples counts at the first one that is back.
    held = np.maximum.accumulate(np.where(np.isnan(samples), 0, np.arange(samples.shape[-1])), -1)
    changes = samples[..., 1:] - np.take_along_axis(samples, held, axis=-1)[..., :-1]
    if is_angle:
        changes = (changes + 180) % 360 - 180
    sizes = np.nan_to_num(np.abs(changes))
    before = sliding_window_view(sizes, length, axis=-1)[..., :: max(length // 12, 1)]
    usual = np.sort(before)[..., before.shape[-1] // 2]
    changes = changes[..., length - 1 :]
    usable = ~np.isnan(changes)
    smooth = np.cumsum(np.where(np.abs(changes) <= _JUMP * usual + least_jump, changes, 0), axis=-1)

    quarters = _quarters(low, high)[:, None, None]
    ends = np.arange(smooth.shape[-1] - count, smooth.shape[-1])[:, None]
    edges = ends - quarters * np.arange(_QUARTERS + 1)  # (periods, samples, edges)
    sums, thirds, later = np.cumsum(smooth, axis=-1), quarters * 4 / 3, edges[..., :-1]
    means = (_interpolated(sums, later) - _interpolated(sums, later - thirds)) / thirds
    d = (means[..., :-2] - means[..., 2:]) / 2
    d -= d.mean(axis=-1, keepdims=True)
    z = (d[..., ::2] + 1j * d[..., 1::2]) * [1, -1, 1, -1]
    along = (z * np.exp(-1j * np.angle(z.sum(axis=-1, keepdims=True)))).real.min(axis=-1)
    present = -np.diff(_interpolated(np.cumsum(usable, axis=-1), edges[..., ::_QUARTERS]))
    defined = (present >= _LEAST_KNOWN * _QUARTERS * quarters)[..., 0]
    amplitudes = np.where(defined, along.clip(0) / np.sinc(1 / 3), np.nan)
    return np.asarray(np.fmax.reduce(amplitudes, axis=-2, initial=np.nan))


def _median_length(high: float) -> int:
    return max(int(2 / high), 8)


@lru_cache(maxsize=16)
def _quarters(low: float, high: float) -> Floats:
    """Return a quarter of each trial period, in samples."""
    count = int(np.ceil(np.log(high / low) / np.log(_STEP))) + 1
    quarters = 1 / (4 * np.geomspace(low, high, count))
    return np.asarray(quarters[quarters >= 1])


def _interpolated(series: np.ndarray, places: Floats) -> Floats:
    below = np.minimum(places.astype(np.intp), series.shape[-1] - 2)
    first = series[..., below]
    return np.asarray(first + (series[..., below + 1] - first) * (places - below))
