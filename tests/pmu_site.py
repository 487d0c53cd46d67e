"""PMUs for the recorder to talk to, and records and captures as independent readers see them."""

import re
import socket
import subprocess
import threading
import time
from contextlib import suppress

import numpy as np

from recorder.offline.extract import extract
from tests import needs, site, wire
from tests.pmu_wire import MISSING_FLOAT

DATA_OFF, DATA_ON, SEND_CFG2, SEND_CFG3 = 1, 2, 5, 6


def source(idcode=7, **more):
    return {"type": "pmu", "url": "tcp://192.0.2.10:4712", "idcode": idcode, **more}


def convert(folder, packets, **options):
    """Return the records of a capture of these packets, in order of their names."""
    capture = folder / "pmu.pcap"
    capture.write_bytes(wire.pcap(packets, **options))
    return [site.Opened(path) for path in extract(capture, folder / "converted")]


def archive(folder, packets, **keys):
    """Run the daemon on a capture, with the stream of IDCODE 7 archived."""
    settings = {"triggers": {}, "archive": {"sources": ["pmu1"], "every": "1 h"}}
    return site.record(folder, packets, sources={"pmu1": source(**keys)}, **settings)


def values(record, name, part=""):
    """Return a channel, with NaN for the FLOAT32 marker, which the `comtrade` reader passes on."""
    channels = zip(record.file.analog, record.file.cfg.analog_channels, strict=True)
    [(found, channel)] = [(v, c) for v, c in channels if c.name == name and c.ph.endswith(part)]
    return np.where(np.isclose(found, MISSING_FLOAT * channel.a), np.nan, found)


def numbers(record):
    """Return the number of the frame in each row, or None where it is missing."""
    return [None if np.isnan(each) else round(each) for each in values(record, "Yard:count")]


def leapsec(record):
    return int(record.file.cfg._leap_second)


def dissected(capture):
    """Return tshark's account of each data frame."""
    command = [needs.program("tshark"), "-r", capture, "-V", "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    frames = re.split(r"^IEEE C37.118 Synchrophasor Protocol, ", text, flags=re.M)
    return [each for each in frames if each.startswith("Data Frame")]


class Device:
    """A PMU on loopback that obeys commands. It sends ten times as fast as its stamps say.

    With `destination`, data goes there by UDP. With `calls`, it connects to that port.
    """

    def __init__(self, pmu, kind="tcp", destination=None, calls=None, knows=(SEND_CFG2,)):
        self.pmu, self.destination, self.knows = pmu, destination, knows
        self.commands, self.connections, self.sent, self.described_at = [], 0, 0, 0
        self.streaming = self.mute = self._stopping = False
        self.make = lambda n: self.pmu.data(n)
        self._calls, self._peer, self._connection = calls, None, None
        self._datagrams = socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self._datagrams.bind(("127.0.0.1", 0))
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.setblocking(False)
        port = (self._server if kind == "tcp" else self._datagrams).getsockname()[1]
        self.url = f"{kind}://127.0.0.1:{port}"
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()

    def stop(self):
        self._stopping = True
        self._thread.join()
        for each in filter(None, (self._connection, self._server, self._datagrams)):
            each.close()

    def _serve(self):
        while not self._stopping:
            for step in (self._connect, self._hear_stream, self._hear_datagram, self._send_data):
                with suppress(OSError):
                    step()
            time.sleep(0.002)

    def _connect(self):
        if self._calls and not self._connection:
            connection = socket.create_connection(("127.0.0.1", self._calls))
        else:
            connection = self._server.accept()[0]
        connection.setblocking(False)
        if self._connection:
            self._connection.close()
        self._connection, self.streaming, self.mute = connection, False, False
        self.connections += 1

    def _hear_stream(self):
        if self._connection:
            self._obey(self._connection.recv(18))

    def _hear_datagram(self):
        command, self._peer = self._datagrams.recvfrom(100)
        self._obey(command)

    def _obey(self, frame):
        if frame[:2] != b"\xaa\x41" or int.from_bytes(frame[4:6]) != self.pmu.idcode:
            return
        self.commands.append(command := frame[15])
        if command in (DATA_ON, DATA_OFF):
            self.streaming = command == DATA_ON
        elif command in self.knows:
            self.described_at = self.sent
            for each in [self.pmu.cfg2()] if command == SEND_CFG2 else self.pmu.cfg3(3):
                self._reply(each)

    def _reply(self, frame):
        if self._connection:
            self._connection.send(frame)
        else:
            self._datagrams.sendto(frame, self._peer)

    def _send_data(self):
        if self.streaming and not self.mute:
            frame = self.make(self.sent)
            self.sent += 1
            if self.destination:
                self._datagrams.sendto(frame, ("127.0.0.1", self.destination))
            else:
                self._reply(frame)
