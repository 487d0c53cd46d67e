import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.net.ip import IpDecoder, source_of
from recorder.protocols.net.tcp import SYN, TcpStream
from tests import wire
from tests.parsing import parse_capture
from tests.pmu_wire import ip, paced, tcp, udp

HOSTS = ["192.0.2.10", "2001:db8::10"]


def captured(packets, **options):
    [frames] = parse_capture(wire.pcap(paced(packets), **options))
    return frames


@given(st.integers())
def test_a_batch_of_packets_decodes_as_each_does_alone_even_if_mangled(seed):
    chance, packets = random.Random(seed), []
    for _ in range(40):
        data = chance.randbytes(chance.randrange(40))
        protocol, payload = chance.choice([(17, udp(data)), (6, tcp(data, 5)), (1, data)])
        packet = bytearray(ip(protocol, payload, chance.choice([*HOSTS, HOSTS[0]])))
        if chance.random() < 0.5:
            packet[chance.choice([14, 17, 20, 21, 23, 46])] = chance.randrange(256)
        packets.append(bytes(packet[: chance.choice([999, 999, chance.randrange(14, 70)])]))
    frames = captured(packets)
    plain = IpDecoder()
    one_by_one = [plain.decode_one(frames, n) for n in range(len(frames))]
    assert IpDecoder().decode(frames) == [each for each in one_by_one if each]


@pytest.mark.parametrize("host", HOSTS)
def test_fragments_are_joined_in_any_order_and_padding_is_left_out(host):
    data, decoder = random.Random(1).randbytes(2953), IpDecoder()
    datagram = udp(data)
    pieces = [ip(17, datagram[at : at + 1480], host, at, at < 2960) for at in (2960, 0, 0, 1480)]
    assert decoder.decode(captured(pieces[:3])) == []
    [whole, short] = decoder.decode(captured([pieces[3], ip(17, udp(b"x"), host)]))
    assert (whole.payload, short.payload, source_of(whole.flow)) == (data, b"x", host)


@pytest.mark.parametrize("host", HOSTS)
@pytest.mark.parametrize(("link_type", "header"), [(101, b""), (0, b"\2\0\0\0")])
def test_raw_ip_and_bsd_loopback_captures_are_read(host, link_type, header):
    frames = captured([header + ip(6, tcp(b"data", 9), host)[14:]], link_type=link_type)
    assert [(each.sequence, each.payload) for each in IpDecoder().decode(frames)] == [(9, b"data")]


@given(st.integers(), st.sampled_from([0, 2**31 - 300, 2**32 - 300]))
def test_segments_in_disorder_with_overlaps_give_each_byte_once(seed, first):
    chance, stream = random.Random(seed), TcpStream()
    data = chance.randbytes(1000)
    spans = [(at, at + 50) for at in range(0, 1000, 50)]
    spans += [(at := chance.randrange(1000), at + chance.randrange(120)) for _ in range(10)]
    chance.shuffle(spans)
    stream.feed((first - 1) % 2**32, SYN, b"", 0)
    assert b"".join(stream.feed((first + a) % 2**32, 0, data[a:b], 0) for a, b in spans) == data


def test_a_segment_that_was_never_captured_is_waited_for_and_then_passed():
    stream = TcpStream()
    assert [stream.feed(100, 0, b"one", 0), stream.feed(200, 0, b"two", 0)] == [b"one", b""]
    assert [stream.overdue(wire.SECOND), stream.overdue(5 * wire.SECOND)] == [b"", b"two"]
    assert stream.feed(203, 0, b"three", 0) == b"three"


def test_a_new_connection_on_the_same_ports_starts_afresh():
    stream = TcpStream()
    stream.feed(5000, 0, b"old", 0)
    stream.feed(99, SYN, b"", 0)
    assert [stream.feed(100, 0, b"new", 0), stream.feed(2**30, 0, b"far", 0)] == [b"new", b"far"]
