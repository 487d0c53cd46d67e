"""Flipped bits in the catalogue, the fault number and journals."""

import json
import random
import shutil
import signal
import sqlite3
from contextlib import closing, suppress

import pytest

from recorder.config.sections.storage import Limits
from recorder.core.alarms import Alarms
from recorder.core.errors import RecorderError
from recorder.storage.catalogue import worker as catalogue_worker
from recorder.storage.catalogue.index import Catalogue, Query
from recorder.storage.catalogue.listing import stored_messages
from recorder.storage.catalogue.reconcile import reconcile
from recorder.storage.files import journal, recovery
from recorder.storage.files.folder import Folder
from recorder.storage.writer.fault_numbers import FaultNumbers
from recorder.timing.scale import installed_time_scale
from tests import rig, site, wire
from tests.released.test_stored_formats import RELEASED
from tests.services import Broker, payloads, wait_for
from tests.storage import test_backlog
from tests.storage.test_disk_trouble import full


def flipped(data, bit):
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def reopened(root):
    """Open the catalogue as the daemon does: once more if it then turns out to be damaged."""
    catalogue = Catalogue(root)
    with suppress(sqlite3.DatabaseError):
        list(reconcile(catalogue, announced=False))
        return catalogue
    catalogue.close()
    catalogue = Catalogue(root, catalogue.damage)
    list(reconcile(catalogue, announced=False))
    return catalogue


def files(numbered):
    return {message["file"] for _, message in numbered}


def by_file(messages):
    return sorted(messages, key=lambda message: message["file"])


def check_flips(root, bits):
    """Nothing is wrong or missing afterwards, and nothing that was due is taken for done."""
    path = root / "catalogue.db"
    with closing(reopened(root)) as catalogue:
        messages, unannounced = by_file(catalogue.find(Query())), files(catalogue.unannounced(0))
        not_uploaded, usage = files(catalogue.to_upload("event", 0)), catalogue.usage("event")
    assert (len(messages), len(unannounced), len(not_uploaded)) == (5, 3, 3)
    sound = path.read_bytes()
    for bit in bits(sound):
        path.write_bytes(flipped(sound, bit))
        assert by_file(stored_messages(root, Query())) == messages, bit
        with closing(reopened(root)) as catalogue:
            assert by_file(catalogue.find(Query())) == messages, bit
            assert files(catalogue.unannounced(0)) >= unannounced, bit
            assert files(catalogue.to_upload("event", 0)) >= not_uploaded, bit
            assert catalogue.usage("event") == usage, bit
            catalogue.forget([messages[0]["file"]])


def test_no_flipped_bit_in_the_catalogue_changes_what_it_says(tmp_path):
    def bits(data):
        chance, used = random.Random(1), [n for n, byte in enumerate(data) if byte]
        row_heads = [data.index(b"events/", 4096) - n for n in range(1, 20)]
        places = [18, 63, *row_heads, *chance.sample(used, 60)]
        return [18 * 8 + 1] + [8 * place + chance.randrange(8) for place in places]

    check_flips(shutil.copytree(RELEASED / "store", tmp_path / "store"), bits)


def test_one_damaged_row_costs_the_others_nothing(tmp_path):
    root = shutil.copytree(RELEASED / "store", tmp_path / "store")
    reopened(root).close()
    data = (root / "catalogue.db").read_bytes()
    (root / "catalogue.db").write_bytes(data.replace(b'"fault_number": 2', b'"fault_number": 6'))
    with closing(reopened(root)) as catalogue:
        assert [m["fault_number"] for _, m in catalogue.unannounced(0)] == [3, 4, None, 2]
        assert [m["fault_number"] for _, m in catalogue.to_upload("event", 0)] == [3, 4, 2]


@pytest.mark.parametrize("damage", [b'{"id"; ', b'{"\xe9d": ', b'{"hd": '])
def test_damaged_row_of_a_released_catalogue_is_made_from_its_file(tmp_path, damage):
    root = shutil.copytree(RELEASED / "store", tmp_path / "store")
    data = (root / "catalogue.db").read_bytes()
    (root / "catalogue.db").write_bytes(data.replace(b'{"id": ', damage))
    expected = json.loads((RELEASED / "list.json").read_text())
    assert list(stored_messages(root, Query())) == expected
    with closing(reopened(root)) as catalogue:
        assert catalogue.find(Query()) == expected


@pytest.mark.parametrize("missing", [False, True])
def test_catalogue_that_a_full_disk_has_no_room_to_rebuild_still_makes_room(tmp_path, missing):
    with rig.mounted(tmp_path / "disk", "-t", "tmpfs", "-o", "size=1m", "tmpfs") as point:
        root = shutil.copytree(RELEASED / "store", point / "store")
        for path in [*root.rglob("*.cff.*"), *[root / "catalogue.db"] * missing]:
            path.unlink()
        with full(root):
            folder = test_backlog.Folder(root, events=Limits(max_count="1"))
            folder.store.catalogue_worker.has_broker = True
            folder.finish()
        assert len(list(root.glob("events/*/*.cff"))) == 1
        with closing(sqlite3.connect(root / "catalogue.db")) as database:
            assert database.execute("PRAGMA user_version").fetchall() == [(2,)]
        with closing(Catalogue(root)) as catalogue:
            assert len(catalogue.unannounced(0)) == (5 if missing else 3)


