"""Phasors and harmonics over the signal's own cycle, which stay accurate off nominal frequency.

A mean over exactly one turn of the fundamental removes DC and every harmonic. A turn is not a
whole number of samples, so a little is left of the high ones; where that matters the mean is taken
twice. Each value depends on earlier samples alone, at most `DEEPEST_TURNS` back.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.phasor import LEAST_FUNDAMENTAL, LEAST_PER_CYCLE, SineFit, fit_windows

#: Two turns, and one more to fill a hole from.
DEEPEST_TURNS = 3


class TrackedWave:
    """Samples, and `steps`: the part of a turn that the fundamental makes in each of them.

    Every result has the shape of `samples`, and is computed once.
    """

    def __init__(self, samples: Floats, steps: Floats, skew_samples: Floats | float = 0.0) -> None:
        self.samples, self._steps, self._skew_samples = samples, steps, skew_samples
        # The channels are laid end to end, so that one index serves them all.
        turns, places = steps.cumsum(), np.arange(steps.size)
        self._turns, first = turns.reshape(steps.shape), places.reshape(steps.shape)[..., :1]
        # A turn ago lies between samples; the margin keeps a whole number clear of rounding.
        ago = np.interp(self._turns - 1, turns, places)
        self._ago = (ago + 0.01).astype(np.int64).clip(first + 1, first + steps.shape[-1] - 3)
        x = (ago - self._ago).clip(-1)
        self._weights = {
            -1: -x * (x - 1) * (x - 2) / 6,
            1: -(x + 1) * x * (x - 2) / 2,
            2: (x + 1) * x * (x - 1) / 6,
        }
        self._filled, self._absent = samples, np.isnan(samples)
        self._harmonics: dict[int, Floats] = {}
        #: Where the previous cycle cannot stand in for what is lost. None if nothing is lost.
        self._sparse: NDArray[np.bool_] | None = None
        if self._absent.any():
            # The previous cycle stands in, so that lost frames do not look like distortion.
            filled = np.where(self._absent, self._turn_ago(samples), samples)
            self._filled = np.where(unfilled := np.isnan(filled), 0.0, filled)
            sparse = (self._sum(unfilled) > 0) | (self._sum(self._absent) * steps > 0.501)
            self._sparse = sparse if sparse.any() else None

    def _turn_ago(self, series: NDArray[Any]) -> NDArray[Any]:
        """Return the series one turn earlier, by a cubic through the four nearest samples."""
        near = series.take(self._ago)
        bends = (w * (series.take(self._ago + by) - near) for by, w in self._weights.items())
        return np.asarray(near + sum(bends))

    def mean(self, series: NDArray[Any]) -> NDArray[Any]:
        """Return the mean over the last turn of a series that has no NaN."""
        totals = np.cumsum(series * self._steps, axis=-1)
        return np.asarray(totals - self._turn_ago(totals))

    def _sum(self, series: NDArray[Any]) -> NDArray[Any]:
        """Return the plain sum of every sample that `mean` touches. No weight is negative."""
        totals = np.cumsum(series, axis=-1)
        return np.asarray(totals - totals.take(self._ago - 1))

    def _unless_sparse(self, series: Floats) -> Floats:
        """Return the series, undefined where its last two turns hold too little."""
        if self._sparse is None:
            return series
        return np.where(self._sum(self._sparse) > 0, np.nan, series)

    @cached_property
    def _kernel(self) -> Phasors:
        return np.asarray(np.exp(-2j * np.pi * self._turns))

    @cached_property
    def _dft(self) -> Phasors:
        """sqrt(2) * mean(x * kernel): what `fit_windows` comes to over a whole turn."""
        return self.mean(self._filled * self._kernel * 2**0.5)

    @cached_property
    def _fit(self) -> SineFit:
        return fit_windows(self.samples, self._kernel, self.mean)

    @cached_property
    def _energy(self) -> Floats:
        return self._sum(self._filled**2 * self._steps)

    @cached_property
    def phasor(self) -> Phasors:
        """The fundamental's phasor at the time of each sample, free of the channel's skew."""
        still = self._dft
        if self._sparse is not None:
            places = np.arange(still.shape[-1])
            last = np.maximum.accumulate(np.where(self._absent, -len(places), places), axis=-1)
            spread = self._sum((places - last + 1) * self._steps > 1.05 / LEAST_PER_CYCLE) == 0
            spread &= (self._sum(~self._absent) >= LEAST_PER_CYCLE) & self._fit.is_determined
            still = np.where(self._sparse, np.where(spread, self._fit.phasor, np.nan), still)
        turning = still * self._kernel.conj()
        if np.any(self._skew_samples):
            turning *= np.exp(-2j * np.pi * self._steps * self._skew_samples)
        return turning

    @cached_property
    def power(self) -> Floats:
        """Roughly the mean square. Compare the fundamental with it to tell a signal from noise."""
        if self._sparse is None:
            return self._energy
        # A few samples of noise fit a sine by chance, so what the fit leaves counts for more.
        penalty = self._fit.residual * 200 / np.maximum(self._sum(~self._absent) - 4, 1)
        return np.where(self._sparse, self._fit.mean_square + penalty, self._energy)

    @property
    def step(self) -> Floats:
        """|X(t) - X(t - T)|: how far the phasor is from that of the cycle before."""
        return self._unless_sparse(np.abs(self._dft - self._turn_ago(self._dft)))

    def harmonic(self, order: int) -> Floats:
        """Return sqrt(2) * |mean(x * kernel^order)|, undefined from half the sample rate up."""
        if order not in self._harmonics:
            once = self.mean(self._filled * self._kernel**order) * 2**0.5
            size = np.where(self._steps * order < 0.5, np.abs(self.mean(once)), np.nan)
            self._harmonics[order] = self._unless_sparse(size)
        return self._harmonics[order]

    @property
    def distortion(self) -> Floats:
        """sqrt(RMS^2 - DC^2 - fundamental^2), the numerator of THD in IEEE 1459 but for DC."""
        direct = self.mean(self.mean(self._filled))
        rest = self.mean(self.mean(self._filled**2)) - direct**2 - self.harmonic(1) ** 2
        return np.asarray(np.sqrt(np.maximum(rest, 0)))

    def per_cent(self, part: Floats, least: float) -> Floats:
        """Return a part in per cent of a fundamental above `least`, undefined on a dead line."""
        whole = self.harmonic(1)
        live = whole**2 > LEAST_FUNDAMENTAL * self._sum(self._energy * self._steps)
        return 100 * part / np.where(live & (whole > least), whole, np.nan)
