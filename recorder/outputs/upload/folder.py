"""Copies to a folder, which is often a mounted share."""

import shutil
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from recorder.config.sections.upload import UploadSettings
from recorder.core.durable import sync
from recorder.core.mounts import Mount


class FolderTarget:
    def __init__(self, settings: UploadSettings) -> None:
        self._root = Path(unquote(settings.target.path))
        self._mount: Mount | None = None

    def put(self, local: Path, name: str) -> None:
        self._check_root()
        path = self._root / name
        draft = path.with_name(f"{path.name}.part")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            shutil.copyfile(local, draft)
            sync([draft])
            if draft.stat().st_size != local.stat().st_size:
                raise OSError("the copy has the wrong size")
            draft.replace(path)
        except OSError:
            with suppress(OSError):  # it would take the room that smaller files need
                draft.unlink()
            raise
        with suppress(OSError):  # some network file systems cannot sync a folder
            sync([path.parent])

    def remove(self, name: str) -> None:
        (self._root / name).unlink()

    def close(self) -> None:
        """There is no connection to end."""

    def _check_root(self) -> None:
        """Make the folder, but never on the bare mount point of a share that is away."""
        if self._mount and not self._mount.present():
            raise ConnectionError(f"{self._mount.point} is no longer mounted")
        if not (mount := Mount(self._root)).present():
            raise ConnectionError(f"nothing is mounted at {mount.point}")
        self._mount = mount
        try:
            self._root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ConnectionError(str(error)) from None
