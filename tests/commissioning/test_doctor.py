"""`recorder doctor`, against a real broker, SFTP server, time daemon and network interface."""

import json
import os
import signal
import socket
import subprocess
from urllib.parse import quote

import pytest

from recorder.cli.doctor import without_quotations
from recorder.cli.run import load_settings
from recorder.commissioning.doctor import inputs
from recorder.commissioning.doctor.visit import Visit
from recorder.config.place import load_place
from recorder.core.errors import UsageError
from tests import needs, rig, site
from tests.daemon.test_second_user import USER, as_user
from tests.end_to_end.test_live import publisher
from tests.outputs.test_upload import Sshd
from tests.owned import folder_with_storage_of
from tests.services import Broker, free_port, wait_for
from tests.timing import daemons
from tests.timing.daemons import folder  # noqa: F401

PASSWORD = "s3/cr@t wörd"
ROOT = "recorder/Yard/REC1"


def by_check(findings):
    """Return the worst finding of each check."""
    assert all(each["remedy"] for each in findings if each["result"] != "ok")
    order = ["ok", "warning", "unknown", "problem"]
    return {
        each["check"]: each for each in sorted(findings, key=lambda f: order.index(f["result"]))
    }


def examine(config):
    visit = Visit(config, 0)
    visit.run(load_place(config).storage, lambda: load_settings(config))
    return by_check([vars(each) for each in visit.findings])


def command(config, *prefix, options=("--duration", "0.5s")):
    arguments = [*prefix, *site.RECORDER, "doctor", config, "--json", *options]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    report = json.loads(done.stdout)
    assert (done.returncode, done.stderr) == (0 if report["ok"] else 1, "")
    return report | by_check(report["findings"])


def guarded_broker(start, tmp_path, rule):
    passwd = [needs.program("mosquitto_passwd"), "-b", "-c", tmp_path / "users", "rec", PASSWORD]
    subprocess.run(passwd, check=True, capture_output=True)
    (tmp_path / "acl").write_text(f"user rec\ntopic {rule} recorder/#\n")
    settings = f"password_file {tmp_path}/users\nacl_file {tmp_path}/acl\n"
    return Broker(start, tmp_path, settings=f"{settings}use_username_as_clientid true").start()


def login(broker, password=PASSWORD):
    return {"url": f"mqtt://rec:{quote(password, safe='')}@127.0.0.1:{broker.port}"}


def test_stopped_site_with_a_refused_login_a_refused_topic_and_an_unknown_host(tmp_path, start):
    broker, sshd = guarded_broker(start, tmp_path, "read"), Sshd(tmp_path, start)
    sshd.start()
    config = rig.configure(tmp_path, mqtt=login(broker, "wrong-word"), upload=sshd.upload("other"))
    found = examine(config)
    assert (found["broker"]["result"], found["upload"]["result"]) == ("problem", "problem")
    assert "No connection: Not authorized" in found["broker"]["message"]
    assert "Host key is not trusted" in found["upload"]["message"]
    assert "wrong-word" not in str(found)

    found = examine(rig.configure(tmp_path, mqtt=login(broker), upload=sshd.upload()))
    assert f"refuses {ROOT}/doctor: Not authorized" in found["broker"]["message"]
    assert (found["broker"]["result"], found["upload"]["result"]) == ("problem", "ok")
    assert not [path for path in (tmp_path / "remote").rglob("*") if path.is_file()]
    assert not [line for line in broker.process.lines if "Will message" in line]
    assert not (tmp_path / "records").exists()


def test_running_recorder_is_asked_and_keeps_its_one_connection(tmp_path, start):
    broker = guarded_broker(start, tmp_path, "readwrite")
    (tmp_path / "secrets.env").write_text(f"URL={login(broker)['url']}\n")
    config = rig.configure(tmp_path, mqtt={"url": {"env": "URL"}}, upload={"url": "copies"})
    daemon = rig.launch(start, config)
    daemon.expect("mqtt: connected")
    (tmp_path / "secrets.env").unlink()  # so only the recorder knows the secret
    found = examine(config)
    for check in ("recorder", "source", "time", "trigger", "broker", "upload"):
        assert found[check]["result"] == "ok", found[check]
    assert "tmq_code 6" in found["time"]["message"]
    [probe] = broker.process.expect(f"'{ROOT}/doctor'")
    assert "r0" in probe  # not retained
    assert len(broker.process.expect("New client connected")) == 1
    assert not list((tmp_path / "copies").rglob("*.txt"))

    config.write_text(
        config.read_text().replace("upload:", "web: {listen: 'http://u:hunter2@h'}\nupload:")
    )
    daemon.expect("hunter2")
    found = examine(config)
    assert found["recorder"]["result"] == "problem"
    assert "hunter2" not in str(found)

    daemon.popen.send_signal(signal.SIGSTOP)
    report = command(config, options=("--duration", "0", "--timeout", "1s"))
    assert [each["result"] for each in report["findings"]] == ["unknown"]


