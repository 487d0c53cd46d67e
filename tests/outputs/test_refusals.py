"""Brokers that refuse, limit or lack something. All are mosquitto, some behind a filter."""

import asyncio
import json
import signal
import socket
import ssl
import subprocess
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from recorder.config.sections.mqtt import MqttSettings
from recorder.core.alarms import Alarms
from recorder.outputs.mqtt.client import MqttPublisher
from tests import needs, rig
from tests.services import Broker, payloads, wait_for

ROOT = "recorder/Yard/REC1"
OPEN = "allow_anonymous true\n"
STATUS = {"online": True, "alarms": []}


class Outbox:
    def __init__(self, *sizes):
        self.rows = {n: {"n": n, "pad": "x" * size} for n, size in enumerate(sizes, 1)}

    def unannounced(self, after):
        return [(n, message) for n, message in self.rows.items() if n > after][:2]

    def set_announced(self, numbers):
        for number in numbers:
            del self.rows[number]


class Running:
    """A publisher on an event loop of its own."""

    def __init__(self, loop, publisher, alarms, commands):
        self.loop, self.publisher, self.alarms, self.commands = loop, publisher, alarms, commands

    def publish(self, *message):
        self.loop.call_soon_threadsafe(self.publisher.publish, *message)

    def alarm(self, text):
        return any(text in alarm for alarm in self.alarms.messages())


@contextmanager
def publishing(port, outbox=None, url="mqtt://127.0.0.1", **keys):
    settings = MqttSettings.model_validate(
        {"url": f"{url}:{port}"} | keys, context={"folder": Path()}
    )
    loop, alarms, commands = asyncio.new_event_loop(), Alarms(), []
    publisher = MqttPublisher(settings, ROOT, alarms, lambda: outbox, lambda *c: commands.append(c))
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    loop.call_soon_threadsafe(publisher.open)
    try:
        yield Running(loop, publisher, alarms, commands)
    finally:
        asyncio.run_coroutine_threadsafe(publisher.close(), loop).result(20)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def filtered(broker, answer):
    """Yield a port that leads to the broker, unless `answer(packet)` has bytes to hang up with."""

    def carry(source, sink, judge):
        with suppress(OSError), source:
            while data := source.recv(65536):
                if (last_words := judge(data)) is not None:
                    source.sendall(last_words)
                    break
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def serve():
        with suppress(OSError):
            while near := listener.accept()[0]:
                far = socket.create_connection(("127.0.0.1", broker.port))
                for way in ((near, far, answer), (far, near, lambda _: None)):
                    threading.Thread(target=carry, args=way, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]
        listener.shutdown(socket.SHUT_RDWR)


def without_version_5(last_words):
    return lambda packet: last_words if b"\0\4MQTT\5" in packet else None


def numbers(subscriber, count):
    return [message["n"] for message in payloads(subscriber, "/record", count)]


def test_what_the_acl_refuses_is_an_alarm_and_comes_once_allowed(tmp_path, start):
    acl = tmp_path / "acl"
    acl.write_text("topic read recorder/#\n")
    broker = Broker(start, tmp_path, settings=f"{OPEN}acl_file {acl}").start()
    subscriber = broker.subscribe()
    config = rig.configure(tmp_path, mqtt={"url": f"mqtt://127.0.0.1:{broker.port}"})
    daemon = rig.launch(start, config)
    rig.announced(daemon, 2)
    for topic in ("record", "trigger", "status"):
        daemon.expect(f"refuses messages on {ROOT}/{topic} (Not authorized)")
    assert any("/record" in alarm for alarm in rig.status(config)["alarms"])
    acl.write_text("topic readwrite recorder/#\n")
    broker.process.popen.send_signal(signal.SIGHUP)
    wait_for(lambda: not any("mqtt" in alarm for alarm in rig.status(config)["alarms"]), 40)
    assert daemon.stop() == 0
    made = rig.announced(daemon)
    for topic in ("/record", "/trigger"):
        heard = payloads(subscriber, topic, len(made))
        assert sorted(m["id"] for m in heard) == sorted(m["id"] for m in made)
    assert len(daemon.expect(f"{ROOT}/record (")) == 1


