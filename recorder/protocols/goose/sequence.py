"""Tells a new state from a repeat, by one publisher's stNum and sqNum.

A state is sent many times, and on redundant LANs each copy comes twice, one LAN lagging the other.
An old copy taken for a new state would make two false edges.

| stNum               | and                                                | The message is |
|---------------------|----------------------------------------------------|----------------|
| is the same         | sqNum has gone on                                  | REPEAT         |
| is the same         | sqNum has not, within a second                     | COPY           |
| is the same         | sqNum has gone back later, with a new stamp        | RESTART        |
| has gone on         | by up to 10,000                                    | CHANGE         |
| has gone back       | the state is known, and the publisher is alive     | COPY           |
| has gone back       | the state is new, and was overtaken a moment ago   | LATE           |
| is any other        |                                                    | RESTART        |
"""

from collections import Counter, deque
from enum import Enum, auto

from recorder.core import SECOND
from recorder.protocols.goose.message import Message, UtcTime

#: Counters run from 1 to 2^32 - 1. Some wrap to 0, which counts here as the same as the top.
_CYCLE = 2**32 - 1
#: A step further than this is no loss, but another count.
_FARTHEST_STEP = 10_000
#: No LAN lags this much, and no device restarts this fast.
LONGEST_LAN_LAG_NS = SECOND
#: A new state that is stamped this long before the last comes from a clock that was reset.
_RESET_CLOCK_NS = 10 * SECOND
_MOST_REMEMBERED = 1000


class MessageKind(Enum):
    FIRST = auto()
    CHANGE = auto()
    RESTART = auto()
    REPEAT = auto()
    #: A message that has come before, or a repeat of a state that is over.
    COPY = auto()
    #: A state not received before, which a later one has overtaken.
    LATE = auto()


def steps(earlier: int, later: int) -> int:
    """Return how far a counter has gone on, across its wrap; below 0 if it has gone back."""
    if (earlier, later) == (_CYCLE, 0):
        return 1
    return (later - earlier + _CYCLE // 2) % _CYCLE - _CYCLE // 2


class SequenceTracker:
    """`counts` has `frames`, `lost` and `duplicates`; `skipped` the states before a change."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.skipped = 0
        self.last: Message | None = None
        self._since_ns = 0
        self._known: deque[tuple[int, UtcTime]] = deque(maxlen=_MOST_REMEMBERED)

    def continues(self, message: Message) -> bool:
        """Say whether a message is the very next that this publisher would send."""
        if (last := self.last) is None:
            return False
        step = steps(last.st_num, message.st_num)
        return step == 1 or (step == 0 and steps(last.sq_num, message.sq_num) == 1)

    def classify(self, message: Message) -> MessageKind:
        self.counts["frames"] += 1
        self.skipped = 0
        kind = MessageKind.FIRST if self.last is None else self._compare(self.last, message)
        if kind is MessageKind.COPY:
            self.counts["duplicates"] += 1
        elif kind is MessageKind.LATE:
            self._known.append((message.st_num, message.t))
            self.counts["lost"] = max(self.counts["lost"] - 1, 0)
        else:
            self.last = message
            if kind is not MessageKind.REPEAT:
                self._since_ns = message.arrival_ns
                self._known.append((message.st_num, message.t))
        return kind

    def _compare(self, last: Message, message: Message) -> MessageKind:
        step = steps(last.st_num, message.st_num)
        if step == 0:
            return self._same_state(last, message)
        if 0 < step <= _FARTHEST_STEP:
            self.skipped = step - 1
            self.counts["lost"] += self.skipped + (message.sq_num > 1)
            return MessageKind.CHANGE
        known = (message.st_num, message.t) in self._known
        recent = message.arrival_ns - self._since_ns < LONGEST_LAN_LAG_NS
        rebooted = (
            not known
            and message.sq_num <= 1
            and last.t.unix_ns - message.t.unix_ns > _RESET_CLOCK_NS
        )
        older = known or message.t <= last.t  # the clock may have been set back since a known one
        if recent and older and not rebooted and -_FARTHEST_STEP <= step < 0:
            return MessageKind.COPY if known else MessageKind.LATE
        if (
            known
            and message.t < last.t
            and message.arrival_ns < last.arrival_ns + last.time_to_live_ns
        ):
            return MessageKind.COPY
        self._known.clear()
        # A restart begins at stNum 1, so the states from there on have been missed.
        self.skipped = message.st_num - 1 if 1 < message.st_num <= _FARTHEST_STEP else 0
        return MessageKind.RESTART

    def _same_state(self, last: Message, message: Message) -> MessageKind:
        step = steps(last.sq_num, message.sq_num)
        if step <= 0:
            recent = message.arrival_ns - last.arrival_ns < LONGEST_LAN_LAG_NS
            if recent and message.t <= last.t:
                return MessageKind.COPY
            if message.t != last.t and step < 0:
                return MessageKind.RESTART
        elif step <= _FARTHEST_STEP:
            self.counts["lost"] += step - 1
        return MessageKind.REPEAT
