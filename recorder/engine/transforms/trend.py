"""A waveform as a trend: the least, mean and greatest RMS of each channel, and the frequency."""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid
from recorder.core.quality import TimeQuality
from recorder.engine.measures import Values
from recorder.engine.measures.meter import Meter
from recorder.engine.measures.table import FREQUENCY, RMS
from recorder.engine.transforms import Transform
from recorder.timing.scale import TimeScale

_LARGEST = -MISSING[DataType.FLOAT32]


@dataclass
class _Interval:
    """What has been seen of one interval. The last row of each array is the frequency."""

    number: int
    grid: Grid
    least: Values
    greatest: Values
    total: Values
    count: NDArray[np.int64]
    status: NDArray[np.bool_]
    quality: TimeQuality
    notes: tuple[str, ...]

    def absorb(self, later: "_Interval") -> None:
        self.least = np.fmin(self.least, later.least)
        self.greatest = np.fmax(self.greatest, later.greatest)
        self.total, self.count = self.total + later.total, self.count + later.count
        self.status = self.status | later.status
        self.quality = max(self.quality, later.quality, key=lambda quality: quality.code)
        self.notes = (self.notes + later.notes)[:10]


class Trend(Transform):
    """Each sample is stamped with the start of its interval, a multiple of `interval_ns` in UTC.

    A status channel is on if it was on at any time in the interval.
    """

    def __init__(self, first: Block, interval_ns: int, scale: TimeScale) -> None:
        stream = first.stream
        self._interval_ns, self._scale = interval_ns, scale
        self._rate_hz = Fraction(SECOND, interval_ns)
        volts = [n for n, channel in enumerate(stream.analog) if channel.unit.endswith("V")]
        columns = range(len(stream.analog))
        reference = (volts or columns)[:1]
        self._meters = [
            Meter(measure, stream, chosen, first)
            for measure, chosen in ((RMS, columns), (FREQUENCY, reference))
            if chosen
        ]
        analog = [
            replace(
                channel, name=f"{channel.name} {which}", a=1, b=0, min=0, max=_LARGEST, skew_us=0
            )
            for channel in stream.analog
            for which in ("min", "mean", "max")
        ]
        analog += [
            AnalogChannel("frequency", "Hz", circuit=stream.analog[n].name, min=0, max=_LARGEST)
            for n in reference
        ]
        self._stream = replace(
            stream,
            analog=tuple(analog),
            data_type=DataType.FLOAT32,
            waveform=False,
            about=f"RMS trend every {interval_ns / SECOND:g} s of {stream.about}",
        )
        self._open: _Interval | None = None
        self._last_number: int | None = None
        self._shift = 0

    def feed(self, block: Block) -> list[Block]:
        values = np.vstack([np.empty((0, len(block))), *(m.read(block) for m in self._meters)])
        offset_ns = block.time(0) - self._scale.to_unix(block.time(0))
        numbers = (block.times() - offset_ns) // self._interval_ns + self._shift
        if self._last_number is not None:
            lowest = self._last_number + (self._open is None)
            if (behind := lowest - int(numbers[0])) > 1:  # the clock was set back
                self._shift, numbers = self._shift + behind + 1, numbers + behind + 1
            numbers = np.maximum(numbers, lowest)
        grid = Grid(self._rate_hz, offset_ns, self._shift)
        done = []
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1), len(block)]):
            part = values[:, start:stop]
            interval = _Interval(
                int(numbers[start]),
                grid,
                np.fmin.reduce(part, axis=1),
                np.fmax.reduce(part, axis=1),
                np.nansum(part, axis=1),
                np.count_nonzero(~np.isnan(part), axis=1),
                np.logical_or.reduce(block.status[start:stop]),
                block.quality,
                () if start else block.notes,
            )
            if self._open and self._open.number == interval.number:
                self._open.absorb(interval)
            else:
                done += self.flush()
                self._open, self._last_number = interval, interval.number
        return done

    def flush(self) -> list[Block]:
        """Return the interval under way, as far as it has come."""
        seen, self._open = self._open, None
        if seen is None:
            return []
        mean = np.where(seen.count, seen.total / np.maximum(seen.count, 1), np.nan)
        row = np.append(np.column_stack([seen.least, mean, seen.greatest])[:-1], mean[-1:])[None]
        raw, undefined = self._stream.to_counts(row)
        status = seen.status[None]
        return [
            Block(
                self._stream,
                seen.number,
                seen.grid,
                raw,
                status,
                seen.quality,
                undefined,
                seen.notes,
            )
        ]
