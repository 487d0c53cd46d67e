"""The streams inside the engine, each with its buffer, its triggers and its watermark."""

from bisect import insort
from collections.abc import Callable, Sequence

from recorder.core import MILLISECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block
from recorder.engine.ring import StreamBuffer
from recorder.engine.triggers.detector import Change
from recorder.engine.triggers.stream_triggers import StreamTriggers
from recorder.engine.watermarks import TIMEOUT_NS, Watermark, Watermarks

#: A source that has just been opened may hold its first samples this long, to learn their rate.
FIRST_BLOCK_NS = 3500 * MILLISECOND


class LiveStream:
    """Bind its `triggers`, and then give it every block of its stream, the first included."""

    def __init__(self, first: Block, ahead_ns: int = 0) -> None:
        self.stream = first.stream
        self.buffer = StreamBuffer(first, ahead_ns)
        self.triggers = StreamTriggers(self.buffer)
        self.mark = Watermark(self.buffer.newest)
        #: How much of its past the buffer keeps.
        self.depth_ns = 0
        #: The time of the first sample of the stream that took over from this one, if one did.
        self.replaced_at_ns: int | None = None

    def feed(self, block: Block, in_event: bool) -> list[Change]:
        if block is not self.buffer.newest:
            keep_axis = in_event or self.triggers.pending_ns is not None
            if moved_ns := self.buffer.add(block, keep_axis):
                self.triggers.move_spans(moved_ns)
        changes = self.triggers.scan(self.buffer.newest)
        self.mark.advance(self.buffer.newest, self.triggers.pending_ns)
        return changes

    def compare(self, alarms: Alarms) -> list[Change]:
        """Run the triggers on angles, as far as their references have caught up."""
        changes = self.triggers.compare()
        self.mark.pending_ns = self.triggers.pending_ns
        for difference in self.triggers.differences:
            difference.report(self.stream.source, alarms)
        return changes

    @property
    def compared_ns(self) -> int:
        """The time up to which every sample has been through its triggers."""
        waiting = (each.waiting_ns for each in self.triggers.differences)
        return min([self.mark.known_ns, *(each - 1 for each in waiting if each is not None)])


class Streams:
    """Each source's current stream, and the replaced ones that a record may still need."""

    def __init__(self) -> None:
        self.current: dict[str, LiveStream] = {}
        #: In the order in which their channels go into a file.
        self.all: list[LiveStream] = []
        #: Those that have had a block since the last `trim`.
        self.grown: set[LiveStream] = set()

    def add(self, new: LiveStream, rank: Callable[[LiveStream], int]) -> None:
        """Make a stream its source's current one, and end the one before it."""
        old = self.current.get(new.stream.source)
        if old and not old.mark.ended:
            new.triggers.resume(old.triggers)
            old.mark.ended, old.replaced_at_ns = (
                True,
                new.buffer.newest.time(0) + new.buffer.ahead_ns,
            )
        self.current[new.stream.source] = new
        insort(self.all, new, key=rank)

    def end(self, name: str) -> None:
        """End a stream that no other will replace."""
        if gone := self.current.pop(name, None):
            gone.mark.ended = True

    def trim(self, wanted: Sequence[tuple[int, int]], marks: Watermarks, extra_ns: int) -> None:
        """Forget the samples that no record can need. Those in the `wanted` spans of time stay."""
        if not wanted and len(self.all) > len(self.current):
            self.all = [each for each in self.all if self._is_needed(each)]
        grown, self.grown = self.grown, set()
        for each in grown:
            # A stream that lags may yet fire a trigger, for which the others must reach back.
            lag_ns = marks.lag_ns(each.buffer.newest) + each.mark.timeout_ns - TIMEOUT_NS
            each.buffer.trim(each.depth_ns + lag_ns + extra_ns, wanted)
            each.triggers.trim_spans()

    def _is_needed(self, each: LiveStream) -> bool:
        """A replaced stream stays while it has the samples from before a fault in the new one."""
        if each.replaced_at_ns is None:
            return self.current.get(each.stream.source) is each
        return each.mark.silence_ns < each.depth_ns + FIRST_BLOCK_NS
