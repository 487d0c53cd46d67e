"""The power-frequency content of sampled waveforms."""

import numpy as np

from recorder.comtrade.record import Record
from recorder.dsp.phasor import fit_sine

LINE_FREQUENCIES_HZ = (50.0, 60.0, 16.7)
#: The sample rates that belong to one line frequency. 4800 and 14400 are used with both.
FREQUENCY_OF_RATE: dict[float, float] = {4000: 50.0, 12800: 50.0, 5760: 60.0, 15360: 60.0}

_OPENING_NS = 100_000_000
_CLEAN = 0.9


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
    fits = {hz: fit_sine(np.clip(counts.T, -1e100, 1e100), seconds, hz) for hz in (50.0, 60.0)}
    clean = {hz: np.flatnonzero(fit.explained > _CLEAN).tolist() for hz, fit in fits.items()}
    other, hz = sorted(clean, key=lambda hz: len(clean[hz]))
    if len(clean[hz]) <= 2 * len(clean[other]):
        return None
    return hz, {n: 2**0.5 * float(abs(fits[hz].phasor[n])) for n in clean[hz]}
