"""The phasor of the fundamental, by least squares."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.arrays import Floats, Phasors

#: A channel is live if the fundamental holds this share of its power. A dead line is noise.
LEAST_FUNDAMENTAL = 0.35
#: Samples show a wave only if a cycle has this many, none further than 1/5 cycle from the next.
LEAST_PER_CYCLE = 5
_LEAST_SPREAD = 0.4
#: Time constants of a fault's DC offset, in cycles: X/R from 1 to 100.
_DECAYS = np.array([0.16, 0.28, 0.5, 0.9, 1.6, 3, 6, 16])


@dataclass(frozen=True)
class SineFit:
    """A sine wave and a constant, fitted to each window."""

    phasor: Phasors
    offset: Floats
    #: The mean square of what the fit leaves.
    residual: Floats
    variance: Floats
    #: False where the samples bunch in one part of the cycle, so that the fit cannot be trusted.
    is_determined: NDArray[np.bool_]

    @property
    def mean_square(self) -> Floats:
        """That of the whole wave, even if the window is not whole cycles or has holes."""
        return np.asarray(np.abs(self.phasor) ** 2 + self.offset**2 + self.residual)

    @property
    def explained(self) -> Floats:
        """The share of the samples' variance that the sine accounts for."""
        known = (self.variance > 0) & np.isfinite(self.residual)
        return np.where(known, 1 - self.residual / np.where(known, self.variance, 1), 0.0)

    def at(self, seconds: Floats, hz: float) -> Floats:
        """Return the fitted wave at some times."""
        turning = self.phasor[..., None] * np.exp(2j * np.pi * hz * seconds)
        return np.asarray(2**0.5 * turning.real + self.offset[..., None])


def fit_windows(
    samples: Floats,
    kernel: Phasors,
    total: Callable[[NDArray[Any]], NDArray[Any]],
    with_offset: bool = True,
) -> SineFit:
    """Fit x = offset + sqrt(2) * Re(phasor / kernel) to the samples that are not NaN.

    `kernel` is exp(-j * angle) at each sample, and `total` sums a series over each window. This is
    the three-parameter sine fit (IEEE 1057), solved in closed form. With E the mean over a window:

        y = E[x k] - E[x] E[k],  p = 1 - |E[k]|^2,  q = E[k^2] - E[k]^2
        phasor = sqrt(2) * (y p - conj(y) q) / (p^2 - |q|^2)

    Over whole cycles p is 1 and q is 0, which leaves the DFT: sqrt(2) * E[x k].
    """
    x, present = samples, np.ones(kernel.shape)
    if (absent := np.isnan(samples)).any():
        x, present = np.where(absent, 0.0, samples), 1.0 - absent
    with np.errstate(all="ignore"):
        count, turning = total(present), present * kernel
        mean, lean = (with_offset * total(terms) / count for terms in (x, turning))
        y = total(x * kernel) / count - mean * lean
        p, q = 1 - np.abs(lean) ** 2, total(turning * kernel) / count - lean**2
        spread, variance = p**2 - np.abs(q) ** 2, total(x * x) / count - mean**2
        half = (y * p - y.conj() * q) / spread
        offset, residual = mean - 2 * (half * lean.conj()).real, 2 * (half * y.conj()).real
        residual = (variance - residual).clip(0)
        is_determined = np.broadcast_to(spread > _LEAST_SPREAD, half.shape)
        return SineFit(2**0.5 * half, offset, residual, variance, is_determined)


def fit_sine(
    samples: Floats,
    seconds: Floats,
    hz: float,
    *,
    skew_s: Floats | float = 0.0,
    weights: Floats | float = 1.0,
    with_offset: bool = True,
) -> SineFit:
    """Fit one window of samples, which need not be even. Angles are those of a cosine at time 0.

    `skew_s` is how much later than `seconds` each channel was sampled (C37.111-2013, 7.4.4).
    """
    kernel = np.exp(-2j * np.pi * hz * seconds)
    fit = fit_windows(samples, kernel, lambda terms: (terms * weights).sum(-1), with_offset)
    return replace(fit, phasor=fit.phasor * np.exp(-2j * np.pi * hz * skew_s))


def fit_decaying(samples: Floats, seconds: Floats, hz: float) -> tuple[Phasors, Floats]:
    """Return each channel's phasor free of a decaying DC offset, and the samples' residuals.

    The model is that of `fit_sine` plus k * exp(-t / tau), with the best of several tau or none.
    k is the regression of the samples' residual on the exponential's (Frisch-Waugh theorem).
    `samples` is (channels, samples), with none missing. Over a single cycle a full offset whose tau
    lies between two of those tried can leave an error of 3 %.
    """

    def split(series: Floats, with_offset: bool) -> tuple[Phasors, Floats]:
        fit = fit_sine(series, seconds, hz, with_offset=with_offset)
        return fit.phasor, series - fit.at(seconds, hz)

    age = (seconds - seconds[0]) * hz
    # Within one cycle an offset and a constant together could pass for part of the sine wave.
    steady, steady_rest = split(samples, True)
    phasors, rest = (steady, steady_rest) if age[-1] > 1.4 else split(samples, False)
    leaks, decays = split(np.exp(-age / _DECAYS[:, None]), age[-1] > 1.4)
    sizes = (decays @ rest.T) / (decays**2).sum(axis=-1, keepdims=True)
    options = np.vstack([[steady], phasors - sizes * leaks[:, None]])
    rests = np.vstack([[steady_rest], rest - sizes[..., None] * decays[:, None]])
    best = (rests**2).sum(axis=-1).argmin(axis=0), np.arange(len(samples))
    return options[best], rests[best]


def wrapped(degrees: Floats) -> Floats:
    """Return the same angles between -180 and 180 degrees."""
    return (degrees + 180) % 360 - 180
