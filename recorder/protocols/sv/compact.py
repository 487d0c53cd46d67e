"""Decodes all the streams of one layout as one array, into compact samples.

The frames come in groups, each of which should be one stream. They are copied into a table, as many
groups at a time as fit the processor's cache. With smpCnt, refrTm and the values masked out, every
row of a group must then be the same bytes. That one comparison proves that its frames have one
structure, identity, sender, confRev, smpSynch and quality, so these are read from one frame alone.
A group that fails is handed back, to be decoded the plain way.
"""

import sys
from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ethernet import Frames
from recorder.protocols.net.packed import Bytes, Ints, gather, highest, lowest
from recorder.protocols.sv import frame
from recorder.protocols.sv.layout import MOST_CACHED, Layout, Part, find_fields
from recorder.protocols.sv.samples import ARRIVAL, COUNT, FRAME_START, REFRESH, Samples

#: A row of the table begins with the frame's sender, in the place of the end of its link header.
_SENDER_BYTES = 8
_TABLE_BYTES = 2**20
#: Numpy is quick only along long rows, so rows of about this many bytes in all are masked as one.
_MASK_BYTES = 2**13


class _Shared(NamedTuple):
    header: frame.StreamHeader
    columns: tuple[int, ...]
    quality: bytes


class CompactDecoder:
    """Use it only for a layout that it `suits`."""

    def __init__(self, layout: Layout, payload: bytes, scratch: bytearray) -> None:
        """`payload` is any frame of the layout. Decoders may share the `scratch` memory."""
        self._scratch = scratch
        self._layout, self._width = layout, _SENDER_BYTES + layout.size
        self._structure = np.frombuffer(payload, np.uint8)[layout.structure].tobytes()
        self._counts, self._refresh, [self._data] = (
            [
                each._replace(start=each.start + _SENDER_BYTES)
                for each in find_fields(layout.asdus, tag)
            ]
            for tag in (frame.SMP_CNT, frame.REFR_TM, frame.SEQ_DATA)
        )
        several = len(layout.asdus) > 1
        self._columns = 1 + (REFRESH if self._refresh else FRAME_START if several else COUNT)
        compared = layout.structure | layout.identity
        for fields in layout.asdus:
            for tag in fields.keys() & {frame.CONF_REV, frame.SMP_SYNCH}:
                compared[fields[tag].start : fields[tag].end] = True
            data = fields[frame.SEQ_DATA]
            compared[data.start : data.end].reshape(-1, 8)[:, 4:] = True
        mask = np.append(np.ones(_SENDER_BYTES, bool), compared).astype(np.uint8) * 255
        self._mask = np.tile(mask, _MASK_BYTES // len(mask) + 1)
        self._known: dict[bytes, _Shared | None] = {}

    @staticmethod
    def suits(layout: Layout) -> bool:
        """Say whether the ASDUs are evenly spaced, and could hold 32-bit values with quality."""
        data, *others = find_fields(layout.asdus, frame.SEQ_DATA)
        return not others and data.size > 0 and data.size % 8 == 0

    def decode(
        self, frames: Frames, places: Ints, bounds: Sequence[int]
    ) -> tuple[list[Part], list[Ints]]:
        """Return the groups that are compact, and the places of the frames of each other group."""
        parts: list[Part] = []
        others: list[Ints] = []
        group = 0
        while group < len(bounds) - 1:
            first = bounds[group]
            until = max(bisect_right(bounds, first + _TABLE_BYTES // self._width) - 1, group + 1)
            own = [bound - first for bound in bounds[group : until + 1]]
            self._decode_table(frames, places[first : bounds[until]], own, parts, others)
            group = until
        return parts, others

    def _decode_table(
        self, frames: Frames, places: Ints, bounds: list[int], parts: list[Part], others: list[Ints]
    ) -> None:
        width, asdus = self._width, len(self._layout.asdus)
        starts = frames.start.take(places, mode="clip")
        starts -= _SENDER_BYTES
        rows = gather(frames.buffer, starts, width)
        senders = np.ndarray(len(rows), np.int64, rows, 0, (width,))
        senders[:] = frames.sender.take(places, mode="clip")
        arrival_ns = frames.arrival_ns.take(places, mode="clip")
        table, values = self._varying(rows, arrival_ns)
        complete = lowest(values) > -(2**31)
        wait_ns = max(highest(arrival_ns[1:] - arrival_ns[:-1]), 0) if len(rows) > 1 else 0
        masked = self._masked(rows)
        view = memoryview(masked)
        for start, stop in pairwise(bounds):
            at = start * width
            # Each row is the one before it if the bytes match themselves one row further on.
            alike = masked.startswith(view[at + width : stop * width], at)
            if alike and (shared := self._shared(view[at : at + width].tobytes())):
                header, columns, quality = shared
                own = slice(start * asdus, stop * asdus)
                samples = Samples(table[own], values[own], columns, quality, complete, wait_ns)
                parts.append(Part(header, places[start:stop], samples))
            else:
                others.append(places[start:stop])

    def _masked(self, rows: Bytes) -> bytearray:
        """Return the rows with zeros for all that may vary. The next call overwrites them."""
        if len(self._scratch) < rows.size:
            self._scratch += bytes(rows.size - len(self._scratch))
        flat, masked = rows.reshape(-1), np.frombuffer(self._scratch, np.uint8, rows.size)
        rest = rows.size % len(self._mask)
        wide = (-1, len(self._mask))
        np.bitwise_and(flat[rest:].reshape(wide), self._mask, out=masked[rest:].reshape(wide))
        np.bitwise_and(flat[:rest], self._mask[:rest], out=masked[:rest])
        return self._scratch

    def _varying(self, rows: Bytes, arrival_ns: Ints) -> tuple[Ints, NDArray[np.int32]]:
        """Return the columns that differ from sample to sample, and the values."""
        table = np.empty((self._columns, len(rows), len(self._layout.asdus)), np.int64)
        table[ARRIVAL] = arrival_ns[:, None]
        if self._columns > FRAME_START:
            table[FRAME_START:] = 0
            table[FRAME_START, :, 0] = 1
        for column, fields in ((COUNT, self._counts), (REFRESH, self._refresh)):
            for field in fields:
                table[column, :, field.slots] = field.numbers(rows)
        data = self._data.of(rows, f"V{self._data.size}").copy()
        values = data.reshape(-1).view(">i4")[::2].astype(np.int32)
        return table.reshape(self._columns, -1).T, values.reshape(data.size, -1)

    def _shared(self, row: bytes) -> _Shared | None:
        if (shared := self._known.get(row)) is None:
            if len(self._known) >= MOST_CACHED:
                self._known.clear()
            shared = self._known[row] = self._read(row)
        return shared

    def _read(self, row: bytes) -> _Shared | None:
        """Return what a masked frame's ASDUs share. None if they differ, or have another layout."""
        sender, payload = int.from_bytes(row[:_SENDER_BYTES], sys.byteorder), row[_SENDER_BYTES:]
        if np.frombuffer(payload, np.uint8)[self._layout.structure].tobytes() != self._structure:
            return None
        found = set()
        for fields in self._layout.asdus:
            numbers = (
                frame.number(payload, fields, tag) for tag in (frame.CONF_REV, frame.SMP_SYNCH)
            )
            columns = (0, 0, 1, 0, *numbers, sender)[self._columns :]
            data = fields[frame.SEQ_DATA]
            quality = b"".join(payload[at + 4 : at + 8] for at in range(data.start, data.end, 8))
            found.add(_Shared(frame.header(payload, fields), columns, quality))
        return found.pop() if len(found) == 1 else None
