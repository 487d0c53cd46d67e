"""The apparent impedance of a circuit, in primary ohms."""

import numpy as np

from recorder.dsp.arrays import Floats
from recorder.dsp.circuit import impedance, line_to_line
from recorder.engine.measures.measure import FullScale, Inputs, Measure

#: What a circuit without current reads. It is a value, so that a trigger rearms on a dead line.
OPEN_OHMS = 1e6
#: Noise over noise could be any impedance, so this share of V or of I must be the fundamental.
_LEAST_SHARE = 0.5


def _smallest_loop(x: Inputs) -> Floats:
    """Return the least |V| / |I| of the phases and, where there are three, of their pairs."""
    volts, amps = x.circuit
    dead = np.all([np.abs(w.phasor) ** 2 <= _LEAST_SHARE * w.power for w in x.waves], axis=0)
    dead |= np.abs(x.waves[1].phasor) <= x.settings.least
    ohms = np.where(dead, OPEN_OHMS, impedance(volts, amps, OPEN_OHMS))
    if volts.shape[-2] == 3:
        pairs = impedance(line_to_line(volts), line_to_line(amps), OPEN_OHMS)
        ohms = np.fmin(ohms, np.where(dead | np.roll(dead, -1, axis=-2), OPEN_OHMS, pairs))
    return np.asarray(np.fmin.reduce(ohms, axis=-2))


def _count(scale: FullScale) -> float:
    """32 bits hold 214 kilohms; 16 hold full-scale voltage over 1 % of full-scale current."""
    return 1e-4 if scale.is_32_bit else 100 * scale.volts / scale.amps / scale.counts


MEASURE = Measure(
    "impedance", "circuit", _smallest_loop, "ohm", _count, (1, -1), ("least_magnitude",)
)
