"""The recent past of one stream.

It holds the blocks themselves, so nothing is copied on the way in, a gap takes no room, and each
sample keeps the time quality that it came with.
"""

from collections import deque
from collections.abc import Sequence

from recorder.core import MILLISECOND
from recorder.core.block import Block, Grid

#: A smaller correction of a stream's time is no step, and only counts against its quality.
SMALLEST_STEP_NS = 5 * MILLISECOND


class Ring:
    """A stream's newest blocks. Never empty."""

    def __init__(self, first: Block) -> None:
        self.stream = first.stream
        self._blocks = deque([first])
        self.newest = first
        grid = first.grid
        self._held_ns = grid.span_ns(len(first)) if grid else first.time(-1) - first.time(0)
        self._spans_ns = deque([self._held_ns])

    @property
    def oldest(self) -> Block:
        return self._blocks[0]

    def append(self, block: Block) -> None:
        grid = block.grid
        span_ns = grid.span_ns(len(block.raw)) if grid else block.time(-1) - self.newest.time(-1)
        self._blocks.append(block)
        self.newest = block
        self._spans_ns.append(span_ns)
        self._held_ns += span_ns

    def trim(self, depth_ns: int, wanted: Sequence[tuple[int, int]] = ()) -> None:
        """Forget what lies beyond `depth_ns` worth of samples, up to any span still `wanted`."""
        while len(self._blocks) > 1 and self._held_ns - self._spans_ns[0] >= depth_ns:
            block = self._blocks[0]
            if wanted and any(
                block.time(-1) >= first and block.time(0) <= last for first, last in wanted
            ):
                return
            self._drop_oldest()

    def drop_before(self, index: int) -> None:
        while len(self._blocks) > 1 and self.oldest.stop <= index:
            self._drop_oldest()

    def _drop_oldest(self) -> None:
        self._blocks.popleft()
        self._held_ns -= self._spans_ns.popleft()

    def read(self, start: int, stop: int) -> list[Block]:
        """Return the samples held with indices from `start` up to `stop`."""
        found = []
        for block in reversed(self._blocks):
            if block.stop <= start:
                break
            if block.index < stop:
                found.append(block.cut(start, stop))
        return found[::-1]

    def ending_with(self, last: Block, samples: int) -> list[Block]:
        """Return a block, after those held that have any of the `samples` up to its end, uncut."""
        found, start = [last], last.stop - samples
        for block in reversed(self._blocks):
            if block.index < last.index:
                if block.stop > start:
                    found.insert(0, block)
                if block.index <= start:
                    break
        return found

    def latest(self, length_ns: int) -> list[Block]:
        return self.read(self.index_at(self.newest.time(-1) - length_ns), self.newest.stop)

    def block_at(self, time_ns: int) -> Block:
        """Return the block that held at a time, or the oldest."""
        return next((b for b in reversed(self._blocks) if b.time(0) <= time_ns), self.oldest)

    def grid_at(self, time_ns: int) -> Grid | None:
        """Return the grid that held at a time; None if the stream has no steady rate."""
        return self.block_at(time_ns).grid

    def index_at(self, time_ns: int) -> int:
        """Return the first sample held at or after a time, or the next to come."""
        block = next((b for b in self._blocks if b.time(-1) >= time_ns), self.newest)
        return block.index_at(time_ns)


class StreamBuffer(Ring):
    """A ring whose time runs on evenly when the stream's clock is set.

    A stream of states begins anew at a step. It is held back by `ahead_ns` to keep the old axis.
    """

    def __init__(self, first: Block, ahead_ns: int = 0) -> None:
        super().__init__(first.moved(-ahead_ns) if ahead_ns else first)
        self.ahead_ns = ahead_ns

    def add(self, block: Block, keep_axis: bool) -> int:
        """Append a block, and return by how much the earlier samples were moved in time.

        At a step, either the new samples stay on the old grid (`keep_axis`, as during an event), or
        the past moves to the new one. Those that get other times have their quality lowered.
        """
        old, new, step_ns = self.newest.grid, block.grid, 0
        if self.ahead_ns and keep_axis:
            block = block.moved(-self.ahead_ns)
        elif self.ahead_ns:
            step_ns, self.ahead_ns = self.ahead_ns, 0
            self._blocks = deque(each.moved(step_ns) for each in self._blocks)
            self.newest = self._blocks[-1]
        elif old and new and old is not new:
            step_ns = new.time(block.index) - old.time(block.index)
            if abs(step_ns) < SMALLEST_STEP_NS:
                step_ns = 0
            elif keep_axis:
                block, step_ns = block.retimed(old), 0
            else:
                self._blocks = deque(each.retimed(new) for each in self._blocks)
        self.append(block)
        return step_ns
