"""The power-frequency content of sampled waveforms."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def fit_sine(seconds: Floats, values: Floats, hz: float) -> tuple[Floats, Floats]:
    """Return each column's amplitude at `hz`, and the share of its variance that this explains."""
    angle = 2 * np.pi * hz * seconds
    basis = np.column_stack([np.cos(angle), np.sin(angle), np.ones(len(angle))])
    weights = np.linalg.lstsq(basis, values, rcond=None)[0]
    variance, left = values.var(axis=0), (values - basis @ weights).var(axis=0)
    share = np.divide(variance - left, variance, out=np.zeros_like(left), where=variance > 0)
    return np.hypot(weights[0], weights[1]), share
