"""The alarms for a disk that refuses writes. Each names the folder or file that is at fault."""

import errno
import os
import time
from pathlib import Path

from recorder.core.alarms import Alarms
from recorder.storage.files.folder import STATE
from recorder.storage.files.names import FOLDERS, Site, day_folder
from recorder.storage.files.owner import nearest_existing

#: The alarm's key, for each kind of file.
ALARMS = {"event": "storage.write", "archive": "storage.archive"}

_OF_ONE_PLACE = {errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.ELOOP, errno.ENOENT}
_HARMLESS = {errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOENT}
_LOOK_EVERY_S = 1.0
_GIVE_BACK = "Give it to the recorder's user with `chown -R`."
_OUTCOMES = {
    "event": "Records are held in memory until that is mended.",
    "archive": "The archive is held in memory until that is mended, and events do not wait for it.",
}


def is_harmless(error: OSError) -> bool:
    """Say whether the disk only refuses new data, and has lost none."""
    return error.errno in _HARMLESS


def write_alarm(root: Path, kind: str, error: OSError) -> str:
    place = root if kind == "event" else root / FOLDERS[kind]
    if error.filename and error.errno in _OF_ONE_PLACE:
        place = nearest_existing(Path(error.filename))
    remedy = f" {_GIVE_BACK}" if error.errno == errno.EACCES else ""
    return f"{place}: cannot write: {error.strerror}. {_OUTCOMES[kind]}{remedy}"


class AccessCheck:
    def __init__(self, root: Path, alarms: Alarms) -> None:
        self._root, self._alarms = root, alarms
        self._looked_s = -_LOOK_EVERY_S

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
