"""The routes of a running recorder, and its server's life."""

import hashlib
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from recorder import comtrade
from recorder.web.server import MOST_CONNECTIONS
from tests import site
from tests.services import free_port, wait_for
from tests.web import served
from tests.web.served import AMPS, LAG_DEG, MARKUP, RATE, VOLTS


def test_live_gives_rms_values_and_angles_from_the_first_voltage(station):
    live = station.get("/api/live")
    found = {c["name"]: (c["value"], c["angle"]) for p in live["panels"] for c in p["channels"]}
    assert (live["source"], live["reference"]) == ("bay", "VA")
    assert live["frequency"] == pytest.approx(50, abs=0.001)
    assert found["IA"] == pytest.approx((AMPS, -LAG_DEG), rel=1e-3)
    assert found["VC"] == pytest.approx((VOLTS, 120), rel=1e-3)
    assert station.ask("/api/live", source="nobody").status == 404


def test_triggers_show_their_value_beside_the_threshold(station):
    assert station.get("/api/triggers")[1] == {
        "trigger": "overcurrent",
        "channel": "bay.IB",
        "condition": "above",
        "value": pytest.approx(AMPS, rel=1e-3),
        "threshold": 1500,
        "unit": "A",
        "blind": False,
        "silent": False,
        "origin": 0,
        **dict.fromkeys(("measure", "direction", "every", "last_pickup")),
        "on": False,
    }


def test_metrics_and_health(station):
    families = text_string_to_metric_families(station.ask("/metrics").body.decode())
    found = {sample.name: sample for family in families for sample in family.samples}
    assert found["recorder_info"].labels["station"] == MARKUP
    assert found["recorder_source_frames_total"].value > RATE / 2
    assert found["recorder_source_receiving"][1:3] == ({"source": "bay"}, 1)
    assert found["recorder_trigger_value"].value == pytest.approx(AMPS, rel=1e-3)
    manual = (Path(__file__).parents[2] / "docs" / "web.md").read_text()
    assert [name for name in found if f"`{name.removeprefix('recorder_')}`" not in manual] == []
    assert station.get("/healthz")["ok"] is True


def test_records_are_filtered_and_come_newest_first(station):
    first, second = station.first, station.record()
    assert second["causes"][0]["channel"] == "web page"
    assert station.get("/api/records", limit=1) == {"records": [second], "more": True}

    def ids(**query):
        return [message["id"] for message in station.get("/api/records", **query)["records"]]

    began = datetime.fromisoformat(first["start"]) + timedelta(milliseconds=1)
    assert ids(to=began.isoformat()) == ids(to=f"{began:%F %T.%f}") == [first["id"]]
    assert first["id"] in ids(trigger="manual", kind="event")
    assert ids(kind="archive") == ids(trigger="' OR 1=1 --") == ids(**{"from": "2999-01-01"}) == []
    for bad in ({"to": "yesterday"}, {"kind": "all"}, {"limit": "-1"}, {"trigger": "x" * 999}):
        assert station.ask("/api/records", **bad).status == 400


def test_stored_record_opens_and_downloads_byte_for_byte(station):
    message = station.first
    assert station.get("/api/record", file=message["file"])["message"]["id"] == message["id"]
    body = station.ask("/api/record/download", file=message["file"]).body
    assert hashlib.sha256(body).hexdigest() == message["sha256"]


def test_triggers_come_at_most_once_a_second(station):
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda _: station.ask("/api/trigger", "POST").status, range(8))
        assert 429 in list(answers)


def _server_of(daemon):
    tasks = Path(f"/proc/{daemon.process.popen.pid}/task").glob("*/children")
    return [int(pid) for task in tasks for pid in task.read_text().split()]


def test_idle_clients_a_stopped_server_and_a_dead_one_cost_no_sample(tmp_path, start):
    daemon = served.recorder(start, tmp_path, archive={"sources": "bay", "every": "1 h"})
    daemon.get("/api/status")
    with ExitStack() as stack:
        for _ in range(MOST_CONNECTIONS + 50):
            idle = stack.enter_context(socket.create_connection(("127.0.0.1", daemon.port)))
            idle.sendall(b"GET /api/live HTTP/1.1\r\n")
        with ThreadPoolExecutor(16) as pool:
            assert set(pool.map(lambda _: daemon.ask("/api/live").status, range(200))) == {200}

    [server] = _server_of(daemon)
    os.kill(server, signal.SIGSTOP)
    assert site.command("trigger", tmp_path / "site.yaml").returncode == 0
    daemon.process.expect("INFO record {")
    os.kill(server, signal.SIGKILL)
    daemon.process.expect("It is being started again")
    wait_for(lambda: "web:" not in str(daemon.get("/api/status")["alarms"]))

    [server] = _server_of(daemon)
    daemon.end()
    assert not Path(f"/proc/{server}").exists()
    for path in (tmp_path / "records").rglob("*.cff"):
        assert (np.diff(comtrade.read(path).raw[:, 6]) % RATE == 1).all()


def test_page_follows_the_configuration_and_ends_with_a_killed_recorder(tmp_path, start):
    daemon = served.recorder(start, tmp_path)
    daemon.get("/api")
    served.configure(tmp_path, {"listen": daemon.port, "token": served.TOKEN})
    daemon.process.expect("is reloaded")
    assert daemon.ask("/api").status == 401
    daemon.process.popen.kill()
    daemon.process.wait()

    def refused():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", daemon.port))

    wait_for(refused)


@pytest.mark.parametrize("command", ["run", "demo"])
def test_port_in_use_gets_the_remedy(tmp_path, station, command):
    config = served.configure(tmp_path, {"listen": station.port})
    arguments = [config] if command == "run" else ["--serve", "--port", station.port]
    result = site.command(command, *arguments, cwd=tmp_path)
    assert result.returncode == 1
    assert "another program is listening there. Ch" in result.stderr.splitlines()[-1]


def test_demo_serves_a_live_unit_and_records_its_fault(tmp_path, start):
    port = free_port()
    process = start(*site.RECORDER, "demo", "--serve", "--port", port, "--output", tmp_path)
    demo = served.Served(process, port, tmp_path)
    process.expect(demo.url)
    process.expect("Recorded ")
    [message] = demo.get("/api/records")["records"]
    assert (message["simulated"], message["missing_samples"]) == (True, 0)
    assert demo.get("/api/record", file=message["file"])["summary"]["fault"] == "A-G"
    assert demo.get("/healthz") == {"ok": True, "alarms": 0}
    demo.end()
