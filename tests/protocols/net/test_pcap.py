import random
import struct
import subprocess
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from recorder.protocols.net import packed, tpacket
from recorder.protocols.net.pcap import CaptureError, CaptureParser
from tests import needs, wire
from tests.parsing import parse_capture

FORMS = {
    "pcap": wire.pcap,
    "pcap big-endian": lambda packets: wire.pcap(packets, ">"),
    "pcap microseconds": lambda packets: wire.pcap(packets, nano=False),
    "pcapng": wire.pcapng,
    "pcapng big-endian": lambda packets: wire.pcapng(packets, ">"),
    "pcapng in two sections": lambda p: wire.pcapng(p[:2]) + wire.pcapng(p[2:], ">"),
}
LINK = bytes(12) + b"\x88\xba"
# Payloads that look like record headers, to mislead the search for them.
DECOYS = [wire.pcap([(wire.T0 * 10**9, LINK)])[24:], wire.pcapng([(0, LINK)])[-48:], b"\x06\0\0\0"]
payloads = st.lists(st.binary(max_size=30) | st.sampled_from(DECOYS), max_size=4).map(b"".join)
stamps = st.integers(0, 10**11).map(lambda us: wire.T0 * 10**9 + us * 1000)
packet_lists = st.lists(st.tuples(stamps, payloads), max_size=25)


def listed(batches):
    return [
        (int(time_ns), frames.buffer[start:end].tobytes())
        for frames in batches
        for time_ns, start, end in zip(frames.arrival_ns, frames.start, frames.end, strict=True)
    ]


@pytest.mark.parametrize("form", FORMS)
@given(packets=packet_lists, piece=st.sampled_from([1, 7, 100, 10**6]))
@example(packets=[(wire.T0 * 10**9, bytes(n)) for n in (90, 90, 90, 1, 2)], piece=10**6)
def test_frames_are_the_same_however_the_file_is_cut(form, packets, piece):
    data = FORMS[form]([(time_ns, LINK + payload) for time_ns, payload in packets])
    parser = CaptureParser()
    pieces = (data[at : at + piece] for at in range(0, len(data), piece))
    assert listed(frames for each in pieces for frames in parse_capture(each, parser)) == packets
    assert parser.leftover == 0


@pytest.mark.parametrize("form", FORMS)
@given(damage=st.lists(st.tuples(st.integers(0, 600), st.integers(0, 255)), max_size=4))
def test_damage_is_a_capture_error_at_worst(form, damage):
    data = bytearray(FORMS[form]([(wire.T0 * 10**9, LINK + bytes(40))] * 10))
    for at, value in damage:
        data[at] = value
    parser, found = CaptureParser(), []
    try:
        found += listed(parse_capture(bytes(data), parser))
    except CaptureError:
        assert damage
    assert len(found) == 10 or damage


FILLS = {
    "zeros": bytes,
    "ones": lambda size: b"\xff" * size,
    "noise": lambda size: random.Random(size).randbytes(size),
    "text": lambda size: (b"old data\n" * size)[:size],
}
SENT = wire.Unit().send(wire.three_phase(0.05))
PAYLOADS = [(time_ns, frame[14:]) for time_ns, frame in SENT]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fill", FILLS)
@pytest.mark.parametrize("piece", [1000, 10**6])
def test_damage_between_packets_or_after_them_is_skipped_and_costs_none(form, fill, piece):
    whole, at = FORMS[form](SENT), len(FORMS[form](SENT[:100]))
    data = whole[:at] + FILLS[fill](70_001) + whole[at:] + FILLS[fill](3000)
    parser = CaptureParser()
    pieces = (data[start : start + piece] for start in range(0, len(data), piece))
    assert listed(frames for each in pieces for frames in parse_capture(each, parser)) == PAYLOADS
    assert (parser.damage[0], len(parser.damage)) == (range(at, at + 70_001), 2)
    assert (parser.damage[1].start, parser.skipping) == (len(whole) + 70_001, True)


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
@pytest.mark.parametrize("fill", FILLS)
def test_packet_that_is_partly_overwritten_gives_no_false_sample(form, fill):
    whole = FORMS[form](SENT)
    for at in range(len(FORMS[form](SENT[:100])), len(FORMS[form](SENT[:101]))):
        data = whole[:at] + FILLS[fill](1000) + whole[at + 1000 :]
        batches = parse_capture(data)
        found = listed(frames[(frames.ethertype == 0x88BA).nonzero()[0]] for frames in batches)
        assert set(PAYLOADS[:100] + PAYLOADS[110:]) <= set(found) <= set(PAYLOADS), at


