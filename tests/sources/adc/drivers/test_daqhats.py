"""Source `daqhats`, against a stand-in that follows the package's documented calls."""

import sys

import numpy as np
import pytest

from recorder.core.errors import RecorderError
from tests.sources.adc_bench import Converter, written_rate
from tests.sources.adc_rigs import HatIDs, HatRig

CHANNELS = [{"name": "IA", "input": 0}, {"name": "N", "input": 1}]


@pytest.fixture
def board(tmp_path, monkeypatch):
    def make(model=118, offset=2048, rate=4000, fault_s=0.6, **keys):
        kind = type("Board", (HatRig,), {"model": model, "offset": offset})
        rig = kind(Converter(rate=rate, fault_s=fault_s), tmp_path, monkeypatch)
        rig.source |= keys
        return rig

    return make


@pytest.mark.parametrize(
    ("model", "zero", "keys", "volts", "skew_us", "data_type"),
    [
        (
            118,
            2048,
            {},
            lambda code, n: (code * (1.01 + n / 100) - 7.5) * 20 / 4096 - 10,
            8,
            "BINARY",
        ),
        (
            128,
            32768,
            {"range": "2 V"},
            lambda code, _: (code * 1.03 - 7.5) / 16384 - 2,
            9.8,
            "BINARY32",
        ),
        (172, 0, {}, lambda code, n: (code + 7.5) * (1.01 + n / 100) * 10 / 2**24, 0, "BINARY32"),
    ],
)
def test_codes_are_stored_and_the_factory_calibration_makes_them_volts(
    board, model, zero, keys, volts, skew_us, data_type
):
    rig = board(model, zero, 3200, channels=CHANNELS, **keys)
    above = f"{volts(zero + 1000, 0):.9f} V"
    triggers = {"fault": {"channels": "adc.IA", "measure": "value", "above": above}}
    [record] = rig.bench(triggers=triggers).record(1)
    rig.converter.check(record, zero)
    for n in (0, 1):
        assert np.allclose(record.file.analog[n], volts(record.counts[:, n], n), rtol=0, atol=1e-9)
    assert [channel.skew for channel in record.file.cfg.analog_channels] == [0, skew_us]
    assert record.file.ft == data_type
    assert not rig.active


def test_inputs_are_scanned_in_their_own_order_and_recorded_in_the_users(board):
    channels = [{"name": "N", "input": 3, "scale": 1}, {"name": "IA", "input": 1, "scale": 1}]
    rig = board(128, mode="differential", channels=channels)
    [record] = rig.bench().record(1)
    assert (rig.mask, rig.mode) == (0b1010, 1)
    assert [channel.skew for channel in record.file.cfg.analog_channels] == [9.8, 0]
    assert record.counts[:3, 0].tolist() == [2049, 2050, 2051]


@pytest.mark.parametrize(("model", "real_hz"), [(118, 16e6 / 3333), (172, 51200 / 11)])
def test_the_rate_written_is_the_one_that_the_boards_clock_can_give(board, model, real_hz):
    rig = board(model, rate=real_hz)
    rig.source["rate"] = 4800
    [record] = rig.bench().record(1)
    assert written_rate(record) == pytest.approx(real_hz, rel=1e-9)


def test_a_hardware_overrun_restarts_the_scan_and_leaves_its_gap(board):
    rig = board(fault_s=4)
    [record] = rig.bench([(3.3, lambda: setattr(rig, "choked", True))]).record(4.5)
    assert len(rig.lost) > 200
    rig.converter.check(record, rig.offset, rig.lost[1:], within=2)


@pytest.mark.parametrize(
    ("keys", "state", "message"),
    [
        ({}, {"boards": []}, "no MCC 118, 128 or 172 is found.*daqhats_read_eeproms"),
        ({"address": 5}, {}, r"no board has address 5. There are: 2 \(MCC 118\)"),
        ({}, {"boards": [(1, HatIDs.MCC_172), (2, HatIDs.MCC_118)]}, "Set `address`"),
        ({}, {"plugged": False}, "not responding. .*groups spi and gpio"),
        ({}, {"refusal": True}, "already active. Stop the program"),
        ({"rate": 60000}, {}, "at most 50000 samples a second on 2 channels"),
        ({"range": "5 V"}, {}, "Use one of: 10 V"),
        ({"mode": "differential"}, {}, "no choice of `mode`"),
        ({"channels": [{"name": "IA", "input": 8}]}, {}, 'no input "8"'),
    ],
)
def test_a_board_that_cannot_be_used_gives_the_remedy(board, keys, state, message):
    rig = board()
    rig.source |= keys
    vars(rig).update(state)
    with pytest.raises(RecorderError, match=message):
        rig.bench().record(1)


def test_a_missing_extra_says_how_to_install_it(board, monkeypatch):
    rig = board()
    monkeypatch.setitem(sys.modules, "daqhats", None)
    with pytest.raises(RecorderError, match=r'pip install daqhats.*"\.\[daqhats\]".*C library'):
        rig.bench().record(1)


@pytest.mark.parametrize(
    ("model", "keys", "earlier_ms"),
    [(172, {}, 39 / 3.2), (172, {"delay": "5 ms"}, 5), (118, {}, 0)],
)
def test_the_delay_of_the_boards_filter_is_taken_off_the_times(board, model, keys, earlier_ms):
    rig = board(model, rate=3200, **keys)
    [record] = rig.bench().record(1)
    assert rig.converter.trigger_error_ns(record, -round(earlier_ms * 10**6)) < 10**6
