"""What all sources share: the life cycle, alarms under the source's name, and a limited log."""

import logging
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from recorder.config.sources import SourceSettings
from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.sources.address import Address
from recorder.sources.bus.network import Network
from recorder.timing.clock import Clock
from recorder.timing.zones import Calendar

log = logging.getLogger(__name__)

S = TypeVar("S", bound=SourceSettings)

_MOST_LOGGED_A_MINUTE = 10


@dataclass(frozen=True)
class SourceContext:
    """What the daemon hands to every source."""

    frequency_hz: float
    calendar: Calendar
    clock: Clock
    network: Network
    alarms: Alarms
    #: The storage folder. A source may keep what it must remember in `state/` there.
    storage: Path | None = None
    #: Says whether an event that a source has triggered is still being recorded.
    under_way: Callable[[str], bool] = lambda _source: False


class Source(ABC, Generic[S]):
    """`open`, then `poll` every `pause_s` or sooner, then `drain` and `close`."""

    #: Work is done a batch at a time, and a recorder loses nothing by deciding this much later.
    pause_s: ClassVar[float] = 0.15
    #: Whether sources of this class with the very same `local` address use one socket.
    shares_port: ClassVar[bool] = True
    #: Whether having no samples is its normal state, as for a folder that waits for files.
    idles: ClassVar[bool] = False
    Settings: ClassVar[type[SourceSettings]]

    def __init__(self, name: str, settings: S, context: SourceContext) -> None:
        self.name = name
        self.settings = settings
        self.context = context
        self._raised: dict[str, str] = {}  # the message of each kind of alarm
        self._expiries_ns: dict[str, int] = {}
        self._minute = self._lines_logged = 0

    @property
    def local(self) -> Address | None:
        """Where it listens, if its settings name such an address."""
        return getattr(self.settings, "local", None)

    @property
    def interfaces(self) -> list[str]:
        """The network interfaces on which it captures frames."""
        return []

    async def check(self, running: Sequence["Source[Any]"]) -> list["Source[Any]"]:
        """Return those of the running sources that hold a device or port that `open` needs.

        Raise `RecorderError` if `open` would fail even without them. This disturbs none of them.
        """
        if (local := self.local) is None or self.context.network.capture:
            return []
        holders = [
            each
            for each in running
            if each.local
            and each.local.overlaps(local)
            and not (self.shares_port and type(each) is type(self) and each.local == local)
        ]
        if holders and local.ip:
            family = socket.AF_INET6 if local.ip.version == 6 else socket.AF_INET
            try:
                with socket.socket(family, socket.SOCK_DGRAM) as trial:
                    trial.bind((local.host, 0))
            except OSError as error:
                raise RecorderError(
                    f"{self.name}: cannot listen on {local}: {error.strerror}. Give an address of "
                    "this host, or 0.0.0.0."
                ) from None
        return holders

    async def open(self) -> None:
        """Open the socket, device or file. Raise `RecorderError` if that can never work."""

    def take_over(self, old: "Source[Any]") -> None:
        """Take what can be kept of the source that a reload replaces, before that is drained."""

    @abstractmethod
    def poll(self) -> list[Block]:
        """Return what has come since the last call, without waiting."""

    def drain(self) -> list[Block]:
        """Return the samples that are still held back. No `poll` follows."""
        return []

    async def close(self) -> None:
        """Release what `open` took. This is called even if `open` failed."""

    @property
    def exhausted(self) -> bool:
        """True once nothing more can come."""
        return False

    @property
    def finite(self) -> bool:
        """True if opening it anew would give the same samples again, as with a file."""
        return False

    @property
    def stated_ns(self) -> int | None:
        """The time of the newest sample, while samples come that count from a stated start."""
        return None

    @property
    def plays_back(self) -> bool:
        """True if its samples were taken earlier, as those of a file were."""
        return self.can_wait

    @property
    def can_wait(self) -> bool:
        """Whether it loses nothing by not being polled."""
        return False

    @property
    def has_backlog(self) -> bool:
        """True while more is ready at once, as in a file that is read at full speed."""
        return False

    @abstractmethod
    def status(self) -> dict[str, Any]:
        """Return at least `state`, `frames` and `lost`."""

    def set_alarm(self, kind: str, message: str | None) -> None:
        """Raise the alarm `NAME.kind` for a condition, or clear it if there is no message."""
        if message:
            self._raised[kind] = message
            self.context.alarms.set(f"{self.name}.{kind}", f"{self.name}: {message}")
        elif self._raised.pop(kind, None):
            self.context.alarms.clear(f"{self.name}.{kind}")

    def event_alarm(self, kind: str, message: str, lasts_ns: int) -> None:
        """Raise an alarm for something that has happened. A repeat only extends it."""
        self.set_alarm(kind, self._raised.get(kind, message))
        self._expiries_ns[kind] = self.context.network.elapsed_ns + lasts_ns

    def expire_alarms(self) -> None:
        """Clear the event alarms whose time is up. A source that has any calls this as it polls."""
        for kind, expiry_ns in list(self._expiries_ns.items()):
            if self.context.network.elapsed_ns > expiry_ns:
                del self._expiries_ns[kind]
                self.set_alarm(kind, None)

    def log(self, level: int, message: str) -> None:
        """Log under the source's name, but only so much a minute that no stream floods the log."""
        if (minute := self.context.network.elapsed_ns // (60 * SECOND)) != self._minute:
            self._minute, self._lines_logged = minute, 0
        self._lines_logged += 1
        if self._lines_logged <= _MOST_LOGGED_A_MINUTE:
            log.log(level, "%s: %s", self.name, message)
