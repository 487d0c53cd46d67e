"""A converter and its driver, whose inputs are a current, the serial number and the publisher."""

import errno
import os

import numpy as np

from recorder.sources.plugin import Driver, Input, Reading, Setup
from tests.simulation import truth
from tests.simulation.link import deliver
from tests.simulation.truth import NEVER, SECOND, Publisher, ns


def settings(source):
    return {"type": source.name}


def trigger(source, version):
    return {"channels": f"{source.name}.IA", "above": 1200 + version}


def publish(scenario, source, life):
    serials = np.arange(int(scenario.length_s * source.rate))
    taken_ns = np.rint(serials * (SECOND / source.rate / (1 + source.ppm / 1e6))).astype(np.int64)
    on = truth.switched_on(scenario, source, life, taken_ns)
    delivery = deliver(scenario, source, life, taken_ns, on)
    return Publisher(
        life.number,
        taken_ns,
        truth.current(scenario, source, life, taken_ns),
        delivery.first_ns,
        delivery.in_order,
        taken_ns,
        np.full(len(serials), NEVER),
        np.full(len(serials), ns(source.delay_s) * (source.timing == "arrival")),
    )


def driver(scenario, source, publisher, clock, absent):
    """Return a driver that tells of a loss by its stamps, by a count, or only as an overrun.

    `absent` is the error by which it asks to be opened again later.
    """
    restarts = scenario.having("restart", source=source.name)
    serials = np.flatnonzero(publisher.arrival_ns < NEVER)
    arrival_ns, taken_ns = publisher.arrival_ns[serials], publisher.taken_ns[serials]
    counts = np.column_stack([publisher.values[serials], serials, 0 * serials + publisher.number])

    publisher.arrival_ns[:], publisher.in_order[:] = NEVER, False  # until the driver is asked

    def unplugged(since_ns):
        return any(ns(m.at_s) <= clock.true_ns and ns(m.end_s) > since_ns for m in restarts)

    class Converter(Driver):
        def open(self, cleanup):
            if unplugged(clock.true_ns):
                raise absent("the converter is not plugged in.")
            self.opened_ns = clock.true_ns
            self.first = self.next = int(taken_ns.searchsorted(clock.true_ns))
            names, limits = ("IA", "serial", "publisher"), (-(2**30), 2**30)
            return Setup(source.rate, [Input(n, limits, unit="A", scale=0.001) for n in names])

        def read(self):
            ends_ns = [ns(m.at_s) for m in restarts if ns(m.at_s) > self.opened_ns]
            stop = int(arrival_ns.searchsorted(min([clock.true_ns, *ends_ns]), "right"))
            rows, self.next = np.arange(self.next, stop), max(stop, self.next)
            for run in np.split(rows, np.flatnonzero(np.diff(serials[rows]) > 1) + 1):
                if len(run):
                    yield self.reading(run)
            if unplugged(self.opened_ns):
                raise OSError(errno.ENODEV, os.strerror(errno.ENODEV))

        def reading(self, run):
            publisher.arrival_ns[serials[run]] = arrival_ns[run]
            publisher.in_order[serials[run]] = True
            lost = int(serials[run[0]] - serials[run[0] - 1] - 1) if run[0] > self.first else 0
            stamps_ns = taken_ns[run] + clock.monotonic_ns() - clock.true_ns
            if source.timing == "stamps":
                return Reading(counts[run], stamps_ns=stamps_ns, taken_ns=stamps_ns[-1])
            if source.timing == "counted":
                return Reading(counts[run], lost=lost, taken_ns=stamps_ns[-1])
            return Reading(counts[run], overrun=lost > 0)

    return Converter
