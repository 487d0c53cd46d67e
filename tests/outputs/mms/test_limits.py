"""What the server refuses, each tried on a recorder of the test's own."""

import os
import random
import signal
import socket
import struct
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
from open61850.ber import encode_tlv as tlv
from open61850.data import BoolData, IntData, UIntData, VisibleStringData
from open61850.mms import DataAccessError, MmsConnectionError, MmsReject, ServiceError, pdu
from open61850.mms.association import AssociationParameters, association_request
from open61850.mms.transport import IsoConnection, connection_request, send_tpkt

from recorder.config.load import load
from recorder.core.errors import UsageError
from recorder.sources import source_types
from tests import site
from tests.outputs.mms.gateway import (
    DEVICE,
    Reports,
    Station,
    configure,
    file_name,
    open_file,
    page,
    read_file,
)
from tests.services import free_port, wait_for

DENIED, NO_SUCH_FILE = (11, 6), (11, 7)


def refusal(call, *arguments):
    with pytest.raises(ServiceError) as caught:
        call(*arguments)
    return caught.value.error_class, caught.value.code


def is_closed(raw):
    with suppress(ConnectionError):
        while raw.recv(65536):
            pass
    return True


def associated(raw):
    send_tpkt(raw, connection_request())
    raw.recv(99)
    (connection := IsoConnection(raw)).send(association_request(AssociationParameters()))
    assert connection.recv()
    return connection


def test_nothing_outside_the_records_is_listed_or_read(station):
    [stored] = station.root.glob("events/*/*.cff")
    (outside := station.config.parent / "outside.cff").write_bytes(stored.read_bytes())
    stored.with_name("260101,000000000000,0,link.cff").symlink_to(outside)
    stored.with_name("260101,000001000000,0,copy.cff").write_bytes(stored.read_bytes())
    os.mkfifo(stored.with_name("260101,000002000000,0,pipe.cff"))
    with station.connect() as client:
        names, more = page(client)
        assert ([name[-4:] for name in names], more) == ([".cfg", ".dat", ".hdr", ".inf"], False)
        for path in (
            *("../site.yaml", "COMTRADE/../../site.yaml", "..\\site.yaml", str(station.config)),
            *("catalogue.db", "events", "..", "COMTRADE/..", f"{names[0]}\0", "é" * 300),
            *(str(stored.relative_to(station.root)), f"COMTRADE/../{names[0]}"),
        ):
            assert refusal(open_file, client, path) == NO_SUCH_FILE
            assert refusal(page, client, path) == NO_SUCH_FILE


def test_collectors_may_spell_a_path_in_their_own_ways(station):
    with station.connect() as client:
        names, _ = page(client)
        for path in ("", "/", "*", "\\COMTRADE\\", "/comtrade/*.*", f"LD/{DEVICE}/COMTRADE"):
            assert page(client, path)[0] == names
        assert page(client, names[1]) == ([names[1]], False)
        cfg = read_file(client, open_file(client, names[0]))
        for path in (names[0].upper(), "\\" + names[0].replace("/", "\\"), f"COMTRADE/{names[0]}"):
            assert read_file(client, open_file(client, path, 10)) == cfg[10:]
        assert refusal(open_file, client, names[0], len(cfg) + 1) == (11, 5)


def test_nothing_is_deleted_renamed_or_stored(station):
    with station.connect() as client:
        names, _ = page(client)
        name, other = file_name(names[0]), file_name("COMTRADE/other.cfg")
        for request in (
            tlv(0xBF4C, name),
            tlv(0xBF4B, tlv(0xA0, name) + tlv(0xA1, other)),
            tlv(0xBF2E, tlv(0xA1, other) + tlv(0xA2, other)),
        ):
            assert refusal(client.request, request) == DENIED
        assert page(client)[0] == names


def test_only_a_reports_options_can_be_written(station):
    with station.connect() as client:
        names = [n for n in client.get_name_list(0, DEVICE) if "$BR$" not in n or "brcb05" in n]
        assert not [name for name in names if "RcdTrg" in name]
        written = set()
        for name in names:
            with suppress(DataAccessError):
                client.write(f"{DEVICE}/{name}", client.read(f"{DEVICE}/{name}"))
                written.add(name.removeprefix("LLN0$BR$brcb05$"))
        options = "RptID RptEna DatSet OptFlds BufTm TrgOps IntgPd GI PurgeBuf EntryID ResvTms"
        assert written == set(options.split())
        for name, value in (
            ("LLN0$BR$brcb05$DatSet", VisibleStringData("other")),
            ("LLN0$BR$brcb05$IntgPd", UIntData(1)),
            ("RDRE1$CO$RcdTrg$Oper", BoolData(True)),
        ):
            with pytest.raises(DataAccessError):
                client.write(f"{DEVICE}/{name}", value)


def test_open_files_are_limited_and_closed_when_the_client_goes(station):
    def open_records():
        links = (f"/proc/{pid}/fd/{n}" for n in os.listdir(f"/proc/{pid}/fd"))  # noqa: PTH208
        return sum(os.path.realpath(link).endswith(".cff") for link in links)

    pid = station.server_pid
    with station.connect() as client:
        name = page(client)[0][1]
        for _ in range(8):
            open_file(client, name)
        assert refusal(open_file, client, name) == (3, 4)
        assert refusal(client.request, tlv(0x9F49, b"\x63")) == (11, 0)
        assert open_records() == 8
    wait_for(lambda: open_records() == 0)


