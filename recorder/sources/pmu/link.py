"""What every transport to a PMU has in common. One link may carry the streams of many sources."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar
from weakref import WeakValueDictionary

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.c37118.frames import Kind, Run
from recorder.sources.bus.network import Network

#: Frames for one source, each with the address of its sender.
Mailbox = list[tuple[str, Run]]

_MOST_SEEN = 5000
#: With 300 sources a batch and the archive's flush still fit the second that a power cut may take.
_BATCH_NS_PER_SOURCE = 3 * MILLISECOND // 2


class Link(ABC):
    """Sorts the frames that it reads into mailboxes by IDCODE."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: The IDCODE and sender of every stream so far.
        self.seen: dict[tuple[int, str], None] = {}
        #: True if bytes have come that no good frame has followed.
        self.garbled = False
        #: Why nothing can come at present, if the link knows.
        self.trouble: str | None = None
        self._mailboxes: dict[int, list[Mailbox]] = {}

    def subscribe(self, idcode: int, mailbox: Mailbox) -> None:
        self._mailboxes.setdefault(idcode, []).append(mailbox)

    def leave(self, idcode: int, mailbox: Mailbox) -> None:
        """Deliver to a mailbox no more. The last source to leave closes the link."""
        if others := [each for each in self._mailboxes.pop(idcode, ()) if each is not mailbox]:
            self._mailboxes[idcode] = others
        if not self._mailboxes:
            self.close()

    def open(self) -> None:  # noqa: B027
        """Raise `RecorderError` if the link can never work. Each of its sources calls this."""

    @abstractmethod
    def read(self, now_ns: int) -> None:
        """Deliver what has come, without waiting."""

    def session(self, idcode: int) -> object | None:
        """Return an object that identifies the connection; None if nothing can be sent."""
        return None

    def send(self, idcode: int, frame: bytes) -> None:  # noqa: B027
        """Send a command if that is possible. Only the answer shows that it arrived."""

    def disconnect(self, idcode: int, now_ns: int) -> None:  # noqa: B027
        """End a session that brings no data, so that a new one can begin."""

    def close(self) -> None:  # noqa: B027
        """Close any socket."""

    def _deliver(self, sender: str, runs: Iterable[Run]) -> None:
        for run in runs:
            if run.kind != Kind.COMMAND:
                self.garbled = False
                if len(self.seen) < _MOST_SEEN:
                    self.seen[run.idcode, sender] = None
                for mailbox in self._mailboxes.get(run.idcode, ()):
                    mailbox.append((sender, run))


L = TypeVar("L", bound=Link)


class LinkPool:
    """What the PMU sources of one run share."""

    _of_network: ClassVar[WeakValueDictionary[Network, "LinkPool"]] = WeakValueDictionary()

    def __init__(self) -> None:
        self.sources = 0
        #: The sources on sockets that are being polled, and when they last shared a turn.
        self.polled: dict[Any, None] = {}
        self.shared_ns: int | None = None
        self._links: dict[object, Link] = {}

    @classmethod
    def of(cls, network: Network) -> "LinkPool":
        return cls._of_network.setdefault(network, cls())

    def next_batch_ns(self, source: int, now_ns: int) -> int:
        """Return when a source next takes its frames.

        A batch costs much the same whatever its size, so the more sources there are, the longer
        their frames are left to gather. They take turns, so that no round is long.
        """
        batch_ns = min(self.sources * _BATCH_NS_PER_SOURCE, SECOND)
        return now_ns + batch_ns - (now_ns + batch_ns * source // self.sources) % batch_ns

    def shared(self, key: object, kind: type[L], make: Callable[[], L]) -> L:
        """Return the one link with this key."""
        link = self._links.get(key)
        if not isinstance(link, kind):
            link = self._links[key] = make()
        return link
