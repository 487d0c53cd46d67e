"""Drops the copies that a redundant LAN delivers, even seconds late.

smpCnt alone cannot tell such a copy from a new sample. Nor can its content alone, since a simulator
may send the same bytes every second. So a frame is a copy only if it was seen before, and came
between two new frames that follow one another without it.
"""

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.sv.samples import ARRIVAL, COUNT, FRAME_START, Samples

_REMEMBERED_WRAPS = 6
#: A stream that has been in perfect order this long has no second LAN, and is spared the work.
_ACTIVE_NS = 10 * SECOND
_HOLD_NS = 50 * MILLISECOND
_FOLLOWING = 8


class CopyFilter:
    """`dropped` counts frames."""

    def __init__(self, modulus: int, window: int) -> None:
        self.dropped = 0
        self._modulus, self._window = modulus, window
        self._came_ns = np.zeros(modulus, np.int64)  # when each smpCnt last came
        self._seen = np.zeros((0, _REMEMBERED_WRAPS), np.uint32)  # by smpCnt, newest first
        self._active_until_ns = 0
        self._last_count: int | None = None
        self._new_count = -2 * modulus  # of the last new frame
        self._new_ns = 0
        self._held: Samples | None = None

    def feed(self, samples: Samples) -> Samples:
        counts, now_ns = samples.table[:, COUNT], samples.table.item(-1, ARRIVAL)
        first = counts.item(0) - 1 if self._last_count is None else self._last_count
        self._last_count = counts.item(-1)
        if (self._last_count - first - len(counts)) % self._modulus and self._repeats(
            counts, first
        ):
            self._active_until_ns = now_ns + _ACTIVE_NS
        if now_ns > self._active_until_ns and self._held is None:
            return samples
        new = self._learn(samples)
        if self._held is not None:
            new = np.append(np.zeros(len(self._held), bool), new)
            samples, self._held = Samples.join([self._held, samples]), None
        marks = np.append(self._new_count, samples.table[new, COUNT])
        decided = len(samples)
        if new.any():
            self._new_count, self._new_ns = int(marks[-1]), int(samples.table[new, ARRIVAL][-1])
        if not new[-1] and now_ns - self._new_ns < _HOLD_NS:
            decided = len(new) - int(new[::-1].argmax()) if new.any() else 0
            self._held = samples[decided:]
        old = np.flatnonzero(~new[:decided])
        before = new.cumsum()[old]
        old, before = old[before < len(marks) - 1], before[before < len(marks) - 1]
        step = (marks[before + 1] - marks[before]) % self._modulus
        place = (samples.table[old, COUNT] - marks[before]) % self._modulus
        outside = (step <= _FOLLOWING) & (marks[before] >= 0) & ((place == 0) | (place >= step))
        # One that is only a little behind, and whose count has not come lately, fills a hole.
        lately = self._lately(samples.table[:decided])[old]
        # Where the new frames are shuffled as well, a copy is behind them and has just come.
        behind = (marks[before] >= 0) & (place > self._modulus // 2)
        copies = old[
            np.where(lately, outside | behind, outside & (place < self._modulus - self._window))
        ]
        self.dropped += int(samples.column(FRAME_START)[copies].sum())
        return samples[np.delete(np.arange(decided), copies)] if len(copies) else samples[:decided]

    def flush(self) -> Samples | None:
        held, self._held = self._held, None
        return held

    def _repeats(self, counts: np.ndarray, first: int) -> bool:
        """Say whether the counter stands still or goes back often enough to mean a second LAN."""
        steps = counts[1:] - counts[:-1]
        steps = np.concatenate([counts[:1] - first, steps[steps != 1]])
        back = (steps - 1) % self._modulus >= self._modulus // 2
        return int(np.count_nonzero(back)) > len(counts) // 20

    def _lately(self, meta: np.ndarray) -> np.ndarray:
        """Return for each sample whether its count came within the last quarter of a second."""
        order = meta[:, COUNT].argsort(kind="stable")
        counts, arrival = meta[order, COUNT], meta[order, ARRIVAL]
        again = np.diff(counts, prepend=-1) == 0
        lately = np.empty(len(meta), bool)
        lately[order] = (
            arrival - np.where(again, np.roll(arrival, 1), self._came_ns[counts]) < SECOND // 4
        )
        self._came_ns[counts] = arrival
        return lately

    def _learn(self, samples: Samples) -> np.ndarray:
        """Return which samples have not been seen before, and remember them."""
        if len(self._seen) == 0:
            self._seen = np.zeros((self._modulus, _REMEMBERED_WRAPS), np.uint32)
        counts, data = samples.table[:, COUNT], samples.data
        width = data.shape[1] // 4
        words = np.ascontiguousarray(data[:, : 4 * width]).view(">u4").astype(np.uint32)
        hashes = words @ np.cumprod(np.full(width, 0x9E3779B1, np.uint32), dtype=np.uint32) ^ 1
        new = np.zeros(len(samples), bool)
        new[np.unique(counts << 32 | hashes, return_index=True)[1]] = True
        new &= ~(self._seen[counts] == hashes[:, None]).any(axis=1)
        self._seen[counts[new]] = np.column_stack([hashes[new], self._seen[counts[new], :-1]])
        return new
