"""The harmonics of one cycle."""

import numpy as np

from recorder.dsp.arrays import Floats
from recorder.dsp.phasor import fit_sine

#: IEC 61000-4-7 counts harmonics up to this order.
HIGHEST_ORDER = 50


def window_harmonics(samples: Floats, seconds: Floats, hz: float, weights: Floats) -> Floats:
    """Return the mean of one channel's cycle, then the RMS value of each order from 1.

    Order h is `fit_sine` at h * hz. Each is fitted to what the lower ones leave, so that they do
    not leak into it where the cycle is not a whole number of samples. `weights` are the samples'
    times in the cycle. The orders stop half an order short of half the sample rate.
    """
    highest = min(int(0.5 / (np.diff(seconds).max() * hz) - 0.5), HIGHEST_ORDER)
    rest, sizes, mean = samples, [], 0.0
    for order in range(1, highest + 1):
        fit = fit_sine(rest, seconds, order * hz, weights=weights)
        rest, mean = rest - fit.at(seconds, order * hz), mean + float(fit.offset)
        sizes.append(float(np.abs(fit.phasor)))
    return np.array([mean, *sizes])
