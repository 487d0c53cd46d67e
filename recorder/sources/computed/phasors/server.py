"""Serves one stream to phasor concentrators over TCP, with the commands of C37.118.2, 6.6.

It runs in the daemon's loop and never waits. A client that falls behind, or floods, is dropped.
Reports come in batches, and go out one by one, since some clients take only one frame from a read.
"""

import asyncio
import logging
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from recorder.core import SECOND
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.protocols.c37118.encode import Encoder, requested, with_basic_stat
from recorder.protocols.c37118.frames import HEAD_BYTES, Command, Framer, Kind
from recorder.sources.address import Address

MOST_CLIENTS = 16
#: What may wait for one client here. The kernel's buffer for it is asked to be as large.
MOST_UNSENT_BYTES = 128 * 1024
#: What a client may send in one second. A command has 18 bytes.
MOST_RECEIVED_BYTES = 4096

#: Frames that would wait longer for their turn are sent together; those of a batch that are older
#: than the second figure, as after an outage, are not sent.
_LONGEST_PACED_S, _OLDEST_SENT_S = 0.5, 5


class _Client(asyncio.Protocol):
    def __init__(self, server: "Server") -> None:
        self.wants_data = False
        #: True once it has asked for a CFG-3, which shows that it knows the edition of 2011.
        self.takes_full_stat = False
        #: What it has asked for and not yet been sent, because the input has not been heard.
        self.awaited: list[Kind] = []
        self._server, self._framer = server, Framer()
        self._second = self._received = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self.name = str((transport.get_extra_info("peername") or ("a client",))[0])
        with suppress(OSError):
            link = transport.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MOST_UNSENT_BYTES)
            link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._server.admit(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.forget(self)

    def eof_received(self) -> bool:
        return self.wants_data  # it may have said all that it has to, and still read

    def data_received(self, data: bytes) -> None:
        if (second := int(asyncio.get_running_loop().time())) != self._second:
            self._second, self._received = second, 0
        self._received += len(data)
        if self._received > MOST_RECEIVED_BYTES:
            self._server.drop(self, "it sends far more than commands need")
            return
        for frame in self._framer.feed(data):
            if frame.kind == Kind.COMMAND:
                command = int.from_bytes(frame.data[HEAD_BYTES : HEAD_BYTES + 2])
                self._server.apply_command(self, frame.idcode, command)

    def send(self, data: bytes) -> None:
        if self._transport.is_closing():
            return
        self._transport.write(data)
        if self._transport.get_write_buffer_size() > MOST_UNSENT_BYTES:
            self._server.drop(self, "it does not read what is sent")

    def close(self) -> None:
        self._transport.abort()


class Server:
    """`now_ns` gives the time for the stamps of its answers."""

    def __init__(
        self,
        address: Address,
        idcode: int,
        log: Callable[[int, str], None],
        now_ns: Callable[[], int],
    ) -> None:
        self.clients: list[_Client] = []
        #: How many clients were disconnected or turned away.
        self.dropped = 0
        self._address, self._idcode, self._log, self._now_ns = address, idcode, log, now_ns
        self._listener: asyncio.Server | None = None
        self._encoder: Encoder | None = None
        self._change_count = 0
        self._frames: deque[bytes] = deque()
        self._timer: asyncio.TimerHandle | None = None

    async def open(self) -> None:
        """Raise `RecorderError` if the port cannot be had."""
        family = socket.AF_INET6 if ":" in self._address.host else socket.AF_INET
        try:
            port = socket.create_server((self._address.host, self._address.port), family=family)
        except OSError as error:
            cause = str(error.strerror).partition(" (while")[0]
            raise RecorderError(
                f"cannot serve on {self._address}: {cause}. "
                "Give `serve` an address of this host, and a port that is free."
            ) from None
        loop = asyncio.get_running_loop()
        self._listener = await loop.create_server(lambda: _Client(self), sock=port)

    def close(self) -> None:
        if self._listener:
            self._listener.close()
            self._listener = None
        self._send(len(self._frames))
        for client in list(self.clients):
            client.close()

    def configure(self, encoder: Encoder) -> None:
        """Take the description of the frames to come. Clients that know another must ask anew."""
        if self._encoder and encoder != self._encoder:
            self._send(len(self._frames))
            self._change_count += 1
            for client in list(self.clients):
                self.drop(client, "the channels have changed")
        self._encoder = encoder
        for client in list(self.clients):
            self._answer(client)

    def admit(self, client: _Client) -> None:
        """When all places are taken, the oldest client that has not asked for data gives way."""
        self.clients.append(client)
        if self._listener is None:
            client.close()
        elif len(self.clients) > MOST_CLIENTS:
            idle = next(each for each in self.clients if not each.wants_data)
            self.drop(idle, f"at most {MOST_CLIENTS} are served")

    def forget(self, client: _Client) -> None:
        if client in self.clients:
            self.clients.remove(client)

    def drop(self, client: _Client, why: str) -> None:
        self._log(logging.WARNING, f"the client at {client.name} is disconnected: {why}")
        self.dropped += 1
        self.forget(client)
        client.close()

    def apply_command(self, client: _Client, idcode: int, command: int) -> None:
        if idcode != self._idcode:
            self._log(
                logging.WARNING,
                f"the client at {client.name} asks for IDCODE {idcode}, but this is {self._idcode}",
            )
        elif command in (Command.DATA_ON, Command.DATA_OFF):
            client.wants_data = command == Command.DATA_ON
        elif (kind := requested(command)) and kind not in client.awaited:
            client.takes_full_stat |= kind == Kind.CFG3
            client.awaited.append(kind)
            self._answer(client)

    def _answer(self, client: _Client) -> None:
        while self._encoder and client.awaited:
            kind = client.awaited.pop(0)
            client.send(self._encoder.answer(kind, self._change_count, self._now_ns()))

    def publish(self, block: Block) -> None:
        if self._encoder and any(client.wants_data for client in self.clients):
            recent = block.cut(block.index_at(block.time(-1) - _OLDEST_SENT_S * SECOND), block.stop)
            self._frames += self._encoder.data(recent)
            self._send(len(self._frames) - int(_LONGEST_PACED_S * self._encoder.rate_hz) - 1)
            if self._timer is None:
                self._send_next()

    def _send_next(self) -> None:
        """Send at twice the reporting rate, so that one batch is out before the next comes."""
        self._timer = None
        if self._frames and self._encoder:
            self._send(1)
            pause_s = 0.5 / self._encoder.rate_hz
            self._timer = asyncio.get_running_loop().call_later(pause_s, self._send_next)

    def _send(self, count: int) -> None:
        if frames := [self._frames.popleft() for _ in range(count)]:
            full, basic = b"".join(frames), b"".join(map(with_basic_stat, frames))
            for client in [each for each in self.clients if each.wants_data]:
                client.send(full if client.takes_full_stat else basic)
