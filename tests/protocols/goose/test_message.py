import subprocess
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from open61850 import data as peer
from open61850.goose import GoosePDU, encode_goose_frame

from recorder.protocols.goose.message import GooseDecoder
from tests import goose_wire as gw
from tests import needs, wire
from tests.goose_wire import Bits, Relay, Unsigned
from tests.parsing import parse_capture


def decode(frames):
    decoder = GooseDecoder()
    [batch] = parse_capture(wire.pcap([(gw.at(0), frame) for frame in frames]))
    return decoder.decode(batch), decoder.malformed


def flat(*values):
    [message], _ = decode([Relay().frame(values)])
    return [tuple(value) for value in message.values]


def by_peer(n):
    """A frame from the independent encoder."""
    inner = peer.StructureData(
        [peer.FloatData(n / 8 - 1), peer.BitStringData(bytes([n % 4 << 6]), 6)]
    )
    values = [
        peer.BoolData(n % 2 == 1),
        peer.IntData(-(3**n)),
        peer.StructureData(
            [inner, peer.ArrayData([peer.UIntData(2**n), peer.BoolData(n % 3 == 0)])]
        ),
        peer.VisibleStringData("x" * 10 * n),
    ]
    pdu = GoosePDU(
        gocb_ref=f"P{n}/LLN0$GO$cb",
        time_allowed_to_live=2**n,
        dat_set="P/LLN0$set",
        go_id=f"id{n}",
        timestamp=datetime.fromtimestamp(wire.T0 + n * 1.012345, UTC),
        st_num=4**n,
        sq_num=3**n,
        simulation=n % 5 == 0,
        conf_rev=n * 10000,
        nds_com=n % 7 == 0,
        num_dat_set_entries=len(values),
        all_data=values,
    )
    addresses = {"dst_mac": "01:0c:cd:01:00:01", "src_mac": "02:00:00:00:00:01"}
    return encode_goose_frame(pdu, **addresses, app_id=n, vlan_id=n if n % 2 else None)


def test_tshark_agrees_with_the_decoder(tmp_path):
    frames = [by_peer(n) for n in range(16)]
    capture = tmp_path / "goose.pcap"
    capture.write_bytes(wire.pcap([(gw.at(n), frame) for n, frame in enumerate(frames)]))
    names = "gocbRef datSet goID appid timeAllowedtoLive stNum sqNum confRev simulation ndsCom"
    names = [*names.split(), "t", "boolean", "integer", "unsigned", "float_value", "bit_string"]
    fields = [f"-egoose.{name}" for name in names]
    command = [needs.program("tshark"), "-r", capture, "-Tfields", *fields]
    lines = subprocess.check_output(command, text=True, env={"TZ": "UTC"})
    messages, malformed = decode(frames)
    assert (len(messages), malformed) == (16, 0)
    for line, ours in zip(lines.splitlines(), messages, strict=True):
        theirs = dict(
            zip(names, line.replace("True", "1").replace("False", "0").split("\t"), strict=True)
        )
        assert [ours.gocb_ref, ours.dat_set, ours.go_id] == [theirs[name] for name in names[:3]]
        numbers = (ours.appid, ours.time_to_live_ns / gw.MS, ours.st_num, ours.sq_num)
        numbers += (ours.conf_rev, ours.simulated, ours.nds_com)
        assert numbers == tuple(int(theirs[name], 0) for name in names[3:10])
        day, fraction = theirs["t"].removesuffix(" UTC").split(".")
        second = datetime.strptime(day, "%b %d, %Y %H:%M:%S").replace(tzinfo=UTC).timestamp()
        assert abs(ours.t.unix_ns - int(second) * 10**9 - int(fraction)) <= 500
        assert [tuple(value) for value in ours.values] == [
            ((1,), "boolean", int(theirs["boolean"][0])),
            ((2,), "number", int(theirs["integer"])),
            ((3, 1, 1), "number", float(theirs["float_value"])),
            ((3, 1, 2), "position", int(theirs["bit_string"], 16) >> 6),
            ((3, 2, 1), "number", int(theirs["unsigned"])),
            ((3, 2, 2), "boolean", int(theirs["boolean"][-1])),
            ((4,), "other", 0),
        ]


@pytest.mark.parametrize(
    ("sent", "kind", "value"),
    [
        (gw.OPEN, "position", 1),
        (gw.CLOSED, "position", 2),
        (gw.INVALID, "quality", 1),
        (gw.QUESTIONABLE, "quality", 3),
        (gw.TEST, "quality", 0x0800),
        (Bits("0010000000001"), "quality", 0x1004),  # overflow and operatorBlocked
        (Bits("10011"), "number", 19),
        (Unsigned(2**32 - 1), "number", 2**32 - 1),
        (-128, "number", -128),
        (gw.Raw(bytes.fromhex("8709 0b 3ff8000000000000")), "number", 1.5),
        (gw.STAMP, "other", 0),
    ],
)
def test_value_is_read_by_its_type(sent, kind, value):
    assert flat(sent) == [((1,), kind, value)]


@pytest.mark.parametrize("more", [{"tags": wire.VLAN + wire.HSR}, {"trailer": bytes(9) + wire.PRP}])
def test_tags_and_trailers_are_passed_over(more):
    assert decode([Relay(**more).frame([True, 5])]) == decode([Relay().frame([True, 5])])


def test_either_simulation_mark_counts():
    relays = Relay(), Relay(simulation=True), Relay(reserved=0x8000)
    messages, _ = decode([relay.frame([True]) for relay in relays])
    assert [message.simulated for message in messages] == [False, True, True]


def test_frames_that_are_cut_or_nested_without_end_are_counted_and_skipped():
    whole, nested = Relay().frame([True, (1.5, gw.GOOD)]), True
    for _ in range(300):
        nested = (nested,)
    bad = [whole[:size] for size in range(14, len(whole))]
    bad += [
        Relay().frame([value]) for value in (nested, gw.Raw(b"\x87\x02\x08\0"), gw.Raw(b"\x84\1\7"))
    ]
    messages, malformed = decode([*bad, whole])
    assert (len(messages), malformed) == (1, len(bad))


@given(
    st.lists(st.dictionaries(st.integers(14, 130), st.integers(0, 255), max_size=4), min_size=20)
)
def test_damaged_frames_never_raise(damages):
    whole = Relay().frame([True, (1.5, gw.GOOD, [gw.OPEN, 7]), "text"])
    frames = [bytes(damage.get(n, byte) for n, byte in enumerate(whole)) for damage in damages]
    messages, malformed = decode(frames)
    assert len(messages) + malformed == len(frames)
