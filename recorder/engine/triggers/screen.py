"""Measures only those channels of a block on which a trigger could pick up or drop out.

Nearly always there are none. A screen computes cheap limits of the measure (`dsp.ranges`), and
compares them with the thresholds. A channel that comes close is measured at every sample, from the
samples in the ring, so a trigger fires at the same sample as it would without a screen.

`screen_together` computes the limits for all streams of one shape as one table.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import accumulate, pairwise
from math import inf
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.core.block import Block
from recorder.dsp.arrays import Floats, cycle_length
from recorder.engine.measures import Values
from recorder.engine.measures.meter import Meter, Slope
from recorder.engine.ring import Ring
from recorder.engine.triggers.detector import PickupDetector

#: A ring always holds what a measure needs, if it looks back no further than this.
_LONGEST_REACH_S = 1
_SHORTEST_CYCLE = 8
#: A table of this many values, and what is computed from it, stays in the processor's cache.
_TABLE_VALUES = 2**17


class Client(NamedTuple):
    """A detector, the meter's row for each of its channels, and the slope between them if any."""

    detector: PickupDetector
    rows: list[int]
    slope: Slope | None


class Measured(NamedTuple):
    """The values of some of a detector's channels, in a block or a part of one."""

    detector: PickupDetector
    block: Block
    channels: Sequence[int]
    values: Values


class Screen:
    """Stands in for a meter and its slopes. Make one with `screen_for`."""

    def __init__(self, meter: Meter, clients: Sequence[Client], ring: Ring, reach: int) -> None:
        self._meter, self._clients, self._ring, self._reach = meter, clients, ring, reach
        self._length = cycle_length(meter.per_cycle) if meter.depth else 1
        channels = [ring.stream.analog[column] for column in meter.columns]
        # Counts need no scaling, and single precision is twice as quick and holds their squares.
        self._in_counts = ring.newest.raw.dtype.kind == "i" and all(
            each.a > 0 and not each.b for each in channels
        )
        self._scales = [each.a if self._in_counts else 1.0 for each in channels]
        self._shape = (meter.measure.screen, self._length, self._in_counts)
        #: For each row the floor, the ceiling and the widest range that change no trigger.
        self._limits: Floats | None = None
        self._rate_hz: Fraction | None = None
        #: The last block that was screened, and the rows that came close in it.
        self._screened: Block | None = None
        self._close: list[int] = []
        self._unread: int | None = None  # the first sample that the meter itself has not read
        self._is_new = ring.oldest is ring.newest

    def is_clear(self, block: Block) -> bool:
        """Say whether `screen_together` has found that the ring's newest block changes nothing."""
        if self._unread is None:
            self._unread = block.index
        return block is self._screened and not (self._close or self._is_new)

    def measure(self, block: Block, whole: bool) -> Iterator[Measured]:
        """Yield what the detectors must scan, each before the next is asked for.

        With `whole`, that is all of the block on all channels, or nothing.
        """
        every_row = list(range(len(self._scales)))
        if self._is_new:
            # A stream's first cycles have nothing before them, and so no narrow limits.
            self._is_new, settled = False, block.index + self._reach + self._length
            if whole or settled >= block.stop:
                yield from self._values(block, every_row)
                return
            yield from self._values(block.cut(block.index, settled), every_row)
            block = block.cut(settled, block.stop)
        if block is not self._screened:
            screen_together([(self, block)])
        if self._close:
            yield from self._values(block, every_row if whole else self._close)

    def _values(self, block: Block, rows: list[int]) -> Iterator[Measured]:
        assert block.grid
        self._limits = None  # the detectors' states may change
        table = np.empty((len(rows), len(block) + self._reach))
        blocks = self._ring.ending_with(block, table.shape[1])
        _fill(table, blocks, [self._meter.columns[row] for row in rows])
        measured = self._meter.of_counts(table, rows, block.grid)
        # Samples that no block brought have no value, though a measure may bridge them.
        _clear_gaps(measured, blocks)
        for detector, own, slope in self._clients:
            if channels := [n for n, row in enumerate(own) if row in rows]:
                values = measured[[rows.index(own[n]) for n in channels]]
                values = slope.within(values, channels, block.grid) if slope else values
                yield Measured(detector, block, channels, values[:, -len(block) :])

    def catch_up(self) -> None:
        """Leave the meter, its slopes and the readings as if they had seen every block."""
        if self._unread is None:
            return
        stop = self._ring.newest.stop
        for block in self._ring.read(max(self._unread, stop - self._reach - 1), stop):
            measured = self._meter.read(block)
            for detector, rows, slope in self._clients:
                detector.show(block, slope.read(block, measured[rows]) if slope else measured[rows])
        self._unread = None

    def _limits_at(self, rate_hz: Fraction) -> Floats:
        if self._limits is None or rate_hz is not self._rate_hz:
            self._limits, self._rate_hz = self._find_limits(float(rate_hz)), rate_hz
        return self._limits

    def _find_limits(self, rate_hz: float) -> Floats:
        scales, count = self._scales, len(self._scales)
        if self._meter.measure.unit == "Hz":  # its ranges are shares of nominal
            scales = [rate_hz / self._length] * count
        floors, ceilings, widths = [-inf] * count, [inf] * count, [inf] * count
        for detector, rows, slope in self._clients:
            for row, (low, high) in zip(rows, detector.resting(), strict=True):
                if slope:
                    widths[row] = min(widths[row], min(-low, high) * slope.lag / rate_hz)
                else:
                    floors[row], ceilings[row] = max(floors[row], low), min(ceilings[row], high)
        limits: Floats = np.array([floors, ceilings, widths]) / scales
        return limits


