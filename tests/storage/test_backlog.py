"""A writer with more to do than it has time for, in simulated time."""

import hashlib
import threading
from datetime import UTC
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, DataType
from recorder.config.sections.storage import StorageSettings
from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import TimeQuality
from recorder.engine.commands import Begin, End, Layout, Rows
from recorder.storage import store
from recorder.storage.files import cff_file
from recorder.storage.files.names import Site
from recorder.storage.writer import archive, checkpoint, flush, open_files
from recorder.storage.writer import thread as writer
from recorder.timing.scale import TimeScale
from recorder.timing.zones import Calendar
from tests.services import wait_for

GRID, QUALITY = Grid(Fraction(1000), 1_700_000_000 * SECOND), TimeQuality(4, "a test")
ROWS = 1000
SITE = Site("S", "D", "", Calendar(TimeScale([], 0), UTC))


def commands(source, seconds, kind="archive"):
    """Return all the commands for a file whose one channel counts the samples."""
    stream = Stream(source, (AnalogChannel("N", "A"),), (), DataType.BINARY32, 50)
    start_ns = GRID.origin_ns
    layout = Layout(source, kind, (stream,), (0,), GRID, start_ns, start_ns, seconds * SECOND)
    found = [Begin(layout)]
    for start in range(0, seconds * ROWS, ROWS):
        counts = np.arange(start, start + ROWS, dtype="<i4")[:, None]
        block = Block(stream, start, GRID, counts, np.zeros((ROWS, 0), bool), QUALITY)
        so_far = End(layout, block.stop, 0, QUALITY)
        found.append(Rows(layout, start, block.stop, ([block],), [], so_far))
    return [*found, so_far]


class Folder:
    """A store whose writer starts only when told, so that all that is submitted first waits."""

    def __init__(self, root, **settings):
        self.root, self.messages, self.alarms = root, {}, Alarms()
        self.on_record = lambda: None
        settings = StorageSettings.model_construct(path=root, **settings)
        self.store = store.Store(settings, SITE, self.alarms, self._hear)
        self.store.claim()

    def _hear(self, topic, message):
        if topic == "record":
            self.messages[message["id"]] = message
            self.on_record()

    def finish(self):
        if not self.store.alive:
            self.store.start()
        self.store.close()
        self.store.release()

    def read(self, source):
        return comtrade.read(self.root / self.messages[source]["file"])


@pytest.fixture
def takes(monkeypatch):
    """Return a function that makes a step last so long by the writer's clock, and lists when."""
    clock = SimpleNamespace(now_s=1000.0)
    monkeypatch.setattr(writer, "time", SimpleNamespace(monotonic=lambda: clock.now_s))
    for module in (store, flush, open_files, archive, checkpoint):
        monkeypatch.setattr(module, "time", writer.time)

    def slow_down(owner, name, seconds):
        step, times_s = getattr(owner, name), []

        def slow(*arguments):
            times_s.append(clock.now_s)
            clock.now_s += seconds
            return step(*arguments)

        monkeypatch.setattr(owner, name, slow)
        return times_s

    return slow_down


def test_event_does_not_wait_for_the_digest_of_a_long_archive_file(tmp_path, monkeypatch):
    folder, step = Folder(tmp_path), cff_file.CffFile.seal_step
    digesting, announced = threading.Event(), threading.Event()

    def step_that_outlasts_the_event(file, *arguments):
        if file.layout.kind == "archive":
            digesting.set()
            announced.wait(30)
        return step(file, *arguments)

    monkeypatch.setattr(cff_file.CffFile, "seal_step", step_that_outlasts_the_event)
    folder.on_record = announced.set
    folder.store.submit(commands("long", 50))
    folder.store.start()
    assert digesting.wait(30)
    folder.store.submit(commands("fault", 1, "event"))
    folder.finish()
    assert list(folder.messages) == ["fault", "long"]
    assert folder.read("long").raw[:, 0].tolist() == list(range(50 * ROWS))


@pytest.mark.parametrize("step", [1, 4099, 2**20])
def test_digest_is_that_of_the_file_in_steps_of_any_size(tmp_path, monkeypatch, step):
    monkeypatch.setattr(cff_file, "DIGEST_STEP_BYTES", step)
    folder = Folder(tmp_path)
    folder.store.submit(commands("a", 1))
    folder.finish()
    message = folder.messages["a"]
    data = (tmp_path / message["file"]).read_bytes()
    assert (message["bytes"], message["sha256"]) == (len(data), hashlib.sha256(data).hexdigest())


def test_slow_flushes_leave_most_of_the_time_to_the_samples_that_wait(tmp_path, takes):
    writes_s, flushes_s = takes(cff_file.CffFile, "write", 0.1), takes(flush, "sync", 1.0)
    folder = Folder(tmp_path)
    folder.store.submit(commands("a", 100))
    folder.finish()
    assert 3 <= sum(at_s < writes_s[-1] for at_s in flushes_s) <= 4


def test_quick_flushes_keep_their_pace_while_samples_wait(tmp_path, takes):
    takes(cff_file.CffFile, "write", 0.05)
    flushes_s = takes(flush, "sync", 0.01)
    folder = Folder(tmp_path)
    folder.store.submit(commands("a", 100))
    folder.finish()
    assert np.diff(flushes_s).max() < 0.7


@pytest.mark.parametrize("when_full", ["overwrite", "stop"])
def test_many_files_end_and_begin_with_few_flushes(tmp_path, takes, when_full):
    flushes_s = takes(flush, "sync", 0.01)
    old, new = ([commands(f"{age}{n}", 1) for n in range(40)] for age in ("old", "new"))
    folder = Folder(tmp_path, when_full=when_full)
    folder.store.submit(command for file in old for command in file[:-1])
    folder.store.submit(o for a, b in zip(old, new, strict=True) for o in (a[-1], *b[:-1]))
    folder.store.submit(file[-1] for file in new)
    folder.finish()
    assert len(folder.messages) == 80
    assert len(flushes_s) < 5


def test_samples_that_wait_go_before_the_digests_of_files_that_have_ended(tmp_path, takes):
    writes_s, digests_s = (takes(cff_file.CffFile, step, 0.1) for step in ("write", "seal_step"))
    folder = Folder(tmp_path)
    folder.store.submit(commands("old", 1) + commands("new", 20))
    folder.finish()
    assert len(folder.messages) == 2
    assert min(digests_s) > max(writes_s)


def test_queue_grows_with_the_number_of_archived_sources(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "QUEUE_BYTES", 300_000)
    files = [commands(f"pmu{n}", 8) for n in range(30)]  # five times that, and 60 kB each
    folder = Folder(tmp_path)
    folder.store.submit(command for turn in zip(*files, strict=True) for command in turn)
    folder.finish()
    assert [m["duration"] for m in folder.messages.values()] == [7.999] * 30
    assert folder.store.dropped_rows == 0


@pytest.mark.parametrize("kind", ["archive", "event"])
def test_file_due_while_the_queue_is_full_lacks_only_those_samples(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(store, "QUEUE_BYTES", 100_000)
    late, folder = commands("late", 4, kind), Folder(tmp_path)
    folder.store.submit(commands("first", 40, "event") + late[:2])
    folder.store.start()
    wait_for(lambda: "first" in folder.messages)
    folder.store.submit(late[2:])
    folder.finish()
    record = folder.read("late")
    assert record.missing[:, 0].tolist() == [True] * ROWS + [False] * 3 * ROWS
    assert record.raw[ROWS:, 0].tolist() == list(range(ROWS, 4 * ROWS))
    assert folder.store.lost == 0
