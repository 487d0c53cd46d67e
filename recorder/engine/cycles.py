"""Measures over the signal's own cycle, which hold their accuracy off the nominal frequency.

A mean over exactly one turn of the fundamental removes DC and every harmonic. A turn is not a
whole number of samples, so a little is left of the high ones; where that matters the mean is taken
twice. Like all measures, these depend on earlier samples alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from recorder.dsp.phasor import SineFit, fit_windows
from recorder.engine.measures import LEAST_FUNDAMENTAL, LEAST_SAMPLES, LEAST_SPREAD, Values

Phasors = NDArray[np.complex128]

#: The most turns that a measure looks back: two, and one more to fill a hole from.
DEEPEST_TURNS = 3
_THIRD = np.exp(2j * np.pi / 3)


class Wave:
    """One channel's samples, and the part of a turn that the fundamental makes in each."""

    def __init__(self, samples: Values, steps: Values, skew_samples: float = 0.0) -> None:
        self._steps, self._skew_samples = steps, skew_samples
        self._turns = np.cumsum(steps)
        # A turn ago lies between samples; the margin keeps a whole number clear of rounding.
        ago = np.interp(self._turns - 1, self._turns, np.arange(len(steps)))
        self._ago = (ago + 0.01).astype(np.int64).clip(1, len(steps) - 3)
        x = ago - self._ago
        self._weights = {
            -1: -x * (x - 1) * (x - 2) / 6,
            1: -(x + 1) * x * (x - 2) / 2,
            2: (x + 1) * x * (x - 1) / 6,
        }
        self._samples, self._absent = samples, np.isnan(samples)
        self._given, self._unfilled = samples, None
        self._harmonics: dict[int, Values] = {}
        if self._absent.any():
            # The previous cycle stands in, so that lost frames do not look like distortion.
            filled = np.where(self._absent, self._before(samples), samples)
            self._unfilled = np.isnan(filled)
            self._samples = np.where(self._unfilled, 0.0, filled)

    def _before(self, series: NDArray[Any]) -> NDArray[Any]:
        """Return the series one turn earlier, by a cubic through the four nearest samples."""
        near = series[self._ago]
        earlier: NDArray[Any] = near + sum(
            weight * (series[self._ago + by] - near) for by, weight in self._weights.items()
        )
        return earlier

    def _mean(self, series: NDArray[Any]) -> NDArray[Any]:
        totals = np.cumsum(series * self._steps)
        mean: NDArray[Any] = totals - self._before(totals)
        return mean

    def _in_turn(self, series: NDArray[Any]) -> NDArray[Any]:
        """Return the plain sum of every sample that `_mean` touches. No weight is negative."""
        totals = np.cumsum(series)
        sums: NDArray[Any] = totals - totals[self._ago - 1]
        return sums

    @cached_property
    def _doubt(self) -> NDArray[np.bool_] | None:
        """Where the previous cycle cannot stand in for what is lost. None if that is nowhere."""
        if self._unfilled is None:
            return None
        doubt = self._in_turn(self._unfilled) > 0
        doubt |= self._in_turn(self._absent) * self._steps > 0.501
        return doubt

    def _known(self, series: NDArray[Any]) -> NDArray[Any]:
        """Return the series, undefined where its last two turns hold too little."""
        if self._doubt is None:
            return series
        return np.where(self._in_turn(self._doubt) > 0, np.nan, series)

    @cached_property
    def _fit(self) -> SineFit:
        return fit_windows(self._given, self._backwards, self._mean)

    @cached_property
    def _backwards(self) -> Phasors:
        backwards: Phasors = np.exp(-2j * np.pi * self._turns)
        return backwards

    @cached_property
    def _still(self) -> Phasors:
        """The fundamental's RMS phasor, which stands still in steady state."""
        return self._mean(self._samples * self._backwards * 2**0.5)

    @cached_property
    def phasor(self) -> Phasors:
        """The fundamental's RMS phasor, turning, so that those of two channels can be compared."""
        still = self._still
        if self._doubt is not None:
            places = np.arange(len(still))
            gaps = places - np.maximum.accumulate(np.where(self._absent, -len(still), places))
            spread = self._in_turn((gaps + 1) * self._steps > 0.21) == 0
            spread &= self._in_turn(~self._absent) >= LEAST_SAMPLES
            fitted = np.where(spread & (self._fit.spread > LEAST_SPREAD), self._fit.phasor, np.nan)
            still = np.where(self._doubt, fitted, still)
        turning = still * self._backwards.conj()
        if self._skew_samples:
            turning *= np.exp(-2j * np.pi * self._steps * self._skew_samples)
        return turning

    @cached_property
    def power(self) -> Values:
        """Roughly the mean square, to tell a signal from noise."""
        power = self._in_turn(self._samples**2 * self._steps)
        if self._doubt is None:
            return power
        # A few samples of noise fit a sine by chance, so what the fit leaves counts for more.
        weight = 200 / np.maximum(self._in_turn(~self._absent) - 4, 1)
        return np.where(self._doubt, self._fit.mean_square + weight * self._fit.residual, power)

    @property
    def step(self) -> Values:
        return self._known(np.abs(self._still - self._before(self._still)))

    def harmonic(self, order: int) -> Values:
        """Return the RMS of a harmonic, undefined where the sample rate cannot carry it."""
        if order not in self._harmonics:
            once = self._mean(self._samples * self._backwards**order) * 2**0.5
            size = np.where(self._steps * order < 0.5, np.abs(self._mean(once)), np.nan)
            self._harmonics[order] = self._known(size)
        return self._harmonics[order]

    @property
    def distortion(self) -> Values:
        """The RMS of all but DC and the fundamental."""
        direct = self._mean(self._mean(self._samples))
        rest = self._mean(self._mean(self._samples**2)) - direct**2 - self.harmonic(1) ** 2
        size: Values = np.sqrt(np.maximum(rest, 0))
        return size

    def per_cent(self, part: Values, least: float) -> Values:
        """Return a part in per cent of the fundamental, undefined on a dead or noisy line."""
        whole = self.harmonic(1)
        power = self._in_turn(self._in_turn(self._samples**2 * self._steps) * self._steps)
        live = (whole**2 > LEAST_FUNDAMENTAL * power) & (whole > least)
        return 100 * part / np.where(live, whole, np.nan)


