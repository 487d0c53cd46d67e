"""What a test may need beyond Python. Each skips with its reason, which CI turns into a failure."""

import os
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("RECORDER_TEST_DATA", ROOT.parent / "shared" / "data"))


def data(relative):
    """Return the path of a public capture or record."""
    path = DATA / relative
    if not path.exists():
        pytest.skip("needs the public captures and records (set RECORDER_TEST_DATA)")
    return path


def program(name):
    """Return the path of an installed program."""
    path = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    if path is None:
        pytest.skip(f"needs {name}")
    return path


def root():
    if os.geteuid() != 0:
        pytest.skip("needs root, for a network namespace")
