"""Measures and rates of change, carried from block to block of one stream."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.model import DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.dsp.arrays import sliding_sum
from recorder.dsp.phasor import wrapped
from recorder.engine.measures import Values
from recorder.engine.measures.measure import Inputs, Measure
from recorder.engine.measures.sets import selection

#: Uneven samples are measured on a steady grid this fine, on which no step is over two cycles.
_POINTS_PER_CYCLE = 256
_LONGEST_STEP = 2 * _POINTS_PER_CYCLE
#: No voltage or current is as large as the first, nor any quantity as the second.
_SPIKE, _CORRUPT = 1e7, 1e12


class History:
    """The last `depth` columns of a table that grows, with NaN wherever indices were skipped."""

    def __init__(self, rows: int, depth: int) -> None:
        self._tail = np.full((rows, depth), np.nan)
        self._next: int | None = None

    def extend(self, index: int, columns: NDArray[Any]) -> NDArray[Any]:
        """Return the new columns, with the `depth` before them in front. That table is kept."""
        (rows, depth), count = self._tail.shape, columns.shape[1]
        if depth == 0:
            return columns
        joined = np.empty((rows, depth + count))
        if skipped := 0 if self._next is None else min(index - self._next, depth):
            joined[:, depth - skipped : depth] = np.nan
        joined[:, : depth - skipped] = self._tail[:, skipped:]
        joined[:, depth:] = columns
        self._tail, self._next = joined[:, count:], index + count
        return joined


class Meter:
    """One measure of some channels of a stream, computed once for all the triggers that use it."""

    def __init__(
        self, measure: Measure, stream: Stream, columns: Sequence[int], first: Block, rows: int = 0
    ) -> None:
        """`rows` is the number of results, where that is not one for each channel."""
        self.columns = list(columns)
        self.selection = selection(columns)
        self.measure = measure
        self._nominal_hz = stream.frequency_hz
        self._a, self._b = stream.scales[:, self.columns, None]
        self._has_offset = bool(self._b.any())
        self._may_spike = stream.waveform and stream.data_type == DataType.FLOAT32
        self.per_cycle = 1.0 if measure.reach else float(_POINTS_PER_CYCLE)
        if first.grid:
            self.per_cycle = float(first.grid.rate_hz) / stream.frequency_hz
        #: The number of earlier samples that a value depends on.
        self.depth = measure.history(self.per_cycle) if measure.history else 0
        if measure.reach:
            self.depth += measure.reach(measure.settings, self.per_cycle * stream.frequency_hz)
        self._history = History(len(columns), self.depth)
        # For uneven samples: the last one's time, its place on the grid, its values and its result.
        self._last_ns, self._place, self._points = first.time(0), 0.0, 0
        self._last = np.full((len(columns), 1), np.nan)
        self._result = np.full((rows or len(columns), 1), np.nan)

    def read(self, block: Block) -> Values:
        """Return the measure at each sample of the stream's next block, a row for each channel."""
        samples = self.scale(block.raw.T[self.selection].astype(np.float64, order="C"))
        if block.unusable is not None:
            samples[block.unusable.T[self.selection]] = np.nan
        if block.grid:
            return self._at_rate(self._compute(block.index, samples), block.grid)
        if not self.depth:
            return self._compute(block.index, samples)
        return self._read_uneven(block.times(), samples)

    def of_counts(self, counts: Values, rows: list[int], grid: Grid) -> Values:
        """Return the measure of some rows from their counts alone, after the first `depth`."""
        return self._at_rate(self._measure(self.scale(counts, rows)), grid)

    def scale(self, counts: Values, rows: list[int] | slice = slice(None)) -> Values:
        """Turn counts into the channels' units, in place."""
        counts *= self._a[rows]
        if self._has_offset:
            counts += self._b[rows]
        return counts

    def _at_rate(self, values: Values, grid: Grid) -> Values:
        """A converter's true rate is learnt as it runs, and differs from the first block's."""
        if self.measure.unit != "Hz":
            return values
        return values * (float(grid.rate_hz) / self._nominal_hz / self.per_cycle)

    def _compute(self, index: int, samples: Values) -> Values:
        return self._measure(self._history.extend(index, samples))

    def _measure(self, samples: Values) -> Values:
        """Begin anew after a spike, since a running sum that holds one rounds all else away."""
        depth, count = self.depth, samples.shape[1] - self.depth
        samples = self._sound(samples) if self.measure.unit == "Hz" else samples
        if not (self._may_spike and depth and (spikes := np.abs(samples) > _SPIKE).any()):
            return self._apply(samples)
        clean = sliding_sum(spikes[:, 1:], depth + 1) == 0
        starts = np.flatnonzero((spikes[:, : count - 1] & clean).any(axis=0)) + 1
        pieces = pairwise([0, *starts.tolist(), count])
        return np.hstack([self._apply(samples[:, start : stop + depth]) for start, stop in pieces])

    def _sound(self, samples: Values) -> Values:
        """Return the samples with corrupt floats missing. One would spoil a phasor for cycles."""
        return np.where(np.abs(samples) < _CORRUPT, samples, np.nan) if self._may_spike else samples

    def _apply(self, samples: Values) -> Values:
        inputs = Inputs(samples, self.per_cycle, self._nominal_hz, self.measure.settings)
        return self.measure.compute(inputs)[:, self.depth - samples.shape[1] :]

    def _read_uneven(self, times_ns: NDArray[np.int64], samples: Values) -> Values:
        points_per_ns = self._nominal_hz * self.per_cycle / SECOND
        steps = np.diff(times_ns, prepend=self._last_ns) * points_per_ns
        places = np.cumsum(np.append(self._place, steps.clip(0, _LONGEST_STEP)))
        known = np.hstack([self._last, samples])
        points = np.arange(1, int(places[-1]) + 1)
        results = self._result
        if len(points):
            after = places.searchsorted(points)
            even = known[:, after]
            if self.measure.unit == "Hz":  # held values would make the angle jump
                width = places[after] - places[after - 1]
                even = even + (known[:, after - 1] - even) * (places[after] - points) / width
                even[:, width > _POINTS_PER_CYCLE / 4] = np.nan
            results = np.hstack([results, self._compute(self._points, even)])
            self._points += len(points)
        self._last_ns, self._place = int(times_ns[-1]), places[-1] % 1
        self._last, self._result = samples[:, -1:], results[:, -1:]
        return results[:, places[1:].astype(np.int64)]


