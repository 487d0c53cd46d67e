"""Status, manual trigger, reload and systemd, on the real process."""

import json
import os
import signal
import socket
import stat
import subprocess
import sys
import time

import pytest
import yaml

from recorder import comtrade
from tests import needs, rig, site, wire
from tests.services import wait_for


def test_status_and_trigger_over_a_socket_for_user_and_group_only(tmp_path, start):
    folder = tmp_path / ("a long name " * 10)
    folder.mkdir()
    config = rig.configure(folder, triggers={"stuck": {"channels": "lab.IA", "above": 0.5}})
    stopped = site.command("status", config)
    assert (stopped.returncode, "no recorder is running" in stopped.stderr) == (1, True)
    daemon = rig.launch(start, config)
    daemon.expect("true from the start")
    assert stat.S_IMODE((folder / "records" / "control.sock").stat().st_mode) == 0o660
    status = json.loads(site.command("status", config, "--json").stdout)
    assert {"state", "frames", "lost"} <= status["sources"]["lab"].keys()
    assert {"clock", "storage"} <= status.keys()
    assert "trigger stuck: true from the start on lab.IA" in site.command("status", config).stdout
    said = site.command("trigger", config).stdout
    [message] = rig.announced(daemon, 1)
    assert said == f"Triggered at {message['trigger']}, event {message['id']}\n"
    assert (message["causes"][0]["trigger"], message["duration"]) == ("manual", 0.3)


def edit(config, by_rename=True, **changes):
    text = yaml.safe_dump(yaml.safe_load(config.read_text()) | changes, sort_keys=False)
    if by_rename:
        config.with_suffix(".swp").write_text(text)
        config.with_suffix(".swp").replace(config)
    else:
        config.write_text(text)


def test_reload_changes_triggers_and_sources_and_an_unchanged_source_loses_nothing(tmp_path, start):
    config = rig.configure(tmp_path, triggers={}, archive={"sources": "lab", "every": "1 h"})
    lab = yaml.safe_load(config.read_text())["sources"]["lab"]
    daemon = rig.launch(start, config)
    edit(config, triggers=rig.SPIKE, device="REC2")
    [first, *_] = rig.announced(daemon, 1)
    assert (first["device"], first["duration"]) == ("REC2", 0.3)

    edit(config, by_rename=False, frequency="fifty")
    daemon.expect("is not loaded, and the running settings stay")
    assert "frequency" in str(rig.status(config)["alarms"])
    edit(config, frequency=50, sources={"lab": lab, "wire": site.sv(interface="no-such")})
    daemon.expect("no such network interface")
    edit(config, sources={"inbox": {"type": "folder", "path": "inbox"}, "lab": lab})
    wait_for(lambda: list(rig.status(config)["sources"]) == ["inbox", "lab"])
    assert "not loaded" not in str(rig.status(config)["alarms"])
    daemon.popen.send_signal(signal.SIGHUP)
    daemon.expect("is unchanged")
    assert daemon.stop() == 0

    [archive] = (tmp_path / "records" / "archive").rglob("*.cff")
    assert rig.counts_on(archive)
    [summary] = daemon.expect("lab: state")
    assert f"frames {len(comtrade.read(archive))}," in summary
    seconds = [int(m["trigger"][17:19]) for m in rig.announced(daemon) if m["kind"] == "event"]
    assert seconds == list(range(seconds[0], seconds[-1] + 1))


def test_systemd_hears_ready_then_the_watchdog_while_there_is_progress(tmp_path, start):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.settimeout(20)
        address = "@" + manager.getsockname()[1:].decode()
        environment = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"}
        # SIGUSR1 blocks the pipeline's thread for good, and leaves the others running.
        hang = "import signal, time; signal.signal(signal.SIGUSR1, lambda *_: time.sleep(99))"
        program = [sys.executable, "-c", f"{hang}; from recorder.cli import main; main()"]
        for ending in ("stop", "hang"):
            daemon = start(*program, "run", rig.configure(tmp_path), env=environment)
            assert [manager.recv(99) for _ in range(3)] == [
                b"READY=1",
                b"WATCHDOG=1",
                b"WATCHDOG=1",
            ]
            if ending == "stop":
                assert daemon.stop() == 0
                wait_for(lambda: manager.recv(99) == b"STOPPING=1")
        daemon.popen.send_signal(signal.SIGUSR1)
        manager.settimeout(0.8)
        with pytest.raises(TimeoutError):
            wait_for(lambda: not manager.recv(99), 5)


