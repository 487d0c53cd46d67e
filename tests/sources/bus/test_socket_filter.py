"""The kernel's filter, on a veth pair in a network namespace."""

import errno
import gzip
import socket
import subprocess
from collections import Counter
from contextlib import closing
from itertools import product

import pytest

from recorder.core.alarms import Alarms
from recorder.protocols.socket_filter import Selection
from recorder.sources.bus.network import LiveNetwork
from recorder.sources.bus.packet_ring import PacketRing
from recorder.timing.clock import SystemClock
from recorder.timing.scale import installed_time_scale
from tests import goose_wire, namespaces, pmu_wire, rig, site, tunnel_wire, wire
from tests.services import wait_for
from tests.wire import HSR, PRP, VLAN, Unit

inside = namespaces.inside

SV = 0x88BA
OUTER_VLAN = bytes.fromhex("88a8 0005")
TAGS = [b"", VLAN, HSR, VLAN + HSR, OUTER_VLAN + VLAN, OUTER_VLAN + VLAN + VLAN + HSR]
COUNTS = wire.three_phase(1)


def sv(sv_id, **options):
    unit = Unit(sv_id, **options)
    return unit.send(COUNTS[: unit.asdus])[0][1]


def goose(reference, tags=b""):
    return goose_wire.Relay(reference, tags=tags).frame([True])


def mixed(*sv_ids):
    return Unit().frame([Unit(sv_id).asdu(0, bytes(64)) for sv_id in sv_ids])


def other(ethertype, tags=b""):
    return bytes(12) + tags + ethertype.to_bytes(2) + sv("MU01")[14:]


def from_address(number, frame):
    """Set the source address, and that of any frame in a tunnel."""
    frame = frame[:6] + number.to_bytes(6) + frame[12:]
    for made_up in ("020000000001", "020000000002"):
        frame = frame[:12] + frame[12:].replace(bytes.fromhex(made_up), number.to_bytes(6))
    return frame


@pytest.fixture
def send(inside):
    with inside(socket.socket, socket.AF_PACKET, socket.SOCK_RAW, 0) as sender:
        inside(sender.bind, ("a0", 0))
        yield lambda frames: [sender.send(frame) for frame in frames]


@pytest.fixture
def passed(inside, send):
    """Yield a function that sends frames, and returns the places of those that pass a filter."""

    def passed(selection, frames, interface="a1"):
        ring, found = inside(PacketRing, interface, 1, selection), set()
        numbered = enumerate([*frames, sv("MU01")], 1000)
        send(from_address(n, frame) for n, frame in numbered)
        try:
            wait_for(lambda: found.update(ring.read().sender - 1000) or len(frames) in found)
        finally:
            ring.close()
        return sorted(found - {len(frames)})

    return passed


# The kernel takes the outer VLAN tag off a frame that comes in (a1), and not off one that goes out.
@pytest.mark.parametrize("interface", ["a1", "a0"])
def test_only_the_wanted_streams_pass_in_all_their_forms(interface, passed):
    long_id = "Ü" + "x" * 127
    wanted = [each for tags in TAGS for each in (sv("MU01", tags=tags), goose("A$gcb", tags))]
    wanted += [sv("MU01", asdus=n, long=long) for n in (1, 2, 8) for long in (False, True)]
    wanted += [sv("MU01", trailer=PRP), sv("MU01", simulated=True), sv("MU01", appid=1)]
    wanted += [sv("MU01\0\0"), sv("MU01  "), sv(long_id), sv("MU01")[:50], goose("A$gcb\0")]
    wanted += [mixed(*["MU02"] * n, "MU01") for n in (1, 7, 9)]
    unwanted = [each for tags in TAGS for each in (sv("MU02", tags=tags), goose("B$gcb", tags))]
    unwanted += [other(kind, tags) for kind in (0x0800, 0x86DD, 0x88F7) for tags in TAGS]
    unwanted += [sv(name) for name in ("MU0", "MU011", "mu01", "", "A$gcb", long_id[:-1] + "y")]
    unwanted += [sv("MU02", asdus=n, long=long) for n in (2, 8) for long in (False, True)]
    unwanted += [goose("MU01"), mixed("MU02", "MU03")]
    selection = Selection(frozenset(["MU01", long_id]), frozenset(["A$gcb"]))
    assert passed(selection, wanted + unwanted, interface) == list(range(len(wanted)))


