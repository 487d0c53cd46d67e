"""The daemon against PMUs on loopback, and against a multicast one in a network namespace."""

import asyncio
import logging
import socket
import sys
import time

import numpy as np
import pytest

from recorder.config.load import load
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError, UsageError
from recorder.daemon import Daemon
from recorder.sources import make_source, source_types
from recorder.sources.address import Address
from recorder.sources.base import SourceContext
from recorder.sources.bus.network import LiveNetwork
from recorder.sources.pmu import dial
from recorder.timing.clock import SystemClock
from recorder.timing.scale import installed_time_scale
from recorder.timing.zones import Calendar
from tests import needs, site
from tests.pmu_site import DATA_OFF, DATA_ON, SEND_CFG2, SEND_CFG3, Device, leapsec, numbers, values
from tests.pmu_wire import NEW_YEAR_2017, Pmu, Reading, Station
from tests.services import free_port, wait_for

PYPMU = """
import collections, collections.abc, logging, multiprocessing, os, signal, sys, time
multiprocessing.set_start_method("fork")  # which it needs, and which is no default from 3.14
collections.Sequence = collections.abc.Sequence
from synchrophasor.pmu import Pmu
logging.disable(logging.INFO)
signal.signal(signal.SIGTERM, lambda *_: os.killpg(0, signal.SIGKILL))  # it forks for each client
pmu = Pmu(pmu_id=7734, data_rate=30, ip="127.0.0.1", port=int(sys.argv[1]))
pmu.set_configuration()
pmu.run()
for sent in range(1, 3000):
    while not pmu.clients:
        time.sleep(0.01)
    pmu.send(pmu.ieee_data_sample)
    time.sleep(1 / 30)
    print("sent", flush=True)
"""

MULTICAST = """
import socket, sys, time
from tests.pmu_wire import Pmu
port = socket.socket(type=socket.SOCK_DGRAM)
port.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"a0")
port.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
for group, pmu in (("239.7.7.8", Pmu(second=1_600_000_000)), ("239.7.7.7", Pmu())):
    for frame in [pmu.cfg2(), *map(pmu.data, range(100))]:
        port.sendto(frame, (group, 4713))
"""


def configure(folder, **sources):
    sources = {name: {"type": "pmu", "idcode": 7} | keys for name, keys in sources.items()}
    archive = {"sources": list(sources), "every": "1 h"}
    return site.write_config(folder, sources=sources, triggers={}, archive=archive)


def records(folder):
    return [site.Opened(path) for path in sorted(folder.rglob("*.cff"))]


def listen(config, until):
    """Run the daemon in this process until `until` is true of its sources' status. Return that."""
    daemon = Daemon(load(config, source_types()))

    async def watch():
        running, deadline = asyncio.create_task(daemon.run()), time.monotonic() + 30
        while not running.done() and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
            if until(daemon.status()["sources"]):
                break
        daemon.stop()
        await running
        assert time.monotonic() < deadline, daemon.status()

    asyncio.run(watch())
    return daemon.status()


def frames(count):
    return lambda sources: all(source["frames"] >= count for source in sources.values())


def warnings(caplog):
    said = [each for each in caplog.records if each.levelno >= logging.WARNING]
    return [each.getMessage() for each in said if each.getMessage().startswith("pmu")]


@pytest.fixture
def device():
    made = []
    yield lambda *arguments, **keys: made.append(Device(*arguments, **keys)) or made[-1]
    for each in made:
        each.stop()


@pytest.fixture
def short_pauses(monkeypatch):
    monkeypatch.setattr(dial, "FIRST_PAUSE_NS", 10**6)


@pytest.mark.parametrize("kind", ["tcp", "udp"])
@pytest.mark.parametrize("data_apart", [False, True])
def test_commands_by_either_transport_bring_every_frame(tmp_path, device, kind, data_apart):
    port = free_port(socket.SOCK_DGRAM) if data_apart else None
    pmu = device(Pmu(), kind, destination=port)
    keys = {"url": pmu.url} | ({"listen": f"udp://127.0.0.1:{port}"} if port else {})
    status = listen(configure(tmp_path, pmu1=keys), frames(60))
    [record] = records(tmp_path)
    assert numbers(record) == list(range(status["sources"]["pmu1"]["frames"]))
    expected = [SEND_CFG2, DATA_ON] + [DATA_OFF] * (kind == "udp" or data_apart)
    wait_for(lambda: pmu.commands[-len(expected) :] == expected)


