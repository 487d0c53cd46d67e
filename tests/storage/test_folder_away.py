"""The storage folder is taken away while a record is written."""

import fcntl
import os
import shutil
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from recorder.core import mounts
from recorder.storage.files import cff_file
from tests import needs, rig, site
from tests.services import wait_for
from tests.storage.test_backlog import ROWS, Folder, commands

TMPFS = ("-t", "tmpfs", "tmpfs")
EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, struct.pack("I", 2)


def run(*arguments):
    subprocess.run(arguments, check=True)


def alarm(folder, words):
    wait_for(lambda: any(words in each for each in folder.alarms.messages()))


def half_written(root, kind="event"):
    """Return a store that has written two seconds of four, and the orders that remain."""
    folder, all_orders = Folder(root, min_free=0), commands("fault", 4, kind)
    folder.store.start()
    folder.store.submit(all_orders[:3])
    wait_for(lambda: folder.store.status()["queued_bytes"] == 0)
    return folder, all_orders[3:]


def assert_whole(folder):
    folder.finish()
    assert folder.read("fault").raw[:, 0].tolist() == list(range(4 * ROWS))
    assert (folder.store.lost, folder.messages["fault"]["missing_samples"]) == (0, 0)
    assert not any("cannot" in each for each in folder.alarms.messages())


@pytest.mark.parametrize("path", ["disk", "disk/records"])
def test_record_is_held_while_the_mount_is_away(tmp_path, start, path):
    record = {"pre": "0.1", "post": "0.6"}
    config = rig.configure(
        tmp_path, record=record, storage={"path": path}, archive={"every": "1 h"}
    )
    (tmp_path / "real").mkdir()
    with rig.mounted(tmp_path / "disk", "--bind", tmp_path / "real") as point:
        daemon = rig.launch(start, config)
        wait_for(lambda: list(point.rglob("events/*/*.part")))
        run("umount", "--lazy", point)
        daemon.expect("nothing is mounted at")
        second = site.command("run", config)
        assert (second.returncode, "another recorder is using it" in second.stderr) == (1, True)
        daemon.expect("INFO trigger {", len(daemon.expect("INFO trigger {")) + 1)
        assert any("nothing is mounted" in each for each in rig.status(config)["alarms"])
        assert list(point.iterdir()) == []

        run("mount", "--bind", tmp_path / "real", point)
        wait_for(lambda: str(point) not in str(rig.status(config)["alarms"]))
        with pytest.raises(BlockingIOError), open_folder(tmp_path / path) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert daemon.stop() == 0
        messages, events = rig.announced(daemon), len(daemon.expect("INFO trigger {"))
        numbers = [m["fault_number"] for m in messages if m["kind"] == "event"]
        assert (numbers, len(messages)) == (list(range(1, events + 1)), events + 1)
        assert all(rig.counts_on(tmp_path / path / m["file"]) for m in messages)


@contextmanager
def open_folder(path):
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def test_event_is_written_whole_to_a_blank_disk_that_takes_the_place(tmp_path):
    with rig.mounted(tmp_path / "disk", *TMPFS) as point:
        folder, rest = half_written(point)
        run("umount", "--lazy", point)
        folder.store.submit(rest)
        alarm(folder, "nothing is mounted")
        run("mount", *TMPFS, point)
        assert_whole(folder)


@pytest.mark.parametrize("kind", ["event", "archive"])
def test_what_a_failing_device_dropped_is_written_again(tmp_path, kind):
    image = rig.disk_image(tmp_path / "disk.img", 16)
    with rig.mounted(tmp_path / "disk", "-o", "loop", image) as point:
        folder, rest = half_written(point, kind)
        with open_folder(point) as descriptor:
            fcntl.ioctl(descriptor, EXT4_IOC_SHUTDOWN, WITHOUT_FLUSHING)
        folder.store.submit(rest)
        alarm(folder, "cannot write")
        shutil.copy(image, tmp_path / "again.img")
        run("umount", "--lazy", point)
        run("mount", "-o", "loop", tmp_path / "again.img", point)
        assert_whole(folder)


def test_folder_that_is_moved_away_is_waited_for(tmp_path):
    folder, rest = half_written(tmp_path / "records")
    folder.root.rename(tmp_path / "away")
    folder.store.submit(rest)
    alarm(folder, "moved away")
    assert not folder.root.exists()
    (tmp_path / "away").rename(folder.root)
    assert_whole(folder)


def test_folder_that_is_still_away_at_a_stop_is_made_anew(tmp_path):
    folder, rest = half_written(tmp_path / "records")
    folder.root.rename(tmp_path / "away")
    folder.store.submit(rest)
    assert_whole(folder)
    alarm(folder, "made anew")


@pytest.mark.parametrize("what", [".", "events"])
def test_event_outlives_the_deletion_of_its_folder(tmp_path, what):
    folder, rest = half_written(tmp_path / "records")
    while (folder.root / what / ("events" if what == "." else "")).exists():
        shutil.rmtree(folder.root / what, ignore_errors=True)
    folder.store.submit(rest)
    assert_whole(folder)


def test_samples_that_neither_disk_nor_memory_has_are_marked_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(cff_file, "_KEPT_BYTES", 1)
    folder, rest = half_written(tmp_path)
    shutil.rmtree(tmp_path / "events")
    folder.store.submit(rest)
    folder.finish()
    record = folder.read("fault")
    assert record.missing[:, 0].tolist() == [True] * ROWS + [False] * 3 * ROWS
    assert record.raw[ROWS:, 0].tolist() == list(range(ROWS, 4 * ROWS))
    assert folder.messages["fault"]["missing_samples"] == ROWS
    assert f"the disk lost {ROWS} samples" in record.hdr
    alarm(folder, f"the disk lost {ROWS} samples")


def test_start_waits_for_a_mount_that_fstab_names(tmp_path, monkeypatch):
    point = tmp_path / "my disk"
    point.mkdir()
    (tmp_path / "fstab").write_text(f"# a\nLABEL=x\t{tmp_path}/my\\040disk ext4 nofail 0 2\n")
    monkeypatch.setattr(mounts, "_FSTAB", tmp_path / "fstab")
    folder = Folder(point / "records", min_free=0)
    folder.store.start()
    folder.store.submit(commands("fault", 4, "event"))
    alarm(folder, "nothing is mounted")
    assert list(point.iterdir()) == []
    with rig.mounted(point, *TMPFS):
        assert_whole(folder)


def test_other_users_cannot_trigger_while_the_folder_is_away(start):
    needs.root()
    as_nobody = (
        "import os, sys, pathlib; from recorder.control import ask; "
        "os.setgroups([]); os.setgid(65534); os.setuid(65534); "
        "ask(pathlib.Path(sys.argv[1]), 'trigger')"
    )
    with tempfile.TemporaryDirectory() as name:  # pytest's own folder is closed to other users
        folder = Path(name)
        folder.chmod(0o755)
        config = rig.configure(folder, triggers={})
        daemon = rig.launch(start, config)
        (folder / "records").rename(folder / "away")
        other = start(sys.executable, "-c", as_nobody, folder / "records" / "control.sock")
        other.expect("The recorder refused: not permitted")
        assert rig.status(config)["online"]
        assert daemon.stop() == 0
        assert rig.announced(daemon) == []
