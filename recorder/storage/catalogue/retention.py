"""Decides what must be deleted to keep within the limits, and deletes it.

Only catalogued files are candidates, and only while they are as the recorder wrote them.
"""

import logging
import math
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from recorder.config.sections.storage import Limits, StorageSettings
from recorder.core import SECOND
from recorder.storage.catalogue.database import Row
from recorder.storage.catalogue.index import Catalogue, Usage

log = logging.getLogger(__name__)

_LARGEST_DEFAULT_FLOOR = 500 * 10**6
#: The catalogue is committed once for up to this many deletions.
_LARGEST_BATCH = 256


@dataclass(frozen=True)
class Room:
    """How full the storage is after a sweep."""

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
    """One sweep. It stops after `time_limit_s` of deleting, and the next goes on from there."""

    def __init__(self, catalogue: Catalogue, time_limit_s: float = math.inf) -> None:
        self._catalogue = catalogue
        self._usage = {kind: catalogue.usage(kind) for kind in ("event", "archive")}
        self._until_s = time.monotonic() + time_limit_s
        self._stopped = False

    def sweep(
        self,
        settings: StorageSettings,
        now_s: float,
        open_bytes: dict[str, int],
        event_added: bool = False,
    ) -> Room | None:
        """Return None if time ran out. `open_bytes` is what unfinished files take, by kind."""
        limits = {"event": settings.events, "archive": settings.archive}
        overwrite, held = settings.when_full == "overwrite", sum(open_bytes.values())

        def past_own_limits(kind: str) -> bool:
            return self._share(kind, limits[kind]) > 1

        def events_must_be_deleted() -> bool:
            # No event goes for the room that archive files in progress take, since they can go
            # later; nor for a floor beyond the events' reach, where another program is at fault.
            excess = self._excess(settings, held) - open_bytes.get("archive", 0)
            return 0 < excess < self._usage["event"].bytes

        for kind, own in limits.items():
            if own.max_age:
                self._delete_while(lambda: True, kind, now_s - own.max_age / SECOND)
            if overwrite:
                self._delete_while(partial(past_own_limits, kind), kind)
        # The archive gives way to events even where nothing else may be overwritten.
        if overwrite or event_added:
            self._delete_while(
                lambda: self._excess(settings, held) > 0, "archive", even_newest=True
            )
        if overwrite:
            self._delete_while(events_must_be_deleted, "event")
        shares = {kind: self._share(kind, own) for kind, own in limits.items()}
        return None if self._stopped else self._room(settings, held, shares)

    def _share(self, kind: str, limits: Limits) -> float:
        usage = self._usage[kind]
        pairs = ((usage.bytes, limits.max_size), (usage.count, limits.max_count))
        return max((used / most for used, most in pairs if most), default=0)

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

    def _delete_while(
        self,
        needed: Callable[[], bool],
        kind: str,
        stored_before_s: float | None = None,
        even_newest: bool = False,
    ) -> None:
        batch = 2  # as a rule, one record goes for each that comes
        while not self._stopped and needed():
            records = self._catalogue.next_to_delete(kind, stored_before_s, even_newest, batch)
            if not records:
                return
            deleted: list[str] = []
            try:
                for rows in records:
                    if deleted and not needed():
                        break
                    self._delete(rows)
                    deleted += (row.file for row in rows)
            finally:
                self._catalogue.forget(deleted)
            self._stopped = batch == _LARGEST_BATCH and time.monotonic() > self._until_s
            batch = _LARGEST_BATCH

    def _delete(self, rows: list[Row]) -> None:
        kind = rows[0].kind
        for row in rows:
            path = self._catalogue.root / row.file
            with suppress(FileNotFoundError):
                if path.lstat().st_size == row.bytes:
                    path.unlink()
                    level = logging.INFO if kind == "event" else logging.DEBUG
                    log.log(level, "deleted %s", row.file)
            with suppress(OSError):
                path.parent.rmdir()
        self._usage[kind] = self._usage[kind].plus(-sum(row.bytes for row in rows), -1)
