"""What a time daemon is asked, and what it answers."""

from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Reading:
    """`error_ns` bounds the host clock's distance from UTC, or is None, and `detail` says why."""

    error_ns: int | None
    detail: str
    traceable: bool = False
    #: 1 or -1 if a second is inserted or deleted at the next UTC midnight. None is "cannot tell".
    leap: int | None = None
    #: Anything that changes when the daemon measures the clock, and only then.
    measurement: object = None
    #: How long the daemon has been without its source, where it goes on giving a bound.
    overdue_ns: int = 0
    #: True while the clock is slewed fast or to an unsure time, so that it cannot hold over.
    pulled: bool = False


class NoAnswer(Exception):
    """The daemon could not be asked. The message gives the remedy."""


class NotRunning(NoAnswer):
    """There is no sign of the daemon on this host."""


class Monitor(Protocol):
    name: str

    def ask(self, unix_ns: int) -> Reading:
        """Ask the daemon, or raise `NoAnswer`. This may block: it has a thread to itself."""
