"""File names in the manner of IEEE C37.232, legal on Windows too."""

import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from recorder.comtrade.cfg.write import one_line
from recorder.timing.zones import Calendar, time_code

if TYPE_CHECKING:  # it would bring numpy into the MMS server, which needs only `FOLDERS`
    from recorder.engine.commands import Layout

UNFINISHED = ".part"
JOURNAL = ".journal"
FOLDERS = {"event": "events", "archive": "archive"}
_NOT_IN_A_NAME = re.compile(r'[<>:"/\\|?*,\x00-\x1f\x7f-\x9f\u2028\u2029]|\.(?=\.)')
_FIELD_BYTES = 48
_ALL_FIELDS_BYTES = 4 * _FIELD_BYTES  # leaves room for the rest within the 255 bytes of a name


@dataclass(frozen=True)
class Site:
    """Who is recording, and how their files are stamped and closed."""

    station: str
    device: str
    company: str
    calendar: Calendar
    eof_marker: bool = True
    #: The sources and channels that are each line's own, by its name.
    lines: Mapping[str, Collection[str]] = field(default_factory=dict, compare=False)


@dataclass(frozen=True)
class Filing:
    """A record's place in the storage folder: its path from there, and an event's number."""

    name: str
    fault_number: int | None = None


def record_path(root: Path, site: Site, layout: "Layout") -> Path:
    """Return a path that no file has, finished or not."""
    folder = day_folder(root, site, layout.kind, layout.trigger_ns, layout.start_ns)
    return free_path(folder, record_stem(site, layout))


def day_folder(root: Path, site: Site, kind: str, trigger_ns: int, start_ns: int) -> Path:
    day = site.calendar.moment(trigger_ns, site.calendar.stamp_offset(start_ns))
    return root / FOLDERS[kind] / f"{day:%Y-%m-%d}"


def record_stem(site: Site, layout: "Layout") -> str:
    """Return the trigger's date, time and zone, station, device, company and circuit."""
    offset = site.calendar.stamp_offset(layout.start_ns)
    moment = site.calendar.moment(layout.trigger_ns, offset)
    circuit = _circuit(site, layout)
    fields = [_field(text) for text in (site.station, site.device, site.company or "unknown")]
    room = _ALL_FIELDS_BYTES - len("".join(fields).encode())
    fields += [_field(text, min(_FIELD_BYTES, room // len(circuit))) for text in circuit]
    return ",".join([f"{moment:%y%m%d,%H%M%S%f}", time_code(offset), *fields])


def _circuit(site: Site, layout: "Layout") -> list[str]:
    """Return the line or source that triggered, then one of the file's sources if it differs.

    The second tells the sibling files of one event apart.
    """
    if layout.origin is None:
        return [layout.streams[0].source]
    source, channel = layout.origin
    own = next((s for s in layout.streams if s.owner == source), layout.streams[0])
    lines = [name for name, ours in site.lines.items() if source in ours or channel in ours]
    circuit = lines[0] if len(lines) == 1 else source
    return [own.source] if circuit == own.owner else [circuit, own.source]


def free_path(folder: Path, stem: str) -> Path:
    path, copy = folder / f"{stem}.cff", 1
    while path.exists() or unfinished_path(path).exists():
        copy += 1
        path = folder / f"{stem},{copy}.cff"
    return path


def unfinished_path(path: Path) -> Path:
    return path.with_name(path.name + UNFINISHED)


def journal_path(path: Path) -> Path:
    return path.with_name(path.name + JOURNAL)


def _field(text: str, most_bytes: int = _FIELD_BYTES) -> str:
    system = sys.getfilesystemencoding()
    text = text.encode(system, "replace").decode(system)
    safe = _NOT_IN_A_NAME.sub("_", text).encode(errors="replace")[:most_bytes]
    return one_line(safe.decode(errors="ignore")).strip(" .") or "_"
