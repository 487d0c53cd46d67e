import csv
import json
import shutil
import time
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Config, DataType, Rate, Record, StatusChannel
from recorder.storage.catalogue.database import FILE_NAME
from tests import needs, site, wire
from tests.comtrade.command import run

START = datetime(2021, 7, 1, 12, tzinfo=UTC)
OVER = {"over": {"channels": "lab.Line 1 I?", "above": "0.5 kA"}}


def fault_record(path, seconds=0.6, times_ns=None, **changes):
    """Write 60 Hz currents at 1920 samples a second, with a fault on A from 0.3 s."""
    counts = wire.three_phase(seconds, 1920, 60, faults=[(0.3, 0.4, 2000)])[:, :3] // 100
    analog = tuple(
        AnalogChannel(f"Line 1 I{p}", "kA", 1e-4, phase=p, min=-32767, max=32767) for p in "ABC"
    )
    start_ns = int(START.timestamp()) * 10**9
    config = Config(
        "S",
        "D",
        analog,
        (StatusChannel("Trip"),),
        60,
        (Rate(1920, len(counts)),),
        start_ns,
        start_ns,
        DataType.BINARY,
        time_code="+2",
        local_code="+2",
        tmq_code=5,
        leapsec=0,
    )
    status = (np.arange(len(counts)) > 700)[:, None]
    comtrade.write(Record.from_counts(replace(config, **changes), counts, status, times_ns), path)
    return counts


def replay(folder, file, triggers=OVER, duration_ns=None, source=(), **settings):
    sources = {"lab": {"type": "replay", "file": str(file), "speed": "max", **dict(source)}}
    config = site.write_config(folder, sources=sources, triggers=triggers, **settings)
    return site.run(config, duration_ns=duration_ns)


def test_record_keeps_its_counts_names_times_quality_and_frequency(tmp_path):
    counts = fault_record(tmp_path / "in.cfg")
    [record] = replay(tmp_path, "in.cfg").records
    assert np.array_equal(record.counts, counts)
    assert record.file.analog_channel_ids == ["Line 1 IA", "Line 1 IB", "Line 1 IC"]
    assert np.flatnonzero(record.status("Trip"))[0] == 701
    assert record.message["start"] == "2021-07-01T10:00:00.000000+00:00"
    assert (record.tmq_code, record.file.frequency, record.file.ft) == ("5", 60, "BINARY")
    assert int(record.inf["Trigger_Sample"]) - 1 == wire.first_rms_above(counts[:, 0], 32, 5000)


def test_record_without_a_zone_is_read_in_the_configured_one(tmp_path):
    fault_record(
        tmp_path / "in.cfg",
        revision=1999,
        time_code=None,
        local_code=None,
        tmq_code=None,
        leapsec=None,
    )
    [record] = replay(tmp_path, "in.cfg", timezone="America/New_York").records
    assert record.message["start"] == "2021-07-01T16:00:00.000000+00:00"
    assert (record.message["tmq_code"], record.message["leapsec"]) == ("F", 3)


