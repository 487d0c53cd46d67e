"""Runs the real daemon in simulated time. No other file here touches the recorder's internals.

Stand-ins take the place of the host's clock, the kernel's packet ring, the UDP socket and the
pause between polls. The control socket and the fault summary are left out.
"""

import asyncio
import logging
import os
import socket
from bisect import bisect_right
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field
from random import Random
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from recorder import sources
from recorder.config.load import load
from recorder.core.worker import Worker
from recorder.daemon import service
from recorder.daemon.reload import Reloader
from recorder.protocols.net.ethernet import unwrap
from recorder.sources.adc.driver import NotYet
from recorder.sources.bus.shedding import Fill
from recorder.timing.clock import ClockState
from tests.simulated_clock import SimulatedClock
from tests.simulation import adc, pmu, site
from tests.simulation.truth import EPOCH_NS, SECOND, Host, ns

_RELOADS = ("reload source", "reload trigger", "reload other")
#: More turns of the event loop than a reload takes, once nothing holds it up.
_TURNS = 50


@dataclass
class Alarm:
    key: str
    text: str
    from_ns: int
    until_ns: int


@dataclass
class Conduct:
    """What the recorder did, other than write files."""

    alarms: list[Alarm] = field(default_factory=list)
    #: When it started and stopped, for each time that it ran.
    runs_ns: list[tuple[int, int]] = field(default_factory=list)


class _Clock(SimulatedClock):
    def __init__(self, host):
        super().__init__()
        self.host, self.true_ns = host, 0
        self.step(host.error_ns(0))
        self.go_to(0)

    def go_to(self, true_ns):
        self.advance(true_ns - self.true_ns)
        self.step(self.host.error_ns(true_ns) - self.host.error_ns(self.true_ns))
        self.true_ns, bound_ns = true_ns, self.host.bound_ns(true_ns)
        self.known = ClockState(bound_ns, "simulated", traceable=bound_ns is not None)


class _Queue:
    """The arrivals from the moment it is made. Each is a tuple that begins with its time."""

    def __init__(self, arrivals, clock):
        self._arrivals, self._clock = arrivals, clock
        self._next = bisect_right(arrivals, clock.true_ns, key=lambda each: each[0])

    def take(self, most=None):
        stop = bisect_right(self._arrivals, self._clock.true_ns, key=lambda each: each[0])
        taken = self._arrivals[self._next : stop][:most]
        self._next += len(taken)
        return taken


class _Ring(_Queue):
    interface, dropped, backlog, fill = "eth1", 0, False, Fill()

    def read(self):
        taken = self.take()
        times_ns = np.array([time_ns for time_ns, _, _ in taken], np.int64)
        lengths = np.array([len(frame) for _, frame, _ in taken], np.int64)
        buffer = np.frombuffer(b"".join(frame for _, frame, _ in taken) + bytes(64), np.uint8)
        stamps_ns = EPOCH_NS + times_ns + self._clock.host.error_ns(times_ns)
        return unwrap(buffer, lengths.cumsum() - lengths, lengths, stamps_ns)

    def unread(self):
        return 0

    def longest_pause_s(self, _streams):
        return 1

    def __getattr__(self, _name):
        return lambda *_, **__: None


class _Socket:
    def __init__(self, ports, clock):
        self._ports, self._clock = ports, clock

    def bind(self, address):
        self._queue = _Queue(self._ports[address[1]], self._clock)

    def recvfrom(self, _size):
        for _, frame, number in self._queue.take(1):
            return frame, (f"192.0.2.{number}", 4713)
        raise BlockingIOError

    def __getattr__(self, _name):
        return lambda *_: None


