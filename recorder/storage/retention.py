"""Decides what must go to keep within the limits, and deletes it.

Only catalogued files are candidates, and only while they are as the recorder wrote them.
"""

import logging
import shutil
from contextlib import suppress
from dataclasses import dataclass, field

from recorder.config.storage import StorageSettings
from recorder.storage.catalogue import Catalogue, Usage
from recorder.timing import SECOND

log = logging.getLogger(__name__)

_LARGEST_DEFAULT_FLOOR = 500 * 10**6


@dataclass(frozen=True)
class Room:
    """How things stand after a sweep."""

    usage: dict[str, Usage] = field(default_factory=dict)
    free_bytes: int | None = None
    #: How near the nearest limit is, in per cent (RDRE's MemUsed).
    used: float = 0
    #: The kinds of record that must not be begun.
    full: frozenset[str] = frozenset()
    #: True if the shared limits are passed, and deleting cannot mend that.
    short: bool = False


def floor_bytes(settings: StorageSettings, disk_bytes: int) -> int:
    """Return the free space to leave."""
    if settings.min_free is None:
        return min(disk_bytes // 20, _LARGEST_DEFAULT_FLOOR)
    return settings.min_free


class Retention:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._usage: dict[str, Usage] = {}

    def sweep(
        self, settings: StorageSettings, now_s: float, open_bytes: dict[str, int], added: set[str]
    ) -> Room:
        """`open_bytes` is what unfinished files take, by kind; `added` the kinds just stored."""
        limits = {"event": settings.events, "archive": settings.archive}
        overwrite = settings.when_full == "overwrite"
        for kind in added | (limits.keys() - self._usage.keys()):
            self._usage[kind] = self._catalogue.usage(kind)
        shares = {}
        for kind, own in limits.items():
            while own.max_age and self._delete(kind, now_s - own.max_age / SECOND):
                pass
            while True:
                usage = self._usage[kind]
                pairs = ((usage.bytes, own.max_size), (usage.count, own.max_count))
                shares[kind] = max((used / most for used, most in pairs if most), default=0)
                if not (overwrite and shares[kind] > 1 and self._delete(kind)):
                    break
        # The archive gives way to events even where nothing else may be overwritten.
        held = sum(open_bytes.values())
        while (overwrite or "event" in added) and self._excess(settings, held) > 0:
            if not self._delete("archive", even_newest=True):
                break
        # No event goes for the room that archive files in progress take, since they can go later;
        # nor for a floor beyond the events' reach, where another program is at fault.
        while overwrite:
            excess = self._excess(settings, held) - open_bytes.get("archive", 0)
            if not (0 < excess < self._usage["event"].bytes and self._delete("event")):
                break
        return self._room(settings, held, shares)

    def _room(self, settings: StorageSettings, open_bytes: int, shares: dict[str, float]) -> Room:
        excess = self._excess(settings, open_bytes)
        held = open_bytes + sum(usage.bytes for usage in self._usage.values())
        full = set()
        if settings.when_full == "stop":
            full = {kind for kind, share in shares.items() if share >= 1}
            if excess >= 0:
                full |= {"archive"} if self._usage["archive"].count else {"archive", "event"}
        share = max(held / max(held - excess, 1), *shares.values())
        free_bytes = shutil.disk_usage(self._catalogue.root).free
        return Room(
            dict(self._usage), free_bytes, min(100 * share, 100), frozenset(full), excess > 0
        )

    def _excess(self, settings: StorageSettings, open_bytes: int) -> int:
        """Return by how much the nearer of `max_size` and `min_free` is passed."""
        disk = shutil.disk_usage(self._catalogue.root)
        excess = floor_bytes(settings, disk.total) - disk.free
        if settings.max_size:
            held = open_bytes + sum(usage.bytes for usage in self._usage.values())
            excess = max(excess, held - settings.max_size)
        return excess

    def _delete(
        self, kind: str, stored_before_s: float | None = None, even_newest: bool = False
    ) -> bool:
        files = self._catalogue.first_to_go(kind, stored_before_s, even_newest)
        for name, size in files:
            path = self._catalogue.root / name
            with suppress(FileNotFoundError):
                if path.lstat().st_size == size:
                    path.unlink()
                    log.log(logging.INFO if kind == "event" else logging.DEBUG, "deleted %s", name)
            with suppress(OSError):
                path.parent.rmdir()
        if files:
            self._catalogue.forget(name for name, _ in files)
            usage = self._usage[kind]
            self._usage[kind] = Usage(usage.bytes - sum(size for _, size in files), usage.count - 1)
        return bool(files)