@dataclass(frozen=True)
class Tracked:
    """One of `KINDS`, with its settings. Equal ones of the same channels are computed once."""

    name: str
    order: int = 1
    #: A ratio is undefined unless what it is a ratio to is larger than this.
    least: float = 0.0
    #: For a power, the watts in the product of one unit of voltage and one of current.
    factor: float = 1.0

    def compute(self, waves: list[Wave]) -> Values:
        return KINDS[self.name].compute(waves, self)

    @property
    def unit(self) -> str | None:
        return KINDS[self.name].unit


@dataclass(frozen=True)
class Kind:
    """`takes` a channel, a set (A, B, C), or a circuit (its voltages, then its currents)."""

    takes: Literal["channel", "set", "circuit"]
    compute: Callable[[list[Wave], Tracked], Values]
    #: None for the channel's own unit.
    unit: str | None = None


def _sequence(waves: list[Wave], number: int) -> Values:
    a, b, c = (wave.phasor for wave in waves)
    size: Values = np.abs(a + b * _THIRD**number + c * _THIRD ** (2 * number)) / 3
    return size


def _unbalance(waves: list[Wave], measure: Tracked) -> Values:
    positive = _sequence(waves, 1)
    fundamental = sum(np.abs(wave.phasor) ** 2 for wave in waves)
    live = fundamental > LEAST_FUNDAMENTAL * sum(wave.power for wave in waves)
    live &= positive > measure.least
    return 100 * _sequence(waves, 2) / np.where(live, positive, np.nan)


def _power(waves: list[Wave], measure: Tracked) -> Phasors:
    voltages, currents = waves[: len(waves) // 2], waves[len(waves) // 2 :]
    phases = [v.phasor * i.phasor.conj() for v, i in zip(voltages, currents, strict=True)]
    total: Phasors = measure.factor * np.sum(phases, axis=0)
    return total


#: What `harmonic` becomes when it is asked for in per cent of the fundamental.
RELATIVE_HARMONIC = "relative harmonic"

KINDS = {
    "fundamental": Kind("channel", lambda waves, _: np.abs(waves[0].phasor)),
    "step": Kind("channel", lambda waves, _: waves[0].step),
    "harmonic": Kind("channel", lambda waves, m: waves[0].harmonic(m.order)),
    RELATIVE_HARMONIC: Kind(
        "channel", lambda waves, m: waves[0].per_cent(waves[0].harmonic(m.order), m.least), "%"
    ),
    "thd": Kind("channel", lambda waves, m: waves[0].per_cent(waves[0].distortion, m.least), "%"),
    "positive_sequence": Kind("set", lambda waves, _: _sequence(waves, 1)),
    "negative_sequence": Kind("set", lambda waves, _: _sequence(waves, 2)),
    "zero_sequence": Kind("set", lambda waves, _: _sequence(waves, 0)),
    "unbalance": Kind("set", _unbalance, "%"),
    "active_power": Kind("circuit", lambda waves, m: _power(waves, m).real, "W"),
    "reactive_power": Kind("circuit", lambda waves, m: _power(waves, m).imag, "var"),
}
