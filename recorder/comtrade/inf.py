"""The sections and entries of an INF (C37.111-2013, clause 9)."""

import re
from dataclasses import dataclass, field

from recorder.comtrade.text import split_lines

_CHANNELS = r"File_Description|(?:Analog|Status)_Channel_#\d+"
_EVENTS = r"Event_Information_#\d+"


@dataclass(frozen=True)
class Entry:
    line: int
    name: str
    value: str


@dataclass(frozen=True)
class Section:
    line: int
    name: str
    entries: list[Entry] = field(default_factory=list)


def is_heading(line: str) -> bool:
    """Tell a heading, even a malformed one, from an entry or a comment."""
    text = line.strip()
    return text.startswith("[") or (text.startswith("{") and "=" not in text)


def heading_name(line: str) -> str:
    return re.split(r"[\]}]", line.strip()[1:])[0].strip()


def without_stale(inf: str, samples_moved: bool) -> str:
    """Comment out the public sections that repeat a CFG, or name samples, from before a change.

    9.8.2 forbids deleting them, and private sections may not be touched at all.
    """
    stale = re.compile(rf"Public (?:{_CHANNELS}{f'|{_EVENTS}' * samples_moved})", re.IGNORECASE)
    lines, retired = [], False
    for line in split_lines(inf):
        if is_heading(line):
            retired = bool(stale.fullmatch(heading_name(line)))
        elif samples_moved and line.lower().startswith("eventnotecount="):
            line = "EventNoteCount=0"
        lines.append(f";{line}" if retired and line.strip() else line)
    if not any(map(is_heading, lines)) and any(map(str.strip, lines)):
        lines = ["[Recorder Conversion]", "Superseded=the sections below", "", *lines]
    return "".join(f"{line}\n" for line in lines)
