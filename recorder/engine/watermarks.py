"""How far in time each stream has got, and so what may be decided and what may be read.

A stream of waveforms that is late or silent is waited for briefly. Phasors, which may have come
through concentrators, get much longer. `now_ns` is a timer that serves only to notice silence.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block

FOREVER = 2**80
#: How long a record waits for a stream that is late or silent. Above the second that a new stream
#: of sampled values takes to show its rate.
TIMEOUT_NS = 1500 * MILLISECOND
#: The most that a concentrator may lag behind other streams and still be waited for.
LONGEST_LAG_NS = 30 * SECOND
#: How long a pickup whose `for` is still running holds up everything after it.
LONGEST_PENDING_NS = SECOND
#: A stream this far behind an event has an unrelated time, as a replay has, and is not waited for.
UNRELATED_NS = 10 * SECOND


class Watermark:
    """How far one stream has got."""

    def __init__(self, first: Block) -> None:
        stream = first.stream
        self._is_phasors = not (stream.waveform or stream.of_waveform)
        #: How long the stream may be quiet before it counts as silent.
        self.timeout_ns = TIMEOUT_NS
        if first.grid and self._is_phasors:
            # A frame's time to come, and another's while the first after a gap is checked.
            self.timeout_ns += 2 * (first.grid.time(1) - first.grid.time(0))
        #: True if the stream can fire a trigger, by itself or as another's reference.
        self.can_fire = False
        self._ticked_ns: int | None = None
        #: How long its newest block may have waited to be read, or as a first, been held back.
        self.unread_ns = 0
        self.advance(first, None)

    def advance(self, newest: Block, pending_ns: int | None) -> None:
        """Take a new block, and the first pickup whose `for` is still running."""
        self._newest, self.pending_ns, self.ended = newest, pending_ns, newest.last
        self._heard_ns: int | None = None
        self.silence_ns = 0

    def tick(self, now_ns: int) -> None:
        if self._heard_ns is None:
            self._heard_ns = now_ns
            self.unread_ns = TIMEOUT_NS if self._ticked_ns is None else now_ns - self._ticked_ns
        self.silence_ns, self._ticked_ns = now_ns - self._heard_ns, now_ns

    @property
    def delivering(self) -> bool:
        return not self.ended and self.silence_ns < self.timeout_ns

    @property
    def may_lag(self) -> bool:
        """True for a stream of phasors that is still coming, however late."""
        return self._is_phasors and self.delivering

    @property
    def present_ns(self) -> int:
        """The time that the stream would have reached, had it kept going."""
        return self._newest.time(-1) + self.silence_ns

    @property
    def known_ns(self) -> int:
        """The time up to which no sample is still to come."""
        return self._newest.known_ns

    @property
    def settled_ns(self) -> int:
        """The time up to which no sample and no trigger is still to come."""
        if self.ended:
            return FOREVER
        if self.pending_ns is None:
            return self.known_ns
        return max(self.pending_ns - 1, self.known_ns - LONGEST_PENDING_NS)


class Watermarks:
    """The watermarks of all streams at one tick.

    `combined_ns` has how far the combinations have got, if there are any. They have waited for
    their own streams, so they count as one that lags. `starting` says that a source that has not
    been heard is still waited for.
    """

    def __init__(self, marks: Sequence[Watermark], combined_ns: list[int], starting: bool) -> None:
        self._marks, self._combined_ns, self._starting = marks, combined_ns, starting
        lagging = [mark.settled_ns for mark in marks if mark.can_fire and mark.may_lag]
        self._lagging_ns = sorted(lagging + combined_ns)
        self._heard_ns: list[int] | None = None

    def is_due(self, own: Watermark, time_ns: int) -> bool:
        """Say whether no stream can still bring a trigger from before one at this time."""
        present_ns = own.present_ns
        if _any_between(self._lagging_ns, present_ns - LONGEST_LAG_NS, time_ns):
            return False
        if present_ns - TIMEOUT_NS >= time_ns:
            return True
        if self._heard_ns is None:
            self._heard_ns = sorted(m.settled_ns for m in self._marks if m.silence_ns < TIMEOUT_NS)
        return not (self._starting or _any_between(self._heard_ns, time_ns - UNRELATED_NS, time_ns))

    def readable_ns(self, own: Watermark, start_ns: int) -> int:
        """Return the time up to which the samples of an event are all in, or overdue."""
        related = (m for m in self._marks if m is own or m.present_ns > start_ns - UNRELATED_NS)
        settled_ns = min(mark.settled_ns for mark in related)
        oldest_ns = own.present_ns - LONGEST_LAG_NS
        lagging = [(mark.settled_ns, mark.timeout_ns) for mark in self._marks if mark.may_lag]
        lagging += [(each, TIMEOUT_NS) for each in self._combined_ns]
        waited = (at_ns for at_ns, timeout_ns in lagging if at_ns > oldest_ns - timeout_ns)
        return min([max(settled_ns, own.present_ns - TIMEOUT_NS), *waited])

    def lag_ns(self, newest: Block) -> int:
        """Return how far behind a block's end a stream is that may yet fire a trigger."""
        if not self._lagging_ns:
            return 0
        newest_ns = newest.time(-1)
        oldest = bisect_left(self._lagging_ns, newest_ns - LONGEST_LAG_NS)
        return max(newest_ns - self._lagging_ns[oldest], 0) if oldest < len(self._lagging_ns) else 0


def _any_between(ordered: list[int], low: int, high: int) -> bool:
    return bisect_right(ordered, low) < bisect_left(ordered, high)
