"""The real process on a veth pair, fed by the independent publisher `open61850`."""

import hashlib
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tests import rig, site, wire
from tests.services import Broker, payloads, wait_for

PUBLISHER = shutil.which("open61850-sv", path=Path(sys.executable).parent)


def publisher(link, sv_id, *options):
    addresses = [link, "02:00:00:00:00:01", "01:0c:cd:04:00:01", sv_id]
    stream = "--appid 0x4000 --conf-rev 1 --smp-synch 2 --layout 4I4U --freq 50 --i-peak 100"
    return [PUBLISHER, *addresses, *stream.split(), *options]


def fault_in(seconds):
    """Return the options for a fault at count 1000 of a coming second, and that second."""
    second = int(time.time()) + seconds
    options = f"--fault --fault-i-peak 2000 --fault-cycle 60 --fault-offset {second % 60}"
    return [*options.split(), "--fault-smpcnt", 1000], second


def test_fault_on_the_wire_gives_one_record_and_its_message(tmp_path, start, namespace):
    broker = Broker(start, tmp_path, namespace).start()
    subscriber = broker.subscribe()
    config = site.write_config(
        tmp_path,
        sources={"bay1": site.sv(interface="a1")},
        record={"pre": "500 ms", "post": "700 ms"},
        mqtt={"url": f"mqtt://127.0.0.1:{broker.port}"},
    )
    daemon = start(*namespace, *site.RECORDER, "run", config)
    daemon.expect("mqtt: connected")
    fault, second = fault_in(3)
    start(
        *namespace, *publisher("a0", "MU01", "--rate", 4000, "--asdus", 1, "--vlan-id", 100, *fault)
    )
    [message] = payloads(subscriber, "recorder/Yard/REC1/record")
    assert daemon.stop() == 0

    [path] = (tmp_path / "records").rglob("*.cff")
    assert path == tmp_path / "records" / message["file"]
    assert message["sha256"] == hashlib.sha256(path.read_bytes()).hexdigest()
    n = np.arange(-4000, 8000)  # samples since the fault's second
    amps = np.where(n >= 1000, 2000, 100) * np.sin(2 * np.pi * n / 80)
    expected = n[wire.first_rms_above(amps, 80, 500)]
    record = site.Opened(path)
    assert record.sample_at(record.file.trigger_timestamp, second) == expected
    assert record.sample_at(record.file.start_timestamp, second) == expected - 2000
    sent = amps[4000 + expected - 2000 : 4000 + expected + 2801] * 1000
    assert np.abs(record.counts[:, 0] - sent).max() <= 1
    [trigger] = payloads(subscriber, "/trigger")
    assert (trigger["id"], trigger["time"]) == (message["id"], message["trigger"])
    assert wait_for(lambda: not payloads(subscriber, "/status")[-1]["online"])


def test_sigterm_cuts_a_record_short_on_two_lans_with_one_socket_each(tmp_path, start, namespace):
    lans = ["a1", "b1"]
    sources = {"bay1": site.sv(interface=lans), "bay2": site.sv("NOBODY", interface=lans)}
    config = site.write_config(tmp_path, sources=sources, record={"post": "30 s"})
    daemon = start(*namespace, *site.RECORDER, "run", config)
    daemon.expect("recording from")
    sockets = subprocess.check_output([*namespace, "cat", "/proc/net/packet"], text=True)
    assert len(sockets.splitlines()) - 1 == len(lans)
    fault, _ = fault_in(3)
    for link in ("a0", "b0"):
        start(*namespace, *publisher(link, "MU01", "--rate", 4800, "--asdus", 2, *fault))
    daemon.expect('"NOBODY" is not heard on a1 or b1. Heard there: "MU01"')
    daemon.expect("INFO trigger {")
    assert daemon.stop() == 0
    [record] = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    assert record.inf["Cut_Short"] == "the recorder was stopped"
    assert not np.isnan(record.counts).any()
    [summary] = daemon.expect("bay1: state receiving")
    assert "lost 0," in summary
    assert "duplicates 0," not in summary


def test_interface_that_is_unplugged_and_comes_back_is_taken_up_again(tmp_path, start, namespace):
    config = site.write_config(tmp_path, sources={"bay1": site.sv(interface="a1")})
    daemon = start(*namespace, *site.RECORDER, "run", config)
    daemon.expect("recording from")
    subprocess.run([*namespace, "ip", "link", "delete", "a0"], check=True)
    daemon.expect("a1: the interface is gone")
    steps = b"link add a0 type veth peer name a1\nlink set a0 up\nlink set a1 up\n"
    subprocess.run([*namespace, "ip", "-batch", "-"], input=steps, check=True)
    start(*namespace, *publisher("a0", "MU01"))
    daemon.expect('stream "MU01" at 4800 samples a second')


