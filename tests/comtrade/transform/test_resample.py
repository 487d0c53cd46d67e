import sys

import numpy as np
import pytest

from recorder.comtrade import ComtradeError, Rate
from recorder.comtrade.transform.resample import resample
from tests.comtrade.samples import waves


def tone(seconds, hz, phase=0.7):
    return 1000 * np.cos(2 * np.pi * hz * seconds + phase)


def error(record, hz=60):
    """Return the worst departure from the tone, ends included, as a share of its amplitude."""
    return np.abs(record.scaled(0) - tone(record.times_ns / 1e9, hz)).max() / 1000


@pytest.mark.parametrize("samples", [432, 4320])
def test_from_4320_to_720_hz_the_fundamental_is_kept_and_500_hz_is_60_db_down(samples):
    seconds = np.arange(samples) / 4320
    values = np.column_stack([tone(seconds, 60) + tone(seconds, 500), tone(seconds, 500)])
    record = resample(waves(values, 4320), 720)
    assert record.config.rates == (Rate(720, samples // 6),)
    phasor = 2 * np.mean(record.scaled(0) * np.exp(-2j * np.pi * 60 * record.times_ns / 1e9))
    assert abs(phasor) == pytest.approx(1000, rel=1e-3)
    assert np.degrees(np.angle(phasor) - 0.7) == pytest.approx(0, abs=0.1)
    assert np.abs(record.scaled(1)).max() < 1
    assert error(record) < 1e-3


@pytest.mark.parametrize(
    ("old", "new"),
    [(720, 4800), (4000, 4800), (30707.244140625, 4800), (100000, 960), (2401.6, 2400)],
)
def test_any_ratio_keeps_the_waveform_in_time(old, new):
    record = resample(waves(tone(np.arange(int(old * 0.3)) / old, 59.7), old), new)
    assert error(record, 59.7) < 1e-3


@pytest.mark.parametrize("new", [720, 9600])
def test_several_rates_become_one(new):
    seconds = np.cumsum([0] + [1 / 4800] * 959 + [1 / 960] * 200 + [1 / 2400] * 480)
    rates = (Rate(4800, 960), Rate(960, 1160), Rate(2400, 1640))
    assert error(resample(waves(tone(seconds, 60), rates=rates), new)) < 1e-3


def test_uneven_stamps_become_one_rate_without_aliases():
    times_ns = np.cumsum([0, *np.random.default_rng(1).integers(150_000, 250_000, 2500)])
    values = tone(times_ns / 1e9, 60) + tone(times_ns / 1e9, 500)
    assert error(resample(waves(values, times_ns=times_ns), 720)) < 2e-3


def test_a_hole_in_the_stamps_is_missing_and_not_invented():
    times_ns = np.r_[0:100, 200:300] * 1_000_000
    record = resample(waves(np.ones(200), times_ns=times_ns), 500)
    assert np.flatnonzero(record.missing).tolist() == list(range(50, 100))


def test_missing_samples_stay_missing_and_do_not_spread():
    values = tone(np.arange(4320) / 4320, 60)
    values[601] = np.nan
    record = resample(waves(values, 4320), 720)
    assert np.flatnonzero(record.missing).tolist() == [100]
    assert np.nanmax(np.abs(record.scaled(0) - tone(record.times_ns / 1e9, 60))) < 1


def test_status_edges_keep_their_times_and_a_short_pulse_survives():
    status = np.zeros((432, 3), bool)
    status[60:, 0] = status[61:, 1] = status[62:64, 2] = True
    record = resample(waves(np.zeros(432), 4320, status), 720)
    assert record.status.argmax(axis=0).tolist() == [10, 11, 11]
    assert record.status[:, 2].sum() == 1
    assert f"{61 / 4320:.9f} D2 to 1" in record.hdr
    assert record.warnings == ()


def test_edges_too_close_for_the_new_rate_are_reported():
    chatter = np.arange(432)[:, None] % 2
    assert "edges are lost" in resample(waves(np.zeros(432), 4320, chatter), 720).warnings[0]


@pytest.mark.parametrize(
    ("rate", "message"), [(1, "too short"), (1e15, "too many"), (0, "above 0")]
)
def test_an_impossible_rate_is_refused(rate, message):
    with pytest.raises(ComtradeError, match=message):
        resample(waves(np.zeros(100)), rate)


def test_without_soxr_the_message_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "soxr", None)
    with pytest.raises(ComtradeError, match=r"pip install .comtrade-recorder\[resample\]"):
        resample(waves(np.zeros(100)), 1200)