def test_process_bus_and_chrony_give_the_time_quality_and_the_room(start, namespace, folder):  # noqa: F811
    port = free_port(socket.SOCK_DGRAM)
    daemons.chronyd(
        start,
        folder,
        "server",
        "local stratum 8",
        f"port {port}",
        "allow 127.0.0.1",
        "bindaddress 127.0.0.1",
    )
    source = f"server 127.0.0.1 port {port} minpoll -4 maxpoll -4"
    daemons.chronyd(start, folder, "client", source).expect("Selected source")
    start(*namespace, *publisher("a0", "MU01", "--rate", 4000, "--asdus", 8))
    settings = {
        "sources": {"bay1": site.sv(interface="a1")},
        "clock": {"chrony_socket": str(folder / "client"), "ptp_socket": str(folder / "none")},
        "storage": {"max_size": "100 GB", "archive": {"max_size": "700 MB"}},
        "archive": {},
    }
    config = site.write_config(folder, **settings)
    # On a loaded host the publisher starts late, or stalls, and that is rightly a problem.
    report = wait_for(lambda: (found := command(config, *namespace))["ok"] and found, 90)
    assert report["running"] is False
    for check in ("capture", "interface", "clock", "time", "trigger"):
        assert report[check]["result"] == "ok", report[check]
    assert "tmq_code 0" in report["time"]["message"]
    # A row has a number, a stamp, 8 counts and a status word: 42 bytes, 4000 times a second.
    assert "0.05 days of archive at 14.5 GB a day" in report["room"]["message"]
    assert report["room"]["result"] == "warning"


@pytest.fixture
def owned():
    """A folder with storage that belongs to the service's user."""
    yield from folder_with_storage_of(USER)


def test_sudo_checks_with_the_rights_of_the_recorders_user(owned, namespace):
    (owned / "records" / "events").mkdir()  # root's
    (owned / "share").mkdir()
    sources = {"bay1": site.sv(interface="a1"), "bay2": site.sv(interface="absent")}
    config = site.write_config(owned, sources=sources, upload={"url": "share"})
    report = command(config, *namespace)
    assert report["capture"]["result"] == "ok"
    assert "records/events: Permission denied" in report["storage"]["message"]
    assert "Permission denied" in report["upload"]["message"]
    assert "absent: no such network interface" in str(report["findings"])
    assert [path.name for path in (*owned.glob("records/*"), *owned.glob("share/*"))] == ["events"]

    os.chown(owned / "records", USER + 1, USER + 1)
    report = command(config, *namespace, *as_user())
    assert {report[check]["result"] for check in ("capture", "storage", "upload")} == {"unknown"}


def test_inputs_that_would_be_used_up_are_left_alone(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    (tmp_path / "inbox").mkdir()
    channels = [{"name": "IA", "unit": "A"}]
    sources = {
        "inbox": {"type": "folder", "path": "inbox"},
        "pipe": {"type": "raw", "path": "fifo", "rate": 4000, "channels": channels},
    }
    found = examine(site.write_config(tmp_path, sources=sources))
    assert (found["source"]["subject"], found["source"]["result"]) == ("pipe", "unknown")
    assert {found[check]["result"] for check in ("trigger", "speed", "room")} == {"unknown"}


def test_a_servers_own_words_and_an_address_give_no_secret_away(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(f"AKIA123 {PASSWORD!r} {quote(PASSWORD, safe='')} https://u:pw9@h/b?sig=xyz7")

    monkeypatch.setattr("recorder.outputs.upload.s3.S3Target.put", refuse)
    monkeypatch.setenv("KEY", PASSWORD)
    (tmp_path / "id").write_text("AKIA123\n")
    keys = {"access_key": {"file": "id"}, "secret_key": {"env": "KEY"}}
    found = examine(rig.configure(tmp_path, upload={"url": "s3://b/x?token=abc8", **keys}))
    assert found["upload"]["message"].endswith("*** '***' *** https://***@h/b?***.")
    assert found["upload"]["subject"] == "s3://b/x?***"


@pytest.mark.parametrize(
    "text",
    [
        "mqtt: {url: 'mqtt://h', username: u, password: *hunter2}",
        "mqtt: {url: 'mqtt://h', username: u, password: a,hunter2}",
        "mqtt:\n  url: mqtt://h\n  password:\n    *hunter2",
        "web: {listen: 'http://u:hunter2@h'}",
    ],
)
def test_a_mistake_in_a_secret_is_not_quoted(tmp_path, text):
    config = site.write_config(tmp_path)
    config.write_text(config.read_text().replace("frequency: 50", f"{text}\nfrequency: 50"))
    with pytest.raises(UsageError, match="hunter2") as raised:
        load_settings(config)
    shown = without_quotations(str(raised.value), config)
    assert "hunter2" not in shown
    assert shown.startswith(f"{config}:")
    assert "`recorder check` shows it" in shown


@pytest.mark.parametrize(("interfaces", "remedy"), [(["eth1"], "switch port"), ([], "converter")])
def test_the_remedy_for_losses_fits_the_kind_of_source(interfaces, remedy):
    def facts(lost):
        source = {"state": "receiving", "silent": False, "rate": 200, "interfaces": interfaces}
        return {"sources": {"bay": source | {"lost": lost}}}

    [finding] = inputs.sources(facts(0), facts(13), 3, {})
    assert (finding.result, remedy in finding.remedy) == ("problem", True)
