"""Where the bytes of a record's CFG, INF, HDR and DAT lie, in four files or in one."""

import io
import os
import re
import stat
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

from recorder.comtrade.cfg.layout import Layout, lay_out
from recorder.comtrade.container import cff, zipped
from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.limits import MAX_DECODED_BYTES, MAX_TEXT_BYTES, check_bytes
from recorder.comtrade.text import decode, unicode_form

_COUNTS_LINE = re.compile(r"[\r\n]\s*\d+\s*,\s*\d+\s*A\s*,\s*\d+\s*D", re.IGNORECASE)


@dataclass(frozen=True)
class Part:
    """A stretch of a file. `content` stands in for a file that is zipped or was re-encoded."""

    path: Path
    offset: int
    size: int
    first_line: int = 1
    content: bytes | None = field(default=None, repr=False)

    def read(self, start: int = 0, size: int | None = None) -> bytes:
        left = max(0, self.size - start)
        with self._open() as file:
            file.seek(self.offset + start)
            return file.read(left if size is None else min(size, left))

    def blocks(self, size: int) -> Iterator[bytes]:
        with self._open() as file:
            file.seek(self.offset)
            for start in range(0, self.size, size):
                wanted = min(size, self.size - start)
                block = file.read(wanted)
                if len(block) < wanted:
                    raise ComtradeError("the file shrank while it was being read", self.path)
                yield block

    def text_bytes(self) -> bytes:
        """Return the whole of a CFG, INF or HDR."""
        check_bytes(self.size, MAX_TEXT_BYTES, "a CFG, INF or HDR", self.path)
        return self.read()

    def as_utf8(self) -> "Part":
        """Return the same text without a byte-order mark, and re-encoded if it is UTF-16."""
        encoding, mark = unicode_form(self.read(0, 512)) or ("utf-8", 0)
        if encoding == "utf-8":
            return replace(self, offset=self.offset + mark, size=self.size - mark)
        check_bytes(self.size, MAX_DECODED_BYTES, f"text in {encoding}", self.path)
        content = decode(self.read()).text.encode()
        return replace(self, offset=0, size=len(content), content=content)

    def _open(self) -> BinaryIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)


@dataclass(frozen=True)
class Frame:
    """What a CFF holds besides its sections. `trailer` follows the counted bytes of data.

    `file` is in UTF-8, and `stored` is the same as it was found.
    """

    file: Part
    separators: tuple[cff.Separator, ...]
    trailer: Part | None
    stored: Part


@dataclass(frozen=True)
class Parts:
    """The sections that a record has, by name. Only a CFF has a frame."""

    sections: dict[str, Part]
    frame: Frame | None = None

    def layout(self) -> Layout:
        """Return the lines of the CFG, by meaning."""
        cfg = self.sections["CFG"]
        return lay_out(decode(cfg.text_bytes()).text, cfg.first_line)

    @property
    def paths(self) -> set[Path]:
        return {part.path for part in self.sections.values()}


def whole_file(path: Path) -> Part:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "not a regular file"
        raise ComtradeError(f"this is {kind}; name one file of the record", path)
    return Part(path, 0, status.st_size)


def find(path: Path) -> Parts:
    """Return the parts of the record that any one of its files belongs to."""
    if place := zipped.locate(path):
        with zipped.opened(place[0]) as archive:
            return in_archive(archive, archive.record_named(place[1]))
    given = whole_file(path)
    section = path.suffix[1:].upper()
    if section in ("DAT", "INF", "HDR"):
        cfg = sibling(path, "CFG", search=True)
        if cfg is None:
            raise ComtradeError(f"there is no {path.stem}.cfg beside it to describe the data", path)
        sections = {"CFG": whole_file(cfg), section: given}
    elif section == "CFF":
        return _split(given)
    else:
        head = decode(given.read(0, 4096)).text
        if cff.SEPARATOR.match(head.lstrip().encode()):
            return _split(given)
        if section in ("CTZ", "ZIP"):
            raise ComtradeError("not a ZIP file, though it is named like one", path)
        if section in ("PQD", "PQDIF"):
            raise ComtradeError("PQDIF is not COMTRADE; `recorder convert` makes it so", path)
        if section != "CFG" and not _COUNTS_LINE.search(head):
            raise ComtradeError("not a COMTRADE record: expected a .cff, or a .cfg and .dat", path)
        sections = {"CFG": given}
    for name in cff.SECTIONS:
        if name not in sections and (found := sibling(path, name, search=name == "DAT")):
            sections[name] = whole_file(found)
    return Parts(sections)


def in_archive(archive: zipped.Archive, record: str) -> Parts:
    """Return the parts of one of the records in a ZIP file."""
    files = archive.files(record).items()
    sections = {kind: Part(path, 0, len(data), content=data) for kind, (path, data) in files}
    return _split(sections["CFF"]) if "CFF" in sections else Parts(sections)


def sibling(path: Path, section: str, search: bool = False) -> Path | None:
    """Return the file of the same name for a section, whatever the case of its extension.

    `search` also lists the folder, for a name that differs in case as Windows allows.
    """
    for extension in (same_case(path, section), section.lower(), section, section.title()):
        if (candidate := path.with_suffix(f".{extension}")).is_file():
            return candidate
    if not search:
        return None
    wanted = f"{path.stem}.{section}".casefold()
    with os.scandir(path.parent) as entries:
        names = sorted(entry.name for entry in entries if entry.name.casefold() == wanted)
    return path.with_name(names[0]) if names else None


def same_case(path: Path, section: str) -> str:
    return section if path.suffix.isupper() else section.lower()


def _split(stored: Part) -> Parts:
    file = stored.as_utf8()
    separators = _separators(file)
    if not any(separator.section == "CFG" for separator in separators):
        raise ComtradeError('not a CFF: there is no "--- file type: CFG ---" line', file.path, 1)
    sections: dict[str, Part] = {}
    trailer = None
    ends = [separator.start for separator in separators[1:]] + [file.size]
    for separator, end in zip(separators, ends, strict=True):
        start = separator.end
        part = replace(
            file, offset=file.offset + start, size=end - start, first_line=separator.line + 1
        )
        count = separator.byte_count
        if count is not None and count <= part.size and separator.section not in sections:
            trailer = replace(part, offset=part.offset + count, size=part.size - count)
            part = replace(part, size=count)
        sections.setdefault(separator.section, part)
    return Parts(sections, Frame(file, tuple(separators), trailer, stored))


def _separators(file: Part) -> list[cff.Separator]:
    """Find the separators without reading the data, unless a section may lie behind it."""
    size = 1 << 16
    while True:
        head = file.read(0, size)
        found = cff.find_separators(head)
        complete = {s.section for s in found if s.end < len(head)} == set(cff.SECTIONS)
        has_data = any(s.section == "DAT" for s in found)
        if complete or size >= file.size or (has_data and file.size > MAX_TEXT_BYTES):
            return found
        if not found:
            return []
        check_bytes(size + 1, MAX_TEXT_BYTES, "the text before a CFF's data", file.path)
        size *= 4