def test_pmus_that_are_read_together_keep_their_own_frames(tmp_path, device):
    pmus = [device(Pmu(stations=[Station(phasors=(f"V{n}",))])) for n in range(5)]
    for n, each in enumerate(pmus):
        lost = 300 if n == 2 else None
        each.make = lambda k, n=n, lost=lost, pmu=each.pmu: (
            b"" if k == lost else pmu.data(k, Reading(((1000 + n, 0),)))
        )
    config = configure(tmp_path, **{f"pmu{n}": {"url": each.url} for n, each in enumerate(pmus)})
    status = listen(config, frames(500))["sources"]
    for n, record in enumerate(sorted(records(tmp_path), key=lambda each: each.path.name[-5])):
        count = status[f"pmu{n}"]["frames"] + (n == 2)
        assert numbers(record) == [None if (n, k) == (2, 300) else k for k in range(count)]
        assert np.nanmax(np.abs(values(record, f"Yard:V{n}", "m") - 1000 - n)) == 0
    assert n == 4


def test_pmus_that_connect_to_one_port_are_told_apart(tmp_path, device):
    port = free_port()
    for idcode in (7, 8):
        device(Pmu(idcode, stations=[Station(phasors=(f"V{idcode}",))]), calls=port)
    here = {"listen": f"tcp://127.0.0.1:{port}"}
    listen(configure(tmp_path, pmu1=here, pmu2=here | {"idcode": 8}), frames(40))
    found = {record.file.analog_channel_ids[0]: numbers(record) for record in records(tmp_path)}
    assert {name: sent[:40] for name, sent in found.items()} == {
        name: list(range(40)) for name in ("Yard:V7", "Yard:V8")
    }


def test_spontaneous_streams_share_a_port_and_wait_for_their_configuration(tmp_path):
    port, pmus = free_port(socket.SOCK_DGRAM), [Pmu(7), Pmu(8)]
    unsent = [pmu.data(n) for n in range(30) for pmu in pmus] + [pmu.cfg2() for pmu in pmus]

    def send(sources):
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            while unsent and (tmp_path / "records").exists():  # made once the ports are open
                sender.sendto(unsent.pop(0), ("127.0.0.1", port))
        return all(source["state"] == "receiving" for source in sources.values())

    here = {"listen": f"udp://127.0.0.1:{port}"}
    listen(configure(tmp_path, pmu1=here, pmu2=here | {"idcode": 8}), send)
    assert [numbers(record) for record in records(tmp_path)] == [list(range(30))] * 2


def test_a_shared_port_stays_open_when_one_of_its_sources_is_removed(tmp_path):
    port, pmu = free_port(socket.SOCK_DGRAM), Pmu()
    here = {"listen": f"udp://127.0.0.1:{port}"}
    settings = load(configure(tmp_path, pmu1=here, pmu2=here | {"idcode": 8}), source_types())
    clock, alarms = SystemClock(installed_time_scale()), Alarms()
    network = LiveNetwork(clock, alarms)
    around = SourceContext(50, Calendar(clock.scale), clock, network, alarms)
    staying, leaving = (make_source(*each, around) for each in settings.sources.items())
    for step in (staying.open, leaving.open, leaving.close):
        asyncio.run(step())
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.sendto(pmu.cfg2() + b"".join(map(pmu.data, range(20))), ("127.0.0.1", port))
    assert sum(map(len, wait_for(lambda: network.poll() or staying.poll()))) == 20
    asyncio.run(staying.close())
    with socket.socket(type=socket.SOCK_DGRAM) as successor:
        successor.bind(("127.0.0.1", port))


