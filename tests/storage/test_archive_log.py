"""Slow archive files, whose rows are flushed in a shared log before they reach the files."""

import errno
import random
import shutil
import time
from dataclasses import replace
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, DataType, StatusChannel
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.engine.commands import Begin, End, Layout, Rows
from recorder.storage.export import export
from recorder.storage.files import log, part, recovery
from recorder.storage.files.rows import RowAssembler, assemble_together
from recorder.storage.writer import archive, checkpoint, thread
from tests import rig
from tests.services import wait_for
from tests.storage.test_backlog import QUALITY, SITE, Folder, commands
from tests.storage.test_disk_trouble import full
from tests.storage.test_folder_away import TMPFS, alarm

GRID, BATCH, CHANNELS = Grid(Fraction(50), 1_700_000_000 * SECOND), 15, 19
WIDTH = 8 + 4 * CHANNELS


def counts(pmu, start, stop):
    return (np.arange(start, stop)[:, None] + 100_000 * pmu + np.arange(CHANNELS)).astype("<i4")


class Pmus(Folder):
    """A store with some PMUs, whose checkpoints go by the time of their samples."""

    def __init__(self, root, monkeypatch, pmus=3):
        super().__init__(root, min_free=0, sync=0)
        monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: self.rows / 50))
        analog, self.rows = tuple(AnalogChannel(f"N{n}", "A") for n in range(CHANNELS)), 0
        streams = [Stream(f"pmu{n}", analog, (), DataType.BINARY32, 50) for n in range(pmus)]
        times_ns = (GRID.origin_ns, GRID.origin_ns, 600 * SECOND)
        self.layouts = [Layout(s.source, "archive", (s,), (0,), GRID, *times_ns) for s in streams]
        self.store.start()
        self.store.submit(map(Begin, self.layouts))

    def send(self, batches, wait=True):
        for _ in range(batches):
            start, stop, rows = self.rows, self.rows + BATCH, []
            for n, layout in enumerate(self.layouts):
                values = counts(n, start, stop), np.zeros((BATCH, 0), bool)
                block = Block(layout.streams[0], start, GRID, *values, QUALITY)
                rows.append(
                    Rows(layout, start, stop, ([block],), [], End(layout, stop, 0, QUALITY))
                )
            self.rows = stop
            self.store.submit(rows)
            while wait and not self.store.settled:
                time.sleep(0.0005)
        if wait:
            wait_for(lambda: self.logged_rows() == self.rows)

    def logged_rows(self):
        pieces = log.read_logs(log.logs_in(self.root)).values()
        return max((int.from_bytes(p[-WIDTH:][:4], "little") for f in pieces for p in f), default=0)

    def end(self):
        self.store.submit(End(layout, self.rows, 0, QUALITY) for layout in self.layouts)
        self.finish()


def lengths(folder):
    """Return how many samples each PMU's file has, after seeing that all of them are right."""
    found = []
    for n in range(len(folder.messages)):
        raw = folder.read(f"pmu{n}").raw
        assert np.array_equal(raw, counts(n, 0, len(raw)))
        found.append(len(raw))
    return found


def recovered(root):
    folder = Folder(root, min_free=0)
    folder.finish()
    assert {path.suffix for path in root.glob("archive/**/*.*")} <= {".cff"}
    return lengths(folder)


@pytest.fixture(scope="module")
def _left(tmp_path_factory):
    root = tmp_path_factory.mktemp("left")
    with pytest.MonkeyPatch.context() as monkeypatch:
        site = Pmus(root / "live", monkeypatch)
        site.send(90)  # 27 s, so that the log's first file is being written over
        shutil.copytree(site.root / "archive", root / "archive")
        site.end()
    assert lengths(site) == [1350] * 3
    return root / "archive"


@pytest.fixture
def left(_left, tmp_path):
    """A folder as a kill leaves it, after 1,350 samples."""
    shutil.copytree(_left, tmp_path / "left" / "archive")
    return tmp_path / "left"


def test_rows_that_only_the_log_has_are_recovered(left):
    assert all(path.stat().st_size < 1300 * WIDTH for path in left.rglob("*.part"))
    assert recovered(left) == [1350] * 3


def test_files_may_lose_all_that_came_after_their_last_checkpoint(left):
    logged = log.read_logs(log.logs_in(left))
    for path, damage in zip(recovery.unfinished(left), ("cut", "zeros", "hole"), strict=True):
        file, noted = recovery.open_unfinished(path, SITE.calendar.scale)
        numbers = {
            int.from_bytes(p[:4], "little")
            for p in logged[log.key_of(noted.filing.name, file.layout.event_id)]
        }
        first = max(number for number in numbers if number - BATCH not in numbers)
        flushed, data = file.head_bytes + (first - 1) * WIDTH, file.part.path.read_bytes()
        assert 0 < flushed < len(data) - 2 * part.PAGE
        page = -flushed % part.PAGE + part.PAGE
        after = {"cut": b"", "zeros": bytes(9000), "hole": bytes(page) + data[flushed + page :]}
        file.part.path.write_bytes(data[:flushed] + after[damage])
    assert recovered(left) == [1350] * 3


