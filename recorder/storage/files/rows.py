"""Blocks laid side by side as the rows of a binary DAT, and a list of the gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING, MISSING_STAMP, row_dtype
from recorder.core import SECOND
from recorder.core.block import Block
from recorder.engine.commands import Layout, Rows

_PIECE_BYTES = 2 * 2**20
_MOST_GAPS = 200
_MOST_TOGETHER = 500
#: With a rate's denominator up to this, the times of a piece's rows fit 64 bits.
_SIMPLE_RATE = 10_000


Ints = NDArray[np.int64]


@dataclass
class Gap:
    """Rows `first` to `last`, counted from 0, in which a source lacks a value."""

    source: str
    first: int
    last: int


class RowAssembler:
    """Give it the `Rows` of one file in order. Any that were skipped come out as missing.

    A command may be given again, and then yields only what it had not yet.
    """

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
        states = self._status_at[-1] + len(layout.triggers)
        self.dtype = row_dtype(layout.streams[0].data_type, self._analog_at[-1], states)
        #: The last row's status, filled up to whole words.
        self._state = np.zeros(8 * self.dtype["status"].itemsize, bool)
        self._state[: self._status_at[-1]] = [c.normal for s in layout.streams for c in s.status]
        self._last_gap: dict[int, Gap] = {}
        self._taken = 0  # of the commands' rows. Without a grid, the file may have fewer.
        #: What files must have in common to be assembled together; None if this one cannot be.
        self._shape: tuple[object, ...] | None = None
        if layout.grid and len(layout.streams) == 1 and not layout.triggers:
            per, seconds = layout.grid.rate_hz.as_integer_ratio()
            if seconds <= _SIMPLE_RATE:
                self._shape = (
                    per,
                    seconds,
                    self.timemult,
                    states,
                    self.dtype.itemsize,
                    self._marker,
                )

    def assemble(self, command: Rows) -> Iterator[NDArray[np.void]]:
        """Yield the rows in pieces of bounded size."""
        step = max(_PIECE_BYTES // self.dtype.itemsize, 1)
        # Without a grid a skipped row has no time, so it can only be left out.
        first = self.rows if self._layout.grid else max(command.start, self._taken)
        for start in range(first, command.stop, step):
            yield self._piece(
                command.blocks, command.states, start, min(start + step, command.stop)
            )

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

    def rejoin(
        self, first_kept: int, kept: list[NDArray[np.void]], old: "RowAssembler"
    ) -> list[NDArray[np.void]]:
        """Take the place of `old`, whose rows from here up to those that were `kept` are lost.

        Return the rows that follow now: missing ones, if there is a grid, and then those kept.
        """
        pieces = []
        if self._layout.grid:
            pieces.append(self._piece([[]] * len(self._layout.streams), [], self.rows, first_kept))
        for rows in map(np.copy, kept):
            rows["number"] = np.arange(self.rows + 1, self.rows + len(rows) + 1)
            self.recount(rows)
            pieces.append(rows)
        self._state, self._taken, self.last_ns = old._state, old._taken, old.last_ns
        return pieces

    def _piece(
        self,
        blocks: Sequence[list[Block]],
        states: list[tuple[int, int, int]],
        start: int,
        stop: int,
    ) -> NDArray[np.void]:
        layout, count = self._layout, stop - start
        rows = np.empty(count, self.dtype)
        status = np.zeros((count, len(self._state)), bool)
        analog = rows["analog"]
        for member, first in enumerate(layout.first_indices):
            self._place(member, blocks[member], first + start, analog, status)
        for trigger, on, off in states:
            status[max(on - start, 0) : max(off - start, 0), self._status_at[-1] + trigger] = True
        if layout.grid:
            times_ns = layout.grid.times(layout.first_indices[0] + start, count)
        else:
            first = layout.first_indices[-1]
            times_ns = np.concatenate(
                [b.cut(first + start, first + stop).times() for b in blocks[-1]]
            )
        rows["number"] = np.arange(self.rows + 1, self.rows + count + 1)
        self._fill(rows, times_ns - layout.start_ns, status)
        self.rows, self._taken = self.rows + count, stop
        self.last_ns, self._state = int(times_ns[-1]), status[-1].copy()
        return rows

    def _fill(self, rows: NDArray[np.void], elapsed_ns: Ints, status: NDArray[np.bool_]) -> None:
        unit_ns = 1000 * self.timemult
        rows["stamp"] = (elapsed_ns + unit_ns // 2) // unit_ns
        _copy_rows(rows["status"], np.packbits(status, bitorder="little").reshape(len(rows), -1))

    def _is_whole(self, command: Rows) -> bool:
        """Say whether a command's blocks are just the next rows, with no value missing."""
        first = self._layout.first_indices[0]
        index = first + self.rows
        for block in command.blocks[0]:
            if block.index != index or block.unusable is not None:
                return False
            index += len(block.raw)
        return index == first + command.stop and 0 < command.stop - self.rows <= _MOST_TOGETHER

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


