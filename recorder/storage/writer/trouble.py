"""The alarms for a disk that refuses writes. Each names the folder or file that is at fault."""

import errno
import os
import time
from pathlib import Path

from recorder.core.alarms import Alarms
from recorder.storage.files.folder import STATE
from recorder.storage.files.names import FOLDERS, Site, day_folder
from recorder.storage.files.owner import nearest_existing

_OF_ONE_PLACE = {errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.ELOOP, errno.ENOENT}
_LOOK_EVERY_S = 1.0
_GIVE_BACK = "Give it to the recorder's user with `chown -R`."


class WriteAlarms:
    def __init__(self, root: Path, alarms: Alarms) -> None:
        self._root, self._archive, self._alarms = root, root / FOLDERS["archive"], alarms
        self._looked_s = -_LOOK_EVERY_S

    def is_in_archive(self, error: OSError) -> bool:
        return Path(str(error.filename)).is_relative_to(self._archive)

    def records_failed(self, error: OSError) -> None:
        held = "Records are held in memory until that is mended."
        self._alarms.set("storage.write", self._message(error, self._root, held))

    def archive_failed(self, error: OSError) -> None:
        held = "The archive is held in memory until that is mended, and events do not wait for it."
        self._alarms.set("storage.archive", self._message(error, self._archive, held))

    def look_ahead(self, site: Site) -> None:
        """Raise an alarm if the folders that the next event needs would refuse it."""
        if time.monotonic() - self._looked_s < _LOOK_EVERY_S:
            return
        self._looked_s, now_ns = time.monotonic(), site.calendar.scale.from_unix(time.time_ns())
        needed = (day_folder(self._root, site, "event", now_ns, now_ns), self._root / STATE)
        for place in map(nearest_existing, needed):
            if not (os.path.isdir(place) and os.access(place, os.W_OK, effective_ids=True)):  # noqa: PTH112
                remedy = "See that it is a folder of the recorder's user, on a writable disk."
                message = f"{place}: no event could be written there. {remedy}"
                self._alarms.set("storage.access", message)
                return
        self._alarms.clear("storage.access")

    def _message(self, error: OSError, place: Path, outcome: str) -> str:
        if error.filename and error.errno in _OF_ONE_PLACE:
            place = nearest_existing(Path(error.filename))
        remedy = f" {_GIVE_BACK}" if error.errno == errno.EACCES else ""
        return f"{place}: cannot write: {error.strerror}. {outcome}{remedy}"
