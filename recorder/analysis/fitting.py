"""Phasors from the samples themselves, by least squares, free of the decaying DC offset."""

from dataclasses import dataclass

import numpy as np

from recorder.analysis.waves import Floats, Phasors, Wave

# Time constants of the offset, in cycles: X/R from 1 to 100.
_DECAYS = (0.16, 0.28, 0.5, 0.9, 1.6, 3, 6, 16)
_MOST_SAMPLES = 1000


@dataclass(frozen=True)
class Fit:
    """Per phase: the RMS phasor, its second harmonic, the RMS of the rest, the largest sample."""

    phasors: Phasors
    second: Floats
    rest: Floats
    peak: Floats
    samples: int

    @property
    def error(self) -> Floats:
        """The standard error of each phasor."""
        return np.asarray(self.rest * (2 / self.samples) ** 0.5)

    @property
    def rms(self) -> Floats:
        return np.abs(self.phasors)


def sines(times: Floats, hz: float) -> Floats:
    """Return the columns cosine, minus sine and one."""
    angle = 2 * np.pi * hz * times
    return np.column_stack([np.cos(angle), -np.sin(angle), np.ones(len(times))])


def fit(wave: Wave, start: float, stop: float, hz: float, decaying: bool = False) -> Fit | None:
    """Fit the samples of an interval, or return None if too many are missing.

    Angles are those at time 0, so fits of one record at one frequency can be subtracted.
    """
    rows = wave.rows(start, stop)
    times, values = wave.times[rows], wave.values[:, rows].T
    present = ~np.isnan(values).any(axis=1)
    if present.sum() < max(3, 0.7 * len(times)):
        return None
    step = len(times) // _MOST_SAMPLES + 1
    times, values = times[present][::step], values[present][::step]
    if (times[-1] - times[0]) * hz < 0.45:
        return None
    steady = sines(times, hz)
    bases = [steady]
    if decaying and len(times) >= 8:
        age = (times - times[0]) * hz
        # Within one cycle an offset and a constant together could pass for part of the sine wave.
        kept = steady if age[-1] > 1.4 else steady[:, :2]
        bases += [np.column_stack([kept, np.exp(-age / decay)]) for decay in _DECAYS]
    weights = [np.linalg.lstsq(basis, values, rcond=None)[0] for basis in bases]
    left = np.array([values - basis @ each for basis, each in zip(bases, weights, strict=True)])
    best = (left**2).sum(axis=1).argmin(axis=0)
    rest = left[best, :, np.arange(3)]
    phasors = np.array([complex(*weights[n][:2, phase]) for phase, n in enumerate(best)])
    skews = np.array([channel.skew_us for channel in wave.phases.channels]) / 1e6
    return Fit(
        phasors / 2**0.5 * np.exp(-2j * np.pi * hz * skews),
        2**0.5 * np.abs(rest @ np.exp(-4j * np.pi * hz * times)) / len(times),
        rest.std(axis=1),
        np.abs(values).max(axis=0),
        len(times),
    )
