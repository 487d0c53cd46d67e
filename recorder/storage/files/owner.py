"""Makes what root creates belong to the storage folder's owner, who must write there afterwards.

Linux gives a new file to the thread's file-system user, which can differ from its other user IDs
(setfsuid(2)). So each file is the owner's from the moment it exists, even if the run is killed.
"""

import ctypes
import logging
import os
from pathlib import Path

log = logging.getLogger(__name__)

_CAPABILITY_VERSION_3 = 0x20080522


def nearest_existing(path: Path) -> Path:
    """Return the path if it exists, or else the last part of it that does."""
    return next(each for each in (path, *path.absolute().parents) if os.path.lexists(each))


def create_as_owner_of(folder: Path) -> None:
    """Affect this thread and those that it starts later. Root keeps all of its rights."""
    if os.geteuid() != 0:
        return
    try:
        owner = nearest_existing(folder).stat()
    except OSError:  # taking the folder reports it
        return
    if owner.st_uid == 0:
        return
    libc = ctypes.CDLL(None)
    header, capabilities = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    if libc.capget(header, capabilities) == 0:
        libc.setfsgid(owner.st_gid)
        libc.setfsuid(owner.st_uid)
        libc.capset(header, capabilities)  # the change took away root's rights over files
    if libc.setfsuid(-1) & 0xFFFFFFFF != owner.st_uid:
        log.warning("%s: new files will be root's, and its owner cannot write them", folder)
