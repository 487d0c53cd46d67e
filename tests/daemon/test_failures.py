"""Sources, tasks and file systems that fail or hang, while the other sources record."""

import asyncio
import os
import shutil
import threading

import pytest

from recorder import comtrade
from recorder.cli.run import load_settings
from recorder.daemon import Daemon
from recorder.sources.playback.drop_folder import DropFolder
from recorder.sources.playback.replay import ReplaySource
from tests import rig
from tests.daemon.test_operation import edit
from tests.sources.adc_rigs import CHANNELS


class Run:
    """The daemon in this process, with the looped signal as `lab` beside other sources."""

    def __init__(self, folder, records="records", **others):
        self.sources = {"lab": rig.signal(folder) | {"speed": 4}} | others
        self.config = rig.configure(folder, sources=self.sources, storage={"path": str(records)})
        self.daemon, self.records = Daemon(load_settings(self.config)), []
        self.daemon.notifier.listeners.append(
            lambda topic, message: topic == "record" and self.records.append(message)
        )

    def through(self, *stages):
        """Call each stage until it gives something true, and then stop."""

        async def go():
            self.reloader = self.daemon.follow(self.config, load_settings)
            running = asyncio.create_task(self.daemon.run())
            try:
                async with asyncio.timeout(30):
                    for stage in (lambda: self.records, *stages):
                        while not running.done() and not stage():
                            await asyncio.sleep(0.02)
            finally:
                self.daemon.stop()
                await running

        asyncio.run(go())

    def alarm(self, text):
        return lambda: text in str(self.daemon.status()["alarms"])

    def source(self, name, key):
        return self.daemon.status()["sources"][name].get(key)


def fail_once(monkeypatch, owner, method, when=lambda *_: True):
    real, failed = getattr(owner, method), []

    def failing(*arguments):
        if not failed and when(*arguments):
            failed.append(True)
            raise ZeroDivisionError("a bug")
        return real(*arguments)

    monkeypatch.setattr(owner, method, failing)


@pytest.fixture
def hang(monkeypatch):
    """Make calls wait, as on a share whose server is gone, until the result is set."""
    answers = threading.Event()
    monkeypatch.setattr("recorder.daemon.running.OPEN_S", 1)
    monkeypatch.setattr("recorder.core.worker._CLOSE_S", 0.1)

    def make(owner, function, when):
        real = getattr(owner, function)

        def hanging(*arguments, **options):
            if when(arguments[0]):
                assert threading.current_thread() is not threading.main_thread()
                answers.wait()
            return real(*arguments, **options)

        monkeypatch.setattr(owner, function, hanging)
        return answers

    yield make
    answers.set()


@pytest.mark.parametrize("method", ["poll", "status"])
def test_a_source_that_raises_is_an_alarm_and_is_opened_anew(tmp_path, monkeypatch, method):
    run = Run(tmp_path, other=rig.signal(tmp_path))
    fail_once(monkeypatch, ReplaySource, method, lambda s: s.name == "other" and run.records)
    run.through(
        run.alarm("source other failed, and is started again (ZeroDivisionError: a bug)"),
        lambda: run.source("other", "state") == "receiving",
        lambda: len(run.records) >= 3,
    )
    assert run.source("other", "frames") > 0


def test_a_file_source_that_raises_ends_and_is_not_played_again(tmp_path, monkeypatch):
    run = Run(tmp_path, other=rig.signal(tmp_path) | {"loop": False})
    fail_once(monkeypatch, ReplaySource, "poll", lambda source: source.name == "other")
    run.through(run.alarm("other failed, and its input ends here"))
    assert run.source("other", "state") == "ended"


def test_a_folder_outlives_a_failed_scan_and_a_fifo_named_like_a_record(tmp_path, monkeypatch):
    run = Run(tmp_path, inbox={"type": "folder", "path": "inbox", "settle": "10 ms"})
    (tmp_path / "inbox").mkdir()
    os.mkfifo(tmp_path / "inbox" / "a.cff")
    comtrade.write(comtrade.read(tmp_path / "loop.cff"), tmp_path / "inbox" / "b.cff")
    fail_once(monkeypatch, DropFolder, "scan")
    run.through(run.alarm("folder inbox failed"), lambda: run.source("inbox", "records"))
    assert run.source("inbox", "frames") == rig.PERIOD


