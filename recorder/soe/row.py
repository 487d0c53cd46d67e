"""One row of the sequence of events."""

from dataclasses import dataclass, replace
from typing import Literal

from recorder.core.quality import TimeQuality

Kind = Literal["status", "trigger", "source", "clock"]


@dataclass(frozen=True, slots=True)
class Row:
    time_ns: int
    kind: Kind
    source: str
    channel: str
    state: bool
    quality: TimeQuality
    #: Of a trigger, whose name is in `channel`: what it watches.
    input: str = ""
    #: The change, or the first of `count`, happened between this time and `time_ns`.
    since_ns: int | None = None
    #: More than 1 in the summary of a chattering channel.
    count: int = 1
    note: str = ""
    #: True if the publisher marks the change as a test, or as simulated.
    test: bool = False
    #: True if the channel has changed too often. Such rows are the first to be deleted.
    surplus: bool = False

    def unseen_since(self, since_ns: int, why: str) -> "Row":
        """Return the row of a change that may have happened at any time from `since_ns` on."""
        quality = self.quality.widened(abs(self.time_ns - since_ns))
        note = "; ".join(filter(None, (why, self.note)))
        return replace(self, since_ns=min(since_ns, self.time_ns), quality=quality, note=note)


@dataclass(frozen=True)
class Snapshot:
    """The states of some channels of one source, where no change of them was seen.

    `row` has the source and the time. With `states` None, the source has ended for good.
    """

    row: Row
    states: dict[str, bool] | None
