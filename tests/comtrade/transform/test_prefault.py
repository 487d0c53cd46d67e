import numpy as np
import pytest

from recorder.comtrade import ComtradeError
from recorder.comtrade.transform.prefault import add_prefault
from tests.comtrade.samples import START_NS, waves, written


def load(seconds, hz):
    angle = 2 * np.pi * hz * seconds[:, None] + [0.3, 2.4]
    return 1000 * np.sin(angle) + 50 * np.sin(3 * angle) + 20


def fault(rate_hz, hz=60, inception=0.045, **settings):
    seconds = np.arange(int(0.2 * rate_hz)) / rate_hz
    values = load(seconds, hz) * np.where(seconds < inception, 1, 8)[:, None]
    status = np.column_stack([seconds >= 0, seconds > 0.1])
    return waves(values.astype(np.float32), rate_hz, status, **settings)


@pytest.mark.parametrize(("rate_hz", "hz"), [(4800, 60), (1000, 60), (4800, 59.5), (1920, 61)])
def test_the_copies_are_what_the_load_would_have_been(tmp_path, rate_hz, hz):
    short = fault(rate_hz, hz)
    record = written(add_prefault(short, 1), tmp_path / "out.cff")
    added = len(record) - len(short)
    assert 1 <= added / rate_hz < 1.02
    before = load(np.arange(-added, 0) / rate_hz, hz)
    assert np.abs(record.scaled()[:added] - before)[-rate_hz // 10 :].max() < 10
    assert np.abs(record.scaled()[:added] - before).max() < 60
    np.testing.assert_array_equal(record.raw[added:], short.raw)
    assert record.config.start_ns + record.times_ns[added] == pytest.approx(START_NS, abs=500)
    assert record.config.trigger_ns == short.config.trigger_ns


def test_a_status_channel_and_the_hdr_mark_the_copies():
    record = add_prefault(fault(4800), 0.5)
    assert record.states("SYNTHETIC").tolist() == [True] * 2400 + [False] * 960
    assert record.status[:2400, :2].tolist() == [[True, False]] * 2400
    assert "first 2400 samples" in record.hdr
    again = add_prefault(record, 0.5)
    assert again.states("SYNTHETIC").sum() == 4800


def test_one_pre_fault_cycle_is_copied_at_the_nominal_frequency():
    record = add_prefault(fault(4800, inception=0.018, trigger_ns=START_NS + 18_000_000), 0.1)
    np.testing.assert_allclose(record.scaled()[:480], load(np.arange(-480, 0) / 4800, 60), atol=0.1)
    assert "nominal" in record.warnings[0]


def test_a_channel_that_is_still_starting_up_is_named():
    seconds = np.arange(960) / 4800
    values = load(seconds, 60)
    values[:80, 1] *= np.linspace(0, 1, 80)
    assert '"I2" is unlike' in add_prefault(waves(values), 0.1).warnings[0]


@pytest.mark.parametrize(
    ("record", "seconds", "message"),
    [
        (fault(4800, inception=0.005, trigger_ns=START_NS), 1, "no pre-fault cycle"),
        (fault(4800, frequency_hz=50), 1, "add --frequency 60"),
        (fault(4800, frequency_hz=0), 1, "no line frequency"),
        (fault(50), 1, "no waveform"),
        (waves([1, 2, 3]), 1, "too short"),
        (fault(4800), 1e9, "too many"),
    ],
)
def test_a_record_with_nothing_to_copy_is_refused(record, seconds, message):
    with pytest.raises(ComtradeError, match=message):
        add_prefault(record, seconds)
