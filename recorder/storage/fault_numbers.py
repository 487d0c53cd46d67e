"""Each event's running number (RDRE's FltNum), which no restart or deletion makes repeat."""

import json
from collections import OrderedDict
from pathlib import Path

from recorder.storage.durable import replace_text
from recorder.storage.stored import finished, open_stored

_VERSION = 1
_REMEMBERED = 256


class FaultNumbers:
    def __init__(self, root: Path) -> None:
        self.last: int | None = None
        self._root = root
        self._path = root / "state" / "fault-number.json"
        self._recent: OrderedDict[str, int] = OrderedDict()

    def load(self) -> int:
        if self.last is None:
            try:
                self.last = int(json.loads(self._path.read_text())["last"])
            except (OSError, ValueError, KeyError, TypeError):
                names = (name for name in finished(self._root) if name.startswith("events/"))
                files = filter(None, (open_stored(self._root, name) for name in names))
                self.last = max((file.fault_number or 0 for file in files), default=0)
        return self.last

    def of(self, event_id: str) -> int:
        """Return an event's number, which is on the disk before it is in any file."""
        if event_id not in self._recent:
            number = self.load() + 1
            replace_text(self._path, json.dumps({"version": _VERSION, "last": number}))
            self.last = self._recent[event_id] = number
            if len(self._recent) > _REMEMBERED:
                self._recent.popitem(last=False)
        return self._recent[event_id]