def test_folder_that_cannot_be_read_is_an_alarm_and_holds_up_no_record(tmp_path):
    (tmp_path / "archive").mkdir()
    (tmp_path / "archive" / "loop").symlink_to("loop")
    folder = test_backlog.Folder(tmp_path)
    folder.store.submit(test_backlog.commands("fault", 1, "event"))
    folder.store.start()
    wait_for(lambda: "fault" in folder.messages)
    folder.finish()
    assert "loop: cannot be read" in folder.alarms.messages()[0]


def test_catalogue_of_a_later_release_is_left_alone(tmp_path):
    reopened(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "catalogue.db")) as database:
        database.executescript("ALTER TABLE records ADD more; PRAGMA user_version = 3")
    with pytest.raises(RecorderError, match="a later release made it"):
        Catalogue(tmp_path)


def test_records_are_announced_after_a_flip_in_the_outbox_of_a_running_daemon(tmp_path, start):
    broker = Broker(start, tmp_path)
    config = rig.configure(tmp_path, speed=3, mqtt={"url": f"mqtt://127.0.0.1:{broker.port}"})
    daemon = rig.launch(start, config)
    rig.announced(daemon, 2)
    with closing(sqlite3.connect(tmp_path / "records" / "catalogue.db")) as database, database:
        database.execute("UPDATE records SET message = 'z' || substr(message, 2) WHERE seq = 1")
    assert site.command("list", config, "--json").returncode == 0
    daemon.popen.send_signal(signal.SIGSTOP)  # so that the subscriber is there before it connects
    subscriber = broker.start().subscribe()
    daemon.popen.send_signal(signal.SIGCONT)
    daemon.expect("is damaged")
    rig.announced(daemon, len(rig.announced(daemon)) + 1)
    assert daemon.stop() == 0
    made = rig.announced(daemon)
    wait_for(lambda: all(message in payloads(subscriber, "/record") for message in made))


def test_no_flipped_bit_makes_a_fault_number_repeat(tmp_path):
    values = wire.three_phase(2, faults=[(0.5, 0.55, 2000), (1.5, 1.55, 2000)])
    site.record(tmp_path, wire.Unit().send(values), record={"pre": "0.1", "post": "0.1"})
    path = tmp_path / "records" / "state" / "fault-number.json"
    folder, sound = Folder(tmp_path / "records", Alarms()), path.read_bytes()
    for bit in range(8 * len(sound)):
        path.write_bytes(flipped(sound, bit))
        numbers = FaultNumbers(folder)
        numbers.load()
        assert numbers.last == 2, bit


def test_no_flipped_bit_changes_what_a_journal_says():
    [path] = (RELEASED / "store").rglob("*.journal")
    scale = installed_time_scale()
    noted = journal.parse(path.read_text(), scale)

    def text(noted):
        opening = (noted.site, noted.filing, noted.so_far.layout, noted.head_bytes)
        return journal.opening_line(*opening) + journal.progress_line(noted.so_far)

    sound = text(noted).encode()
    ends = [8 * n for n, byte in enumerate(sound) if byte in b"\t\n"]
    for bit in ends + random.Random(2).sample(range(8 * len(sound)), 300):
        read = journal.parse(flipped(sound, bit).decode(errors="replace"), scale)
        assert text(read).encode() == sound, bit
    assert b'"spike"' in sound


def test_journal_beyond_repair_is_an_alarm_and_recording_goes_on(tmp_path):
    shutil.copytree(RELEASED / "store", tmp_path / "records")
    [path] = recovery.unfinished(tmp_path / "records")
    noted = path.with_name(f"{path.name}.journal")
    noted.write_text(noted.read_text().replace('"rate_hz": "2000"', '"rate_hz": "0000"'))
    outcome = site.record(tmp_path, wire.Unit().send(wire.three_phase(1, faults=[(0.5, 1, 2000)])))
    assert [record.message["fault_number"] for record in outcome.records] == [6]
    assert any("cannot be finished" in alarm for alarm in outcome.status["alarms"])
    assert path.with_name(f"{path.name}.part").exists()


def test_worker_that_dies_is_started_again_and_announces_what_waited(tmp_path, monkeypatch):
    failures = [RuntimeError("a bug")]

    def reconcile_or_fail(*arguments, **options):
        if failures:
            raise failures.pop()
        return reconcile(*arguments, **options)

    monkeypatch.setattr(catalogue_worker, "reconcile", reconcile_or_fail)
    folder = test_backlog.Folder(tmp_path)
    folder.store.submit(test_backlog.commands("fault", 1, "event"))
    folder.store.start()
    wait_for(lambda: "fault" in folder.messages)
    folder.finish()
    assert "catalogue failed, and is started again" in folder.alarms.messages()[0]
