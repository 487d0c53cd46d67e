"""The amplitude of a swing within a band, on a channel of a real or computed PMU."""

from recorder.dsp.arrays import Floats
from recorder.dsp.swing import swing_amplitude, swing_reach
from recorder.engine.measures.measure import Inputs, Measure, Settings


def _reach(settings: Settings, rate_hz: float) -> int:
    return swing_reach(settings.band[0] / rate_hz, settings.band[1] / rate_hz)


def _amplitude(x: Inputs) -> Floats:
    low, high = (hertz / (x.per_cycle * x.nominal_hz) for hertz in x.settings.band)
    return swing_amplitude(x.samples, low, high, x.settings.threshold / 4, x.settings.is_angle)


MEASURE = Measure(
    "oscillation",
    "channel",
    _amplitude,
    keys=("band",),
    history=lambda _: 0,
    reach=_reach,
    of_phasor="any",
)
