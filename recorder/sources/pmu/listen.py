"""Ports on which the recorder waits: for datagrams, or for PMUs that connect to it."""

import errno
import socket
import struct
from abc import abstractmethod
from contextlib import suppress

from recorder.core.errors import RecorderError
from recorder.protocols.c37118.frames import Framer, Kind, feed_together
from recorder.sources.address import Address
from recorder.sources.pmu.connection import Connection, read_all
from recorder.sources.pmu.link import Link

_BUFFER_BYTES = 8 * 2**20
_SO_RCVBUFFORCE = 33  # goes past net.core.rmem_max, given CAP_NET_ADMIN
_MOST_DATAGRAMS = 20_000  # in one read, so that a flood cannot hold up the other sources
_MOST_SENDERS = 2000
_MOST_UNIDENTIFIED = 32
_REMEDIES = {
    errno.EADDRINUSE: "Another program has that port: stop it, or choose another port.",
    errno.EADDRNOTAVAIL: "Give an address of this host, or 0.0.0.0 for all.",
    errno.EACCES: "Choose a port above 1023.",
    errno.ENODEV: "Name the `interface` on which the group arrives.",
}


class _Port(Link):
    def __init__(self, address: Address, interface: str | None = None) -> None:
        super().__init__(str(address))
        self._address, self._interface = address, interface
        self._socket: socket.socket | None = None
        self._read_ns: int | None = None

    @property
    def family(self) -> int:
        return socket.AF_INET6 if ":" in self._address.host else socket.AF_INET

    def open(self) -> None:
        try:
            self.bind()
        except OSError as error:
            remedy = _REMEDIES.get(error.errno or 0, "Check `listen` and `interface`.")
            cause = error.strerror or error
            raise RecorderError(f"cannot listen on {self.name}: {cause}. {remedy}") from None

    def bind(self) -> None:
        if self._socket is None:
            kind = socket.SOCK_STREAM if self._address.scheme == "tcp" else socket.SOCK_DGRAM
            self._socket = socket.socket(self.family, kind | socket.SOCK_NONBLOCK)
            self._prepare(self._socket)

    @abstractmethod
    def _prepare(self, port: socket.socket) -> None: ...

    def close(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None


class UdpPort(_Port):
    """Unicast, broadcast or multicast. Each sender's datagrams are read as one stream of bytes."""

    def __init__(self, address: Address, interface: str | None = None) -> None:
        super().__init__(address, interface)
        self._framers: dict[tuple[str, int], Framer] = {}

    def _prepare(self, port: socket.socket) -> None:
        try:
            port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
        except OSError:
            port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        address, group = self._address, self._address.ip
        if group is None or not group.is_multicast:
            port.bind((address.host, address.port))
            return
        index = socket.if_nametoindex(self._interface) if self._interface else 0
        port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)  # others may receive it too
        # Bound to the group, so that it does not receive other groups that use the same port.
        if group.version == 4:
            port.bind((address.host, address.port))
            request = struct.pack("4s4xi", group.packed, index)
            port.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
        else:
            port.bind((address.host, address.port, 0, index))
            request = struct.pack("16sI", group.packed, index)
            port.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)

    def read(self, now_ns: int) -> None:
        if self._socket is None or now_ns == self._read_ns:
            return
        self._read_ns, receive = now_ns, self._socket.recvfrom
        gathered: dict[tuple[str, int], list[bytes]] = {}
        with suppress(OSError):  # ordinarily, that there is no more
            for _ in range(_MOST_DATAGRAMS):
                datagram, sender = receive(65535)
                gathered.setdefault(sender, []).append(datagram)
        framers = {s: self._framers.pop(s) if s in self._framers else Framer() for s in gathered}
        self._framers |= framers  # as the newest
        found = feed_together(list(framers.values()), list(map(b"".join, gathered.values())))
        for (sender, framer), runs in zip(framers.items(), found, strict=True):
            for run in runs:
                run.port = sender[1]
            self._deliver(sender[0], runs)
            self.garbled |= bool(framer.skipped)
        while len(self._framers) > _MOST_SENDERS:
            del self._framers[next(iter(self._framers))]

    def send_to(self, frame: bytes, address: tuple[object, ...]) -> None:
        if self._socket:
            self._socket.sendto(frame, address)


class TcpPort(_Port):
    """A connection is known by the IDCODE that it sends. Until then, any source may address it."""

    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self._connections: list[Connection] = []  # oldest first
        self._owners: dict[int, Connection] = {}
        self._unidentified: list[Connection] = []

    def _prepare(self, port: socket.socket) -> None:
        port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port.bind((self._address.host, self._address.port))
        port.listen(1024)

    def read(self, now_ns: int) -> None:
        if self._socket is None or now_ns == self._read_ns:
            return
        self._read_ns = now_ns
        with suppress(OSError):  # ordinarily, that there is no more
            for _ in range(_MOST_UNIDENTIFIED):
                accepted, address = self._socket.accept()
                self._connections.append(Connection(accepted, address[0]))
                self._unidentified.append(self._connections[-1])
        connections = list(self._connections)
        for connection, runs in zip(connections, read_all(connections), strict=True):
            self._deliver(connection.peer, runs)
            self.garbled |= connection.garbled
            for run in runs:
                if run.kind != Kind.COMMAND and self._owners.get(run.idcode) is not connection:
                    self._identify(connection, run.idcode)
            if connection.ended:
                self._drop(connection)
        while len(self._unidentified) > _MOST_UNIDENTIFIED + len(self._mailboxes):
            self._drop(self._unidentified[0])

    def _identify(self, connection: Connection, idcode: int) -> None:
        """A PMU that restarts leaves its old connection open, so its newer one takes over."""
        owner, order = self._owners.get(idcode), self._connections.index
        if idcode in self._mailboxes and (
            owner is None or (owner.peer == connection.peer and order(owner) < order(connection))
        ):
            self._owners[idcode] = connection
            if connection in self._unidentified:
                self._unidentified.remove(connection)
            if owner and owner not in self._owners.values():
                self._unidentified.insert(0, owner)

    def session(self, idcode: int) -> object | None:
        return self._owners.get(idcode) or (self._unidentified[-1] if self._unidentified else None)

    def send(self, idcode: int, frame: bytes) -> None:
        owner = self._owners.get(idcode)
        for connection in [owner] if owner else self._unidentified:
            connection.send(frame)

    def disconnect(self, idcode: int, now_ns: int) -> None:
        owner = self._owners.pop(idcode, None)
        if owner and owner not in self._owners.values():
            self._drop(owner)

    def _drop(self, connection: Connection) -> None:
        connection.close()
        self._connections.remove(connection)
        self._unidentified = [each for each in self._unidentified if each is not connection]
        self._owners = {key: each for key, each in self._owners.items() if each is not connection}

    def close(self) -> None:
        for connection in self._connections:
            connection.close()
        self._connections, self._unidentified, self._owners = [], [], {}
        super().close()
