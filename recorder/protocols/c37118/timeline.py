"""Gives each data frame of a stream its place in time.

A frame that continues the stream takes the next place at once. Any other is held until later frames
show what it was: early, late, the first after a gap, the first after the clock was set, or simply
misdated. So one wrong stamp never decides anything. The outcome depends on the order of the frames
alone, not on how they were batched.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache

import numpy as np

from recorder.protocols.c37118.stamps import StampReader
from recorder.protocols.packed import Bytes, Ints
from recorder.timing import SECOND

#: Stamps within this of each other are of the same stretch of the stream.
NEARBY_NS = 60 * SECOND

_REMEMBERED_S = 30
_MOST_CONFIRMING = 240
_LONGEST_STRIDE = 1024


@dataclass(frozen=True)
class Anchor:
    """Place number `index` is at `time_ns`, and the others follow at the stream's rate."""

    time_ns: int
    index: int


@dataclass
class Placed:
    """Frames in consecutive places, none further from its own stamp than `error_ns`."""

    index: int
    anchor: Anchor
    error_ns: int
    frames: Bytes
    #: True if the stream's time went back here, so that these frames cannot follow earlier ones.
    restarts: bool = False
    notes: tuple[str, ...] = ()


@dataclass(eq=False)
class _Held:
    time_ns: int
    frame: bytes
    #: How many frames have continued the stream since this one came.
    age: int = 0


@dataclass
class _Piece:
    placed: Placed
    frames: list[bytes] = field(default_factory=list)


