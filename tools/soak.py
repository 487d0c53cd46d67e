#!/usr/bin/env python3
"""Treats the real daemon badly for some minutes, and reports whether any record suffered.

Needs mosquitto and its clients, and root for the small disk; the simulation needs neither.
All traffic stays on loopback.
"""

import argparse
import hashlib
import json
import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from recorder import comtrade
from recorder.control import ask

Report = tuple[bool, str]
Process = subprocess.Popen[bytes]


def configure(folder: Path, rate_hz: int, period_s: int, speed: object, **more: Any) -> Path:
    """Loop a record whose first channel spikes once, and whose second counts the samples."""
    count = rate_hz * period_s
    raw = np.column_stack([np.arange(count) == count // 2, np.arange(count)]).astype(np.int32)
    analog = (comtrade.AnalogChannel("spike", "A"), comtrade.AnalogChannel("count", "A"))
    rates, start_ns = (comtrade.Rate(rate_hz, count),), 1_700_000_000 * 10**9
    config = comtrade.Config("Soak", "D", analog, (), 50, rates, start_ns, start_ns)
    comtrade.write(comtrade.Record.from_counts(config, raw), folder / "loop.cff")
    settings = {
        "station": "Soak",
        "frequency": 50,
        "clock": "kernel",
        "sources": {"lab": {"type": "replay", "file": "loop.cff", "loop": True, "speed": speed}},
        "triggers": {"spike": {"channels": "lab.spike", "measure": "value", "above": 0.5}},
        "record": {"pre": period_s / 100, "post": min(period_s / 2, 20), "rate_limit": 10**6},
    }
    (folder / "site.yaml").write_text(json.dumps(settings | more))
    return folder / "site.yaml"


@contextmanager
def running(log: Path, *command: object) -> Iterator[Process]:
    with log.open("ab") as out:
        process = subprocess.Popen(list(map(str, command)), stdout=out, stderr=out)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def daemon(config: Path) -> Iterator[Process]:
    log = config.with_name("daemon.log")
    before = log.read_text().count("recording from") if log.exists() else 0
    with running(log, sys.executable, "-m", "recorder", "run", config) as process:
        while log.read_text().count("recording from") == before:
            if process.poll() is not None:
                sys.exit(log.read_text())
            time.sleep(0.01)
        yield process


class Broker:
    """mosquitto, and a subscriber whose session it keeps while it is down."""

    def __init__(self, folder: Path) -> None:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.settings = {"url": f"mqtt://127.0.0.1:{self.port}"}
        self._folder = folder
        lines = [f"listener {self.port} 127.0.0.1", "allow_anonymous true", "user root"]
        lines += ["persistence true", f"persistence_location {folder}/", "max_queued_messages 0"]
        (folder / "mosquitto.conf").write_text("\n".join(lines))

    @contextmanager
    def up(self) -> Iterator[None]:
        folder = self._folder
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        with running(folder / "broker.log", program, "-c", folder / "mosquitto.conf"):
            time.sleep(0.5)
            where = ["-h", "127.0.0.1", "-p", self.port, "-t", "recorder/+/+/record"]
            with running(
                folder / "heard.log", "mosquitto_sub", *where, "-q", 1, "-c", "-i", "soak"
            ):
                time.sleep(0.5)
                yield
                time.sleep(1)

    def heard(self) -> list[dict[str, Any]]:
        lines = (self._folder / "heard.log").read_text().splitlines()
        return [json.loads(line) for line in lines if line.startswith("{")]


def inspect(root: Path, period: int) -> tuple[dict[str, str], int]:
    """Return the digest of each record, and how many are invalid or hold a wrong sample."""
    digests, bad = {}, 0
    for path in root.rglob("*.cff"):
        digests[path.relative_to(root).as_posix()] = hashlib.sha256(path.read_bytes()).hexdigest()
        invalid = any(finding.severity == "error" for finding in comtrade.validate(path))
        bad += invalid or bool((np.diff(comtrade.read(path).raw[:, 1]) % period != 1).any())
    return digests, bad


def kills(folder: Path, times: int) -> Report:
    broker, chance = Broker(folder), random.Random(1)
    config = configure(folder, 4000, 1, 4, mqtt=broker.settings, archive={"every": "2 s"})
    with broker.up():
        for _ in range(times):
            with daemon(config) as process:
                time.sleep(chance.uniform(0, 1))
                process.kill()
        with daemon(config):
            time.sleep(3)
    digests, bad = inspect(folder / "records", 4000)
    heard = {message["file"]: message for message in broker.heard()}
    absent = sum(digests.get(name) != message["sha256"] for name, message in heard.items())
    unheard, leftovers = len(digests.keys() - heard.keys()), len(list(folder.rglob("*.part")))
    recovered = sum("killed" in (message["cut_short"] or "") for message in heard.values())
    numbers = [message["fault_number"] for message in heard.values() if message["kind"] == "event"]
    repeats = len(numbers) - len(set(numbers))
    return bool(recovered) and not (bad or absent or unheard or leftovers or repeats), (
        f"{times} kills: {len(digests)} files ({recovered} recovered), {bad} invalid, {absent} "
        f"announced but absent, {unheard} never announced, {leftovers} unfinished, "
        f"{repeats} fault numbers repeated"
    )


def outage(folder: Path, seconds: int) -> Report:
    broker = Broker(folder)
    with daemon(configure(folder, 4000, 1, 1, mqtt=broker.settings)) as process:
        with broker.up():
            time.sleep(3)
        time.sleep(seconds)
        with broker.up():
            time.sleep(12)
            process.terminate()
            process.wait()
    stored = len(list((folder / "records").rglob("*.cff")))
    numbers = list(dict.fromkeys(message["fault_number"] for message in broker.heard()))
    in_order = numbers == list(range(1, stored + 1))
    text = (
        f"broker down {seconds} s: {len(numbers)} of {stored} messages came, in order: {in_order}"
    )
    return in_order and stored >= seconds, text


def small_disk(folder: Path, seconds: int) -> Report:
    root, storage = folder / "records", {"min_free": 0, "socket": "control.sock"}
    root.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", root], check=True)
    try:
        with daemon(configure(folder, 4000, 1, 1, storage=storage)):
            time.sleep(2)
            with suppress(OSError):
                (root / "ballast").write_bytes(bytes(4 * 2**20))
            time.sleep(seconds)
            alarmed = "No space left" in str(ask(folder / "control.sock", "status")["alarms"])
            (root / "ballast").unlink()
            time.sleep(3)
            cleared = str(root) not in str(ask(folder / "control.sock", "status")["alarms"])
        digests, bad = inspect(root, 4000)
    finally:
        subprocess.run(["umount", root], check=True)
    events = (folder / "daemon.log").read_text().count("INFO trigger {")
    return alarmed and cleared and not bad and len(digests) == events, (
        f"tmpfs full {seconds} s: alarm {alarmed}, cleared {cleared}; "
        f"{len(digests)} files for {events} events, {bad} invalid"
    )


def week(folder: Path, days: int) -> Report:
    """One sample a second, so that days pass in seconds: an event an hour, a file every 10 min."""
    broker, readings = Broker(folder), []
    storage = {"events": {"max_count": 20}, "archive": {"max_count": 100}}
    config = configure(folder, 1, 3600, "max", mqtt=broker.settings, archive={}, storage=storage)
    with broker.up(), daemon(config) as process:
        for day in range(1, days + 1):
            while (
                ask(folder / "records/control.sock", "status")["sources"]["lab"]["frames"]
                < day * 86400
            ):
                time.sleep(0.2)
            status = Path(f"/proc/{process.pid}/status").read_text().split()
            descriptors = len(list(Path(f"/proc/{process.pid}/fd").iterdir()))
            readings.append((int(status[status.index("VmRSS:") + 1]) / 1000, descriptors))
    megabytes, counts = zip(*readings, strict=True)
    # A file may be open for a moment, and SQLite's page cache fills up to 2 MB.
    flat = max(megabytes) - megabytes[0] < 4 and max(counts) - counts[0] <= 4
    return flat, (
        f"{days} simulated days, {len(broker.heard())} records: MB by day "
        f"{' '.join(f'{each:.1f}' for each in megabytes)}; descriptors {' '.join(map(str, counts))}"
    )


def simulation(_folder: Path, runs: int) -> Report:
    """Run the seeded simulation of docs/testing.md, in one process for each processor."""
    options = ["--runs", str(runs), "--processes", str(len(os.sched_getaffinity(0)))]
    command = [sys.executable, "-m", "tests.simulation", "0", *options]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, text=True)
    *reports, total = done.stdout.strip().split("\n\n")
    return done.returncode == 0, "\n\n".join([total, *reports])


TRIALS: dict[str, tuple[Callable[[Path, int], Report], int]] = {
    "kills": (kills, 200),
    "outage": (outage, 60),
    "disk": (small_disk, 10),
    "week": (week, 7),
    "simulation": (simulation, 10_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, (_, size) in TRIALS.items():
        parser.add_argument(f"--{name}", type=int, default=size, help=f"default {size}; 0 skips it")
    parser.add_argument("--only", choices=TRIALS, help="run one trial, and skip the others")
    sizes, passed = vars(parser.parse_args()), True
    for name, (trial, _) in TRIALS.items():
        if sizes[name] and sizes["only"] in (None, name):
            with tempfile.TemporaryDirectory() as folder:
                good, text = trial(Path(folder), sizes[name])
            print(f"{'ok  ' if good else 'FAIL'} {text}", flush=True)
            passed &= good
    sys.exit(not passed)


if __name__ == "__main__":
    main()
