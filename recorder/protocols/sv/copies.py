"""Drops the copies that a redundant LAN delivers, even seconds late.

smpCnt alone cannot tell such a copy from a new sample. Nor can its content alone, since a simulator
may send the same bytes every second. So a frame is a copy only if it was seen before, and came
between two new frames that follow one another without it.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.packed import Ints, differences
from recorder.protocols.sv.samples import ARRIVAL, COUNT, FRAME_START, Samples

_REMEMBERED_WRAPS = 6
#: A stream that has been in perfect order this long has no second LAN, and is spared the work.
_ACTIVE_NS = 10 * SECOND
_HOLD_NS = 50 * MILLISECOND
_FOLLOWING = 8
_RARELY = 20  # without a second LAN, at most one sample in so many goes back


class CopyFilter:
    """`dropped` counts frames."""

    def __init__(self, modulus: int, window: int) -> None:
        self.dropped = 0
        self._modulus, self._window = modulus, window
        self._memory: _Memory | None = None
        self._active_until_ns = 0
        self._last_count: int | None = None
        self._new_count = -2 * modulus  # of the last new frame
        self._new_ns = 0
        self._held: Samples | None = None

    def feed(self, samples: Samples) -> Samples:
        counts, now_ns = samples.table[:, COUNT], samples.table.item(-1, ARRIVAL)
        first = counts.item(0) - 1 if self._last_count is None else self._last_count
        self._last_count = counts.item(-1)
        in_order = (self._last_count - first - len(counts)) % self._modulus == 0
        if not in_order and self._repeats(counts, first):
            self._active_until_ns = now_ns + _ACTIVE_NS
        if self.is_idle(now_ns):
            return samples
        self._memory = memory = self._memory or _Memory(self._modulus)
        new = memory.learn(samples)
        if self._held is not None:
            new = np.concatenate([np.zeros(len(self._held), bool), new])
            samples, self._held = Samples.join([self._held, samples]), None
        counts, rows, decided = samples.table[:, COUNT], new.nonzero()[0], len(new)
        marks = np.concatenate([[self._new_count], counts.take(rows)])
        after_new = rows.item(-1) + 1 if len(rows) else 0
        if after_new:
            self._new_count, self._new_ns = (
                marks.item(-1),
                samples.table.item(after_new - 1, ARRIVAL),
            )
        if after_new < decided and now_ns - self._new_ns < _HOLD_NS:
            decided, self._held = after_new, samples[after_new:]
        # Only the frames before the last new one can be judged.
        old = (~new[:after_new]).nonzero()[0]
        before = old - np.arange(len(old))
        mark = marks.take(before)
        step = self._onward(marks.take(before + 1) - mark)
        place = self._onward(counts.take(old) - mark)
        outside = (step <= _FOLLOWING) & ((place == 0) | (place >= step))
        # One that is only a little behind, and whose count has not come lately, fills a hole.
        lately = memory.came_lately(samples.table[:decided]).take(old)
        # Where the new frames are shuffled as well, a copy is behind them and has just come.
        behind = place > self._modulus // 2
        is_copy = lately & behind | outside & (lately | (place < self._modulus - self._window))
        if len(copies := old[is_copy & (mark >= 0)]) == 0:
            return samples[:decided]
        self.dropped += int(np.count_nonzero(samples.column(FRAME_START).take(copies)))
        kept = np.ones(decided, bool)
        kept[copies] = False
        return samples[kept]

    def is_idle(self, now_ns: int) -> bool:
        return now_ns > self._active_until_ns and self._held is None

    def spares(self, before: int, last: int, repeats: int, count: int) -> bool:
        """Say whether so many samples would leave it idle, and if so take note of them.

        They follow the smpCnt `before`, end with `last`, and go back in only so many `repeats`.
        """
        if spared := before == self._last_count and repeats <= count // _RARELY:
            self._last_count = last
        return spared

    def flush(self) -> Samples | None:
        held, self._held = self._held, None
        return held

    def _onward(self, steps: Ints) -> Ints:
        """Return differences of two counts modulo the modulus, without a division."""
        steps += (steps >> 63) & self._modulus
        return steps

    def _repeats(self, counts: Ints, first: int) -> bool:
        """Say whether the counter stands still or goes back often enough to mean a second LAN."""
        back = self._onward(differences(counts, first) - 1) >= self._modulus // 2
        return int(np.count_nonzero(back)) > len(counts) // _RARELY


class _Memory:
    """For each smpCnt, when it last came and a hash of the data that it had in the last wraps."""

    def __init__(self, modulus: int) -> None:
        self._came_ns = np.zeros(modulus, np.int64)
        self._hashes = np.zeros((_REMEMBERED_WRAPS, modulus), np.uint32)
        self._oldest = np.zeros(modulus, np.uint8)  # which of its hashes is replaced next

    def learn(self, samples: Samples) -> NDArray[np.bool_]:
        """Return which samples have not been seen before, and remember them."""
        counts, hashes = samples.table[:, COUNT], _hashes(samples)
        keys = counts << 32 | hashes
        order = keys.argsort(kind="stable")
        keys = keys.take(order)
        rows = np.sort(order[np.concatenate([[True], keys[1:] != keys[:-1]])])
        rows = rows[
            np.logical_and.reduce(self._hashes.take(counts.take(rows), 1) != hashes.take(rows))
        ]
        counts = counts.take(rows)
        oldest = self._oldest.take(counts)
        self._hashes[oldest, counts] = hashes.take(rows)
        self._oldest[counts] = (oldest + 1) % _REMEMBERED_WRAPS
        new = np.zeros(len(hashes), bool)
        new[rows] = True
        return new

    def came_lately(self, table: Ints) -> NDArray[np.bool_]:
        """Return for each sample whether its count came within the last quarter of a second."""
        order = table[:, COUNT].argsort(kind="stable")
        counts, arrival_ns = table[:, COUNT].take(order), table[:, ARRIVAL].take(order)
        before_ns = self._came_ns.take(counts)
        np.copyto(before_ns[1:], arrival_ns[:-1], where=counts[1:] == counts[:-1])
        lately = np.empty(len(table), bool)
        lately[order] = arrival_ns - before_ns < SECOND // 4
        self._came_ns[counts] = arrival_ns
        return lately


def _hashes(samples: Samples) -> NDArray[np.uint32]:
    """Return a weighted sum of each sample's 32-bit words, the same if they are compact or not."""
    body = samples.body
    if not samples.quality:
        words = np.ascontiguousarray(body[:, : body.shape[1] // 4 * 4]).view(">u4")
        return words.astype(np.uint32) @ _weights(words.shape[1]) ^ np.uint32(1)
    weights = _weights(2 * body.shape[1])
    quality = np.frombuffer(samples.quality, ">u4").astype(np.uint32)[None] @ weights[1::2]
    hashes: NDArray[np.uint32] = (body.view(np.uint32) @ weights[::2] + quality) ^ np.uint32(1)
    return hashes


@lru_cache(maxsize=16)
def _weights(count: int) -> NDArray[np.uint32]:
    return np.cumprod(np.full(count, 0x9E3779B1, np.uint32), dtype=np.uint32)
