"""Puts numbered samples in order, once each.

A hole is waited for until a sample `window` places beyond it has come. That depends on the samples
alone, so a capture and the live wire give the same result.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.packed import Ints, first_true, highest, lowest
from recorder.protocols.sv.samples import FRAME_START, Samples

Numbered = tuple[Ints, Samples]


class Reorderer:
    """`duplicates` and `late` count frames."""

    def __init__(self, window: int) -> None:
        self.window = window
        self.duplicates = 0
        self.late = 0
        self._next: int | None = None
        self._held: Numbered | None = None
        self._recent: deque[Numbered] = deque()

    def add(self, index: Ints, samples: Samples, behind: Ints) -> tuple[int, Numbered]:
        """Take samples in order of arrival, up to one that repeats a number with other data.

        `behind` lists the rows that are not beyond all before them. Returns how many were taken,
        and the samples that need wait no longer.
        """
        taken = len(index)
        if len(behind):
            repeats, conflict = self._repeats(index, samples, behind)
            if conflict == 0:
                return 0, (index[:0], samples[:0])
            if conflict < taken:
                return self.add(index[:conflict], samples[:conflict], behind[behind < conflict])
        if self._next is None:
            self._next = lowest(index)
        if len(behind):
            frames = samples.column(FRAME_START)[behind]
            late = ~repeats & (index[behind] < self._next)
            self.duplicates += int(np.count_nonzero(frames[repeats]))
            self.late += int(np.count_nonzero(frames[late]))
            kept = np.ones(taken, bool)
            kept[behind] = fills = ~(repeats | late)
            rows = kept.nonzero()[0]
            if np.count_nonzero(fills):
                rows = rows[index[rows].argsort(kind="stable")]
            index, samples = index[rows], samples[rows]
        return taken, self.release(index, samples)

    def has_copy(self, index: Ints, samples: Samples) -> bool:
        """Say whether any of these samples has come before, ahead of the first that conflicts."""
        repeats, conflict = self._repeats(index, samples, np.arange(len(index)))
        return bool(repeats[:conflict].any())

    def _repeats(
        self, index: Ints, samples: Samples, behind: Ints
    ) -> tuple[NDArray[np.bool_], int]:
        """Mark which of the rows behind came before. Find the first whose data then differed."""
        numbers = index[behind]
        ahead = np.ones(len(index), bool)
        ahead[behind] = False
        rows = ahead.nonzero()[0]
        repeats, differs = np.zeros((2, len(behind)), bool)
        least, most = lowest(numbers), highest(numbers)
        earlier = [(seen, table, None) for seen, table in self._recent]
        for seen, table, places in [*earlier, (index[rows], samples, rows)]:
            if len(seen) and seen[0] <= most and seen[-1] >= least:
                at = np.minimum(seen.searchsorted(numbers), len(seen) - 1)
                found = seen[at] == numbers
                repeats |= found
                at = at if places is None else places[at]
                differs |= found & table.differ(at, samples, behind)
        if len(new := (~repeats).nonzero()[0]) > 1:
            _, first, original = np.unique(numbers[new], return_index=True, return_inverse=True)
            repeats[new] = new[first[original]] != new
            differs[new] = samples.differ(behind[new[first[original]]], samples, behind[new])
        conflict = first_true(differs)
        return repeats, int(behind[conflict]) if conflict < len(behind) else len(index)

    def release(self, index: Ints, samples: Samples) -> Numbered:
        """Take new samples in order of number, and return those that need wait no longer."""
        wanted = self._next or 0
        if len(index):
            self._recent.append((index, samples))
        if self._held is not None:
            fills = len(index) and index.item(0) < self._held[0].item(-1)
            index = np.concatenate([self._held[0], index])
            samples = Samples.join([self._held[1], samples])
            if fills:
                order = index.argsort(kind="stable")
                index, samples = index[order], samples[order]
        if len(index) == 0:
            return index, samples
        newest = index.item(-1)
        given_up = newest - self.window
        while self._recent[0][0].item(-1) < given_up:
            self._recent.popleft()
        ready, self._held = len(index), None
        if newest - wanted != ready - 1:
            young = int(index.searchsorted(given_up, side="right"))
            expected = index.item(young - 1) + 1 if young else wanted
            ready = young + first_true(
                index[young:] != np.arange(expected, expected + ready - young)
            )
        if ready:
            self._next = index.item(ready - 1) + 1
        if ready == len(index):
            return index, samples
        self._held = index[ready:], samples[ready:]
        return index[:ready], samples[:ready]

    def flush(self) -> Numbered | None:
        """Stop waiting for holes, and return what was behind them."""
        held, self._held = self._held, None
        if held is not None:
            self._next = int(held[0][-1]) + 1
        return held
