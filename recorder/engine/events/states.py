"""A stream of states, such as GOOSE, laid on the time axis of a file.

Each change shows from the first sample at or after it. A pulse that falls between two samples shows
in one, and the exact time of every change goes into the notes. So does a number that falls between
two samples. If a number does not fit the scale which its channel was given when the file began,
`has_misfit` asks for a `NumbersFile`.
"""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid
from recorder.engine.commands import Note
from recorder.engine.ring import Ring

#: The axis of a file that has no waveforms to lend it one.
OWN_GRID = Grid(Fraction(1000), clock="states")

#: What follows a source's name in the name of the stream of a `NumbersFile`.
NUMBERS = " numbers"

_MOST_CHANGES = 200
_MOST_NUMBER_NOTES = 50
#: A number fits its counts if they hold it to this share of its value.
_TOLERANCE = 1e-3


class States:
    """Reads as a ring on `grid` would. Ask for each stretch once, in order."""

    def __init__(self, ring: Ring, grid: Grid, data_type: DataType, trigger_ns: int) -> None:
        self.ring = ring
        #: Each with the index of its sample in place of a row.
        self.changes: list[Note] = []
        self.grid, self._trigger_ns = grid, trigger_ns
        self._shown: NDArray[np.bool_] | None = None
        self.has_misfit = False
        self._number_notes = 0
        # The numbers that were read, as the samples at which any changed and all their values then.
        self._changed_at: list[int] = []
        self._changed_to: list[NDArray[np.float64]] = []
        analog = ring.stream.analog
        if data_type != DataType.FLOAT32:
            holding = max(ring.index_at(trigger_ns + 1) - 1, ring.oldest.index)
            [peaks] = np.abs(ring.stream.to_values(ring.read(holding, holding + 1)[0].raw))
            analog = tuple(_in_counts(*each, data_type) for each in zip(analog, peaks, strict=True))
        self.stream = replace(ring.stream, analog=analog, data_type=data_type)

    @property
    def stop(self) -> int:
        return self.grid.index_at(self.ring.newest.time(-1) + 1)

    def changes_from(self, index: int) -> bool:
        """Say whether any state or number changes at or after a sample of the axis."""
        ring = self.ring
        first = max(ring.index_at(self.grid.time(index - 1) + 1) - 1, ring.oldest.index)
        blocks = ring.read(first, ring.newest.stop)
        states = np.vstack([np.hstack([block.status, block.raw]) for block in blocks])
        return bool((states != states[0]).any())

    def read(self, start: int, stop: int) -> list[Block]:
        ring, times_ns = self.ring, self.grid.times(start - 1, stop - start + 1)
        first = max(ring.index_at(int(times_ns[0]) + 1) - 1, ring.oldest.index)
        blocks = ring.read(first, max(ring.index_at(int(times_ns[-1]) + 1), first + 1))
        changed_ns = np.concatenate([block.times() for block in blocks])
        states = np.vstack([block.status for block in blocks])
        # Before the stream was heard its first state stands in, so that hearing it is no edge.
        holding = changed_ns.searchsorted(times_ns[1:], side="right") - 1
        status = states[holding.clip(0)]
        numbers = ring.stream.to_values(np.vstack([block.raw for block in blocks]))
        values = numbers[holding.clip(0)]
        values[holding < 0] = np.nan
        slots = times_ns.searchsorted(changed_ns) - 1
        before = states[0] if self._shown is None else self._shown
        for row, column in np.argwhere(np.diff(states, axis=0, prepend=states[:1])):
            if 0 <= (slot := int(slots[row])) < len(status):
                earlier = states[max(holding[slot - 1], 0) if slot else 0, column]
                if (
                    status[slot, column]
                    == earlier
                    == (status[slot - 1] if slot else before)[column]
                ):
                    status[slot, column] = not earlier
                name = self.stream.status[column].name
                self._note(start + slot, f"{name} became {states[row, column]:d}", changed_ns[row])
        self._keep(start, values)
        new = (np.diff(numbers, axis=0, prepend=np.nan) != 0) & np.isfinite(numbers)
        misfit = self._misfit(numbers)
        self.has_misfit |= bool(misfit[holding[holding >= 0]].any())
        inside = (slots >= 0) & (slots < len(status))
        passed = numbers != values[slots.clip(0, len(status) - 1)]
        noted = np.argwhere(new & (misfit | passed) & inside[:, None])
        for row, column in noted[: _MOST_NUMBER_NOTES - self._number_notes]:
            self._number_notes += 1
            how = "was briefly" if passed[row, column] else "left its channel's scale and became"
            what = f"{self.stream.analog[column].name} {how} {numbers[row, column]:.7g}"
            self._note(start + int(slots[row]), what, changed_ns[row])
        for block in blocks:
            if times_ns[0] < block.time(0) <= times_ns[-1]:
                at = self.grid.index_at(block.time(0))
                self.changes += [Note(at, f"{self.stream.source}: {text}") for text in block.notes]
        del self.changes[_MOST_CHANGES:]
        self._shown = status[-1]
        quality = max((block.quality for block in blocks), key=lambda each: each.code)
        raw, unusable = self.stream.to_counts(values)
        return [Block(self.stream, start, self.grid, raw, status, quality, unusable)]

    def numbers(self, start: int, stop: int) -> NDArray[np.float64]:
        """Return the numbers as sent, NaN where missing, of samples that have been read."""
        since = slice(
            bisect_right(self._changed_at, start) - 1, bisect_left(self._changed_at, stop)
        )
        holding = np.searchsorted(self._changed_at[since], np.arange(start, stop), side="right") - 1
        values: NDArray[np.float64] = np.array(self._changed_to[since])[holding]
        return values

    def _keep(self, start: int, values: NDArray[np.float64]) -> None:
        if self.stream.data_type == DataType.FLOAT32 or not values.size:
            return
        bits = np.vstack([*(self._changed_to[-1:] or values[:1]), values]).view(np.int64)
        changed = (bits[1:] != bits[:-1]).any(axis=1)
        changed[0] |= not self._changed_at
        self._changed_at += (start + np.flatnonzero(changed)).tolist()
        self._changed_to += list(values[changed])

    def _note(self, index: int, what: str, time_ns: int) -> None:
        after_s = (int(time_ns) - self._trigger_ns) / SECOND
        self.changes.append(
            Note(index, f"{self.stream.source}.{what} at {after_s:+.6f} s from the trigger")
        )

    def _misfit(self, numbers: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Mark each number that is too large for its counts, or too small for their size."""
        counts, unusable = self.stream.to_counts(numbers)
        error = np.abs(self.stream.to_values(counts) - numbers)
        misfit = unusable | (error > _TOLERANCE * np.abs(numbers))
        is_counted = self.stream.data_type != DataType.FLOAT32
        return np.asarray(misfit & np.isfinite(numbers) & is_counted)


def _in_counts(channel: AnalogChannel, peak: float, data_type: DataType) -> AnalogChannel:
    """Choose a power of ten for one count that leaves room for the number to grow in the record."""
    top = -MISSING[data_type] - 1
    # From nothing, a voltage in volts must still fit.
    room, least = (1000, 1000) if data_type == DataType.BINARY32 else (10, 100)
    needed = room * float(np.fmax(peak, least)) / top
    return replace(channel, a=10.0 ** int(np.ceil(np.log10(needed))), b=0, min=-top, max=top)
