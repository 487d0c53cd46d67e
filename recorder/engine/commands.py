"""What the engine hands on. A file is one `Begin`, any number of `Rows`, and one `End`."""

from dataclasses import dataclass
from typing import Any, Literal

from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import TimeQuality


@dataclass(frozen=True)
class Cause:
    """A trigger that fired on one channel, with the value at its pickup."""

    trigger: str
    channel: str
    condition: str
    value: float
    threshold: float
    unit: str
    time_ns: int

    def as_json(self) -> dict[str, Any]:
        return {
            "trigger": self.trigger,
            "channel": self.channel,
            "value": float(f"{self.value:.10g}"),
            "threshold": self.threshold,
            "unit": self.unit,
        }


@dataclass(frozen=True)
class Triggered:
    """A new event, announced before any of its files."""

    event_id: str
    time_ns: int
    causes: tuple[Cause, ...]


@dataclass(frozen=True, eq=False)
class Layout:
    """All about one file that is fixed before its first row."""

    event_id: str
    kind: Literal["event", "archive"]
    streams: tuple[Stream, ...]
    #: The index, in each stream, of the file's first row.
    first_indices: tuple[int, ...]
    #: The times of the first stream's indices; None where each sample has a time of its own.
    grid: Grid | None
    start_ns: int
    trigger_ns: int
    #: The file cannot grow longer than this.
    longest_ns: int
    triggers: tuple[str, ...] = ()
    #: The source and the channel that began the event. None if a command or the clock did.
    origin: tuple[str, str] | None = None


@dataclass(frozen=True)
class Begin:
    layout: Layout


@dataclass(frozen=True)
class Rows:
    """The rows from `start` up to `stop`, counted from 0. What the blocks lack is missing."""

    layout: Layout
    start: int
    stop: int
    blocks: tuple[list[Block], ...]
    #: Where triggers were on: the number of the trigger, the first row, and the row after the last.
    states: list[tuple[int, int, int]]
    #: How the file would end if these were its last rows.
    so_far: "End"


@dataclass(frozen=True)
class Note:
    """Something that happened at a row."""

    row: int
    text: str


@dataclass(frozen=True)
class End:
    layout: Layout
    rows: int
    trigger_row: int
    #: The worst of any row. Its changes are among the notes.
    quality: TimeQuality
    causes: tuple[Cause, ...] = ()
    notes: tuple[Note, ...] = ()
    #: Why the file ends before its time, if it does.
    cut_short: str | None = None


WriteCommand = Begin | Rows | End
EngineOutput = Triggered | WriteCommand
