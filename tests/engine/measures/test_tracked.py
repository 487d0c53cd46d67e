"""The measures that follow the frequency, their thresholds, and derived channels."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder.comtrade.model import DataType
from recorder.engine.measures.measure import Measure
from recorder.engine.measures.table import MEASURES
from recorder.engine.triggers.binding import bind, why_unbound
from tests.engine.bench import (
    RATE,
    blocks,
    level,
    relabelled,
    run,
    sine,
    three_phase,
    triggers,
)

BAY = [(f"{kind}{phase}", unit) for kind, unit in ("IA", "VV") for phase in "ABC"]
VOLTS = [(60000, 0, 1, 1), (3000, 40, 1, -1), (1200, 10, 1, 0), (2400, 5, 5, -1), (1800, 0, 11, -1)]
AMPS = [(500, -30, 1, 1)]
#: Phase A's fundamental is the sum of its three sequences.
VA = abs(sum(size * np.exp(1j * np.radians(degrees)) for size, degrees, _, _ in VOLTS[:3]))
EXPECTED = {
    "V": ({"channels": "*.VA", "measure": "fundamental"}, VA),
    "V1": ({"channels": "*.V?", "measure": "positive_sequence"}, 60000),
    "V2": ({"channels": "*.V?", "measure": "negative_sequence"}, 3000),
    "V0": ({"channels": "*.V?", "measure": "zero_sequence"}, 1200),
    "u2": ({"channels": "*.V?", "measure": "unbalance"}, 5),
    "H5": ({"channels": "*.VA", "measure": "harmonic", "order": "5"}, 2400),
    "h11": (
        {"channels": "*.VA", "measure": "harmonic", "order": "11", "relative": True},
        18e4 / VA,
    ),
    "thd": ({"channels": "*.VA", "measure": "thd"}, 100 * 3000 / VA),
    "P": ({"measure": "active_power"}, 3 * 60000 * 500 * 3**0.5 / 2),
    "Q": ({"measure": "reactive_power"}, 3 * 60000 * 500 / 2),
}
DERIVED = {name: keys for name, (keys, _) in EXPECTED.items()} | {
    "step": {"channels": "*.VA", "measure": "step"},
    "f": {"channels": "*.VA", "measure": "frequency"},
    "rocof": {"channels": "*.VA", "measure": "frequency", "rate": True},
}
WINDOW = {"pre": "200 ms", "post": "200 ms"}


def bay(hertz, rate=RATE):
    return [*three_phase(0.8, hertz, *AMPS, rate=rate), *three_phase(0.8, hertz, *VOLTS, rate=rate)]


def recorded(stream, derived, record=WINDOW):
    """Return the record of a contact that closes three quarters of the way through."""
    at = stream[-1].stop * 3 // 4
    stream = [replace(b, status=np.arange(b.index, b.stop)[:, None] >= at) for b in stream]
    [file] = run(stream, record, derived=derived, trip={"edge": "rising"}).files
    return file


def assert_accurate(file, hertz):
    for name, (_, expected) in EXPECTED.items():
        assert np.abs(file.values(f"bay.{name}") / expected - 1).max() < 0.005, name
    assert file.values("bay.step").max() < 0.001 * VA
    assert np.abs(file.values("bay.f") - hertz).max() < 0.005
    assert np.abs(file.values("bay.rocof")).max() < 0.1


@pytest.mark.parametrize("hertz", [45, 47.7, 50, 55.1, 60, 63.3, 65])
@pytest.mark.parametrize(("nominal", "rate"), [(50, 4000), (60, 4800), (60, 4000)])
def test_every_measure_is_within_half_a_per_cent_from_45_to_65_hz(hertz, nominal, rate):
    stream = relabelled(blocks(*bay(hertz, rate), rate=rate), *BAY, frequency_hz=nominal)
    file = recorded(stream, DERIVED)
    assert_accurate(file, hertz)
    assert file.data.missing_samples == 0


def test_uneven_samples_are_measured_and_get_derived_channels():
    times_ns = np.arange(16000) * 50_000 + np.arange(16000) % 3
    file = recorded(relabelled(blocks(*bay(47, 20000), times_ns=times_ns), *BAY), DERIVED)
    assert_accurate(file, 47)


@settings(max_examples=15)
@given(
    cuts=st.lists(st.integers(0, 3200), max_size=12),
    hole=st.tuples(st.integers(0, 3000), st.integers(0, 150)),
    skipped=st.tuples(st.integers(100, 2000), st.integers(0, 300)),
    fault=st.integers(1000, 3000),
)
def test_measures_do_not_depend_on_blocks(cuts, hole, skipped, fault):
    waves = np.array(bay(46))
    waves[:, fault:] *= [[9], [1], [1], [0.4], [1], [1]]
    waves[:, hole[0] : sum(hole)] = np.nan

    def outcome(cuts):
        stream = relabelled(blocks(*waves, cuts=[*cuts, skipped[0], sum(skipped)]), *BAY)
        stream = [block for block in stream if not skipped[0] <= block.index < sum(skipped)]
        return recorded(stream, DERIVED, {"pre": "1 s"}).rows["analog"].astype(np.int64)

    assert np.abs(outcome(cuts) - outcome([])).max() <= 1


@pytest.mark.parametrize("data_type", [DataType.BINARY, DataType.FLOAT32])
def test_derived_channels_are_scaled_to_the_type_of_the_file(data_type):
    counts = np.array([0.05] * 3 + [4.0] * 3)
    channels = [(*each, {"a": a}) for each, a in zip(BAY, counts, strict=True)]
    dtype = np.int16 if data_type == DataType.BINARY else np.float32
    stream = [
        replace(block, raw=np.rint(block.raw / 1000 / counts).astype(dtype))
        for block in relabelled(blocks(*bay(48)), *channels, data_type=data_type)
    ]
    file = recorded(stream, DERIVED)
    assert file.rows["analog"].dtype == dtype
    assert_accurate(file, 48)


@pytest.mark.parametrize("rate", [10, 60, 100, 250])
def test_stream_too_slow_for_a_measure_is_still_recorded(rate):
    waves = three_phase(8, 50, *AMPS, rate=rate) * 2
    file = recorded(relabelled(blocks(*waves, rate=rate), *BAY), DERIVED)
    assert np.isnan(file.values("bay.H5")).all()


def test_several_derived_channels_of_one_entry_are_named_after_their_own():
    file = recorded(blocks(sine(1, 10), sine(1, 20)), {"rms": {}})
    assert [file.values(f"bay.I{n} rms")[0] for n in (1, 2)] == pytest.approx([10, 20], abs=0.002)


def test_harmonic_of_a_neutral_without_fundamental_follows_the_voltage():
    stream = relabelled(blocks(sine(1, 7, 3 * 46), sine(1, 999, 46)), ("IN", "A"), ("VA", "V"))
    file = recorded(stream, {"H3": {"channels": "*.IN", "measure": "harmonic", "order": "3"}})
    assert file.values("bay.H3") == pytest.approx(7, rel=0.005)


def test_single_phase_power_is_primary_whatever_the_channels_unit_side_and_skew():
    late = 5 * 2**0.5 * np.sin(2 * np.pi * 50 * (np.arange(RATE) / RATE + 200e-6) - np.pi / 3)
    ct = {"primary": 1200, "secondary": 5, "is_primary": False, "skew_us": 200}
    stream = relabelled(blocks(late, sine(1, 11)), ("I", "A", ct), ("V", "kV"))
    file = recorded(stream, {"P": {"measure": "active_power"}})
    assert file.values("bay.P") == pytest.approx(11000 * 1200 / 2, rel=1e-3)


@pytest.mark.parametrize("hertz", [45, 65])
def test_start_off_nominal_noise_and_a_dead_line_fire_nothing(hertz):
    noise = np.random.default_rng(0).normal(0, 0.05, (3, 5 * RATE))
    noise[:, 4 * RATE :] = 0
    result = run(
        relabelled(blocks(*noise, *three_phase(5, hertz, (1000, 0, 1, 1))), *BAY),
        low={"channels": "*.V?", "measure": "fundamental", "below": "995"},
        step={"measure": "step", "above": "2"},
        unbalance={"measure": "unbalance", "above": "0.2 %"},
        thd={"measure": "thd", "above": "0.5 %"},
        second={"measure": "harmonic", "order": "2", "above": "0.2 %"},
    )
    assert result.files == []
    assert not any(result.engine.true_at_start().values())
    undefined = {r.channel for r in result.engine.readings() if r.value is None}
    assert undefined == {"bay.IA", "bay.IB", "bay.IC", "bay.IA+IB+IC"}


@pytest.mark.parametrize("hertz", [45, 56, 65])
def test_fault_and_lost_frames_off_nominal_fire_no_frequency_trigger(hertz):
    t = np.arange(3 * RATE) / RATE
    wave = np.where(t < 1.003, sine(3, 100, hertz), 60 * np.sin(2 * np.pi * hertz * t - 0.5))
    for n, lost in enumerate([1, 4, 8, 15, 60]):
        wave[5000 + 1111 * n :][:lost] = np.nan
    swing = {"measure": "frequency", "rate_above": "0.5"}
    result = run(blocks(wave), swing=swing, low={"measure": "frequency", "below": f"{hertz - 0.2}"})
    assert result.files == []


@pytest.mark.parametrize("start", [4000, 4013, 4027])
@pytest.mark.parametrize(("size", "degrees"), [(100, 10), (92, -5), (80, -20), (900, -75)])
def test_jump_of_angle_is_not_a_frequency_event(size, degrees, start):
    wave = three_phase(2, 50, (100, 0, 1, 1))[0]
    wave[start:] = three_phase(2, 50, (size, degrees, 1, 1))[0][start:]
    assert run(blocks(wave), t={"measure": "frequency", "rate_above": "0.5"}).files == []


@pytest.mark.parametrize(("size", "degrees", "fires"), [(112, 0, 1), (100, 7, 1), (107, 0, 0)])
def test_step_sees_a_change_of_size_or_angle_within_a_cycle(size, degrees, fires):
    wave = three_phase(2, 48, (100, 0, 1, 1))[0]
    wave[RATE:] = three_phase(2, 48, (size, degrees, 1, 1))[0][RATE:]
    result = run(blocks(wave), t={"measure": "step", "above": "10 %", "nominal": "100 A"})
    assert [0 < file.window[1] - RATE < 84 for file in result.files] == [True] * fires


@pytest.mark.parametrize(("least", "fires"), [("5 A", 1), ("20 A", 0)])
def test_ratio_needs_the_least_magnitude(least, fires):
    wave = sine(2, 10) + sine(2, 0, 100, steps=[(1, 3)])
    keys = {"measure": "harmonic", "order": "2", "above": "15 %", "least_magnitude": least}
    assert len(run(blocks(wave), t=keys).files) == fires


CT = {"primary": 1200, "secondary": 5}


@pytest.mark.parametrize(
    ("channel", "keys", "expected"),
    [
        (CT, {"above": "10 A", "values": "secondary"}, 2400),
        (CT, {"above": "2 kA", "values": "primary"}, 2000),
        (CT | {"is_primary": False}, {"above": "2.4 kA", "values": "primary"}, 10),
        ({}, {"above": "2", "values": "secondary", "ratio": "600/1"}, 1200),
        ({}, {"above": "120 %", "nominal": "1 kA"}, 1200),
        (CT, {"above": "120 %", "nominal": "5 A", "values": "secondary"}, 1440),
        ({}, {"rate_above": "50 %/s", "nominal": "1 kA"}, 500),
        ({}, {"below": "99 %", "measure": "frequency"}, 49.5),
        ({}, {"above": "4 %", "measure": "harmonic", "order": "5", "nominal": "1 kA"}, 40),
        ({}, {"above": "120 %"}, "needs `nominal`"),
        ({}, {"above": "120 %", "nominal": "1 kV"}, "its nominal cannot be 1 kV"),
        ({}, {"above": "2", "values": "secondary"}, "has no transformer ratio"),
        ({}, {"above": "2", "measure": "zero_sequence"}, "part of no three-phase set"),
        ({}, {"above": "2", "measure": "active_power"}, "part of no circuit"),
    ],
)
def test_threshold_in_primary_secondary_or_per_cent(channel, keys, expected):
    [trigger], [block] = triggers(t=keys), relabelled(blocks(level(0.1)), ("IA", "A", channel))
    if isinstance(expected, str):
        assert expected in why_unbound(trigger, "*.*", [block.stream])
    else:
        assert [b.threshold for b in bind(trigger, block.stream)] == [pytest.approx(expected)]


def test_a_measure_that_several_triggers_use_is_computed_once(monkeypatch):
    """The measure here gives the number of times that it has been computed."""
    calls = count(1)
    probe = Measure("calls", "channel", lambda x: np.full(x.samples.shape, float(next(calls))))
    monkeypatch.setitem(MEASURES, "calls", probe)
    keys = {"measure": "calls"}
    stream = blocks(sine(1), contact=level(1, (0.75, 1)))
    result = run(
        stream,
        a=keys | {"above": "50"},
        b=keys | {"below": "0"},
        trip={"edge": "rising"},
    )
    assert [r.value for r in result.engine.readings() if r.trigger != "trip"] == [len(stream)] * 2
    calls = count(1)
    result = run(
        stream,
        derived={"calls": keys},
        a={"channels": "bay.calls", "above": "50"},
        b={"channels": "bay.calls", "below": "0"},
        trip={"edge": "rising"},
    )
    assert [r.value for r in result.engine.readings() if r.trigger != "trip"] == [len(stream)] * 2
    assert np.unique(result.files[0].values("bay.calls")) == pytest.approx(range(1, 11))
