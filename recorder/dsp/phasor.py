"""The phasor of the fundamental, by least squares."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]


@dataclass(frozen=True)
class SineFit:
    """A sine wave and a constant, fitted to each window."""

    phasor: Phasors
    offset: Floats
    #: The mean square of what the fit leaves.
    residual: Floats
    #: 1 where the samples are spread evenly over the cycle, and 0 where they determine no sine.
    spread: Floats

    @property
    def mean_square(self) -> Floats:
        return np.asarray(np.abs(self.phasor) ** 2 + self.offset**2 + self.residual)


def fit_windows(
    samples: Floats, kernel: Phasors, total: Callable[[NDArray[Any]], NDArray[Any]]
) -> SineFit:
    """Fit x = offset + sqrt(2) * Re(phasor / kernel) to the samples that are not NaN."""
    present = ~np.isnan(samples)
    x, turning = np.where(present, samples, 0.0), present * kernel
    with np.errstate(all="ignore"):
        count = total(present.astype(float))
        mean, m1 = total(x) / count, total(turning) / count
        y = total(x * kernel) / count - mean * m1
        p, q = 1 - np.abs(m1) ** 2, total(turning * kernel) / count - m1**2
        spread = p**2 - np.abs(q) ** 2
        c = (y * p - y.conj() * q) / spread
        residual = total(x * x) / count - mean**2 - 2 * (c * y.conj()).real
        return SineFit(2**0.5 * c, mean - 2 * (c * m1.conj()).real, residual.clip(0), spread)