def assemble_together(work: Sequence[tuple[RowAssembler, Rows]]) -> dict[RowAssembler, bytes]:
    """Return what `assemble` would yield, for the files whose commands have nothing odd.

    Those of one shape are assembled as one array. If this fails, no file has been changed.
    """
    groups: dict[object, list[tuple[RowAssembler, Rows]]] = {}
    for each in work:
        if each[0]._shape and each[0]._is_whole(each[1]):
            groups.setdefault(each[0]._shape, []).append(each)
    made = {}
    for group, results in [(group, _assemble_alike(group)) for group in groups.values()]:
        for (data, command), (rows, elapsed_ns, state) in zip(group, results, strict=True):
            made[data], data.rows, data._taken = rows, command.stop, command.stop
            data.last_ns, data._state = data._layout.start_ns + elapsed_ns, state
    return made


def _assemble_alike(
    work: list[tuple[RowAssembler, Rows]],
) -> Iterator[tuple[bytes, int, NDArray[np.bool_]]]:
    """Return each file's rows, and the time since its start and the status in the last of them."""
    lead = work[0][0]
    assert lead._layout.grid is not None
    per, seconds = lead._layout.grid.rate_hz.as_integer_ratio()
    step, blocks, counts, firsts = seconds * SECOND, [], [], []
    for data, command in work:
        layout, grid = data._layout, data._layout.grid
        assert grid is not None
        # The time of the first row, as `Grid.time` has it, and the remainder of its division.
        whole_ns, part = divmod((layout.first_indices[0] + data.rows - grid.origin) * step, per)
        firsts.append((data.rows + 1, grid.origin_ns + whole_ns - layout.start_ns, part))
        counts.append(command.stop - data.rows)
        blocks += command.blocks[0]
    edges = [0, *accumulate(counts)]
    numbers, first_ns, parts = np.repeat(np.array(firsts, np.int64).T, counts, axis=1)
    within = np.arange(edges[-1], dtype=np.int64) - np.repeat(edges[:-1], counts)
    elapsed_ns = first_ns + (parts + within * step) // per

    rows = np.empty(edges[-1], lead.dtype)
    rows["number"] = numbers + within
    _copy_rows(rows["analog"], np.concatenate([block.raw for block in blocks]))
    status = np.zeros((len(rows), len(lead._state)), bool)
    np.concatenate([block.status for block in blocks], out=status[:, : lead._status_at[1]])
    lead._fill(rows, elapsed_ns, status)

    packed, width, lasts = rows.view("u1").data, rows.itemsize, np.array(edges[1:]) - 1
    pieces = [packed[start * width : stop * width].tobytes() for start, stop in pairwise(edges)]
    return zip(pieces, elapsed_ns[lasts].tolist(), status[lasts], strict=True)


def _copy_rows(target: np.ndarray, source: np.ndarray) -> None:
    """Copy each row as one item where that can be done, which is three times as quick."""
    if source.dtype == target.dtype and source.flags.c_contiguous and source.size:
        row = f"V{source.shape[1] * source.itemsize}"
        target, source = target.view(row), source.view(row)
    target[...] = source
