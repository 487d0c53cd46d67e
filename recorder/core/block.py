"""The one data type that every source yields."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING
from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.core import SECOND
from recorder.core.quality import TimeQuality

#: What follows a source's name in the name of the stream of its derived channels.
DERIVED = " derived"


@dataclass(frozen=True, eq=False)
class Stream:
    """What a source's samples mean. A source whose channels change makes a new one."""

    source: str
    analog: tuple[AnalogChannel, ...]
    status: tuple[StatusChannel, ...]
    data_type: DataType
    frequency_hz: float
    about: str = ""
    #: False where the channels are already measures, as a PMU's are.
    waveform: bool = True
    simulated: bool = False
    #: True where channel names go to the file as they are, without `SOURCE.` in front.
    keeps_names: bool = False
    #: True where each sample is a state that holds until the next, as in GOOSE.
    events: bool = False
    #: True for measures of another stream. One that is undefined is not a lost sample.
    derived: bool = False
    #: True for derived channels that have a value at every sample of a waveform.
    of_waveform: bool = False
    #: The status channels that only tell of the others' quality. A trigger's glob passes them by.
    flags: frozenset[str] = frozenset()
    #: The analog channels that can be undefined though nothing is lost, as a dead line's frequency.
    optional: frozenset[int] = frozenset()
    #: The name of the record that it plays back, if it does.
    input_file: str = ""

    @property
    def owner(self) -> str:
        """The entry of `sources:` that it belongs to."""
        return self.source.removesuffix(DERIVED) if self.derived else self.source

    @cached_property
    def scales(self) -> NDArray[np.float64]:
        """A row of each analog channel's `a`, and one of its `b`."""
        return np.array([[c.a for c in self.analog], [c.b for c in self.analog]], float)

    def to_values(self, raw: NDArray[Any]) -> NDArray[np.float64]:
        """Return rows of counts in the channels' units, with NaN where they are missing."""
        a, b = self.scales
        return np.where((raw == MISSING[self.data_type]) | ~np.isfinite(raw), np.nan, raw * a + b)

    def to_counts(self, values: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Return rows of values as counts, and which are missing: undefined, or too large."""
        (a, b), marker = self.scales, MISSING[self.data_type]
        counts = (values - b) / a
        if self.data_type != DataType.FLOAT32:
            counts = np.rint(counts)
        missing = ~(np.abs(counts) < -marker)  # that is truer than to clip them
        counts[missing] = marker
        return counts.astype(COUNT_DTYPE[self.data_type]), missing


@dataclass(frozen=True)
class Grid:
    """Evenly spaced sample times: sample number `origin` is at `origin_ns`.

    `clock` names what the times follow. Streams on different clocks do not share a file, so that a
    doubtful one cannot pass for aligned, nor spoil the time quality of a locked one.
    """

    rate_hz: Fraction
    origin_ns: int = 0
    origin: int = 0
    clock: str = ""

    @cached_property
    def _step(self) -> tuple[int, int]:
        """A number of samples, and the nanoseconds that they take."""
        return self.rate_hz.numerator, SECOND * self.rate_hz.denominator

    def time(self, index: int) -> int:
        per, step = self._step
        return self.origin_ns + (index - self.origin) * step // per

    def span_ns(self, count: int) -> int:
        """Return how long some samples last."""
        per, step = self._step
        return count * step // per

    def times(self, index: int, count: int) -> NDArray[np.int64]:
        """Return `time` for a run of samples."""
        per, step = self._step
        carried = (index - self.origin) * step % per
        if (count + 1) * step < 2**62:
            scaled = np.arange(carried, carried + count * step - step // 2, step, dtype=np.int64)
            return scaled // per + self.time(index)
        whole, part = divmod(step, per)
        steps = np.arange(count, dtype=np.int64)
        return self.time(index) + steps * whole + (carried + steps * part) // per

    def index_at(self, time_ns: int) -> int:
        """Return the first sample at or after a time."""
        per, step = self._step
        return self.origin - (self.origin_ns - time_ns) * per // step

    def offset_to(self, other: "Grid") -> int | None:
        """Return what to add to an index here to name the same instant there, if there is one."""
        if (self.rate_hz, self.clock) != (other.rate_hz, other.clock):
            return None
        apart = (self.origin_ns - other.origin_ns) * self.rate_hz / SECOND
        return other.origin - self.origin + int(apart) if apart.denominator == 1 else None


@dataclass(frozen=True)
class Stamp:
    """An event's own time. If its row had to be placed later, the block's last note says so."""

    time_ns: int
    quality: TimeQuality
    #: How much earlier it may have been, where messages were missed.
    earlier_by_ns: int


@dataclass(slots=True)  # not frozen, which would make each several times as dear to create
class Block:
    """A run of consecutive samples of one stream, a row each.

    `index` numbers the first. A stream's indices only ever go up, and skip where samples were lost;
    its `timing` may be corrected from one block to the next without disturbing them. Many parts
    hold the same block, so neither it nor its arrays are ever changed.
    """

    stream: Stream
    index: int
    #: A grid, or one time for each sample where the rate is not steady.
    timing: Grid | NDArray[np.int64]
    #: Counts in the stream's data type, with that type's missing-value marker where there is none.
    raw: NDArray[Any]
    status: NDArray[np.bool_]
    quality: TimeQuality
    #: The values, missing or flagged invalid, that measures leave out. None if there are none.
    unusable: NDArray[np.bool_] | None = None
    #: What happened to the stream at the first sample, in words for the record.
    notes: tuple[str, ...] = ()
    #: True if the stream ends here for good.
    last: bool = False
    #: The rows that are recorded, but must fire no trigger. None if there are none.
    muted: NDArray[np.bool_] | None = None
    #: When the first row's state began, if its place on the time axis does not tell that.
    first_stamp: Stamp | None = None
    #: In the first block of a stream of states: the step of the clock that ended the one before.
    stepped_ns: int = 0
    #: The index after the last sample's, and the timing if that is a grid.
    stop: int = field(init=False)
    grid: Grid | None = field(init=False)

    def __post_init__(self) -> None:
        self.stop = self.index + len(self.raw)
        self.grid = self.timing if isinstance(self.timing, Grid) else None

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def known_ns(self) -> int:
        """The time up to which no sample is still to come."""
        return self.grid.time(self.stop) - 1 if self.grid else self.time(-1)

    def time(self, row: int) -> int:
        """Return the time of a row; -1 is the last."""
        if isinstance(self.timing, Grid):
            return self.timing.time(self.index + row % len(self.raw))
        return int(self.timing[row])

    def times(self) -> NDArray[np.int64]:
        if isinstance(self.timing, Grid):
            return self.timing.times(self.index, len(self))
        return self.timing

    def values(self, columns: list[int]) -> NDArray[np.float64]:
        """Return some channels in their units, a row each, with NaN where they are unusable."""
        a, b = self.stream.scales[:, columns]
        values: NDArray[np.float64] = self.raw.T[columns] * a[:, None] + b[:, None]
        if self.unusable is not None:
            values[self.unusable.T[columns]] = np.nan
        return values

    def index_at(self, time_ns: int) -> int:
        """Return the index of the first sample at or after a time, or `stop` if none is."""
        if isinstance(self.timing, Grid):
            return min(max(self.timing.index_at(time_ns), self.index), self.stop)
        return self.index + int(self.timing.searchsorted(min(time_ns, 2**63 - 1)))

    def retimed(self, grid: Grid) -> "Block":
        """Return the same samples on another grid, with the difference counted against them."""
        off_ns = abs(grid.time(self.index) - self.time(0))
        return replace(self, timing=grid, quality=self.quality.widened(off_ns))

    def moved(self, by_ns: int) -> "Block":
        """Return the same states at later times, with the difference counted against them."""
        return replace(self, timing=self.times() + by_ns, quality=self.quality.widened(abs(by_ns)))

    def cut(self, start: int, stop: int) -> "Block":
        """Return the samples whose indices lie from `start` up to `stop`."""
        if start <= self.index and stop >= self.stop:
            return self
        rows = slice(max(start - self.index, 0), max(stop - self.index, 0))
        return replace(
            self,
            index=self.index + rows.start,
            timing=self.timing if isinstance(self.timing, Grid) else self.timing[rows],
            raw=self.raw[rows],
            status=self.status[rows],
            unusable=None if self.unusable is None else self.unusable[rows],
            muted=None if self.muted is None else self.muted[rows],
            notes=() if rows.start else self.notes,
            first_stamp=None if rows.start else self.first_stamp,
            last=self.last and stop >= self.stop,
        )
