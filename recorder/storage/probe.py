"""Measures the storage's room and speed for `recorder doctor`, and leaves nothing behind."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from recorder.config.sections.storage import StorageSettings
from recorder.core.mounts import Mount
from recorder.storage.catalogue.retention import floor_bytes
from recorder.storage.files.folder import STATE
from recorder.storage.files.names import FOLDERS
from recorder.storage.files.owner import nearest_existing

_PIECE_BYTES, _PIECES, _LONGEST_S = 2**20, 8, 2.0


def probe_disk(settings: StorageSettings, held: dict[str, int] | None) -> dict[str, Any]:
    """Return the bytes that records may take and do take, and the speed. Raise OSError.

    `held` is the bytes of each kind of record, where a running recorder knows them.
    """
    if not (mount := Mount(settings.path)).present():
        raise OSError(f"nothing is mounted at {mount.point}")
    place, refusing = nearest_existing(settings.path), []
    if held is None:
        held = {kind: sum(_sizes(settings.path / name)) for kind, name in FOLDERS.items()}
    for name in (*FOLDERS.values(), STATE):
        folders = _newest(settings.path / name)
        refusing += [each for each in folders if not os.access(each, os.W_OK, effective_ids=True)]
    disk = shutil.disk_usage(place)
    spare = disk.free - floor_bytes(settings, disk.total)
    room = min(spare + sum(held.values()), settings.max_size or disk.total)
    # Below the floor, a running recorder would delete records to make room for the test.
    pieces = _PIECES if spare > 2 * _PIECES * _PIECE_BYTES else 0
    return {
        "error": f"{refusing[0]}: Permission denied" if refusing else None,
        "exists": place == settings.path,
        "in_memory": _file_system(place) in ("tmpfs", "ramfs"),
        "free_bytes": disk.free,
        "room_bytes": max(room, 0),
        "held_bytes": held,
    } | _speed(place, pieces)


def _speed(folder: Path, pieces: int) -> dict[str, float | None]:
    """Write a file that has no name, with a flush after each piece."""
    piece, took_s = os.urandom(_PIECE_BYTES), list[float]()
    with TemporaryFile(dir=folder) as file:
        while len(took_s) < pieces and sum(took_s) < _LONGEST_S:
            began_s = time.monotonic()
            file.write(piece)
            file.flush()
            os.fsync(file.fileno())
            took_s.append(time.monotonic() - began_s)
    speed = len(took_s) * _PIECE_BYTES / sum(took_s) if took_s else None
    return {"bytes_per_second": speed, "slowest_flush": max(took_s, default=None)}


def _sizes(folder: Path) -> Iterator[int]:
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                yield Path(parent, name).lstat().st_size


def _newest(folder: Path | None) -> Iterator[Path]:
    """Yield a folder and the last one at each level below it, where the next record would go."""
    while folder and folder.is_dir():
        yield folder
        dated = (each for each in folder.glob("[0-9]*") if not each.is_symlink() and each.is_dir())
        folder = max(dated, default=None)


def _file_system(folder: Path) -> str:
    device = folder.stat().st_dev
    wanted = f"{os.major(device)}:{os.minor(device)}"
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if line.split()[2] == wanted:
            return line.partition(" - ")[2].split()[0]
    return ""
