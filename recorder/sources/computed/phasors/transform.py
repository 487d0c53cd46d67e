"""Turns blocks of waveforms into the blocks of a PMU.

A report is made as soon as the last sample of its window is in, so none depends on how the input
is cut. One whose window holds a gap has no values, and says so in STAT. A step of the clock loses
no sample, so it only counts against the time quality of the reports around it.
There are no reports for the first and last half window of a stream, nor for a long outage.

Each stream follows its own time and sums its own `windows`. The `estimates` are then made of those
sums for all streams of one shape together.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.core.block import Block, Grid
from recorder.core.quality import TimeQuality
from recorder.dsp.arrays import Floats
from recorder.engine.archive import LONGEST_GAP_NS
from recorder.engine.ring import SMALLEST_STEP_NS
from recorder.engine.transforms import Batch, Transform
from recorder.protocols.c37118.encode import is_synchronised, leap_flags, status_bits, time_stat
from recorder.sources.computed.phasors.estimates import Estimates, Values
from recorder.sources.computed.phasors.layout import Layout
from recorder.sources.computed.phasors.windows import EvenWindows, Place, UnevenWindows
from recorder.timing.scale import TimeScale

_MOST_NOTES = 10
#: The bits of STAT for the time unlocked change only at multiples of this.
_UNLOCKED_STEP_S = 10


class Qualities:
    """The time quality of a stream's recent samples, by their indices."""

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._qualities: list[TimeQuality] = []

    def add(self, index: int, quality: TimeQuality) -> None:
        if self._qualities[-1:] != [quality]:
            self._starts.append(index)
            self._qualities.append(quality)

    def drop_before(self, index: int) -> None:
        if (count := bisect_right(self._starts, index) - 1) > 0:
            del self._starts[:count], self._qualities[:count]

    def runs(self, places: list[Place]) -> list[tuple[int, TimeQuality]]:
        """Return the length and quality of each run of reports. The worst in a window counts."""
        if len(self._qualities) == 1:
            return [(places[-1].number + places[-1].reports - places[0].number, self._qualities[0])]
        worst = (
            self._worst(place.start + n * place.hop, place.stop + n * place.hop)
            for place in places
            for n in range(place.reports)
        )
        runs = [list(run) for _, run in groupby(worst, lambda quality: quality.code)]
        return [(len(run), max(run, key=_badness)) for run in runs]

    def _worst(self, start: int, stop: int) -> TimeQuality:
        first = max(bisect_right(self._starts, start) - 1, 0)
        stop = max(bisect_left(self._starts, stop), first + 1)
        return max(self._qualities[first:stop], key=_badness)


def _badness(quality: TimeQuality) -> tuple[int, int]:
    return quality.code, quality.error_ns or 0


class _Planned(NamedTuple):
    """A block whose values are still to be computed, as these rows of the `Estimates`."""

    rows: slice
    first_index: int
    grid: Grid
    quality: TimeQuality
    notes: tuple[str, ...]


