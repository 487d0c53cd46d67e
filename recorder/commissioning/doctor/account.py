"""Which user a stopped recorder would run as, and how root becomes that user."""

import ctypes
import os
import pwd
from contextlib import suppress
from pathlib import Path

from recorder.storage.files.owner import nearest_existing

#: The systemd unit's user, and the folder that systemd makes for it at the first start.
_UNIT_USER, _UNIT_FOLDER = "recorder", Path("/var/lib/recorder")
#: CAP_NET_BIND_SERVICE and CAP_NET_RAW, which the unit grants.
_UNIT_CAPABILITIES = 1 << 10 | 1 << 13
_READ_ANY_FILE = 1 << 2  # CAP_DAC_READ_SEARCH
_CAPABILITY_VERSION_3, _PR_SET_KEEPCAPS = 0x20080522, 8


def user_name(uid: int) -> str:
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return str(uid)


def awaits_systemd(storage: Path) -> bool:
    """Say whether the storage is in the unit's folder, and that is yet to be made."""
    with suppress(KeyError):
        pwd.getpwnam(_UNIT_USER)
        return storage.is_relative_to(_UNIT_FOLDER) and not os.path.lexists(_UNIT_FOLDER)
    return False


def recording_user(storage: Path) -> int:
    """Return the storage's owner. A folder of root's that this user may write is this user's."""
    if awaits_systemd(storage):
        return pwd.getpwnam(_UNIT_USER).pw_uid
    place = nearest_existing(storage)
    owner = place.lstat().st_uid if not place.exists() else place.stat().st_uid
    is_ours = os.access(place, os.W_OK) or place != storage
    return os.geteuid() if owner == 0 and is_ours else owner


def become(uid: int, storage: Path) -> bool:
    """Give up root for a user with the unit's capabilities, if the system allows that.

    A user who may not read this program keeps the right to read any file, and the result is False.
    Only this thread, and those that it starts later, keep the capabilities (capabilities(7)).
    """
    try:
        user = pwd.getpwuid(uid)
        gid, groups = user.pw_gid, os.getgrouplist(user.pw_name, user.pw_gid)
        os.environ |= {"HOME": user.pw_dir, "USER": user.pw_name, "LOGNAME": user.pw_name}
    except KeyError:
        gid, groups = nearest_existing(storage).stat().st_gid, []
    libc = ctypes.CDLL(None)
    header, sets = (ctypes.c_uint32 * 2)(_CAPABILITY_VERSION_3, 0), (ctypes.c_uint32 * 6)()
    libc.capget(header, sets)
    libc.prctl(_PR_SET_KEEPCAPS, 1, 0, 0, 0)
    try:
        os.setgroups(groups)
        os.setgid(gid)
        os.seteuid(uid)
        readable = all(os.access(f, os.R_OK, effective_ids=True) for f in (__file__, os.__file__))
        os.seteuid(0)
        os.setuid(uid)
    except OSError:
        return False
    kept = sets[1] & (_UNIT_CAPABILITIES | _READ_ANY_FILE * (not readable))
    libc.capset(header, (ctypes.c_uint32 * 6)(kept, kept))
    return readable