def test_a_multicast_group_is_joined_on_the_named_interface(tmp_path, namespace, start):
    for command in (
        ["ip", "address", "add", "192.0.2.10/24", "dev", "a0"],
        ["sh", "-c", "echo 1 > /proc/sys/net/ipv4/conf/a1/accept_local"],
        ["ip", "address", "add", "192.0.2.1/24", "dev", "a1"],
    ):
        assert start(*namespace, *command).wait() == 0
    config = configure(tmp_path, pmu1={"listen": "udp://239.7.7.7:4713", "interface": "a1"})
    recorder = start(*namespace, *site.RECORDER, "run", config)
    recorder.expect("recording from")
    assert start(*namespace, sys.executable, "-c", MULTICAST, cwd=needs.ROOT).wait() == 0
    recorder.expect("50 frames a second")
    assert recorder.stop() == 0
    [record] = records(tmp_path)
    assert (numbers(record), record.file.start_timestamp.year) == (list(range(100)), 2023)


def test_cfg3_is_asked_for_when_wanted(tmp_path, device):
    pmu = device(Pmu(stations=[Station("A name of over sixteen bytes")]), knows=(SEND_CFG3,))
    listen(configure(tmp_path, pmu1={"url": pmu.url, "cfg": 3}), frames(20))
    [record] = records(tmp_path)
    assert record.file.analog_channel_ids[0] == "A name of over sixteen bytes:VA"


def test_a_change_announced_in_stat_is_asked_about_and_starts_a_new_file(tmp_path, device):
    pmu = device(Pmu())

    def make(n):
        if n == 150:
            pmu.pmu = Pmu(stations=[Station(phasors=("VA", "VB", "IC"), change_count=1)])
        return pmu.pmu.data(n, Reading(stat=0x400 * (30 <= n < 150)))

    pmu.make = make
    listen(
        configure(tmp_path, pmu1={"url": pmu.url}),
        lambda sources: pmu.described_at > 150 and frames(pmu.described_at + 200)(sources),
    )
    old, new = records(tmp_path)
    assert (numbers(old), numbers(new)[:200]) == (list(range(150)), list(range(150, 350)))
    assert "Yard:IC" in new.file.analog_channel_ids


def test_a_connection_that_is_open_but_silent_is_replaced(tmp_path, device, caplog):
    caplog.set_level(logging.INFO)
    pmu = device(Pmu())

    def make(n):
        if n == 49:
            pmu.mute, pmu.sent = True, 149
        return pmu.pmu.data(n)

    pmu.make = make
    status = listen(configure(tmp_path, pmu1={"url": pmu.url, "timeout": "1 s"}), frames(100))
    [record] = records(tmp_path)
    assert numbers(record)[:200] == [*range(50), *[None] * 100, *range(150, 200)]
    assert pmu.connections >= 2
    [message] = warnings(caplog)
    assert "fallen silent" in message
    assert message not in status["alarms"]
    back = "pmu1: the stream is back"
    assert [said for said in caplog.messages if said in (message, back)] == [message, back]


@pytest.mark.parametrize(("midnight", "codes"), [(NEW_YEAR_2017, [1, 0]), (1_656_633_600, [0] * 3)])
def test_a_live_leap_second_loses_nothing_even_if_the_table_denies_it(
    tmp_path, device, midnight, codes
):
    pmu = device(Pmu(second=midnight))
    sent = pmu.pmu.across_leap("c37.118")
    pmu.make = lambda n: sent[n] if n < len(sent) else b""
    listen(
        configure(tmp_path, pmu1={"url": pmu.url.replace("127.0.0.1", "localhost")}), frames(350)
    )
    found = sorted(records(tmp_path), key=lambda record: numbers(record)[0])
    assert [n for record in found for n in numbers(record)] == list(range(-150, 200))
    assert [leapsec(record) for record in found] == codes


def test_a_pmu_that_contradicts_its_configuration_is_not_pestered(tmp_path, device):
    pmu = device(Pmu())
    pmu.make = Pmu(stations=[Station(phasors=("VA",))]).data
    began_s = time.monotonic()
    listen(configure(tmp_path, pmu1={"url": pmu.url}), frames(300))
    assert pmu.commands.count(SEND_CFG2) <= time.monotonic() - began_s + 1