def test_refused_records_go_before_a_new_one_when_the_rule_is_lifted(tmp_path, start, monkeypatch):
    monkeypatch.setattr("recorder.outputs.retries._FIRST_PAUSE_S", 600)  # no timed retry
    acl = tmp_path / "acl"
    acl.write_text("topic read recorder/#\n")
    broker = Broker(start, tmp_path, settings=f"{OPEN}acl_file {acl}").start()
    subscriber, outbox = broker.subscribe(), Outbox(1, 1, 1)
    with publishing(broker.port, outbox) as running:
        broker.process.expect("Denied PUBLISH", 3)
        outbox.rows[4] = {"n": 4}
        running.publish("record", {})
        broker.process.expect("Denied PUBLISH", 5)  # the oldest, and the new one
        acl.write_text("topic readwrite recorder/#\n")
        broker.process.popen.send_signal(signal.SIGHUP)
        broker.process.expect("Reloading config")
        outbox.rows[5] = {"n": 5}
        running.publish("record", {})
        assert numbers(subscriber, 5) == [1, 2, 3, 4, 5]
        wait_for(lambda: not running.alarm("mqtt"))


@pytest.mark.parametrize("limit", ["max_packet_size 500", "message_size_limit 500"])
def test_a_message_that_is_too_large_holds_up_no_other_and_comes_later(tmp_path, start, limit):
    broker = Broker(start, tmp_path, settings=OPEN + limit).start()
    subscriber, outbox = broker.subscribe(), Outbox(10, 600, 10, 10)
    with publishing(broker.port, outbox) as running:
        running.publish("status", STATUS | {"pad": "x" * 600})
        assert numbers(subscriber, 3) == [1, 3, 4]
        wait_for(lambda: running.alarm("/record") and list(outbox.rows) == [2])
        assert running.alarm("/status")
        subscriber.expect('/status {"online": true}')
        broker.process.stop()
        config = tmp_path / "mosquitto.conf"
        config.write_text(config.read_text().replace(limit, ""))
        broker.start()
        wait_for(lambda: not outbox.rows and not running.alarm("mqtt"), 60)
        broker.process.expect(f"{ROOT}/record")


def test_the_stated_packet_size_is_used_to_the_byte(tmp_path, start):
    broker = Broker(start, tmp_path, settings=f"{OPEN}max_packet_size 300").start()
    # Three bytes of fixed header, the topic and its length, a packet id and no properties.
    room = 300 - 3 - (2 + len(f"{ROOT}/record")) - 2 - 1 - len('{"n": 1, "pad": ""}')
    outbox = Outbox(room + 1, room)
    with publishing(broker.port, outbox) as running:
        wait_for(lambda: list(outbox.rows) == [1])
        assert running.alarm("no packet over 300 bytes")
    assert len(broker.process.expect("New client connected")) == 1


@pytest.mark.parametrize("last_words", [b"\x20\x02\x00\x01", b""], ids=["says so", "hangs up"])
def test_a_broker_of_3_1_1_that_hangs_up_on_a_message_gets_the_rest(
    tmp_path, start, caplog, last_words
):
    broker = Broker(start, tmp_path, settings=f"{OPEN}max_packet_size 500").start()
    subscriber, outbox = broker.subscribe(), Outbox(600, 10)
    with filtered(broker, without_version_5(last_words)) as port, publishing(port, outbox) as run:
        assert numbers(subscriber, 1) == [2]
        wait_for(lambda: list(outbox.rows) == [1])
        assert run.alarm("/record (it ends the connection")
    assert caplog.text.count("lacks MQTT 5") == 1


@pytest.mark.parametrize("lost", [b"\0\4MQTT\5", b'"n": 1'], ids=["connect", "publish"])
def test_one_broken_connection_changes_neither_version_nor_order(tmp_path, start, caplog, lost):
    broker, breaks = Broker(start, tmp_path).start(), [b""]
    subscriber = broker.subscribe()
    with (
        filtered(broker, lambda data: breaks.pop() if breaks and lost in data else None) as port,
        publishing(port, Outbox(1, 1, 1)),
    ):
        assert numbers(subscriber, 3) == [1, 2, 3]
    assert not breaks
    assert "lacks MQTT 5" not in caplog.text
    assert "refuses" not in caplog.text


