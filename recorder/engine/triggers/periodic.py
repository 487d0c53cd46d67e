"""Triggers that fire at each multiple of a period in UTC, by the time of the samples."""

from collections import deque
from collections.abc import Callable, Iterator

from recorder.core.block import Block
from recorder.engine.triggers.detector import Change
from recorder.engine.triggers.trigger import Trigger, whole_binding

#: What stands for the channel of a periodic trigger.
TIMER = "timer"
_REMEMBERED = 256


class Periodic:
    """The first stream to reach an instant fires it. One that no stream has is passed over."""

    def __init__(self, trigger: Trigger, to_unix: Callable[[int], int]) -> None:
        self.trigger = trigger
        self._to_unix = to_unix
        self._binding = whole_binding(TIMER)
        self._reached_ns: dict[str, int] = {}
        self._fired: deque[int] = deque(maxlen=_REMEMBERED)

    def feed(self, block: Block, timeout_ns: int) -> Iterator[Change]:
        """Yield the firings in a stream's next block."""
        source, sources = block.stream.owner, self.trigger.recording.sources
        if block.stream.derived or (sources is not None and source not in sources):
            return
        first_ns, last_ns = block.time(0), block.known_ns
        after_ns = self._reached_ns.get(source, first_ns - 1)
        if not first_ns - timeout_ns <= after_ns < first_ns:
            after_ns = first_ns - 1
        self._reached_ns[source] = last_ns
        every_ns = self.trigger.every_ns
        low_ns, high_ns = self._to_unix(after_ns), self._to_unix(last_ns)
        numbers = range(low_ns // every_ns + 1, high_ns // every_ns + 1)
        for number in numbers[-_REMEMBERED:]:
            if number not in self._fired:
                self._fired.append(number)
                time_ns = number * every_ns + last_ns - high_ns
                yield Change("fired", self.trigger, self._binding, time_ns, time_ns, 1.0)