def test_reloading_goes_on_after_it_has_failed(tmp_path, monkeypatch):
    run = Run(tmp_path)
    fail_once(monkeypatch, Daemon, "_change")
    run.through(
        lambda: not edit(run.config, device="REC2"),
        run.alarm("reloading failed"),
        lambda: not edit(run.config, device="REC3"),
        lambda: run.daemon.status()["device"] == "REC3",
    )
    assert run.daemon.status()["device"] == "REC3"


@pytest.mark.parametrize(("call", "alarm"), [("open", "does not answer"), ("read", "no samples")])
def test_a_raw_file_that_hangs_holds_up_nothing_and_is_read_later(tmp_path, hang, call, alarm):
    path = tmp_path / "in.bin"
    path.write_bytes(bytes(4 * 1000))
    run = Run(tmp_path, adc={"type": "raw", "path": "in.bin", "rate": 4000, "channels": CHANNELS})

    def is_ours(given):
        return given == path if call == "open" else os.path.samestat(os.fstat(given), path.stat())

    answers = hang(os, call, is_ours)
    run.through(
        run.alarm(alarm), lambda: not answers.set(), lambda: run.source("adc", "state") == "ended"
    )
    assert run.source("adc", "frames") == 1000


def test_a_folder_that_hangs_is_an_alarm_and_prevents_no_stop(tmp_path, hang, monkeypatch):
    monkeypatch.setattr("recorder.sources.playback.folder._HUNG_S", 0.1)
    run = Run(tmp_path, inbox={"type": "folder", "path": "inbox"})
    hang(DropFolder, "scan", lambda _: True)
    run.through(run.alarm("inbox does not answer"), lambda: len(run.records) >= 2)
    assert len(run.records) >= 2


def test_a_reload_to_a_folder_that_hangs_is_refused(tmp_path, hang):
    run = Run(tmp_path)
    hang(os, "mkdir", lambda path: str(path).endswith("inbox"))
    sources = run.sources | {"inbox": {"type": "folder", "path": "inbox"}}
    run.through(
        lambda: not edit(run.config, sources=sources),
        run.alarm("running settings stay. inbox: its device or file system does not answer"),
    )
    assert (list(run.daemon.status()["sources"]), len(run.records) > 2) == (["lab"], True)


def test_a_configuration_whose_folder_is_replaced_is_watched_again(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.daemon.reload._CHECK_WATCH_S", 0.05)
    (folder := tmp_path / "etc").mkdir()
    run = Run(folder, tmp_path / "records")
    shutil.copytree(folder, tmp_path / "new")
    edit(tmp_path / "new" / "site.yaml", device="REC2")
    run.through(
        lambda: not shutil.rmtree(folder),
        run.alarm("is no longer watched"),
        lambda: (tmp_path / "new").rename(folder),
        lambda: run.daemon.status()["device"] == "REC2",
    )
    assert not run.alarm("is no longer watched")()


def test_device_that_is_missing_at_the_start_is_taken_when_it_appears(tmp_path):
    run = Run(tmp_path, adc={"type": "raw", "path": "port", "rate": 4000, "channels": CHANNELS})
    missing = run.alarm("port: No such file or directory")
    run.through(missing, lambda: os.mkfifo(tmp_path / "port") or True, lambda: not missing())
    assert run.records
    assert run.daemon.status()["sources"]["adc"]["state"] == "waiting"


def test_archive_that_never_works_costs_a_stop_only_the_archive(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.storage.writer.thread.GIVE_UP_S", 0.3)
    config = rig.configure(tmp_path, speed=4, archive={"every": "1 d"})
    (tmp_path / "records").mkdir()
    (tmp_path / "records" / "archive").touch()
    daemon = Daemon(load_settings(config))
    asyncio.run(daemon.run(10**9))
    assert daemon.store.lost == 1
    assert list((tmp_path / "records" / "events").rglob("*.cff"))
