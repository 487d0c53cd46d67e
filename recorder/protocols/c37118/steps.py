"""Judges whether frames that do not continue a stream come from a clock that has been set.

`latency` has the rule, in terms of lags. This works out the lag of held frames, and rules out the
copies and the old frames that a second path or a concentrator's store brings.
"""

import numpy as np

from recorder.protocols.c37118.latency import Lag, Latency
from recorder.protocols.c37118.slots import NO_FRAMES, Held, Slot, Slots, time_of
from recorder.protocols.c37118.stamps import StampReader

#: Eight bytes that tell a frame from its neighbours.
_STAMP_AND_CHECKSUM = (8, 9, 10, 11, 12, 13, -2, -1)


class StepJudge:
    def __init__(self, slots: Slots, stamps: StampReader, gap_frames: int) -> None:
        self.latency = Latency(slots.period_ns, 0)
        #: The batch in hand: when it had come, and its frames from the one in hand on.
        self.arrival_ns, self.unread = 0, NO_FRAMES
        self._slots, self._stamps, self._gap_frames = slots, stamps, gap_frames
        self._burst_ns: int | None = None  # the arrival of the last batch that had old frames

    def is_step_alone(self, held: Held) -> bool:
        return self.latency.shows_step(self._slots.jump_ns(held), Lag(held.lag_ns, held.lag_ns))

    def lost_in_step(self, first: Held, group: list[Held]) -> int:
        return self.latency.lost_in_step(self._slots.jump_ns(first), self._lag(group))

    def is_step(self, group: list[Held]) -> bool:
        """Say whether held frames, the newest last, come from a clock that has been set."""
        jump_ns = self._slots.jump_ns(min(group, key=time_of))
        if jump_ns > 0:
            return self.latency.shows_step(jump_ns, self._lag(group))
        # A second path that lags brings copies, and among them frames that the first has lost.
        slots = {each.slot for each in group}
        only_repeats = Slot.HAS_COPY in slots and Slot.HAS_OTHER not in slots
        if only_repeats or self._burst_ns == self.arrival_ns:
            return False
        if not self.latency.shows_step(jump_ns, self._lag(group)):
            self._burst_ns = self.arrival_ns
        return self._burst_ns != self.arrival_ns

    def _lag(self, group: list[Held]) -> Lag:
        """Return the shortest lag of held frames, less the time that their batch took to gather.

        Each later frame of the batch took a period, unless it is a repeat. Those beyond a further
        jump may be.
        """
        newest, surely, likely = group[-1], 0, 0
        if len(self.unread) > 1 and newest.frame == self.unread[0].tobytes():
            periods = np.rint(self._stamps.intervals(self.unread) / self._slots.period_ns)
            before_jump = np.logical_and.accumulate(np.abs(periods) <= self._gap_frames)
            surely = int(np.count_nonzero((periods == 1) & before_jump))
            marks = self.unread.take(_STAMP_AND_CHECKSUM, axis=1).view(np.uint64)
            likely = len(np.unique(marks)) - 1
            surely = min(surely, likely)
        own_ns = min(each.lag_ns for each in group)
        return Lag(
            *(min(own_ns, newest.lag_ns - n * self._slots.period_ns) for n in (surely, likely))
        )
