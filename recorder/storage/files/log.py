"""The write-ahead log that the slow archive files share.

A flush writes whole pages, and a PMU fills only a part of one between two flushes. So the new rows
of all such files are flushed in one log, and reach their own files some seconds later.

The log is two files, RUN.0.log and RUN.1.log, that are written in turn. Each is written over from
its start, because flushing a file that does not grow costs the file system no commit of its own.

    file      "recorder archive log 1\\n", and any number of batches
    batch     its length (4 bytes), its CRC-32 (4), and any number of entries
    entry     the key of an archive file (8), a length (4), and that many bytes of whole rows

Numbers are little-endian. Reading ends at the first batch that is not whole. Rows have their own
numbers and never change, so a batch that is left from an earlier turn does no harm.
"""

import hashlib
import os
import re
import secrets
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from recorder.core.durable import opened, sync
from recorder.storage.files.names import FOLDERS
from recorder.storage.files.part import Piece, write_at

VERSION = 1

_HEAD = b"recorder archive log %d\n" % VERSION
_ANY_HEAD = re.compile(rb"recorder archive log (\d+)\n")
_NAME = re.compile(r"[0-9a-f]{16}\.[01]\.log")
_BATCH, _ENTRY = struct.Struct("<II"), struct.Struct("<8sI")

#: The pieces that logs hold, by the key of their file.
Logged = dict[bytes, list[Piece]]


def key_of(name: str, event_id: str) -> bytes:
    """Return what stands for a file in the log, from its path in the storage folder and its id."""
    return hashlib.blake2b(f"{name}\n{event_id}".encode(errors="replace"), digest_size=8).digest()


class Log:
    """`add`, `write` and `flush` as often as needed. Any step that fails may be tried again."""

    def __init__(self, root: Path) -> None:
        run = secrets.token_hex(8)
        self.paths = [root / FOLDERS["archive"] / f"{run}.{n}.log" for n in (0, 1)]
        #: How far this turn's file has been written.
        self.position = 0
        self.unflushed = False
        self._turn = 0
        self._sizes = [0, 0]
        self._is_new = False
        self._entries: list[Piece] = []

    @property
    def size(self) -> int:
        return sum(self._sizes)

    def add(self, key: bytes, rows: Piece) -> None:
        self._entries += (_ENTRY.pack(key, len(rows)), rows)

    def write(self) -> None:
        """Write what has been added, as one batch."""
        if not self._entries:
            return
        path, body = self.paths[self._turn], b"".join(self._entries)
        is_new = not self._sizes[self._turn]
        self._is_new |= is_new
        head = (b"" if self.position else _HEAD) + _BATCH.pack(len(body), zlib.crc32(body))
        write_at(path, self.position, head, os.O_CREAT * is_new)
        write_at(path, self.position + len(head), body)
        self.position += len(head) + len(body)
        self._sizes[self._turn] = max(self._sizes[self._turn], self.position)
        self._entries, self.unflushed = [], True

    def flush(self) -> None:
        if self.unflushed:
            path = self.paths[self._turn]
            with opened(path) as descriptor:
                os.fdatasync(descriptor)
            if self._is_new:
                sync(path.parents[:2])
            self.unflushed = self._is_new = False

    def turn(self) -> None:
        """Go on in the other file. All rows in that must have been flushed in their own files."""
        self.flush()
        self._turn, self.position = 1 - self._turn, 0

    def remove(self) -> None:
        for path in self.paths if self.size or self._entries else ():
            path.unlink(missing_ok=True)


def logs_in(root: Path) -> list[Path]:
    folder = root / FOLDERS["archive"]
    return sorted(path for path in folder.glob("*.log") if _NAME.fullmatch(path.name))


def read_logs(paths: Iterable[Path]) -> Logged:
    """Raise ValueError for a log of a later version. Its writer may still be alive.

    Read the logs before their files: whatever is written over meanwhile is in those by then.
    """
    logged: Logged = {}
    for path in paths:
        with suppress(FileNotFoundError):
            for key, rows in _entries(path.read_bytes()):
                logged.setdefault(key, []).append(rows)
    return logged


def _entries(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    if (head := _ANY_HEAD.match(data)) and int(head[1]) > VERSION:
        raise ValueError("a later release wrote the archive's log")
    view, at = memoryview(data), len(_HEAD)
    while at + _BATCH.size < len(data):
        length, checksum = _BATCH.unpack_from(data, at)
        at += _BATCH.size
        end = at + length
        if not length or end > len(data) or zlib.crc32(view[at:end]) != checksum:
            return
        while at < end:
            key, length = _ENTRY.unpack_from(data, at)
            at += _ENTRY.size + length
            yield key, view[at - length : at]
