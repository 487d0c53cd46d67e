"""Blocks laid side by side as the rows of a binary DAT, and a list of the gaps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING, MISSING_STAMP, pack_status, row_dtype
from recorder.core.block import Block
from recorder.engine.commands import Layout, Rows

_PIECE_BYTES = 2 * 2**20
_MOST_GAPS = 200


@dataclass
class Gap:
    """Rows `first` to `last`, counted from 0, in which a source lacks a value."""

    source: str
    first: int
    last: int


class RowAssembler:
    """Give it the `Rows` of one file in order. Any that were skipped come out as missing."""

    def __init__(self, layout: Layout) -> None:
        self.rows = 0
        self.last_ns = layout.start_ns
        self.missing_samples = 0
        self.gaps: list[Gap] = []
        self.gaps_omitted = False
        # The stamps are microseconds in 32 bits, which last 71 minutes unless multiplied.
        self.timemult = 1
        while layout.longest_ns // (1000 * self.timemult) >= MISSING_STAMP - 1:
            self.timemult *= 10
        self._layout = layout
        self._marker = MISSING[layout.streams[0].data_type]
        self._analog_at = np.cumsum([0, *(len(s.analog) for s in layout.streams)]).tolist()
        self._status_at = np.cumsum([0, *(len(s.status) for s in layout.streams)]).tolist()
        self._state = np.zeros(self._status_at[-1] + len(layout.triggers), bool)
        self._state[: self._status_at[-1]] = [c.normal for s in layout.streams for c in s.status]
        self.dtype = row_dtype(layout.streams[0].data_type, self._analog_at[-1], len(self._state))
        self._last_gap: dict[int, Gap] = {}

    def assemble(self, command: Rows) -> Iterator[NDArray[np.void]]:
        """Yield the rows in pieces of bounded size."""
        step = max(_PIECE_BYTES // self.dtype.itemsize, 1)
        # Without a grid a skipped row has no time, so it can only be left out.
        first = self.rows if self._layout.grid else command.start
        for start in range(first, command.stop, step):
            yield self._piece(command, start, min(start + step, command.stop))

    def recount(self, rows: NDArray[np.void]) -> None:
        """Count the rows and gaps that an earlier run wrote."""
        absent = rows["analog"] == self._marker
        for member, (start, stop) in enumerate(pairwise(self._analog_at)):
            self._note_gaps(member, absent[:, start:stop].any(axis=1))
        self.rows += len(rows)
        grid, elapsed_ns = self._layout.grid, int(rows["stamp"][-1]) * 1000 * self.timemult
        first = self._layout.first_indices[0]
        self.last_ns = (
            grid.time(first + self.rows - 1) if grid else self._layout.start_ns + elapsed_ns
        )

    def _piece(self, command: Rows, start: int, stop: int) -> NDArray[np.void]:
        layout, count = self._layout, stop - start
        rows = np.empty(count, self.dtype)
        status = np.zeros((count, len(self._state)), bool)
        analog = rows["analog"]
        for member, first in enumerate(layout.first_indices):
            self._place(member, command.blocks[member], first + start, analog, status)
        for trigger, on, off in command.states:
            status[max(on - start, 0) : max(off - start, 0), self._status_at[-1] + trigger] = True
        pack_status(rows, status)
        if layout.grid:
            times_ns = layout.grid.times(layout.first_indices[0] + start, count)
        else:
            first = layout.first_indices[-1]
            blocks = (block.cut(first + start, first + stop) for block in command.blocks[-1])
            times_ns = np.concatenate([block.times() for block in blocks])
        unit_ns = 1000 * self.timemult
        rows["number"] = np.arange(self.rows + 1, self.rows + count + 1)
        rows["stamp"] = (times_ns - layout.start_ns + unit_ns // 2) // unit_ns
        self.rows, self.last_ns, self._state = self.rows + count, int(times_ns[-1]), status[-1]
        return rows

    def _place(
        self, member: int, blocks: list[Block], first: int, analog: np.ndarray, status: np.ndarray
    ) -> None:
        analog = analog[:, self._analog_at[member] : self._analog_at[member + 1]]
        columns = slice(self._status_at[member], self._status_at[member + 1])
        status, held = status[:, columns], self._state[columns]
        count, filled = len(status), 0
        missing = np.zeros(count, bool)
        for block in blocks:
            start, stop = max(block.index - first, 0), min(block.stop - first, count)
            if start >= stop:
                continue
            if start > filled:
                # COMTRADE cannot mark a status as missing, so it stays as it was.
                analog[filled:start], status[filled:start] = self._marker, held
                missing[filled:start] = True
            own = slice(first + start - block.index, first + stop - block.index)
            raw, states = block.raw[own], block.status[own]
            filled, held = stop, states[-1]
            _copy_rows(analog[start:stop], raw)
            if states.strides[0] or np.count_nonzero(held):  # else one row of zeros stands for all
                status[start:stop] = states
            if block.unusable is not None:
                missing[start:stop] = (raw == self._marker).any(axis=1)
        if filled < count:
            analog[filled:], status[filled:], missing[filled:] = self._marker, held, True
        if np.count_nonzero(missing):
            self._note_gaps(member, missing)

    def _note_gaps(self, member: int, missing: NDArray[np.bool_]) -> None:
        if self._layout.streams[member].derived:
            return
        self.missing_samples += int(missing.sum())
        edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)) + self.rows
        for start, stop in edges.reshape(-1, 2).tolist():
            if member in self._last_gap and self._last_gap[member].last == start - 1:
                self._last_gap[member].last = stop - 1
            elif len(self.gaps) < _MOST_GAPS:
                self._last_gap[member] = Gap(self._layout.streams[member].source, start, stop - 1)
                self.gaps.append(self._last_gap[member])
            else:
                self.gaps_omitted = True
                break


def _copy_rows(target: np.ndarray, source: np.ndarray) -> None:
    """Copy each row as one item where that can be done, which is three times as quick."""
    if source.dtype == target.dtype and source.flags.c_contiguous and source.size:
        row = f"V{source.shape[1] * source.itemsize}"
        target, source = target.view(row), source.view(row)
    target[...] = source
