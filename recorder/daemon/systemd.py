"""systemd's notify protocol: a datagram to the socket that NOTIFY_SOCKET names."""

import os
import socket
import time
from contextlib import suppress


class Systemd:
    """Does nothing unless systemd started this process."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._feed_every_s = int(period_us) / 4e6 if ours and period_us.isdecimal() else None
        self._fed_s = 0.0
        self._unsent: dict[str, None] = {}

    def tell(self, *states: str) -> None:
        """Send without waiting. What a full socket refuses goes with the next message."""
        self._unsent |= dict.fromkeys(states)
        if self._address and self._unsent:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto("\n".join(self._unsent).encode(), socket.MSG_DONTWAIT, self._address)
                self._unsent = {}

    def feed_watchdog(self) -> None:
        self.tell()
        if self._feed_every_s and time.monotonic() - self._fed_s >= self._feed_every_s:
            self._fed_s = time.monotonic()
            self.tell("WATCHDOG=1")
