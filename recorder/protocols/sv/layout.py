"""The structure that sampled-value frames share, and their decoding into plain samples.

A frame's layout is parsed once. Every other frame whose tags and lengths are the same bytes in the
same places has that layout too, and is decoded by slicing a table of such frames.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ber import elements
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.net.packed import Bytes, Ints, gather
from recorder.protocols.sv import frame
from recorder.protocols.sv.samples import (
    ARRIVAL,
    COLUMNS,
    CONF_REV,
    COUNT,
    FRAME_START,
    REFRESH,
    SENDER,
    SYNCH,
    Samples,
)

_NUMBERS = {
    COUNT: frame.SMP_CNT,
    CONF_REV: frame.CONF_REV,
    SYNCH: frame.SMP_SYNCH,
    REFRESH: frame.REFR_TM,
}

#: Past this many streams a bus is sending noise.
MOST_CACHED = 4096
#: Reading on through fewer idle bytes than this costs less than a fresh start.
_SKIPPED_BYTES = 16

Words = NDArray[np.uint64]


class Part(NamedTuple):
    header: frame.StreamHeader
    places: Ints  # of the frames that the samples came in
    samples: Samples


class Field(NamedTuple):
    """A field of some ASDUs in a row, which lies `step` bytes further on in each."""

    slots: slice
    start: int
    size: int
    step: int

    def of(self, rows: Bytes, dtype: str, back: int = 0) -> NDArray[Any]:
        shape = (len(rows), self.slots.stop - self.slots.start)
        return np.ndarray(shape, dtype, rows, self.start - back, (rows.strides[0], self.step))

    def numbers(self, rows: Bytes) -> NDArray[Any]:
        if self.size == 3:  # with the length before it, which is then masked
            masked: NDArray[Any] = self.of(rows, ">u4", back=1) & 0xFFFFFF
            return masked
        return self.of(rows, f">u{self.size}")


def find_fields(asdus: list[frame.Fields], tag: int) -> list[Field]:
    """Return where a field lies in those ASDUs that have it: as one, if they are evenly spaced."""
    each = [
        Field(slice(slot, slot + 1), fields[tag].start, fields[tag].end - fields[tag].start, 0)
        for slot, fields in enumerate(asdus)
        if tag in fields
    ]
    steps = {(b.start - a.start, b.size - a.size) for a, b in pairwise(each)}
    if len(each) == len(asdus) and len(steps) == 1 and (only := steps.pop())[1] == 0:
        return [each[0]._replace(slots=slice(0, len(each)), step=only[0])]
    return each


class _Slots:
    """The ASDUs of a frame that belong to one stream."""

    def __init__(self, header: frame.StreamHeader, asdus: list[frame.Fields]) -> None:
        self.header, self._count = header, len(asdus)
        self._data = find_fields(asdus, frame.SEQ_DATA) if header.data_bytes else []
        self._numbers = [
            (at, each) for at, tag in _NUMBERS.items() for each in find_fields(asdus, tag)
        ]

    def samples(self, frames: Frames, places: Ints, rows: Bytes) -> Samples:
        count = self._count
        meta = np.zeros((COLUMNS, len(rows), count), np.int64)
        meta[ARRIVAL] = frames.arrival_ns.take(places)[:, None]
        meta[SENDER] = frames.sender.take(places)[:, None]
        meta[FRAME_START, :, 0] = 1
        for column, field in self._numbers:
            meta[column, :, field.slots] = field.numbers(rows)
        data = np.empty((len(rows) * count, self.header.data_bytes), np.uint8)
        for field in self._data:
            item = f"V{field.size}"
            data.view(item).reshape(-1, count)[:, field.slots] = field.of(rows, item)
        return Samples(meta.reshape(COLUMNS, -1).T, data)


class Layout:
    """The structure that frames share, whichever streams they carry.

    The bytes that tell of structure or of a stream's identity are looked at in words of eight.
    """

    def __init__(self, payload: bytes) -> None:
        self.asdus, self.size = frame.locate(payload), len(payload)
        structure, identity = np.ones(len(payload), bool), np.zeros(len(payload), bool)
        structure[[0, 1, 4, 5, 6, 7]], identity[[0, 1, 4]] = False, True
        pdu = next(elements(payload, 8, len(payload)))
        structure[pdu.end :] = False
        for part in elements(payload, pdu.start, pdu.end):
            if part.tag != frame.SEQUENCE:
                structure[part.start : part.end] = False
        for fields in self.asdus:
            for tag, field in fields.items():
                structure[field.start : field.end] = False
                identity[field.start : field.end] = tag in (
                    frame.SV_ID,
                    frame.SMP_RATE,
                    frame.SMP_MOD,
                )
        #: The bytes that tell of structure, and those that tell one stream from another.
        self.structure, self.identity = structure, identity
        self._firsts, self._width = _spans(structure | identity)
        places = (self._firsts[:, None] + np.arange(self._width)).ravel()

        def words(values: NDArray[Any]) -> Any:
            return values[places].astype(np.uint8).view(np.uint64)[:, None]

        self._structure, self._identity = words(structure * 255), words(identity * 255)
        self._expected = words(np.frombuffer(payload, np.uint8)) & self._structure
        self._known: dict[bytes, list[_Slots]] = {}

    def words(self, frames: Frames, places: Ints) -> Words:
        """Return the words of structure and identity of some frames, a column for each frame."""
        starts = frames.start.take(places)[:, None] + self._firsts
        spans = gather(frames.buffer, starts.ravel(), self._width)
        return spans.view(np.uint64).reshape(len(places), -1).T.copy()

    def matches(self, words: Words) -> NDArray[np.bool_]:
        alike: NDArray[np.bool_] = np.logical_and.reduce(words & self._structure == self._expected)
        return alike

    def by_identity(self, words: Words) -> tuple[Ints, list[int]]:
        """Return an order in which frames of one identity are together, and each group's bounds."""
        keys = words & self._identity
        varying = np.bitwise_or.reduce(keys, axis=1) ^ np.bitwise_and.reduce(keys, axis=1)
        # Numpy sorts 16 bits in linear time, and few of them differ between streams.
        digits = [
            keys[quarter // 4].view(np.uint16)[quarter % 4 :: 4].copy()
            for quarter in varying.view(np.uint16).nonzero()[0].tolist()
        ]
        count = words.shape[1]
        if not digits:
            return np.arange(count), [0, count]
        order, changes = np.lexsort(digits), np.zeros(count - 1, bool)
        for digit in digits:
            ordered = digit.take(order)
            changes |= ordered[1:] != ordered[:-1]
        return order, [0, *(changes.nonzero()[0] + 1).tolist(), count]

    def decode(self, frames: Frames, places: Ints) -> Iterator[Part]:
        """Yield the samples of each stream in some frames that have one identity."""
        rows = gather(frames.buffer, frames.start.take(places), self.size)
        for slots in self._streams(rows[0]):
            yield Part(slots.header, places, slots.samples(frames, places, rows))

    def _streams(self, row: Bytes) -> list[_Slots]:
        key = row[self.identity].tobytes()
        if key not in self._known:
            if len(self._known) >= MOST_CACHED:
                self._known.clear()
            payload = row.tobytes()
            streams: dict[frame.StreamHeader, list[frame.Fields]] = defaultdict(list)
            for fields in self.asdus:
                streams[frame.header(payload, fields)].append(fields)
            self._known[key] = [_Slots(header, asdus) for header, asdus in streams.items()]
        return self._known[key]


def _spans(marked: NDArray[np.bool_]) -> tuple[Ints, int]:
    """Cover the marked bytes with equal runs of whole words. Return their starts and length."""
    spans: list[tuple[int, int]] = []
    for at in marked.nonzero()[0].tolist():
        first, stop = spans[-1] if spans else (0, 0)
        if at < stop:
            continue
        end = at + 8 - (at - first) % 8
        if spans and at < stop + _SKIPPED_BYTES and end <= len(marked):
            spans[-1] = (first, end)
        else:
            first = min(at, len(marked) - 8)
            spans.append((first, first + 8))
    width = max(stop - first for first, stop in spans)
    return np.array([min(first, len(marked) - width) for first, _ in spans], np.int64), width