def test_missing_interface_or_right_gets_its_remedy(tmp_path, namespace):
    def refusal(interface, *prefix):
        config = site.write_config(tmp_path, sources={"bay1": site.sv(interface=interface)})
        command = [*namespace, *prefix, *site.RECORDER, "run", config]
        result = subprocess.run(command, capture_output=True, text=True, timeout=60)
        return result.returncode, result.stderr

    status, said = refusal("eth9")
    assert status == 2
    assert said.startswith("eth9: no such network interface. There are: lo")
    assert refusal("a1", "setpriv", "--bounding-set=-net_raw") == (
        1,
        "a1: not permitted to capture. "
        "Run as root, or grant CAP_NET_RAW (the systemd unit does).\n",
    )


def test_frames_that_the_kernel_drops_are_counted_marked_and_alarmed(tmp_path, start, namespace):
    sources = {"bay1": site.sv(interface="a1")}
    config = site.write_config(tmp_path, sources=sources, triggers={}, archive={"every": "1 d"})
    daemon = start(*namespace, *site.RECORDER, "run", config)
    daemon.expect("recording from")
    start(*namespace, *publisher("a0", "MU01", "--rate", 4000, "--asdus", 1))
    daemon.expect("4000 samples a second")
    daemon.popen.send_signal(signal.SIGSTOP)
    time.sleep(4.5)  # longer than the ring lasts
    daemon.popen.send_signal(signal.SIGCONT)
    daemon.expect("the kernel dropped frames")
    wait_for(lambda: rig.status(config)["sources"]["bay1"]["lost"])
    dropped = rig.status(config)["interfaces"]["a1"]["dropped"]
    assert daemon.stop() == 0
    [record] = map(site.Opened, (tmp_path / "records").rglob("*.cff"))
    missing = np.isnan(record.counts[:, 0])
    assert 0 <= dropped - missing.sum() < 10  # the link's own chatter may be among them
    sent = 100_000 * np.sin(2 * np.pi * np.arange(len(missing)) / 80)
    assert np.abs(record.counts[:, 0] - sent)[~missing].max() <= 1


def test_buffer_has_the_size_that_is_set(tmp_path, start, namespace):
    sources = {"bay1": site.sv(interface="a1")}
    config = site.write_config(tmp_path, sources=sources, overload={"buffer": "40 MB"})
    daemon = rig.launch(start, config, *namespace)
    maps = Path(f"/proc/{daemon.popen.pid}/maps").read_text().splitlines()
    [(first, last)] = [line.split()[0].split("-") for line in maps if "socket:" in line]
    assert 39.8e6 < int(last, 16) - int(first, 16) <= 40e6


def test_absent_interface_is_waited_for_while_the_other_lan_records(tmp_path, start, namespace):
    sources = {"bay1": site.sv(interface=["a1", "c1"]), "bay2": site.sv("MU02", interface="c1")}
    config = site.write_config(tmp_path, sources=sources, record={"pre": "0.1", "post": "0.1"})
    daemon = rig.launch(start, config, *namespace)
    daemon.expect("c1: no such network interface")
    fault, _ = fault_in(3)
    start(*namespace, *publisher("a0", "MU01", "--rate", 4000, "--asdus", 1, *fault))
    assert rig.announced(daemon, 1)[0]["kind"] == "event"
    wait_for(lambda: rig.status(config)["silent"] == ["bay2"])

    site.write_config(tmp_path, sources=sources | {"bay1": site.sv(interface=["a1", "typo"])})
    daemon.expect("the running settings stay. typo: no such network interface")
    site.write_config(tmp_path, sources=sources)
    daemon.expect("is reloaded")

    steps = b"link add c0 type veth peer name c1\nlink set c0 up\nlink set c1 up\n"
    subprocess.run([*namespace, "ip", "-batch", "-"], input=steps, check=True)
    start(*namespace, *publisher("c0", "MU02", "--rate", 4000, "--asdus", 1))
    wait_for(lambda: rig.status(config)["ready"])
    assert "no such" not in str(rig.status(config)["alarms"])
    assert daemon.stop() == 0
