"""`recorder list`, fault numbers and retention. The bus has a fault every second."""

import json
import shutil
import sqlite3
import time
from contextlib import closing
from functools import cache

import pytest

from recorder.config.sections.storage import StorageSettings
from recorder.storage.catalogue.index import Catalogue
from recorder.storage.catalogue.reconcile import reconcile
from recorder.storage.catalogue.retention import Retention
from tests import rig, site, wire

SHORT = {"pre": "0.1", "post": "0.1"}


@cache
def bus(seconds=5):
    faults = [(second + 0.5, second + 0.55, 2000) for second in range(seconds)]
    return wire.Unit().send(wire.three_phase(seconds, faults=faults))


def listed(folder, *options):
    result = site.command("list", folder / "site.yaml", "--json", *options)
    assert result.returncode == 0
    return json.loads(result.stdout)


def on_disk(folder, kind="events"):
    return sorted((folder / "records" / kind).rglob("*.cff"))


def numbers(folder):
    return sorted(int(site.Opened(path).inf["Fault_Number"]) for path in on_disk(folder))


def test_list_gives_the_messages_and_filters_them(tmp_path):
    outcome = site.record(tmp_path, bus(), record=SHORT, archive={"every": "2 s"})
    messages = sorted((r.message for r in outcome.records), key=lambda m: m["start"])
    events = [m for m in messages if m["kind"] == "event"]
    assert listed(tmp_path) == messages
    assert listed(tmp_path, "--trigger", "overcurrent") == events
    assert listed(tmp_path, "--trigger", "' OR 1=1 --") == []
    span = ["--from", "2023-11-14T23:13:21+01:00", "--to", "2023-11-14 22:13:23"]
    assert listed(tmp_path, "--kind", "event", *span) == events[1:3]
    table = site.command("list", tmp_path / "site.yaml", "--kind", "event").stdout.splitlines()
    assert table[2].split()[:4] == ["2", events[1]["trigger"], "0.200", "overcurrent"]


@pytest.mark.parametrize("damage", ["missing", "garbage", "torn"])
def test_catalogue_is_rebuilt_from_the_files(tmp_path, damage):
    before = [r.message for r in site.record(tmp_path, bus(), record=SHORT, station="A, B").records]
    path = tmp_path / "records" / "catalogue.db"
    if damage == "missing":
        path.unlink()
    else:
        path.write_bytes(b"garbage" * 999 if damage == "garbage" else path.read_bytes()[:5000])
    assert listed(tmp_path) == before
    site.record(tmp_path, bus(1), record=SHORT)
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("SELECT count(*) FROM records").fetchall() == [(6,)]
        assert database.execute("PRAGMA user_version").fetchall() == [(2,)]


def test_fault_numbers_never_repeat_and_no_file_is_overwritten(tmp_path):
    root = tmp_path / "records"
    site.record(tmp_path, bus(2), record=SHORT)
    shutil.rmtree(root / "events")
    (root / "catalogue.db").unlink()
    site.record(tmp_path, bus(2), record=SHORT)
    shutil.rmtree(root / "state")
    site.record(tmp_path, bus(2), record=SHORT)
    assert numbers(tmp_path) == [3, 4, 5, 6]


def test_oldest_events_go_and_files_of_others_stay(tmp_path):
    [first] = site.record(tmp_path, bus(1), record=SHORT).records
    theirs = [first.path.with_name(name) for name in ("my copy.cff", "notes.txt", "x.cff.part")]
    for path in theirs:
        shutil.copy(first.path, path)
    site.record(tmp_path, bus(), record=SHORT, storage={"events": {"max_count": 2}})
    assert all(path.exists() for path in theirs)
    theirs[0].unlink()
    assert numbers(tmp_path) == [5, 6]


def test_archive_goes_before_any_event(tmp_path):
    settings = {"record": SHORT, "archive": {"every": "1 s"}}
    site.record(tmp_path, bus(), **settings)
    site.record(tmp_path, bus()[:10], storage={"max_size": "600 kB"}, triggers={})
    assert (len(on_disk(tmp_path)), len(on_disk(tmp_path, "archive"))) == (5, 2)
    site.record(tmp_path, bus()[:10], storage={"max_size": "140 kB"}, triggers={})
    assert (numbers(tmp_path), len(on_disk(tmp_path, "archive"))) == ([3, 4, 5], 0)


def test_archive_file_in_progress_costs_no_event(tmp_path):
    site.record(tmp_path, bus(), record=SHORT)
    storage = StorageSettings.model_validate({"max_size": "1 MB"}, context={"folder": tmp_path})
    with closing(Catalogue(storage.path)) as catalogue:
        assert Retention(catalogue).sweep(storage, 0, {"archive": 5 * 10**6}).short
    assert len(on_disk(tmp_path)) == 5


def test_stop_keeps_the_old_records_and_raises_an_alarm(tmp_path):
    storage = {"when_full": "stop", "events": {"max_count": 2}}
    outcome = site.record(tmp_path, bus(), record=SHORT, storage=storage)
    assert numbers(tmp_path) == [1, 2]
    assert (outcome.status["storage"]["refused"], outcome.status["storage"]["used_percent"]) == (
        3,
        100,
    )
    assert "is full, so no new event record is begun" in outcome.status["alarms"][0]


def sweep(folder, prepare=lambda catalogue: None, days_later=0, **settings):
    storage = StorageSettings.model_validate(settings, context={"folder": folder})
    with closing(Catalogue(storage.path)) as catalogue:
        list(reconcile(catalogue, announced=True))
        prepare(catalogue)
        return Retention(catalogue).sweep(storage, time.time() + days_later * 86400, {})


def test_age_is_counted_from_when_a_file_was_stored_and_for_each_kind(tmp_path):
    site.record(tmp_path, bus(2), record=SHORT, archive={"every": "1 s"})
    ages = {"events": {"max_age": "30 d"}, "archive": {"max_age": "7 d"}}
    for days, left in ((6, (2, 2)), (8, (2, 0)), (31, (0, 0))):
        sweep(tmp_path, days_later=days, **ages)
        assert (len(on_disk(tmp_path)), len(on_disk(tmp_path, "archive"))) == left


def test_files_not_yet_uploaded_are_the_last_to_go(tmp_path):
    files = [r.message["file"] for r in site.record(tmp_path, bus(), record=SHORT).records]
    sweep(
        tmp_path, lambda c: [c.mark_uploaded(file) for file in files[2:]], events={"max_count": "3"}
    )
    assert numbers(tmp_path) == [1, 2, 5]


def test_events_are_not_given_up_for_a_floor_that_they_cannot_reach(tmp_path):
    site.record(tmp_path, bus(), record=SHORT)
    assert sweep(tmp_path, min_free="900 TB").short
    assert len(on_disk(tmp_path)) == 5


def test_free_space_floor_holds_on_a_small_disk(tmp_path, start):
    config = rig.configure(
        tmp_path, speed=10, archive={"every": "1 s"}, storage={"min_free": "400 kB"}, triggers={}
    )
    with rig.mounted(tmp_path / "records", "-t", "tmpfs", "-o", "size=1m", "tmpfs") as root:
        daemon = rig.launch(start, config)
        messages = rig.announced(daemon, 30)
        assert daemon.stop() == 0
        assert shutil.disk_usage(root).free >= 400_000
        assert not (root / messages[0]["file"]).exists()
        assert (root / messages[-1]["file"]).exists()
