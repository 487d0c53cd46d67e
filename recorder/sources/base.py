"""The life cycle that all sources share."""

import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from recorder.config.sources import SourceSettings
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.core.errors import RecorderError
from recorder.sources.address import Address
from recorder.sources.bus.network import Network
from recorder.timing.clock import Clock
from recorder.timing.zones import Calendar

S = TypeVar("S", bound=SourceSettings)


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
    Settings: ClassVar[type[SourceSettings]]

    def __init__(self, name: str, settings: S, context: SourceContext) -> None:
        self.name = name
        self.settings = settings
        self.context = context

    @property
    def local(self) -> Address | None:
        """Where it listens, if its settings name such an address."""
        return getattr(self.settings, "local", None)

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
        """Take hold of the socket, device or file. Raise `RecorderError` if that can never work."""

    @abstractmethod
    def poll(self) -> list[Block]:
        """Return what has come since the last call, without waiting."""

    def drain(self) -> list[Block]:
        """Return what is still held back, because no more will be asked for."""
        return []

    async def close(self) -> None:
        """Let go. This is called even if `open` failed."""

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
        """How far a flowing input has come, if its times are counted from a stated start."""
        return None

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
