"""Gives each data frame of a stream its slot: its number on an even grid of times.

A frame whose stamp continues the stream takes the next slot at once. Any other is held until later
frames show what it was, so one wrong stamp never decides anything. `steps` says, from arrival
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

After a step the slots count on, from a new anchor.
"""

import math
from collections import Counter
from fractions import Fraction

from recorder.core import SECOND
from recorder.protocols.c37118.latency import Latency
from recorder.protocols.c37118.slots import (
    LONGEST_STRIDE,
    MOST_CONFIRMING,
    NO_FRAMES,
    Held,
    Placed,
    Slot,
    Slots,
    time_of,
)
from recorder.protocols.c37118.stamps import StampReader
from recorder.protocols.c37118.steps import StepJudge
from recorder.protocols.net.packed import Bytes

#: Stamps within this of each other are of the same stretch of the stream.
NEARBY_NS = 60 * SECOND

_FRAMES_TO_SHOW_STEP = 4


class Timeline:
    """Adds to `counts`: `lost` slots, `clock_steps`, and frames that it drops, by the reason."""

    def __init__(self, rate_hz: Fraction, stamps: StampReader, counts: Counter[str]) -> None:
        self._stamps, self._counts = stamps, counts
        self.slots = Slots(rate_hz, stamps.resolution_ns, counts)
        self._nearby_ns = max(NEARBY_NS, 4 * self.slots.period_ns)
        self._gap_frames = min(max(math.ceil(rate_hz / 5), 2), MOST_CONFIRMING // 5)
        self._step_frames = min(self._gap_frames, _FRAMES_TO_SHOW_STEP)
        self._judge = StepJudge(self.slots, stamps, self._gap_frames)
        self._held: list[Held] = []

    @property
    def holding(self) -> bool:
        return bool(self._held)

    @property
    def is_steady(self) -> bool:
        """True if frames that fit the next slots leave nothing to be decided."""
        return not (self._held or self.slots.error_ns) and self.slots.anchor is not None

    def feed(self, frames: Bytes, arrival_ns: int) -> list[Placed]:
        """Take a batch that had all come by a time. Frames that are in order are placed at once."""
        runs, slots = [], self.slots
        self._judge.arrival_ns, first = arrival_ns, slots.next
        while len(frames):
            if self.is_steady and (count := self._count_fitting(frames[:LONGEST_STRIDE])):
                assert slots.anchor is not None
                runs.append(Placed(slots.next, slots.anchor, 0, frames[:count], slots.take_notes()))
                slots.fill(frames[:count, -2:].tobytes(), arrival_ns)
            else:
                count = slots.second_frames if slots.error_ns else self._gap_frames
                runs += self._take_each(frames, count)
            frames = frames[count:]
        self._end_batch(first)
        return runs

    def feed_fitting(self, checksums: bytes, arrival_ns: int) -> None:
        """Do what `feed` does with a batch that is known to fit a steady stream's next slots."""
        self.slots.fill(checksums, arrival_ns)
        self._judge.arrival_ns = arrival_ns
        self._judge.latency.observe(arrival_ns, self.slots.last_ns)

    def feed_plainly(self, frames: Bytes, arrival_ns: int) -> list[Placed]:
        """Do the same as `feed`, frame by frame."""
        self._judge.arrival_ns, first = arrival_ns, self.slots.next
        runs = self._take_each(frames, len(frames))
        self._end_batch(first)
        return runs

    def flush(self, reach_ns: int, final: bool) -> list[Placed]:
        """Stop waiting for the held frames that follow a gap of at most `reach_ns`.

        If this is `final`, others are accepted where two agree, and the rest are dropped.
        """
        while due := [each for each in self._held if self._follows_gap(each, reach_ns)]:
            self._skip_to(min(due, key=time_of))
            reach_ns = max(reach_ns, self._nearby_ns) if final else reach_ns
        while final and self._held:
            group = max((self._neighbours(each) for each in self._held), key=len)
            first = min(group, key=time_of)
            if self.slots.anchor and (len(group) < 2 or self._is_late(first)):
                break
            self._jump_to(first, group)
        if final:
            self._drop(list(self._held))
        return self.slots.finished()

    def _take_each(self, frames: Bytes, count: int) -> list[Placed]:
        for row in range(min(count, len(frames))):
            frame, self._judge.unread = frames[row].tobytes(), frames[row:]
            time_ns = self._stamps.time(frame, self._expected_ns())
            self._take(Held(time_ns, frame, self._judge.arrival_ns - time_ns))
        self._judge.unread = NO_FRAMES
        return self.slots.finished()

    def _end_batch(self, first: int) -> None:
        """Note the lag of the batch's newest frame, which may still be held behind a gap."""
        is_new = self.slots.next > first and self.slots.last_came_ns == self._judge.arrival_ns
        newest_ns = self.slots.last_ns if is_new else None
        ahead = [e for e in self._held if e.age == 0 and self._is_ahead(e, self._nearby_ns)]
        came = [e.time_ns for e in ahead if e.time_ns + e.lag_ns == self._judge.arrival_ns]
        if came and not self._judge.is_step(ahead):
            newest_ns = max(came)
        if self.slots.anchor and newest_ns is not None:
            self._judge.latency.observe(self._judge.arrival_ns, newest_ns)

    def _expected_ns(self) -> int | None:
        """Return when the next frame is due, going by a held one if that has just come."""
        last = self._held[-1] if self._held and self._held[-1].age == 0 else None
        if last and (self.slots.anchor is None or self._is_ahead(last, self._nearby_ns)):
            return last.time_ns + self.slots.period_ns
        return self.slots.time(self.slots.next) if self.slots.anchor else None

    def _count_fitting(self, frames: Bytes) -> int:
        """Count the frames that fill the next slots exactly."""
        if (times_ns := self._stamps.ordinary_times(frames)) is None:
            return 0
        fitting = self.slots.fit(times_ns - self.slots.time(self.slots.next), slice(len(frames)))
        first = int(fitting.argmin())
        return len(frames) if fitting[first] else first

    def _is_ahead(self, held: Held, reach_ns: int) -> bool:
        return self.slots.anchor is not None and 0 < held.time_ns - self.slots.last_ns <= reach_ns

    def _is_late(self, held: Held) -> bool:
        return 0 <= self.slots.last_ns - held.time_ns <= self._nearby_ns

    def _follows_gap(self, held: Held, reach_ns: int) -> bool:
        return self._is_ahead(held, reach_ns) and not self._judge.is_step_alone(held)

    def _take(self, new: Held) -> None:
        if self._held and self.slots.continues(new):
            self._follow_short_step_back(new)
        if self.slots.continues(new):
            for each in self._held:
                each.age += 1
            self._place(new, self.slots.next)
            self._place_following()
            self._drop(
                [e for e in self._held if e.age > self._gap_frames or e.slot is Slot.HAS_COPY]
            )
        elif any(each.frame == new.frame for each in self._held):
            self._counts["duplicates"] += 1
        else:
            new.slot = self.slots.slot_of(new)
            self._hold(new)

    def _hold(self, new: Held) -> None:
        if same := [each for each in self._held if each.time_ns == new.time_ns]:
            # Of two frames with one stamp, the one that fits its neighbours is kept.
            if not self._is_next(self._held[-1], new):
                self._counts["duplicates" if new.slot is Slot.HAS_COPY else "misdated"] += 1
                return
            self._drop(same)
        self._held.append(new)
        run = self._newest_run()
        judged = self._judge.latency.in_real_time or run[0].slot is new.slot is Slot.HAS_OTHER
        if judged and len(run) >= self._step_frames and self._judge.is_step(run):
            self._step_to(run[0], run)
        else:
            group = [each for each in self._neighbours(new) if each.age == 0]
            if len(group) >= self._gap_frames:
                self._jump_to(min(group, key=time_of), group)
        self._drop(self._held[: -2 * self.slots.second_frames])

    def _is_next(self, earlier: Held, later: Held) -> bool:
        return (
            4 * abs(later.time_ns - earlier.time_ns - self.slots.period_ns) < self.slots.period_ns
        )

    def _newest_run(self) -> list[Held]:
        """Return the held frames that came last, with stamps one period apart."""
        start = len(self._held) - 1
        while start and self._held[start - 1].age == 0:
            if not self._is_next(self._held[start - 1], self._held[start]):
                break
            start -= 1
        return self._held[start:]

    def _neighbours(self, held: Held) -> list[Held]:
        """Return the held frames near this one, and on the same side of the stream's end."""
        return [
            each
            for each in self._held
            if abs(each.time_ns - held.time_ns) <= self._nearby_ns
            and (each.time_ns > self.slots.last_ns) == (held.time_ns > self.slots.last_ns)
        ]

    def _follow_short_step_back(self, new: Held) -> None:
        """A step of a few frames shows only as the stamps catch up with the stream."""
        last = self._held[-1]
        if self._judge.latency.in_real_time and last.age == 0 and self._is_next(last, new):
            run = self._newest_run()
            if self._judge.is_step([*run, new]):
                self._step_to(run[0], [*run, new])

    def _earliest_ahead(self) -> Held:
        ahead = (each for each in self._held if each.time_ns > self.slots.last_ns)
        return min(ahead, key=time_of, default=Held(self.slots.last_ns, b""))

    def _jump_to(self, first: Held, group: list[Held]) -> None:
        """Continue the stream from the earliest of a group of held frames, unless they are old."""
        if self.slots.anchor is None:
            went_back = group[0].time_ns - first.time_ns > self._gap_frames * self.slots.period_ns
            if went_back and self._is_next(group[0], group[1]):
                first = group[0]  # the clock stepped among the very first frames
            self._judge.latency = Latency(self.slots.period_ns, first.lag_ns)
            self.slots.start_again(first.time_ns, self.slots.next)
            self._place_held(first, self.slots.next)
            return
        # A stray stamp further on must not make a gap before it look like a step.
        reach_ns = first.time_ns + (len(group) + self._gap_frames) * self.slots.period_ns
        close = [each for each in group if each.time_ns <= reach_ns]
        if self._judge.is_step(close):
            self._step_to(first, close)
        elif first.time_ns > self.slots.last_ns:
            self._place_leading_up(first)
            if first in self._held:
                self._skip_to(first)

    def _place_leading_up(self, first: Held) -> None:
        """Place the frames that followed an earlier gap, and were still held when `first` came."""
        before_ns = first.time_ns if first.time_ns > self.slots.last_ns else math.inf
        while first in self._held:
            earlier = self._held[: self._held.index(first)]
            due = [
                e
                for e in earlier
                if e.time_ns < before_ns and self._follows_gap(e, self._nearby_ns)
            ]
            if not due:
                break
            self._skip_to(min(due, key=time_of))

    def _skip_to(self, first: Held) -> None:
        index = max(self.slots.nearest(first.time_ns), self.slots.next)
        self._counts["lost"] += index - self.slots.next
        self._place_held(first, index)

    def _step_to(self, first: Held, group: list[Held]) -> None:
        self._place_leading_up(first)
        if first not in self._held:
            return
        self._drop([e for e in self._held[: self._held.index(first)] if e not in group])
        lost = self._judge.lost_in_step(first, group)
        index = self.slots.next + lost
        step_ns = first.time_ns - self.slots.time(index)
        self._counts.update(lost=lost, clock_steps=1)
        were = "1 frame was" if lost == 1 else f"{lost} frames were"
        self.slots.notes.append(
            f"the PMU's clock stepped by {step_ns / SECOND:+.10g} s"
            + (f", and by the arrival times {were} lost" if lost else "")
        )
        self._judge.latency.follow_step(step_ns)
        self.slots.start_again(first.time_ns, index)
        self._place_held(first, index)

    def _place_held(self, first: Held, index: int) -> None:
        self._held.remove(first)
        self._place(first, index)
        self._place_following()

    def _place_following(self) -> None:
        while self._held and self.slots.continues(earliest := self._earliest_ahead()):
            self._held.remove(earliest)
            self._place(earliest, self.slots.next)

    def _place(self, held: Held, index: int) -> None:
        if moved_ns := self.slots.place(held, index):
            self._judge.latency.follow_step(moved_ns)

    def _drop(self, frames: list[Held]) -> None:
        for each in frames:
            self._held.remove(each)
            if each.slot is Slot.HAS_COPY:
                self._counts["duplicates"] += 1
            elif self._is_late(each):
                self._counts["late"] += 1
            else:
                self._counts["misdated"] += 1
                if self.slots.anchor and not self.slots.notes:
                    away_s = (each.time_ns - self.slots.last_ns) / SECOND
                    note = f"a frame stamped {away_s:+.6g} s from its neighbours is left out"
                    self.slots.notes.append(note)
