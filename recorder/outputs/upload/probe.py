"""The file by which `recorder doctor` learns whether an upload would pass."""

import secrets
from contextlib import closing
from pathlib import Path
from tempfile import NamedTemporaryFile

from recorder.config.sections.upload import UploadSettings
from recorder.outputs.base import Message
from recorder.outputs.upload.uploader import Uploader, make_target
from recorder.storage.files.names import FOLDERS


def probe_upload(settings: UploadSettings) -> Message:
    """Put a small file where each kind of record goes, and return those `left` there.

    Whatever a target raises is passed on.
    """
    Uploader.check(settings)
    left = []
    with NamedTemporaryFile() as local, closing(make_target(settings)) as target:
        local.write(b"A test by `recorder doctor`. This file may be deleted.\n")
        local.flush()
        for kind in settings.kinds:
            name = f"{FOLDERS[kind]}/recorder-doctor-{secrets.token_hex(4)}.txt"
            target.put(Path(local.name), name)
            try:
                target.remove(name)
            except Exception:  # a server may let files be written and not deleted
                left.append(name)
    return {"left": left, "error": None}