@pytest.mark.parametrize("interface", ["a1", "a0"])
def test_wanted_streams_pass_in_tunnels_and_other_ip_traffic_does_not(interface, passed):
    forms, hosts = tunnel_wire.every_form, (tunnel_wire.IPV4, tunnel_wire.IPV6)
    wanted = [*forms(sv("MU01")), *forms(goose("A$gcb"))]
    wanted += [piece for host in hosts for piece in tunnel_wire.fragments(sv("MU01"), host)]
    others = [pmu_wire.ip(6, pmu_wire.tcp(bytes(99), 1), host) for host in hosts]
    others += [pmu_wire.ip(17, pmu_wire.udp(bytes(99), (53, port))) for port in (53, 4789)]
    others += [pmu_wire.ip(17, bytes(99), host, 64) for host in hosts]
    unwanted = [*others, *forms(others[0]), *forms(sv("MU02")), tunnel_wire.nested(sv("MU01"), 4)]
    selection = Selection(frozenset(["MU01"]), frozenset(["A$gcb"]))
    assert passed(selection, wanted + unwanted, interface) == list(range(len(wanted)))


def test_daemon_hears_sampled_values_and_a_pmu_through_a_mirror(tmp_path, start, namespace, send):
    sources = {
        "bay1": site.sv(interface="a1", rate=4000),
        "pmu1": {"type": "pmu", "idcode": 7, "interface": "a1"},
    }
    config = site.write_config(tmp_path, sources=sources, triggers={})
    rig.launch(start, config, *namespace)
    packets = [*Unit().send(COUNTS[:100]), *pmu_wire.Pmu().send(20)]
    send(tunnel_wire.wrapped(frame) for _, frame in packets)

    def heard():
        return [
            (s["state"] != "waiting", s["frames"]) for s in rig.status(config)["sources"].values()
        ]

    wait_for(lambda: heard() == [(True, 100), (True, 20)])


def test_capture_is_replayed(tmp_path, inside, namespace):
    (tmp_path / "bus").write_bytes(gzip.compress(wire.pcap(Unit().send(COUNTS[:400]))))
    ring, heard = inside(PacketRing, "a1", 1, Selection(frozenset(["REPLAY"]))), []
    command = [*namespace, *site.RECORDER, "replay", tmp_path / "bus", "--interface", "a0"]
    subprocess.run(command, check=True, timeout=120)
    wait_for(lambda: heard.extend(ring.read().start) or len(heard) == 400)
    ring.close()


def test_with_no_stream_named_all_sampled_values_and_goose_pass_and_nothing_else(passed):
    assert passed(Selection(), [sv("X", tags=VLAN), other(0x0800), goose("Y")]) == [0, 2]


@pytest.mark.parametrize("streams", [30, 170, 2000])
def test_no_stream_is_kept_out_however_many_are_wanted(streams, passed):
    names = [f"Bay{n:04}MU01" for n in range(streams)]
    frames = [sv(names[0]), sv(names[-1], asdus=8), mixed("X", names[1]), other(0x0800)]
    assert passed(Selection(frozenset([*names, "MU01"]), frozenset()), frames) == [0, 1, 2]


def test_names_that_share_their_pieces_are_told_apart(passed):
    names = ["".join(each) for size in range(1, 8) for each in product("AB", repeat=size)]
    wanted = frozenset([*names[::3], "MU01"])
    found = passed(Selection(wanted, frozenset()), [sv(name) for name in names])
    assert [names[n] for n in found] == names[::3]


def test_sv_id_that_is_not_utf8_passes(passed):
    frame = sv("MU-1").replace(b"MU-1", b"MU\xe91")
    assert passed(Selection(frozenset(["MU01", "MU\ufffd1"])), [frame]) == [0]


