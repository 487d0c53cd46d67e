import subprocess

import pytest

from tests import needs, site, wire
from tests.services import Broker, free_port, payloads, wait_for

PACKETS = wire.Unit().send(wire.three_phase(1.5, faults=[(1.2, 1.3, 2000)]))
RECORD_KEYS = """id kind file bytes sha256 station device start trigger duration causes
tmq_code leapsec missing_samples"""


def test_trigger_record_and_status_reach_a_subscriber(tmp_path, start):
    broker = Broker(start, tmp_path).start()
    subscriber = broker.subscribe()
    site.record(tmp_path, PACKETS, station="A/B+#", mqtt={"url": f"mqtt://127.0.0.1:{broker.port}"})
    [record] = payloads(subscriber, "recorder/A_B__/REC1/record")
    [trigger] = payloads(subscriber, "recorder/A_B__/REC1/trigger")
    assert set(RECORD_KEYS.split()) <= record.keys()
    assert trigger == {"id": record["id"], "time": record["trigger"], "causes": record["causes"]}
    assert record["causes"][0].keys() == {"trigger", "channel", "value", "threshold", "unit"}
    assert any("q1, r0" in line and "/record" in line for line in broker.process.lines)
    [retained] = payloads(broker.subscribe(), "/status")
    assert (retained["online"], retained["sources"]["bay1"]["frames"]) == (False, 6000)


def test_without_a_broker_recording_goes_on_and_the_message_is_logged(tmp_path, caplog):
    caplog.set_level("INFO")
    [record] = site.record(
        tmp_path, PACKETS, mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"}
    ).records
    assert record.message["sha256"] in caplog.text
    assert caplog.text.count("mqtt: no connection") == 1


def test_will_says_offline_when_the_daemon_is_killed_and_a_new_broker_gets_the_status(
    tmp_path, start
):
    broker = Broker(start, tmp_path).start()
    sources = {"lab": {"type": "folder", "path": "inbox"}}
    mqtt = {"url": f"mqtt://127.0.0.1:{broker.port}"}
    daemon = start(*site.RECORDER, "run", site.write_config(tmp_path, sources=sources, mqtt=mqtt))
    daemon.expect("mqtt: connected")
    broker.process.stop()
    daemon.expect("mqtt: no connection")
    subscriber = broker.start().subscribe()
    assert payloads(subscriber, "/status")[0]["online"]
    daemon.popen.kill()
    assert wait_for(lambda: payloads(subscriber, "/status")[-1] == {"online": False})


@pytest.fixture
def guarded(tmp_path, start):
    """A broker that wants TLS and a password."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test"
    files = "-addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out ca.pem"
    for program, arguments in (
        ("openssl", f"{request} {files}"),
        ("mosquitto_passwd", "-c -b users rec hunter2"),
    ):
        subprocess.run(
            [needs.program(program), *arguments.split()],
            cwd=tmp_path,
            check=True,
            capture_output=True,
        )
    lines = [
        f"{key} {tmp_path / name}"
        for key, name in (
            ("certfile", "ca.pem"),
            ("keyfile", "key.pem"),
            ("password_file", "users"),
        )
    ]
    return Broker(start, tmp_path, settings="\n".join(lines)).start()


@pytest.mark.parametrize(
    ("mqtt", "complaint"),
    [
        ({"password": "hunter2", "ca_file": "ca.pem"}, None),
        ({"password": "hunter3", "ca_file": "ca.pem"}, "Not authorized"),
        ({"password": "hunter2"}, "CERTIFICATE_VERIFY_FAILED"),
    ],
)
def test_password_and_certificate_are_checked(tmp_path, guarded, caplog, mqtt, complaint):
    caplog.set_level("INFO")
    site.record(
        tmp_path,
        PACKETS,
        mqtt={"url": f"mqtts://127.0.0.1:{guarded.port}", "username": "rec"} | mqtt,
    )
    assert (complaint or "mqtt: connected") in caplog.text
    assert "hunter" not in caplog.text
    if complaint is None:
        guarded.process.expect("recorder/Yard/REC1/record")
