"""A folder that another user can reach, which pytest's own temporary folders are not."""

import os
import shutil
import tempfile
from pathlib import Path

from tests import needs


def folder_with_storage_of(user):
    """Yield a folder whose `records` belongs to a user, and delete it afterwards."""
    needs.root()
    path = Path(tempfile.mkdtemp())
    path.chmod(0o755)
    (path / "records").mkdir(0o750)
    os.chown(path / "records", user, user)
    yield path
    shutil.rmtree(path)
