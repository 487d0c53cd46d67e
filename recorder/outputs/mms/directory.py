"""The directory COMTRADE: a name for each file of each triggered record.

A name is the trigger's date and time, and a checksum of the stored file's name. So it depends on
nothing that can change, and leads to its day's folder with no index. No text from a client ever
becomes a path: it is only compared with the names of what that folder holds.
"""

import errno
import logging
import os
import re
import time
import zlib
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from recorder.outputs.mms.sections import Sections
from recorder.storage.files.names import FOLDERS

log = logging.getLogger(__name__)

EXTENSIONS = ("cfg", "dat", "hdr", "inf")
_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_STORED = re.compile(r"\d{6},(\d{9})[^\ud800-\udfff]*\.cff", re.ASCII)
_FILE = r"(?P<stem>\d{8}_\d{9}_[0-9A-F]{8})\.(?P<extension>CFG|DAT|HDR|INF)"
_REMEMBERED_RECORDS, _REMEMBERED_DAYS = 200_000, 32
#: A folder's time can be this coarse, so a younger one does not show that nothing has changed.
_SETTLED_NS = 2 * 10**9


class Name(NamedTuple):
    stem: str
    extension: str

    def __str__(self) -> str:
        return f"COMTRADE/{self.stem}.{self.extension}"


class Entry(NamedTuple):
    name: Name
    size: int
    modified_s: float


class Directory:
    """Any thread may use it. What does not exist raises FileNotFoundError."""

    def __init__(self, root: Path, device: str, sections: type[Sections]) -> None:
        self._root, self._sections = root, sections
        self._events = root / FOLDERS["event"]
        self._path = re.compile(
            rf"/(?:LD/{device.upper()}/)?(?:COMTRADE/)*(?:{_FILE}/|\*(?:\.\*)?/)?", re.ASCII
        )
        self._sizes = lru_cache(_REMEMBERED_RECORDS)(self._read_sizes)
        self._settled_day = lru_cache(_REMEMBERED_DAYS)(self._read_day)

    def parse(self, path: str) -> Name | None:
        """Return the file that a client means, or None if it means the directory or the root."""
        if not (match := self._path.fullmatch(re.sub(r"[/\\]+", "/", f"/{path.upper()}/"))):
            raise _no_such_file()
        return Name(match["stem"], match["extension"].lower()) if match["stem"] else None

    def open(self, name: Name) -> Sections:
        records = self._records(_day_of(name))
        for stem, stored in records[(n := bisect_left(records, (name.stem,))) : n + 2]:
            if stem == name.stem and not (self._root / stored).is_symlink():
                return self._sections(self._root, stored)
        raise _no_such_file()

    def entries(self, after: Name | None) -> Iterator[Entry]:
        """Yield the files in order of name. `after` need not exist any more."""
        first_day = _day_of(after) if after else ""
        for day in sorted(d for d in _names_in(self._events) if _DAY.fullmatch(d)):
            records = self._records(day) if day >= first_day else []
            for n in range(bisect_left(records, (after.stem,)) if after else 0, len(records)):
                yield from (e for e in self._files(*records[n]) if not after or e.name > after)

    def _files(self, stem: str, stored: str) -> list[Entry]:
        try:
            status = os.lstat(f"{self._root}/{stored}")
            sizes = self._sizes(stored, status.st_ctime_ns)
        except FileNotFoundError:  # it has just been deleted
            return []
        names = (Name(stem, extension) for extension in EXTENSIONS)
        return [Entry(n, size, status.st_mtime) for n, size in zip(names, sizes, strict=False)]

    def _read_sizes(self, stored: str, changed_ns: int) -> tuple[int, ...]:
        """A file that is not fit to serve has no sizes. A failure of the disk is raised."""
        try:
            with closing(self._sections(self._root, stored)) as sections:
                return tuple(map(sections.size, EXTENSIONS))
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ELOOP, errno.EACCES):
                raise
            log.warning("%a is not listed: %s", stored, error.strerror)
            return ()

    def _records(self, day: str) -> list[tuple[str, str]]:
        """Return the stem and the stored name of each of a day's records, in order."""
        try:
            changed_ns = (self._events / day).stat().st_ctime_ns
        except FileNotFoundError:
            return []
        settled = abs(time.time_ns() - changed_ns) > _SETTLED_NS
        return (self._settled_day if settled else self._read_day)(day, changed_ns)

    def _read_day(self, day: str, changed_ns: int) -> list[tuple[str, str]]:
        date, folder = day.replace("-", ""), f"{FOLDERS['event']}/{day}"
        matches = filter(None, map(_STORED.fullmatch, _names_in(self._events / day)))
        return sorted(
            (f"{date}_{match[1]}_{zlib.crc32(match[0].encode()):08X}", f"{folder}/{match[0]}")
            for match in matches
        )


def _day_of(name: Name) -> str:
    return f"{name.stem[:4]}-{name.stem[4:6]}-{name.stem[6:8]}"


def _names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208 - a Path for each of 100,000 names is slow
    except (FileNotFoundError, NotADirectoryError):
        return []


def _no_such_file() -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, "there is no such file")
