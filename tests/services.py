"""Real programs to test against, on loopback or in a network namespace of the test's own."""

import json
import os
import pwd
import secrets
import socket
import subprocess
import threading
import time

import pytest

from tests import needs


def wait_for(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return result


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Process:
    """A running program, with its output and errors line by line."""

    def __init__(self, arguments, **options):
        self.popen = subprocess.Popen(
            [str(each) for each in arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **options,
        )
        self.lines = []
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with self.popen.stdout:
            for line in self.popen.stdout:
                self.lines.append(line.rstrip("\n"))

    def expect(self, text, count=1, seconds=20):
        """Wait until `count` lines hold the text, and return all that do."""

        def found():
            return [line for line in list(self.lines) if text in line]

        try:
            wait_for(lambda: len(found()) >= count, seconds)
        except AssertionError:
            pytest.fail(f"no {text!r} in:\n" + "\n".join(self.lines))
        return found()

    def wait(self):
        status = self.popen.wait(60)
        self._reader.join(5)
        return status

    def stop(self):
        self.popen.terminate()
        return self.wait()


@pytest.fixture
def start():
    """Start programs, and end whichever still run when the test is over."""
    started = []

    def launch(*arguments, **options):
        started.append(Process(arguments, **options))
        return started[-1]

    yield launch
    for process in started:
        process.popen.kill()
        process.wait()


@pytest.fixture
def namespace():
    """A network namespace with veth pairs a0-a1 and b0-b1. Yields the prefix of a command in it."""
    needs.root()
    ip, name = needs.program("ip"), f"recorder-test-{secrets.token_hex(4)}"
    if subprocess.run([ip, "netns", "add", name], capture_output=True).returncode:
        pytest.skip("needs the right to make a network namespace")
    try:
        steps = [f"link add {lan}0 type veth peer name {lan}1" for lan in "ab"]
        steps += [f"link set {link} up" for link in ("lo", "a0", "a1", "b0", "b1")]
        subprocess.run([ip, "-n", name, "-batch", "-"], input="\n".join(steps).encode(), check=True)
        yield [ip, "netns", "exec", name]
    finally:
        subprocess.run([ip, "netns", "delete", name], check=True)


class Broker:
    """mosquitto on loopback, with `mosquitto_sub` as the subscriber."""

    def __init__(self, start, folder, prefix=(), settings="allow_anonymous true"):
        self.port = free_port()
        self._start, self._prefix = start, prefix
        self._config = folder / "mosquitto.conf"
        user = pwd.getpwuid(os.geteuid()).pw_name
        self._config.write_text(f"user {user}\nlistener {self.port} 127.0.0.1\n{settings}\n")
        self._programs = needs.program("mosquitto"), needs.program("mosquitto_sub")

    def start(self):
        self.process = self._start(*self._prefix, self._programs[0], "-v", "-c", self._config)
        self.process.expect(" running")
        return self

    def subscribe(self, *options, host="127.0.0.1"):
        before = sum("Sending SUBACK" in line for line in self.process.lines)
        where = ["-h", host, "-p", self.port, "-t", "recorder/#", "-q", 1, "-F", "%t %p"]
        subscriber = self._start(*self._prefix, self._programs[1], *where, *options)
        self.process.expect("Sending SUBACK", before + 1)
        return subscriber


def payloads(subscriber, topic, count=1):
    """Wait for messages on a topic, and return all so far."""
    lines = subscriber.expect(f"{topic} {{", count)
    return [json.loads(line[line.index("{") :]) for line in lines]
