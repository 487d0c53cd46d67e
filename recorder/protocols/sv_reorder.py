"""Puts numbered samples in order, once each.

A hole is waited for until a sample `window` places beyond it has come. That depends on the samples
alone, so a capture and the live wire give the same result.
"""

from collections import deque

import numpy as np

from recorder.protocols.packed import Bytes, Ints
from recorder.protocols.sv_batch import FRAME_START, Samples


class Reorderer:
    """`duplicates` and `late` count frames."""

    def __init__(self, window: int) -> None:
        self.window = window
        self.duplicates = 0
        self.late = 0
        self._next: int | None = None
        self._held: tuple[Ints, Samples] | None = None
        self._recent: deque[tuple[Ints, Bytes]] = deque()

    def first_conflict(self, index: Ints, data: Bytes) -> int:
        """Return the first row that repeats a number with other data, or the number of rows."""
        indices = np.concatenate([*(seen for seen, _ in self._recent), index])
        table = np.concatenate([*(rows for _, rows in self._recent), data])
        _, first, original = np.unique(indices, return_index=True, return_inverse=True)
        repeats = np.flatnonzero(first[original] != np.arange(len(indices)))
        conflicts = repeats[(table[repeats] != table[first[original[repeats]]]).any(axis=1)]
        return int(conflicts[0]) - (len(indices) - len(index)) if len(conflicts) else len(index)

    def add(self, index: Ints, samples: Samples, rising: bool) -> tuple[Ints, Samples]:
        """Take samples in order of arrival, and return those that need wait no longer.

        `rising` promises that each is beyond all before it.
        """
        if self._next is None:
            self._next = int(index.min())
        if not rising:
            index, samples = self._new_only(index, samples, self._next)
        if len(index):
            self._recent.append((index, samples.data))
        if self._held is not None:
            index = np.concatenate([self._held[0], index])
            samples = Samples.join([self._held[1], samples])
            if not rising:
                order = index.argsort()
                index, samples = index[order], samples[order]
        if len(index) == 0:
            return index, samples
        given_up = int(index[-1]) - self.window
        while self._recent[0][0][-1] < given_up:
            self._recent.popleft()
        ready = len(index)
        if index[-1] - self._next != len(index) - 1:
            awaited = (np.diff(index, prepend=self._next - 1) > 1) & (index > given_up)
            ready = int(awaited.argmax()) if awaited.any() else ready
        self._held = (index[ready:], samples[ready:]) if ready < len(index) else None
        if ready:
            self._next = int(index[ready - 1]) + 1
        return index[:ready], samples[:ready]

    def _new_only(self, index: Ints, samples: Samples, wanted: int) -> tuple[Ints, Samples]:
        frames = samples.meta[:, FRAME_START]
        unique, first = np.unique(index, return_index=True)
        seen = np.isin(unique, np.concatenate([index[:0], *(each for each, _ in self._recent)]))
        self.duplicates += int(frames.sum() - frames[first[~seen]].sum())
        self.late += int(frames[first[~seen & (unique < wanted)]].sum())
        new = first[~seen & (unique >= wanted)]
        return index[new], samples[new]

    def flush(self) -> tuple[Ints, Samples] | None:
        """Stop waiting for holes, and return what was behind them."""
        held, self._held = self._held, None
        if held is not None:
            self._next = int(held[0][-1]) + 1
        return held
