"""The frame of a CFF: its separators and its end (C37.111-2013, clause 10)."""

import re
from dataclasses import dataclass

END_OF_FILE = b"\x1a"
SECTIONS = ("CFG", "INF", "HDR", "DAT")

#: Looser than the standard's form: real writers drop the colon or a dash.
SEPARATOR = re.compile(
    rb'(?<![^\r\n])[ \t"]*-{2,}+[ \t]*file[ \t]*type[ \t:]*(CFG|INF|HDR|DAT)\b'
    rb"([^\r\n]*)(?:\r*\n|\r|\Z)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Separator:
    """A line that opens a section. That of DAT may name a data type and a number of bytes."""

    section: str
    text: bytes
    line: int
    start: int
    end: int
    data_type: str | None
    byte_count: int | None


def find_separators(data: bytes) -> list[Separator]:
    """Return the separators in the first bytes of a CFF, up to that of the last section."""
    found: list[Separator] = []
    unseen = set(SECTIONS)
    line, counted, position = 1, 0, 0
    while (unseen or found[-1].section != "DAT") and (match := SEPARATOR.search(data, position)):
        section, rest = match[1].decode().upper(), match[2].upper()
        between = data[counted : match.start()]
        line += between.count(b"\n") or between.count(b"\r")
        kind = re.search(rb"ASCII|BINARY(?:32)?|FLOAT32", rest) if section == "DAT" else None
        digits = kind and kind[0] != b"ASCII" and re.search(rb"\b0*(\d{1,18})\b", rest)
        count = int(digits[1]) if digits else None
        data_type = kind[0].decode() if kind else None
        found.append(Separator(section, match[0], line, *match.span(), data_type, count))
        unseen.discard(section)
        counted, position = match.start(), match.end() + (count or 0)
    return found


def format_head(
    cfg: bytes,
    inf: bytes,
    hdr: bytes,
    dat_bytes: int | None,
    size: int = 0,
    *,
    newline: bytes = b"\r\n",
) -> bytes:
    """Return all that comes before the data. `dat_bytes` is None for ASCII data.

    Each section must end with a line end, or be empty. The head of binary data is padded to `size`
    with blank lines, so that it can replace an earlier head in front of data already written.
    """
    sections = b"".join(
        b"--- file type: %s ---%s%s" % (name, newline, text or newline)
        for name, text in ((b"CFG", cfg), (b"INF", inf), (b"HDR", hdr))
    )
    if dat_bytes is None:
        return sections + b"--- file type: DAT ASCII ---" + newline
    # BINARY stands for all three binary types: the standard names no other spelling here.
    separator = b"--- file type: DAT BINARY: %d ---%s" % (dat_bytes, newline)
    lines, odd = divmod(max(0, size - len(sections) - len(separator)), len(newline))
    # All padding, down to an odd byte, lies inside HDR, so it survives a trip through four files.
    padded = sections + newline * lines
    return padded[: -len(newline)] + b" " * odd + newline + separator
