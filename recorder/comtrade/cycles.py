"""The power-frequency content of sampled waveforms."""

import numpy as np

from recorder.comtrade.interpolate import Floats
from recorder.comtrade.record import Record

LINE_FREQUENCIES_HZ = (50.0, 60.0, 16.7)
#: The sample rates that belong to one line frequency. 4800 and 14400 are used with both.
FREQUENCY_OF_RATE: dict[float, float] = {4000: 50.0, 12800: 50.0, 5760: 60.0, 15360: 60.0}

_OPENING_NS = 100_000_000
_CLEAN = 0.9


def fit_sine(seconds: Floats, values: Floats, hz: float) -> tuple[Floats, Floats]:
    """Return each column's amplitude at `hz`, and the share of its variance that this explains."""
    angle = 2 * np.pi * hz * seconds
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    weights = np.linalg.lstsq(basis, values, rcond=None)[0]
    variance, left = values.var(axis=0), (values - basis @ weights).var(axis=0)
    share = np.divide(variance - left, variance, out=np.zeros_like(left), where=variance > 0)
    return np.hypot(weights[0], weights[1]), share


def opening_waves(record: Record) -> tuple[float, dict[int, float]] | None:
    """Return 50 or 60 Hz, whichever the record starts at, and the peak count of each clean wave.

    The first tenth of a second decides. It usually comes before the fault, and over it the two
    frequencies are orthogonal.
    """
    samples = int(np.searchsorted(record.times_ns, _OPENING_NS))
    rows = slice(0, samples, max(1, samples // 2000))
    seconds = record.times_ns[rows] / 1e9
    # It takes two cycles, and four samples in each, to tell the two apart.
    if not record.config.analog or seconds[-1] < 0.04 or samples < 240 * seconds[-1]:
        return None
    counts = np.where(record.missing[rows], 0, record.raw[rows]).astype(np.float64)
    fits = {hz: fit_sine(seconds, np.clip(counts, -1e100, 1e100), hz) for hz in (50.0, 60.0)}
    clean = {hz: np.flatnonzero(share > _CLEAN).tolist() for hz, (_, share) in fits.items()}
    other, hz = sorted(clean, key=lambda hz: len(clean[hz]))
    if len(clean[hz]) <= 2 * len(clean[other]):
        return None
    return hz, {n: float(fits[hz][0][n]) for n in clean[hz]}