def screen_together(work: Iterable[tuple[Screen, Block]]) -> None:
    """Find for each screen the rows that come close in the next block that it is to measure."""
    shapes: dict[tuple[Any, int], list[tuple[Screen, Block]]] = defaultdict(list)
    for each in work:
        screen, block = each
        cycles = -(-(len(block.raw) + screen._reach) // screen._length)
        shapes[screen._shape, cycles * screen._length].append(each)
    for (_, width), alike in shapes.items():
        step = _TABLE_VALUES // (width * len(alike[0][0]._scales)) + 1
        for first in range(0, len(alike), step):
            _screen_alike(alike[first : first + step], width)


def _screen_alike(work: Sequence[tuple[Screen, Block]], width: int) -> None:
    lead, firsts = work[0][0], [0, *accumulate(len(screen._scales) for screen, _ in work)]
    table, limits = np.empty((firsts[-1], width), np.float32 if lead._in_counts else np.float64), []
    for (screen, block), (first, stop) in zip(work, pairwise(firsts), strict=True):
        assert block.grid
        own = table[first:stop]
        _fill(own, screen._ring.ending_with(block, width), screen._meter.selection)
        if not screen._in_counts:
            screen._meter.scale(own)
        limits.append(screen._limits_at(block.grid.rate_hz))
        screen._screened, screen._close = block, []
    assert lead._meter.measure.screen
    floor, ceiling, widest = np.concatenate(limits, axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        low, high = lead._meter.measure.screen(table, lead._length)
        clear = ((floor < low) & (high < ceiling) & (high - low < widest)) | (low > high)
    for row in (~clear).nonzero()[0].tolist():
        nth = bisect_right(firsts, row) - 1
        work[nth][0]._close.append(row - firsts[nth])


def _fill(table: NDArray[Any], blocks: Sequence[Block], columns: list[int] | slice) -> None:
    """Fill a table with the counts that end where the last block does, NaN for those missing."""
    filled = table.shape[1]  # from this place on
    start = blocks[-1].stop - filled
    for block in reversed(blocks):
        at = block.index - start
        first, stop = at if at > 0 else 0, min(at + len(block.raw), filled)
        if stop < filled:
            table[:, stop:filled] = np.nan
        table[:, first:stop] = block.raw[first - at : stop - at, columns].T
        if block.unusable is not None:
            table[:, first:stop][block.unusable[first - at : stop - at, columns].T] = np.nan
        filled = first
    if filled:
        table[:, :filled] = np.nan


def _clear_gaps(values: Values, blocks: Sequence[Block]) -> None:
    """Put NaN in the places, counted back from the last block's end, that lie in no block."""
    first, offset = 0, values.shape[1] - blocks[-1].stop
    for block in blocks:
        values[:, first : max(block.index + offset, 0)] = np.nan
        first = max(block.stop + offset, 0)


def screen_for(meter: Meter, clients: Sequence[Client], ring: Ring) -> Screen | None:
    """Return a screen for a meter that only these detectors use, if its measure has limits."""
    grid, length = ring.newest.grid, cycle_length(meter.per_cycle)
    if grid is None or not meter.measure.screen or (meter.depth and length < _SHORTEST_CYCLE):
        return None
    if meter.measure.unit == "Hz" and meter.per_cycle != length:
        return None
    lag = max((client.slope.lag for client in clients if client.slope), default=0)
    reach = meter.depth + lag + 1
    fits = reach < _LONGEST_REACH_S * float(grid.rate_hz)
    return Screen(meter, clients, ring, reach) if fits else None