@pytest.mark.parametrize("seed", range(6))
def test_damaged_log_costs_only_the_rows_after_the_damage(left, seed):
    in_files = [
        (p.stat().st_size - p.read_bytes().index(b"\1\0\0\0")) // WIDTH
        for p in sorted(left.rglob("*.part"))
    ]
    path = log.logs_in(left)[seed % 2]
    data = path.read_bytes()
    at = random.Random(seed).randrange(len(data))
    path.write_bytes(
        data[:at] + [b"", bytes(4096) + data[at + 4096 :], b"\xff" + data[at + 1 :]][seed % 3]
    )
    for least, rows in zip(in_files, recovered(left), strict=True):
        assert least - 1 <= rows <= 1350


def test_torn_last_batch_costs_only_that_batch(tmp_path, monkeypatch):
    site = Pmus(tmp_path / "live", monkeypatch, pmus=1)
    site.send(5)
    shutil.copytree(site.root / "archive", tmp_path / "archive")
    site.end()
    [path] = log.logs_in(tmp_path)
    path.write_bytes(path.read_bytes()[:-1])
    assert recovered(tmp_path) == [4 * BATCH]


@pytest.mark.parametrize("writes", range(0, 9, 2))
def test_cut_during_recovery_loses_nothing(left, tmp_path, monkeypatch, writes):
    pwrite, count = part.os.pwrite, iter(range(100))

    def cut_midway(descriptor, data, offset):
        if next(count) == writes:
            pwrite(descriptor, data[: len(data) // 2], offset)
            shutil.copytree(left / "archive", tmp_path / "again" / "archive")
        return pwrite(descriptor, data, offset)

    monkeypatch.setattr(part.os, "pwrite", cut_midway)
    assert recovered(left) == [1350] * 3
    recovered_again = Folder(tmp_path / "again")
    recovered_again.finish()
    paths = sorted(recovered_again.root.rglob("*.cff"))
    assert [comtrade.read(p).raw.tolist() for p in paths] == [
        counts(n, 0, 1350).tolist() for n in range(3)
    ]


def test_recovery_on_a_full_disk_puts_the_rows_in_the_place_of_the_log(left, tmp_path, monkeypatch):
    monkeypatch.setattr(thread, "_RETRY_S", 0.01)
    with rig.mounted(tmp_path / "disk", "-o", "size=1m", *TMPFS) as root:
        shutil.copytree(left / "archive", root / "archive")
        folder = Folder(root, min_free=0, when_full="stop")
        with full(root):
            folder.store.start()
            wait_for(lambda: not recovery.unfinished(root))
        folder.finish()
        assert lengths(folder) == [1350] * 3


def test_log_of_a_later_release_is_left_as_it_is_with_its_files(left):
    for path in log.logs_in(left):
        path.write_bytes(path.read_bytes().replace(b"log 1\n", b"log 2\n"))
    before = {path: path.read_bytes() for path in left.glob("archive/**/*.*")}
    folder = Folder(left)
    folder.finish()
    alarm(folder, "a later release")
    assert {path: path.read_bytes() for path in left.glob("archive/**/*.*")} == before


@pytest.mark.parametrize("first", [0, 1340])
def test_export_has_the_rows_that_are_only_in_the_log(left, tmp_path, first):
    export(left, SITE, (GRID.time(first), GRID.time(9000)), "pmu1", [], tmp_path / "out.cff")
    assert np.array_equal(comtrade.read(tmp_path / "out.cff").raw, counts(1, first, 1350))


def test_nothing_is_lost_while_the_disk_is_full(tmp_path, monkeypatch):
    with rig.mounted(tmp_path / "disk", "-o", "size=2m", *TMPFS) as root:
        site = Pmus(root, monkeypatch)
        site.send(3)
        with full(root) as words:
            site.send(50, wait=False)
            alarm(site, words)
        site.send(2)
        shutil.copytree(root / "archive", tmp_path / "killed" / "archive")
        site.end()
        assert lengths(site) == recovered(tmp_path / "killed") == [55 * BATCH] * 3


def test_log_is_made_anew_after_an_error_that_may_have_left_a_hole(tmp_path, monkeypatch):
    site = Pmus(tmp_path / "live", monkeypatch)
    site.send(10)
    [path], fdatasync = log.logs_in(site.root), log.os.fdatasync

    def failing(descriptor):
        monkeypatch.setattr(log.os, "fdatasync", fdatasync)
        path.write_bytes(bytes(path.stat().st_size))
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(log.os, "fdatasync", failing)
    site.send(1, wait=False)
    wait_for(lambda: not path.exists())
    site.send(2)
    shutil.copytree(site.root / "archive", tmp_path / "archive")
    site.end()
    assert lengths(site) == recovered(tmp_path) == [13 * BATCH] * 3


def test_power_cuts_on_ext4_lose_nothing_that_was_flushed(tmp_path, monkeypatch):
    image, flush, flushed = rig.disk_image(tmp_path / "disk.img", 16), log.Log.flush, {}

    def flush_and_cut(self):
        """Copy the disk on the writer's own thread, so that it stands still."""
        rows = site.logged_rows() if self.unflushed else 0
        flush(self)
        if rows > 330 * len(flushed):
            flushed[shutil.copy(image, tmp_path / f"{rows}.img")] = rows

    monkeypatch.setattr(log.Log, "flush", flush_and_cut)
    with rig.mounted(tmp_path / "live", "-o", "loop,commit=600", image) as root:
        site = Pmus(root, monkeypatch, pmus=14)
        site.send(115)
        site.end()
    assert len(flushed) >= 5
    for copy, rows in flushed.items():
        with rig.mounted(tmp_path / "after", "-o", "loop", copy) as root:
            found = recovered(root)
            assert len(found) == 14
            assert min(found) >= rows - BATCH  # a batch may be taken in two rounds


def test_long_gap_goes_past_the_log_and_what_follows_it_is_recovered(tmp_path, monkeypatch):
    site = Pmus(tmp_path / "live", monkeypatch, pmus=1)
    site.send(2)
    site.rows += 2000
    site.send(3)
    assert sum(path.stat().st_size for path in log.logs_in(site.root)) < 100 * WIDTH
    shutil.copytree(site.root / "archive", tmp_path / "archive")
    site.end()
    folder = Folder(tmp_path)
    folder.finish()
    for record in (site.read("pmu0"), folder.read("pmu0")):
        assert record.missing[:, 0].tolist() == [False] * 30 + [True] * 2000 + [False] * 45
        assert np.array_equal(record.raw[2030:], counts(0, 2030, 2075))


@pytest.mark.parametrize("more", [0, 2])
def test_rows_in_memory_outlive_the_archives_folder(tmp_path, monkeypatch, more):
    site = Pmus(tmp_path / "live", monkeypatch)
    site.send(10)
    (site.root / "archive").rename(tmp_path / "away")
    site.send(more, wait=False)
    site.end()
    assert lengths(site) == [site.rows] * 3


def test_event_is_stored_while_the_archive_hangs(tmp_path, monkeypatch):
    sync = checkpoint.sync

    def hanging(paths):
        folder.store.submit(commands("fault", 1, "event"))
        wait_for(lambda: "fault" in folder.messages)
        sync(paths)

    monkeypatch.setattr(checkpoint, "sync", hanging)
    folder = Pmus(tmp_path, monkeypatch)
    folder.send(40)
    folder.end()
    assert next(iter(folder.messages)) == "fault"


def test_fault_in_assembling_together_costs_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "assemble_together", lambda work: 1 / 0)
    site = Pmus(tmp_path, monkeypatch)
    site.send(2)
    site.end()
    assert lengths(site) == [2 * BATCH] * 3


@pytest.mark.parametrize("seed", range(20))
def test_files_assembled_together_equal_those_assembled_one_by_one(seed):
    draw, noise, files = random.Random(seed), np.random.default_rng(seed), []
    for n in range(8):
        rate_hz = draw.choice([Fraction(60), Fraction(60), Fraction(1, 3), Fraction(30000, 1001)])
        grid, first = Grid(rate_hz, draw.randrange(2**60), draw.randrange(999)), draw.randrange(999)
        status = (StatusChannel("S"),) * draw.choice([0, 17, 17, 17, 32])
        stream = Stream(str(n), (AnalogChannel("A", "A"),) * 3, status, DataType.FLOAT32, 50)
        times_ns = (grid.time(first), grid.time(first), draw.choice([600, 600, 86400]) * SECOND)
        layout = Layout(str(n), "archive", (stream,), (first,), grid, *times_ns)
        files.append((layout, RowAssembler(layout), RowAssembler(layout)))
    together = 0
    for _ in range(10):
        work = []
        for layout, data, _ in files:
            [stream], [first], blocks = layout.streams, layout.first_indices, []
            stop = start = data.rows + 2 * (draw.random() < 0.1)
            for count in draw.choices([1, 7, 20], k=draw.choice([1, 1, 2])):
                stop += draw.random() < 0.1
                values = (
                    noise.random((count, 3), "f"),
                    noise.random((count, len(stream.status))) < 0.5,
                )
                block = Block(stream, first + stop, layout.grid, *values, QUALITY)
                if draw.random() < 0.1:
                    block.raw[0, 1] = np.finfo("f").min
                    block = replace(block, unusable=block.raw < 0)
                blocks.append(block)
                stop += count
            work.append(
                (data, Rows(layout, start, stop + (draw.random() < 0.1), (blocks,), [], None))
            )
        made = assemble_together(work)
        together += len(made)
        for (data, command), (_, _, plain) in zip(work, files, strict=True):
            rows = made.get(data) or b"".join(map(bytes, data.assemble(command)))
            assert rows == b"".join(map(bytes, plain.assemble(command)))
            assert (data.rows, data.last_ns, data.gaps) == (plain.rows, plain.last_ns, plain.gaps)
    assert together > 25
