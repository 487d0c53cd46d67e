"""Datasets of other types than INT32, and the smpMod that old versions of libiec61850 send."""

import struct

import numpy as np
import pytest

from recorder.core.errors import RecorderError
from recorder.offline.extract import extract
from tests import site, wire
from tests.wire import SECOND, T0, Unit, tlv

EXTREMES = {
    "int8": (-128, 127),
    "int16": (-32768, 32767),
    "int24": (-(2**23), 2**23 - 1),
    "int64": (-(2**40), 2**62),
    "uint8": (0, 255),
    "uint16": (0, 65535),
    "uint24": (0, 2**24 - 1),
    "uint32": (0, 2**32 - 256),
    "float64": (-1.5, 2.0**70),
}


def packed(name, value):
    size = int("".join(filter(str.isdigit, name))) // 8
    if name.startswith("float"):
        return struct.pack(">f" if size == 4 else ">d", value)
    return value.to_bytes(size, signed=name[0] == "i")


def archived(folder, data, **keys):
    unit = Unit()
    packets = [(T0 * SECOND + n * 250_000, unit.frame([unit.asdu(n, data)])) for n in range(40)]
    sources = {"bay1": site.sv(rate=4000, **keys)}
    [record] = site.record(
        folder, packets, sources=sources, triggers={}, archive={"every": "1 h"}
    ).records
    return record


@pytest.mark.parametrize(("name", "quality"), [*zip(EXTREMES, [False, True] * 5, strict=False)])
def test_each_type_keeps_its_least_and_greatest_value(name, quality, tmp_path):
    words = [bytes(4), (1).to_bytes(4)] if quality else [b"", b""]
    data = b"".join(packed(name, v) + word for v, word in zip(EXTREMES[name], words, strict=True))
    channels = [{"name": "A", "unit": "A"}, {"name": "B", "unit": "A", "scale": 0.5}]
    record = archived(tmp_path, data, format=name, quality=quality, channels=channels)
    low, high = EXTREMES[name]
    assert [set(each) for each in record.file.analog] == [{low}, {high / 2}]
    assert not record.status("bay1.A invalid").any()
    assert record.status("bay1.B invalid").all() == quality


def test_each_channel_may_have_a_type_of_its_own(tmp_path):
    sent = {"int16": -7, "float32": 2.5, "uint8": 200}
    channels = [{"name": name, "unit": "V"} for name in sent]
    data = b"".join(map(packed, sent, sent.values()))
    record = archived(tmp_path, data, format=list(sent), quality=False, channels=channels)
    assert [each[0] for each in record.file.analog] == list(sent.values())
    with pytest.raises(RecorderError, match="one for each of 3"):
        archived(tmp_path, data, format=["int8", "int8"], channels=channels)


def test_stream_that_does_not_fit_keeps_all_its_bytes_as_bare_counts(tmp_path):
    record = archived(tmp_path, struct.pack(">3h", 1, -2, 3))
    assert record.counts[0].tolist() == [1, -2, 3]


@pytest.mark.parametrize("asdus", [1, 2, 8])
@pytest.mark.parametrize("written", ["8404 00000001", "8804 0001"])
def test_misstated_smp_mod_is_read(written, asdus, tmp_path):
    counts, unit = wire.three_phase(0.02), Unit(smp_rate=4000, smp_mod=1, asdus=asdus)
    right, wrong = tlv(0x88, b"\0\1"), bytes.fromhex(written)
    packets = []
    for time_ns, frame in unit.send(counts):
        frame = frame.replace(right, wrong)
        packets.append((time_ns, frame[:16] + (len(frame) - 14).to_bytes(2) + frame[18:]))
    (tmp_path / "bus.pcap").write_bytes(wire.pcap(packets))
    [path] = extract(tmp_path / "bus.pcap", tmp_path / "out.cff")
    assert np.array_equal(site.Opened(path).counts, counts)
