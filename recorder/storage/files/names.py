"""File names in the manner of IEEE C37.232, legal on Windows too."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

from recorder.comtrade.cfg.write import one_line
from recorder.engine.commands import Layout
from recorder.timing.zones import Calendar, time_code

UNFINISHED = ".part"
JOURNAL = ".journal"
FOLDERS = {"event": "events", "archive": "archive"}
_NOT_IN_A_NAME = re.compile(r'[<>:"/\\|?*,\x00-\x1f\x7f-\x9f\u2028\u2029]|\.(?=\.)')
_FIELD_BYTES = 48  # four such fields leave room within the 255 bytes of a name


@dataclass(frozen=True)
class Site:
    """Who is recording, and how their files are stamped and closed."""

    station: str
    device: str
    company: str
    calendar: Calendar
    eof_marker: bool = True


@dataclass(frozen=True)
class Filing:
    """A record's place in the storage folder: its path from there, and an event's number."""

    name: str
    fault_number: int | None = None


def record_path(root: Path, site: Site, layout: Layout) -> Path:
    """Return a path that no file has, finished or not."""
    day = site.calendar.moment(layout.trigger_ns, site.calendar.stamp_offset(layout.start_ns))
    return free_path(root / FOLDERS[layout.kind] / f"{day:%Y-%m-%d}", record_stem(site, layout))


def record_stem(site: Site, layout: Layout) -> str:
    """Return the trigger's date, time and zone, station, device, company and first source."""
    offset = site.calendar.stamp_offset(layout.start_ns)
    moment = site.calendar.moment(layout.trigger_ns, offset)
    texts = (site.station, site.device, site.company or "unknown", layout.streams[0].source)
    return ",".join([f"{moment:%y%m%d,%H%M%S%f}", time_code(offset), *map(_field, texts)])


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


def _field(text: str) -> str:
    system = sys.getfilesystemencoding()
    text = text.encode(system, "replace").decode(system)
    safe = _NOT_IN_A_NAME.sub("_", text).encode(errors="replace")[:_FIELD_BYTES]
    return one_line(safe.decode(errors="ignore")).strip(" .") or "_"
