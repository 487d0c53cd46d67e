"""Gives each data frame of a stream its slot: its number on an even grid of times.

A frame whose stamp continues the stream takes the next slot at once. Any other is held until later
frames show what it was, so one wrong stamp never decides anything. `Latency` says, from arrival
times, whether a jump of the stamps is a step of the PMU's clock.

| State    | A frame whose stamp               | Next state                                  |
|----------|-----------------------------------|---------------------------------------------|
| starting | is any: is held                   | running, once 0.2 s of them agree           |
| running  | continues the stream: is placed   | running                                     |
| running  | does not: is held                 | holding                                     |
| holding  | is any: decides, by the next table | running, once none is held                 |

| Held frames are                  | and then                       | Outcome                    |
|----------------------------------|--------------------------------|----------------------------|
| ahead                            | the frames before them come    | placed in order            |
| ahead, and arrive when due       | 0.2 s of them have come        | the slots between are lost |
| ahead, and arrive too soon       | four in a row have come        | a step forward             |
| behind, at the stream's pace     | four in a row, or they catch up | a step back               |
| behind, and copies or in a burst | the stream continues           | `duplicates` or `late`     |
| anywhere else                    | the stream continues           | `misdated`                 |

After a step the slots count on, from a new anchor. A stamp less than a period from its slot takes
that slot with the distance as its error, and moves the anchor if the distance holds for a second.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction
from functools import lru_cache

import numpy as np

from recorder.core import SECOND
from recorder.protocols.c37118.latency import Lag, Latency
from recorder.protocols.c37118.stamps import StampReader
from recorder.protocols.net.packed import Bytes, Ints

#: Stamps within this of each other are of the same stretch of the stream.
NEARBY_NS = 60 * SECOND

_REMEMBERED_S = 30
_MOST_CONFIRMING = 240
_LONGEST_STRIDE = 1024
_FRAMES_TO_SHOW_STEP = 4
#: Eight bytes that tell a frame from its neighbours.
_STAMP_AND_CHECKSUM = (8, 9, 10, 11, 12, 13, -2, -1)


@dataclass(frozen=True)
class Anchor:
    """Slot number `index` is at `time_ns`, and the others follow at the stream's rate."""

    time_ns: int
    index: int


@dataclass
class Placed:
    """Frames in consecutive slots, none further from its own stamp than `error_ns`."""

    index: int
    anchor: Anchor
    error_ns: int
    frames: Bytes
    notes: tuple[str, ...] = ()


class _Slot(Enum):
    """What has become of the slot that a frame's stamp points to."""

    EMPTY = auto()
    HAS_COPY = auto()
    #: It has another frame, or is too long ago to be known.
    HAS_OTHER = auto()


@dataclass(eq=False)
class _Held:
    time_ns: int
    frame: bytes
    #: The arrival of its batch less its stamp.
    lag_ns: int = 0
    slot: _Slot = _Slot.EMPTY
    #: How many frames have continued the stream since this one came.
    age: int = 0


