"""Sampled values, GOOSE and PMUs in the tunnels and tags of a mirror port."""

import subprocess

import numpy as np
import pytest

from recorder.core.errors import RecorderError
from recorder.offline.extract import extract
from tests import goose_wire, needs, pmu_site, pmu_wire, site, tunnel_wire, wire
from tests.tunnel_wire import every_form

COUNTS = wire.three_phase(0.1)
PACKETS = wire.Unit().send(COUNTS)


def in_turn(packets):
    """Send each frame in the next of the forms."""
    forms = [(time_ns, every_form(frame)) for time_ns, frame in packets]
    return [(time_ns, each[n % len(each)]) for n, (time_ns, each) in enumerate(forms)]


def convert(folder, packets):
    (folder / "bus.pcap").write_bytes(wire.pcap(packets))
    [path] = extract(folder / "bus.pcap", folder / "out.cff", force=True)
    return site.Opened(path)


def test_sampled_values_in_every_form_are_one_stream_as_tshark_sees_them(tmp_path):
    assert np.array_equal(convert(tmp_path, in_turn(PACKETS)).counts, COUNTS)
    command = [needs.program("tshark"), "-r", tmp_path / "bus.pcap", "-d", "udp.port==8472,vxlan"]
    for tpid in (0x9200, 0x9300):
        command += ["-d", f"ethertype=={tpid},vlan"]
    fields = subprocess.run(
        [*command, "-Tfields", "-e", "sv.smpCnt"], capture_output=True, text=True
    )
    seen = fields.stdout.splitlines()
    bare = [b"\x88\xba" in f and b"\x01\x0c\xcd" not in f for _, f in in_turn(PACKETS)]
    assert [count for count, skip in zip(seen, bare, strict=True) if not skip] == [
        str(n) for n, skip in enumerate(bare) if not skip
    ]


def test_goose_and_pmus_are_found_in_every_form(tmp_path):
    relay = goose_wire.Relay(address=1)
    for n in range(60):
        relay.hold(n / 100, (n + 1) / 100, bool(n % 2))
    record = convert(tmp_path, in_turn(relay.packets))
    assert np.count_nonzero(np.diff(record.file.status[0])) == 59
    assert pmu_site.numbers(convert(tmp_path, in_turn(pmu_wire.Pmu().send(60)))) == list(range(60))


def test_pmu_on_the_port_of_vxlan_is_still_a_pmu(tmp_path):
    pmu = pmu_wire.Pmu()
    frames = [pmu.cfg2(), *map(pmu.data, range(20))]
    packets = [pmu_wire.ip(17, pmu_wire.udp(each, (4713, 4789))) for each in frames]
    record = convert(tmp_path, pmu_wire.paced(packets, 20_000_000))
    assert pmu_site.numbers(record) == list(range(20))


@pytest.mark.parametrize("host", [tunnel_wire.IPV4, tunnel_wire.IPV6])
def test_tunnel_packets_that_were_fragmented_are_joined(host, tmp_path):
    packets = [
        (time_ns, piece)
        for n, (time_ns, frame) in enumerate(PACKETS)
        for piece in tunnel_wire.fragments(frame, host, n)[:: (1, -1)[n % 2]]
    ]
    assert np.array_equal(convert(tmp_path, packets).counts, COUNTS)


def test_nesting_past_the_limit_is_refused_with_the_limit(tmp_path):
    with pytest.raises(RecorderError, match="at most 3 tunnels"):
        convert(tmp_path, [(time_ns, tunnel_wire.nested(f, 4)) for time_ns, f in PACKETS])


def test_frames_of_a_pmu_are_not_counted_as_foreign(tmp_path):
    stray = (wire.T0 * wire.SECOND, pmu_wire.ip(17, pmu_wire.udp(b"hello", (53, 53))))
    status = pmu_site.archive(tmp_path, [stray, *pmu_wire.Pmu().send(60)]).status
    assert [each["foreign"] for each in status["interfaces"].values()] == [1]
