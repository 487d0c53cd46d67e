"""Finds the records in a folder that are complete and have not been taken before."""

import json
import logging
import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from recorder import comtrade
from recorder.comtrade.head import read_head
from recorder.core.durable import replace_text

log = logging.getLogger(__name__)

LEDGER_VERSION = 1
#: A record that is unreadable or short may be on its way still, so it gets this much longer.
_INCOMPLETE_WAIT_FACTOR = 10

#: The size and time of change of each file of a record.
Signature = list[int]


@dataclass(frozen=True)
class Drop:
    """`content` is the record, or why it cannot be read."""

    name: str
    signature: Signature
    content: comtrade.Record | str


class DropFolder:
    """All of it blocks on the disk. `ledger` is where the records taken are noted."""

    def __init__(
        self, path: Path, settle_ns: int, ledger: Path | None, skip: Sequence[Path]
    ) -> None:
        self._path, self._settle_ns, self._ledger = path, settle_ns, ledger
        self._skip = {each.resolve() for each in skip}
        self._taken: dict[str, Signature] = {}
        self._loaded = self._unsaved = False
        #: For each record not yet taken: its signature, since when, and when to try it next.
        self._settling: dict[str, tuple[Signature, int, int]] = {}

    @property
    def unsettled(self) -> bool:
        return bool(self._settling)

    def scan(self, now_ns: int) -> None:
        if not self._loaded:  # as late as this, since a source being replaced may add to it
            self._taken, self._loaded = self._load(), True
        if self._unsaved:
            self._save()
        found = dict(self._records())
        if found:  # an empty folder may only be a share that is not mounted
            self._taken = {name: seen for name, seen in self._taken.items() if name in found}
        before, self._settling = self._settling, {}
        for name, signature in sorted(found.items(), key=lambda item: (item[1][1], item[0])):
            if name in before and before[name][0] == signature:
                self._settling[name] = before[name]
            elif self._taken.get(name) != signature:
                self._settling[name] = (signature, now_ns, now_ns + self._settle_ns)

    def next_drop(self, now_ns: int) -> Drop | None:
        """Return the oldest record that had stopped changing by the last scan, at `now_ns`."""
        for name, (signature, since_ns, due_ns) in self._settling.items():
            if now_ns < due_ns:
                continue
            path, last_ns = self._path / name, since_ns + _INCOMPLETE_WAIT_FACTOR * self._settle_ns
            content: comtrade.Record | str
            try:
                content = comtrade.read(path)
                whole = len(content) >= read_head(path).config.rates[-1].end_sample
            except comtrade.ComtradeError as error:
                content, whole = str(error), False
            except Exception as error:  # it must not stand in the way of the records after it
                content, whole = f"{path}: {type(error).__name__}: {error}", False
            if whole or now_ns >= last_ns:
                return Drop(name, signature, content)
            self._settling[name] = (signature, since_ns, last_ns)
        return None

    def mark_taken(self, drop: Drop) -> None:
        self._settling.pop(drop.name, None)
        self._taken[drop.name] = drop.signature
        self._save()

    def _save(self) -> None:
        """Write the ledger. Its folder is not made here, since the storage may be unmounted."""
        if self._ledger is None:
            return
        failed_before, self._unsaved = self._unsaved, False
        try:
            text = json.dumps({"version": LEDGER_VERSION, "taken": self._taken})
            replace_text(self._ledger, text)
        except OSError as error:
            self._unsaved = True
            if not failed_before:
                log.warning(
                    "%s: %s; records may be run again after a restart", self._ledger, error.strerror
                )

    def _load(self) -> dict[str, Signature]:
        if self._ledger is None or not self._ledger.exists():
            return {}
        try:
            return dict(json.loads(self._ledger.read_text())["taken"])
        except (OSError, ValueError, KeyError, TypeError):
            log.warning(
                "%s is unreadable, so all records in %s are run again", self._ledger, self._path
            )
            return {}

    def _records(self) -> Iterator[tuple[str, Signature]]:
        for folder, subfolders, names in os.walk(self._path):
            subfolders[:] = [s for s in subfolders if Path(folder, s).resolve() not in self._skip]
            by_case = {name.casefold(): name for name in names if not name.startswith(".")}
            for name in by_case.values():
                stem, _, suffix = name.casefold().rpartition(".")
                if suffix not in ("cfg", "cff"):
                    continue
                data = by_case.get(f"{stem}.dat") if suffix == "cfg" else None
                try:
                    states = [Path(folder, each).stat() for each in (name, data) if each]
                except OSError:
                    continue  # moved away meanwhile
                if not all(stat.S_ISREG(state.st_mode) for state in states):
                    continue  # reading a FIFO would wait for ever
                signature = [n for state in states for n in (state.st_size, state.st_mtime_ns)]
                yield Path(folder, name).relative_to(self._path).as_posix(), signature
