"""Lets a meter skip the blocks in which none of its triggers can pick up or drop out.

Nearly all blocks are such. A screen computes cheap limits of the measure, and compares them with
the thresholds. If they come close, the meter first reads the samples that it skipped and then the
whole block, so a trigger fires at the same sample as it would without a screen.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import inf

import numpy as np

from recorder.core.block import Block
from recorder.dsp.arrays import cycle_length
from recorder.engine.measures.meter import History, Meter, Slope
from recorder.engine.ring import Ring
from recorder.engine.triggers.detector import PickupDetector

#: A ring always holds what a meter has missed, if it looks back no further than this.
_LONGEST_REACH_S = 1
_SHORTEST_CYCLE = 8


@dataclass(frozen=True)
class Client:
    """A detector, the rows of the meter that it watches, and the slope between them if any."""

    detector: PickupDetector
    rows: list[int] | slice
    slope: Slope | None


class Screen:
    """Call `clears` for every block, once that is in the ring. Make one with `screen_for`."""

    def __init__(self, meter: Meter, clients: Sequence[Client], ring: Ring, reach: int) -> None:
        self._meter, self._clients, self._ring, self._reach = meter, clients, ring, reach
        assert meter.measure.screen
        self._ranges, self._length = meter.measure.screen, cycle_length(meter.per_cycle)
        channels = [ring.stream.analog[column] for column in meter.columns]
        self._columns = meter.selection
        self._scales = [abs(channel.a) for channel in channels]
        offsets = np.array([[channel.b / channel.a] for channel in channels])
        self._offsets = offsets if offsets.any() else None
        # Single precision is twice as quick, and holds the square of any count.
        single = self._offsets is None and ring.newest.raw.dtype.kind == "i"
        depth = reach + self._length
        self._counts = History(len(channels), depth, np.float32 if single else np.float64)
        self._next: int | None = None
        self._whole_from = 0  # no sample since this one has been missing
        self._unread: int | None = None  # the first sample that the meter has skipped
        self._limits: list[tuple[float, float, float]] | None = None
        self._rate_hz: Fraction | None = None

    def clears(self, block: Block) -> bool:
        """Say whether the meter may skip a block. If not, it is ready to read it."""
        if self._is_quiet(block):
            self._unread = block.index if self._unread is None else self._unread
            return True
        self.catch_up(block.index)
        self._limits = None  # the latches may change
        return False

    def catch_up(self, stop: int) -> None:
        """Leave the meter, slopes and readings as if they had seen all samples before an index."""
        if self._unread is None:
            return
        for block in self._ring.read(max(self._unread, stop - self._reach - 1), stop):
            measured = self._meter.read(block)
            for client in self._clients:
                values = measured[client.rows]
                values = client.slope.read(block, values) if client.slope else values
                client.detector.show(block, values)
        self._unread = None

    def _is_quiet(self, block: Block) -> bool:
        count, table = len(block), self._counts.extend(block.index, block.raw.T[self._columns])
        if block.index != self._next:
            self._whole_from = block.index
        self._next = block.index + count
        if self._offsets is not None:
            table[:, -count:] += self._offsets
        if block.unusable is not None:
            table[:, -count:][block.unusable.T[self._columns]] = np.nan
            self._whole_from = self._next
        if (grid := block.grid) is None:
            return False
        width = -(-(count + self._reach) // self._length) * self._length
        ranges = self._ranges(
            table[:, -width:], self._length, self._next - width < self._whole_from
        )
        if self._limits is None or grid.rate_hz is not self._rate_hz:
            self._limits, self._rate_hz = self._find_limits(float(grid.rate_hz)), grid.rate_hz
        for (low, high), (floor, ceiling, widest) in zip(ranges, self._limits, strict=True):
            if not ((floor < low and high < ceiling and high - low < widest) or low > high):
                return False
        return True

    def _find_limits(self, rate_hz: float) -> list[tuple[float, float, float]]:
        """Return for each row the floor, ceiling and widest range that change no trigger."""
        scales, count = self._scales, len(self._scales)
        if self._meter.measure.unit == "Hz":  # its limits are shares of nominal
            scales = [rate_hz / self._length] * count
        floors, ceilings, widths = [-inf] * count, [inf] * count, [inf] * count
        for client in self._clients:
            rows = range(count)[client.rows] if isinstance(client.rows, slice) else client.rows
            for row, (low, high) in zip(rows, client.detector.resting(), strict=True):
                if client.slope:
                    widths[row] = min(widths[row], min(-low, high) * client.slope.lag / rate_hz)
                else:
                    floors[row], ceilings[row] = max(floors[row], low), min(ceilings[row], high)
        return [
            (floor / scale, ceiling / scale, width / scale)
            for floor, ceiling, width, scale in zip(floors, ceilings, widths, scales, strict=True)
        ]


def screen_for(meter: Meter, clients: Sequence[Client], ring: Ring) -> Screen | None:
    """Return a screen for a meter that only these latches use, if its measure has limits."""
    grid, length = ring.newest.grid, cycle_length(meter.per_cycle)
    if grid is None or not meter.measure.screen or length < _SHORTEST_CYCLE:
        return None
    if meter.measure.unit == "Hz" and meter.per_cycle != length:
        return None
    if not all(ring.stream.analog[column].a for column in meter.columns):
        return None
    lag = max((client.slope.lag for client in clients if client.slope), default=0)
    reach = meter.depth + lag + 1
    return (
        Screen(meter, clients, ring, reach)
        if reach < _LONGEST_REACH_S * float(grid.rate_hz)
        else None
    )
