"""The real process on a disk that fills up, turns read-only or stalls."""

import errno
import subprocess
from contextlib import contextmanager, suppress

import pytest

from recorder.storage import store
from recorder.storage.files import cff_file
from tests import needs, rig, site, wire
from tests.services import wait_for


@contextmanager
def full(root):
    with suppress(OSError), (root / "ballast").open("wb", buffering=0) as ballast:
        while True:
            ballast.write(bytes(4096))
    yield "No space left on device"
    (root / "ballast").unlink()


@contextmanager
def read_only(root):
    with rig.mounted(root, "--bind", "-o", "ro", root):
        yield "Read-only file system"


@contextmanager
def stalled(root):
    freeze = needs.program("fsfreeze")
    subprocess.run([freeze, "--freeze", root], check=True)
    try:
        yield "the disk does not answer"
    finally:
        subprocess.run([freeze, "--unfreeze", root], check=True)


@pytest.mark.parametrize("trouble", [full, read_only, stalled])
def test_ingest_goes_on_and_every_record_is_written_once_the_disk_is_back(tmp_path, start, trouble):
    storage = {"socket": "control.sock", "min_free": 0}
    config = rig.configure(tmp_path, speed=2, storage=storage)
    disk = ["-t", "tmpfs", "-o", "size=2m", "tmpfs"]
    if trouble is stalled:
        disk = ["-o", "loop", rig.disk_image(tmp_path / "disk.img")]
    with rig.mounted(tmp_path / "records", *disk) as root:
        daemon = rig.launch(start, config)
        rig.announced(daemon, 1)
        with trouble(root) as alarm:
            daemon.expect(alarm)
            daemon.expect("INFO trigger {", len(daemon.expect("INFO trigger {")) + 2)
            assert any(alarm in each for each in rig.status(config)["alarms"])
        wait_for(lambda: str(root) not in str(rig.status(config)["alarms"]))
        assert daemon.stop() == 0
        messages = rig.announced(daemon)
        events = len(daemon.expect("INFO trigger {"))
        assert [m["fault_number"] for m in messages] == list(range(1, events + 1))
        assert all(rig.counts_on(root / m["file"]) for m in messages)


def test_queue_is_bounded_and_what_it_drops_is_counted_and_marked(tmp_path, monkeypatch):
    write_at, failures = cff_file.write_at, iter(range(4))

    def failing(*arguments):
        if next(failures, None) is not None:
            raise OSError(errno.EIO, "Input/output error")
        write_at(*arguments)

    monkeypatch.setattr(cff_file, "write_at", failing)
    monkeypatch.setattr(store, "QUEUE_BYTES", 300_000)
    values = wire.three_phase(5, faults=[(2, 2.1, 2000)])
    outcome = site.record(tmp_path, wire.Unit().send(values))
    [record] = outcome.records
    assert record.message["cut_short"] == "the disk could not take the rest"
    assert 4000 < len(record.counts) == 12001 - outcome.status["storage"]["dropped_rows"] < 12001
    assert (record.counts == values[record.first :][: len(record.counts)]).all()


def test_archive_file_that_fills_the_disk_gives_way_to_events(tmp_path, start):
    record = {"pre": "0.1", "post": "0.1", "holdoff": "10 s"}
    config = rig.configure(tmp_path, speed=20, channels=8, archive={"every": "1 d"}, record=record)
    with rig.mounted(tmp_path / "records", "-t", "tmpfs", "-o", "size=2m", "tmpfs"):
        daemon = rig.launch(start, config)
        daemon.expect("the disk was full")
        daemon.expect("writing again")
        assert daemon.stop() == 0
        events = [m for m in rig.announced(daemon) if m["kind"] == "event"]
        assert len(events) == len(daemon.expect("INFO trigger {"))