class _AtOnce(Worker):
    """Opens a converter without a thread, which simulated time would outrun."""

    def submit(self, work, *arguments):
        done = Future()
        try:
            done.set_result(work(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done


class _NoControl:
    def __init__(self, *_, **__):
        pass

    async def open(self):
        pass

    close = open


class _Log(logging.Handler):
    """Takes the log's warning of a trigger that is true from the start as an alarm."""

    def __init__(self, clock, conduct):
        super().__init__(logging.WARNING)
        self._clock, self._conduct = clock, conduct

    def emit(self, record):
        if "true from the start" in (text := record.getMessage()):
            now_ns = self._clock.true_ns
            self._conduct.alarms.append(Alarm("true at start", text, now_ns, now_ns))


class _Daemon(service.Daemon):
    def __init__(self, scenario, path, clock, until_ns, conduct):
        self.scenario, self.path, self.clock, self.conduct = scenario, path, clock, conduct
        self.until_ns, self.jitter = until_ns, Random(scenario.seed)
        self.raised, self.reload = {}, None
        super().__init__(self.configured(), None, clock)
        self.store.events.analyser = None
        self.raise_alarm, self.alarms.set = self.alarms.set, self.note_alarm

    def note_alarm(self, key, text, *more, **options):
        """See also those that are cleared again before the next poll."""
        if (key, text) not in self.raised:
            self.conduct.alarms.append(Alarm(key, text, self.clock.true_ns, self.clock.true_ns))
        self.raise_alarm(key, text, *more, **options)

    def configured(self):
        self.configured_ns = self.clock.true_ns
        self.path.write_text(site.configuration(self.scenario, self.configured_ns))
        return load(self.path, sources.source_types())

    async def _pause(self):
        scenario, now_ns = self.scenario, self.clock.true_ns
        if scenario.limits.max_count:
            self.wait_for_storage()
        self.note_alarms()
        await self.follow_reloads()
        pause_s = 0.005 if self.pipeline.has_backlog else service._pause_s(self.pipeline)
        next_ns = now_ns + ns(pause_s + self.jitter.uniform(0, 0.002))
        for busy in sorted(scenario.having("busy"), key=lambda m: m.at_s):
            next_ns = ns(busy.end_s) if ns(busy.at_s) <= next_ns < ns(busy.end_s) else next_ns
        self.clock.go_to(min(next_ns, self.until_ns))
        if next_ns >= self.until_ns:
            self.stop()
            if self.reload:
                self.reload.cancel()
        await asyncio.sleep(0)

    async def follow_reloads(self):
        """Give a reload, which may be waiting for a record to end, its turns of the event loop."""
        saved_ns = [ns(mishap.at_s) for mishap in self.scenario.having(*_RELOADS)]
        if not self.reload and any(self.configured_ns < t <= self.clock.true_ns for t in saved_ns):
            reloader = Reloader(self.path, load, self.alarms)
            self.reload = asyncio.create_task(self._change(self.configured(), reloader))
        for _ in range(_TURNS if self.reload else 0):
            await asyncio.sleep(0)
        if self.reload and self.reload.done():
            self.reload = self.reload.result()

    def wait_for_storage(self):
        """Let the storage's threads catch up, so that their alarms come at the right time."""
        while self.store.alive and not self.store.settled:
            os.sched_yield()
        self.store.catalogue_worker.surveyed.wait(10)

    def note_alarms(self):
        now_ns, before, self.raised = self.clock.true_ns, self.raised, {}
        for key, (text, *_) in self.alarms._raised.copy().items():
            if self.alarms.stands(key):
                if (key, text) not in before:
                    before[key, text] = Alarm(key, text, now_ns, now_ns)
                    self.conduct.alarms.append(before[key, text])
                self.raised[key, text] = before[key, text]
        for alarm in before.values():
            alarm.until_ns = now_ns


def _stand_ins(scenario, publishers, clock):
    def arrivals(*chosen):
        units = [unit for source in chosen for unit in publishers[source.name]]
        found = [(time_ns, frame, u.number) for u in units for time_ns, frame in u.frames]
        return sorted(found, key=lambda each: each[0])

    def of_kind(*kinds):
        return [source for source in scenario.sources if source.kind in kinds]

    bus = arrivals(*of_kind("sv", "goose"))
    ports = {pmu.port(source): arrivals(source) for source in of_kind("pmu")}
    drivers = {
        s.name: adc.driver(scenario, s, *publishers[s.name], clock, NotYet) for s in of_kind("adc")
    }
    sockets = SimpleNamespace(**vars(socket) | {"socket": lambda *_: _Socket(ports, clock)})
    timer = SimpleNamespace(monotonic=lambda: clock.monotonic_ns() / SECOND)
    built_in = sources._source_class
    return [
        patch("recorder.sources.bus.network.PacketRing", lambda *_, **__: _Ring(bus, clock)),
        patch("recorder.sources.pmu.listen.socket", sockets),
        patch.dict(sources._TYPES, drivers),
        patch.object(sources, "_source_class", lambda kind: drivers.get(kind) or built_in(kind)),
        patch("recorder.sources.adc.source.Worker", _AtOnce),
        patch("recorder.daemon.pipeline._LOOK_S", 0),
        patch("recorder.core.alarms.time", timer),
        patch("os.fsync", lambda _: None),
        patch.object(service, "ControlServer", _NoControl),
    ]


def record(scenario, publishers, folder):
    """Run the recorder through a scenario. Its files are then under `folder`."""
    clock, conduct, end_ns = _Clock(Host(scenario)), Conduct(), ns(scenario.length_s)
    stops = sorted((ns(m.at_s), ns(m.end_s)) for m in scenario.having("recorder restart"))
    log = logging.getLogger("recorder")
    with ExitStack() as stack:
        handlers = [*log.handlers, _Log(clock, conduct)]
        stack.enter_context(patch.multiple(log, handlers=handlers, propagate=False))
        for stand_in in _stand_ins(scenario, publishers, clock):
            stack.enter_context(stand_in)
        for stop_ns, start_ns in [*stops, (end_ns, end_ns)]:
            if clock.true_ns < (stop_ns := min(stop_ns, end_ns)):
                conduct.runs_ns.append((clock.true_ns, stop_ns))
                daemon = _Daemon(scenario, folder / "site.yaml", clock, stop_ns, conduct)
                asyncio.run(daemon.run())
                daemon.note_alarms()
            clock.go_to(max(start_ns, clock.true_ns))
    return conduct
