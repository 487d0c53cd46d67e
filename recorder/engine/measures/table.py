"""The table of measures. Configuration, triggers and derived channels know of no other."""

from importlib import import_module

import numpy as np

from recorder.core import MILLISECOND
from recorder.dsp.arrays import Floats, cycle_length
from recorder.dsp.circuit import complex_power, sequence
from recorder.dsp.frequency import frequency_history, sliding_frequency
from recorder.dsp.phasor import LEAST_FUNDAMENTAL
from recorder.dsp.ranges import frequency_range, rms_range, value_range
from recorder.dsp.rms import sliding_rms
from recorder.engine.measures.measure import FullScale, Inputs, Measure


def _unbalance(x: Inputs) -> Floats:
    """Return 100 * |X2| / |X1| (IEC 61000-4-30), undefined on a dead or noisy line."""
    positive, negative = (np.abs(sequence(x.wave.phasor, n)) for n in (1, 2))
    live = (np.abs(x.wave.phasor) ** 2 - LEAST_FUNDAMENTAL * x.wave.power).sum(axis=-2) > 0
    live &= positive > x.settings.least
    return np.asarray(100 * negative / np.where(live, positive, np.nan))


def _harmonic(x: Inputs) -> Floats:
    return x.wave.harmonic(x.settings.order)


def _thd(x: Inputs) -> Floats:
    return x.wave.per_cent(x.wave.distortion, x.settings.least)


def _per_cent(scale: FullScale) -> float:
    return 1e-4 if scale.is_32_bit else 1e-2


def _watts(scale: FullScale) -> float:
    """At 100 W a count 32 bits hold 214 GW, so a coarser one is never needed."""
    watts = scale.phases * scale.volts * scale.amps / scale.counts
    return min(watts, 100.0) if scale.is_32_bit else watts


def _from_file(name: str) -> Measure:
    """Return the `MEASURE` of a module of this package."""
    measure: Measure = import_module(f"{__package__}.{name}").MEASURE
    return measure


_LEAST = ("least_magnitude",)
VALUE = Measure(
    "value",
    "channel",
    lambda x: x.samples,
    history=lambda _: 0,
    screen=value_range,
    of_phasor="any",
)
RMS = Measure(
    "rms",
    "channel",
    lambda x: sliding_rms(x.samples, x.per_cycle),
    history=lambda per_cycle: cycle_length(per_cycle) - 1,
    screen=rms_range,
    of_phasor="magnitude",
)
FREQUENCY = Measure(
    "frequency",
    "channel",
    lambda x: x.nominal_hz * sliding_frequency(x.samples, x.per_cycle),
    "Hz",
    lambda scale: 1e-6 if scale.is_32_bit else 1e-3,
    history=frequency_history,
    screen=frequency_range,
    window_ns=200 * MILLISECOND,
    of_phasor="frequency",
)
_RELATIVE_HARMONIC = Measure(
    "harmonic",
    "channel",
    lambda x: x.wave.per_cent(_harmonic(x), x.settings.least),
    "%",
    _per_cent,
    keys=("order", *_LEAST),
)

_TABLE = (
    VALUE,
    RMS,
    FREQUENCY,
    Measure("fundamental", "channel", lambda x: np.abs(x.wave.phasor), of_phasor="any"),
    Measure("step", "channel", lambda x: x.wave.step),
    Measure("harmonic", "channel", _harmonic, keys=("order",), relative=_RELATIVE_HARMONIC),
    Measure("thd", "channel", _thd, "%", _per_cent, keys=_LEAST),
    Measure("positive_sequence", "set", lambda x: np.abs(sequence(x.wave.phasor, 1))),
    Measure("negative_sequence", "set", lambda x: np.abs(sequence(x.wave.phasor, 2))),
    Measure("zero_sequence", "set", lambda x: np.abs(sequence(x.wave.phasor, 0))),
    Measure("unbalance", "set", _unbalance, "%", _per_cent, keys=_LEAST),
    Measure(
        "active_power", "circuit", lambda x: complex_power(*x.circuit).real, "W", _watts, (1, 1)
    ),
    Measure(
        "reactive_power", "circuit", lambda x: complex_power(*x.circuit).imag, "var", _watts, (1, 1)
    ),
    _from_file("impedance"),
    _from_file("oscillation"),
    Measure("angle", "channel", VALUE.compute, history=VALUE.history, of_phasor="angle"),
)
MEASURES = {measure.name: measure for measure in _TABLE}
