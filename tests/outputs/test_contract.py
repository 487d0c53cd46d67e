"""What every output can rely on, and the manual's example of a new one."""

import inspect
import re
import shutil
import socket
import subprocess
import sys

import pytest
import yaml

from recorder.core.errors import UsageError
from recorder.outputs.upload.uploader import Uploader
from tests import rig, site, wire
from tests.daemon.test_operation import edit
from tests.needs import ROOT
from tests.services import Broker, free_port, payloads

PACKETS = wire.Unit().send(wire.three_phase(1.5, faults=[(1.2, 1.3, 2000)]))


def test_the_manuals_output_is_one_file_and_one_line(tmp_path, start, monkeypatch):
    section = (ROOT / "docs/extending.md").read_text().partition("## Add an output")[2]
    module, line, keys = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:3]
    package = shutil.copytree(ROOT / "recorder", tmp_path / "recorder")
    (package / "outputs/syslog.py").write_text(module)
    table = package / "config/model.py"
    table.write_text(table.read_text().replace("    web: Annotated", f"{line}    web: Annotated"))
    monkeypatch.chdir(tmp_path)
    syslog = yaml.safe_load(keys)["syslog"]
    for wrong, complaint in (({"host": "::1"}, "IPv4"), ({"prot": 1}, "syslog.prot: unknown key")):
        assert (
            complaint
            in site.command("check", rig.configure(tmp_path, syslog=syslog | wrong)).stderr
        )

    udp = (socket.AF_INET, socket.SOCK_DGRAM)
    with socket.socket(*udp) as first, socket.socket(*udp) as second:
        for server in (first, second):
            server.bind(("127.0.0.1", 0))
            server.settimeout(20)
        config = rig.configure(tmp_path, speed=4, syslog=syslog | {"port": first.getsockname()[1]})
        daemon = rig.launch(start, config)
        file = rig.announced(daemon, 1)[0]["file"]
        assert first.recv(999).decode() == f"<13>Yard: recorded {file}"
        assert rig.status(config)["delivery"]["syslog_sent"] >= 1
        edit(config, syslog=syslog | {"port": second.getsockname()[1]})
        assert second.recv(999).startswith(b"<13>Yard: recorded ")
        assert daemon.stop() == 0


@pytest.mark.parametrize("method", ["__init__", "open", "handle", "status", "drain", "close"])
def test_an_output_that_raises_harms_neither_recording_nor_the_others(
    tmp_path, start, monkeypatch, method
):
    real = getattr(Uploader, method)

    def fail(*_):
        raise KeyError("broken")

    async def fail_after(*arguments):
        await real(*arguments)
        fail()

    monkeypatch.setattr(Uploader, method, fail_after if inspect.iscoroutinefunction(real) else fail)
    broker = Broker(start, tmp_path).start()
    subscriber, mqtt = broker.subscribe(), {"url": f"mqtt://127.0.0.1:{broker.port}"}
    outcome = site.record(tmp_path, PACKETS, mqtt=mqtt, upload={"url": "copies"})
    [record] = outcome.records
    assert payloads(subscriber, "/record") == [record.message]
    assert any("upload" in alarm and "broken" in alarm for alarm in outcome.status["alarms"])


def test_an_output_that_refuses_to_open_ends_the_start(tmp_path, monkeypatch):
    async def refuse(_):
        raise UsageError("no such place")

    monkeypatch.setattr(Uploader, "open", refuse)
    with pytest.raises(UsageError, match="no such place"):
        site.record(tmp_path, PACKETS, upload={"url": "copies"})


def test_outputs_that_are_not_configured_are_not_imported(tmp_path):
    (capture := tmp_path / "bus.pcap").write_bytes(wire.pcap(PACKETS))
    config = site.write_config(tmp_path)
    arguments = [sys.executable, "-v", "-m", "recorder", "run", config, "--pcap", capture]
    imported = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    assert "import 'recorder.outputs.notifier'" in imported
    assert not re.search(r"import 'recorder\.(web|outputs\.(mqtt|upload|child))", imported)


def test_triggers_that_wait_for_an_absent_broker_reach_the_one_of_a_reload(tmp_path, start):
    config = rig.configure(tmp_path, speed=3, mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"})
    daemon, broker = rig.launch(start, config), Broker(start, tmp_path).start()
    subscriber = broker.subscribe()
    rig.announced(daemon, 2)
    edit(config, mqtt={"url": f"mqtt://127.0.0.1:{broker.port}"})
    daemon.expect("mqtt: connected")
    assert daemon.stop() == 0
    made = [message["id"] for message in rig.announced(daemon)]
    assert [message["id"] for message in payloads(subscriber, "/trigger", len(made))] == made


def test_waiting_messages_that_no_broker_will_get_are_an_alarm(tmp_path, start):
    mqtt = {"url": f"mqtt://127.0.0.1:{free_port()}", "group": "line 7"}
    config = rig.configure(tmp_path, speed=3, mqtt=mqtt)
    daemon = rig.launch(start, config)
    rig.announced(daemon, 1)
    edit(config, mqtt=mqtt | {"group": "line 8"})
    daemon.expect("is reloaded")
    alarms = str(rig.status(config)["alarms"])
    assert "undelivered `group` messages are dropped" in alarms
    assert "`trigger`" not in alarms
    rig.configure(tmp_path, speed=3)
    daemon.expect("undelivered `trigger` messages are dropped")
