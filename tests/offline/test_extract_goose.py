"""`convert` records a capture's GOOSE, and says what it leaves out."""

import logging

import numpy as np

from recorder.offline.extract import extract
from tests import pmu_wire, site, wire
from tests.goose_wire import Relay

COUNTS = wire.three_phase(1.2)
WAVES = wire.Unit().send(COUNTS)


def convert(folder, *streams):
    (folder / "bus.pcap").write_bytes(wire.pcap(wire.merged(*streams)))
    return [site.Opened(path) for path in extract(folder / "bus.pcap", folder / "out.cff")]


def trip(**more):
    return Relay(**more).hold(-2, 0.5, False).hold(0.5, 0.9, True).hold(0.9, 3, False).packets


def edges(record, ending="D1"):
    """Return the samples at which each status channel with such a name changes."""
    names = [name for name in record.file.status_channel_ids if name.endswith(ending)]
    return [(np.flatnonzero(np.diff(record.status(name))) + 1).tolist() for name in names]


def test_each_publisher_is_recorded_beside_the_waveforms(tmp_path, caplog):
    late = Relay("B/LLN0$GO$gcb", 2).hold(0.3, 0.7, False, 12.5).hold(0.7, 1.3, True, 48e6)
    [record] = convert(tmp_path, WAVES, trip(), late.packets)
    assert np.array_equal(record.counts[:, :8], COUNTS)
    assert sorted(edges(record)) == [[2000, 3600], [2800]]
    np.testing.assert_allclose(record.file.analog[8][[0, 2000, 4000]], [np.nan, 12.5, 48e6])
    assert "left out" not in caplog.text


def test_goose_goes_with_a_pmu_where_there_are_no_waveforms(tmp_path):
    [record] = convert(tmp_path, pmu_wire.Pmu().send(60), trip())
    assert edges(record) == [[25, 45]]


def test_goose_alone_gets_a_record_for_each_stretch(tmp_path):
    relay = Relay().hold(0, 0.5, False).hold(0.5, 80, True).hold(80, 81, False)
    first, second = convert(tmp_path, relay.hold(9000, 9001, False).packets)
    assert edges(first) == [[498, 79998]]  # from the first arrival, 2 ms after its stamp
    assert edges(second) == [[]]


def test_new_dataset_and_simulated_messages_get_channels_of_their_own(tmp_path):
    relay = Relay().hold(0, 0.5, False).hold(0.5, 0.8, False, False).hold(0.8, 1.3, True, False)
    test_set = Relay(simulation=True, address=9).hold(0, 0.25, False).hold(0.25, 1.3, True)
    [record] = convert(tmp_path, WAVES, relay.packets, test_set.packets)
    assert sorted(edges(record)) == [[], [1000], [3200]]


def test_whatever_is_left_out_is_named(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    early = Relay().hold(-2, -1, False).hold(-1, 2, True)
    absent = Relay("B/LLN0$GO$gcb", 2).hold(5, 6, False)
    others = [(WAVES[5][0], WAVES[5][1][:60]), (WAVES[6][0], pmu_wire.ip(1, b"ping"))]
    convert(tmp_path, WAVES, early.packets, absent.packets, others)
    assert "1 changes of this GOOSE are left out" in caplog.text
    assert "B_gcb: this GOOSE is left out" in caplog.text
    assert "1 malformed: the frame is shorter than its Length field" in caplog.text
    assert "1 packets that hold no sampled values, GOOSE or PMU frames" in caplog.text
