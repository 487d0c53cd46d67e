"""A stream for as long as one configuration holds: from frames that have slots to blocks.

`decode_together` is the same work for many streams at once. It takes only those with nothing odd
in their batch, and changes nothing, so that any other can still go the general way.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.protocols.c37118.channels import Channels
from recorder.protocols.c37118.configuration import Configuration
from recorder.protocols.c37118.crowding import FractionCheck
from recorder.protocols.c37118.data import DataDecoder
from recorder.protocols.c37118.deviation import FloatFreq, FrequencyReader
from recorder.protocols.c37118.frames import Run
from recorder.protocols.c37118.slots import Anchor, Placed
from recorder.protocols.c37118.stamps import QUALITIES, StampReader, quality_keys, quality_runs
from recorder.protocols.c37118.timeline import Timeline

_DEVIATION = "FREQ comes as a deviation, so the nominal frequency is added to it"
_SPREAD = "FRACSEC does not run through the second, so each second's stamps are spread over it"


class Decoded(NamedTuple):
    """A batch whose frames fit their stream's next slots, and all state the same quality."""

    raw: NDArray[Any]
    status: NDArray[np.bool_]
    quality_key: int
    checksums: bytes
    #: For each station, STAT's configuration-change bit.
    change_flags: bytes


class Decoding:
    def __init__(
        self,
        configuration: Configuration,
        stream: Stream,
        channels: Channels,
        stamps: StampReader,
        float_freq: FloatFreq,
        counts: Counter[str],
    ) -> None:
        self.configuration, self.stream = configuration, stream
        self.decoder = DataDecoder(channels)
        self.fractions = FractionCheck(configuration.rate_hz, configuration.time_base)
        self.frequency = FrequencyReader(configuration, channels, float_freq)
        self.stamps, self.timeline = stamps, Timeline(configuration.rate_hz, stamps, counts)
        #: What streams must have in common to be decoded together.
        self.shape = repr(
            [
                (configuration.rate_hz, configuration.time_base, float_freq, len(channels.numbers)),
                *(
                    (s.format, len(s.phasors), len(s.analogs), len(s.digitals), s.nominal_hz)
                    for s in configuration.stations
                ),
            ]
        )
        self._counts = counts
        self._noted: set[str] = set()
        self._anchor: Anchor | None = None
        self._grid = Grid(configuration.rate_hz)

    @property
    def is_steady(self) -> bool:
        """True if frames that fit the next slots would make one block, with nothing to note."""
        timeline = self.timeline
        is_plain = timeline.slots.anchor is self._anchor and not timeline.slots.notes
        return is_plain and timeline.is_steady and self.fractions.passes_all

    def block(self, batch: Decoded, arrival_ns: int) -> Block:
        """Take what `decode_together` has made of this stream's frames."""
        index, quality = self.timeline.slots.next, QUALITIES[batch.quality_key]
        self.timeline.feed_fitting(batch.checksums, arrival_ns)
        self.frequency.pass_over()
        return Block(self.stream, index, self._grid, batch.raw, batch.status, quality)

    def blocks(self, placed: Placed, notes: tuple[str, ...]) -> list[Block]:
        """Return a block for each run of frames with the same time quality."""
        if (anchor := placed.anchor) is not self._anchor:
            # Each PMU has a clock of its own, and Annex H has room for one time quality in a file.
            clock = f"PMU {self.stream.source}"
            self._anchor = anchor
            self._grid = Grid(self.configuration.rate_hz, anchor.time_ns, anchor.index, clock)
        values = self.decoder.decode(placed.frames)
        if self.frequency.correct(values):
            notes += self._count("deviations", _DEVIATION)
        if self.frequency.negative:
            self._counts["negative"] += self.frequency.negative
            self.frequency.negative = 0
        if self.fractions.spreading:
            notes += self._count("crowded", _SPREAD)
            placed.error_ns = max(placed.error_ns, SECOND)  # only SOC is the PMU's own word
        runs = quality_runs(values.time_quality, values.stat)
        whole = Block(
            self.stream,
            placed.index,
            self._grid,
            values.raw,
            values.status,
            QUALITIES[runs[0][2]],
            values.unusable,
            notes + placed.notes,
        )
        if len(runs) == 1 and not placed.error_ns:
            return [whole]
        blocks = []
        for start, stop, key in runs:
            stated = QUALITIES[key]
            quality = stated.widened(placed.error_ns)
            if quality.code != stated.code:
                quality = replace(quality, basis="the PMU's stamps stray from its stated rate")
            blocks.append(
                replace(whole.cut(whole.index + start, whole.index + stop), quality=quality)
            )
        return blocks

    def _count(self, kind: str, note: str) -> tuple[str, ...]:
        """Count a correction, and return its note if it is the first."""
        self._counts[kind] += 1
        is_first = kind not in self._noted
        self._noted.add(kind)
        return (note,) * is_first


def decode_together(work: Sequence[tuple[Decoding, Run]]) -> Iterator[Decoded | None]:
    """Decode a batch of each of several steady streams of one shape. None stands for an odd one."""
    lead, size = work[0][0], work[0][1].size
    frames = np.frombuffer(b"".join([run.data for _, run in work]), np.uint8).reshape(-1, size)
    counts = np.array([len(run.data) for _, run in work], np.int64) // size
    stops = counts.cumsum()
    firsts = stops - counts
    first_of_own = np.repeat(firsts, counts)

    all_slots = (decoding.timeline.slots for decoding, _ in work)
    next_ns = np.array([slots.time(slots.next) for slots in all_slots], np.int64)
    times_ns, ordinary = lead.stamps.times_together(frames, firsts)
    ordinals = np.arange(len(frames), dtype=np.int64) - first_of_own
    fine = lead.timeline.slots.fit(times_ns - np.repeat(next_ns, counts), ordinals)

    values = lead.decoder.decode(frames)
    fine &= values.time_quality == values.time_quality[first_of_own]
    fine &= (values.stat == values.stat[first_of_own]).all(axis=1)
    fine &= lead.frequency.need_nothing(values.raw)
    if values.unusable is not None:
        fine &= ~values.unusable.any(axis=1)
    ordinary &= np.logical_and.reduceat(fine, firsts)

    keys = quality_keys(values.time_quality[firsts], values.stat[firsts]).tolist()
    flags, stations = lead.decoder.change_flags(frames[firsts]), values.stat.shape[1]
    checksums, raw, status = frames.view("u2")[:, -1].tobytes(), values.raw, values.status
    streams = zip(ordinary.tolist(), firsts.tolist(), stops.tolist(), keys, strict=True)
    for n, (is_ordinary, first, stop, key) in enumerate(streams):
        # Copies, or a stream that falls silent would keep the samples of all the others in memory.
        yield (
            Decoded(
                raw[first:stop].copy(),
                status[first:stop].copy(),
                key,
                checksums[2 * first : 2 * stop],
                flags[n * stations : (n + 1) * stations],
            )
            if is_ordinary
            else None
        )