def test_uneven_time_stamps_are_kept(tmp_path):
    times_ns = (np.arange(1152) * 10**6 // 1920 + np.arange(1152) % 2 * 40) * 1000
    counts = fault_record(tmp_path / "in.cff", times_ns=times_ns)
    [record] = replay(tmp_path, "in.cff").records
    assert np.array_equal(record.counts, counts)
    assert record.file.time == pytest.approx(times_ns / 1e9, abs=1e-9)


def test_loop_carries_time_on_and_speed_sets_the_pace(tmp_path):
    fault_record(tmp_path / "in.cfg", seconds=1)
    began = time.monotonic()
    source, windows = {"loop": True, "speed": 4}, {"pre": "0.1", "post": "0.1"}
    outcome = replay(tmp_path, "in.cfg", duration_ns=10**9, source=source, record=windows)
    played_s = outcome.status["sources"]["lab"]["frames"] / 1920
    assert 1 < played_s <= 4 * (time.monotonic() - began)
    times = [datetime.fromisoformat(record.message["trigger"]) for record in outcome.records]
    assert len(times) >= 2
    assert {step.total_seconds() for step in np.diff(times)} == {1}


def test_unreadable_file_and_unknown_channel_are_mistakes_of_configuration(tmp_path):
    sources = {"lab": {"type": "replay", "file": "in.cfg"}}
    config = site.write_config(
        tmp_path, sources=sources, triggers={"t": {"channels": "lab.Line 1 Ia", "above": 1}}
    )
    missing = site.command("check", config)
    assert (missing.returncode, "site.yaml:9: sources.lab.file:" in missing.stderr) == (2, True)
    fault_record(tmp_path / "in.cfg")
    assert 'Did you mean "lab.Line 1 IA"?' in site.command("check", config).stderr


def listed(name):
    path = needs.DATA / "comtrade" / name
    return list(csv.DictReader(path.open(), delimiter="\t")) if path.exists() else [{"file": name}]


@pytest.mark.parametrize("row", listed("FAULTS.tsv"), ids=lambda row: row["file"])
def test_real_fault_triggers_within_a_cycle_of_its_inception(tmp_path, row):
    """The inceptions are model-labelled. Thresholds are set from the load, as an engineer would."""
    path = needs.data(f"comtrade/{row['file']}")
    original, inception_s = comtrade.read(path), float(row["inception_s"])
    before = original.times_ns < (inception_s - 0.02) * 1e9
    triggers = {}
    for key, condition, factor in (
        ("current_channels", "above", 2),
        ("voltage_channels", "below", 0.85),
    ):
        for column in (int(number) - 1 for number in row[key].split(",")):
            level = np.sqrt(np.nanmean(original.scaled(column)[before] ** 2))
            name = original.config.analog[column].name
            triggers[f"{condition}{column}"] = {
                "channels": f"lab.{name}",
                condition: float(level * factor),
            }
    first = replay(tmp_path, path, triggers).records[0]
    trigger_ns = datetime.fromisoformat(first.message["trigger"]).timestamp() * 1e9
    start_ns = original.config.start_ns - 3600e9 * float(
        (original.config.time_code or "0").replace("h", ".")
    )
    assert abs((trigger_ns - start_ns) / 1e9 - inception_s) <= 1 / 60


@pytest.mark.parametrize("row", listed("EXPECTED.tsv"), ids=lambda row: row["file"])
def test_any_real_record_replays_into_a_conforming_one_with_the_same_values(tmp_path, row):
    path = needs.data(f"comtrade/{row['file']}")
    records = replay(tmp_path, path, {}, archive={"every": "1 d"}).records
    original, copy = comtrade.read(path), comtrade.read(records[0].path)
    assert len(records) == 1
    np.testing.assert_allclose(copy.scaled(), original.scaled(), rtol=1e-6)
    assert np.array_equal(copy.status, original.status)
    assert np.abs(copy.times_ns - original.times_ns).max() <= 50_000


def test_folder_runs_each_complete_record_once_and_leaves_bad_ones(tmp_path, start):
    inbox = tmp_path / "inbox"
    sources = {"lab": {"type": "folder", "path": "inbox", "settle": "200 ms"}}
    config = site.write_config(tmp_path, sources=sources, triggers=OVER)
    counts = fault_record(tmp_path / "in.cfg")
    data = (tmp_path / "in.dat").read_bytes()
    daemon = start(*site.RECORDER, "run", config)
    daemon.expect("recording from")

    (inbox / "relay").mkdir()
    (inbox / "bad.cfg").write_text("not a record")
    shutil.copy(tmp_path / "in.cfg", inbox / "relay" / "A.CFG")
    with (inbox / "relay" / "a.dat").open("wb", buffering=0) as slow:
        slow.write(data[: len(data) * 3 // 4])
        time.sleep(0.7)
        slow.write(data[len(data) * 3 // 4 :])
    fault_record(inbox / "same time.cff")
    daemon.expect("INFO record {", 2)
    assert "bad.cfg" in daemon.expect("The file is left where it is")[0]
    assert daemon.stop() == 0
    assert (inbox / "bad.cfg").read_text() == "not a record"

    fault_record(inbox / "while stopped.cff")
    daemon = start(*site.RECORDER, "run", config)
    daemon.expect("INFO record {")
    assert daemon.stop() == 0
    assert len(daemon.expect("through the triggers")) == 1
    records = [site.Opened(path) for path in (tmp_path / "records").rglob("*.cff")]
    assert [np.array_equal(record.counts, counts) for record in records] == [True] * 3


def test_folder_that_is_not_watched_ends_the_run_and_its_records_name_their_inputs(tmp_path):
    (tmp_path / "inbox" / "run 1").mkdir(parents=True)
    inputs = ["run 1/a, b.cfg", "Ток.cff"]
    for name in inputs:
        fault_record(tmp_path / "inbox" / name)
    (tmp_path / "inbox" / "bad.cfg").write_text("not a record")
    sources = {"lab": {"type": "folder", "path": "inbox", "settle": "20 ms", "watch": False}}
    config = site.write_config(tmp_path, sources=sources, triggers=OVER)
    ran = site.command("run", config)
    assert (ran.returncode, "records run: 2, unreadable: 1" in ran.stderr) == (0, True)
    for lose_catalogue in (False, True):
        for file in (tmp_path / "records").glob(f"{FILE_NAME}*") if lose_catalogue else ():
            file.unlink()
        listed = json.loads(run("list", config, "--json")[1])
        assert sorted(each["inputs"]["lab"] for each in listed) == inputs
