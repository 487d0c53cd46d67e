"""The even grid of a stream's times, and which of its slots have frames.

A stamp less than a period from its slot takes that slot with the distance as its error, and moves
the anchor if the distance holds for a second. `timeline` decides which frame gets which slot.
"""

import math
from collections import Counter, deque
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.protocols.net.packed import Bytes, Ints

#: At most this many frames are compared with their slots at once.
LONGEST_STRIDE = 1024
MOST_CONFIRMING = 240
NO_FRAMES = np.empty((0, 0), np.uint8)

_REMEMBERED_S = 30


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


class Slot(Enum):
    """What has become of the slot that a frame's stamp points to."""

    EMPTY = auto()
    HAS_COPY = auto()
    #: It has another frame, or is too long ago to be known.
    HAS_OTHER = auto()


@dataclass(eq=False)
class Held:
    time_ns: int
    frame: bytes
    #: The arrival of its batch less its stamp.
    lag_ns: int = 0
    slot: Slot = Slot.EMPTY
    #: How many frames have continued the stream since this one came.
    age: int = 0


class Slots:
    """Adds to `counts` the `surplus` frames, whose slots are already a period past their stamps."""

    def __init__(self, rate_hz: Fraction, resolution_ns: int, counts: Counter[str]) -> None:
        self._counts = counts
        self._per, self._step_ns = rate_hz.numerator, SECOND * rate_hz.denominator
        self.period_ns = self._step_ns // self._per
        self.tolerance_ns = min(resolution_ns + 1000, self.period_ns // 4)
        self.second_frames = min(max(math.ceil(rate_hz), 2), MOST_CONFIRMING)
        self.anchor: Anchor | None = None
        #: The first slot after those that have frames.
        self.next = 0
        #: The time of the last frame that was placed, and its arrival.
        self.last_ns = self.last_came_ns = 0
        self.error_ns = 0
        #: What is to be said at the next frame.
        self.notes: list[str] = []
        self._remembered = math.ceil(rate_hz * _REMEMBERED_S)
        self._recent: deque[tuple[int, bytes]] = deque()  # first slots, and the frames' checksums
        self._off_ns = self._steady = 0
        self._pieces: list[tuple[Placed, list[bytes]]] = []  # each with its frames so far

    def time(self, index: int) -> int:
        assert self.anchor is not None
        return self.anchor.time_ns + (index - self.anchor.index) * self._step_ns // self._per

    def nearest(self, time_ns: int) -> int:
        assert self.anchor is not None
        twice = 2 * (time_ns - self.anchor.time_ns) * self._per
        return self.anchor.index + (twice + self._step_ns) // (2 * self._step_ns)

    def jump_ns(self, held: Held) -> int:
        return held.time_ns - self.time(self.next)

    def continues(self, held: Held) -> bool:
        # Over half a period, so that stamps that wander do not make a gap and a clash by turns.
        return (
            self.anchor is not None
            and held.time_ns > self.last_ns + self.tolerance_ns
            and 4 * (held.time_ns - self.time(self.next)) < 3 * self.period_ns
        )

    def fit(self, ahead_ns: Ints, ordinals: Ints | slice) -> NDArray[np.bool_]:
        """Mark the stamps that are on their slots.

        Both count from the next slot: `ahead_ns` the stamps, and `ordinals` their slots.
        """
        # A nanosecond stricter than the tolerance, since `time` rounds differently.
        due_ns = _steps_ns(self._step_ns, self._per)[ordinals]
        fitting: NDArray[np.bool_] = np.abs(ahead_ns - due_ns) < self.tolerance_ns
        return fitting

    def fill(self, checksums: bytes, arrival_ns: int) -> None:
        """Give the next slots to frames whose stamps `fit` them."""
        self._remember(checksums)
        self._steady, self._off_ns = self.second_frames, 0
        self.last_ns, self.last_came_ns = self.time(self.next - 1), arrival_ns

    def start_again(self, time_ns: int, index: int) -> None:
        """Count on from a new anchor, after a step of the clock."""
        self._recent.clear()
        self.error_ns = 0
        self._set_anchor(time_ns, index)

    def place(self, held: Held, index: int) -> int:
        """Return by how much the anchor has moved for it."""
        if self.time(index) - held.time_ns >= self.period_ns:
            self._counts["surplus"] += 1
            return 0
        moved_ns = self._follow_offset(held.time_ns, index)
        assert self.anchor is not None
        last = self._pieces[-1][0] if self._pieces else None
        alike = last and (last.anchor, last.error_ns) == (self.anchor, self.error_ns)
        if not alike or index != self.next or self.notes:
            placed = Placed(index, self.anchor, self.error_ns, NO_FRAMES, self.take_notes())
            self._pieces.append((placed, []))
        self._pieces[-1][1].append(held.frame)
        self.next = index
        self._remember(held.frame[-2:])
        self.last_came_ns = held.time_ns + held.lag_ns
        self.last_ns = held.time_ns if self.error_ns else self.time(index)
        return moved_ns

    def slot_of(self, held: Held) -> Slot:
        if self.anchor is None or (nearest := self.nearest(held.time_ns)) > self.next:
            return Slot.EMPTY
        if not self._recent or nearest < max(self.next - self._remembered, self._recent[0][0] - 1):
            return Slot.HAS_OTHER
        slot = Slot.EMPTY
        for first, checksums in reversed(self._recent):
            for at in range(max(nearest - 1 - first, 0) * 2, (nearest + 2 - first) * 2, 2):
                if checksums[at : at + 2] == held.frame[-2:]:
                    return Slot.HAS_COPY
            if 0 <= nearest - first < len(checksums) // 2:
                slot = Slot.HAS_OTHER
            if first < nearest:
                break
        return slot

    def take_notes(self) -> tuple[str, ...]:
        notes, self.notes = tuple(self.notes), []
        return notes

    def finished(self) -> list[Placed]:
        pieces, self._pieces = self._pieces, []
        for placed, frames in pieces:
            placed.frames = np.frombuffer(b"".join(frames), np.uint8).reshape(len(frames), -1)
        return [placed for placed, _ in pieces]

    def _set_anchor(self, time_ns: int, index: int) -> None:
        """Count from the top of the second, as the standard does, if the stamp fits that."""
        second_ns = (time_ns + self.tolerance_ns) // SECOND * SECOND
        self.anchor = Anchor(second_ns, 0)
        ordinal = self.nearest(time_ns) if self._step_ns == SECOND else 0
        fits = abs(time_ns - self.time(ordinal)) <= self.tolerance_ns
        self.anchor = Anchor(second_ns, index - ordinal) if fits else Anchor(time_ns, index)

    def _follow_offset(self, time_ns: int, index: int) -> int:
        """Count a stamp's distance from its slot as error, or move the anchor if it is steady."""
        off_ns = time_ns - self.time(index)
        self._steady = self._steady + 1 if abs(off_ns - self._off_ns) <= self.tolerance_ns else 1
        if self._steady == 1:
            self._off_ns = off_ns
        if abs(off_ns) <= self.tolerance_ns:
            self.error_ns = 0 if self._steady >= self.second_frames else self.error_ns
        elif self._steady >= self.second_frames or (self._per == 1 and time_ns % SECOND == 0):
            # A leap second does this to a PMU that reports every few seconds.
            self._set_anchor(time_ns, index)
            self.notes.append(f"the time stamps moved by {off_ns / SECOND:.6g} s")
            self.error_ns = self._off_ns = 0
            return off_ns
        elif abs(off_ns) > self.error_ns:
            self.error_ns = 10 ** len(str(abs(off_ns) - 1))  # all that a quality code can tell
        return 0

    def _remember(self, checksums: bytes) -> None:
        self._recent.append((self.next, checksums))
        self.next += len(checksums) // 2
        while len(self._recent) > 1 and self._recent[1][0] <= self.next - self._remembered - 1:
            self._recent.popleft()


@lru_cache(maxsize=64)
def _steps_ns(step_ns: int, per: int) -> Ints:
    return np.arange(LONGEST_STRIDE, dtype=np.int64) * step_ns // per


def time_of(held: Held) -> int:
    return held.time_ns
