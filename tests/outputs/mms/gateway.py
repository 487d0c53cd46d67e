"""A recorder that serves MMS on loopback, and two clients: libiec61850's and open61850's."""

import socket
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from open61850.ber import decode_tlv, encode_integer, iter_tlvs
from open61850.ber import encode_tlv as tlv
from open61850.data import BoolData, OctetStringData
from open61850.mms import MmsClient
from open61850.mms.report import decode_report, is_report
from pyiec61850 import pyiec61850 as lib
from pyiec61850.mms import MMSClient

from recorder import comtrade
from recorder.control import ask
from tests import rig, site
from tests.services import Process, free_port, wait_for
from tests.web.served import feeder

DEVICE = "REC1DR"


def configure(folder, mms, fault_amps=None, **settings):
    comtrade.write(feeder(fault_amps=fault_amps), folder / "feeder.cff")
    base = {
        "sources": {"bay": {"type": "replay", "file": "feeder.cff", "loop": True}},
        "triggers": {"overcurrent": {"channels": "bay.I[ABC]", "above": "1.5 kA"}},
        "record": {"pre": "0.3", "post": "0.2"},
    }
    return site.write_config(folder, **base | settings | ({"mms": mms} if mms else {}))


@dataclass
class Station:
    process: Process
    config: Path
    port: int

    @classmethod
    def start(cls, start, folder, mms=None, **settings):
        mms = {"listen": f"127.0.0.1:{(port := free_port())}"} | (mms or {})
        config = configure(folder, mms, **settings)
        station = cls(rig.launch(start, config), config, port)
        wait_for(lambda: station.status["state"] == "serving", 60)
        return station

    @property
    def root(self):
        return self.config.parent / "records"

    @property
    def status(self):
        return rig.status(self.config)["delivery"]["mms"]

    @property
    def server_pid(self):
        children = Path(f"/proc/{self.process.popen.pid}/task/{self.process.popen.pid}/children")
        return int(wait_for(children.read_text))

    def record(self):
        """Trigger, and return the message of the record."""
        event = ask(self.root / "control.sock", "trigger")["id"]
        return wait_for(lambda: [m for m in rig.announced(self.process) if m["id"] == event])[0]

    def connect(self, **options):
        return MmsClient.connect("127.0.0.1", self.port, timeout=30, **options)

    def socket(self, source="127.0.0.1"):
        return socket.create_connection(("127.0.0.1", self.port), 30, (source, 0))

    @contextmanager
    def libiec61850(self, **options):
        with MMSClient(timeout=30_000, **options) as client:
            client.connect("127.0.0.1", self.port)
            client.set_request_timeout(30_000)
            yield client

    def end(self):
        assert self.process.stop() == 0
        assert "Traceback" not in "\n".join(self.process.lines)


def listing(client, folder="COMTRADE"):
    """Return the name, size and time in milliseconds of each file, as libiec61850 lists them."""
    node, error = lib.IedConnection_getFileDirectory(client._connection, folder)
    assert error == 0
    found = []
    while node := lib.LinkedList_getNext(node):
        entry = lib.toFileDirectoryEntry(lib.LinkedList_getData(node))
        fields = ("FileName", "FileSize", "LastModified")
        found.append(tuple(getattr(lib, f"FileDirectoryEntry_get{f}")(entry) for f in fields))
    return found


def download(client, folder):
    """Fetch every file with libiec61850, and return the .cfg files."""
    folder.mkdir()
    for name, size, _ in listing(client):
        client.download_file(name, str(path := folder / Path(name).name))
        assert path.stat().st_size == size
    return sorted(folder.glob("*.cfg"))


def file_name(name):
    return tlv(0x19, name.encode())


def page(client, folder="COMTRADE", after=None):
    """Return the names of one page of a listing, and whether more follow."""
    request = tlv(0xA0, file_name(folder)) + (tlv(0xA1, file_name(after)) if after else b"")
    entries, more = iter_tlvs(client.request(tlv(0xBF4D, request)).content)
    paths = (decode_tlv(entry.value).value for entry in iter_tlvs(decode_tlv(entries.value).value))
    return [decode_tlv(path).value.decode() for path in paths], more.value != b"\0"


def open_file(client, name, position=0):
    request = tlv(0xA0, file_name(name)) + tlv(0x81, encode_integer(position))
    return decode_tlv(client.request(tlv(0xBF48, request)).content).value


def read_file(client, handle):
    data, more = b"", True
    while more:
        part, follows = iter_tlvs(client.request(tlv(0x9F49, handle)).content)
        data, more = data + part.value, follows.value != b"\0"
    client.request(tlv(0x9F4A, handle))
    return data


class Reports(list):
    """Enables a report block, and gathers its reports."""

    def __init__(self, client, instance, after=None):
        block = f"{DEVICE}/LLN0$BR$brcb{instance:02d}"
        client.add_report_listener(lambda m: is_report(m) and self.append(decode_report(m)))
        wait_for(lambda: client.read(f"{block}$RptEna") == BoolData(False))
        if after:
            client.write(f"{block}$EntryID", OctetStringData(after))
        client.write(f"{block}$RptEna", BoolData(True))

    def values(self, member):
        entries = (entry for report in self for entry in report.entries if entry.index == member)
        return [entry.value.members[0].value for entry in entries]

    @property
    def made(self):
        return self.values(0)

    @property
    def fault_numbers(self):
        return self.values(1)

    @property
    def started(self):
        return self.values(2)
