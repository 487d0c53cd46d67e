"""Records inside a ZIP file, such as the `.ctz` of the PSRC sampled-data report (4.1).

A member is named like a file in a folder, `events.ctz/fault.cfg`. Members are inflated into memory
and never onto a disk, so their names cannot place a file anywhere.
"""

import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from recorder.comtrade.container import cff
from recorder.comtrade.errors import ComtradeError, listed
from recorder.comtrade.limits import MAX_TEXT_BYTES, MAX_ZIPPED_BYTES, check_bytes

_SIGNATURES = (b"PK\x03\x04", b"PK\x05\x06")
# The other methods cannot be inflated a piece at a time, and so not within a limit.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, struct.error)
_RECORDS = (".cfg", ".cff")
# macOS adds a shadow of each file.
_SHADOW = re.compile(r"(^|/)(__MACOSX/|\._)")


def locate(path: Path) -> tuple[Path, str | None] | None:
    """Return the ZIP file that a path is or leads into, and the member that it names."""
    file = next((each for each in (path, *path.parents) if each.exists()), None)
    if file is None or not file.is_file() or file.suffix[1:].upper() in cff.SECTIONS:
        return None
    with file.open("rb") as opened:
        if opened.read(4) not in _SIGNATURES:
            return None
    return file, None if file == path else path.relative_to(file).as_posix()


class Archive:
    """An open ZIP file. `records` are the names of its CFFs and CFGs."""

    def __init__(self, path: Path, file: zipfile.ZipFile) -> None:
        self.path, self._file = path, file
        self._members = _members(file)
        self._folded = {name.casefold(): name for name in self._members}
        self.records = [name for name in self._members if name.lower().endswith(_RECORDS)]
        if not self.records:
            raise ComtradeError("this ZIP file holds no .cfg or .cff", path)

    def record_named(self, member: str | None) -> str:
        """Return the record that a member belongs to, or the only one."""
        if member is None and len(self.records) == 1:
            return self.records[0]
        if member is None:
            cause = f"it holds {len(self.records)} records"
        else:
            stem = re.sub(r"(?i)\.(cfg|dat|inf|hdr)$", "", member)
            names = (self._member(name) for name in (member, f"{stem}.cfg", f"{stem}.cff"))
            if found := next((name for name in names if name in self.records), None):
                return found
            cause = f"it holds no record {listed([member])}"
        example = self.records[0] if self.records[0].isprintable() else listed(self.records[:1])
        raise ComtradeError(f"{cause}. Name one, like {self.path / example}", self.path)

    def files(self, record: str) -> dict[str, tuple[Path, bytes]]:
        """Return the path and content of each file of a record, by its extension in capitals."""
        names = {record[-3:].upper(): record}
        if "CFG" in names:
            beside = {each: self._member(f"{record[:-3]}{each}") for each in cff.SECTIONS[1:]}
            names |= {section: name for section, name in beside.items() if name}
        return {
            kind: (self.path / name, self._inflated(kind, name)) for kind, name in names.items()
        }

    def _member(self, name: str) -> str | None:
        exact = (name, name[:-3] + name[-3:].lower())
        return next((n for n in exact if n in self._members), self._folded.get(name.casefold()))

    def _inflated(self, kind: str, name: str) -> bytes:
        member, path = self._members[name], self.path / name
        if member.flag_bits & 1 or member.compress_type not in _METHODS:
            raise ComtradeError("it is encrypted, or not plainly deflated; unzip it first", path)
        limit = MAX_ZIPPED_BYTES if kind in ("DAT", "CFF") else MAX_TEXT_BYTES
        check_bytes(member.file_size, limit, f"a zipped {kind}", path)
        with _damage_of(path), self._file.open(member) as opened:
            return opened.read(member.file_size + 1)


@contextmanager
def opened(path: Path) -> Iterator[Archive]:
    with _damage_of(path):
        file = zipfile.ZipFile(path)
    with file:
        yield Archive(path, file)


def record_names(path: Path) -> list[str]:
    """Return the names of the CFFs and CFGs in a ZIP file, which may have none."""
    with _damage_of(path), zipfile.ZipFile(path) as file:
        return [name for name in _members(file) if name.lower().endswith(_RECORDS)]


def _members(file: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    named = {_tidy(m.filename): m for m in file.infolist() if m.filename and not m.is_dir()}
    return {name: member for name, member in named.items() if not _SHADOW.search(name)}


@contextmanager
def _damage_of(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ComtradeError("the ZIP file is damaged or truncated; copy it again", path) from error


def _tidy(name: str) -> str:
    parts = PurePosixPath(name.replace("\\", "/")).parts
    return "/".join(part for part in parts if part.strip("/") not in ("", ".."))


def write_zip(files: list[Path], path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for file in files:
            archive.write(file, file.name)