def test_a_broker_without_retain_or_qos_1_gets_every_message(tmp_path, start):
    broker = Broker(start, tmp_path, settings=f"{OPEN}retain_available false\nmax_qos 0").start()
    subscriber = broker.subscribe("-q", 0)
    with publishing(broker.port, Outbox(1, 1), commands=True) as running:
        running.publish("status", STATUS)
        assert numbers(subscriber, 2) == [1, 2]
        assert payloads(subscriber, "/status") == [STATUS]
        assert running.alarm("only QoS 0")


def test_recorders_of_one_name_connect_with_short_ids_of_their_own(tmp_path, start):
    broker = Broker(start, tmp_path, settings=f"{OPEN}allow_zero_length_clientid false").start()
    with (
        publishing(broker.port) as one,
        publishing(broker.port) as other,
        publishing(broker.port, client_id="bay-7") as named,
    ):
        wait_for(lambda: all(each.publisher.connected for each in (one, other, named)))
    lines = broker.process.expect("New client connected", 3)
    ids = {line.split(" as ")[1].split()[0] for line in lines}
    assert len(ids) == len(lines) == 3
    ids.remove("bay-7")
    assert all(each.isalnum() and len(each) <= 23 for each in ids)


def test_a_refused_subscription_is_an_alarm_until_it_is_granted(tmp_path, start):
    [plugin] = Path("/usr/lib").glob("*/mosquitto_dynamic_security.so")
    rules = tmp_path / "rules.json"
    access = {"publishClientSend": True, "publishClientReceive": True, "subscribe": False}
    rules.write_text(json.dumps({"defaultACLAccess": access}))
    settings = f"{OPEN}plugin {plugin}\nplugin_opt_config_file {rules}"
    broker, outbox = Broker(start, tmp_path, settings=settings).start(), Outbox(1)
    with publishing(broker.port, outbox, commands=True) as running:
        wait_for(lambda: running.alarm(f"a subscription to {ROOT}/command") and not outbox.rows)
        broker.process.expect("Received SUBSCRIBE", 2)
        broker.process.stop()
        rules.write_text(json.dumps({"defaultACLAccess": access | {"subscribe": True}}))
        broker.start()
        wait_for(lambda: not running.alarm("mqtt") and running.publisher.connected, 40)
        broker.process.expect("Sending SUBACK")
        where = ["-h", "127.0.0.1", "-p", broker.port, "-t", f"{ROOT}/command"]
        start(needs.program("mosquitto_pub"), *where, "-m", "now")
        assert wait_for(lambda: running.commands) == [("command", b"now")]


def test_mqtt_that_dies_is_an_alarm_and_starts_again(tmp_path, start):
    class Faulty(Outbox):
        def unannounced(self, after):
            if faults:
                raise faults.pop()
            return super().unannounced(after)

    broker, faults = Broker(start, tmp_path).start(), [KeyError("unforeseen")]
    subscriber = broker.subscribe()
    with publishing(broker.port, Faulty(1, 1)) as running:
        assert numbers(subscriber, 2) == [1, 2]
        assert running.alarm("mqtt failed")


def test_certificates_made_by_mosquittos_manual_pass_strict_pythons_with_a_warning(
    tmp_path, start, monkeypatch, caplog
):
    def strict(*arguments, **options):  # as Python 3.13 and later make it
        context = usual(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    usual = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", strict)
    new = "req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    for step in (
        f"{new} -x509 -extensions v3_ca -subj /CN=CA -keyout ca.key -out ca.crt",
        f"{new} -x509 -extensions v3_ca -subj /CN=CA -keyout other.key -out other.crt",
        f"{new} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        openssl = [needs.program("openssl"), *step.split()]
        subprocess.run(openssl, cwd=tmp_path, check=True, capture_output=True)
    files = (
        f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key\ncafile {tmp_path}/ca.crt"
    )
    broker = Broker(start, tmp_path, settings=OPEN + files).start()
    for host, ca, remedy in (("localhost", "other", "`ca_file`"), ("127.0.0.1", "ca", "`url`")):
        with publishing(broker.port, url=f"mqtts://{host}", ca_file=f"{tmp_path}/{ca}.crt") as run:
            wait_for(lambda run=run, remedy=remedy: run.alarm(remedy))
    assert "RFC 5280" not in caplog.text
    outbox = Outbox(40_000)
    with publishing(broker.port, outbox, "mqtts://localhost", ca_file=f"{tmp_path}/ca.crt"):
        wait_for(lambda: not outbox.rows)
    assert caplog.text.count("RFC 5280") == 1
