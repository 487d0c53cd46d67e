"""The angle between two phasors, of one stream or of two.

Phasors are compared only at instants for which both have a sample; nothing is interpolated. The
samples of one wait for those of the other, so the result does not depend on which came first.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block, Stream
from recorder.dsp.phasor import wrapped
from recorder.engine.measures import Values
from recorder.engine.triggers.binding import least_magnitude, phasors_named
from recorder.engine.triggers.phasor_names import station_of, status_columns
from recorder.engine.triggers.trigger import Trigger
from recorder.engine.watermarks import LONGEST_LAG_NS

_SAME_INSTANT_NS = 1000
#: The time-quality code of 10 microseconds, which are a fifth of a degree.
_WORST_CODE = 5
_CODE_BITS = tuple(f"TQ_CNT{bit}" for bit in range(4))
_BLIND_NS = 10 * SECOND


class Angles:
    """Reads some phasors' angles, in degrees. `columns` are those of the angles."""

    def __init__(self, trigger: Trigger, stream: Stream, columns: Sequence[int]) -> None:
        self.stations = [(stream.source, station_of(stream.analog[c].name)) for c in columns]
        self._columns = [each for column in columns for each in (column - 1, column)]
        self._least = np.array([[least_magnitude(trigger, stream, c - 1)] for c in columns])
        self._code_bits = status_columns(stream, *_CODE_BITS)
        self._unsynchronised = [
            status_columns(stream, f"{s}_SYNC", f"{s}_SORT") for _, s in self.stations
        ]

    def read(self, block: Block) -> tuple[Values, NDArray[np.bool_]]:
        """Return the angles, NaN where a phasor is dead, and where each one's time is good."""
        values = block.values(self._columns)
        codes = block.status[:, self._code_bits] @ 2 ** np.arange(len(self._code_bits))
        flagged = np.array(
            [block.status[:, columns].any(axis=1) for columns in self._unsynchronised]
        )
        angles = np.where(values[::2] > self._least, values[1::2], np.nan)
        return angles, ~flagged & (codes <= _WORST_CODE)


class Reference:
    """The recent angles of the phasor that one trigger measures against."""

    def __init__(self, trigger: Trigger) -> None:
        self.trigger = trigger
        self.stream: Stream | None = None
        self.station: tuple[str, str] | None = None
        self.times_ns = np.empty(0, np.int64)
        self.degrees, self.in_sync = np.empty(0), np.empty(0, bool)
        self._angles: Angles | None = None

    def feed(self, block: Block) -> None:
        """Take the next block of the source that the reference names."""
        if block.stream is not self.stream:
            self.stream, self._angles = block.stream, None
            if len(columns := phasors_named(self.trigger.reference or "", block.stream)) == 1:
                self._angles = Angles(self.trigger, block.stream, columns)
                self.station = self._angles.stations[0]
        if self._angles:
            [degrees], [in_sync] = self._angles.read(block)
            oldest_ns = block.time(0) - LONGEST_LAG_NS - SECOND
            kept = slice(*self.times_ns.searchsorted([oldest_ns, block.time(0)]))
            self.times_ns = np.concatenate([self.times_ns[kept], block.times()])
            self.degrees = np.concatenate([self.degrees[kept], degrees])
            self.in_sync = np.concatenate([self.in_sync[kept], in_sync])


class Difference:
    """By how much some phasors of a stream lead a reference, from -180 to 180 degrees."""

    def __init__(self, reference: Reference, stream: Stream, columns: Sequence[int]) -> None:
        self.reference = reference
        self._angles = Angles(reference.trigger, stream, columns)
        self._waiting: deque[Block] = deque()
        self._defined_ns: int | None = None
        self._newest_ns = 0

    def report(self, source: str, alarms: Alarms) -> None:
        """Keep an alarm while for some time no sample could be compared."""
        trigger = self.reference.trigger
        key = f"triggers.{trigger.name}.blind.{source}"
        if self._defined_ns is None or self._newest_ns - self._defined_ns <= _BLIND_NS:
            return alarms.clear(key)
        return alarms.set(
            key,
            f"triggers.{trigger.name}: cannot compare {source} with {trigger.reference}. "
            "Both must be live, synchronised to 10 us, and stamped at the same instants.",
        )

    @property
    def waiting_ns(self) -> int | None:
        """The time of the first sample that waits for the reference."""
        return self._waiting[0].time(0) if self._waiting else None

    def feed(self, block: Block) -> None:
        self._waiting.append(block)
        while block.time(0) - self._waiting[0].time(-1) > LONGEST_LAG_NS:
            self._note(self._waiting.popleft(), defined=False)

    def read(self) -> Iterator[tuple[Block, Values]]:
        """Yield the samples that the reference has caught up with, and their differences."""
        reference = self.reference
        while self._waiting and len(reference.times_ns):
            first = self._waiting[0]
            stop = first.index_at(int(reference.times_ns[-1]) + _SAME_INSTANT_NS + 1)
            if stop == first.index:
                return
            self._waiting.popleft()
            if stop < first.stop:
                self._waiting.appendleft(first.cut(stop, first.stop))
            block = first.cut(first.index, stop)
            degrees = self._compare(block)
            self._note(block, defined=not np.isnan(degrees).all())
            yield block, degrees

    def _compare(self, block: Block) -> Values:
        reference, times_ns = self.reference, block.times()
        at = reference.times_ns.searchsorted(times_ns - _SAME_INSTANT_NS)
        degrees, in_sync = self._angles.read(block)
        # Two phasors of one PMU have the same error of time, which drops out.
        one_clock = np.array([[station == reference.station] for station in self._angles.stations])
        comparable = one_clock | (in_sync & reference.in_sync[at])
        comparable &= reference.times_ns[at] <= times_ns + _SAME_INSTANT_NS
        return np.where(comparable, wrapped(degrees - reference.degrees[at]), np.nan)

    def _note(self, block: Block, defined: bool) -> None:
        self._newest_ns = block.time(-1)
        if defined or self._defined_ns is None:
            self._defined_ns = self._newest_ns
