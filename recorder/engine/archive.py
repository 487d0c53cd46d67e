"""The continuous archive: one source's samples as files that, laid end to end, hold each once.

A block that only continues the one before it has nothing to tell the file but its samples. Such
*plain* blocks are handed on as they are, past the ring and the segment, which see all others.
"""

from collections.abc import Callable

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block, Stream
from recorder.engine.commands import Begin, Layout, Rows, WriteCommand
from recorder.engine.events.segment import RecordSegment
from recorder.engine.ring import SMALLEST_STEP_NS, Ring
from recorder.engine.transforms import Transform
from recorder.timing.scale import TimeScale

#: A gap up to this long is written as missing samples; a longer outage ends the file.
LONGEST_GAP_NS = 60 * SECOND

#: Rows are handed on this often, which bounds both the work and what a power cut can take.
_HAND_ON_NS = 280 * MILLISECOND
_HAND_ON_ROWS = 50_000
_LATENESS_NS = 5 * SECOND


class Archiver:
    """Cuts at each multiple of `every_ns` in UTC. It keeps what `transform` makes, if any."""

    def __init__(
        self,
        every_ns: int,
        transform: Callable[[Block], Transform | None],
        scale: TimeScale,
        name: Callable[[int], str],
    ) -> None:
        self._every_ns, self._make, self._scale, self._name = every_ns, transform, scale, name
        self._stream: Stream | None = None
        self._transform: Transform | None = None
        self._ring: Ring | None = None
        self._segment: RecordSegment | None = None
        self._cut_ns = 0
        self._commands: list[WriteCommand] = []
        self._heard_ns: int | None = None
        self._handed_ns = 0
        #: The newest block, while the segment has read all that came before the `_plain` ones.
        self._newest: Block | None = None
        self._plain: list[Block] = []
        #: The indices after the newest block, and of the next file's first sample.
        self._next = self._cut_index = 0

    def feed(self, block: Block) -> None:
        self._heard_ns = None
        if (
            (newest := self._newest) is not None
            and block.index == self._next
            and block.timing is newest.timing
            and block.quality is newest.quality
            and block.stream is newest.stream
            and not (block.notes or block.last)
            and (stop := block.index + len(block.raw)) < self._cut_index
        ):
            self._newest, self._next = block, stop
            self._plain.append(block)
            return
        self._rejoin_ring()
        if block.stream is not self._stream:
            self._end("the stream changed")
            self._stream, self._transform = block.stream, self._make(block)
        for each in self._transform.feed(block) if self._transform else [block]:
            self._add(each)
        if block.last:
            self._end("the input ended")

    def tick(self, now_ns: int) -> list[WriteCommand]:
        if self._heard_ns is None:
            self._heard_ns = now_ns
        if self._plain:
            unread = self._next - self._plain[0].index
            if now_ns - self._handed_ns >= _HAND_ON_NS or unread >= _HAND_ON_ROWS:
                self._handed_ns = now_ns
                self._hand_on_plain()
        elif self._newest is None and self._ring and self._segment:
            newest, layout = self._ring.newest, self._segment.layout
            unread = newest.stop - layout.first_indices[0] - self._segment.rows
            if unread and (now_ns - self._handed_ns >= _HAND_ON_NS or unread >= _HAND_ON_ROWS):
                self._handed_ns = now_ns
                self._read(self._cut_ns - 1)
                if layout.grid and newest.timing is layout.grid and not self._transform:
                    self._newest, self._next = newest, newest.stop
                    self._cut_index = layout.grid.index_at(self._cut_ns)
        silence_ns = now_ns - self._heard_ns
        if silence_ns > LONGEST_GAP_NS and silence_ns > LONGEST_GAP_NS + self._allowance_ns():
            self._end("the stream fell silent")
        commands, self._commands = self._commands, []
        return commands

    def finish(self, reason: str) -> list[WriteCommand]:
        self._end(reason)
        commands, self._commands = self._commands, []
        return commands

    def _hand_on_plain(self) -> None:
        segment, blocks, self._plain = self._segment, self._plain, []
        assert segment is not None
        start, segment.rows = segment.rows, self._next - segment.layout.first_indices[0]
        so_far = segment.end((), (), None)
        self._commands.append(Rows(segment.layout, start, segment.rows, (blocks,), [], so_far))

    def _rejoin_ring(self) -> None:
        """Bring the ring up to date, for a block or an end that must be looked at."""
        newest, self._newest = self._newest, None
        if self._ring and newest is not None:
            for block in self._plain or [newest]:
                if block is not self._ring.newest:
                    self._ring.append(block)
        self._plain = []

    def _allowance_ns(self) -> int:
        grid = self._ring.newest.grid if self._ring and not self._transform else None
        return _LATENESS_NS + (grid.time(1) - grid.time(0) if grid else 0)

    def _add(self, block: Block) -> None:
        if self._ring and (reason := _break(self._ring.newest, block)):
            self._close(reason)
            self._ring = None
        if self._ring is None:
            self._ring = Ring(block)
            self._begin(block.index, block.time(0))
        else:
            following = self._ring.newest.stop
            self._ring.append(block)
            if self._segment is None:
                self._begin(following, self._cut_ns)
        while self._segment and self._passes_cut(self._segment, block):
            following = self._segment.layout.first_indices[0] + self._segment.row_at(self._cut_ns)
            self._close(None)
            if following < block.stop:
                self._begin(following, self._cut_ns)

    def _passes_cut(self, segment: RecordSegment, block: Block) -> bool:
        grid = segment.layout.grid
        return (grid.time(block.stop) if grid else block.time(-1)) >= self._cut_ns

    def _begin(self, first: int, not_before_ns: int) -> None:
        assert self._ring is not None
        grid = self._ring.newest.grid
        start_ns = grid.time(first) if grid else self._ring.read(first, first + 1)[0].time(0)
        # A corrected grid may put this first sample a hair before the cut that was just made.
        period = self._scale.to_unix(max(start_ns, not_before_ns)) // self._every_ns
        self._cut_ns = self._scale.from_unix((period + 1) * self._every_ns)
        layout = Layout(
            self._name(start_ns),
            "archive",
            (self._ring.stream,),
            (first,),
            grid,
            start_ns,
            start_ns,
            self._cut_ns - start_ns,
        )
        self._segment = RecordSegment(layout, [self._ring])
        self._commands.append(Begin(layout))

    def _read(self, until_ns: int) -> None:
        assert self._segment is not None and self._ring is not None  # noqa: PT018
        self._commands += self._segment.advance(until_ns)
        self._ring.drop_before(self._segment.layout.first_indices[0] + self._segment.rows)

    def _close(self, cut_short: str | None) -> None:
        if self._segment:
            self._read(self._cut_ns - 1)
            self._commands.append(self._segment.end((), (), cut_short))
            self._segment = None

    def _end(self, reason: str) -> None:
        self._rejoin_ring()
        for block in self._transform.flush() if self._transform else ():
            self._add(block)
        self._close(reason)
        self._ring = None


def _break(before: Block, block: Block) -> str | None:
    """Return why a block cannot follow another in the same run of files, if it cannot."""
    if before.grid is None or block.grid is None:
        gap_ns = block.time(0) - before.time(-1)
    elif block.index == before.stop and block.grid is before.grid:
        return None
    elif abs(block.time(0) - before.grid.time(block.index)) >= SMALLEST_STEP_NS:
        return "the stream's clock was set"
    else:
        gap_ns = before.grid.time(block.index) - before.grid.time(before.stop)
    return "the stream fell silent" if gap_ns > LONGEST_GAP_NS else None
