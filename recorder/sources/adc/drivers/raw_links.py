"""The files, FIFOs and sockets that raw samples come through. No read ever waits."""

import errno
import fcntl
import os
import socket
import stat
import sys
from abc import ABC, abstractmethod
from concurrent.futures import Future, wait
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from recorder.core.errors import RecorderError
from recorder.core.worker import Worker
from recorder.sources.adc.driver import NotYet
from recorder.sources.address import Address

_CONNECT_S = 3
#: Asked of the kernel, so that the sender is not held up while the recorder is.
_PIPE_BYTES, _SOCKET_BYTES = 2**20, 8 * 2**20
#: A file is read ahead by this much. Each piece is waited for once, for a moment.
_PIECE_BYTES, _PIECE_WAIT_S = 2**20, 0.02
_LARGEST_DATAGRAM = 65535
_MOST_DATAGRAMS = 4096
_SO_RXQ_OVFL = 40
#: Seconds of silence before a probe, seconds between probes, and probes before giving up.
_KEEP_ALIVE = {socket.TCP_KEEPIDLE: 3, socket.TCP_KEEPINTVL: 1, socket.TCP_KEEPCNT: 5}

_PATH_REMEDIES = {
    errno.ENOENT: "Correct `path`, or make a FIFO there with mkfifo.",
    errno.EACCES: "Let the recorder's user read it.",
    errno.EBUSY: "Stop the program that holds it.",
}
_BIND_REMEDIES = {
    errno.EADDRINUSE: "Stop the program that has this port, or choose another.",
    errno.EACCES: "Choose a port from 1024 up.",
}


def parse_address(typed: Any) -> Address:
    with suppress(ValueError):
        url = urlsplit(str(typed).strip())
        plain = url.path in ("", "/") and not url.query and url.username is None
        if url.scheme in ("tcp", "udp") and url.hostname and url.port and plain:
            url.hostname.encode("idna")
            return Address(url.scheme, url.hostname, url.port)
    raise ValueError("write tcp://HOST:PORT or udp://HOST:PORT, such as tcp://127.0.0.1:5000")


class ByteStream(ABC):
    #: True for a file, whose samples were all taken before now.
    finite = False

    @abstractmethod
    def read(self, size: int) -> bytes | None:
        """Return some bytes; no bytes if the sender has finished; None if it is yet to send."""

    def await_next_sender(self) -> None:  # noqa: B027
        """Go on after a sender has finished."""


def open_stream(where: Path | Address | None, listen: bool, cleanup: ExitStack) -> ByteStream:
    assert where is not None
    if isinstance(where, Path):
        return _open_path(where, cleanup)
    return _Server(where, cleanup) if listen else _Client(where, cleanup)


def _open_path(path: Path, cleanup: ExitStack) -> ByteStream:
    try:
        fd = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    except OSError as error:
        remedy = _PATH_REMEDIES.get(error.errno or 0, "Correct `path`.")
        raise RecorderError(f"{path}: {error.strerror}. {remedy}") from None
    # All that touches the file system is done on this thread, since a share may hang.
    worker = Worker(f"read {path.name}")
    cleanup.callback(worker.stop)
    cleanup.callback(lambda: worker.submit(os.close, fd).result())
    mode = os.fstat(fd).st_mode
    if stat.S_ISDIR(mode):
        raise RecorderError(f"{path} is a folder. Give a file or a FIFO.")
    if stat.S_ISREG(mode):
        return _File(path, fd, worker)
    return _Pipe(path, fd, worker, stat.S_ISFIFO(mode))


class _File(ByteStream):
    finite = True

    def __init__(self, path: Path, fd: int, worker: Worker) -> None:
        self._path, self._fd, self._worker = path, fd, worker
        self._piece = memoryview(b"")
        self._read_ahead()

    def _read_ahead(self) -> None:
        self._next = self._worker.submit(os.read, self._fd, _PIECE_BYTES)
        self._wait_s = _PIECE_WAIT_S

    def read(self, size: int) -> bytes | None:
        if not self._piece:
            if not wait([self._next], self._wait_s).done:
                self._wait_s = 0
                return None
            try:
                self._piece = memoryview(self._next.result())
            except OSError as error:
                raise RecorderError(f"{self._path}: {error.strerror}.") from None
            self._read_ahead()
        data, self._piece = self._piece[:size], self._piece[size:]
        return bytes(data)


