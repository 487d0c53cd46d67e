"""The continuous archive: one source's samples as files that, laid end to end, hold each once."""

from collections.abc import Callable

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block, Stream
from recorder.engine.commands import Begin, Layout, WriteCommand
from recorder.engine.events.segment import RecordSegment
from recorder.engine.ring import Ring
from recorder.engine.transforms.trend import Trend
from recorder.timing.scale import TimeScale

#: A gap up to this long is written as missing samples; a longer outage ends the file.
LONGEST_GAP_NS = 60 * SECOND

_JUMP_NS = 5 * MILLISECOND
#: Rows are handed on this often, which bounds both the work and what a power cut can take.
_HAND_ON_NS = 280 * MILLISECOND
_HAND_ON_ROWS = 50_000
_LATENESS_NS = 5 * SECOND


class Archiver:
    """Cuts at each multiple of `every_ns` in UTC. With `trend_ns`, waveforms become trends."""

    def __init__(
        self, every_ns: int, trend_ns: int | None, scale: TimeScale, name: Callable[[int], str]
    ) -> None:
        self._every_ns, self._trend_ns, self._scale, self._name = every_ns, trend_ns, scale, name
        self._stream: Stream | None = None
        self._trend: Trend | None = None
        self._ring: Ring | None = None
        self._part: RecordSegment | None = None
        self._cut_ns = 0
        self._orders: list[WriteCommand] = []
        self._heard_ns: int | None = None
        self._handed_ns = 0

    def feed(self, block: Block) -> None:
        self._heard_ns = None
        if block.stream is not self._stream:
            self._end("the stream changed")
            self._stream, self._trend = block.stream, None
            if self._trend_ns and block.stream.waveform:
                self._trend = Trend(block, self._trend_ns, self._scale)
        for each in self._trend.feed(block) if self._trend else [block]:
            self._add(each)
        if block.last:
            self._end("the input ended")

    def tick(self, now_ns: int) -> list[WriteCommand]:
        if self._heard_ns is None:
            self._heard_ns = now_ns
        if self._ring and self._part:
            unread = self._ring.newest.stop - self._part.layout.first_indices[0] - self._part.rows
            if unread and (now_ns - self._handed_ns >= _HAND_ON_NS or unread >= _HAND_ON_ROWS):
                self._handed_ns = now_ns
                self._read(self._cut_ns - 1)
        silence_ns = now_ns - self._heard_ns
        if silence_ns > LONGEST_GAP_NS and silence_ns > LONGEST_GAP_NS + self._allowance_ns():
            self._end("the stream fell silent")
        orders, self._orders = self._orders, []
        return orders

    def finish(self, reason: str) -> list[WriteCommand]:
        self._end(reason)
        orders, self._orders = self._orders, []
        return orders

    def _allowance_ns(self) -> int:
        grid = self._ring.newest.grid if self._ring and not self._trend else None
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
            if self._part is None:
                self._begin(following, self._cut_ns)
        while self._part and self._passes_cut(self._part, block):
            following = self._part.layout.first_indices[0] + self._part.row_at(self._cut_ns)
            self._close(None)
            if following < block.stop:
                self._begin(following, self._cut_ns)

    def _passes_cut(self, part: RecordSegment, block: Block) -> bool:
        grid = part.layout.grid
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
        self._part = RecordSegment(layout, [self._ring])
        self._orders.append(Begin(layout))

    def _read(self, until_ns: int) -> None:
        assert self._part is not None and self._ring is not None  # noqa: PT018
        self._orders += self._part.advance(until_ns)
        self._ring.drop_before(self._part.layout.first_indices[0] + self._part.rows)

    def _close(self, cut_short: str | None) -> None:
        if self._part:
            self._read(self._cut_ns - 1)
            self._orders.append(self._part.end((), (), cut_short))
            self._part = None

    def _end(self, reason: str) -> None:
        for block in self._trend.flush() if self._trend else ():
            self._add(block)
        self._close(reason)
        self._ring = None


def _break(before: Block, block: Block) -> str | None:
    """Return why a block cannot follow another in the same run of files, if it cannot."""
    if before.grid is None or block.grid is None:
        gap_ns = block.time(0) - before.time(-1)
    elif block.index == before.stop and block.grid is before.grid:
        return None
    elif abs(block.time(0) - before.grid.time(block.index)) >= _JUMP_NS:
        return "the stream's clock was set"
    else:
        gap_ns = before.grid.time(block.index) - before.grid.time(before.stop)
    return "the stream fell silent" if gap_ns > LONGEST_GAP_NS else None
