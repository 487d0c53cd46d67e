"""Space set aside for archive files, as a real ext4 file system accounts for it."""

import shutil
import signal
import time

import pytest

from recorder.storage.files import recovery
from tests import rig
from tests.services import wait_for
from tests.storage.test_disk_trouble import full

DAY = {"archive": {"every": "1 d"}, "triggers": {}}


@pytest.fixture
def root(tmp_path):
    if -time.time() % 86400 < 90:  # a file that is about to be cut needs no more space
        time.sleep(-time.time() % 86400)
    image = rig.disk_image(tmp_path / "disk.img", 200)
    with rig.mounted(tmp_path / "records", "-o", "loop", image) as folder:
        yield folder


def spare(root, pattern="*.part"):
    """Return the bytes that each archive file holds beyond its length."""
    found = (path.stat() for path in root.glob(f"archive/*/{pattern}"))
    return [each.st_blocks * 512 - each.st_size for each in found]


@pytest.mark.parametrize("max_size", [None, 50_000_000])
def test_files_share_a_fiftieth_of_the_room_and_keep_none_of_it(tmp_path, root, start, max_size):
    storage = {"max_size": max_size} if max_size else {}
    sources = dict.fromkeys(("a", "b", "c"), rig.signal(tmp_path))
    config = rig.configure(tmp_path, sources=sources, storage=storage, **DAY)
    daemon = rig.launch(start, config)
    wait_for(lambda: min(spare(root), default=0) > 200_000)
    assert sum(spare(root)) <= (max_size or shutil.disk_usage(root).total) / 50 + 3 * 4096
    assert daemon.stop() == 0
    assert len(spare(root, "*.cff")) == 3
    assert max(spare(root, "*.cff")) <= 8192
    assert all(map(rig.counts_on, root.glob("archive/*/*.cff")))


def test_what_a_killed_recorder_had_set_aside_is_freed_by_the_next(tmp_path, root, start):
    config = rig.configure(tmp_path, **DAY)
    daemon = rig.launch(start, config)
    wait_for(lambda: any(path.stat().st_size > 50_000 for path in root.rglob("*.part")))
    assert sum(spare(root)) > 1_000_000
    daemon.popen.kill()
    daemon.wait()
    [path] = recovery.unfinished(root)
    rig.announced(rig.launch(start, config), 1)
    assert rig.counts_on(path)
    assert path.stat().st_blocks * 512 - path.stat().st_size <= 8192


def test_events_get_the_space_that_was_set_aside_when_the_disk_fills(tmp_path, root, start):
    config = rig.configure(tmp_path, archive={"every": "1 d"}, storage={"min_free": 0})
    daemon = rig.launch(start, config)
    wait_for(lambda: sum(spare(root)) > 2_000_000)
    daemon.popen.send_signal(signal.SIGSTOP)  # or the ballast would take what is given back
    with full(root):
        daemon.popen.send_signal(signal.SIGCONT)
        rig.announced(daemon, len(daemon.expect("INFO trigger {", 0)) + 3)
        assert daemon.stop() == 0
    messages = rig.announced(daemon)
    assert [m["kind"] for m in messages].count("archive") == 1
    assert len(messages) == len(daemon.expect("INFO trigger {")) + 1
    assert all(rig.counts_on(root / m["file"]) for m in messages)