class _Pipe(ByteStream):
    """A FIFO, or a device such as a serial port."""

    def __init__(self, path: Path, fd: int, worker: Worker, fifo: bool) -> None:
        self._path, self._fd, self._worker, self._fifo = path, fd, worker, fifo
        self._has_data = False
        self._in_place: Future[bool] | None = None
        with suppress(OSError):
            fcntl.fcntl(self._fd, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def _is_in_place(self) -> bool:
        return self._path.exists() and os.path.samestat(self._path.stat(), os.fstat(self._fd))

    def read(self, size: int) -> bytes | None:
        try:
            data = os.read(self._fd, size)
        except BlockingIOError:
            return None
        except OSError as error:
            raise RecorderError(f"{self._path}: {error.strerror}.") from None
        if data or self._has_data:
            self._has_data, self._in_place = True, None
            return data
        # A FIFO with no writer yet reads as ended. A sender may also put a new one in its place.
        if self._in_place is None:
            self._in_place = self._worker.submit(self._is_in_place)
        elif self._in_place.done():
            if not self._in_place.result():
                raise RecorderError(f"{self._path} was removed.")
            self._in_place = None
        return None

    def await_next_sender(self) -> None:
        if not self._fifo:
            raise RecorderError(f"{self._path} has hung up.")
        self._has_data = False


def _prepared(connection: socket.socket) -> socket.socket:
    """Have the kernel notice a sender that vanished without closing."""
    connection.setblocking(False)
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEP_ALIVE.items():
        connection.setsockopt(socket.IPPROTO_TCP, option, value)
    return connection


def _receive(connection: socket.socket, size: int, address: Address) -> bytes | None:
    try:
        return connection.recv(size)
    except BlockingIOError:
        return None
    except OSError as error:
        raise RecorderError(f"{address}: {error.strerror}.") from None


def _bound(address: Address, kind: socket.SocketKind, cleanup: ExitStack) -> socket.socket:
    try:
        family, *_, place = socket.getaddrinfo(address.host, address.port, type=kind)[0]
        port = cleanup.enter_context(socket.socket(family, kind))
        if kind == socket.SOCK_STREAM:
            port.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port.bind(place)
    except OSError as error:
        remedy = _BIND_REMEDIES.get(error.errno or 0, "Give an address of this host, or 0.0.0.0.")
        raise RecorderError(f"cannot listen on {address}: {error.strerror}. {remedy}") from None
    port.setblocking(False)
    return port


class _Client(ByteStream):
    def __init__(self, address: Address, cleanup: ExitStack) -> None:
        try:
            connection = socket.create_connection((address.host, address.port), _CONNECT_S)
        except OSError as error:
            raise NotYet(
                f"cannot connect to {address}: {error.strerror or error}. Start the sender, or "
                "set `listen: true` if it is the sender that connects."
            ) from None
        self._address, self._connection = address, _prepared(cleanup.enter_context(connection))

    def read(self, size: int) -> bytes | None:
        return _receive(self._connection, size, self._address)

    def await_next_sender(self) -> None:
        raise RecorderError(f"{self._address} closed the connection.")


class _Server(ByteStream):
    """Serves one sender at a time."""

    def __init__(self, address: Address, cleanup: ExitStack) -> None:
        self._address, self._port = address, _bound(address, socket.SOCK_STREAM, cleanup)
        self._port.listen()
        self._connection: socket.socket | None = None
        self._has_data = False
        cleanup.callback(self.await_next_sender)

    def read(self, size: int) -> bytes | None:
        if self._connection is None:
            try:
                self._connection = _prepared(self._port.accept()[0])
            except (BlockingIOError, ConnectionAbortedError):
                return None
        data = _receive(self._connection, size, self._address)
        self._has_data |= bool(data)
        if data == b"" and not self._has_data:  # only a test of whether the port is open
            self.await_next_sender()
            return None
        return data

    def await_next_sender(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection, self._has_data = None, False


class Datagrams:
    def __init__(self, address: Address, cleanup: ExitStack) -> None:
        self._port = _bound(address, socket.SOCK_DGRAM, cleanup)
        self._port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _SOCKET_BYTES)
        self._port.setsockopt(socket.SOL_SOCKET, _SO_RXQ_OVFL, 1)
        self._dropped = 0

    def read(self, size: int) -> list[tuple[bytes, int]]:
        """Return datagrams of about `size` bytes in all, each with the number dropped before it."""
        found: list[tuple[bytes, int]] = []
        with suppress(BlockingIOError):
            while size > 0 and len(found) < _MOST_DATAGRAMS:
                data, extra, _, _ = self._port.recvmsg(_LARGEST_DATAGRAM, socket.CMSG_SPACE(4))
                dropped = int.from_bytes(extra[0][2], sys.byteorder) if extra else self._dropped
                found.append((data, (dropped - self._dropped) % 2**32))
                self._dropped, size = dropped, size - len(data)
        return found
