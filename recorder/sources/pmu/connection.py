"""One TCP connection with a PMU, whichever side opened it.

The event loop does not watch it. Frames gather in the kernel until a batch is due, which costs one
system call where waking for each frame would cost a hundred.
"""

import socket
from collections.abc import Sequence
from contextlib import suppress

from recorder.protocols.c37118.frames import Framer, Run, feed_together

_READ_BYTES = 2**16
_MOST_READS = 128


class Connection:
    def __init__(self, connected: socket.socket, peer: str) -> None:
        connected.setblocking(False)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.peer = peer
        self.ended = False
        self._socket, self._framer = connected, Framer()

    @property
    def garbled(self) -> bool:
        return bool(self._framer.skipped)

    def _receive(self) -> bytes:
        pieces = []
        try:
            for _ in range(_MOST_READS):
                pieces.append(self._socket.recv(_READ_BYTES))
                if len(pieces[-1]) < _READ_BYTES:
                    self.ended = not pieces[-1]
                    break
        except BlockingIOError:
            pass
        except OSError:
            self.ended = True
        return b"".join(pieces)

    def send(self, frame: bytes) -> None:
        with suppress(OSError):  # the next read finds out
            self._socket.send(frame)

    def close(self) -> None:
        self._socket.close()


def read_all(connections: Sequence[Connection]) -> list[list[Run]]:
    """Return the frames that have come on each connection."""
    framers = [each._framer for each in connections]
    return feed_together(framers, [each._receive() for each in connections])
