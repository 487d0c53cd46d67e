"""A converter with a crystal of its own, and the whole recorder running on it in simulated time."""

import asyncio
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from unittest.mock import patch

import numpy as np

from recorder.config.load import load
from recorder.core.worker import Worker
from recorder.daemon import Daemon
from recorder.sources import source_types
from tests import site
from tests.simulated_clock import SimulatedClock

SECOND, MS = 10**9, 10**6
#: Between the peaks of the load and of the fault, in counts.
THRESHOLD = 1000


def ns(seconds):
    return round(seconds * SECOND)


@dataclass
class Converter:
    """Gives a current that faults at `fault_s` by the host's timer, and a ramp to count by."""

    clock: SimulatedClock = field(default_factory=SimulatedClock)
    rate: float = 4000
    ppm: float = 50
    fault_s: float = 3.0

    def __post_init__(self):
        self.zero = self.clock.read()
        self.true_rate = Fraction(self.rate) * (1 + Fraction(self.ppm) / 10**6)
        self.fault = int(self.fault_s * self.true_rate)

    @property
    def elapsed_s(self):
        return (self.clock.monotonic_ns() - self.zero.monotonic_ns) / SECOND

    def taken(self, ago_ns=0):
        """Return how many samples have been taken so far."""
        elapsed_ns = self.clock.monotonic_ns() - ago_ns - self.zero.monotonic_ns
        return max(int(elapsed_ns * self.true_rate / SECOND) + 1, 0)

    def timer_ns(self, n):
        return self.zero.monotonic_ns + np.rint(n * float(SECOND / self.true_rate)).astype(np.int64)

    def counts(self, start, stop):
        n = np.arange(start, stop)
        peak = np.where((n >= self.fault) & (n < self.fault + self.rate / 10), 1900, 300)
        cycles = (n - self.fault) * float(50 / self.true_rate)
        current = peak * np.cos((2 * np.pi * (cycles - np.floor(cycles))).astype(np.float32))
        return np.column_stack([np.rint(current).astype(np.int64), n % 1999])

    @property
    def fault_ns(self):
        """When the first sample of the fault was taken, on the continuous scale."""
        return self.zero.time_ns + int(self.fault * SECOND / self.true_rate)

    def check(self, record, offset=0, lost=(), within=0):
        """Hold a record against what was sent, less the run of samples that was `lost`.

        The gap that stands for those may be `within` some samples of their number.
        """
        missing = np.flatnonzero(np.isnan(record.counts).all(axis=1))
        assert abs(len(missing) - len(lost)) <= within
        assert not len(missing) or missing[-1] - missing[0] == len(missing) - 1
        rows = np.setdiff1d(np.arange(len(record.counts)), missing)
        # The trigger is after any gap, so the rows before one are counted back across it.
        numbers = self.fault - trigger_row(record) + rows
        if len(missing):
            numbers[rows < missing[0]] += len(missing) - len(lost)
            assert numbers[missing[0]] == lost[-1] + 1
        sent = self.counts(numbers[0], numbers[-1] + 1)[numbers - numbers[0]] + offset
        assert np.array_equal(record.counts[rows], sent)

    def trigger_error_ns(self, record, stepped_ns=0):
        written_ns = unix_ns(record.message["trigger"])
        return abs(written_ns - self.clock.scale.to_unix(self.fault_ns + stepped_ns))


def unix_ns(iso):
    moment = datetime.fromisoformat(iso)
    return int(moment.replace(microsecond=0).timestamp()) * SECOND + moment.microsecond * 1000


def trigger_row(record):
    return int(record.inf["Trigger_Sample"]) - 1


def written_rate(record):
    return record.file.cfg.sample_rates[0][0]


def promised_ns(record):
    """Return the bound that the record's tmq_code states (C37.111-2013, 7.4.12)."""
    code = int(record.message["tmq_code"], 16)
    assert 1 <= code <= 0xB
    return 10 ** (code - 1)


def settings(folder, source, above=THRESHOLD, **more):
    triggers = {"fault": {"channels": "adc.IA", "measure": "value", "above": above}}
    more = {"triggers": triggers} | more
    more["record"] = {"retrigger": False} | more.get("record", {})
    return site.write_config(folder, sources={"adc": source}, **more)


class Bench:
    """The daemon, with time passing only between its polls, when `between` is called too."""

    def __init__(self, config, clock, between=lambda: None):
        self._workers = []
        with self._noting_workers():
            self._daemon = Daemon(load(config, source_types()), None, clock)
        self._clock, self._between = clock, between
        self._jitter = np.random.default_rng(5)
        self.poll_ns = 60 * MS
        self.states, self.alarms_seen = [], set()
        self.status = self._daemon.status

    def _noting_workers(self):
        def make(name):
            self._workers.append(Worker(name))
            return self._workers[-1]

        return patch("recorder.sources.adc.source.Worker", make)

    def _pass_time(self):
        source = self._daemon.pipeline.sources["adc"]
        self.alarms_seen.update(self._daemon.alarms.messages())
        if [state := source.status()["state"]] != self.states[-1:]:
            self.states.append(state)
        # A device is closed and opened on another thread, which simulated time must not outrun.
        if state == "retrying":
            self._workers[-1].submit(int).result()
        self._clock.advance(self.poll_ns + int(self._jitter.integers(2 * MS)))
        self._between()

    def record(self, seconds):
        daemon, messages = self._daemon, []
        daemon.notifier.listeners.append(lambda *message: messages.append(message))
        step = daemon.pipeline.step

        def step_and_wait():
            orders = step()
            self._pass_time()
            return orders

        daemon.pipeline.step = step_and_wait
        with patch("recorder.daemon.service._pause_s", return_value=0), self._noting_workers():
            asyncio.run(daemon.run(ns(seconds)))
        root = daemon.settings.storage.path
        return [site.Opened(root / m["file"], m) for topic, m in messages if topic == "record"]

    @property
    def source(self):
        return self.status()["sources"]["adc"]
