"""A file of floats for the numbers of a stream of states that do not fit a file of integer counts.

The counts of a file have one size, fixed before its first row. Once a number is lost to that size,
all the stream's numbers get a second file, with the very rows and times of the first.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from recorder.comtrade.model import DataType
from recorder.core.block import Block
from recorder.engine.commands import End, Layout, Note, Rows
from recorder.engine.events.states import NUMBERS, States

_ROWS_AT_ONCE = 1 << 16


class NumbersFile:
    """Follows the file of `layout`, in which `states` has the index `first` in the first row."""

    def __init__(self, layout: Layout, states: States, first: int) -> None:
        own = states.ring.stream
        prefix = "" if own.keeps_names else f"{own.source}."
        self._stream = replace(
            own,
            source=own.source + NUMBERS,
            analog=tuple(replace(c, name=prefix + c.name) for c in own.analog),
            status=(),
            data_type=DataType.FLOAT32,
            keeps_names=True,
        )
        self.layout = replace(layout, streams=(self._stream,), first_indices=(first,), triggers=())
        self._states, self._first, self._rows = states, first, 0

    def advance(self, so_far: End) -> Iterator[Rows]:
        """Yield the rows that this file lacks of those that the other has so far."""
        grid = self._states.grid
        while (start := self._rows) < so_far.rows:
            self._rows = stop = min(start + _ROWS_AT_ONCE, so_far.rows)
            values = self._states.numbers(self._first + start, self._first + stop)
            raw, unusable = self._stream.to_counts(values)
            status = np.zeros((len(raw), 0), bool)
            block = Block(
                self._stream, self._first + start, grid, raw, status, so_far.quality, unusable
            )
            yield Rows(self.layout, start, stop, ([block],), [], self.end(so_far))

    def end(self, other: End) -> End:
        """Return this file's end, given that of the other."""
        source = self._states.stream.source
        note = Note(0, f"{source}: these are its numbers as sent, which the other file cannot hold")
        return replace(other, layout=self.layout, rows=self._rows, notes=(note,))
