"""A screen may only save work: its ranges hold the true values, and no outcome depends on it."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.comtrade.model import DataType
from recorder.engine.measures.measure import Inputs, Settings
from recorder.engine.measures.table import MEASURES
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import PickupDetector
from recorder.engine.triggers.screen import screen_for
from tests.engine.bench import blocks, relabelled, run, sine, triggers


def disturbed(rng, count, per_cycle):
    """Return a wave of 100 RMS, with more or less of everything that a real one suffers."""

    def some(most):
        return most * rng.choice([0, 0.01, 0.1, 1]) * rng.uniform(-1, 1)

    n, size = np.arange(count), np.full(count, 141.4)
    turn = 2 * np.pi * (n * (1 + some(0.03)) + n**2 / count * some(0.02)) / per_cycle + some(9)
    for at in rng.integers(0, count, rng.integers(4)):
        size[at : at + rng.integers(1, 9 * per_cycle)] *= 1 + some(0.9)
        turn[at:] += some(0.5)
    wave = size * np.sin(turn) + some(20) * np.sin(5 * turn) + some(30)
    wave += some(8) * rng.normal(size=count)
    wave[rng.integers(count)] += some(900)
    for at in rng.integers(0, count, rng.choice([0, 0, 1, 6])):
        wave[at : at + rng.choice([1, 1, 1, 2, 3, 30, 2000])] = np.nan
    return wave


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [8, 21, 80, 256])
@pytest.mark.parametrize("name", ["rms", "frequency"])
def test_every_value_lies_in_the_range(name, length, dtype):
    rng, measure, narrow = np.random.default_rng(length), MEASURES[name], 0
    for _ in range(100):
        table = np.rint([1000 * disturbed(rng, 9 * length, length) for _ in range(3)])
        ranges = measure.screen(table.astype(dtype), length)
        computed = measure.compute(Inputs(table, length, 1, Settings()))
        for values, low, high in zip(computed, *ranges, strict=True):
            assert not ((values < low) | (values > high)).any()
            narrow += 0 < high - low < 0.1 * high
    assert narrow > 10


@pytest.mark.parametrize("per_cycle", [20, 66.67, 80, 81.4])
def test_rms_of_a_wave_with_many_samples_lost_lies_in_the_range(per_cycle):
    rng, rms, length = np.random.default_rng(0), MEASURES["rms"], round(per_cycle)
    table = np.array([disturbed(rng, 4 * length, per_cycle) for _ in range(500)])
    table[rng.random(table.shape) < rng.choice([0.02, 0.1, 0.7], (500, 1))] = np.nan
    low, high = np.array(rms.screen(table, length))[..., None]
    values = rms.compute(Inputs(table, per_cycle, 1, Settings()))
    assert not ((values < low) | (values > high)).any()


def story(stream, sections, look_at):
    """Return each change and the readings after some of the blocks, and apart their values."""
    live, told, values = LiveStream(stream[0]), [], []
    live.triggers.bind(triggers(**sections), {}, [])
    for n, block in enumerate(stream):
        for c in sorted(live.feed(block, False), key=lambda c: (c.trigger.name, c.binding.channel)):
            told.append((c.kind, c.trigger.name, c.binding.channel, c.time_ns, c.known_ns))
            values.append(c.value)
        for reading in live.triggers.readings() if n % 7 == look_at else ():
            told.append((reading.on, reading.value is None))
            values.append(reading.value or 0.0)
        if n == 3 * look_at:
            live.triggers.bind(triggers(**sections), {}, [])
    return told, values


def untidy_stream(rng, seed, source="bay"):
    waves = [disturbed(rng, 8000, 80) for _ in range(2)]
    stream = blocks(
        *waves, source=source, cuts=rng.integers(0, 8000, rng.choice([10, 60])).tolist()
    )
    if seed % 3 == 0:
        stream = relabelled(stream, ("I1", "A", {"a": -0.001, "b": 3.0}), ("I2", "A"))
    return [
        block if block.unusable.any() else replace(block, unusable=None)
        for whole in stream
        if (block := whole.cut(whole.index + (rng.random() < 0.2), whole.stop))
    ]


def some_triggers(rng):
    near, hertz = rng.choice([1, 5, 30]), {"measure": "frequency"}
    kinds = {
        "over": {"above": f"{100 + near} A", "for": f"{rng.choice([0, 30])} ms"},
        "on": {"above": f"{100 - near} A", "channels": "*.I2"},
        "under": {"below": f"{100 - near} A"},
        "step": {"rate_above": f"{50 * near} A/s"},
        "fall": {"rate_above": f"{10 * near} A/s", "window": "0.1 s", "direction": "falling"},
        "slow": {"below": f"{50 - near / 20} Hz"} | hertz,
        "fast": {"above": f"{50 + near / 20} Hz", "channels": "*.I1"} | hertz,
        "peak": {"above": f"{141 + near} A", "measure": "value"},
        "jump": {"rate_above": f"{near * 20} kA/s", "measure": "value", "window": "1 ms"},
        "rocof": {"rate_above": f"{near / 2} Hz/s"} | hertz,
    }
    return {name: kinds[name] for name in rng.choice(list(kinds), 3).tolist()}


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6))
def test_changes_and_readings_are_those_of_measuring_every_sample(seed):
    rng = np.random.default_rng(seed)
    stream, sections = untidy_stream(rng, seed), some_triggers(rng)
    with patch("recorder.engine.triggers.stream_triggers.screen_for", return_value=None):
        told, values = story(stream, sections, seed % 9)
    assert story(stream, sections, seed % 9) == (told, pytest.approx(values, rel=1e-6, abs=1e-4))


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_records_of_streams_screened_as_one_table_are_those_of_measuring_every_sample(seed):
    rng = np.random.default_rng(seed)
    streams = [block for n in range(4) for block in untidy_stream(rng, seed + n, f"bay{n}")]
    sections, poll_ns = some_triggers(rng), int(rng.choice([50, 200, 700])) * 10**6

    def records():
        result = run(streams, arrival=lambda b: (b.time(-1) // poll_ns + 1) * poll_ns, **sections)
        causes = [[(c.trigger, c.channel, c.time_ns) for c in f.end.causes] for f in result.files]
        return [file.rows.tobytes() for file in result.files], causes

    with patch("recorder.engine.triggers.stream_triggers.screen_for", return_value=None):
        plain = records()
    assert records() == plain


@pytest.mark.parametrize("screened", [True, False])
@pytest.mark.parametrize("cuts", [[], range(4170, 4190)])
@pytest.mark.parametrize("spike", [1e13, 1e16, -3e38])
def test_a_corrupt_float_neither_hides_a_later_fault_nor_passes_for_a_sag(spike, cuts, screened):
    sections = {
        "over": {"above": "500 A", "for": "30 ms", "channels": "*.I1"},
        "under": {"below": "50 A"},
        "phasor": {"above": "500 A", "for": "30 ms", "measure": "fundamental"},
        "slow": {"below": "49.5 Hz", "measure": "frequency", "channels": "*.I2"},
    }
    hertz = np.where(np.arange(8000) < 6000, 50, 49)
    waves = sine(2, steps=[(1.5, 2000)]), 141 * np.sin(2 * np.pi * hertz.cumsum() / 4000)
    stream = relabelled(
        blocks(*waves, cuts=cuts), ("I1", "A"), ("I2", "A"), data_type=DataType.FLOAT32
    )
    stream = [replace(block, raw=block.raw.astype(np.float32)) for block in stream]

    def pickups():
        told, _ = story(stream, sections, look_at=-1)
        return sorted(each for each in told if each[0] == "fired")

    expected = pickups()
    assert [each[1] for each in expected] == ["over", "phasor", "slow"]
    for block in stream:
        block.raw[np.arange(block.index, block.stop) == 4100] = spike
    with patch("recorder.engine.triggers.stream_triggers.screen_for", wraps=screen_for) as made:
        made.side_effect = None if screened else lambda *_: None
        assert pickups() == expected


@pytest.mark.parametrize("hertz", [49.8, 50, 50.2])
def test_a_healthy_line_that_loses_a_frame_now_and_then_is_not_measured_at_each_sample(hertz):
    turn = 2 * np.pi * hertz * np.arange(20_000) / 4000
    noise = np.random.default_rng(0).normal(0, 0.1, len(turn))
    wave = 141.4 * np.sin(turn) + 4 * np.sin(5 * turn) + noise
    wave[1500::1999] = np.nan
    stream = blocks(wave, np.full(len(wave), np.nan), np.zeros(len(wave)))
    sections = {
        "under": {"below": "90 A"},
        "step": {"rate_above": "500 A/s"},
        "slow": {"below": "49.5 Hz", "measure": "frequency"},
    }
    scan = PickupDetector.scan_some
    with patch.object(PickupDetector, "scan_some", autospec=True, side_effect=scan) as scanned:
        story(stream, sections, look_at=-1)
    assert 0 < max(call.args[1].stop for call in scanned.call_args_list) <= 1200
