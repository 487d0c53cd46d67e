"""The recent samples of a stream, and the weighted sums of those around each report's instant.

Report number k is at k / rate seconds on the continuous scale, whose seconds are those of UTC.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recorder.core import SECOND
from recorder.core.block import Block, Grid
from recorder.core.errors import RecorderError
from recorder.dsp.arrays import Floats
from recorder.dsp.synchrophasor import ROWS, Window, weights
from recorder.engine.ring import SMALLEST_STEP_NS

#: Samples further apart than this, in cycles, show no wave.
_LONGEST_STEP = 0.26
_MOST_SAMPLES = 2**20


class Place(NamedTuple):
    """A report's samples by their indices. `weights` is None if some of them are not there."""

    start: int
    stop: int
    weights: Floats | None
    #: How much later the report's instant is than time 0 of the weights.
    later_s: float


class Windows(ABC):
    """Holds the newest unbroken run of samples, a row each, from index `start` up to `stop`."""

    def __init__(self, window: Window, nominal_hz: float, rate_hz: int) -> None:
        self._window, self._nominal_hz, self._rate_hz = window, nominal_hz, rate_hz
        self.start = self.stop = 0
        self.table: Floats = np.empty((0, 0))

    def runs(self, block: Block) -> list[Block]:
        """Cut a block wherever no window can reach across."""
        return [block]

    def add(self, block: Block, width: int) -> Floats:
        """Make room for a run, and return its rows for the caller to fill."""
        kept = self.stop - self.start if block.index == self.stop else 0
        table = np.empty((kept + len(block), width))
        if kept:
            table[:kept] = self.table
        self.table, self.start, self.stop = table, block.index - kept, block.stop
        return table[kept:]

    def drop_before(self, index: int) -> None:
        count = min(max(index - self.start, 0), len(self.table))
        self.table, self.start = self.table[count:], self.start + count

    def sums(self, places: list[Place]) -> Floats:
        """Return the weighted sums as (reports, columns, weights), NaN where samples lack."""
        sums = np.empty((len(places), self.table.shape[1], ROWS))
        for row, (start, stop, found, _) in zip(sums, places, strict=True):
            if found is None:
                row[:] = np.nan
            else:
                np.matmul(self.table[start - self.start : stop - self.start].T, found.T, out=row)
        return sums

    @abstractmethod
    def place(self, number: int) -> Place | None:
        """Return where a report's samples are, or None if the last of them is still to come."""

    @abstractmethod
    def oldest_needed(self, number: int) -> int:
        """Return the first sample that this report or a later one may need."""


class EvenWindows(Windows):
    """One set of weights serves every report: it is centred on the nearest sample."""

    _grid: Grid | None = None
    _half = _step = _first = _per = 0

    def add(self, block: Block, width: int) -> Floats:
        if (grid := block.grid) and grid is not self._grid:
            self._grid, self._samples_hz = grid, float(grid.rate_hz)
            self._weights = _even_weights(self._window, self._samples_hz, self._nominal_hz)
            self._half = self._weights.shape[1] // 2
            # Report k is at sample (k * step + first) / per, to which a half is added for rounding.
            samples, seconds = grid.rate_hz.as_integer_ratio()
            self._step, self._per = 2 * SECOND * samples, 2 * SECOND * self._rate_hz * seconds
            self._first = grid.origin * self._per + self._per // 2
            self._first -= 2 * grid.origin_ns * self._rate_hz * samples
        return super().add(block, width)

    def place(self, number: int) -> Place | None:
        centre, rest = divmod(number * self._step + self._first, self._per)
        start, stop = centre - self._half, centre + self._half + 1
        if stop > self.stop:
            return None
        later_s = (rest / self._per - 0.5) / self._samples_hz
        return Place(start, stop, self._weights if start >= self.start else None, later_s)

    def sums(self, places: list[Place]) -> Floats:
        """Where reports are a whole number of samples apart, one product gives them all."""
        hop, rest = divmod(self._step, self._per)
        if rest or places[0].weights is None:
            return super().sums(places)
        table = self.table[places[0].start - self.start :]
        row, number = table.strides
        shape = len(places), table.shape[1], 2 * self._half + 1
        windows = np.ndarray(shape, table.dtype, table, strides=(hop * row, number, row))
        return np.asarray(windows @ self._weights.T)

    def oldest_needed(self, number: int) -> int:
        # A correction of the grid may yet move the window back, and a step by half a report.
        spare = int(self._samples_hz * max(SMALLEST_STEP_NS / SECOND, 0.5 / self._rate_hz)) + 2
        return (number * self._step + self._first) // self._per - self._half - spare


@lru_cache(maxsize=8)
def _even_weights(window: Window, samples_hz: float, nominal_hz: float) -> Floats:
    half = int(window.length_s * samples_hz / 2)
    if samples_hz * _LONGEST_STEP < nominal_hz or 2 * half > _MOST_SAMPLES:
        raise RecorderError(
            f"phasors need from {4 * nominal_hz:g} to {_MOST_SAMPLES / window.length_s:.0f} "
            f"samples a second here, and the input has {samples_hz:g}."
        )
    return weights(window, np.arange(-half, half + 1) / samples_hz, nominal_hz)


class UnevenWindows(Windows):
    """For a record with several rates, or only time stamps. Each report has weights of its own."""

    def __init__(self, window: Window, nominal_hz: float, rate_hz: int) -> None:
        super().__init__(window, nominal_hz, rate_hz)
        self._half_ns = round(window.length_s * SECOND / 2)
        self._longest_ns = round(_LONGEST_STEP * SECOND / nominal_hz)
        self._times_ns = np.empty(0, np.int64)

    def runs(self, block: Block) -> list[Block]:
        breaks = np.flatnonzero(np.diff(block.times()) > self._longest_ns) + 1
        edges = [block.index + row for row in (0, *breaks.tolist(), len(block))]
        return [block.cut(start, stop) for start, stop in pairwise(edges)]

    def add(self, block: Block, width: int) -> Floats:
        before = self._times_ns
        if len(before) and not 0 <= block.time(0) - int(before[-1]) <= self._longest_ns:
            self.start = self.stop
        rows = super().add(block, width)
        self._times_ns = np.concatenate([before, block.times()])[-len(self.table) :]
        return rows

    def drop_before(self, index: int) -> None:
        super().drop_before(index)
        self._times_ns = self._times_ns[-len(self.table) :]

    def place(self, number: int) -> Place | None:
        at_ns, times_ns = number * SECOND // self._rate_hz, self._times_ns
        if times_ns[-1] < at_ns + self._half_ns:
            return None
        first, last = times_ns.searchsorted([at_ns - self._half_ns + 1, at_ns + self._half_ns])
        seconds = (times_ns[first:last] - at_ns) / SECOND
        found = weights(self._window, seconds, self._nominal_hz) if first else None
        return Place(self.start + int(first), self.start + int(last), found, 0.0)

    def oldest_needed(self, number: int) -> int:
        from_ns = number * SECOND // self._rate_hz - self._half_ns
        return self.start + int(self._times_ns.searchsorted(from_ns)) - 1
