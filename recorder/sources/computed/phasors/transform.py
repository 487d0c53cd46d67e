"""Turns blocks of waveforms into the blocks of a PMU.

A report is made as soon as the last sample of its window is in, so none depends on how the input
is cut. One whose window holds a gap has no values, and says so in STAT. A step of the clock loses
no sample, so it only counts against the time quality of the reports around it.
There are no reports for the first and last half window of a stream, nor for a long outage.
"""

from bisect import bisect_left, bisect_right
from fractions import Fraction
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid
from recorder.core.quality import TimeQuality
from recorder.dsp import synchrophasor
from recorder.dsp.arrays import Floats
from recorder.dsp.circuit import complex_power, sequence
from recorder.engine.archive import LONGEST_GAP_NS
from recorder.engine.measures.sets import Columns
from recorder.engine.ring import SMALLEST_STEP_NS
from recorder.engine.transforms import Transform
from recorder.protocols.c37118.data import INVALID
from recorder.protocols.c37118.encode import (
    PMU_ERROR,
    is_synchronised,
    leap_flags,
    status_bits,
    time_stat,
)
from recorder.sources.computed.phasors.layout import Layout, phasor_scale
from recorder.sources.computed.phasors.windows import EvenWindows, Place, UnevenWindows
from recorder.timing.scale import TimeScale

_MOST_NOTES = 10


def _selection(columns: Columns) -> list[int] | slice:
    """Return an index that copies nothing where the columns lie side by side."""
    first, stop = columns[0], columns[-1] + 1
    return slice(first, stop) if columns == tuple(range(first, stop)) else list(columns)


class Estimator:
    """Works on a table with a column for each channel, and then the reference channels' squares.

    For a converter, a last column is 0, or NaN where it clipped. The weighted sums carry that to
    every report that it touches.
    """

    def __init__(self, layout: Layout, first: Block) -> None:
        given, self._layout = first.stream, layout
        channels = [given.analog[column] for column in layout.columns]
        self._count = len(channels)
        self._columns = _selection(layout.columns)
        self._scales = np.array([[phasor_scale(channel)] for channel in channels])
        skews_s = np.array([[channel.skew_us / 1e6] for channel in channels])
        self._skews_s: Floats | float = skews_s if skews_s.any() else 0.0
        self._reference = _selection(layout.reference)
        self._squared_scales = self._scales[self._reference, 0] ** 2
        flags = {f"{channel.name} clipped" for channel in channels}
        self._clip_flags = [n for n, each in enumerate(given.status) if each.name in flags]
        self.width = len(channels) + 1 + bool(self._clip_flags)
        self._sets = np.array(layout.sets, np.intp).reshape(-1, 3)
        self._positive = sequence(np.eye(3, dtype=np.complex128), 1)  # each phase's share in it
        self._circuit = np.array(layout.circuit, np.intp).reshape(2, -1)
        # The nominal cosine turns by `cycles` in `reports` reports.
        nominal_hz = Fraction(given.frequency_hz).limit_denominator(1000)
        self._cycles, self._reports = (nominal_hz / layout.configuration.rate_hz).as_integer_ratio()

    def fill(self, rows: Floats, block: Block) -> None:
        """Write a block into the table. Counts need no offset, since a constant has no phasor."""
        samples = rows[:, : self._count]
        samples[:] = block.raw[:, self._columns]
        if block.unusable is not None:
            samples[block.unusable[:, self._columns]] = np.nan
        rows[:, self._count] = self._squared_scales @ np.square(rows.T[self._reference], order="C")
        if self._clip_flags:
            rows[:, -1] = np.where(block.status[:, self._clip_flags].any(axis=1), np.nan, 0)

    def stat(self, sums: Floats) -> NDArray[np.uint16]:
        """Return a STAT word for each report, with an error where a sample was clipped."""
        stat = np.zeros(len(sums), np.uint16)
        if self._clip_flags:
            stat[np.isnan(sums[:, -1, 0])] = PMU_ERROR
        return stat

    def values(self, sums: Floats, later_s: Floats | float, number: int) -> NDArray[np.float32]:
        """Return a row for each report from `number` on. `sums` is (reports, columns, weights)."""
        layout, nominal_hz = self._layout, self._layout.stream.frequency_hz
        z = (sums[:, : self._count] * self._scales).view(np.complex128).T.copy()
        own = synchrophasor.phasors(z, layout.window, later_s - self._skews_s, nominal_hz)
        if self._reports > 1:
            numbers = np.arange(len(sums), dtype=np.int64) + number % self._reports
            own *= np.exp(-2j * np.pi / self._reports * (numbers * self._cycles % self._reports))
        phasors = np.concatenate([own, self._positive @ own[self._sets]])
        table, at = np.empty((len(layout.stream.analog), len(sums))), 2 * len(phasors)
        table[0:at:2], table[1:at:2] = np.abs(phasors), np.arctan2(phasors.imag, phasors.real)
        off_hz, table[at + 1] = synchrophasor.frequency(
            z[:3, self._reference], z[3, self._reference].real, sums[:, self._count, -2]
        )
        table[at] = nominal_hz + off_hz + table[at + 1] * later_s
        if layout.circuit:
            power = complex_power(*own[self._circuit])
            table[-2], table[-1] = power.real, power.imag
        return table.T.astype(np.float32, order="C")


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
            return [(len(places), self._qualities[0])]
        runs = [list(run) for _, run in groupby(map(self._worst, places), lambda q: q.code)]
        return [(len(run), max(run, key=_badness)) for run in runs]

    def _worst(self, place: Place) -> TimeQuality:
        first = max(bisect_right(self._starts, place.start) - 1, 0)
        stop = max(bisect_left(self._starts, place.stop), first + 1)
        return max(self._qualities[first:stop], key=_badness)


