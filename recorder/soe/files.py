"""The log's files. Each holds an hour of UTC, and is named `2026-03-01T12.v1.log`.

Surplus rows of chattering channels are in `2026-03-01T12.v1.chatter`. The version is in the name,
where no damage reaches it. A row is one line of ASCII, in the order of its arrival:

    TIME  TAB  [kind, source, channel, input, "+" or "-"]  TAB  {details}  TAB  CRC-32 of all before

TIME is `2026-03-01T12:00:00.000000Z`, with a second of 60 where one is inserted. The first two
fields are the row's *key*. Keys sort as bytes into the order of time, and rows with one key are the
same change. A pickup sorts before the dropout of the same instant, as `+` does before `-`.
"""

import errno
import json
import os
import re
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from recorder.core import SECOND
from recorder.core.durable import sync
from recorder.soe.row import Row

if TYPE_CHECKING:  # it needs numpy, which a command that only lists would wait for
    from recorder.timing.scale import TimeScale

VERSION = 1
FOLDER = "soe"

_NAME = re.compile(r"(\d{4}-\d\d-\d\dT\d\d)\.v(\d{1,6})\.(log|chatter|damaged)")
_EPOCH = datetime(1970, 1, 1)
_LONGEST_NAME, _LONGEST_NOTE = 256, 512
_LONGEST_LINE, _SECTOR = 2**16, 4096
_compact = json.JSONEncoder(separators=(",", ":")).encode


class LogFile(NamedTuple):
    hour: str
    part: str
    version: int = VERSION

    @property
    def name(self) -> str:
        return f"{self.hour}.v{self.version}.{self.part}"

    @property
    def has_rows(self) -> bool:
        return self.version == VERSION and self.part != "damaged"


def listed(folder: Path) -> list[LogFile]:
    """Return the log's files, oldest first. Any other file is passed over."""
    try:
        names = os.listdir(folder)  # noqa: PTH208 (ten thousand paths are slow to make)
    except FileNotFoundError:
        return []
    found = filter(None, map(_NAME.fullmatch, names))
    return sorted(LogFile(match[1], match[3], int(match[2])) for match in found)


def utc_text(moment: datetime) -> str:
    return f"{moment.astimezone(UTC).replace(tzinfo=None).isoformat(timespec='microseconds')}Z"


def time_text(time_ns: int, scale: "TimeScale") -> str:
    time_ns = (time_ns + 500) // 1000 * 1000
    unix_ns = scale.to_unix(time_ns)
    text = (_EPOCH + timedelta(microseconds=unix_ns // 1000)).isoformat(timespec="microseconds")
    inserted = time_ns - scale.from_unix(unix_ns) == SECOND
    return f"{text[:17]}60{text[19:]}Z" if inserted else f"{text}Z"


def encode(row: Row, scale: "TimeScale") -> bytes:
    names = [name[:_LONGEST_NAME] for name in (row.source, row.channel, row.input)]
    details: dict[str, Any] = {"q": f"{row.quality.code:X}"}
    if row.since_ns is not None:
        details["since"] = time_text(row.since_ns, scale)
    if row.count > 1:
        details["count"] = row.count
    if row.test:
        details["test"] = True
    if row.note:
        details["note"] = row.note[:_LONGEST_NOTE]
    identity = _compact([row.kind, *names, "+" if row.state else "-"])
    body = f"{time_text(row.time_ns, scale)}\t{identity}\t{_compact(details)}\t".encode()
    return b"%s%08x\n" % (body, zlib.crc32(body))


def key_of(line: bytes) -> bytes:
    return line[: line.index(b"]\t") + 1]


def is_sound(line: bytes) -> bool:
    return len(line) > 9 and line[-9:] == b"%08x\n" % zlib.crc32(line[:-9])


def lines(path: Path) -> Iterator[bytes]:
    """Yield a file's lines, sound or not. A bad sector is an unsound line."""
    try:
        file = path.open("rb")
    except FileNotFoundError:
        return
    with file:
        at, size = 0, os.fstat(file.fileno()).st_size
        while at < size:
            try:
                line = file.readline(_LONGEST_LINE)
                at += len(line) or size
            except OSError as error:
                if error.errno != errno.EIO:
                    raise
                line, at = b"(unreadable)\n", file.seek((at // _SECTOR + 1) * _SECTOR)
            yield line


def append(path: Path, data: bytes) -> None:
    """Add to a file. If that fails, as on a full disk, no part of it stays."""
    with path.open("ab", buffering=0) as file:
        size, rest = file.tell(), memoryview(data)
        try:
            while rest:
                rest = rest[file.write(rest) :]
        except OSError:
            file.truncate(size)
            raise


def mend(folder: Path, file: LogFile) -> int:
    """Move a file's unsound lines to one that ends in `.damaged`, and return their number."""
    path, draft = folder / file.name, folder / "mending.new"
    if not (damaged := sum(not is_sound(line) for line in lines(path))):
        return 0
    before = path.stat()
    try:
        with (
            draft.open("wb") as sound,
            (folder / file._replace(part="damaged").name).open("ab") as rest,
        ):
            for line in lines(path):
                # Damage that takes a line's end must not cost the next line too.
                start = max(line.rfind(b"Z\t[") - 26, 0)
                if is_sound(line[start:]):
                    sound.write(line[start:])
                    line = line[:start]
                rest.write(line)
        os.utime(draft, ns=(before.st_atime_ns, before.st_mtime_ns))
        sync([draft])
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync([folder])
    return damaged
