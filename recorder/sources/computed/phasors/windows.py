"""The recent samples of a stream, and the weighted sums of those around each report's instant.

Report number k is at k / rate seconds on the continuous scale, whose seconds are those of UTC.

Each report has a matrix product of its own, whose shape is fixed by the window. BLAS adds in an
order that follows the shape, so one product over a whole block would make the last digits depend on
how the input is cut. It would be no faster either.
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
from recorder.dsp.synchrophasor import MEAN_ROW, ROWS, Window, weights
from recorder.engine.measures.sets import selection
from recorder.engine.ring import SMALLEST_STEP_NS
from recorder.sources.computed.phasors.layout import Layout

#: Samples further apart than this, in cycles, show no wave.
_LONGEST_STEP = 0.26
_MOST_SAMPLES = 2**20


class Place(NamedTuple):
    """A run of reports from `number` on, whose windows are `hop` samples apart.

    The first has the samples from index `start` up to `stop`. `weights` has a row for each of
    them, and is None if some samples are not there.
    """

    number: int
    reports: int
    hop: int
    start: int
    stop: int
    weights: Floats | None
    #: How much later a report's instant is than time 0 of the weights.
    later_s: float


class Sums(NamedTuple):
    """The weighted sums of counts for a run of reports, NaN where samples lack."""

    #: (reports, columns of the table, weights)
    samples: Floats
    #: The mean squares, as (reports, reference channels).
    squares: Floats


class Windows(ABC):
    """Holds the newest unbroken run of samples, a row each, from index `start` up to `stop`.

    The table has the counts of each channel, without offset, since a constant has no phasor. For a
    converter, a last column is 0, or NaN where it clipped. The sums carry that to every report
    that it touches.
    """

    def __init__(self, layout: Layout) -> None:
        self._window, self._nominal_hz = layout.window, layout.stream.frequency_hz
        self._rate_hz, self._clip_flags = int(layout.configuration.rate_hz), list(layout.clip_flags)
        self._columns, self._reference = selection(layout.columns), selection(layout.reference)
        self._channels, self._phases = len(layout.columns), len(layout.reference)
        self.start = self.stop = 0
        self.table: Floats = np.empty((0, self._channels + bool(self._clip_flags)))

    def runs(self, block: Block) -> list[Block]:
        """Cut a block wherever no window can reach across."""
        return [block]

    def add(self, block: Block) -> None:
        raw, index = block.raw, block.index
        kept = self.stop - self.start if index == self.stop else 0
        table = np.empty((kept + len(raw), self.table.shape[1]))
        table[:kept] = self.table[:kept]
        table[kept:, : self._channels] = raw[:, self._columns]
        if block.unusable is not None:
            table[kept:, : self._channels][block.unusable[:, self._columns]] = np.nan
        if self._clip_flags:
            table[kept:, -1] = np.where(block.status[:, self._clip_flags].any(axis=1), np.nan, 0)
        self.table, self.start, self.stop = table, index - kept, index + len(raw)

    def drop_before(self, index: int) -> None:
        count = min(max(index - self.start, 0), len(self.table))
        # A copy, so that the next stream's table takes this memory while it is in the cache.
        self.table, self.start = self.table[count:].copy(), self.start + count

    def sums(self, place: Place) -> Sums:
        _, reports, hop, start, stop, weights, _ = place
        width, length = self.table.shape[1], stop - start
        if weights is None:
            shapes = (reports, width, ROWS), (reports, self._phases)
            return Sums(*(np.full(shape, np.nan) for shape in shapes))
        table = self.table[start - self.start : stop - self.start + (reports - 1) * hop]
        squares = table.T[self._reference].copy()
        squares *= squares
        (row, item), phase = table.strides, squares.strides[0]
        of_samples = np.ndarray((reports, width, length), float, table, 0, (hop * row, item, row))
        of_squares = np.ndarray(
            (reports, self._phases, length), float, squares, 0, (hop * item, phase, item)
        )
        return Sums(of_samples @ weights, np.vecdot(of_squares, weights[:, MEAN_ROW].copy()))

    @abstractmethod
    def place(self, number: int) -> Place | None:
        """Return a run that begins with this report, or None if its last sample is to come."""

    @abstractmethod
    def oldest_needed(self, number: int) -> int:
        """Return the first sample that this report or a later one may need."""


class EvenWindows(Windows):
    """One set of weights serves every report: it is centred on the nearest sample."""

    _grid: Grid | None = None
    _half = _spare = _step = _first = _per = 0

    def add(self, block: Block) -> None:
        if (grid := block.grid) and grid != self._grid:
            self._grid, self._samples_hz = grid, float(grid.rate_hz)
            self._weights = _even_weights(self._window, self._samples_hz, self._nominal_hz)
            self._half = len(self._weights) // 2
            # A correction of the grid may yet move a window back, and a step by half a report.
            spare_s = max(SMALLEST_STEP_NS / SECOND, 0.5 / self._rate_hz)
            self._spare = int(self._samples_hz * spare_s) + 2
            # Report k is at sample (k * step + first) / per, to which a half is added for rounding.
            samples, seconds = grid.rate_hz.as_integer_ratio()
            self._step, self._per = 2 * SECOND * samples, 2 * SECOND * self._rate_hz * seconds
            self._first = grid.origin * self._per + self._per // 2
            self._first -= 2 * grid.origin_ns * self._rate_hz * samples
        super().add(block)

    def place(self, number: int) -> Place | None:
        centre, rest = divmod(number * self._step + self._first, self._per)
        start, stop = centre - self._half, centre + self._half + 1
        if stop > self.stop:
            return None
        is_whole, later_s = start >= self.start, (rest / self._per - 0.5) / self._samples_hz
        hop, fraction = divmod(self._step, self._per)
        # Where reports are a whole number of samples apart, all that can be made are one run.
        reports = (self.stop - stop) // hop + 1 if is_whole and not fraction else 1
        return Place(
            number, reports, hop, start, stop, self._weights if is_whole else None, later_s
        )

    def oldest_needed(self, number: int) -> int:
        return (number * self._step + self._first) // self._per - self._half - self._spare


@lru_cache(maxsize=8)
def _even_weights(window: Window, samples_hz: float, nominal_hz: float) -> Floats:
    half = int(window.length_s * samples_hz / 2)
    if samples_hz * _LONGEST_STEP < nominal_hz or 2 * half > _MOST_SAMPLES:
        raise RecorderError(
            f"phasors need from {4 * nominal_hz:g} to {_MOST_SAMPLES / window.length_s:.0f} "
            f"samples a second here, and the input has {samples_hz:g}."
        )
    return weights(window, np.arange(-half, half + 1) / samples_hz, nominal_hz).T.copy()


class UnevenWindows(Windows):
    """For a record with several rates, or only time stamps. Each report has weights of its own."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._half_ns = round(self._window.length_s * SECOND / 2)
        self._longest_ns = round(_LONGEST_STEP * SECOND / self._nominal_hz)
        self._times_ns = np.empty(0, np.int64)

    def runs(self, block: Block) -> list[Block]:
        breaks = np.flatnonzero(np.diff(block.times()) > self._longest_ns) + 1
        edges = [block.index + row for row in (0, *breaks.tolist(), len(block))]
        return [block.cut(start, stop) for start, stop in pairwise(edges)]

    def add(self, block: Block) -> None:
        before = self._times_ns
        if len(before) and not 0 <= block.time(0) - int(before[-1]) <= self._longest_ns:
            self.start = self.stop
        super().add(block)
        self._times_ns = np.concatenate([before, block.times()])[-len(self.table) :]

    def drop_before(self, index: int) -> None:
        super().drop_before(index)
        self._times_ns = self._times_ns[-len(self.table) :]

    def place(self, number: int) -> Place | None:
        at_ns, times_ns = number * SECOND // self._rate_hz, self._times_ns
        if times_ns[-1] < at_ns + self._half_ns:
            return None
        first, last = times_ns.searchsorted([at_ns - self._half_ns + 1, at_ns + self._half_ns])
        seconds = (times_ns[first:last] - at_ns) / SECOND
        found = weights(self._window, seconds, self._nominal_hz).T if first else None
        return Place(number, 1, 0, self.start + int(first), self.start + int(last), found, 0.0)

    def oldest_needed(self, number: int) -> int:
        from_ns = number * SECOND // self._rate_hz - self._half_ns
        return self.start + int(self._times_ns.searchsorted(from_ns)) - 1
