import subprocess
from collections import defaultdict
from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.net import pcap
from recorder.protocols.net.ber import MalformedError
from recorder.protocols.sv import samples as columns
from recorder.protocols.sv.batch import SvDecoder
from recorder.protocols.sv.encode import Publisher
from recorder.protocols.sv.frame import (
    CONF_REV,
    REFR_TM,
    SEQ_DATA,
    SMP_CNT,
    SMP_SYNCH,
    SV_ETHERTYPE,
    StreamHeader,
    header,
    locate,
    number,
)
from tests import needs, wire
from tests.parsing import parse_capture

NUMBERS = [columns.ARRIVAL, columns.COUNT, columns.CONF_REV, columns.SYNCH, columns.REFRESH]

units = st.builds(
    wire.Unit,
    sv_id=st.sampled_from(["A", "MU01", "MU02", "0401", "x" * 129]),
    asdus=st.sampled_from([1, 2, 8]),
    appid=st.sampled_from([0, 0x4000]),
    synch=st.sampled_from([None, 0, 2, 77]),
    conf_rev=st.sampled_from([1, 2**32 - 1]),
    simulated=st.booleans(),
    long=st.booleans(),
    dat_set=st.sampled_from([None, "LD/LLN0$PhsMeas"]),
    smp_rate=st.sampled_from([None, 80, 256]),
    smp_mod=st.sampled_from([None, 0, 1]),
    dated=st.booleans(),
    tags=st.sampled_from([b"", wire.VLAN, wire.HSR, wire.VLAN + wire.HSR]),
    trailer=st.sampled_from([b"", wire.PRP]),
)


def frames_of(packets):
    [frames] = parse_capture(wire.pcap(packets))
    return frames


def decoded(frames, decoder):
    return {
        header: [(*m[NUMBERS].tolist(), d.tobytes()) for m, d in zip(s.meta, s.data, strict=True)]
        for header, s in decoder.decode(frames).items()
    }


def plainly(frames):
    """Decode frame by frame. Returns the streams, and the number of malformed frames."""
    streams, malformed = defaultdict(list), 0
    for n in np.flatnonzero(frames.ethertype == SV_ETHERTYPE):
        payload = frames.buffer[frames.start[n] : frames.end[n]].tobytes()
        try:
            asdus = locate(payload)
        except MalformedError:
            malformed += 1
            continue
        for fields in asdus:
            tags = (SMP_CNT, CONF_REV, SMP_SYNCH, REFR_TM)
            numbers = [(number(payload, fields, tag) + 2**63) % 2**64 - 2**63 for tag in tags]
            data = payload[fields[SEQ_DATA].start : fields[SEQ_DATA].end]
            streams[header(payload, fields)].append((frames.arrival_ns[n], *numbers, data))
    return streams, malformed


@given(unit=units)
def test_every_form_of_frame_gives_the_samples_sent(unit):
    values = wire.three_phase(0.004)
    [(header, samples)] = SvDecoder().decode(frames_of(unit.send(values, first=3990))).items()
    assert header == StreamHeader(
        unit.sv_id, unit.appid, unit.simulated, 64, unit.smp_rate, unit.smp_mod or 0
    )
    assert samples.meta[:, 1].tolist() == [n % 4000 for n in range(3990, 4006)]
    assert samples.meta[0, NUMBERS[2:4]].tolist() == [unit.conf_rev, unit.synch or 0]
    assert np.array_equal(samples.data.view(">i4")[:, ::2], values)


@given(
    senders=st.lists(units, min_size=1, max_size=5),
    damage=st.lists(st.tuples(st.integers(0, 99), st.integers(12, 70), st.integers(0, 255))),
    cuts=st.lists(st.tuples(st.integers(0, 99), st.integers(0, 130)), max_size=3),
)
def test_batch_decoder_agrees_with_the_plain_parser_on_a_damaged_bus(senders, damage, cuts):
    packets = wire.merged(*(unit.send(wire.three_phase(0.004)) for unit in senders))
    packets = [(time_ns, bytearray(frame)) for time_ns, frame in packets]
    for n, at, value in damage:
        packets[n % len(packets)][1][at] = value
    for n, at in cuts:
        del packets[n % len(packets)][1][at:]
    frames, decoder = frames_of(packets), SvDecoder()
    expected, malformed = plainly(frames)
    assert decoded(frames, decoder) == expected
    assert decoder.malformed == malformed
    assert decoded(frames, decoder) == expected  # again, now that the layouts are known


def test_one_frame_may_carry_two_streams():
    one, other = wire.Unit("ONE"), wire.Unit("OTHER")
    frames = [
        (n, one.frame([one.asdu(n, bytes(8)), other.asdu(n + 50, bytes(16))])) for n in (1, 2)
    ]
    streams = SvDecoder().decode(frames_of(frames))
    counts = {header.sv_id: samples.meta[:, 1].tolist() for header, samples in streams.items()}
    assert counts == {"ONE": [1, 2], "OTHER": [51, 52]}


def test_asdus_of_one_frame_may_differ_in_their_fields_and_the_widths_of_their_numbers():
    def asdu(count, width, synch):
        fields = wire.tlv(0x80, b"MU01") + wire.tlv(0x82, count.to_bytes(width))
        fields += wire.tlv(0x85, b"\2") * synch + wire.tlv(0x87, bytes([count] * 8))
        return wire.tlv(0x30, fields)

    for forms in product([(1, 0), (3, 0), (3, 1), (4, 1)], repeat=3):
        frame = wire.Unit().frame([asdu(200 + n, *form) for n, form in enumerate(forms)])
        frames = frames_of([(1, frame), (2, frame)])
        [found] = decoded(frames, SvDecoder()).values()
        assert [row[1] for row in found] == [200, 201, 202] * 2
        assert [found] == list(plainly(frames)[0].values())


def test_more_layouts_than_are_remembered_still_decode():
    senders = [wire.Unit("s" * n, dat_set="d" * (40 - n)) for n in range(1, 31)]
    frames = frames_of(wire.merged(*(unit.send(wire.three_phase(0.001)) for unit in senders)))
    assert decoded(frames, SvDecoder()) == plainly(frames)[0]


def test_tshark_reads_what_the_encoder_writes(tmp_path):
    values = wire.three_phase(0.003, rate=4000)
    publisher = Publisher("OURS", asdus=6, smp_synch=2, vlan_id=100)
    frames = publisher.frames(np.arange(12), values, np.zeros(values.shape, np.uint32))
    capture = tmp_path / "ours.pcap"
    capture.write_bytes(pcap.FILE_HEADER + pcap.encode_records(frames, np.arange(2)).tobytes())
    fields = ["vlan.id", "sv.reserve1.s_bit", "sv.smpCnt", "sv.meas_value"]
    shown = subprocess.check_output(
        [needs.program("tshark"), "-r", capture, "-o", "sv.decode_data_as_phsmeas:TRUE", "-Tfields"]
        + [f"-e{field}" for field in fields],
        text=True,
    )
    rows = [line.split("\t") for line in shown.splitlines()]
    assert rows[1][0] == "100"
    assert rows[1][1] in ("1", "True")
    assert rows[1][2] == "6,7,8,9,10,11"
    assert [int(x) for row in rows for x in row[3].split(",")] == values.ravel().tolist()
