"""Turns the kernel's stamps on frames into arrival times that never jump.

Stamps are Unix time, which repeats a leap second and follows every step of the clock. An arrival
time is on the continuous scale as the host knew it at the start, and runs on evenly from there. How
far the clock has been stepped since is kept apart, so a stream can judge its gaps by the one and
its place in time by both.
"""

from bisect import bisect_right
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.timing.clock import CAPTURING_HOST, Clock, ClockState
from recorder.timing.scale import TimeScale

Times = NDArray[np.int64]

#: The longest that a frame waits in the kernel before it can be read, with a wide margin.
_HELD_NS = 250 * MILLISECOND
#: How far out of order two processors may stamp frames.
_DISORDER_NS = MILLISECOND
_STATES_KEPT = 1000
#: The kernel leaps at its next timer tick.
_TICK_NS = 20 * MILLISECOND
_LEAP_AHEAD_NS = 10 * SECOND
_UNEXPLAINED = ClockState(None, "none", detail="the clock was stepped more than once in a moment")


@dataclass(frozen=True)
class Stamping:
    """The host's clock as a frame arrived. It read the arrival time plus `stepped_ns`."""

    state: ClockState
    stepped_ns: int = 0
    #: The arrival time from which `stepped_ns` has held.
    since_ns: int = 0


_NOT_READ = Stamping(ClockState(None, "none"))
_CAPTURED = Stamping(CAPTURING_HOST)
_UNLEAPT = Stamping(ClockState(None, "capture", detail="the stamps do not repeat the leap second"))


@dataclass(frozen=True)
class _Jump:
    """A jump of Unix time, which fell between two arrival times."""

    size_ns: int
    after_ns: int
    before_ns: int


