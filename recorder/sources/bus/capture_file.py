"""A capture file, read in batches like those that the live wire gives."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from recorder.core import MILLISECOND
from recorder.core.errors import RecorderError
from recorder.protocols.net.ethernet import LINK_TYPES, Frames
from recorder.protocols.net.packed import highest, lowest
from recorder.protocols.net.pcap import CaptureError, CaptureParser, begins_a_capture
from recorder.sources.bus.compressed import CaptureBytes

log = logging.getLogger(__name__)

_LEAST_BYTES, _MOST_BYTES, _FIRST_BYTES = 4 * 2**20, 32 * 2**20, 2**16
#: Memory is slow beside the processor's cache, so a file is read and parsed in pieces that fit it.
_PIECE_BYTES = 3 * 2**19
_BATCH_NS = 250 * MILLISECOND
_MOST_WARNINGS = 5


def is_capture(path: Path) -> bool:
    """Say whether a file holds a capture, compressed or not. A pipe is not looked into."""
    if not path.is_file():
        return False
    with closing(CaptureBytes(path)) as data:
        data.fill(memoryview(head := bytearray(4)))
    return begins_a_capture(bytes(head))


def first_stamp_ns(path: Path) -> int | None:
    """Return when a capture begins, in Unix nanoseconds. None if it has no packet."""
    parser = CaptureParser()
    with closing(CaptureBytes(path)) as data, suppress(CaptureError):
        while count := data.fill(parser.room(max(_FIRST_BYTES, parser.leftover))):
            for frames in parser.filled(count):
                return int(np.sort(frames.arrival_ns[:3])[(len(frames[:3]) - 1) // 2])
    if not parser.recognised:
        raise _not_a_capture(path, data.damage)
    return None


def _not_a_capture(path: Path, damage: str | None) -> RecorderError:
    return RecorderError(f"{path}: {damage or 'not a capture. Save it as pcap or pcapng'}.")


class CaptureFile:
    """Yields the frames that can be read. Any damage gets a warning.

    Each batch is read into the memory of the one before, so use that up before asking for more.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._data = CaptureBytes(path)

    @property
    def taken(self) -> int:
        """How many of the file's bytes have been read."""
        return self._data.taken

    def __iter__(self) -> Iterator[Frames]:
        parser, reported = CaptureParser(), 0
        if zeros := self._data.zeros:
            self._warn(f"damaged from byte {zeros.start}: the last {len(zeros)} bytes are zeros")
        try:
            for frames in self._read(parser):
                reported = self._warn_of_damage(parser, reported)
                yield from _batches(frames)
            trouble = self._data.damage or _trouble_at_end(parser)
        except CaptureError as error:
            trouble = str(error)
        self.close()
        if not parser.recognised:
            raise _not_a_capture(self.path, self._data.damage)
        if (reported := self._warn_of_damage(parser, reported)) > _MOST_WARNINGS:
            self._warn(f"damaged in {reported - _MOST_WARNINGS} more places, which were skipped")
        if trouble:
            self._warn(f"{trouble}; all before that point was read")
        if unknown := parser.link_types - LINK_TYPES.keys():
            self._warn(f"packets of link type {min(unknown)} were skipped; capture on Ethernet")
        if parser.unstamped:
            self._warn(f"{parser.unstamped} packets without a time stamp were skipped")

    def _read(self, parser: CaptureParser) -> Iterator[Frames]:
        """Yield about a batch at a time."""
        is_file, count = self.path.is_file(), 1
        while count:
            parser.reuse(_MOST_BYTES)
            parts: list[Frames] = []
            size, trouble = parser.leftover, None
            try:
                while count := self._data.fill(parser.room(_PIECE_BYTES)):
                    parts.extend(parser.filled(count))
                    size += count
                    if not is_file or _fills_a_batch(size, parts):  # a pipe may fall silent
                        break
            except (CaptureError, RecorderError) as error:
                trouble = error  # the frames before it count
            if parts:
                parts = [Frames.chain(parts)]
                yield parts.pop()
            if trouble:
                raise trouble

    def _warn_of_damage(self, parser: CaptureParser, reported: int) -> int:
        """Warn of the damaged spans after the first `reported`. Return how many have ended."""
        ended = len(parser.damage) - parser.skipping
        for span in parser.damage[reported : min(ended, _MOST_WARNINGS)]:
            self._warn(f"damaged at byte {span.start}; {len(span)} bytes were skipped")
        return ended

    def _warn(self, message: str) -> None:
        log.warning("%s: %s", self.path, message)

    def close(self) -> None:
        self._data.close()


def _trouble_at_end(parser: CaptureParser) -> str | None:
    if parser.skipping:
        size = len(parser.damage[-1]) + parser.leftover
        return f"damaged from byte {parser.damage[-1].start}: the last {size} bytes hold no packet"
    return "cut off in the middle of a packet" if parser.leftover else None


def _fills_a_batch(size: int, parts: list[Frames]) -> bool:
    """Say whether one more piece would be too much. A batch has a fixed cost for every stream."""
    span_ns = parts[-1].arrival_ns.item(-1) - parts[0].arrival_ns.item(0) if parts else 0
    more = size + _PIECE_BYTES
    return more > _MOST_BYTES or (size >= _LEAST_BYTES and span_ns * more >= _BATCH_NS * size)


def _batches(frames: Frames) -> Iterator[Frames]:
    if highest(frames.arrival_ns) - lowest(frames.arrival_ns[:2]) < _BATCH_NS:
        yield frames
        return
    # One frame stamped far in the future must not pass for the end of all later batches.
    stamps = np.minimum(frames.arrival_ns[:-1], frames.arrival_ns[1:])
    cuts = np.flatnonzero(np.diff((np.maximum.accumulate(stamps) - stamps[0]) // _BATCH_NS)) + 1
    for start, stop in pairwise([0, *cuts.tolist(), len(frames)]):
        yield frames[start:stop]
