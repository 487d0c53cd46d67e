"""Transforms: streams that are computed from the blocks of another.

A `Transform` is made for one stream, and gives blocks of a new one. Triggers, records and the
archive treat those like any other. `TransformRunner` makes a new transform whenever the source's
stream is replaced. Derived channels and trends are here; to add one that is configured as a source,
see docs/extending.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import Any

from recorder.core.block import Block, Stream

#: Where transforms put the work that they share in one poll, each kind under a key of its own.
Batch = dict[Hashable, Any]


class Transform(ABC):
    """Give it every block of one stream, the first included."""

    @abstractmethod
    def feed(self, block: Block) -> list[Block]:
        """Return the new stream's blocks that this one completes."""

    def submit(self, block: Block, batch: Batch) -> Iterable[Block]:
        """Do as `feed` does. The result is not read until every block of the poll is submitted.

        So a transform can add its work to `batch`, and have that of many streams done at once.
        """
        return self.feed(block)

    def flush(self) -> list[Block]:
        """Return what is still held back, because the input has ended or fallen silent."""
        return []


class TransformRunner:
    """`make` is given the first block of each stream, and returns None if it has no use for it.

    The new stream ends with its input. If the input's last block completes no rows, a block
    without rows says so.
    """

    def __init__(self, make: Callable[[Block], Transform | None]) -> None:
        self._make = make
        self._stream: Stream | None = None
        self.transform: Transform | None = None
        #: What each block that was submitted gives, and whether the stream ends with that.
        self._submitted: list[tuple[Iterable[Block], bool]] = []
        self._newest: Block | None = None

    def submit(self, block: Block, batch: Batch) -> None:
        if len(block) and block.stream is not self._stream:
            self.flush()
            self._stream, self.transform = block.stream, None
            self.transform = self._make(block)
        if len(block) and self.transform:
            self._submitted.append((self.transform.submit(block, batch), False))
        if block.last:
            self.flush(is_last=True)

    def flush(self, is_last: bool = False) -> None:
        self._submitted.append((self.transform.flush() if self.transform else (), is_last))

    def collect(self) -> list[Block]:
        """Return the blocks that all calls of `submit` and `flush` since the last have given."""
        submitted, self._submitted = self._submitted, []
        made: list[Block] = []
        for blocks, is_last in submitted:
            made += blocks
            newest = self._newest = made[-1] if made else self._newest
            if is_last and newest is not None and not newest.last:
                ending = made.pop() if made else newest.cut(newest.stop, newest.stop)
                self._newest = replace(ending, last=True)
                made.append(self._newest)
        return made
