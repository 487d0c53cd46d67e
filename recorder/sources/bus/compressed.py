"""The bytes of a capture file, expanded if they are compressed. Its first bytes tell how."""

import importlib
import lzma
import os
import re
import sys
import zlib
from contextlib import closing
from io import BufferedIOBase, BufferedReader, RawIOBase
from pathlib import Path
from typing import Any

from recorder.core.errors import RecorderError

#: Past this size, a file may not expand to more than so many times the bytes read from it.
FREELY_EXPANDED_BYTES, MOST_EXPANSION = 128 * 2**20, 200

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
#: How each kind of file begins, and the module that opens it. pzstd begins with a skippable frame.
_KINDS = {
    "gzip": (rb"\x1f\x8b", "gzip"),
    "bzip2": (rb"BZh[1-9]", "bz2"),
    "xz": (rb"\xfd7zXZ\0", "lzma"),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _ZSTD),
    "lz4": (rb"\x04\x22\x4d\x18", "lz4.frame"),
}
#: What those modules raise for damaged data. bzip2 raises an OSError, and lz4 a RuntimeError.
_DAMAGE = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError)
#: A whole gzip file ends in fewer zeros than this.
_GZIP_ZEROS = 16
_AT_ONCE = 2**20


class CaptureBytes:
    """Reading ends at any damage to the compression, which `damage` then describes."""

    def __init__(self, path: Path, looks_ahead: bool = True) -> None:
        self.damage: str | None = None
        #: The places of the zeros that follow a gzip file, as after a crash.
        self.zeros = range(0)
        self._path, self._expanded = path, 0
        try:
            self._file = path.open("rb")
        except OSError as error:
            raise RecorderError(f"{path}: cannot read the capture: {error.strerror}.") from None
        self._counted = _Counted(self._file)
        self._kind: str | None = None
        self._reader: BufferedIOBase | None = None
        self._errors: tuple[type[Exception], ...] = _DAMAGE
        self._begun, self._looks_ahead = False, looks_ahead and path.is_file()
        if path.is_file():  # a pipe may keep its first bytes back
            self._begin()

    @property
    def taken(self) -> int:
        """How many of the file's own bytes have been read."""
        return self._counted.count

    def fill(self, room: memoryview) -> int:
        """Read into `room`, and return how many bytes that was: 0 at the end."""
        if not self._begun:
            self._begin()
        if self._reader is None:
            return self._counted.readinto(room)  # just once, since a pipe may have no more for now
        count = 0
        try:
            while count < len(room) and not self.damage:
                if not (more := self._reader.readinto1(room[count : count + _AT_ONCE])):
                    break
                count += more
        except self._errors as error:
            self.damage = f"the {self._kind} data is damaged or cut off ({error})"
        self._expanded += count
        if self._looks_ahead and self._expanded > max(_AT_ONCE, MOST_EXPANSION * self.taken):
            self._look_ahead()
        if self._expanded > max(FREELY_EXPANDED_BYTES, MOST_EXPANSION * self.taken):
            raise RecorderError(
                f"{self._path}: expands to over {FREELY_EXPANDED_BYTES >> 20} MiB and over "
                f"{MOST_EXPANSION} times its size, which is the limit for a compressed capture. "
                f"If it is sound, expand it with {self._kind} first."
            )
        return count

    def close(self) -> None:
        self._file.close()

    def _look_ahead(self) -> None:
        """Meet the limit now if it will be met: expanding is far quicker than reading packets."""
        self._looks_ahead, room = False, memoryview(bytearray(_AT_ONCE))
        with closing(CaptureBytes(self._path, looks_ahead=False)) as again:
            for _ in range((self._expanded + FREELY_EXPANDED_BYTES) // _AT_ONCE + 1):
                again.fill(room)

    def _begin(self) -> None:
        self._begun, head = True, self._file.peek(6)
        self._kind = next((k for k, (start, _) in _KINDS.items() if re.match(start, head)), None)
        if self._kind == "gzip" and (zeros := self._zeros_at_end()):
            self.zeros, self._counted.size = zeros, zeros.start
        if self._kind:
            self._reader = self._expanding(_KINDS[self._kind][1])

    def _expanding(self, name: str) -> BufferedIOBase:
        try:
            module = importlib.import_module(name)
        except ImportError:
            self.close()
            raise RecorderError(
                f"{self._path}: reading {self._kind} needs an extra. Expand the file first, or "
                'run: pip install "comtrade-recorder[compression]"'
            ) from None
        self._errors += (getattr(module, "ZstdError", EOFError),)
        reader: BufferedIOBase = module.open(BufferedReader(self._counted), "rb")
        return reader

    def _zeros_at_end(self) -> range:
        """Find zeros at the end, which gzip would read one at a time or take for data."""
        end = size = os.fstat(self._file.fileno()).st_size
        while end:
            start = max(end - _AT_ONCE, 0)
            kept = os.pread(self._file.fileno(), end - start, start).rstrip(b"\0")
            end = start + len(kept)
            if kept:
                break
        return range(end, size) if size - end >= _GZIP_ZEROS else range(0)


class _Counted(RawIOBase):
    """The first `size` bytes of a file, counted as they are read. A pipe cannot tell its place."""

    def __init__(self, file: BufferedIOBase) -> None:
        self.count, self.size = 0, sys.maxsize
        self._file = file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._file.readinto1(memoryview(buffer)[: self.size - self.count])
        self.count += count
        return count
