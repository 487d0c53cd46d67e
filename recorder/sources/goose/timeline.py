"""Lays a publisher's states along the time axis, with heartbeats between them.

A state waits here until the network's present is well past it, so that one which is stamped before
its arrival, or is overtaken on the way, still finds its place. Times never go backwards.

| State   | Event                                  | Action                   | Next    |
|---------|----------------------------------------|--------------------------|---------|
| new     | `add`, or `insert` if it was overtaken | queue it                 | waiting |
| waiting | `advance` passes its time              | make its row             | shown   |
| shown   | `advance` passes a multiple of 0.1 s   | repeat it as a heartbeat | shown   |
| shown   | the next one is shown                  | none                     | over    |

When timeAllowedToLive runs out, the receiver adds the same state again, marked as expired.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from recorder.core import MILLISECOND
from recorder.core.block import Block, Stamp
from recorder.core.quality import TimeQuality
from recorder.protocols.goose.message import Message
from recorder.protocols.goose.sequence import steps
from recorder.sources.goose.dataset import GooseDataset, Row

HEARTBEAT_NS = 100 * MILLISECOND

#: Of a longer silence in a capture, only the first and the last minute get heartbeats.
_MOST_BEATS = 600
#: A file's stamps count microseconds, and must go up.
_APART_NS = 1000
#: A last change is held this long, so that a file has a sample in which to show it.
_LAST_HOLD_NS = 2 * MILLISECOND


@dataclass(frozen=True)
class State:
    """What a message says from a time on."""

    time_ns: int
    message: Message
    dataset: GooseDataset
    quality: TimeQuality
    notes: tuple[str, ...] = ()
    expired: bool = False
    #: True if the time is the event's own, and so worth a note where it cannot be kept.
    stamped: bool = False
    #: How much earlier the values may have changed, where messages were missed.
    earlier_by_ns: int = 0
    #: Set where the row is placed later than the event was, or may have been.
    stamp: Stamp | None = None


class Timeline:
    """`stepped_ns` is the step of the host's clock, if one ended the timeline before this."""

    def __init__(self, in_words: Callable[[int], str], stepped_ns: int = 0) -> None:
        #: The time of the newest row.
        self.newest_ns: int | None = None
        #: The most by which an event has come too late for its place.
        self.missed_by_ns = 0
        self._in_words, self._stepped_ns = in_words, stepped_ns
        self._waiting: deque[State] = deque()
        self._shown: tuple[State, Row] | None = None
        self._runs: list[tuple[State, list[int], list[Row]]] = []
        self._index = self._changed_ns = 0

    def add(self, state: State) -> None:
        self._waiting.append(state)

    def insert(self, state: State) -> bool:
        """Put an overtaken state before those that followed it, unless they are out already."""
        number = state.message.st_num
        if self._shown is None or steps(self._shown[0].message.st_num, number) <= 0:
            return False
        for at, later in enumerate(self._waiting):
            if steps(number, later.message.st_num) > 0 and later.dataset is state.dataset:
                self._waiting.insert(at, replace(state, time_ns=min(state.time_ns, later.time_ns)))
                return True
        return False

    def advance(self, until_ns: int) -> None:
        """Make the rows up to a time."""
        while self._waiting and self._waiting[0].time_ns <= until_ns:
            state = self._waiting.popleft()
            self._add_heartbeats(state.time_ns - 1)
            self._show(state)
        self._add_heartbeats(until_ns)

    def finish(self, present_ns: int) -> None:
        """Make all the rows, and a last one that says how long the last state has held."""
        self.advance(max((state.time_ns for state in self._waiting), default=present_ns))
        present_ns = max(present_ns, self._changed_ns + _LAST_HOLD_NS)
        self.advance(present_ns)
        if self._shown and self.newest_ns is not None and present_ns >= self.newest_ns + _APART_NS:
            self._append(replace(self._shown[0], notes=()), present_ns, self._shown[1])

    def blocks(self) -> list[Block]:
        """Return the rows that have been made since the last call."""
        runs, self._runs, blocks = self._runs, [], []
        for state, times_ns, rows in runs:
            unusable = np.array([row.unusable for row in rows])
            muted = np.array([row.muted for row in rows])
            block = Block(
                state.dataset.stream,
                self._index,
                np.array(times_ns, np.int64),
                np.array([row.raw for row in rows]),
                np.array([row.status for row in rows]),
                state.quality,
                unusable if unusable.any() else None,
                state.notes,
                muted=muted if muted.any() else None,
                first_stamp=state.stamp,
                stepped_ns=0 if self._index else self._stepped_ns,
            )
            blocks.append(block)
            self._index = block.stop
        return blocks

    def _show(self, state: State) -> None:
        time_ns = state.time_ns
        own = Stamp(time_ns, state.quality.widened(state.earlier_by_ns), state.earlier_by_ns)
        if self.newest_ns is not None and (by_ns := self.newest_ns + _APART_NS - time_ns) > 0:
            if state.stamped and by_ns > _APART_NS:
                self.missed_by_ns = max(self.missed_by_ns, by_ns)
                note = f"the change shown here is stamped {self._in_words(time_ns)}"
                quality = state.quality.widened(by_ns)
                state = replace(state, notes=(*state.notes, note), quality=quality, stamp=own)
            time_ns += by_ns
        if state.earlier_by_ns and not state.stamp:
            state = replace(state, stamp=replace(own, time_ns=time_ns))
        row = state.dataset.row(state.message)
        row = row.expired() if state.expired else row
        self._append(
            replace(state, quality=state.quality.widened(state.earlier_by_ns)), time_ns, row
        )
        self._shown, self._changed_ns = (replace(state, notes=(), stamp=None), row), time_ns

    def _add_heartbeats(self, until_ns: int) -> None:
        if self._shown is None or self.newest_ns is None:
            return
        first_ns = -(-(self.newest_ns + _APART_NS) // HEARTBEAT_NS) * HEARTBEAT_NS
        beats = range(first_ns, until_ns + 1, HEARTBEAT_NS)
        for time_ns in (*beats[:_MOST_BEATS], *beats[_MOST_BEATS:][-_MOST_BEATS:]):
            self._append(self._shown[0], time_ns, self._shown[1])

    def _append(self, state: State, time_ns: int, row: Row) -> None:
        lead = self._runs[-1][0] if self._runs else None
        alike = lead and lead.dataset is state.dataset and lead.quality.code == state.quality.code
        if state.notes or state.stamp or not alike:
            self._runs.append((state, [], []))
        self._runs[-1][1].append(time_ns)
        self._runs[-1][2].append(row)
        self.newest_ns = time_ns
