"""Keeps a source to one sender, where several use the same identity.

| Another sender                            | is a        | and is followed                       |
|-------------------------------------------|-------------|---------------------------------------|
| has sent while the followed one did       | twin        | after sending alone for 30 s          |
| began after the followed one last sent    | replacement | once the followed one is overdue,     |
|                                           |             | from its first message on             |
| was followed before it was replaced       | former      | at once                               |
"""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from recorder.core import MILLISECOND, SECOND

K = TypeVar("K", bound=Hashable)
T = TypeVar("T")

TWIN_WAIT_NS = 30 * SECOND

#: After an outage of the network, the followed sender has this long to send as well.
_REPLACEMENT_WAIT_NS = 500 * MILLISECOND
_MOST_SENDERS = 16
_MOST_WAITING = 1000


@dataclass
class _Other(Generic[T]):
    first_ns: int
    last_ns: int
    #: Since when it has been sending while the followed one has not.
    alone_since_ns: int | None = None
    is_twin: bool = False
    waiting: deque[T] = field(default_factory=lambda: deque(maxlen=_MOST_WAITING))


class SenderChoice(Generic[K, T]):
    """Takes messages of type T from senders named by K. Watch `followed` for a change."""

    def __init__(self) -> None:
        self.followed: K | None = None
        #: True if the followed sender has sent at the same time as the one before it.
        self.changed_to_twin = False
        self._others: dict[K, _Other[T]] = {}
        self._former: list[K] = []  # the first is preferred

    @property
    def has_others(self) -> bool:
        return bool(self._others)

    def follow(self, sender: K) -> None:
        """Follow a sender from now on, with no return to the present one."""
        self.followed = sender
        other = self._others.pop(sender, None)
        self.changed_to_twin = bool(other and other.is_twin) or sender in self._former
        if sender in self._former:
            del self._former[self._former.index(sender) :]

    def admits(self, sender: K, message: T, now_ns: int) -> bool:
        """Say whether to record a message now. One that is not may yet come from `take_over`."""
        if sender in self._former and self.followed is not None:
            self._others[self.followed] = _Other(now_ns, now_ns, is_twin=True)
            self.follow(sender)
        if self.followed is None or sender == self.followed:
            self.followed = sender
            for other in self._others.values():
                if now_ns > other.first_ns:
                    other.is_twin, other.alone_since_ns = True, None
                    other.waiting.clear()
            return True
        other = self._others.pop(sender) if sender in self._others else _Other(now_ns, now_ns)
        if other.alone_since_ns is None or now_ns - other.last_ns > TWIN_WAIT_NS:
            other.alone_since_ns = now_ns
        other.last_ns = now_ns
        if not other.is_twin:
            other.waiting.append(message)
        self._others[sender] = other  # as the newest
        if len(self._others) > _MOST_SENDERS:
            del self._others[next(iter(self._others))]
        return False

    def forget(self, sender: K) -> None:
        """Say that another sender has turned out to be the followed one, by a second path."""
        self._others.pop(sender, None)

    def successor(self, now_ns: int, final: bool) -> K | None:
        """Return whom to follow if the followed one is overdue. If `final`, no more will come."""
        for sender, other in self._others.items():
            if (since_ns := other.alone_since_ns) is not None and (
                other.last_ns - since_ns >= TWIN_WAIT_NS
                if other.is_twin
                else final or now_ns - since_ns >= _REPLACEMENT_WAIT_NS
            ):
                return sender
        return None

    def take_over(self, sender: K) -> list[T]:
        """Follow a successor, and return the messages that it has sent meanwhile."""
        waiting = list(self._others[sender].waiting)
        if self.followed is not None:
            self._former = [*self._former[: _MOST_SENDERS - 1], self.followed]
        self.follow(sender)
        return waiting

    def twins(self, now_ns: int) -> list[K]:
        """Return the twins that have sent more than once, and lately."""
        return [
            sender
            for sender, other in self._others.items()
            if other.is_twin and max(other.first_ns, now_ns - TWIN_WAIT_NS) < other.last_ns
        ]