def test_a_wrong_idcode_gets_one_message(tmp_path, device, caplog, short_pauses):
    pmu = device(Pmu(idcode=60))
    config = configure(tmp_path, pmu1={"url": pmu.url, "timeout": "1 s"})
    listen(config, lambda _: pmu.connections == 3)
    assert warnings(caplog) == [
        f"pmu1: {pmu.url} does not answer IDCODE 7. Check `idcode` and the port."
    ]


def test_a_refused_connection_gets_one_message_and_ever_longer_pauses(
    tmp_path, caplog, monkeypatch, short_pauses
):
    async def attempts_ms(port):
        link, found = dial.TcpDial(Address("tcp", "127.0.0.1", port)), []
        for now_ms in range(32):
            link.read(now_ms * 10**6)
            if attempts := asyncio.all_tasks() - {asyncio.current_task()}:
                found.append(now_ms)
                await asyncio.wait(attempts)
                link.read(now_ms * 10**6)
        return found

    calls, look_up = [], socket.getaddrinfo
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        port = closed.getsockname()[1]
        assert asyncio.run(attempts_ms(port)) == [0, 1, 3, 7, 15, 31]
        monkeypatch.setattr(
            socket, "getaddrinfo", lambda *a, **k: calls.append(a) or look_up(*a, **k)
        )
        url = f"tcp://127.0.0.1:{port}"
        listen(configure(tmp_path, pmu1={"url": url}), lambda _: len(calls) > 5)
    [message] = warnings(caplog)
    assert f"{url} refuses the connection" in message


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", 0))
        config = configure(tmp_path, pmu1={"listen": f"udp://127.0.0.1:{taken.getsockname()[1]}"})
        with pytest.raises(RecorderError, match=r"pmu1: cannot listen on udp.*Another program"):
            site.run(config)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "url: is required"),
        ({"url": "192.0.2.10:4712"}, "url: cannot read"),
        ({"url": "http://192.0.2.10"}, "url: cannot read"),
        ({"url": "tcp://192.0.2.10:99999"}, "url: cannot read"),
        ({"url": "tcp://a..b"}, "url: .* is not a host"),
        ({"listen": "tcp://239.1.1.1"}, "listen: a multicast group needs udp"),
        ({"listen": "udp://pmu.example"}, "listen: needs an address"),
        ({"url": "tcp://192.0.2.10", "listen": "tcp://:4712"}, "listen: .* needs no `url`"),
        ({"url": "tcp://192.0.2.10", "interface": "eth1"}, "interface: has effect only"),
        ({"url": "tcp://192.0.2.10", "idcode": 70000}, "idcode: must be"),
    ],
)
def test_a_mistaken_source_is_refused_before_anything_starts(tmp_path, keys, words):
    with pytest.raises(UsageError, match=rf"site.yaml:\d+: sources.pmu1.{words}"):
        load(configure(tmp_path, pmu1=keys), source_types())


def test_the_archive_survives_the_independent_server_being_stopped_and_started(tmp_path, start):
    pytest.importorskip("synchrophasor")
    port = free_port()
    config = configure(tmp_path, pmu1={"url": f"tcp://127.0.0.1:{port}", "idcode": 7734})
    recorder = start(*site.RECORDER, "run", config)
    for run, heard in enumerate(("30 frames a second", "the stream is back"), 1):
        server = start(sys.executable, "-c", PYPMU, port, start_new_session=True)
        try:
            recorder.expect(heard)
            server.expect("sent", len(server.lines) + 25)
        finally:
            server.stop()
        recorder.expect("closed the connection", run)
    assert recorder.stop() == 0

    found = records(tmp_path)  # two, if the hour turns meanwhile
    volts = np.concatenate([values(record, "Station A:VA", "m") for record in found])
    there = np.flatnonzero(~np.isnan(volts))
    [outage] = np.flatnonzero(np.diff(there) > 15)
    assert 15 < outage < len(there) - 15
    assert volts[there] == pytest.approx(133_987.376, abs=0.01)
    for name, value in {"Frequency": 62.5, "ANALOG2": 1000}.items():
        assert np.nanmean(values(found[-1], f"Station A:{name}")) == pytest.approx(value)
