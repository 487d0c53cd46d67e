"""Where a stream has got to, and the arithmetic of its wrapping counter."""

from enum import Enum, auto
from functools import lru_cache
from typing import Any

import numpy as np

from recorder.core import SECOND
from recorder.protocols.net.packed import Ints, differences, first_true, lowest
from recorder.protocols.sv.breaks import (
    JITTER_NS,
)
from recorder.protocols.sv.lag import LagTracker
from recorder.protocols.sv.rate import FULL_COUNTER, Counting
from recorder.protocols.sv.samples import ARRIVAL, COUNT, SYNCH, Samples


@lru_cache(maxsize=16)
def _cycle(modulus: int) -> bytes:
    """Return the counts of three wraps, as 64-bit numbers."""
    return np.arange(modulus, dtype=np.int64).tobytes() * 3 if modulus <= FULL_COUNTER else b""


class Cause(Enum):
    """Why a sample cannot be numbered from the one before it."""

    START = auto()
    #: No frame came for 0.25 s.
    SILENCE = auto()
    #: smpCnt is further from the newest than the reorder window.
    JUMP = auto()
    #: smpCnt skips ahead, and the frame came too soon for a loss or has another smpSynch.
    SKIP = auto()
    #: smpCnt goes back, and the frames do not look like copies or late ones.
    SET_BACK = auto()
    #: smpCnt comes again with other data.
    REPEAT = auto()


class Position:
    """The newest sample of a stream by index, from which the next ones are numbered."""

    def __init__(self, counting: Counting) -> None:
        self.rate, self.modulus = counting.rate_hz, counting.modulus
        #: How many samples out of order one may come.
        self.window = max(min(self.rate // 5, self.modulus // 4), 1)
        #: Why the stream is at a break; None while it is running.
        self.cause: Cause | None = Cause.START
        #: The newest sample's index, smpCnt and smpSynch, and when the last one arrived.
        self.newest = self.newest_count = self.newest_synch = self.arrival_ns = 0
        #: An index from which smpSynch has not changed.
        self.synch_since = 0
        self.lags = LagTracker()

    def follow(self, counts: Ints) -> bool:
        """Say whether each count is the next after the one before. Very many give False."""
        return _cycle(self.modulus).startswith(counts.tobytes(), 8 * (self.newest_count + 1))

    def number(self, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the indices, the rows that are not one beyond all before, and their gains."""
        steps = differences(counts, self.newest_count)
        # Nearly every step is 1, so only the others are looked at.
        odd = (steps != 1).nonzero()[0]
        steps[odd] = gains = self.wrapped(steps[odd])
        odd, gains = odd[gains != 1], gains[gains != 1]
        steps[0] += self.newest
        index = steps.cumsum()
        if len(gains) and lowest(gains) < 0:
            tops = np.maximum.accumulate(np.concatenate([[self.newest], index[:-1]]))
            odd = (index - tops != 1).nonzero()[0]
            gains = index[odd] - tops[odd]
        return index, odd, gains

    def first_break(
        self, samples: Samples, index: Ints, odd: Ints, gains: Ints
    ) -> tuple[int, Cause]:
        """Return the first of the odd rows that is more than a loss, a copy or a late frame."""
        index, jumps, skips = index[odd], np.abs(gains) > self.window, gains > 1
        found = jumps
        if not samples.all_have(SYNCH, self.newest_synch):
            other_synch = samples.column(SYNCH)[odd] != self.newest_synch
            found = found | other_synch & (skips | (index >= self.synch_since))
        if np.count_nonzero(skips):
            found = found | skips & self.is_early(index, samples.table[odd, ARRIVAL])
        if (at := first_true(found)) == len(odd):
            return len(samples), Cause.JUMP
        within_window = Cause.SKIP if skips[at] else Cause.SET_BACK
        return int(odd[at]), Cause.JUMP if jumps[at] else within_window

    def is_early(self, index: Any, arrival_ns: Any) -> Any:
        """Say whether a sample, or each of some, came too soon for those before it to be lost."""
        lag_ns = (
            arrival_ns - (index - self.newest) * SECOND // self.rate - self.time_ns(self.newest)
        )
        return self.lags.on_pace & (lag_ns < self.lags.least_ns - JITTER_NS)

    def until_jump(self, ahead: Ints) -> Ints:
        """Leave out what follows a further jump, since that says nothing of this break."""
        jumps = np.abs(self.wrapped(np.diff(ahead[:, COUNT]))) > self.window
        return ahead[: first_true(jumps) + 1]

    def wrapped(self, steps: Ints) -> Ints:
        return (steps + self.modulus // 2) % self.modulus - self.modulus // 2

    def relative(self, counts: Ints) -> Ints:
        """Return how many periods each sample is after the first."""
        return self.wrapped(differences(counts, counts.item(0))).cumsum()

    def due_ns(self, ahead: Ints) -> int:
        """Return when the first of these samples would have arrived, had nothing delayed it."""
        since_ns = self.relative(ahead[:, COUNT]) * SECOND // self.rate
        return int((ahead[:, ARRIVAL] - since_ns).min())

    def elapsed_ns(self, due_ns: int) -> int:
        """Return how long after the newest sample one that was due at this time was taken."""
        return due_ns - self.time_ns(self.newest) - self.lags.recent(3)

    def time_ns(self, number: int) -> int:
        return number * SECOND // self.rate
