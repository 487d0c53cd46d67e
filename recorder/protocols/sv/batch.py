"""Thousands of sampled-value frames at once, sorted into their streams.

Frames are sorted by length, and then by the few bytes that have so far told the streams of that
length apart. `compact` proves each group to be one steady stream, and decodes it. The frames that
are left are sorted by all of their structure and identity, and those that are still not compact
are decoded by `layout`. So a wrong guess costs time, but never changes the result.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.net.ber import MalformedError
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.net.packed import Ints, gather, grouped
from recorder.protocols.sv import frame
from recorder.protocols.sv.compact import CompactDecoder
from recorder.protocols.sv.layout import MOST_CACHED, Layout, Part
from recorder.protocols.sv.samples import Samples

# Past these a bus is sending noise, which must not make the work grow with its square.
_MOST_LAYOUTS, _MOST_STREAMS = 16, 1024
_MOST_TELLING_BYTES = 4


class _Streams:
    """The streams that have one layout."""

    def __init__(self, payload: bytes, scratch: bytearray | None) -> None:
        """Without `scratch` memory, all samples are plain."""
        self.layout = layout = Layout(payload)
        self._compact = None
        if scratch is not None and CompactDecoder.suits(layout):
            self._compact = CompactDecoder(layout, payload, scratch)
        self._identities: set[bytes] = set()
        self._telling: list[int] | None = None  # where in a frame the identities differ

    def guess(self, frames: Frames, places: Ints) -> tuple[list[Part], Ints]:
        """Decode the frames that sort into compact streams. Return the places of the rest too."""
        if self._compact is None or self._telling is None:
            return [], places
        order, bounds = places, [0, len(places)]
        if self._telling:
            keys = _bytes_at(frames, places, self._telling[0])
            for at in self._telling[1:]:
                keys = keys.astype(np.uint32) << 8 | _bytes_at(frames, places, at)
            order, bounds = grouped(keys, places)
        if len(bounds) > _MOST_STREAMS:
            return [], places
        parts, others = self._compact.decode(frames, order, bounds)
        return parts, np.sort(np.concatenate(others)) if others else places[:0]

    def decode(self, frames: Frames, places: Ints, bounds: list[int]) -> list[Part]:
        """Decode frames that have this layout, in groups that each have one identity."""
        parts: list[Part] = []
        if self._compact is None:
            others = [places[start:stop] for start, stop in pairwise(bounds)]
        else:
            # A damaged frame has an identity of its own, which is not worth telling apart.
            self._learn(frames, places[[a for a, b in pairwise(bounds) if b - a > 1]])
            parts, others = self._compact.decode(frames, places, bounds)
        return parts + [part for own in others for part in self.layout.decode(frames, own)]

    def _learn(self, frames: Frames, places: Ints) -> None:
        """Note the identities of some frames, and choose a few bytes that tell all apart."""
        offsets = self.layout.identity.nonzero()[0].tolist()
        rows = gather(frames.buffer, frames.start[places[:_MOST_STREAMS]], self.layout.size)
        if (new := {row.tobytes() for row in rows[:, offsets]}) <= self._identities:
            return
        self._identities = new if len(self._identities) > _MOST_STREAMS else self._identities | new
        columns = dict(zip(offsets, zip(*self._identities, strict=True), strict=True))
        columns = {at: column for at, column in columns.items() if len(set(column)) > 1}
        telling: list[int] = []

        def told_apart(*more: int) -> int:
            return len(set(zip(*(columns[at] for at in (*telling, *more)), strict=True))) or 1

        while told_apart() < len(self._identities) and len(telling) < _MOST_TELLING_BYTES:
            telling.append(max(columns, key=told_apart))
        self._telling = telling


class SvDecoder:
    """Decodes batches of frames, and counts those that it cannot use."""

    #: If false, all samples are plain. Tests hold the records of the two ways equal.
    compacts = True

    def __init__(self) -> None:
        self.malformed = 0
        #: What was wrong with the last of them.
        self.fault = ""
        self._scratch = bytearray() if self.compacts else None
        self._by_size: dict[int, list[_Streams]] = {}

    def decode(self, frames: Frames) -> dict[frame.StreamHeader, Samples]:
        """Return each stream's samples, in order of arrival."""
        ours = frames.ethertype == frame.SV_ETHERTYPE
        fits = ours & (frames.stated >= 10)
        if unfit := int(np.count_nonzero(ours) - np.count_nonzero(fits)):
            self.malformed += unfit
            self.fault = "the frame is shorter than its Length field says, as if it was cut short"
        length = frames.stated * fits
        found: dict[frame.StreamHeader, list[Part]] = defaultdict(list)
        order, bounds = grouped(length, np.arange(len(frames)))
        for start, stop in pairwise(bounds):
            if size := int(length[order[start]]):
                for part in self._decode_size(frames, order[start:stop], size):
                    found[part.header].append(part)
        return {header: _in_order(parts) for header, parts in found.items()}

    def _decode_size(self, frames: Frames, places: Ints, size: int) -> Iterator[Part]:
        if len(self._by_size) >= MOST_CACHED:
            self._by_size.clear()
        known = self._by_size.setdefault(size, [])
        if len(known) >= _MOST_LAYOUTS:
            known.clear()
        if known:
            parts, places = known[0].guess(frames, places)
            yield from parts
        untried = list(known)
        while len(places):
            streams = untried.pop(0) if untried else self._parse(frames, int(places[0]), size)
            if streams is None:
                places = places[1:]
                continue
            if streams not in known and len(known) < _MOST_LAYOUTS:
                known.append(streams)
            tried = places if streams in known else places[:1]
            words = streams.layout.words(frames, tried)
            alike = streams.layout.matches(words)
            if (count := int(np.count_nonzero(alike))) == len(tried):
                places = places[count:]
            elif count:
                tried, words, places = places[alike], words.compress(alike, axis=1), places[~alike]
            else:
                continue
            order, bounds = streams.layout.by_identity(words)
            yield from streams.decode(frames, tried.take(order), bounds)

    def _parse(self, frames: Frames, place: int, size: int) -> _Streams | None:
        try:
            return _Streams(frames.buffer[frames.start[place] :][:size].tobytes(), self._scratch)
        except MalformedError as error:
            self.malformed += 1
            self.fault = str(error)
            return None


def _bytes_at(frames: Frames, places: Ints, at: int) -> NDArray[Any]:
    """Return one byte of some frames' payloads. Most streams differ in APPID, which is at hand."""
    column: NDArray[Any] = frames.start if at > 1 else frames.appid
    column = column if len(places) == len(column) else column.take(places)
    return frames.buffer[at:].take(column) if at > 1 else column & 0xFF if at else column >> 8


def _in_order(parts: list[Part]) -> Samples:
    if len(parts) == 1:
        return parts[0].samples
    places = np.concatenate([p.places.repeat(len(p.samples) // len(p.places)) for p in parts])
    return Samples.join([part.samples for part in parts])[places.argsort(kind="stable")]
