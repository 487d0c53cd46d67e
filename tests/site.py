"""Runs the recorder as a user does, and opens its records with the independent `comtrade`."""

import asyncio
import subprocess
import sys
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from pathlib import Path

import comtrade
import numpy as np
import yaml

from recorder.config.load import load
from recorder.daemon import Daemon
from recorder.sources import source_types
from tests import wire

RECORDER = [sys.executable, "-m", "recorder"]
OVERCURRENT = {"overcurrent": {"channels": "*.I[ABC]", "above": "500 A"}}


def sv(sv_id="MU01", **more):
    return {"type": "sv", "interface": "eth1", "sv_id": sv_id, **more}


def write_config(folder, **settings):
    base = {"station": "Yard", "device": "REC1", "frequency": 50, "timezone": "UTC"}
    base |= {"clock": "kernel"}  # never a time daemon that the test did not start
    base |= {"sources": {"bay1": sv()}, "triggers": OVERCURRENT}
    path = folder / "site.yaml"
    path.write_text(yaml.safe_dump(base | settings, sort_keys=False, allow_unicode=True), "utf-8")
    return path


def command(*arguments, **options):
    arguments = [*RECORDER, *map(str, arguments)]
    return subprocess.run(arguments, capture_output=True, text=True, timeout=120, **options)


@dataclass
class Opened:
    """A record as the PyPI reader sees it."""

    path: Path
    message: dict | None = None

    @cached_property
    def file(self):
        options = {"use_double_precision": True, "use_numpy_arrays": True, "ignore_warnings": True}
        return comtrade.load(str(self.path), **options)

    @cached_property
    def counts(self):
        """A row for each sample; NaN where it is missing."""
        channels = zip(self.file.analog, self.file.cfg.analog_channels, strict=True)
        return np.column_stack([np.rint((values - c.b) / c.a) for values, c in channels])

    @property
    def inf(self):
        return dict(line.split("=", 1) for line in self.file.inf.splitlines() if "=" in line)

    @property
    def tmq_code(self):
        return self.file.cfg._tmq_code

    def status(self, name):
        return np.asarray(self.file.status[self.file.status_channel_ids.index(name)], bool)

    def sample_at(self, stamp, second=wire.T0):
        """Return which sample, counted from `second`, a stamp in UTC falls on."""
        elapsed = stamp.replace(tzinfo=UTC) - datetime.fromtimestamp(second, UTC)
        samples = elapsed / timedelta(seconds=1) * self.file.cfg.sample_rates[0][0]
        assert abs(samples - round(samples)) < 0.01
        return round(samples)

    @property
    def first(self):
        return self.sample_at(self.file.start_timestamp)

    @property
    def trigger(self):
        return self.sample_at(self.file.trigger_timestamp)


@dataclass
class Outcome:
    records: list[Opened]
    status: dict
    messages: list[tuple[str, dict]]


def run(config, capture=None, duration_ns=None, clock=None):
    """Run the daemon in this process until its input ends."""
    settings = load(config, source_types())
    daemon, messages = Daemon(settings, capture, clock), []
    daemon.notifier.listeners.append(lambda *message: messages.append(message))
    asyncio.run(daemon.run(duration_ns))
    found = [Opened(settings.storage.path / m["file"], m) for t, m in messages if t == "record"]
    return Outcome(found, daemon.status(), messages)


def record(folder, packets, **settings):
    """Run the daemon on a capture of these packets."""
    capture = folder / "bus.pcap"
    capture.write_bytes(wire.pcap(packets))
    return run(write_config(folder, **settings), capture)
