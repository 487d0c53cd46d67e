"""Delivery across outages, commands, and recorders that trigger each other."""

import json
import subprocess
from datetime import datetime, timedelta

from tests import needs, rig, site
from tests.services import Broker, payloads, wait_for


def url(broker):
    return f"mqtt://127.0.0.1:{broker.port}"


def test_records_made_while_the_broker_is_down_come_in_order_after_a_restart(tmp_path, start):
    broker = Broker(start, tmp_path)
    config = rig.configure(tmp_path, speed=3, mqtt={"url": url(broker)})
    daemon = rig.launch(start, config)
    rig.announced(daemon, 3)
    daemon.popen.kill()
    daemon.wait()
    subscriber = broker.start().subscribe()
    for _ in range(2):
        daemon = rig.launch(start, config)
        daemon.expect("mqtt: connected")
        rig.announced(daemon, 1)
        assert daemon.stop() == 0
    stored = json.loads(site.command("list", config, "--json").stdout)
    heard = [m["fault_number"] for m in payloads(subscriber, "/record", len(stored))]
    assert heard == sorted(m["fault_number"] for m in stored)
    assert heard[:3] == [1, 2, 3]


def publish(broker, topic, payload, *options):
    text = payload if isinstance(payload, str) else json.dumps(payload)
    where = ["-h", "127.0.0.1", "-p", str(broker.port), "-q", "1", "-t", topic]
    subprocess.run([needs.program("mosquitto_pub"), *where, "-m", text, *options], check=True)


def listening(start, broker, config):
    before = sum("Sending SUBACK" in line for line in broker.process.lines)
    daemon = rig.launch(start, config)
    broker.process.expect("Sending SUBACK", before + 1)
    return daemon


def test_only_a_fresh_well_formed_command_triggers(tmp_path, start):
    broker, topic = Broker(start, tmp_path).start(), "recorder/Yard/REC1/command"
    publish(broker, topic, {"command": "trigger"}, "--retain")
    config = rig.configure(tmp_path, triggers={}, mqtt={"url": url(broker), "commands": True})
    daemon = listening(start, broker, config)
    stale = {"command": "trigger", "time": "2023-11-14T22:00:00Z"}
    for bad in (
        "trigger",
        "[" * 3000,
        {"command": "erase"},
        stale,
        stale | {"time": 5},
        {"command": "trigger", "id": "../x"},
    ):
        publish(broker, topic, bad)
    daemon.expect("is ignored")
    publish(broker, topic, {"command": "trigger", "id": "mine"})
    rig.announced(daemon, 1)
    assert daemon.stop() == 0
    assert [(m["id"], m["causes"][0]["trigger"]) for m in rig.announced(daemon)] == [
        ("mine", "command")
    ]


def test_commands_are_not_subscribed_to_unless_allowed(tmp_path, start):
    broker = Broker(start, tmp_path).start()
    rig.launch(start, rig.configure(tmp_path, mqtt={"url": url(broker)}))
    broker.process.expect("REC1/record")
    assert not any("SUBSCRIBE" in line for line in broker.process.lines)


def test_group_records_the_originators_event_with_no_echo_even_when_told_late(tmp_path, start):
    broker = Broker(start, tmp_path).start()
    group = broker.subscribe("-t", "recorder-group/#")
    daemons = {}
    for device in ("FOLLOWS", "LEADS"):
        (tmp_path / device).mkdir()
        mqtt = {"url": url(broker), "group": "line 7", "max_delay": "30 s"}
        record = {"pre": "0.1", "post": "0.2", "holdoff": "1 h"}
        triggers = rig.SPIKE if device == "LEADS" else {}
        config = rig.configure(
            tmp_path / device, device=device, mqtt=mqtt, triggers=triggers, record=record
        )
        daemons[device] = listening(start, broker, config)
        if device == "FOLLOWS":  # it is seconds ahead when it hears of the other's first second
            wait_for(lambda c=config: rig.status(c)["sources"]["lab"]["frames"] > 4 * rig.RATE)
    [led], [followed] = (rig.announced(daemons[device], 1) for device in ("LEADS", "FOLLOWS"))
    assert [followed[key] for key in ("id", "start", "trigger", "duration")] == [
        led[key] for key in ("id", "start", "trigger", "duration")
    ]
    assert followed["causes"][0]["channel"] == "Yard/LEADS"
    assert rig.counts_on(tmp_path / "FOLLOWS" / "records" / followed["file"])

    [sent] = payloads(group, "recorder-group/line 7")
    publish(broker, "recorder-group/line 7", sent)  # a second delivery
    long_ago = datetime.fromisoformat(sent["time"]) - timedelta(minutes=1)
    publish(broker, "recorder-group/line 7", sent | {"id": "old", "time": long_ago.isoformat()})
    daemons["FOLLOWS"].expect("is ignored")
    for daemon in daemons.values():
        assert daemon.stop() == 0
        assert len(rig.announced(daemon)) == 1
    assert len(payloads(group, "recorder-group/line 7", 3)) == 3
