"""Signs of series capacitors in a fault current.

In a circuit of R and L, a fault current's offset decays without changing sign. A series capacitor
turns the offset into a swing at f * sqrt(Xc / Xl), which is below the power frequency.
"""

import numpy as np

from recorder.dsp.arrays import Floats

#: The swing's frequency against the power frequency, for Xc / Xl from 3 % to 65 %.
_SWINGS = np.arange(0.18, 0.82, 0.07)
_DECAY_CYCLES = (0.4, 1.0, 3.0, 12.0)
_SHORTEST_CYCLES = 1.6


def swing(amps: Floats, seconds: Floats, hz: float) -> float:
    """Return the RMS that a slow swing explains and an offset does not, against the current's.

    The offset is given a fundamental that grows or fades too, as it does when an arc changes.
    """
    turns = (seconds - seconds[0]) * hz
    if turns[-1] < _SHORTEST_CYCLES:
        return 0.0
    sine = [np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]

    def left(*others: Floats) -> float:
        basis = np.transpose([*sine, *others])
        return float(((amps.T - basis @ np.linalg.lstsq(basis, amps.T)[0]) ** 2).sum())

    fadings = [np.exp(-turns / cycles) for cycles in _DECAY_CYCLES]
    by_offset = min(left(each, turns * each, *(turns * sine)) for each in fadings[1:])
    by_swing = min(
        left(each * np.cos(angles), each * np.sin(angles), *(turns * sine))
        for each in fadings
        for angles in 2 * np.pi * np.outer(_SWINGS, turns)
    )
    return float(np.sqrt(max(by_offset - by_swing, 0) / (amps**2).sum()))
