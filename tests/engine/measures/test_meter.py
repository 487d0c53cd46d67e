from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.core.block import Grid
from recorder.engine.measures.meter import Meter
from recorder.engine.measures.table import MEASURES
from tests.engine.bench import blocks, relabelled


def measured(name, wave, **options):
    stream = blocks(wave, **options)
    meter = Meter(MEASURES[name], stream[0].stream, [0], stream[0])
    return np.concatenate([meter.read(block)[0] for block in stream])


@given(seed=st.integers(0, 99), cuts=st.lists(st.integers(0, 600), max_size=8))
def test_rms_equals_the_plain_mean_of_each_cycle(seed, cuts):
    wave = np.random.default_rng(seed).integers(-2000, 2000, 600).astype(float)
    plain = [np.sqrt(np.mean(wave[n - 79 : n + 1] ** 2)) for n in range(79, 600)]
    assert measured("rms", wave, cuts=cuts)[79:] == pytest.approx(plain, rel=1e-9)


def test_rms_is_undefined_with_less_than_half_its_window():
    wave = np.ones(400)
    wave[200:300] = np.nan
    undefined = np.flatnonzero(np.isnan(measured("rms", wave)))
    assert undefined.tolist() == [*range(39), *range(240, 339)]


@pytest.mark.parametrize("nominal", [50, 60])
@pytest.mark.parametrize("rate", [2000, 4000, 4800, 4096, 14400])
def test_frequency_and_its_rate_hold_from_45_to_65_hz_despite_harmonics_and_offset(nominal, rate):
    for hertz in [*np.arange(45, 65, 1.3), 49.5, 50, 60, 65]:
        angle = 2 * np.pi * hertz * np.arange(rate // 2) / rate
        parts = ((1000, 1), (30, 2), (70, 3), (50, 5), (30, 7), (50, 11))
        wave = 20 + sum(size * np.sin(order * angle + order) for size, order in parts)
        stream = relabelled(blocks(wave, rate=rate), ("V", "V"), frequency_hz=nominal)
        meter = Meter(MEASURES["frequency"], stream[0].stream, [0], stream[0])
        found = np.concatenate([meter.read(block)[0] for block in stream])[rate // 10 :]
        assert np.abs(found - hertz).max() < 0.005
        assert np.ptp(found) / 0.02 < 0.1  # the rate, even over a window of one cycle


@pytest.mark.parametrize("rate", [1000, 4000])
def test_noise_has_no_frequency(rate):
    noise = np.random.default_rng(1).normal(0, 1, 60 * rate)
    assert np.isnan(measured("frequency", noise, rate=rate)).all()


@given(
    cuts=st.lists(st.integers(0, 2000), max_size=8),
    hole=st.tuples(st.integers(0, 1900), st.integers(0, 12)),
)
def test_frequency_does_not_depend_on_blocks(cuts, hole):
    wave = 1000 * np.sin(2 * np.pi * 49 * np.arange(2000) / 4000)
    wave[hole[0] : sum(hole)] = np.nan
    whole = measured("frequency", wave, cuts=[])
    assert measured("frequency", wave, cuts=cuts) == pytest.approx(whole, abs=1e-7, nan_ok=True)


def test_frequency_follows_a_sample_rate_that_is_corrected():
    first, second = blocks(1000 * np.sin(2 * np.pi * np.arange(4000) / 80), cuts=[2000])
    meter = Meter(MEASURES["frequency"], first.stream, [0], first)
    meter.read(first)
    corrected = replace(second, timing=Grid(Fraction(4004)))
    assert meter.read(corrected) == pytest.approx(50.05, abs=1e-4)