class Queue:
    """The frames of one interface, which pass each jump of the clock later than the clock did."""

    def __init__(self, lead_ns: int, now_ns: int) -> None:
        self.jumps: deque[_Jump] = deque()
        self._lead_ns = lead_ns  # of the stamps over the arrival times
        #: When the clock was last read. No frame that has been read arrived later.
        self.now_ns = self._last_ns = now_ns
        #: The arrival times of the last batch whose stamps the known jumps did not explain.
        self.guessed_ns = range(0)

    def arrivals(self, stamps_ns: Times) -> Times:
        times_ns, start, since_ns = stamps_ns - self._lead_ns, 0, self._last_ns
        while self.jumps and (later := self._made_after(self.jumps[0], times_ns[start:])).any():
            start += int(later.argmax())
            self._last_ns = int(times_ns[start - 1]) if start else self._last_ns
            times_ns[start:] -= self._pass()
        bounded_ns = np.concatenate([[since_ns], times_ns, [self.now_ns]])
        gaps_ns = bounded_ns[1:] - bounded_ns[:-1]
        if gaps_ns[gaps_ns.argmin()] < -_TICK_NS:
            times_ns = since_ns + _without_reversals(gaps_ns).cumsum()[:-1]
            self.guessed_ns = range(since_ns, self.now_ns)
        self._last_ns = int(times_ns[-1]) if len(times_ns) else self._last_ns
        return times_ns

    def emptied(self, time_ns: int) -> None:
        """Note that all that could be read at this time has been."""
        self._last_ns = max(self._last_ns, time_ns - _HELD_NS)
        while self.jumps and self.jumps[0].before_ns < time_ns - _HELD_NS:
            self._pass()

    def _pass(self) -> int:
        size_ns = self.jumps.popleft().size_ns
        self._lead_ns += size_ns
        return size_ns

    def _made_after(self, jump: _Jump, times_ns: Times) -> NDArray[np.bool_]:
        """Find stamps that show the jump at the right moment, or are too late to precede it."""
        gaps_ns = np.diff(times_ns, prepend=self._last_ns)
        slack_ns = min(abs(jump.size_ns) // 2, _DISORDER_NS)
        shows = gaps_ns > jump.size_ns - slack_ns if jump.size_ns > 0 else gaps_ns < -slack_ns
        timely = times_ns - jump.size_ns >= jump.after_ns - slack_ns
        return (shows & timely) | (times_ns > jump.before_ns + slack_ns)


def _without_reversals(gaps_ns: Times) -> Times:
    """Return gaps of the same sum, with the negative ones set off against the longest.

    Steps that fall between two readings of the clock are known only by their sum. The frames
    between them are displaced, so time seems to leap on at one end of them and back at the other.
    """
    kept_ns = gaps_ns.clip(min=0)
    longest = np.argsort(-kept_ns)
    excess_ns = kept_ns.sum() - gaps_ns.sum()
    kept_ns[longest] = np.diff((kept_ns[longest].cumsum() - excess_ns).clip(min=0), prepend=0)
    return kept_ns


class LiveStamps:
    """Call `update` after reading the interfaces, so that it has seen any jump that they have."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        now = clock.read()
        self.now_ns = now.time_ns
        self._timer_lead_ns = now.time_ns - now.monotonic_ns
        self._unix_lead_ns = now.unix_ns - now.time_ns
        self._queues: list[Queue] = []
        self._from_ns, self._history = [now.time_ns], [_NOT_READ]

    def queue(self) -> Queue:
        self._queues.append(Queue(self._unix_lead_ns, self.now_ns))
        return self._queues[-1]

    def update(self) -> None:
        # In this order, the state after a step is never paired with the time before it.
        state, now = self._clock.state(), self._clock.read()
        earlier_ns, self.now_ns = self.now_ns, now.monotonic_ns + self._timer_lead_ns
        for queue in self._queues:
            queue.now_ns = self.now_ns
        if size_ns := now.unix_ns - self.now_ns - self._unix_lead_ns:
            self._unix_lead_ns += size_ns
            for queue in self._queues:
                queue.jumps.append(_Jump(size_ns, earlier_ns, self.now_ns))
        stamping = replace(self._history[-1], state=state)
        if (stepped_ns := now.time_ns - self.now_ns) != stamping.stepped_ns:
            stamping = Stamping(self._clock.state(), stepped_ns, self.now_ns)
        elif self._history[-1] is _NOT_READ:
            self._history[-1] = stamping
        if stamping != self._history[-1]:
            self._from_ns.append(self.now_ns)
            self._history.append(stamping)
            del self._from_ns[:-_STATES_KEPT], self._history[:-_STATES_KEPT]

    def at(self, arrival_ns: int) -> Stamping:
        """Return what was known before a frame arrived. Later knowledge does not apply to it."""
        stamping = self._history[max(bisect_right(self._from_ns, arrival_ns) - 1, 0)]
        for queue in self._queues:
            if arrival_ns in queue.guessed_ns:
                return replace(stamping, state=_UNEXPLAINED)
        return stamping


class CaptureStamps:
    """A capture's stamps, in which only the stamps themselves show a repeated second."""

    def __init__(self, scale: TimeScale) -> None:
        self._scale = scale
        self._last_ns: int | None = None
        self._midnight_ns: int | None = None  # of the inserted second that was last come near
        self._repeated = False
        self._uncertain_ns = range(0)

    def arrivals(self, stamps_ns: Times) -> Times:
        times_ns = self._scale.from_unix_array(stamps_ns)
        last_ns = int(stamps_ns[0]) if self._last_ns is None else self._last_ns
        self._last_ns = int(stamps_ns[-1])
        leap = self._scale.leap_near(self._last_ns, _LEAP_AHEAD_NS)
        if leap and leap.step == 1 and leap.unix_s * SECOND != self._midnight_ns:
            self._approach(leap.unix_s * SECOND, last_ns)
        if (midnight_ns := self._midnight_ns) is None:
            return times_ns
        cut = 0 if self._repeated else self._repeat_in(stamps_ns, last_ns, midnight_ns)
        before, after = stamps_ns[:cut], stamps_ns[cut:]
        times_ns[:cut] -= SECOND * (before >= midnight_ns)
        times_ns[cut:] += SECOND * ((after < midnight_ns) & (after > midnight_ns - 2 * SECOND))
        if len(after) and not self._repeated:
            self._repeated = True
            self._uncertain_ns = range(self._uncertain_ns.start, int(times_ns[cut]))
        return times_ns

    def at(self, arrival_ns: int) -> Stamping:
        return _UNLEAPT if arrival_ns in self._uncertain_ns else _CAPTURED

    def _approach(self, midnight_ns: int, last_ns: int) -> None:
        self._midnight_ns, self._repeated = midnight_ns, last_ns >= midnight_ns
        leap_ns = self._scale.from_unix(midnight_ns) - SECOND
        # A capture that begins in 23:59:59 does not say in which of the two.
        first_ns = leap_ns - SECOND if last_ns >= midnight_ns - SECOND else leap_ns + _TICK_NS
        self._uncertain_ns = range(0) if self._repeated else range(first_ns, 2**63)

    def _repeat_in(self, stamps_ns: Times, last_ns: int, midnight_ns: int) -> int:
        """Return the first stamp made after the clock went back, or their number if none was."""
        gaps_ns = np.diff(stamps_ns, prepend=last_ns)
        back = (gaps_ns < -_HELD_NS) & (stamps_ns >= midnight_ns - SECOND - _DISORDER_NS)
        # Where a silence hides what the clock did, it is taken to have done as Linux does.
        past_ns = midnight_ns + _TICK_NS
        hidden = (gaps_ns > _HELD_NS) & (stamps_ns >= past_ns) & (stamps_ns - gaps_ns < past_ns)
        found = back | hidden
        return int(found.argmax()) if found.any() else len(stamps_ns)
