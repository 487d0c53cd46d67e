"""Thousands of sampled-value frames at once, sorted into their streams.

A frame's layout is parsed once. Every other frame whose tags and lengths are the same bytes in the
same places has that layout too, and is decoded by slicing a table of such frames.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ber import MalformedError, elements
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.net.packed import Bytes, Ints, gather
from recorder.protocols.sv import frame
from recorder.protocols.sv.samples import (
    ARRIVAL,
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

# Past these a bus is sending noise, which must not make the work grow with its square.
_MOST_LAYOUTS = 16
_MOST_CACHED = 4096
#: Reading on through fewer idle bytes than this costs less than a fresh start.
_SKIPPED_BYTES = 16

Words = NDArray[np.uint64]


class _Part(NamedTuple):
    header: frame.StreamHeader
    places: Ints  # of the frames that the samples came in
    samples: Samples


class _Field(NamedTuple):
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


def _fields(asdus: list[frame.Fields], tag: int) -> list[_Field]:
    """Return where a field lies in those ASDUs that have it: as one, if they are evenly spaced."""
    each = [
        _Field(slice(slot, slot + 1), fields[tag].start, fields[tag].end - fields[tag].start, 0)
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
        self._data = _fields(asdus, frame.SEQ_DATA) if header.data_bytes else []
        self._numbers = [(at, each) for at, tag in _NUMBERS.items() for each in _fields(asdus, tag)]

    def samples(self, frames: Frames, places: Ints, size: int) -> Samples:
        rows, count = gather(frames.buffer, frames.start.take(places), size), self._count
        meta = np.zeros((FRAME_START + 1, len(rows), count), np.int64)
        meta[ARRIVAL] = frames.arrival_ns.take(places)[:, None]
        meta[SENDER] = frames.sender.take(places)[:, None]
        meta[FRAME_START, :, 0] = 1
        for column, field in self._numbers:
            meta[column, :, field.slots] = field.numbers(rows)
        data = np.empty((len(rows) * count, self.header.data_bytes), np.uint8)
        for field in self._data:
            item = f"V{field.size}"
            data.view(item).reshape(-1, count)[:, field.slots] = field.of(rows, item)
        return Samples(meta.reshape(FRAME_START + 1, -1).T, data)


class _Layout:
    """The structure that frames share, whichever streams they carry.

    The bytes that tell of structure or of a stream's identity are looked at in words of eight.
    """

    def __init__(self, payload: bytes) -> None:
        self._asdus, self._size = frame.locate(payload), len(payload)
        structure, identity = np.ones(len(payload), bool), np.zeros(len(payload), bool)
        structure[[0, 1, 4, 5, 6, 7]], identity[[0, 1, 4]] = False, True
        pdu = next(elements(payload, 8, len(payload)))
        structure[pdu.end :] = False
        for part in elements(payload, pdu.start, pdu.end):
            if part.tag != frame.SEQUENCE:
                structure[part.start : part.end] = False
        for fields in self._asdus:
            for tag, field in fields.items():
                structure[field.start : field.end] = False
                identity[field.start : field.end] = tag in (
                    frame.SV_ID,
                    frame.SMP_RATE,
                    frame.SMP_MOD,
                )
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

    def decode(self, frames: Frames, places: Ints, words: Words) -> Iterator[_Part]:
        """Yield the samples of each stream in some frames of this layout."""
        keys = words & self._identity
        varying = np.bitwise_or.reduce(keys, axis=1) ^ np.bitwise_and.reduce(keys, axis=1)
        # Numpy sorts 16 bits in linear time, and few of them differ between streams.
        digits = [
            keys[quarter // 4].view(np.uint16)[quarter % 4 :: 4].copy()
            for quarter in varying.view(np.uint16).nonzero()[0].tolist()
        ]
        groups = [np.arange(len(places))]
        if digits:
            order, changes = np.lexsort(digits), np.zeros(len(places) - 1, bool)
            for digit in digits:
                ordered = digit.take(order)
                changes |= ordered[1:] != ordered[:-1]
            cuts = (changes.nonzero()[0] + 1).tolist()
            groups = [order[first:stop] for first, stop in pairwise([0, *cuts, len(order)])]
        for group in groups:
            own = places.take(group)
            for slots in self._streams(keys[:, group[0]].tobytes(), frames, int(own[0])):
                yield _Part(slots.header, own, slots.samples(frames, own, self._size))

    def _streams(self, key: bytes, frames: Frames, place: int) -> list[_Slots]:
        if key not in self._known:
            if len(self._known) >= _MOST_CACHED:
                self._known.clear()
            payload = _payload(frames, place, self._size)
            streams: dict[frame.StreamHeader, list[frame.Fields]] = defaultdict(list)
            for fields in self._asdus:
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


def _payload(frames: Frames, place: int, size: int) -> bytes:
    return frames.buffer[frames.start[place] :][:size].tobytes()


class SvDecoder:
    """Decodes batches of frames, and counts those that it cannot use."""

    def __init__(self) -> None:
        self.malformed = 0
        #: What was wrong with the last of them.
        self.fault = ""
        self._layouts: dict[int, list[_Layout]] = {}

    def decode(self, frames: Frames) -> dict[frame.StreamHeader, Samples]:
        """Return each stream's samples, in order of arrival."""
        ours = frames.ethertype == frame.SV_ETHERTYPE
        fits = ours & (frames.stated >= 10) & (frames.start + frames.stated <= frames.end)
        if unfit := int(np.count_nonzero(ours) - np.count_nonzero(fits)):
            self.malformed += unfit
            self.fault = "the frame is shorter than its Length field says, as if it was cut short"
        length = frames.stated * fits
        found: dict[frame.StreamHeader, list[_Part]] = defaultdict(list)
        for size in (np.bincount(length)[1:].nonzero()[0] + 1).tolist():
            for part in self._decode_size(frames, (length == size).nonzero()[0], size):
                found[part.header].append(part)
        return {header: _in_order(parts) for header, parts in found.items()}

    def _decode_size(self, frames: Frames, places: Ints, size: int) -> Iterator[_Part]:
        if len(self._layouts) >= _MOST_CACHED:
            self._layouts.clear()
        known = self._layouts.setdefault(size, [])
        if len(known) >= _MOST_LAYOUTS:
            known.clear()
        untried = list(known)
        while len(places):
            layout = untried.pop(0) if untried else self._layout_of(frames, int(places[0]), size)
            if layout is None:
                places = places[1:]
                continue
            if layout not in known and len(known) < _MOST_LAYOUTS:
                known.append(layout)
            tried = places if layout in known else places[:1]
            words = layout.words(frames, tried)
            alike = layout.matches(words)
            if (count := np.count_nonzero(alike)) == len(tried):
                yield from layout.decode(frames, tried, words)
                places = places[count:]
            elif count:
                yield from layout.decode(frames, places[alike], words.compress(alike, axis=1))
                places = places[~alike]

    def _layout_of(self, frames: Frames, place: int, size: int) -> _Layout | None:
        try:
            return _Layout(_payload(frames, place, size))
        except MalformedError as error:
            self.malformed += 1
            self.fault = str(error)
            return None


def _in_order(parts: list[_Part]) -> Samples:
    if len(parts) == 1:
        return parts[0].samples
    places = np.concatenate([p.places.repeat(len(p.samples) // len(p.places)) for p in parts])
    return Samples.join([part.samples for part in parts])[places.argsort(kind="stable")]
