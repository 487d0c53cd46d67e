"""The log's files: their format, damage, trouble with the disk, and what is deleted."""

import errno
import os
import shutil
import time
import zlib

import pytest

from recorder.config.sections.soe import SoeSettings
from recorder.core.alarms import Alarms
from recorder.core.quality import within
from recorder.soe import query, writer
from recorder.soe.row import Row
from recorder.storage.files.folder import Folder
from recorder.timing.scale import installed_time_scale
from tests import rig, site, wire
from tests.services import wait_for
from tests.soe.rows import TRIP, brief, listed, printed, record, trip

SCALE = installed_time_scale()


def row(at_s, channel="x", **more):
    time_ns = SCALE.from_unix(wire.T0 * 10**9) + round(at_s * 10**9)
    return Row(time_ns, "status", "bay", channel, True, within(1000, ""), **more)


class Log:
    """The writer by itself, on the storage of a configuration in `folder`."""

    def __init__(self, folder, path="records", **settings):
        site.write_config(folder, storage={"path": path})
        self.alarms, self.announced = Alarms(), []
        self.folder = Folder(folder / path, self.alarms)
        self.writer = writer.SoeWriter(self.folder, SCALE, self.alarms, self.announced.extend)
        self.writer.settings = SoeSettings.model_validate(settings)

    def __enter__(self):
        self.folder.claim()
        self.writer.start()
        return self

    def __exit__(self, *_):
        self.writer.close()
        self.folder.release()

    def store(self, *rows):
        stored = self.writer.stored + len(rows)
        self.writer.submit(list(rows))
        wait_for(lambda: self.writer.stored == stored and not self.writer.waiting)


def test_version_1_is_read_and_a_later_version_is_left_alone(tmp_path):
    folder = tmp_path / "records/soe"
    folder.mkdir(parents=True)
    body = b'2020-01-02T03:04:05.000006Z\t["status","b","Q0","","+"]\t{"q":"4"}\t'
    (folder / "2020-01-02T03.v1.log").write_bytes(body + b"%08x\n" % zlib.crc32(body))
    (later := folder / "2020-01-02T04.v2.log").write_bytes(b"other")
    os.utime(later, (0, 0))
    with Log(tmp_path):
        pass
    [found] = listed(tmp_path)
    assert list(found.values())[:5] == ["2020-01-02T03:04:05.000006+00:00", "b", "Q0", 1, "4"]
    assert "later version" in printed(tmp_path).stderr
    assert later.read_bytes() == b"other"


@pytest.mark.parametrize(
    ("damage", "left"),
    [
        (lambda data: data.replace(b"CLOSED", b"CLOSEd"), [0, 2]),
        (lambda data: data.replace(b"\n", b"\0", 1), [1, 2]),
        (lambda data: data[:-20], [0, 1]),
        (lambda data: data + bytes(200_000), [0, 1, 2]),
    ],
)
def test_damage_is_an_alarm_and_is_mended(tmp_path, damage, left):
    record(tmp_path, trip().packets)
    [file] = (tmp_path / "records/soe").glob("*.log")
    file.write_bytes(damage(file.read_bytes()))
    assert set(brief(listed(tmp_path))) < {*TRIP, None}
    with Log(tmp_path) as log:
        log.store(row(9))
    assert ["is mended" in alarm for alarm in log.alarms.messages()] == [True]
    assert brief(listed(tmp_path)) == [*(TRIP[n] for n in left), (9, "x", 1)]
    assert "may be missing" in printed(tmp_path).stderr


def test_old_files_go_by_when_they_were_written(tmp_path):
    with Log(tmp_path) as log:
        log.store(row(0), row(3600), row(7200))
    os.utime(sorted((tmp_path / "records/soe").glob("*.log"))[1], (0, time.time() - 3 * 86400))
    with Log(tmp_path, keep="2 d"):
        pass
    assert [at for at, _, _ in brief(listed(tmp_path))] == [0, 7200]


def test_chatter_goes_before_any_other_row_and_then_the_oldest(tmp_path):
    with Log(tmp_path, max_size="40 kB") as log:
        log.store(*(row(3600 * n) for n in range(5)))
        log.store(*(row(20_000 + 10 * n, "bad", surplus=True) for n in range(2000)))
    assert len(listed(tmp_path, "--channels", "x")) == 5
    assert sum(each.stat().st_size for each in (tmp_path / "records/soe").iterdir()) <= 40_000
    with Log(tmp_path, max_size="9 kB"):
        pass
    assert [at for at, _, _ in brief(listed(tmp_path))] == [3 * 3600, 4 * 3600]


def test_a_full_queue_is_an_alarm_and_chatter_leaves_room_in_it(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MOST_WAITING", 100)
    log = Log(tmp_path)
    log.writer.submit([row(n, "bad", surplus=True) for n in range(200)] + [row(300)])
    with log:
        pass
    assert ["is full" in alarm for alarm in log.alarms.messages()] == [True]
    assert (log.writer.dropped, len(log.announced)) == (190, 201)
    assert brief(listed(tmp_path))[-1] == (300, "x", 1)


def test_an_hour_too_large_for_memory_is_still_listed_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(query, "_MOST_SORTED", 10)
    with Log(tmp_path) as log:
        log.store(*(row(n * 37 % 100) for n in range(100)))
    assert [at for at, _, _ in brief(listed(tmp_path))] == list(range(100))


def test_rows_wait_while_the_disk_is_full(tmp_path):
    with rig.mounted(tmp_path / "disk", "-t", "tmpfs", "-o", "size=256k", "none") as disk:
        with Log(tmp_path, "disk/records", max_size="1 MB") as log:
            log.store(row(0))
            with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
                (disk / "filler").write_bytes(bytes(2**20))
            log.writer.submit([row(n) for n in range(1, 200)])
            wait_for(lambda: log.alarms.stands("soe.write"))
            (disk / "filler").unlink()
            wait_for(lambda: not log.alarms.messages())
        assert [at for at, _, _ in brief(listed(tmp_path))] == list(range(200))


def test_a_power_cut_keeps_what_was_stored_and_nothing_goes_on_the_bare_mount_point(tmp_path):
    image, disk = rig.disk_image(tmp_path / "disk.img", 16), tmp_path / "disk"
    with rig.mounted(disk, "-o", "loop", image):
        log = Log(tmp_path, "disk").__enter__()
        log.store(row(0))
        shutil.copyfile(image, tmp_path / "cut.img")
    try:
        log.writer.submit([row(1)])
        wait_for(lambda: log.alarms.stands("soe.write"))
        assert list(disk.iterdir()) == []
        with rig.mounted(disk, "-o", "loop", tmp_path / "cut.img"):
            wait_for(lambda: not log.writer.waiting)
            assert brief(listed(tmp_path)) == [(0, "x", 1), (1, "x", 1)]
    finally:
        log.__exit__()


def test_a_file_that_cannot_be_read_does_not_hold_up_new_rows(tmp_path):
    (tmp_path / "records/soe/2001-01-01T00.v1.log").mkdir(parents=True)
    with Log(tmp_path) as log:
        log.store(row(0))
    assert ["cannot be checked" in alarm for alarm in log.alarms.messages()] == [True]
    assert brief(listed(tmp_path, "--from", "2002-01-01")) == [(0, "x", 1)]
