"""Phasors from the samples themselves, by least squares, free of the decaying DC offset."""

from dataclasses import dataclass

import numpy as np

from recorder.analysis.waves import Wave
from recorder.dsp.arrays import Floats, Phasors
from recorder.dsp.phasor import fit_decaying, fit_sine

_MOST_SAMPLES = 1000


@dataclass(frozen=True)
class Fit:
    """Per phase: the RMS phasor, its second harmonic, the RMS of the rest, the largest sample.

    `residual_rest` is the RMS of what A + B + C holds beside its fundamental and DC offset.
    """

    phasors: Phasors
    second: Floats
    rest: Floats
    peak: Floats
    samples: int
    residual_rest: float

    @property
    def error(self) -> Floats:
        """The standard error of each phasor."""
        return np.asarray(self.rest * (2 / self.samples) ** 0.5)

    @property
    def rms(self) -> Floats:
        return np.abs(self.phasors)


def fit(wave: Wave, start: float, stop: float, hz: float, decaying: bool = False) -> Fit | None:
    """Fit the samples of an interval, or return None if too many are missing.

    Angles are those at time 0, so fits of one record at one frequency can be subtracted.
    """
    rows = wave.rows(start, stop)
    times, values = wave.times[rows], wave.values[:, rows]
    present = ~np.isnan(values).any(axis=0)
    if present.sum() < max(3, 0.7 * len(times)):
        return None
    step = len(times) // _MOST_SAMPLES + 1
    times, values = times[present][::step], values[:, present][:, ::step]
    if (times[-1] - times[0]) * hz < 0.45:
        return None
    if decaying and len(times) >= 8:
        phasors, rest = fit_decaying(values, times, hz)
    else:
        steady = fit_sine(values, times, hz)
        phasors, rest = steady.phasor, values - steady.at(times, hz)
    skews = np.array([channel.skew_us for channel in wave.phases.channels]) / 1e6
    if wave.two_cts:
        skews = np.linspace(skews[0], skews[-1], 3)
    return Fit(
        phasors * np.exp(-2j * np.pi * hz * skews),
        2**0.5 * np.abs(rest @ np.exp(-4j * np.pi * hz * times)) / len(times),
        rest.std(axis=1),
        np.abs(values).max(axis=1),
        len(times),
        float(rest.sum(axis=0).std()),
    )
