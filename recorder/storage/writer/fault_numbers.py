"""Each event's running number (RDRE's FltNum), which no restart or deletion makes repeat.

Its file holds the last number twice. If the two differ, or it is unreadable, the records decide.
"""

import json
import re
from contextlib import suppress
from functools import lru_cache

from recorder.core.durable import replace_text
from recorder.storage.catalogue.stored import finished, open_stored
from recorder.storage.files.folder import STATE, Folder

_VERSION = 1
_REMEMBERED = 256
_USUAL_HEAD_BYTES = 8192


class FaultNumbers:
    def __init__(self, folder: Folder) -> None:
        self.last: int | None = None
        self._folder = folder
        self._path = folder.path / STATE / "fault-number.json"
        #: Gives an event's number, which is on the disk before it is in any file.
        self.of = lru_cache(_REMEMBERED)(self._next)

    def load(self) -> None:
        """Go on from the folder's last number, unless this run has given a higher one."""
        noted = self._noted()
        if len(noted) == 2 and noted[0] == noted[1]:
            last = noted[0]
        else:
            try:
                highest = self._highest_in_files()
            except OSError:
                if not noted:
                    raise
                highest = 0
            last = highest if highest in noted else max([highest, *noted])
        self.last = max(self.last or 0, last)

    def _next(self, event_id: str) -> int:
        number = (self.last or 0) + 1
        self._folder.make(self._path.parent)
        replace_text(self._path, json.dumps({"version": _VERSION, "last": number, "copy": number}))
        self.last = number
        return number

    def _noted(self) -> list[int]:
        """Return the copies that can be read, even if the file as a whole is no longer JSON."""
        try:
            data = self._path.read_bytes()
        except OSError:
            return []
        return [int(digits) for digits in re.findall(rb'"(?:last|copy)":\s*(\d{1,18})', data)]

    def _highest_in_files(self) -> int:
        highest, root = 0, self._folder.path
        for name in finished(root, "event"):
            with suppress(OSError, ValueError):
                with (root / name).open("rb") as file:
                    seen = re.search(rb"\nFault_Number=(\d+)\r", file.read(_USUAL_HEAD_BYTES))
                # Parsing a head is slow, and only needed to be sure of a higher number.
                if (not seen or int(seen[1]) > highest) and (stored := open_stored(root, name)):
                    highest = max(highest, stored.fault_number or 0)
        return highest
