"""The live view's measures, and the demo's signal."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from recorder.analysis.summary import summarize
from recorder.comtrade import AnalogChannel, DataType, Rate, Record, StatusChannel
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import TimeQuality
from recorder.offline import simulation
from recorder.web.live.signals import signals
from tests.web import served


def block(channels, raw, rate=4000, status=(), **more):
    names = tuple(StatusChannel(name) for name in status)
    stream = Stream("bay", tuple(channels), names, DataType.FLOAT32, 50, **more)
    states = np.ones((len(raw), len(names)), bool)
    quality = TimeQuality(0, "")
    return Block(stream, 0, Grid(Fraction(rate)), np.float32(raw), states, quality)


def measures(blocks):
    found = signals(blocks)
    panels = found["panels"]
    return found, {c["number"]: (c["value"], c["angle"]) for p in panels for c in p["channels"]}


@pytest.mark.parametrize("hz", [47.3, 50, 51.1])
def test_rms_counts_harmonics_and_holds_off_nominal_and_across_a_gap(hz):
    turn = 2 * np.pi * hz * np.arange(481) / 4000 + 1
    current = 40 * np.sin(turn - np.radians(25)) + 9 * np.sin(5 * turn)
    raw = 2**0.5 * np.column_stack([current, 110 * np.sin(turn), 0 * turn])
    channels = [AnalogChannel("IA", "A"), AnalogChannel("VA", "kV"), AnalogChannel("VB", "kV")]
    whole = block(channels, raw)
    found, values = measures([whole.cut(0, 100), whole.cut(130, 481)])
    assert found["frequency"] == pytest.approx(hz, abs=0.001)
    assert values[1] == pytest.approx((41, -25), rel=0.01)
    assert (values[2], values[3]) == (pytest.approx((110_000, 0), rel=1e-5), (0, None))
    times, volts = np.array(found["traces"]["times"]), found["traces"]["analog"][1]["values"]
    assert volts == pytest.approx(110_000 * 2**0.5 * np.sin(2 * np.pi * hz * times), abs=100)


def test_angles_allow_for_a_channel_that_is_sampled_late():
    seconds = np.arange(481) / 4000
    raw = np.cos(2 * np.pi * 50 * np.column_stack([seconds, seconds + 500e-6]))
    channels = [AnalogChannel("VA", "V"), AnalogChannel("IA", "A", skew_us=500)]
    assert measures([block(channels, raw)])[1][2][1] == pytest.approx(0, abs=0.001)


def test_a_stream_with_only_every_third_sample_is_still_measured():
    raw = 100 * 2**0.5 * np.cos(2 * np.pi * 49 * np.arange(481)[:, None] / 4000)
    lost = np.arange(481)[:, None] % 3 > 0
    found, values = measures([replace(block([AnalogChannel("VA", "V")], raw), unusable=lost)])
    assert (found["frequency"], values[1][0]) == pytest.approx((49, 100), abs=0.001)


def test_unusable_samples_give_no_value_and_a_steady_one_no_angle():
    steady = block([AnalogChannel("IA", "A"), AnalogChannel("Battery", "V")], [[1e9, 220]] * 481)
    found, values = measures([replace(steady, unusable=np.tile([True, False], (481, 1)))])
    assert values == {1: (None, None), 2: (pytest.approx(220), None)}
    assert found["frequency"] is None


def test_phasors_of_a_pmu_are_taken_as_sent():
    parts = [("VA", "V", "Am"), ("VA", "deg", "Aa"), ("IA", "A", "Am"), ("IA", "deg", "Aa")]
    channels = [AnalogChannel(name, unit, phase=phase) for name, unit, phase in parts]
    found, values = measures([block(channels, [[63500, -170, 200, 160]] * 9, 50, waveform=False)])
    assert (found["waveform"], values[1], values[3]) == (False, (63500, 0), (200, -30))


def test_sources_with_only_states_or_with_nothing_yet():
    found = signals([block([], np.empty((1, 0)), status=["Trip"], waveform=False)])
    assert (found["panels"], found["status"]) == ([], [{"name": "Trip", "on": True, "flag": False}])
    assert signals([])["traces"] is None


def test_demo_has_another_kind_of_fault_each_minute_and_recloses():
    config = served.feeder().config
    config = replace(config, analog=config.analog[:6], status=(), rates=(Rate(4000, 20_000),))
    for minute, kind in enumerate(["A-G", "B-C", "C-G", "A-B-C", "A-B-G", "A-G"]):
        values = simulation.live_values(minute * 240_000 + np.arange(20_000))
        record = Record.from_counts(config, 100 * values[:, [0, 1, 2, 4, 5, 6]])
        assert summarize(record).fault == kind
        assert values[-800:, :3].std(axis=0) == pytest.approx(400, rel=0.05)


@pytest.mark.parametrize(
    ("degrees", "rotation"),
    [((0, -120, 120), "ABC"), ((0, 120, -120), "ACB"), ((180, -120, 120), None)],
)
def test_phase_rotation_is_stated_unless_a_phase_is_reversed(degrees, rotation):
    raw = np.sin(2 * np.pi * 50 * np.arange(481)[:, None] / 4000 + np.radians(degrees))
    [panel] = signals([block([AnalogChannel(f"V{p}", "V") for p in "ABC"], raw)])["panels"]
    assert panel["rotation"] == rotation
