"""A capture's GOOSE, kept from the first reading so that each file can take its part."""

from bisect import bisect_right
from collections import deque
from dataclasses import replace

import numpy as np

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import DataType
from recorder.core.block import Block, Grid
from recorder.engine.archive import LONGEST_GAP_NS
from recorder.engine.events.states import States
from recorder.engine.ring import Ring


class History:
    """The states of one publisher with one dataset, less the blocks that say nothing new."""

    def __init__(self, name: str, first: Block) -> None:
        self.stream = replace(first.stream, source=name)
        self.blocks: list[Block] = []
        #: The times at which a value changed, or any flag but the last, which is expiry.
        self.changes_ns: list[int] = []
        #: The first and last time of each stretch of the capture that has the stream.
        self.spans_ns = [[first.time(0), first.time(0)]]
        #: The greatest size of each number.
        self.peaks = np.zeros(len(self.stream.analog))
        self._last_is_repeat = False

    def add(self, block: Block) -> None:
        before = self.blocks[-1] if self.blocks else block.cut(block.index, block.index + 1)
        rows = np.hstack([block.raw, block.status])
        last = np.hstack([before.raw[-1:], before.status[-1:]])
        changed = rows != np.vstack([last, rows[:-1]])
        present = block.raw != MISSING[block.stream.data_type]
        self.peaks = np.maximum(self.peaks, np.abs(block.raw * present).max(axis=0))
        times_ns = block.times()
        self.changes_ns += times_ns[changed[:, :-1].any(axis=1)].tolist()
        for time_ns in times_ns.tolist():
            if time_ns - self.spans_ns[-1][1] > LONGEST_GAP_NS:
                self.spans_ns.append([time_ns, time_ns])
            self.spans_ns[-1][1] = time_ns
        is_repeat = bool(self.blocks) and block.quality == before.quality
        is_repeat &= not (block.notes or changed.any())
        if is_repeat and self._last_is_repeat:
            self.blocks.pop()
        index = self.blocks[-1].stop if self.blocks else 0
        self.blocks.append(replace(block, stream=self.stream, index=index))
        self._last_is_repeat = is_repeat

    def changes_outside(self, spans_ns: list[tuple[int, int]]) -> int:
        return sum(not any(a < at <= b for a, b in spans_ns) for at in self.changes_ns)

    def overlaps(self, first_ns: int, last_ns: int) -> bool:
        return any(start <= last_ns and end >= first_ns for start, end in self.spans_ns)


class Playback:
    """A history on the axis of one file, which begins at `start_ns`."""

    def __init__(
        self, history: History, grid: Grid, data_type: DataType, start_ns: int, frequency_hz: float
    ) -> None:
        first = max(bisect_right(history.blocks, start_ns, key=lambda b: b.time(0)) - 2, 0)
        self._unread = deque(history.blocks[first:])
        self._ring = Ring(self._unread.popleft())
        self._ring.stream = replace(history.stream, frequency_hz=frequency_hz)
        self.load(grid.time(grid.index_at(start_ns) - 1), start_ns)
        self.states = States(self._ring, grid, data_type, start_ns)
        if data_type != DataType.FLOAT32:
            # All numbers are known beforehand, so each gets the finest step that holds its peak.
            peaks = np.where(history.peaks > 0, history.peaks, 1)
            steps = 10.0 ** np.ceil(np.log10(1.01 * peaks / -MISSING[data_type]))
            stream = self.states.stream
            analog = (replace(c, a=a) for c, a in zip(stream.analog, steps.tolist(), strict=True))
            self.states.stream = replace(stream, analog=tuple(analog))

    def load(self, from_ns: int, until_ns: int) -> None:
        """Have the states between two times ready, and forget those before."""
        ring = self._ring
        ring.drop_before(ring.index_at(from_ns) - 1)
        while self._unread and ring.newest.time(-1) <= until_ns:
            ring.append(self._unread.popleft())


def joined_spans(histories: list[History]) -> list[list[int]]:
    """Return the first and last time of each stretch in which any of them is there."""
    spans: list[list[int]] = []
    for start, end in sorted(span for history in histories for span in history.spans_ns):
        if spans and start - spans[-1][1] <= LONGEST_GAP_NS:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    return spans