def test_packets_of_an_older_capture_in_the_damage_are_not_taken():
    old = wire.pcap(wire.Unit().send(wire.three_phase(0.01), second=wire.T0 - 600))[30:]
    assert listed(parse_capture(wire.pcap(SENT) + bytes(100) + old)) == PAYLOADS


@pytest.mark.parametrize(
    ("link_type", "header"),
    [
        (1, bytes(12) + wire.VLAN + wire.HSR + b"\x88\xba"),
        (113, bytes(14) + b"\x88\xba"),
        (276, b"\x88\xba" + bytes(18)),
    ],
)
def test_link_headers_and_tags_are_stepped_over(link_type, header):
    [frames] = parse_capture(wire.pcap([(5, header + b"data")], link_type=link_type))
    assert frames.ethertype.tolist() == [0x88BA]
    assert listed([frames]) == [(5, b"data")]


@given(offsets=st.lists(st.integers(0, 245), max_size=20), largest=st.integers(11, 3000))
def test_rows_are_gathered_past_the_largest_array_of_a_32_bit_machine(offsets, largest):
    with patch("recorder.protocols.net.packed._LARGEST_ARRAY", largest):
        rows = packed.gather(np.arange(256, dtype=np.uint8), np.array(offsets, np.int64), 11)
    assert rows.tolist() == [list(range(at, at + 11)) for at in offsets]


def test_runt_frame_has_no_ethertype():
    [frames] = parse_capture(wire.pcap([(5, LINK[:13]), (6, bytes(12) + wire.VLAN)]))
    assert frames.ethertype.tolist() == [0, 0]


@given(blocks=st.lists(packet_lists, max_size=4), first=st.integers(0, 3), alike=st.booleans())
def test_ring_blocks_give_the_frames_that_their_headers_chain(blocks, first, alike):
    def ring_block(packets):
        body = b""
        for n, (time_ns, payload) in enumerate(packets):
            frame = LINK + payload
            size = -(-(82 + len(frame)) // 8) * 8
            following = size if n < len(packets) - 1 else 0
            head = struct.pack("=6IH", following, *divmod(time_ns, 10**9), len(frame), 0, 1, 82)
            body += (head.ljust(82, b"\xaa") + frame).ljust(size, b"\xaa")
        return struct.pack("=6I24x", 2, 48, 1, len(packets), 48, 48 + len(body)) + body

    if alike:
        blocks = [[(t, data[:60].ljust(60)) for t, data in packets] for packets in blocks]
    stale = ring_block([packet for packets in blocks for packet in packets])
    ring = np.tile(np.frombuffer(stale, np.uint8), (4, 1))
    order = (first + np.arange(len(blocks))) % 4
    for place, block in zip(order, map(ring_block, blocks), strict=True):
        ring[place, : len(block)] = np.frombuffer(block, np.uint8)
    frames = tpacket.decode_blocks(ring, order)
    assert listed([frames]) == [packet for packets in blocks for packet in packets]
    assert np.all(frames.ethertype == 0x88BA)


def test_ring_offsets_are_those_of_the_kernels_header():
    """The offsets that the test above builds its blocks with, and the decoder reads."""
    block = {"block_status": 8, "num_pkts": 12, "offset_to_first_pkt": 16, "blk_len": 20}
    frame = {"tp_sec": 4, "tp_nsec": 8, "tp_snaplen": 12, "tp_mac": 24}
    claims = [
        f"offsetof(struct tpacket_block_desc, hdr.bh1.{f}) == {at}" for f, at in block.items()
    ]
    claims += [f"offsetof(struct tpacket3_hdr, {field}) == {at}" for field, at in frame.items()]
    claims += ["sizeof(struct tpacket3_hdr) == 48", "sizeof(struct tpacket_req3) == 28"]
    claims += ["sizeof(struct packet_mreq) == 16", "sizeof(struct tpacket_stats_v3) == 12"]
    source = "#include <stddef.h>\n#include <linux/if_packet.h>\n"
    source += "".join(f'_Static_assert({claim}, "");\n' for claim in claims)
    compiler = [needs.program("gcc"), "-fsyntax-only", "-xc", "-"]
    assert subprocess.run(compiler, input=source.encode(), capture_output=True).stderr == b""
