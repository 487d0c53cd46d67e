"""Transforms: streams that are computed from the blocks of another.

A `Transform` is made for one stream, and gives blocks of a new one. Triggers, records and the
archive treat those like any other. `TransformRunner` makes a new transform whenever the source's
stream is replaced. Derived channels and trends are here; to add one that is configured as a source,
see docs/extending.md.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

from recorder.core.block import Block, Stream


class Transform(ABC):
    """Give it every block of one stream, the first included."""

    @abstractmethod
    def feed(self, block: Block) -> list[Block]:
        """Return the new stream's blocks that this one completes."""

    def flush(self) -> list[Block]:
        """Return what is still held back, because the input has ended or fallen silent."""
        return []


class TransformRunner:
    """`make` is given the first block of each stream, and returns None if it has no use for it."""

    def __init__(self, make: Callable[[Block], Transform | None]) -> None:
        self._make = make
        self._stream: Stream | None = None
        self.transform: Transform | None = None

    def feed(self, block: Block) -> list[Block]:
        made = []
        if block.stream is not self._stream:
            made, self._stream, self.transform = self.flush(), block.stream, None
            self.transform = self._make(block)
        made += self.transform.feed(block) if self.transform else []
        if block.last and (made := made + self.flush()):
            made[-1] = replace(made[-1], last=True)
        return made

    def flush(self) -> list[Block]:
        return self.transform.flush() if self.transform else []
