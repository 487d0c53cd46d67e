"""One client's TCP connection, held to limits of time and size that the library does not have."""

import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from open61850.server.protocol import accept_cotp

MOST_PDU_BYTES = 65000
#: For the association from the moment of connecting, and for each request from its first byte.
REQUEST_S = 5.0
_SEND_S = 10.0
_MOST_REQUEST_BYTES = MOST_PDU_BYTES + 5000  # with the headers of its smallest segments
_MOST_WAITING = 2000  # twice a report buffer
_TPDU_SIZE_CODE = 13  # 8192 bytes
#: The kernel ends a connection whose other end has been gone for 30 s.
_TCP_OPTIONS = {
    "TCP_NODELAY": 1,
    "TCP_KEEPIDLE": 15,
    "TCP_KEEPINTVL": 5,
    "TCP_KEEPCNT": 3,
    "TCP_USER_TIMEOUT": 30_000,
}


class LimitError(OSError):
    """The client went beyond a limit, which the message names."""


class _LimitedSocket:
    """The two methods of a socket that the library reads and writes with."""

    def __init__(self, raw: socket.socket) -> None:
        self._raw = raw
        self.receive_by_s = self.send_by_s = time.monotonic() + REQUEST_S
        self.bytes_left = _MOST_REQUEST_BYTES

    def ready(self, event: int, by_s: float) -> bool:
        poll = select.poll()
        poll.register(self._raw, event)
        return (left_s := by_s - time.monotonic()) > 0 and bool(poll.poll(1000 * left_s))

    def recv(self, size: int) -> bytes:
        if size > self.bytes_left:
            raise LimitError(f"its request is longer than {MOST_PDU_BYTES} bytes")
        if not self.ready(select.POLLIN, self.receive_by_s):
            raise LimitError(f"it sent no whole request within {REQUEST_S:g} s")
        data = self._raw.recv(size)
        self.bytes_left -= len(data)
        return data

    def sendall(self, data: bytes) -> None:
        left = memoryview(data)
        while left:
            if not self.ready(select.POLLOUT, self.send_by_s):
                raise LimitError(f"it took no answer within {_SEND_S:g} s")
            with suppress(BlockingIOError):
                left = left[self._raw.send(left) :]


class Transport:
    """Whole messages over COTP. `send` never waits, so no client can hold up another's reports."""

    def __init__(self, raw: socket.socket) -> None:
        self._raw, self._socket = raw, _LimitedSocket(raw)
        self._waiting: deque[bytes] = deque()
        self._changed = threading.Condition()
        self._sender = threading.Thread(target=self._send_waiting, daemon=True)
        self._ended = False
        #: The limit for which this side ended the connection.
        self.cause: str | None = None

    def accept(self) -> bytes | None:
        """Confirm the connection, and return its first message."""
        self._raw.setblocking(False)
        self._raw.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * MOST_PDU_BYTES)
        for name, value in _TCP_OPTIONS.items():
            if hasattr(socket, name):
                self._raw.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
        self._cotp = accept_cotp(cast(socket.socket, self._socket), _TPDU_SIZE_CODE)
        self._sender.start()
        return self._cotp.recv()

    def receive(self, idle_s: float, may_idle: Callable[[], bool]) -> bytes | None:
        """Return the next message, once all answers have gone. None is the end."""
        self.flush()
        while not self._socket.ready(select.POLLIN, time.monotonic() + idle_s):
            if not may_idle():
                raise LimitError(f"it was idle for {idle_s:g} s")
        self._socket.receive_by_s = time.monotonic() + REQUEST_S
        self._socket.bytes_left = _MOST_REQUEST_BYTES
        return None if self._ended else self._cotp.recv()

    def send(self, message: bytes) -> None:
        with self._changed:
            if len(self._waiting) >= _MOST_WAITING:
                self.end("it does not take its reports")
            elif not self._ended:
                self._waiting.append(message)
                self._changed.notify_all()

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._ended or not self._waiting)

    def end(self, cause: str | None = None) -> None:
        """Break the connection, from any thread."""
        with self._changed:
            if not self._ended:
                self._ended, self.cause = True, cause
                with suppress(OSError):
                    self._raw.shutdown(socket.SHUT_RDWR)
                self._changed.notify_all()

    def close(self) -> None:
        self.end()
        if self._sender.is_alive():
            self._sender.join()
        self._raw.close()

    def _send_waiting(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._ended or self._waiting)
                    if self._ended:
                        return
                self._socket.send_by_s = time.monotonic() + _SEND_S
                self._cotp.send(self._waiting[0])
                with self._changed:
                    self._waiting.popleft()
                    self._changed.notify_all()
        except OSError as error:
            self.end(str(error) if isinstance(error, LimitError) else None)