def _badness(quality: TimeQuality) -> tuple[int, int]:
    return quality.code, quality.error_ns or 0


class Synchrophasors(Transform):
    def __init__(self, layout: Layout, first: Block, scale: TimeScale) -> None:
        self.layout, self._scale = layout, scale
        self._rate_hz = int(layout.configuration.rate_hz)
        self._estimator, self._qualities = Estimator(layout, first), Qualities()
        kind = EvenWindows if first.grid else UnevenWindows
        self._windows = kind(layout.window, layout.stream.frequency_hz, self._rate_hz)
        self._windows.add(first, 0)  # raises if the rate will not do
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
        with np.errstate(all="ignore"):
            return [made for run in self._windows.runs(block) for made in self._feed_run(run)]

    def _feed_run(self, block: Block) -> list[Block]:
        windows, step_ns = self._windows, self._follow_time(block)
        self._estimator.fill(windows.add(block, self._estimator.width), block)
        if step_ns:
            self._qualities.add(block.index, block.quality.widened(abs(step_ns)))
        self._qualities.add(block.index + bool(step_ns), block.quality)
        self._notes = (self._notes + block.notes)[:_MOST_NOTES]
        places = []
        while place := windows.place(self._number):
            self._number += 1
            self._is_starting &= place.weights is None
            if not self._is_starting:
                places.append(place)
        blocks = self._blocks(places) if places else []
        oldest = windows.oldest_needed(self._number)
        windows.drop_before(oldest)
        self._qualities.drop_before(oldest)
        return blocks

    def _follow_time(self, block: Block) -> int:
        """Pass over a long outage, and follow a step of the clock. Return that step, or 0."""
        before, self._before = self._before, block
        if before is None or (before.timing is block.timing and block.index == before.stop):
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

    def _blocks(self, places: list[Place]) -> list[Block]:
        sums, number = self._windows.sums(places), self._number - len(places)
        later_s = [each.later_s for each in places]
        raw = self._estimator.values(sums, np.array(later_s) if any(later_s) else 0.0, number)
        stat, unusable = self._estimator.stat(sums), None
        if not np.isfinite(raw.sum()):
            unusable = ~np.isfinite(raw)
            raw[unusable] = MISSING[DataType.FLOAT32]
            stat[unusable[:, : min(self.layout.stream.optional)].any(axis=1)] = INVALID
        blocks, first = [], 0
        for count, quality in self._qualities.runs(places):
            rows = slice(first, first + count)
            blocks.append(
                Block(
                    self.layout.stream,
                    number + first - self._zero,
                    self._grid,
                    raw[rows],
                    self._status(number + first, stat[rows], quality.code),
                    quality,
                    unusable[rows] if unusable is not None and unusable[rows].any() else None,
                    self._notes,
                )
            )
            first, self._notes = first + count, ()
        return blocks

    def _status(self, number: int, stat: NDArray[np.uint16], code: int) -> NDArray[np.bool_]:
        index, unlocked_s = number - self._zero, None
        if is_synchronised(code):
            self._unsynchronised_from = None
        else:
            if self._unsynchronised_from is None:
                self._unsynchronised_from = index
            unlocked_s = (np.arange(len(stat)) + index - self._unsynchronised_from) / self._rate_hz
        leaps = leap_flags(self._scale, self._grid, index, len(stat))
        return status_bits(code | leaps, stat | time_stat(code, unlocked_s))
