from dataclasses import replace

import numpy as np
import pytest

from recorder.comtrade.model import DataType
from recorder.engine.triggers.binding import bind
from tests.engine.bench import RATE, blocks, relabelled, run, sine, three_phase, triggers
from tests.engine.measures.test_tracked import BAY, recorded

Z = {"measure": "impedance"}


def line(seconds, hertz=50):
    """Return a line of 120 ohms: the currents, then the voltages."""
    amps, volts = (three_phase(seconds, hertz, (s, a, 1, 1)) for s, a in ((500, -30), (60000, 0)))
    return np.array([*amps, *volts])


@pytest.mark.parametrize(
    ("data_type", "dtype", "within"),
    [
        (DataType.BINARY, np.int16, 0.15),
        (DataType.BINARY32, np.int32, 0.01),
        (DataType.FLOAT32, np.float32, 0.01),
    ],
)
def test_derived_channel_is_in_primary_ohms_in_every_type_of_file(data_type, dtype, within):
    ct = {"a": 0.05 / 240, "primary": 1200, "secondary": 5, "is_primary": False}
    channels = [(n, "A", ct) if unit == "A" else (n, "kV", {"a": 0.004}) for n, unit in BAY]
    limits = {"min": -32767, "max": 32767}
    channels = [(name, unit, more | limits) for name, unit, more in channels]
    stream = [
        replace(block, raw=np.rint(block.raw / np.repeat([50, 4000], 3)).astype(dtype))
        for block in relabelled(blocks(*line(0.8, 48)), *channels, data_type=data_type)
    ]
    file = recorded(stream, {"Z": Z})
    assert file.values("bay.Z") == pytest.approx(120, abs=within)
    assert file.end.layout.streams[1].analog[0].unit == "ohm"


def test_fault_between_two_phases_reads_the_impedance_of_their_loop():
    waves = line(2)
    waves[:3] = [0 * sine(2), sine(2, 2000), -sine(2, 2000)]
    waves[4:] = [-waves[3] / 2 + 5 * waves[1], -waves[3] / 2 + 5 * waves[2]]
    file = recorded(relabelled(blocks(*waves), *BAY), {"Z": Z})
    assert file.values("bay.Z") == pytest.approx(5, abs=0.001)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("voltage_when_open", [0, 1])
def test_open_line_fires_nothing_and_closing_it_onto_a_fault_does(noise, voltage_when_open):
    waves, scale = line(8), np.ones((6, 8 * RATE))
    scale[:3], scale[3:] = 0, voltage_when_open
    for at in (2 * RATE, 6 * RATE):
        scale[:, at : at + 320] = [[8], [8], [8], [0.5], [0.5], [0.5]]
    waves = waves * scale + np.random.default_rng(0).normal(0, noise, waves.shape)
    window = {"pre": "100 ms", "post": "200 ms"}
    result = run(relabelled(blocks(*waves), *BAY), window, t=Z | {"below": "20 ohm"})
    assert [file.window[1] // 80 for file in result.files] == [100, 300]


@pytest.mark.parametrize(("least", "fires"), [("1 A", 1), ("5 A", 0)])
def test_current_below_the_least_magnitude_counts_as_none(least, fires):
    waves = sine(2, 0, steps=[(1, 2)]), sine(2, 10)
    stream = relabelled(blocks(*waves), ("I", "A"), ("V", "V"))
    assert len(run(stream, t=Z | {"below": "20", "least_magnitude": least}).files) == fires


@pytest.mark.parametrize(
    ("keys", "ohms"),
    [
        ({"below": "1.2 kΩ"}, 1200),
        ({"below": "30 Ohms"}, 30),
        ({"below": "50 %", "nominal": "120 ohm"}, 60),
        ({"below": "6 ohm", "values": "secondary"}, 6 * 1100 / 240),
    ],
)
def test_threshold(keys, ohms):
    ct, vt = {"primary": 1200, "secondary": 5}, {"primary": 110000, "secondary": 100}
    [block] = relabelled(blocks(sine(0.1), sine(0.1)), ("I", "A", ct), ("V", "V", vt))
    [binding] = bind(*triggers(t=Z | keys), block.stream)
    assert binding.threshold == pytest.approx(ohms)
