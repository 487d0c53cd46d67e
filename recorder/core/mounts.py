"""Tells a folder on its disk from the bare mount point that shows when the disk is away."""

import os
import re
from contextlib import suppress
from pathlib import Path

_FSTAB = Path("/etc/fstab")
_MOUNT_UNITS = Path("/etc/systemd/system")


class Mount:
    """The mount that a folder is on now, or the one that the system is set up to put it on.

    The second counts only for a folder that is missing or empty. One that is in use stays in use,
    whatever a forgotten line in fstab says.
    """

    def __init__(self, folder: Path) -> None:
        path, points = Path(os.path.realpath(folder)), _mounted()
        if not _has_files(path):
            points |= _declared()
        self.point = next((each for each in (path, *path.parents) if each in points), Path("/"))

    def present(self) -> bool:
        return self.point == Path("/") or self.point in _mounted()


def _has_files(folder: Path) -> bool:
    try:
        with os.scandir(folder) as entries:
            return any(entries)
    except OSError:
        return False


def _mounted() -> set[Path]:
    return _mount_points(Path("/proc/self/mounts"))


def _declared() -> set[Path]:
    points = _mount_points(_FSTAB)
    for unit in _MOUNT_UNITS.glob("*.mount"):
        points |= {Path(w) for w in re.findall(r"(?m)^Where\s*=\s*(.*\S)", _text(unit))}
    return points


def _mount_points(table: Path) -> set[Path]:
    """Read the second field of each line, in which fstab(5) writes a space as `\\040`."""
    fields = re.findall(r"(?m)^[ \t]*[^#\s]\S*[ \t]+(/\S*)", _text(table))
    return {Path(re.sub(r"\\([0-7]{3})", lambda m: chr(int(m[1], 8)), each)) for each in fields}


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""
