"""Thousands of sampled-value frames at once, sorted into their streams.

A frame's layout is parsed once. Every other frame whose tags and lengths are the same bytes in the
same places has that layout too, and is decoded by slicing a table of such frames.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.protocols import sv
from recorder.protocols.ber import MalformedError, elements
from recorder.protocols.ethernet import Frames
from recorder.protocols.packed import Bytes, Ints, gather, read_at

#: The columns of `Samples.meta`. REFRESH holds the 64 bits of refrTm, or 0 where there is none.
ARRIVAL, COUNT, CONF_REV, SYNCH, REFRESH, SENDER, FRAME_START = range(7)
_NUMBERS = {COUNT: sv.SMP_CNT, CONF_REV: sv.CONF_REV, SYNCH: sv.SMP_SYNCH, REFRESH: sv.REFR_TM}

# Past these a bus is sending noise, which must not make the work grow with its square.
_MOST_LAYOUTS = 16
_MOST_CACHED = 4096


@dataclass(frozen=True)
class Samples:
    """The ASDUs of one stream, a row each. FRAME_START is 1 for the first of a frame."""

    meta: Ints
    data: Bytes

    def __len__(self) -> int:
        return len(self.meta)

    def __getitem__(self, which: slice | Ints | NDArray[np.bool_]) -> "Samples":
        return Samples(self.meta[which], self.data[which])

    @staticmethod
    def join(parts: Sequence["Samples"]) -> "Samples":
        filled = [part for part in parts if len(part)] or parts[:1]
        if len(filled) == 1:
            return filled[0]
        return Samples(
            np.concatenate([part.meta for part in filled]),
            np.concatenate([part.data for part in filled]),
        )


class _Layout:
    """The structure that frames share, whichever streams they carry."""

    def __init__(self, payload: bytes) -> None:
        self.asdus = sv.locate(payload)
        structure = np.ones(len(payload), bool)
        structure[[0, 1, 4, 5, 6, 7]] = False
        pdu = next(elements(payload, 8, len(payload)))
        structure[pdu.end :] = False
        for part in elements(payload, pdu.start, pdu.end):
            if part.tag != sv.SEQUENCE:
                structure[part.start : part.end] = False
        identity = [0, 1, 4]
        for fields in self.asdus:
            for tag, field in fields.items():
                structure[field.start : field.end] = False
                if tag in (sv.SV_ID, sv.SMP_RATE, sv.SMP_MOD):
                    identity += range(field.start, field.end)
        self._structure = np.flatnonzero(structure)
        self._expected = np.frombuffer(payload, np.uint8)[self._structure]
        self._identity = np.array(identity + [4] * (-len(identity) % 8))
        self._slots: dict[bytes, dict[sv.StreamHeader, list[int]]] = {}

    def matches(self, rows: Bytes) -> NDArray[np.bool_]:
        wrong = rows.take(self._structure, axis=1) != self._expected
        return ~wrong.any(axis=1) if wrong.any() else np.ones(len(rows), bool)

    def decode(
        self, rows: Bytes, frames: Frames
    ) -> Iterator[tuple[sv.StreamHeader, Ints, Samples]]:
        """Yield each stream, the row that each of its samples came from, and the samples."""
        keys = rows.take(self._identity, axis=1).view(np.uint16)
        differing = keys[:, (keys != keys[0]).any(axis=0)]
        order, bounds = np.arange(len(rows)), [0, len(rows)]
        if differing.size:
            order = np.lexsort(differing.T)
            differing, rows = differing[order], rows.take(order, axis=0)
            bounds[1:1] = np.flatnonzero((differing[1:] != differing[:-1]).any(axis=1)) + 1
        meta = self._meta(rows, frames.arrival_ns[order], frames.sender[order])
        for first, stop in zip(bounds[:-1], bounds[1:], strict=True):  # noqa: RUF007
            for header, slots in self._streams(keys[order[first]].tobytes(), rows[first]).items():
                fields = [self.asdus[slot][sv.SEQ_DATA] for slot in slots]
                data = np.hstack([rows[first:stop, field.start : field.end] for field in fields])
                own = meta[first:stop].take(slots, axis=1)
                own[:, 0, FRAME_START] = 1
                count = (stop - first) * len(slots)
                samples = Samples(own.reshape(count, -1), data.reshape(count, header.data_bytes))
                yield header, order[first:stop].repeat(len(slots)), samples

    def _meta(self, rows: Bytes, arrival: Ints, sender: Ints) -> Ints:
        meta = np.zeros((len(rows), len(self.asdus), FRAME_START + 1), np.int64)
        meta[:, :, ARRIVAL], meta[:, :, SENDER] = arrival[:, None], sender[:, None]
        for slot, fields in enumerate(self.asdus):
            for column, tag in _NUMBERS.items():
                if tag in fields:
                    meta[:, slot, column] = _big_endian(
                        rows[:, fields[tag].start : fields[tag].end]
                    )
        return meta

    def _streams(self, key: bytes, row: Bytes) -> dict[sv.StreamHeader, list[int]]:
        if key not in self._slots:
            if len(self._slots) >= _MOST_CACHED:
                self._slots.clear()
            slots: dict[sv.StreamHeader, list[int]] = {}
            for slot, fields in enumerate(self.asdus):
                slots.setdefault(sv.header(row.tobytes(), fields), []).append(slot)
            self._slots[key] = slots
        return self._slots[key]


def _big_endian(columns: Bytes) -> NDArray[np.unsignedinteger]:
    if columns.shape[1] == 3:
        columns = np.pad(columns, ((0, 0), (1, 0)))
    return columns.view(f">u{columns.shape[1]}")[:, 0]


class SvDecoder:
    """Decodes batches of frames, and counts those that it cannot use."""

    def __init__(self) -> None:
        self.malformed = 0
        self._layouts: dict[int, list[_Layout]] = {}

    def decode(self, frames: Frames) -> dict[sv.StreamHeader, Samples]:
        """Return each stream's samples, in order of arrival."""
        frames = frames[np.flatnonzero(frames.ethertype == sv.ETHERTYPE)]
        length = read_at(frames.buffer, frames.start + 2, ">u2")
        fits = (length >= 10) & (frames.start + length <= frames.end)
        self.malformed += len(frames) - int(np.count_nonzero(fits))
        found: dict[sv.StreamHeader, list[tuple[Ints, Samples]]] = defaultdict(list)
        for size in np.flatnonzero(np.bincount(length[fits])).tolist():
            chosen = np.flatnonzero(fits & (length == size))
            rows = gather(frames.buffer, frames.start[chosen], size)
            for layout, alike in self._sort_by_layout(rows):
                table = rows if len(alike) == len(rows) else rows[alike]
                places = chosen[alike]
                own = frames if len(places) == len(frames) else frames[places]
                for header, origin, samples in layout.decode(table, own):
                    found[header].append((places[origin], samples))
        return {header: _in_order(parts) for header, parts in found.items()}

    def _sort_by_layout(self, rows: Bytes) -> Iterator[tuple[_Layout, Ints]]:
        if len(self._layouts) >= _MOST_CACHED:
            self._layouts.clear()
        known = self._layouts.setdefault(rows.shape[1], [])
        if len(known) >= _MOST_LAYOUTS:
            known.clear()
        taken = np.zeros(len(rows), bool)

        def take(layout: _Layout) -> Ints:
            alike = np.flatnonzero(layout.matches(rows) & ~taken)
            taken[alike] = True
            return alike

        for layout in known:
            if not taken.all() and len(alike := take(layout)):
                yield layout, alike
        for odd in np.flatnonzero(~taken).tolist():
            if taken[odd]:
                continue
            try:
                layout = _Layout(rows[odd].tobytes())
            except MalformedError:
                self.malformed += 1
                taken[odd] = True
                continue
            if len(known) < _MOST_LAYOUTS:
                known.append(layout)
                yield layout, take(layout)
            else:
                yield layout, np.array([odd])


def _in_order(parts: list[tuple[Ints, Samples]]) -> Samples:
    if len(parts) == 1:
        return parts[0][1]
    places = np.concatenate([places for places, _ in parts])
    return Samples.join([samples for _, samples in parts])[places.argsort(kind="stable")]