class Synchrophasors(Transform):
    def __init__(self, layout: Layout, first: Block, scale: TimeScale) -> None:
        self.layout, self._scale = layout, scale
        self._rate_hz = int(layout.configuration.rate_hz)
        self._scales = np.array(layout.scales)
        self._windows = EvenWindows(layout) if first.grid else UnevenWindows(layout)
        self._windows.add(first)  # raises if the rate will not do
        self._qualities = Qualities()
        self._before: Block | None = None
        #: The number of the next report, and that of the report whose index is 0.
        self._number = self._zero = first.time(0) * self._rate_hz // SECOND
        self._grid = self._make_grid()
        #: True until there is a whole window, at the start and after a long outage.
        self._is_starting = True
        self._unsynchronised_from: int | None = None
        self._notes: tuple[str, ...] = ()

    def _make_grid(self) -> Grid:
        # Annex H has room for one time quality in a file, so each PMU has a clock of its own.
        clock = f"PMU {self.layout.stream.source}"
        return Grid(self.layout.configuration.rate_hz, 0, -self._zero, clock)

    def feed(self, block: Block) -> list[Block]:
        return list(self.submit(block, {}))

    @np.errstate(all="ignore")
    def submit(self, block: Block, batch: Batch) -> Iterable[Block]:
        if (estimates := batch.get(self.layout.shape)) is None:
            estimates = batch[self.layout.shape] = Estimates(self.layout)
        runs = self._windows.runs(block)
        planned = [each for run in runs for each in self._submit_run(run, estimates)]
        return (self._block(each, estimates.values) for each in planned)

    def _submit_run(self, block: Block, estimates: Estimates) -> list[_Planned]:
        windows, step_ns = self._windows, self._follow_time(block)
        windows.add(block)
        if step_ns:
            self._qualities.add(block.index, block.quality.widened(abs(step_ns)))
        self._qualities.add(block.index + bool(step_ns), block.quality)
        self._notes = (self._notes + block.notes)[:_MOST_NOTES]
        places, planned, row = [], [], estimates.rows
        while place := windows.place(self._number):
            self._number += place.reports
            self._is_starting &= place.weights is None
            if not self._is_starting:
                places.append(place)
                estimates.add(place, windows.sums(place), self._scales)
        for count, quality in self._qualities.runs(places) if places else ():
            index = self._number - self._zero - (estimates.rows - row)
            planned.append(
                _Planned(slice(row, row + count), index, self._grid, quality, self._notes)
            )
            row, self._notes = row + count, ()
        oldest = windows.oldest_needed(self._number)
        windows.drop_before(oldest)
        self._qualities.drop_before(oldest)
        return planned

    def _follow_time(self, block: Block) -> int:
        """Pass over a long outage, and follow a step of the clock. Return that step, or 0."""
        before, self._before = self._before, block
        if before is None or (
            block.index == before.stop and block.grid and block.grid == before.grid
        ):
            return 0
        if before.grid:
            step_ns = block.time(0) - before.grid.time(block.index)
        else:  # uneven samples show only a step back
            step_ns = min(block.time(0) - before.time(-1), 0)
        if step_ns := step_ns * (abs(step_ns) >= SMALLEST_STEP_NS):
            reports = round(Fraction(step_ns * self._rate_hz, SECOND))
            self._number, self._zero = self._number + reports, self._zero + reports
            self._grid = self._make_grid()
        if block.time(0) - step_ns - before.time(-1) > LONGEST_GAP_NS:
            self._number, self._is_starting = block.time(0) * self._rate_hz // SECOND, True
        return step_ns

    def _block(self, planned: _Planned, values: Values) -> Block:
        rows, index, grid, quality, notes = planned
        raw, stat, unusable = values.raw[rows].copy(), None, None
        if True in values.is_marked[rows]:
            stat = values.stat[rows]
            unusable = values.unusable[rows].copy() if values.unusable[rows].any() else None
        status = self._status(grid, index, len(raw), quality.code, stat)
        return Block(self.layout.stream, index, grid, raw, status, quality, unusable, notes)

    def _status(
        self, grid: Grid, index: int, count: int, code: int, stat: NDArray[np.uint16] | None
    ) -> NDArray[np.bool_]:
        if is_synchronised(code):
            self._unsynchronised_from = None
        elif self._unsynchronised_from is None:
            self._unsynchronised_from = index
        since = 0 if self._unsynchronised_from is None else index - self._unsynchronised_from
        leaps = leap_flags(self._scale, grid, index, count)
        steps, into = divmod(since, _UNLOCKED_STEP_S * self._rate_hz)
        is_steady = into + count <= _UNLOCKED_STEP_S * self._rate_hz and isinstance(leaps, int)
        if stat is None and is_steady:
            return _steady_status(code, steps * _UNLOCKED_STEP_S, count)
        words = _time_stat(code, (np.arange(count) + since) / self._rate_hz)
        return status_bits(code | leaps, words if stat is None else words | stat)


def _time_stat(code: int, unlocked_s: Floats) -> NDArray[np.int64]:
    bits = time_stat(code, None if is_synchronised(code) else unlocked_s)
    return np.full(len(unlocked_s), bits, np.int64)


@lru_cache(maxsize=256)
def _steady_status(code: int, unlocked_s: int, count: int) -> NDArray[np.bool_]:
    """Return the status of good reports far from a leap second: one row that stands for all."""
    row = status_bits(code, _time_stat(code, np.array([unlocked_s], float)))
    return np.broadcast_to(row, (count, row.size))
