"""A capture file, read in batches like those that the live wire gives."""

import gzip
import logging
import os
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader, RawIOBase
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from recorder.core import MILLISECOND
from recorder.core.errors import RecorderError
from recorder.protocols.net.ethernet import LINK_TYPES, Frames
from recorder.protocols.net.pcap import CaptureError, CaptureParser

log = logging.getLogger(__name__)

_LEAST_BYTES, _MOST_BYTES = 4 * 2**20, 32 * 2**20
_BATCH_NS = 250 * MILLISECOND
_GZIP_DAMAGE = (EOFError, zlib.error, gzip.BadGzipFile)
#: A whole gzip file ends in fewer zeros than this.
_GZIP_ZEROS = 16
_MOST_WARNINGS = 5


class CaptureFile:
    """Yields the frames that can be read. Any damage gets a warning."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._file = path.open("rb")
        except OSError as error:
            raise RecorderError(f"{path}: cannot read the capture: {error.strerror}.") from None
        self._size = os.fstat(self._file.fileno()).st_size

    @property
    def progress(self) -> float:
        """The share of the file that has been read."""
        return self._file.tell() / self._size if self._size and not self._file.closed else 1.0

    def __iter__(self) -> Iterator[Frames]:
        parser = CaptureParser()
        reader: BufferedIOBase = self._file
        if self._file.peek(2)[:2] == b"\x1f\x8b":
            reader = gzip.GzipFile(fileobj=self._without_zeros())
        size, reported = _LEAST_BYTES, 0
        try:
            ended: Exception | None = None
            while not ended:
                count, ended = _fill(reader, parser.room(size))
                if count == 0:
                    break
                for frames in parser.filled(count):
                    size = _one_batch(count, frames)
                    reported = self._warn_of_damage(parser, reported)
                    yield from _batches(frames)
            if ended:
                raise ended
            trouble = _trouble_at_end(parser)
        except (CaptureError, *_GZIP_DAMAGE) as error:
            trouble = str(error)
        if not parser.recognised:
            raise RecorderError(f"{self.path}: not a capture. Save it as pcap or pcapng.")
        if (reported := self._warn_of_damage(parser, reported)) > _MOST_WARNINGS:
            self._warn(f"damaged in {reported - _MOST_WARNINGS} more places, which were skipped")
        if trouble:
            self._warn(f"{trouble}; all before that point was read")
        if unknown := parser.link_types - LINK_TYPES.keys():
            self._warn(f"packets of link type {min(unknown)} were skipped; capture on Ethernet")
        if parser.unstamped:
            self._warn(f"{parser.unstamped} packets without a time stamp were skipped")

    def _without_zeros(self) -> BufferedIOBase:
        """Leave out zeros at the end, which gzip would read one at a time or take for data."""
        end = self._size
        while end:
            start = max(end - _LEAST_BYTES, 0)
            kept = os.pread(self._file.fileno(), end - start, start).rstrip(b"\0")
            end = start + len(kept)
            if kept:
                break
        if self._size - end < _GZIP_ZEROS:
            return self._file
        self._warn(f"damaged from byte {end}: the last {self._size - end} bytes are zeros")
        return BufferedReader(_Beginning(self._file, end))

    def _warn_of_damage(self, parser: CaptureParser, reported: int) -> int:
        """Warn of the damaged spans after the first `reported`. Return how many have ended."""
        ended = len(parser.damage) - parser.skipping
        for span in parser.damage[reported : min(ended, _MOST_WARNINGS)]:
            self._warn(f"damaged at byte {span.start}; {len(span)} bytes were skipped")
        return ended

    def _warn(self, message: str) -> None:
        log.warning("%s: %s", self.path, message)

    def close(self) -> None:
        self._file.close()


class _Beginning(RawIOBase):
    """The first `size` bytes of a file."""

    def __init__(self, file: BufferedIOBase, size: int) -> None:
        self._file, self._left = file, size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto(memoryview(buffer)[: self._left])
        self._left -= count
        return count


def _trouble_at_end(parser: CaptureParser) -> str | None:
    if parser.skipping:
        size = len(parser.damage[-1]) + parser.leftover
        return f"damaged from byte {parser.damage[-1].start}: the last {size} bytes hold no packet"
    return "cut off in the middle of a packet" if parser.leftover else None


def _fill(reader: BufferedIOBase, room: memoryview) -> tuple[int, Exception | None]:
    """Return how many bytes were read, and any damage to a compressed file that came after them."""
    count = 0
    try:
        while count < len(room) and (more := reader.readinto1(room[count:])):
            count += more
            if not isinstance(reader, gzip.GzipFile):
                break  # a pipe has no more for now
    except _GZIP_DAMAGE as error:
        return count, error
    return count, None


def _one_batch(size: int, frames: Frames) -> int:
    """Return the bytes that just fit a batch: each batch has a fixed cost for every stream."""
    span_ns = max(int(frames.arrival_ns[-1]) - int(frames.arrival_ns[0]), 1)
    return min(max(int(0.97 * size * _BATCH_NS / span_ns), _LEAST_BYTES), _MOST_BYTES)


def _batches(frames: Frames) -> Iterator[Frames]:
    # One frame stamped far in the future must not pass for the end of all later batches.
    stamps = np.minimum(frames.arrival_ns[:-1], frames.arrival_ns[1:])
    if len(stamps) == 0 or stamps.max() - stamps[0] < _BATCH_NS:
        yield frames
        return
    cuts = np.flatnonzero(np.diff((np.maximum.accumulate(stamps) - stamps[0]) // _BATCH_NS)) + 1
    for start, stop in pairwise([0, *cuts.tolist(), len(frames)]):
        yield frames[start:stop]
