"""Links on which the recorder connects to the PMU, and retries until that works."""

import asyncio
import errno
import socket
from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.c37118.frames import Run
from recorder.sources.address import Address
from recorder.sources.pmu.connection import Connection, read_all
from recorder.sources.pmu.link import Link
from recorder.sources.pmu.listen import UdpPort

FIRST_PAUSE_NS = 500 * MILLISECOND
#: Whatever a PMU measures during the pause is lost, so it stays short.
LONGEST_PAUSE_NS = 8 * SECOND

_CONNECT_S = 5
_STABLE_AFTER_NS = 30 * SECOND


class _Dial(Link):
    """Looks the name up and connects in a task of its own, with longer and longer pauses."""

    def __init__(self, address: Address) -> None:
        super().__init__(str(address))
        self._address = address
        self._attempt: asyncio.Task[None] | None = None
        self._due_ns = self._began_ns = 0
        self._pause_ns = FIRST_PAUSE_NS

    @abstractmethod
    async def _connect(self, family: int, address: Any) -> None:
        """Begin a session, or raise `OSError`."""

    def _redial(self, now_ns: int) -> None:
        if self._attempt is None:
            if now_ns >= self._due_ns:
                self._began_ns = now_ns
                self._attempt = asyncio.get_running_loop().create_task(self._try())
        elif self._attempt.done():
            self._pause(now_ns)

    def _pause(self, now_ns: int) -> None:
        if now_ns - self._began_ns > _STABLE_AFTER_NS:
            self._pause_ns = FIRST_PAUSE_NS
        self._attempt, self._due_ns = None, now_ns + self._pause_ns
        self._pause_ns = min(2 * self._pause_ns, LONGEST_PAUSE_NS)

    async def _try(self) -> None:
        host, port = self._address.host, self._address.port
        try:
            if self._address.ip:
                found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            else:
                loop = asyncio.get_running_loop()
                found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            self.trouble = f'cannot look up "{host}". Check the name in `url`, or give the address.'
            return
        for family, *_, address in found:
            try:
                await self._connect(family, address)
            except OSError as error:
                trouble = self._explain(error)
            else:
                self.trouble = None
                return
        self.trouble = trouble

    def _explain(self, error: OSError) -> str:
        if error.errno == errno.ECONNREFUSED:
            return f"{self.name} refuses the connection. Check the port, and that the PMU is on."
        if error.errno == errno.EMFILE:
            return "too many open files. Raise the limit (LimitNOFILE, ulimit -n)."
        # Routers report one dead host in several ways by turns, which must not make many messages.
        return f"{self.name} cannot be reached. Check the address, the route and any firewall."

    def close(self) -> None:
        if self._attempt:
            self._attempt.cancel()


class TcpDial(_Dial):
    def __init__(self, address: Address) -> None:
        super().__init__(address)
        self._connection: Connection | None = None
        self._answered = False

    async def _connect(self, family: int, address: Any) -> None:
        attempt = socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        try:
            async with asyncio.timeout(_CONNECT_S):
                await asyncio.get_running_loop().sock_connect(attempt, address)
            # Calling a closed port of one's own host for long enough connects a socket to itself.
            if attempt.getsockname() == attempt.getpeername():
                raise ConnectionRefusedError(errno.ECONNREFUSED, "")
            self._connection, self._answered = Connection(attempt, address[0]), False
        except BaseException:
            attempt.close()
            raise

    def read(self, now_ns: int) -> None:
        if self._connection:
            read_links([self], now_ns)
        else:
            self._redial(now_ns)

    def _take(self, connection: Connection, runs: list[Run], now_ns: int) -> None:
        if runs:
            self._deliver(connection.peer, runs)
            self._answered = True
        self.garbled = connection.garbled
        if connection.ended:
            self.disconnect(0, now_ns)
            self.trouble = f"{self.name} closed the connection" + (
                "."
                if self._answered
                else " without an answer. Check `idcode`, and that the PMU admits this host."
            )

    def session(self, idcode: int) -> object | None:
        return self._connection

    def send(self, idcode: int, frame: bytes) -> None:
        if self._connection:
            self._connection.send(frame)

    def disconnect(self, idcode: int, now_ns: int) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
            self._pause(now_ns)

    def close(self) -> None:
        super().close()
        self.disconnect(0, 0)


class UdpDial(_Dial):
    """Sends from `port`, or else from one that the system picks. Answers come to the same."""

    def __init__(self, address: Address, port: UdpPort | None) -> None:
        super().__init__(address)
        self._port, self._owns_port = port, port is None
        self._peer: tuple[Any, ...] | None = None

    async def _connect(self, family: int, address: Any) -> None:
        if self._port is None:
            port = UdpPort(Address("udp", "::" if family == socket.AF_INET6 else "0.0.0.0", 0))
            port.bind()
            self._port, self.seen = port, port.seen
            for idcode, [mailbox] in self._mailboxes.items():
                port.subscribe(idcode, mailbox)
        if self._port.family != family:
            raise OSError(errno.EAFNOSUPPORT, "")
        self._peer = address

    def read(self, now_ns: int) -> None:
        if self._peer is None:
            self._redial(now_ns)
        if self._port and self._owns_port:
            self._port.read(now_ns)
            self.garbled = self._port.garbled

    def session(self, idcode: int) -> object | None:
        return self._peer

    def send(self, idcode: int, frame: bytes) -> None:
        if self._port and self._peer:
            try:
                self._port.send_to(frame, self._peer)
            except OSError as error:
                self.trouble = self._explain(error)
            else:
                self.trouble = None

    def disconnect(self, idcode: int, now_ns: int) -> None:
        self._peer = None
        self._pause(now_ns)

    def close(self) -> None:
        super().close()
        if self._port and self._owns_port:
            self._port.close()


def read_links(links: Iterable[Link], now_ns: int) -> None:
    """Have links deliver what has come. The TCP connections among them are framed together."""
    dials = {}
    for link in links:
        if isinstance(link, TcpDial) and link._connection:
            dials[link] = link._connection
        else:
            link.read(now_ns)
    for (dial, connection), runs in zip(dials.items(), read_all(list(dials.values())), strict=True):
        dial._take(connection, runs, now_ns)
