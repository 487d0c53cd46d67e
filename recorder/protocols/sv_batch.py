"""Thousands of sampled-value frames at once, sorted into their streams.

A frame's layout is parsed once. Every other frame whose tags and lengths are the same bytes in the
same places has that layout too, and is decoded by slicing a table of such frames.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.protocols import sv
from recorder.protocols.ber import Element, MalformedError, elements
from recorder.protocols.ethernet import Frames
from recorder.protocols.packed import Bytes, Ints, gather
from recorder.protocols.sv_samples import (
    ARRIVAL,
    CONF_REV,
    COUNT,
    FRAME_START,
    REFRESH,
    SENDER,
    SYNCH,
    Samples,
)

_NUMBERS = {COUNT: sv.SMP_CNT, CONF_REV: sv.CONF_REV, SYNCH: sv.SMP_SYNCH, REFRESH: sv.REFR_TM}

# Past these a bus is sending noise, which must not make the work grow with its square.
_MOST_LAYOUTS = 16
_MOST_CACHED = 4096
#: Reading on through fewer idle bytes than this costs less than a fresh start.
_SKIPPED_BYTES = 16

Words = NDArray[np.uint64]


class _Part(NamedTuple):
    header: sv.StreamHeader
    places: Ints  # of the frames that the samples came in
    samples: Samples


@dataclass(frozen=True)
class _Slots:
    """The ASDUs of a frame that belong to one stream: where their data and numbers lie."""

    header: sv.StreamHeader
    data: list[Element]
    numbers: list[tuple[int, int, Element]]  # the column, and the ASDU among these

    def samples(self, frames: Frames, places: Ints, size: int) -> Samples:
        rows, count = gather(frames.buffer, frames.start.take(places), size), len(self.data)
        meta = np.zeros((FRAME_START + 1, len(rows), count), np.int64)
        meta[ARRIVAL] = frames.arrival_ns.take(places)[:, None]
        meta[SENDER] = frames.sender.take(places)[:, None]
        meta[FRAME_START, :, 0] = 1
        for column, slot, field in self.numbers:
            meta[column, :, slot] = _big_endian(rows, field)
        data = np.empty((len(rows) * count, self.header.data_bytes), np.uint8)
        if data.size:
            whole = data.view(f"V{data.shape[1]}")
            for slot, field in enumerate(self.data):
                whole[slot::count] = rows[:, field.start : field.end].view(whole.dtype)
        return Samples(meta.reshape(FRAME_START + 1, -1).T, data)


def _big_endian(rows: Bytes, field: Element) -> NDArray[np.unsignedinteger]:
    width = field.end - field.start
    read = width + (width == 3)  # with the length before it, which is then masked
    numbers: NDArray[Any] = np.ndarray(
        len(rows), f">u{read}", rows, field.end - read, rows.strides[:1]
    )
    return numbers if read == width else numbers & 0xFFFFFF


class _Layout:
    """The structure that frames share, whichever streams they carry.

    The bytes that tell of structure or of a stream's identity are looked at in words of eight.
    """

    def __init__(self, payload: bytes) -> None:
        self._asdus, self._size = sv.locate(payload), len(payload)
        structure, identity = np.ones(len(payload), bool), np.zeros(len(payload), bool)
        structure[[0, 1, 4, 5, 6, 7]], identity[[0, 1, 4]] = False, True
        pdu = next(elements(payload, 8, len(payload)))
        structure[pdu.end :] = False
        for part in elements(payload, pdu.start, pdu.end):
            if part.tag != sv.SEQUENCE:
                structure[part.start : part.end] = False
        for fields in self._asdus:
            for tag, field in fields.items():
                structure[field.start : field.end] = False
                identity[field.start : field.end] = tag in (sv.SV_ID, sv.SMP_RATE, sv.SMP_MOD)
        self._spans = _spans(structure | identity)
        places = np.concatenate([np.arange(*span) for span in self._spans])

        def words(values: NDArray[Any]) -> Any:
            return values[places].astype(np.uint8).view(np.uint64)[:, None]

        self._structure, self._identity = words(structure * 255), words(identity * 255)
        self._expected = words(np.frombuffer(payload, np.uint8)) & self._structure
        self._known: dict[bytes, list[_Slots]] = {}

    def words(self, frames: Frames, places: Ints) -> Words:
        """Return the telling words of some frames, a column for each frame."""
        starts = frames.start.take(places)
        words, row = np.empty((len(self._expected), len(places)), np.uint64), 0
        for first, stop in self._spans:
            span = gather(frames.buffer[first:], starts, stop - first).view(np.uint64).T
            words[row : row + len(span)], row = span, row + len(span)
        return words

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
            streams: dict[sv.StreamHeader, list[sv.Fields]] = defaultdict(list)
            for fields in self._asdus:
                streams[sv.header(payload, fields)].append(fields)
            self._known[key] = [
                _Slots(
                    header,
                    [fields[sv.SEQ_DATA] for fields in asdus],
                    [
                        (column, slot, fields[tag])
                        for slot, fields in enumerate(asdus)
                        for column, tag in _NUMBERS.items()
                        if tag in fields
                    ],
                )
                for header, asdus in streams.items()
            ]
        return self._known[key]


def _spans(telling: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """Cover the marked bytes with runs of whole words. The last may reach back, to fit."""
    spans: list[tuple[int, int]] = []
    for at in telling.nonzero()[0].tolist():
        first, stop = spans[-1] if spans else (0, 0)
        if at < stop:
            continue
        end = at + 8 - (at - first) % 8
        if spans and at < stop + _SKIPPED_BYTES and end <= len(telling):
            spans[-1] = (first, end)
        else:
            first = min(at, len(telling) - 8)
            spans.append((first, first + 8))
    return spans


def _payload(frames: Frames, place: int, size: int) -> bytes:
    return frames.buffer[frames.start[place] :][:size].tobytes()


class SvDecoder:
    """Decodes batches of frames, and counts those that it cannot use."""

    def __init__(self) -> None:
        self.malformed = 0
        self._layouts: dict[int, list[_Layout]] = {}

    def decode(self, frames: Frames) -> dict[sv.StreamHeader, Samples]:
        """Return each stream's samples, in order of arrival."""
        ours = frames.ethertype == sv.ETHERTYPE
        fits = ours & (frames.stated >= 10) & (frames.start + frames.stated <= frames.end)
        self.malformed += int(np.count_nonzero(ours) - np.count_nonzero(fits))
        length = frames.stated * fits
        found: dict[sv.StreamHeader, list[_Part]] = defaultdict(list)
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
        except MalformedError:
            self.malformed += 1
            return None


def _in_order(parts: list[_Part]) -> Samples:
    if len(parts) == 1:
        return parts[0].samples
    places = np.concatenate([p.places.repeat(len(p.samples) // len(p.places)) for p in parts])
    return Samples.join([part.samples for part in parts])[places.argsort(kind="stable")]
