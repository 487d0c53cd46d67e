"""The storage folder itself: one daemon's claim on it, and whether it is still there.

The folder is held open and locked. If its path comes to name anything else, it is let go, so that
its disk can be mounted again. It is taken again once the mount that it was on is there, be that
with the same disk or another. Each time it is taken, `epoch` goes up, and whatever was open in it
must be opened anew.
"""

import errno
import fcntl
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from recorder.control import claim_name
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.core.mounts import Mount

STATE = "state"
#: A folder that was moved away is waited for this long, and then a new one is made.
_MOVED_S = 60.0
_ALARM_S = 600.0
_IN_USE = "another recorder is using it"


class FolderGoneError(OSError):
    def __init__(self, reason: str) -> None:
        super().__init__(errno.ENODEV, reason)


class Folder:
    """Any thread may use it, but all methods wait for the disk."""

    def __init__(self, path: Path, alarms: Alarms) -> None:
        self.path = path
        self._alarms = alarms
        self._mount = Mount(path)
        self._lock = threading.RLock()
        self._name: socket.socket | None = None
        self._descriptor: int | None = None
        self._epoch = 0
        self._wait_until_s = 0.0
        self._stopping = False

    def claim(self) -> None:
        """Take the folder. If it is only full, read-only or not mounted, that is waited for."""
        try:
            self._name = claim_name("storage", self.path)  # this holds while the folder is away
            with suppress(FolderGoneError):
                self.take()
                read_only = os.statvfs(self.path).f_flag & os.ST_RDONLY
                if not read_only and not os.access(self.path, os.W_OK | os.X_OK):
                    raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        except OSError as error:
            self.release()
            cause = _IN_USE if error.errno == errno.EADDRINUSE else error.strerror
            raise RecorderError(
                f"{self.path}: cannot store records: {cause}. Change `storage.path`."
            ) from None

    def take(self) -> int:
        """Return the epoch of the folder that is at the path now, or raise OSError."""
        with self._lock:
            if not self._still_there():
                self._open()
            return self._epoch

    def verify(self, epoch: int) -> None:
        """Raise OSError unless the folder has been there all through that epoch."""
        with self._lock:
            if not self._still_there() or epoch != self._epoch:
                raise FolderGoneError("the folder was taken away")

    def make(self, subfolder: Path) -> None:
        """Make a folder inside the one that is held, and so never on a bare mount point."""
        with self._lock:
            if self._descriptor is None:
                raise FolderGoneError("the folder was taken away")
            relative = subfolder.relative_to(self.path)
            for each in [*reversed(relative.parents[:-1]), relative]:
                try:
                    os.mkdir(each, dir_fd=self._descriptor)
                except FileExistsError:
                    continue
                except OSError as error:
                    error.filename = str(self.path / each)
                    raise

    def stop_waiting(self) -> None:
        """Wait no more for a folder that was moved, since what is in memory would be lost."""
        self._stopping = True

    def release(self) -> None:
        # Without the lock, which a thread on a stalled disk may hold.
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
        if self._name:
            self._name.close()

    def _still_there(self) -> bool:
        if self._descriptor is None:
            return False
        with suppress(OSError):
            if os.path.samestat(os.fstat(self._descriptor), self.path.stat()):
                return True
        with suppress(OSError):
            moved = os.fstat(self._descriptor).st_nlink > 0 and self._mount.present()
            self._wait_until_s = time.monotonic() + _MOVED_S if moved else 0.0
        descriptor, self._descriptor = self._descriptor, None
        os.close(descriptor)
        return False

    def _open(self) -> None:
        if not self._mount.present():
            self._wait_until_s = 0.0
            raise FolderGoneError(f"nothing is mounted at {self._mount.point}")
        if not self.path.exists():
            if time.monotonic() < self._wait_until_s and not self._stopping:
                raise FolderGoneError("the folder has been moved away")
            self.path.mkdir(parents=True, exist_ok=True)
            if self._epoch:
                message = f"{self.path} was gone with its records, and is made anew."
                self._alarms.set("storage.folder", message, for_s=_ALARM_S)
        descriptor = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            if not self._mount.present():
                raise FolderGoneError(f"nothing is mounted at {self._mount.point}")
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                raise OSError(errno.EADDRINUSE, _IN_USE) from None
            raise
        self._descriptor, self._epoch = descriptor, self._epoch + 1
        with suppress(OSError):  # a full disk has an alarm of its own
            self.make(self.path / STATE)
