"""A log that nobody reads, or that is read slowly, on the real process."""

import fcntl
import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from recorder.core.errors import RecorderError
from recorder.daemon.systemd import Systemd
from tests import rig, site, wire
from tests.services import wait_for

#: SIGUSR1 has the daemon's own thread write 3,000 lines to the log and as many to its output.
NOISY = """
import logging, signal
from recorder.cli import main
def noise(*_):
    for n in range(3000):
        logging.warning("noise %d %s", n, "x" * 200)
        print("output", "x" * 200)
signal.signal(signal.SIGUSR1, noise)
main()
"""


@contextmanager
def piped(*arguments):
    """Yield a process whose log goes to a small pipe, and the end to read that from."""
    reading, writing = os.pipe()
    fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, 4096)
    command = [str(each) for each in arguments]
    with (
        os.fdopen(reading, "rb", buffering=0) as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=writing) as process,
    ):
        os.close(writing)
        try:
            yield process, log
        finally:
            process.kill()


def status(config):
    with suppress(RecorderError):
        return rig.status(config)


def records(folder):
    return len(list((folder / "records").rglob("*.cff")))


def test_recording_goes_on_while_nobody_reads_and_the_dropped_lines_are_counted(tmp_path):
    config = rig.configure(tmp_path, speed=4)
    with piped(sys.executable, "-c", NOISY, "run", config) as (daemon, log):
        wait_for(lambda: status(config))
        daemon.send_signal(signal.SIGUSR1)
        wait_for(lambda: "log lines are dropped" in str(rig.status(config)["alarms"]))
        before = records(tmp_path)
        wait_for(lambda: records(tmp_path) >= before + 2)
        assert rig.status(config)["log"]["dropped"] > 3000

        text = b""
        while not (note := re.search(rb"(\d+) log lines were dropped here", text[-9000:])):
            text += log.read(4096)
        assert int(note[1]) >= 3000 - text.count(b"noise") > 0

        daemon.send_signal(signal.SIGUSR1)
        daemon.terminate()
        assert daemon.wait(20) == 0


def test_a_closed_pipe_does_not_stop_the_recording(tmp_path):
    config = rig.configure(tmp_path, speed=4)
    with piped(*site.RECORDER, "run", config) as (daemon, log):
        log.close()
        wait_for(lambda: records(tmp_path) >= 2)
        assert rig.status(config)["log"]["dropped"] > 0
        daemon.terminate()
        assert daemon.wait(20) == 0


def test_a_slow_reader_gets_every_line_about_a_capture(tmp_path):
    capture = tmp_path / "bus.pcap"
    faults = [(n + 0.5, n + 0.6, 2000) for n in range(8)]
    capture.write_bytes(wire.pcap(wire.Unit().send(wire.three_phase(9, faults=faults))))
    config = site.write_config(tmp_path, record={"pre": "0.1 s", "post": "0.2 s"})
    with piped(*site.RECORDER, "run", config, "--pcap", capture) as (daemon, log):
        wait_for(lambda: records(tmp_path) == 8)
        time.sleep(2.5)  # longer than a stop would wait
        text = log.readall()
        assert daemon.wait(20) == 0
    assert (text.count(b"INFO record {"), b"dropped here" in text) == (8, False)


def test_ready_is_sent_again_if_systemds_socket_was_full(monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.setblocking(False)
        monkeypatch.setenv("NOTIFY_SOCKET", "@" + manager.getsockname()[1:].decode())
        systemd = Systemd()
        for _ in range(2000):
            systemd.tell("WATCHDOG=1")
        systemd.tell("READY=1")
        with suppress(BlockingIOError):
            while True:
                assert manager.recv(99) == b"WATCHDOG=1"
        systemd.feed_watchdog()
        assert b"READY=1" in manager.recv(99).split()