class Timeline:
    """Adds to `counts`: `lost` places, and frames that it drops, by the reason."""

    def __init__(self, rate_hz: Fraction, stamps: StampReader, counts: Counter[str]) -> None:
        self._stamps, self._counts = stamps, counts
        self._per, self._step_ns = rate_hz.numerator, SECOND * rate_hz.denominator
        self._period_ns = self._step_ns // self._per
        self._tolerance_ns = min(stamps.resolution_ns + 1000, self._period_ns // 4)
        self._nearby_ns = max(NEARBY_NS, 4 * self._period_ns)
        # How many frames confirm a small jump in time (a fifth of a second's), and a large one.
        self._few = min(max(math.ceil(rate_hz / 5), 2), _MOST_CONFIRMING // 5)
        self._many = min(max(math.ceil(rate_hz), 2), _MOST_CONFIRMING)
        self._remembered = math.ceil(rate_hz * _REMEMBERED_S)
        self._anchor: Anchor | None = None
        self._next = self._last_ns = 0
        self._held: list[_Held] = []
        self._recent: deque[tuple[int, bytes]] = deque()  # first places, and the frames' checksums
        self._error_ns = self._off_ns = self._steady = 0
        self._pieces: list[_Piece] = []
        self._notes: list[str] = []
        self._restarts = False

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def feed(self, frames: Bytes) -> list[Placed]:
        """Take frames that are in order all at once, and go one by one only past a disturbance."""
        runs = []
        while len(frames):
            if self._anchor and (count := self._count_next(frames[:_LONGEST_STRIDE])):
                notes = self._take_notes()
                runs.append(Placed(self._next, self._anchor, 0, frames[:count], notes=notes))
                self._remember(frames[:count, -2:].tobytes())
                self._steady, self._off_ns = self._many, 0
                self._last_ns = self._time(self._next - 1)
            else:
                count = self._many if self._error_ns else self._few
                runs += self.feed_plainly(frames[:count])
            frames = frames[count:]
        return runs

    def feed_plainly(self, frames: Bytes) -> list[Placed]:
        """Do the same as `feed`, frame by frame."""
        for row in frames:
            frame = row.tobytes()
            self._take(_Held(self._stamps.time(frame, self._expected_ns()), frame))
        return self._finished()

    def flush(self, reach_ns: int, final: bool) -> list[Placed]:
        """Stop waiting for the held frames that are at most `reach_ns` after the last one placed.

        If this is `final`, others are believed where two agree, and the rest are dropped.
        """
        while due := [each for each in self._held if self._is_ahead(each, reach_ns)]:
            self._jump_to(min(due, key=_time_of))
            reach_ns = max(reach_ns, self._nearby_ns) if final else reach_ns
        while final and self._held:
            company = max((self._company(each) for each in self._held), key=len)
            first = min(company, key=_time_of)
            if self._anchor and (len(company) < 2 or self._is_late(first)):
                break
            self._jump_to(first)
        if final:
            self._drop(list(self._held))
        return self._finished()

    def _expected_ns(self) -> int | None:
        """Return when the next frame is due, going by one that is in doubt if it has just come."""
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
        """Count the frames that fill the next places exactly, with nothing else to be decided."""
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

    def _take(self, new: _Held) -> None:
        if self._continues(new):
            for each in self._held:
                each.age += 1
            self._place(new, self._next)
            self._place_following()
            self._drop([each for each in self._held if each.age > self._few])
        elif self._was_placed(new) or any(each.frame == new.frame for each in self._held):
            self._counts["duplicates"] += 1
        elif any(each.time_ns == new.time_ns for each in self._held):
            self._counts["misdated"] += 1
        else:
            self._held.append(new)
            self._judge(new)
            self._drop(self._held[: -2 * self._many])

    def _company(self, held: _Held) -> list[_Held]:
        """Return the held frames near this one, and on the same side of the stream's end."""
        return [
            each
            for each in self._held
            if abs(each.time_ns - held.time_ns) <= self._nearby_ns
            and (each.time_ns > self._last_ns) == (held.time_ns > self._last_ns)
        ]

    def _judge(self, new: _Held) -> None:
        """Follow the held frames, if enough of them have come in a row to be believed."""
        company = [each for each in self._company(new) if each.age == 0]
        first = min(company, key=_time_of)
        near = self._anchor is None or abs(first.time_ns - self._last_ns) <= self._nearby_ns
        if len(company) < (self._few if near else self._many):
            return
        if self._anchor and first.time_ns > self._last_ns:
            # Those that came before an outage, and were still in doubt, lead up to these.
            while self._is_ahead(earliest := self._earliest_ahead(), self._nearby_ns):
                if earliest.time_ns >= first.time_ns:
                    break
                self._jump_to(earliest)
        if first in self._held:
            self._jump_to(first)

    def _earliest_ahead(self) -> _Held:
        ahead = (each for each in self._held if each.time_ns > self._last_ns)
        return min(ahead, key=_time_of, default=_Held(self._last_ns, b""))

    def _jump_to(self, first: _Held) -> None:
        self._held.remove(first)
        if self._anchor and first.time_ns > self._last_ns:
            index = max(self._nearest(first.time_ns), self._next)
            self._counts["lost"] += index - self._next
        else:
            if self._anchor:
                back_s = (self._time(self._next) - first.time_ns) / SECOND
                self._notes.append(f"the PMU's time went back by {back_s:.6g} s")
                self._restarts = True
            index, self._error_ns = self._next, 0
            self._recent.clear()
            self._set_anchor(first.time_ns, index)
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
        if 4 * (self._time(index) - held.time_ns) > 3 * self._period_ns:
            self._counts["surplus"] += 1
            return
        self._follow_offset(held.time_ns, index)
        assert self._anchor is not None
        last = self._pieces[-1].placed if self._pieces else None
        alike = last and (last.anchor, last.error_ns) == (self._anchor, self._error_ns)
        if not alike or index != self._next or self._notes:
            placed = Placed(index, self._anchor, self._error_ns, _NO_FRAMES, self._restarts)
            placed.notes, self._restarts = self._take_notes(), False
            self._pieces.append(_Piece(placed))
        self._pieces[-1].frames.append(held.frame)
        self._next = index
        self._remember(held.frame[-2:])
        self._last_ns = held.time_ns if self._error_ns else self._time(index)

    def _follow_offset(self, time_ns: int, index: int) -> None:
        """Count a stamp's distance from its place as error, or move the places if it is steady."""
        off_ns = time_ns - self._time(index)
        self._steady = self._steady + 1 if abs(off_ns - self._off_ns) <= self._tolerance_ns else 1
        if self._steady == 1:
            self._off_ns = off_ns
        if abs(off_ns) <= self._tolerance_ns:
            self._error_ns = 0 if self._steady >= self._many else self._error_ns
        elif self._steady >= self._many or (self._per == 1 and time_ns % SECOND == 0):
            # A leap second does this to a PMU that reports every few seconds.
            self._set_anchor(time_ns, index)
            self._notes.append(f"the time stamps moved by {off_ns / SECOND:.6g} s")
            self._error_ns = self._off_ns = 0
        elif abs(off_ns) > self._error_ns:
            self._error_ns = 10 ** len(str(abs(off_ns) - 1))  # all that a quality code can tell

    def _remember(self, checksums: bytes) -> None:
        self._recent.append((self._next, checksums))
        self._next += len(checksums) // 2
        while len(self._recent) > 1 and self._recent[1][0] <= self._next - self._remembered - 1:
            self._recent.popleft()

    def _was_placed(self, held: _Held) -> bool:
        if self._anchor is None:
            return False
        nearest = self._nearest(held.time_ns)
        if not self._next - self._remembered <= nearest <= self._next:
            return False
        for first, checksums in reversed(self._recent):
            for at in range(max(nearest - 1 - first, 0) * 2, (nearest + 2 - first) * 2, 2):
                if checksums[at : at + 2] == held.frame[-2:]:
                    return True
            if first < nearest:
                break
        return False

    def _drop(self, frames: list[_Held]) -> None:
        for each in frames:
            self._held.remove(each)
            late = self._is_late(each)
            self._counts["late" if late else "misdated"] += 1
            if self._anchor and not late and not self._notes:
                away_s = (each.time_ns - self._last_ns) / SECOND
                self._notes.append(
                    f"a frame stamped {away_s:+.6g} s from its neighbours is left out"
                )

    def _take_notes(self) -> tuple[str, ...]:
        notes, self._notes = tuple(self._notes), []
        return notes

    def _finished(self) -> list[Placed]:
        pieces, self._pieces = self._pieces, []
        for piece in pieces:
            joined = np.frombuffer(b"".join(piece.frames), np.uint8)
            piece.placed.frames = joined.reshape(len(piece.frames), -1)
        return [piece.placed for piece in pieces]


_NO_FRAMES = np.empty((0, 0), np.uint8)


@lru_cache(maxsize=64)
def _steps_ns(step_ns: int, per: int) -> Ints:
    return np.arange(_LONGEST_STRIDE, dtype=np.int64) * step_ns // per


def _time_of(held: _Held) -> int:
    return held.time_ns
