"""The log's folder, as the writer's thread uses it. Every method waits for the disk."""

import shutil
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from recorder.config.sections.soe import SoeSettings
from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.durable import sync
from recorder.soe import files
from recorder.soe.files import LogFile
from recorder.soe.retention import default_size, to_delete

#: The keys of so many files are held, and so many of each. Readers drop any repeat beyond that.
_MOST_FILES, _MOST_KEYS = 6, 100_000
_CHECK_EVERY_S = 86400.0
_ALARM_S = 3600.0


class LogStore:
    """Make a new one whenever the storage has been away, or a write has failed."""

    def __init__(self, folder: Path, alarms: Alarms) -> None:
        self._folder, self._alarms = folder, alarms
        #: Files of another version are left alone.
        self.stats = {
            file: (folder / file.name).stat()
            for file in files.listed(folder)
            if file.version == files.VERSION
        }
        self._keys: dict[LogFile, set[int]] = {}
        self._unchecked: deque[LogFile] = deque()
        self._checked_s = -_CHECK_EVERY_S

    @property
    def size_bytes(self) -> int:
        return sum(stat.st_size for stat in self.stats.values())

    def add(self, rows: Iterable[tuple[bytes, bool]]) -> int:
        """Store those lines that are new, each marked as surplus or not. Return how many."""
        by_file: dict[LogFile, list[bytes]] = {}
        for line, surplus in rows:
            file = LogFile(line[:13].decode(), "chatter" if surplus else "log")
            by_file.setdefault(file, []).append(line)
        added, paths = 0, []
        for file, lines in by_file.items():
            keys, new, path = self._keys_of(file), [], self._folder / file.name
            for line in lines:
                if (key := hash(files.key_of(line))) not in keys:
                    keys.add(key)
                    new.append(line)
            if new:
                files.append(path, b"".join(new))
                paths += [path] if file in self.stats else [path, self._folder]
                added, self.stats[file] = added + len(new), path.stat()
            else:
                paths.append(path)  # the flush may be what failed before
        sync(list(dict.fromkeys(paths)))
        return added

    def _keys_of(self, file: LogFile) -> set[int]:
        keys, path = self._keys.pop(file, None), self._folder / file.name
        if keys is None or not self._is_unchanged(file):
            self._check(file)
            keys = set()
            for line in files.lines(path):
                if len(keys) < _MOST_KEYS:
                    keys.add(hash(files.key_of(line)))
        self._keys[file] = keys if len(keys) <= _MOST_KEYS else set()
        if len(self._keys) > _MOST_FILES:
            del self._keys[next(iter(self._keys))]
        return self._keys[file]

    def _is_unchanged(self, file: LogFile) -> bool:
        try:
            now, known = (self._folder / file.name).stat(), self.stats[file]
        except (FileNotFoundError, KeyError):
            return False
        return (now.st_size, now.st_mtime_ns) == (known.st_size, known.st_mtime_ns)

    def _check(self, file: LogFile) -> None:
        if damaged := files.mend(self._folder, file):
            self._keys.pop(file, None)
            self._alarms.set(
                "soe.damage",
                f"{self._folder / file.name}: {damaged} lines of the sequence of events were "
                "damaged or cut short. The file is mended, and all its sound rows are kept.",
                for_s=_ALARM_S,
            )
        for each in (file, file._replace(part="damaged")):
            self.stats.pop(each, None)
            with suppress(FileNotFoundError):
                self.stats[each] = (self._folder / each.name).stat()

    def check_some(self, for_s: float) -> None:
        """Look for damage in one file or more. Each has its turn once a day, the newest first."""
        now_s = time.monotonic()
        if not self._unchecked and now_s - self._checked_s >= _CHECK_EVERY_S:
            newest = sorted(self.stats, key=lambda file: -self.stats[file].st_mtime)
            self._unchecked, self._checked_s = deque(f for f in newest if f.has_rows), now_s
        while self._unchecked:
            file = self._unchecked.popleft()
            try:
                self._check(file)
            except OSError as error:  # one old file must not hold up the new rows
                alarm = (
                    f"{self._folder / file.name} cannot be checked or mended ({error.strerror})."
                )
                self._alarms.set("soe.damage", alarm, for_s=_ALARM_S)
            if time.monotonic() - now_s >= for_s:
                return

    def sweep(self, settings: SoeSettings) -> None:
        most_bytes = settings.max_size or default_size(shutil.disk_usage(self._folder).total)
        for file in list(to_delete(self.stats, time.time() - settings.keep / SECOND, most_bytes)):
            (self._folder / file.name).unlink(missing_ok=True)
            del self.stats[file]
            self._keys.pop(file, None)