class Timeline:
    """Adds to `counts`: `lost` slots, `clock_steps`, and frames that it drops, by the reason."""

    def __init__(self, rate_hz: Fraction, stamps: StampReader, counts: Counter[str]) -> None:
        self._stamps, self._counts = stamps, counts
        self._per, self._step_ns = rate_hz.numerator, SECOND * rate_hz.denominator
        self._period_ns = self._step_ns // self._per
        self._tolerance_ns = min(stamps.resolution_ns + 1000, self._period_ns // 4)
        self._nearby_ns = max(NEARBY_NS, 4 * self._period_ns)
        self._second_frames = min(max(math.ceil(rate_hz), 2), _MOST_CONFIRMING)
        self._gap_frames = min(max(math.ceil(rate_hz / 5), 2), _MOST_CONFIRMING // 5)
        self._step_frames = min(self._gap_frames, _FRAMES_TO_SHOW_STEP)
        self._remembered = math.ceil(rate_hz * _REMEMBERED_S)
        self._anchor: Anchor | None = None
        self._next = self._last_ns = self._last_came_ns = 0
        self._held: list[_Held] = []
        self._recent: deque[tuple[int, bytes]] = deque()  # first slots, and the frames' checksums
        self._error_ns = self._off_ns = self._steady = 0
        self._pieces: list[tuple[Placed, list[bytes]]] = []  # each with its frames so far
        self._notes: list[str] = []
        self._latency = Latency(self._period_ns, 0)
        self._arrival_ns = 0
        self._unread = _NO_FRAMES  # of this batch, from the frame in hand on
        self._burst_ns: int | None = None  # the arrival of the last batch that had old frames

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def feed(self, frames: Bytes, arrival_ns: int) -> list[Placed]:
        """Take a batch that had all come by a time. Frames that are in order are placed at once."""
        runs, self._arrival_ns, first = [], arrival_ns, self._next
        while len(frames):
            if self._anchor and (count := self._count_next(frames[:_LONGEST_STRIDE])):
                notes = self._take_notes()
                runs.append(Placed(self._next, self._anchor, 0, frames[:count], notes))
                self._remember(frames[:count, -2:].tobytes())
                self._steady, self._off_ns = self._second_frames, 0
                self._last_ns, self._last_came_ns = self._time(self._next - 1), arrival_ns
            else:
                count = self._second_frames if self._error_ns else self._gap_frames
                runs += self._take_each(frames, count)
            frames = frames[count:]
        self._end_batch(first)
        return runs

    def feed_plainly(self, frames: Bytes, arrival_ns: int) -> list[Placed]:
        """Do the same as `feed`, frame by frame."""
        self._arrival_ns, first = arrival_ns, self._next
        runs = self._take_each(frames, len(frames))
        self._end_batch(first)
        return runs

    def flush(self, reach_ns: int, final: bool) -> list[Placed]:
        """Stop waiting for the held frames that follow a gap of at most `reach_ns`.

        If this is `final`, others are accepted where two agree, and the rest are dropped.
        """
        while due := [each for each in self._held if self._follows_gap(each, reach_ns)]:
            self._skip_to(min(due, key=_time_of))
            reach_ns = max(reach_ns, self._nearby_ns) if final else reach_ns
        while final and self._held:
            group = max((self._neighbours(each) for each in self._held), key=len)
            first = min(group, key=_time_of)
            if self._anchor and (len(group) < 2 or self._is_late(first)):
                break
            self._jump_to(first, group)
        if final:
            self._drop(list(self._held))
        return self._finished()

    def _take_each(self, frames: Bytes, count: int) -> list[Placed]:
        for row in range(min(count, len(frames))):
            frame, self._unread = frames[row].tobytes(), frames[row:]
            time_ns = self._stamps.time(frame, self._expected_ns())
            self._take(_Held(time_ns, frame, self._arrival_ns - time_ns))
        self._unread = _NO_FRAMES
        return self._finished()

    def _end_batch(self, first: int) -> None:
        """Note the lag of the batch's newest frame, which may still be held behind a gap."""
        is_new = self._next > first and self._last_came_ns == self._arrival_ns
        newest_ns = self._last_ns if is_new else None
        ahead = [e for e in self._held if e.age == 0 and self._is_ahead(e, self._nearby_ns)]
        came = [e.time_ns for e in ahead if e.time_ns + e.lag_ns == self._arrival_ns]
        if came and not self._is_step(ahead):
            newest_ns = max(came)
        if self._anchor and newest_ns is not None:
            self._latency.observe(self._arrival_ns, newest_ns)

    def _expected_ns(self) -> int | None:
        """Return when the next frame is due, going by a held one if that has just come."""
        last = self._held[-1] if self._held and self._held[-1].age == 0 else None
        if last and (self._anchor is None or self._is_ahead(last, self._nearby_ns)):
            return last.time_ns + self._period_ns
        return self._time(self._next) if self._anchor else None

    def _time(self, index: int) -> int:
        assert self._anchor is not None
        return self._anchor.time_ns + (index - self._anchor.index) * self._step_ns // self._per

    def _nearest(self, time_ns: int) -> int:
        assert self._anchor is not None
        twice = 2 * (time_ns - self._anchor.time_ns) * self._per
        return self._anchor.index + (twice + self._step_ns) // (2 * self._step_ns)

    def _count_next(self, frames: Bytes) -> int:
        """Count the frames that fill the next slots exactly, with nothing else to be decided."""
        if self._held or self._error_ns:
            return 0
        times_ns = self._stamps.ordinary_times(frames)
        if times_ns is None:
            return 0
        due_ns = _steps_ns(self._step_ns, self._per)[: len(frames)] + self._time(self._next)
        # A nanosecond stricter, since `_time` rounds differently.
        fitting = np.abs(times_ns - due_ns) < self._tolerance_ns
        first = int(fitting.argmin())
        return len(frames) if fitting[first] else first

    def _is_ahead(self, held: _Held, reach_ns: int) -> bool:
        return self._anchor is not None and 0 < held.time_ns - self._last_ns <= reach_ns

    def _is_late(self, held: _Held) -> bool:
        return 0 <= self._last_ns - held.time_ns <= self._nearby_ns

    def _continues(self, held: _Held) -> bool:
        # Over half a period, so that stamps that wander do not make a gap and a clash by turns.
        return (
            self._anchor is not None
            and held.time_ns > self._last_ns + self._tolerance_ns
            and 4 * (held.time_ns - self._time(self._next)) < 3 * self._period_ns
        )

    def _jump_ns(self, held: _Held) -> int:
        return held.time_ns - self._time(self._next)

    def _follows_gap(self, held: _Held, reach_ns: int) -> bool:
        return self._is_ahead(held, reach_ns) and not self._latency.shows_step(
            self._jump_ns(held), Lag(held.lag_ns, held.lag_ns)
        )

    def _take(self, new: _Held) -> None:
        if self._held and self._continues(new):
            self._follow_short_step_back(new)
        if self._continues(new):
            for each in self._held:
                each.age += 1
            self._place(new, self._next)
            self._place_following()
            self._drop(
                [e for e in self._held if e.age > self._gap_frames or e.slot is _Slot.HAS_COPY]
            )
        elif any(each.frame == new.frame for each in self._held):
            self._counts["duplicates"] += 1
        else:
            new.slot = self._slot_of(new)
            self._hold(new)

    def _hold(self, new: _Held) -> None:
        if same := [each for each in self._held if each.time_ns == new.time_ns]:
            # Of two frames with one stamp, the one that fits its neighbours is kept.
            if not self._is_next(self._held[-1], new):
                self._counts["duplicates" if new.slot is _Slot.HAS_COPY else "misdated"] += 1
                return
            self._drop(same)
        self._held.append(new)
        run = self._newest_run()
        judged = self._latency.in_real_time or run[0].slot is new.slot is _Slot.HAS_OTHER
        if judged and len(run) >= self._step_frames and self._is_step(run):
            self._step_to(run[0], run)
        else:
            group = [each for each in self._neighbours(new) if each.age == 0]
            if len(group) >= self._gap_frames:
                self._jump_to(min(group, key=_time_of), group)
        self._drop(self._held[: -2 * self._second_frames])

    def _is_next(self, earlier: _Held, later: _Held) -> bool:
        return 4 * abs(later.time_ns - earlier.time_ns - self._period_ns) < self._period_ns

    def _newest_run(self) -> list[_Held]:
        """Return the held frames that came last, with stamps one period apart."""
        start = len(self._held) - 1
        while start and self._held[start - 1].age == 0:
            if not self._is_next(self._held[start - 1], self._held[start]):
                break
            start -= 1
        return self._held[start:]

    def _neighbours(self, held: _Held) -> list[_Held]:
        """Return the held frames near this one, and on the same side of the stream's end."""
        return [
            each
            for each in self._held
            if abs(each.time_ns - held.time_ns) <= self._nearby_ns
            and (each.time_ns > self._last_ns) == (held.time_ns > self._last_ns)
        ]

    def _follow_short_step_back(self, new: _Held) -> None:
        """A step of a few frames shows only as the stamps catch up with the stream."""
        last = self._held[-1]
        if self._latency.in_real_time and last.age == 0 and self._is_next(last, new):
            run = self._newest_run()
            if self._is_step([*run, new]):
                self._step_to(run[0], [*run, new])

    def _is_step(self, group: list[_Held]) -> bool:
        """Say whether held frames, the newest last, come from a clock that has been set."""
        jump_ns = self._jump_ns(min(group, key=_time_of))
        if jump_ns > 0:
            return self._latency.shows_step(jump_ns, self._lag(group))
        # A second path that lags brings copies, and among them frames that the first has lost.
        slots = {each.slot for each in group}
        only_repeats = _Slot.HAS_COPY in slots and _Slot.HAS_OTHER not in slots
        if only_repeats or self._burst_ns == self._arrival_ns:
            return False
        if not self._latency.shows_step(jump_ns, self._lag(group)):
            self._burst_ns = self._arrival_ns
        return self._burst_ns != self._arrival_ns

    def _lag(self, group: list[_Held]) -> Lag:
        """Return the shortest lag of held frames, less the time that their batch took to gather.

        Each later frame of the batch took a period, unless it is a repeat. Those beyond a further
        jump may be.
        """
        newest, surely, likely = group[-1], 0, 0
        if len(self._unread) > 1 and newest.frame == self._unread[0].tobytes():
            periods = np.rint(self._stamps.intervals(self._unread) / self._period_ns)
            before_jump = np.logical_and.accumulate(np.abs(periods) <= self._gap_frames)
            surely = int(np.count_nonzero((periods == 1) & before_jump))
            marks = self._unread.take(_STAMP_AND_CHECKSUM, axis=1).view(np.uint64)
            likely = len(np.unique(marks)) - 1
            surely = min(surely, likely)
        own_ns = min(each.lag_ns for each in group)
        return Lag(*(min(own_ns, newest.lag_ns - n * self._period_ns) for n in (surely, likely)))

    def _earliest_ahead(self) -> _Held:
        ahead = (each for each in self._held if each.time_ns > self._last_ns)
        return min(ahead, key=_time_of, default=_Held(self._last_ns, b""))

    def _jump_to(self, first: _Held, group: list[_Held]) -> None:
        """Continue the stream from the earliest of a group of held frames, unless they are old."""
        if self._anchor is None:
            went_back = group[0].time_ns - first.time_ns > self._gap_frames * self._period_ns
            if went_back and self._is_next(group[0], group[1]):
                first = group[0]  # the clock stepped among the very first frames
            self._latency = Latency(self._period_ns, first.lag_ns)
            self._set_anchor(first.time_ns, self._next)
            self._place_held(first, self._next)
            return
        # A stray stamp further on must not make a gap before it look like a step.
        reach_ns = first.time_ns + (len(group) + self._gap_frames) * self._period_ns
        close = [each for each in group if each.time_ns <= reach_ns]
        if self._is_step(close):
            self._step_to(first, close)
        elif first.time_ns > self._last_ns:
            self._place_leading_up(first)
            if first in self._held:
                self._skip_to(first)

    def _place_leading_up(self, first: _Held) -> None:
        """Place the frames that followed an earlier gap, and were still held when `first` came."""
        before_ns = first.time_ns if first.time_ns > self._last_ns else math.inf
        while first in self._held:
            earlier = self._held[: self._held.index(first)]
            due = [
                e
                for e in earlier
                if e.time_ns < before_ns and self._follows_gap(e, self._nearby_ns)
            ]
            if not due:
                break
            self._skip_to(min(due, key=_time_of))

    def _skip_to(self, first: _Held) -> None:
        index = max(self._nearest(first.time_ns), self._next)
        self._counts["lost"] += index - self._next
        self._place_held(first, index)

    def _step_to(self, first: _Held, group: list[_Held]) -> None:
        self._place_leading_up(first)
        if first not in self._held:
            return
        self._drop([e for e in self._held[: self._held.index(first)] if e not in group])
        lost = self._latency.lost_in_step(self._jump_ns(first), self._lag(group))
        index = self._next + lost
        step_ns = first.time_ns - self._time(index)
        self._counts.update(lost=lost, clock_steps=1)
        self._notes.append(
            f"the PMU's clock stepped by {step_ns / SECOND:+.10g} s"
            + (f", and by the arrival times {lost} frames were lost" if lost else "")
        )
        self._latency.follow_step(step_ns)
        self._recent.clear()
        self._error_ns = 0
        self._set_anchor(first.time_ns, index)
        self._place_held(first, index)

    def _place_held(self, first: _Held, index: int) -> None:
        self._held.remove(first)
        self._place(first, index)
        self._place_following()

    def _set_anchor(self, time_ns: int, index: int) -> None:
        """Count from the top of the second, as the standard does, if the stamp fits that."""
        second_ns = (time_ns + self._tolerance_ns) // SECOND * SECOND
        self._anchor = Anchor(second_ns, 0)
        ordinal = self._nearest(time_ns) if self._step_ns == SECOND else 0
        fits = abs(time_ns - self._time(ordinal)) <= self._tolerance_ns
        self._anchor = Anchor(second_ns, index - ordinal) if fits else Anchor(time_ns, index)

    def _place_following(self) -> None:
        while self._held and self._continues(earliest := self._earliest_ahead()):
            self._held.remove(earliest)
            self._place(earliest, self._next)

    def _place(self, held: _Held, index: int) -> None:
        if self._time(index) - held.time_ns >= self._period_ns:
            self._counts["surplus"] += 1
            return
        self._follow_offset(held.time_ns, index)
        assert self._anchor is not None
        last = self._pieces[-1][0] if self._pieces else None
        alike = last and (last.anchor, last.error_ns) == (self._anchor, self._error_ns)
        if not alike or index != self._next or self._notes:
            placed = Placed(index, self._anchor, self._error_ns, _NO_FRAMES, self._take_notes())
            self._pieces.append((placed, []))
        self._pieces[-1][1].append(held.frame)
        self._next = index
        self._remember(held.frame[-2:])
        self._last_came_ns = held.time_ns + held.lag_ns
        self._last_ns = held.time_ns if self._error_ns else self._time(index)

    def _follow_offset(self, time_ns: int, index: int) -> None:
        """Count a stamp's distance from its slot as error, or move the anchor if it is steady."""
        off_ns = time_ns - self._time(index)
        self._steady = self._steady + 1 if abs(off_ns - self._off_ns) <= self._tolerance_ns else 1
        if self._steady == 1:
            self._off_ns = off_ns
        if abs(off_ns) <= self._tolerance_ns:
            self._error_ns = 0 if self._steady >= self._second_frames else self._error_ns
        elif self._steady >= self._second_frames or (self._per == 1 and time_ns % SECOND == 0):
            # A leap second does this to a PMU that reports every few seconds.
            self._set_anchor(time_ns, index)
            self._notes.append(f"the time stamps moved by {off_ns / SECOND:.6g} s")
            self._latency.follow_step(off_ns)
            self._error_ns = self._off_ns = 0
        elif abs(off_ns) > self._error_ns:
            self._error_ns = 10 ** len(str(abs(off_ns) - 1))  # all that a quality code can tell

    def _remember(self, checksums: bytes) -> None:
        self._recent.append((self._next, checksums))
        self._next += len(checksums) // 2
        while len(self._recent) > 1 and self._recent[1][0] <= self._next - self._remembered - 1:
            self._recent.popleft()

    def _slot_of(self, held: _Held) -> _Slot:
        if self._anchor is None or (nearest := self._nearest(held.time_ns)) > self._next:
            return _Slot.EMPTY
        if not self._recent or nearest < max(self._next - self._remembered, self._recent[0][0] - 1):
            return _Slot.HAS_OTHER
        slot = _Slot.EMPTY
        for first, checksums in reversed(self._recent):
            for at in range(max(nearest - 1 - first, 0) * 2, (nearest + 2 - first) * 2, 2):
                if checksums[at : at + 2] == held.frame[-2:]:
                    return _Slot.HAS_COPY
            if 0 <= nearest - first < len(checksums) // 2:
                slot = _Slot.HAS_OTHER
            if first < nearest:
                break
        return slot

    def _drop(self, frames: list[_Held]) -> None:
        for each in frames:
            self._held.remove(each)
            if each.slot is _Slot.HAS_COPY:
                self._counts["duplicates"] += 1
            elif self._is_late(each):
                self._counts["late"] += 1
            else:
                self._counts["misdated"] += 1
                if self._anchor and not self._notes:
                    away_s = (each.time_ns - self._last_ns) / SECOND
                    note = f"a frame stamped {away_s:+.6g} s from its neighbours is left out"
                    self._notes.append(note)

    def _take_notes(self) -> tuple[str, ...]:
        notes, self._notes = tuple(self._notes), []
        return notes

    def _finished(self) -> list[Placed]:
        pieces, self._pieces = self._pieces, []
        for placed, frames in pieces:
            placed.frames = np.frombuffer(b"".join(frames), np.uint8).reshape(len(frames), -1)
        return [placed for placed, _ in pieces]


_NO_FRAMES = np.empty((0, 0), np.uint8)


@lru_cache(maxsize=64)
def _steps_ns(step_ns: int, per: int) -> Ints:
    return np.arange(_LONGEST_STRIDE, dtype=np.int64) * step_ns // per


def _time_of(held: _Held) -> int:
    return held.time_ns
