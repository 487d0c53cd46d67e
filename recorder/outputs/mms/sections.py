"""The .cfg, .dat, .hdr and .inf of a stored record, cut from its CFF as they are read."""

import errno
import os
import stat
from pathlib import Path

from recorder.comtrade.container import cff
from recorder.comtrade.limits import MAX_TEXT_BYTES

_USUAL_HEAD_BYTES = 8192


class Sections:
    """An open record. It can be read to its end even if the storage deletes it meanwhile."""

    def __init__(self, root: Path, name: str) -> None:
        """Raise FileNotFoundError unless the recorder wrote this file, under this very name."""
        self._descriptor = os.open(root / name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            status = os.fstat(self._descriptor)
            self.modified_s = status.st_mtime
            if not (stat.S_ISREG(status.st_mode) and self._read_head(name, status.st_size)):
                raise FileNotFoundError(errno.ENOENT, "it is not a whole record of this recorder")
        except BaseException:
            self.close()
            raise

    def _read_head(self, name: str, file_bytes: int) -> bool:
        size = _USUAL_HEAD_BYTES
        while True:
            head = os.pread(self._descriptor, size, 0)
            found = [s for s in cff.find_separators(head) if s.text.endswith(b"\n")]
            if tuple(separator.section for separator in found) == cff.SECTIONS:
                break
            if not found or size >= min(file_bytes, MAX_TEXT_BYTES):
                return False
            size *= 4
        cfg, inf, hdr = (head[found[n].end : found[n + 1].start] for n in range(3))
        # The blank lines at the end of the HDR only fill the room that was left for the head.
        self._texts = {"cfg": cfg, "inf": inf, "hdr": hdr.rstrip(b" \r\n") + b"\r\n"}
        self._data_offset, self._data_bytes = found[3].end, found[3].byte_count or 0
        whole = found[3].byte_count is not None and found[3].end + self._data_bytes <= file_bytes
        return whole and b"\nFile=%s\r" % name.encode() in inf

    def size(self, extension: str) -> int:
        return self._data_bytes if extension == "dat" else len(self._texts[extension])

    def read(self, extension: str, start: int, count: int) -> bytes:
        """Return `count` bytes, or fewer only at the end of the section."""
        if extension != "dat":
            return self._texts[extension][start : start + count]
        count = max(0, min(count, self._data_bytes - start))
        data = os.pread(self._descriptor, count, self._data_offset + start)
        if len(data) < count:
            raise OSError(errno.EIO, "the file shrank while it was being read")
        return data

    def close(self) -> None:
        os.close(self._descriptor)
