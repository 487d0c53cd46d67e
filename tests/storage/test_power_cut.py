import shutil
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recorder import comtrade
from recorder.storage.files import recovery
from recorder.timing.scale import installed_time_scale
from tests import rig, site
from tests.services import wait_for

LONG = {"record": {"pre": "0.3", "post": "50 s"}, "archive": {"every": "1 d"}}


def killed_mid_record(folder, start, channels=2):
    config = rig.configure(folder, speed=3, channels=channels, **LONG)
    daemon = rig.launch(start, config)
    wait_for(
        lambda: any(
            p.stat().st_size > 7000 * 4 * (channels + 2) for p in folder.rglob("events/*/*.part")
        )
    )
    daemon.popen.kill()
    daemon.wait()
    return config


def test_next_start_finishes_what_a_kill_left_and_announces_it(tmp_path, start):
    config = killed_mid_record(tmp_path, start)
    assert not list((tmp_path / "records").rglob("*.cff"))
    daemon = rig.launch(start, config)
    event, archive = rig.announced(daemon, 2)[:2]
    assert (event["kind"], event["fault_number"], archive["kind"]) == ("event", 1, "archive")
    assert event["causes"][0]["channel"] == "lab.IA"
    record = site.Opened(tmp_path / "records" / event["file"])
    assert (record.inf["Trigger_Sample"], record.tmq_code, record.counts[600, 0]) == (
        "601",
        "6",
        1000,
    )
    assert "cut short: the recorder lost power or was killed" in record.file.hdr
    assert all(rig.counts_on(tmp_path / "records" / m["file"]) for m in (event, archive))
    assert daemon.stop() == 0
    assert {p.suffix for p in (tmp_path / "records").glob("*/*/*")} == {".cff"}


@pytest.mark.parametrize("channels", [2, 1500])
def test_torn_or_zero_filled_tail_is_dropped(tmp_path, start, channels):
    killed_mid_record(tmp_path, start, channels)
    [path] = [p for p in recovery.unfinished(tmp_path / "records") if "events" in p.parts]
    part, journal = (path.with_name(path.name + suffix) for suffix in (".part", ".journal"))
    width, noted, data = 4 * channels + 10, journal.read_bytes(), part.read_bytes()[: 2 * 2**20]
    head = data.index(b"\1\0\0\0")

    @settings(max_examples=12)
    @given(
        cut=st.integers(head + 3 * width, len(data)),
        zeros=st.sampled_from([0, 5, 4096, 9000]),
        hole=st.booleans(),
    )
    def check(cut, zeros, hole):
        cut = cut // 4096 * 4096 if hole and cut // 4096 * 4096 > head + 3 * width else cut
        after = data[cut + zeros :] if hole and cut % 4096 == 0 and zeros == 4096 else b""
        path.unlink(missing_ok=True)
        part.write_bytes(b"--- half a head" + data[15:cut] + bytes(zeros) + after)
        journal.write_bytes(noted + b'\n{"trigger_row": 6')
        assert recovery.recover(path, installed_time_scale())["causes"]
        assert rig.counts_on(path)
        assert 0 <= (cut - head) // width - len(comtrade.read(path)) <= 2
        assert [f for f in comtrade.validate(path) if f.severity == "error"] == []

    check()


def test_power_cut_that_discards_all_unsynced_bytes_loses_under_a_second(tmp_path, start):
    image = rig.disk_image(tmp_path / "disk.img")
    config = rig.configure(tmp_path, **LONG)
    with rig.mounted(tmp_path / "records", "-o", "loop,commit=600", image):
        daemon = rig.launch(start, config)
        daemon.expect("INFO trigger {")
        time.sleep(2.1)
        received = rig.status(config)["sources"]["lab"]["frames"]
        daemon.popen.kill()
        daemon.wait()
        (tmp_path / "records" / "never synced").write_text("lost")
        shutil.copy(image, tmp_path / "after.img")
    with rig.mounted(tmp_path / "records", "-o", "loop", tmp_path / "after.img") as root:
        assert not (root / "never synced").exists()
        daemon = rig.launch(start, config)
        event, archive = (root / m["file"] for m in rig.announced(daemon, 2)[:2])
        assert daemon.stop() == 0
        for path, first in ((event, 400), (archive, 0)):
            assert rig.counts_on(path)
            assert first + len(comtrade.read(path)) > received - rig.RATE
            assert [f for f in comtrade.validate(path) if f.severity == "error"] == []


def test_two_daemons_cannot_share_a_storage_folder(tmp_path, start):
    config = rig.configure(tmp_path)
    first = rig.launch(start, config)
    second = site.command("run", config)
    assert (second.returncode, "another recorder is using it" in second.stderr) == (1, True)
    assert rig.status(config)["online"]
    assert first.stop() == 0


def test_record_with_more_to_tell_than_its_head_has_room_for_is_still_whole(tmp_path):
    triggers = {f"{'long name ' * 6}{n}": rig.SPIKE["spike"] for n in range(120)}
    config = rig.configure(tmp_path, speed=4, triggers=triggers)
    record = site.run(config, duration_ns=4 * 10**8).records[0]
    assert len(record.message["causes"]) == 120
    assert record.inf["Cause_100"].endswith(",lab.IA,above,1000,500,A,0.000000")
    assert np.array_equal(record.counts[:, 1], np.arange(801, 1402))