def test_others_are_sampled_until_a_stream_is_heard_and_samples_never_reach_a_source(inside, send):
    network = LiveNetwork(SystemClock(installed_time_scale()), Alarms())
    port, counts = network.port("a1"), []
    port.wanted[SV, "ABSENT"] += 1
    inside(network.open)
    send([sv("MU02")] * 2000)
    wait_for(lambda: inside(network.poll) or port.sv_seen)
    assert [header.sv_id for header in port.sv_seen] == ["MU02"]
    assert port.status()["frames"] < 200

    send([sv("MU02")] * 2000)
    network.port("a1").wanted[SV, "MU02"] += 1
    inside(network.open)
    send([sv("MU02")] * 10)

    def poll():
        inside(network.poll)
        counts.extend(map(len, port.sampled_values.get("MU02", {}).values()))
        return sum(counts) >= 10

    wait_for(poll)
    network.close()
    assert sum(counts) == 10


def test_shed_stream_stays_out_of_the_ring_until_it_is_taken_back(inside, send):
    network = LiveNetwork(SystemClock(installed_time_scale()), Alarms())
    for wanted in (SV, "MU01"), (SV, "MU02"), (0x88B8, "A$gcb"):
        port = network.port("a1")
        port.wanted[wanted] += 1
    inside(network.open)

    def heard_of_a_burst():
        heard, before = Counter(), port.status()["frames"]
        send([sv("MU02"), goose("A$gcb"), sv("MU01")] * 50)

        def poll():
            inside(network.poll)
            heard.update({n: sum(map(len, s.values())) for n, s in port.sampled_values.items()})
            heard.update({name: len(messages) for name, messages in port.goose.items()})
            return heard["MU01"] == 50

        wait_for(poll)
        return heard, port.status()["frames"] - before

    everything = {"MU01": 50, "MU02": 50, "A$gcb": 50}, 150
    assert heard_of_a_burst() == everything
    network.shed_streams(frozenset(["MU02"]))
    assert heard_of_a_burst() == ({"MU01": 50, "A$gcb": 50}, 100)
    network.shed_streams(frozenset())
    assert heard_of_a_burst() == everything
    network.close()


def test_filter_follows_a_reload_and_a_link_alarm_clears_with_no_frame(
    tmp_path, start, namespace, send
):
    def configure(sv_id):
        sources = {sv_id: site.sv(sv_id, interface="a1", rate=4000)}
        return site.write_config(tmp_path, sources=sources, triggers={})

    def frames_after_burst(sv_id):
        before = rig.status(config)
        send([sv("MU01"), sv("MU02"), other(0x0800), goose("A$gcb")] * 100)

        def taken():
            status = rig.status(config)
            new = status["sources"][sv_id]["frames"] - before["sources"][sv_id]["frames"]
            return new == 100 and status

        after = wait_for(taken)
        return after["interfaces"]["a1"]["frames"] - before["interfaces"]["a1"]["frames"]

    config = configure("MU01")
    daemon = rig.launch(start, config, *namespace)
    wait_for(lambda: frames_after_burst("MU01") == 100)
    configure("MU02")
    wait_for(lambda: list(rig.status(config)["sources"]) == ["MU02"])
    wait_for(lambda: frames_after_burst("MU02") == 100)

    subprocess.run([*namespace, "ip", "link", "set", "a1", "down"], check=True)
    daemon.expect("a1: the interface is down")
    subprocess.run([*namespace, "ip", "link", "set", "a1", "up"], check=True)
    wait_for(lambda: not any("is down" in alarm for alarm in rig.status(config)["alarms"]))


def test_a_filter_is_replaced_where_the_kernel_has_room_for_only_one(inside, monkeypatch, caplog):
    attached = []

    class Cramped(socket.socket):
        def setsockopt(self, level, option, value):
            if (level, option) == (socket.SOL_SOCKET, 26):  # SO_ATTACH_FILTER
                if attached:
                    raise OSError(errno.ENOMEM, "Cannot allocate memory")
                attached.append(value)
            elif (level, option) == (socket.SOL_SOCKET, 27):  # SO_DETACH_FILTER
                attached.clear()
            super().setsockopt(level, option, value)

    monkeypatch.setattr(socket, "socket", Cramped)
    with closing(PacketRing("lo", 1, Selection(frozenset({"MU01"})))) as ring:
        ring.select(Selection(frozenset({"MU02"})))
    assert (len(attached), caplog.text) == (1, "")