def test_systemd_accepts_the_unit(tmp_path):
    unit = (needs.ROOT / "systemd" / "recorder.service").read_text()
    (tmp_path / "recorder.service").write_text(
        unit.replace("/opt/recorder/bin/recorder", sys.executable)
    )
    verify = [needs.program("systemd-analyze"), "verify", tmp_path / "recorder.service"]
    result = subprocess.run(verify, capture_output=True, text=True)
    assert (
        result.returncode,
        [line for line in result.stderr.splitlines() if "recorder.service" in line],
    ) == (0, [])


FAULT = wire.Unit().send(wire.three_phase(2, faults=[(1.2, 1.3, 2000)]))


def test_summary_goes_into_the_header_the_message_and_the_catalogue(tmp_path):
    [record] = site.record(tmp_path, FAULT).records
    assert record.message["summary"]["fault"] == "A-G"
    assert "A-G" in record.file.hdr
    (tmp_path / "records" / "catalogue.db").unlink()
    assert json.loads(site.command("list", tmp_path / "site.yaml", "--json").stdout) == [
        record.message
    ]


def test_late_summary_goes_to_the_catalogue_and_its_own_topic(tmp_path, monkeypatch):
    from recorder.analysis import summary
    from recorder.storage.writer import analyser

    summarize = summary.summarize
    monkeypatch.setattr(summary, "summarize", lambda *a, **k: time.sleep(0.3) or summarize(*a, **k))
    monkeypatch.setattr(analyser, "_LONG_DEADLINE_S", 0.01)
    outcome = site.record(tmp_path, FAULT)
    [record], [late] = outcome.records, [m for topic, m in outcome.messages if topic == "summary"]
    assert (record.message["summary"], late["summary"]["fault"], late["id"]) == (
        None,
        "A-G",
        record.message["id"],
    )
    [listed] = json.loads(site.command("list", tmp_path / "site.yaml", "--json").stdout)
    assert listed["summary"] == late["summary"]


def test_failure_in_analysis_does_not_cost_the_record(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.analysis.summary.summarize", lambda *a, **k: 1 / 0)
    [record] = site.record(tmp_path, FAULT).records
    assert (record.message["summary"], len(record.counts) > 4000) == (None, True)


def test_summary_of_a_large_record_is_from_the_stream_that_triggered(tmp_path, monkeypatch):
    monkeypatch.setattr("recorder.storage.writer.excerpt.MOST_VALUES", 1000)
    packets = wire.merged(wire.Unit("CALM").send(wire.three_phase(2)), FAULT)
    sources = {"calm": site.sv("CALM"), "bay1": site.sv()}
    [record] = site.record(tmp_path, packets, sources=sources).records
    assert record.message["summary"]["fault"] == "A-G"
    assert record.message["summary"]["inception"] == pytest.approx(
        1.2 - record.first / 4000, abs=0.002
    )
    assert "from part of a large record" in record.file.hdr


def test_summary_of_a_fault_that_all_bays_see_is_from_the_one_that_carried_it(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("recorder.storage.writer.excerpt.MOST_VALUES", 1000)
    sagging = wire.three_phase(2)
    sagging[4700:5200, 4] //= 2
    packets = wire.merged(wire.Unit("OTHER").send(sagging), FAULT)
    sources = {"other": site.sv("OTHER"), "bay1": site.sv()}
    triggers = site.OVERCURRENT | {"sag": {"channels": "*.VA", "rate_above": "100 kV/s"}}
    [record] = site.record(tmp_path, packets, sources=sources, triggers=triggers).records
    assert record.message["causes"][0]["channel"] == "other.VA"
    assert record.message["summary"]["fault"] == "A-G"
    assert "other." not in str(record.message["summary"])


@pytest.mark.parametrize("host_s", [0, 37])
def test_sources_that_disagree_on_the_time_raise_an_alarm(tmp_path, host_s):
    units, values = [wire.Unit("DATED", dated=True), wire.Unit()], wire.three_phase(5)
    packets = wire.merged(*(unit.send(values, delay_ns=host_s * 10**9 + 10**6) for unit in units))
    alarms = site.record(tmp_path, packets, sources={"a": site.sv("DATED"), "b": site.sv()}).status[
        "alarms"
    ]
    assert [alarm[:48] for alarm in alarms] == [
        "the times of a are 37.0 s behind those of b, so "
    ] * bool(host_s)


def test_status_reaches_the_daemon_while_its_file_has_a_typo(tmp_path, start):
    config = rig.configure(tmp_path)
    daemon = rig.launch(start, config)
    edit(config, bogus=1)
    daemon.expect("is not loaded")
    assert "bogus: unknown key" in site.command("status", config).stdout