class Slope:
    """The change of a measure over a window, divided by the window in seconds.

    `angular` says of each row whether it is in degrees, and so changes the shorter way round.
    """

    def __init__(self, angular: Sequence[bool], window_ns: int, first: Block) -> None:
        rows, self._angular = len(angular), angular
        self._window_ns = window_ns
        #: The window in samples; 0 where they are uneven.
        self.lag = max(round(first.grid.rate_hz * window_ns / SECOND), 1) if first.grid else 0
        self._history = History(rows, self.lag)
        self._times_ns, self._values = np.empty(0, np.int64), np.empty((rows, 0))

    def read(self, block: Block, values: Values) -> Values:
        rows = range(len(values))
        if block.grid:
            return self.within(self._history.extend(block.index, values), rows, block.grid)
        times_ns = np.concatenate([self._times_ns, block.times()])
        joined = np.hstack([self._values, values])
        earlier = times_ns.searchsorted(block.times() - self._window_ns, side="right") - 1
        elapsed_s = np.where(earlier < 0, np.nan, (block.times() - times_ns[earlier]) / SECOND)
        keep = max(int(earlier[-1]), 0)
        self._times_ns, self._values = times_ns[keep:], joined[:, keep:]
        slope: Values = self._change(values, joined[:, earlier], rows) / elapsed_s
        return slope

    def within(self, values: Values, rows: Sequence[int], grid: Grid) -> Values:
        """Return the slope of some rows from these values alone, after the first `lag`."""
        change = self._change(values[:, self.lag :], values[:, : -self.lag], rows)
        return change * (float(grid.rate_hz) / self.lag)

    def _change(self, later: Values, earlier: Values, rows: Sequence[int]) -> Values:
        change = later - earlier
        if angles := [n for n, row in enumerate(rows) if self._angular[row]]:
            change[angles] = wrapped(change[angles])
        return change
