"""What a folder of anyone's records holds, found by a thread while the page is served.

The thread reads each record's CFG first, which is quick. Then it analyses those that bring no
summary: first the ones on a page that was asked for, then the newest. While the list is being asked
for, it looks for new, changed and deleted files now and then.
"""

import os
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from recorder.analysis.report import Summary
from recorder.comtrade import ComtradeError
from recorder.comtrade.cfg.stamps import iso, offset_ns
from recorder.comtrade.container import parts
from recorder.comtrade.head import read_head
from recorder.comtrade.reader import failures_of
from recorder.core.errors import RecorderError

Json = dict[str, Any]

_SUMMARY = TypeAdapter(Summary)
_LARGEST_ANALYSED = 64 * 2**20
#: The pause between two searches is so many times as long as a search, and at least this.
_PAUSE_FACTOR, _LEAST_PAUSE_S = 10, 2.0
#: What the list shows of a summary.
_LISTED = ("verdict", "fault", "duration", "currents", "location", "circuit")
_SLOW_EVENTS = {"frequency_event": "Frequency", "oscillation": "Swing"}


@dataclass(eq=False)
class Entry:
    """One record. `problem` says why its CFG cannot be read, or else why it has no summary."""

    name: str
    path: Path
    version: object
    station: str = ""
    device: str = ""
    trigger: str | None = None
    #: The trigger in UTC. A stamp that states no zone is taken as UTC.
    time_ns: int = 0
    event_id: str | None = None
    is_archive: bool = False
    size: int = 0
    summary: Json | None = None
    problem: str | None = None

    @property
    def type(self) -> str | None:
        if self.is_archive or not (summary := self.summary):
            return "Archive" if self.is_archive else None
        if summary["verdict"] == "fault":
            return str(summary["fault"] or "Fault")
        slow = (word for key, word in _SLOW_EVENTS.items() if summary[key])
        return next(slow, "No fault" if summary["verdict"] == "none" else "Unclear")

    @property
    def waits(self) -> bool:
        return not (self.summary or self.problem or self.is_archive)


class FolderIndex:
    """`find` lists the records under `root`. `trust_stored` takes the summaries that they hold."""

    def __init__(
        self,
        root: Path,
        find: Callable[[], Iterable[Path]],
        summarize: Callable[[Path], Summary],
        trust_stored: bool,
    ) -> None:
        self.root, self._summarize = root, summarize
        self._find, self._trust_stored, self._real_root = find, trust_stored, root.resolve()
        #: Replaced or added to by the thread, so others take a copy before they go through it.
        self.entries: dict[str, Entry] = {}
        #: False until every CFG has been read once.
        self.is_complete = False
        self._shown: Sequence[Entry] = ()
        self._asked = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._work, name="index", daemon=True).start()

    def show(self, entries: Sequence[Entry]) -> None:
        """Note that the list was asked for, and that these are on its page."""
        self._shown = entries
        self._asked.set()

    def size_inside(self, path: Path) -> int:
        """Return a record's size. Raise ComtradeError if one of its files links to elsewhere."""

        def check(file: Path) -> None:
            if not Path(os.path.realpath(file)).is_relative_to(self._real_root):
                raise ComtradeError("it is a link that leads out of the folder", path)

        with failures_of(path):
            check(path)
            found = parts.find(path)
            for file in found.paths - {path}:
                check(file)
            return sum(part.size for part in found.sections.values())

    def _work(self) -> None:
        while True:
            began_s = time.monotonic()
            self._search()
            pause_s = _PAUSE_FACTOR * (time.monotonic() - began_s) if self.is_complete else 0
            until_s, self.is_complete = time.monotonic() + max(pause_s, _LEAST_PAUSE_S), True
            waiting = sorted(self.entries.values(), key=lambda each: each.time_ns)
            self._asked.clear()
            while not (self._asked.is_set() and time.monotonic() > until_s):
                if not waiting:
                    time.sleep(max(until_s - time.monotonic(), 0))
                    self._asked.wait()
                elif shown := next((each for each in self._shown if each.waits), None):
                    self._analyse(shown)
                elif (newest := waiting.pop()).waits:
                    self._analyse(newest)

    def _search(self) -> None:
        found = {}
        for path in self._find():
            relative = os.fsencode(path.relative_to(self.root).as_posix())
            name, version = relative.decode(errors="backslashreplace"), _version(path)
            known = self.entries.get(name)
            if not known or known.version != version:
                known = self.entries[name] = self._entry(name, path, version)
            found[name] = known
        self.entries = found

    def _entry(self, name: str, path: Path, version: object) -> Entry:
        entry = Entry(name, path, version)
        try:
            entry.size, head = self.size_inside(path), read_head(path)
            config = head.config
            entry.trigger = iso(config.trigger_ns, config.time_code)
        except Exception as error:  # one odd file must not cost the others
            entry.problem = _cause(error)
            return entry
        entry.station, entry.device = config.station, config.device
        entry.time_ns = config.trigger_ns - offset_ns(config.time_code)
        own = dict(line.partition("=")[::2] for line in head.inf.splitlines())
        entry.event_id, entry.is_archive = own.get("Event_ID"), own.get("Kind") == "archive"
        if self._trust_stored:
            entry.summary = _stored(own.get("Summary", ""))
        if entry.waits and entry.size > _LARGEST_ANALYSED:
            entry.problem = "it is large, and is analysed only when it is opened"
        return entry

    def _analyse(self, entry: Entry) -> None:
        try:
            self.size_inside(entry.path)
            entry.summary = _brief(self._summarize(entry.path).as_json())
        except Exception as error:
            entry.problem = _cause(error)


def _version(path: Path) -> list[tuple[int, int]]:
    """Return what changes when a record does: a DAT may arrive after its CFG."""
    beside = [path.with_suffix(dat) for dat in (".dat", ".DAT") if path.suffix.lower() == ".cfg"]
    # A record in a ZIP file has a path that leads into it.
    stored = next(each for each in chain([path], path.parents) if os.path.lexists(each))
    versions = []
    for file in (stored, *beside):
        with suppress(OSError):
            status = file.stat()
            versions.append((status.st_mtime_ns, status.st_size))
    return versions


def _stored(text: str) -> Json | None:
    """Return the summary that a recorder put in the INF, if it is one that the viewer accepts."""
    with suppress(ValidationError):
        return _brief(_SUMMARY.validate_json(text).as_json()) if text else None
    return None


def _brief(summary: Json) -> Json:
    return {key: summary[key] for key in (*_LISTED, *_SLOW_EVENTS)}


def _cause(error: Exception) -> str:
    if isinstance(error, ComtradeError):
        return error.cause
    return str(error) if isinstance(error, RecorderError) else f"internal error: {error!r}"
