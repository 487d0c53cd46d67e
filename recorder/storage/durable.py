"""Making sure that what was written survives a power cut."""

import ctypes
import os
from collections.abc import Collection
from pathlib import Path


def sync(paths: Collection[Path], most_one_by_one: int = 12) -> None:
    """Flush files and folders, all on one file system. Any that is gone is passed over.

    Many are flushed by flushing the whole file system. That costs one commit of its journal, not
    one for each, but also waits for whatever other programs have written.
    """
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
        except FileNotFoundError:
            continue
        try:
            if len(paths) > most_one_by_one and ctypes.CDLL(None).syncfs(descriptor) == 0:
                return
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def replace_text(path: Path, text: str) -> None:
    """Change a small file so that a power cut leaves either the old text or the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.new")
    draft.write_text(text, "utf-8")
    sync([draft])
    draft.replace(path)
    sync([path.parent])