def test_sizes_are_limited(station):
    with station.connect(association=AssociationParameters(max_pdu_size=1000)) as client:
        assert refusal(client.read, f"{DEVICE}/LLN0$BR") == (4, 3)
    with station.connect() as client:
        assert refusal(client.read_many, [f"{DEVICE}/RDRE1$ST$FltNum$stVal"] * 300) == (4, 3)
    with pytest.raises(MmsConnectionError):
        station.connect(association=AssociationParameters(max_pdu_size=20))
    with station.socket() as raw:
        with suppress(ConnectionError):
            associated(raw).send(bytes(200_000))
        assert is_closed(raw)
    station.process.expect("its request is longer than 65000 bytes")


def test_malformed_requests_are_refused_and_the_server_goes_on(station):
    pid, chance = station.server_pid, random.Random(1)
    for garbage in (b"GET / HTTP/1.1\r\n\r\n", b"\3\0\0\4", b"\3\0\0\x0b" + bytes(7)):
        with station.socket() as raw:
            raw.sendall(garbage)
            assert is_closed(raw)
    name = pdu.ObjectName("LLN0$BR$brcb06$RptID", DEVICE)
    nested = tlv(0x83, b"\1")
    for _ in range(1500):
        nested = tlv(0xA2, nested)
    with station.connect() as client:
        for request in (tlv(0xBF48), tlv(0x9F49), tlv(0xA5, tlv(0xA0) + tlv(0xA0, nested))):
            with pytest.raises(MmsReject):
                client.request(request)
        valid = [
            pdu.read_request([name]),
            pdu.write_request([name], [VisibleStringData("id")]),
            pdu.get_name_list_request(0, DEVICE, "LLN0"),
            tlv(0xBF48, tlv(0xA0, file_name(page(client)[0][0])) + tlv(0x81, b"\0")),
        ]
        for _ in range(300):
            request = bytearray(chance.choice(valid))
            request[chance.randrange(4, len(request))] = chance.randrange(256)
            with suppress(MmsReject, ServiceError):
                client.request(bytes(request))
        assert client.read(f"{DEVICE}/RDRE1$ST$FltNum$stVal") == IntData(1)
    assert station.server_pid == pid


def test_silent_slow_and_deaf_clients_hold_up_nobody_and_are_disconnected(station):
    with station.socket() as silent, station.socket() as slow, station.socket() as deaf:
        associated(slow)
        slow.sendall(struct.pack("!BBH", 3, 0, 500) + b"\2")
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        enable = pdu.write_request([pdu.ObjectName("LLN0$BR$brcb07$RptEna", DEVICE)], [BoolData(1)])
        browse, connection = pdu.get_name_list_request(0, DEVICE, None), associated(deaf)
        for n, request in enumerate([enable, *[browse] * 200]):
            connection.send(pdu.wrap(pdu.confirmed_request(n, request)))

        with station.connect() as client:
            reports, number = Reports(client, 8), station.record()["fault_number"]
            wait_for(lambda: number in reports.fault_numbers)
        assert is_closed(silent)
        assert is_closed(slow)
        station.process.expect("it sent no whole request within 5 s")
        station.process.expect("it took no answer within 10 s", seconds=40)


def test_allow_the_number_of_clients_and_idle_time(start, tmp_path):
    station = Station.start(start, tmp_path, {"allow": "127.0.0.1", "max_clients": 2, "idle": 2})
    with station.socket("127.0.0.2") as stranger:
        assert stranger.recv(1) == b""
    station.process.expect("127.0.0.2 is disconnected: it is not in `mms.allow`")
    with ExitStack() as stack:
        for _ in range(5):  # those that never associate give way
            stack.enter_context(station.socket())
        Reports(watcher := stack.enter_context(station.connect()), 1)
        idle = stack.enter_context(station.connect())
        with pytest.raises(MmsConnectionError):
            station.connect()
        assert idle.wait_closed(30)
        station.process.expect("it was idle for 2 s")
        assert watcher.read(f"{DEVICE}/RDRE1$ST$FltNum$stVal") == IntData(0)
        assert page(watcher) == ([], False)
        wait_for(lambda: (station.status["clients"], station.status["refused"]) == (1, 8))
    station.end()


def test_a_server_that_hangs_is_an_alarm(start, tmp_path):
    hasty = (
        "from recorder.outputs.mms.output import MmsOutput; MmsOutput.longest_silence_s = 2\n"
        "from recorder.cli import main; main()"
    )
    config = configure(tmp_path, {"listen": f"127.0.0.1:{(port := free_port())}"})
    station = Station(start(sys.executable, "-c", hasty, "run", config), config, port)
    station.process.expect("recording from")
    os.kill(pid := station.server_pid, signal.SIGSTOP)
    wait_for(lambda: not Path(f"/proc/{pid}").exists())
    station.process.expect("mms: the server hung. It is being started again.")
    station.end()


@pytest.mark.parametrize(
    ("section", "words"),
    [
        ({"listen": "0.0.0.0"}, "so it needs `allow`"),
        ({"listen": "0.0.0.0", "allow": []}, "the list is empty"),
        ({"allow": ["gateway"]}, "is not an IP address or a network"),
        ({"allow": ["192.0.2.7/24"]}, "zeros in the host's part"),
        ({"allow": ["::1"]}, "needs an IPv4 address"),
        ({"ied_name": "REC-1"}, "letters, digits or _"),
        ({"revision": 1991}, "must be 2013 or 1999"),
        ({"idle": 0}, "The least is 1 s"),
    ],
)
def test_a_mistake_in_the_section_is_named(tmp_path, section, words):
    with pytest.raises(UsageError, match=words):
        load(site.write_config(tmp_path, mms=section), source_types())
