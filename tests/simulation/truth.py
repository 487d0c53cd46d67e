"""What really happened: the host's clock, and every sample that each publisher took.

Times are true nanoseconds since the run began, which was at the Unix time `EPOCH_NS`.
"""

from dataclasses import dataclass, field

import numpy as np

from tests.wire import SECOND, T0

EPOCH_NS = T0 * SECOND
NEVER = 2**62
#: The host's error, and the bound that it states, before anything is stepped.
_HOSTS = {"ptp": (30_000, 100_000), "ntp": (-3_000_000, 8_000_000), "unknown": (130_000_000, None)}


def ns(seconds):
    return round(seconds * SECOND)


def during(times_ns, event):
    return (times_ns >= ns(event.at_s)) & (times_ns < ns(event.at_s + event.for_s))


class Host:
    """The host's clock. It may be wrong, but is never further out than the bound that it states."""

    def __init__(self, scenario):
        self._error_ns, self._bound_ns = _HOSTS[scenario.host]
        self._steps = scenario.having("host corrected", "host set")

    def _stepped_ns(self, times_ns):
        return sum(
            ns(step.size) * ((times_ns >= ns(step.at_s)) - 1 * (step.kind == "host corrected"))
            for step in self._steps
        )

    def error_ns(self, times_ns):
        return 0 * times_ns + self._error_ns + self._stepped_ns(times_ns)

    def bound_ns(self, time_ns):
        return self._bound_ns and self._bound_ns + abs(self._stepped_ns(time_ns))


@dataclass
class Publisher:
    """One unit. Each array has an entry for each serial number; a GOOSE state is one sample."""

    number: int
    taken_ns: np.ndarray
    #: The signal, which goes on the wire with the serial number and the publisher's number.
    values: np.ndarray
    #: When each sample first reached the host, or NEVER.
    arrival_ns: np.ndarray
    #: False where the sample was overtaken by so much that a receiver may have given it up.
    in_order: np.ndarray
    #: The time that the publisher gave each sample, and the error that it admitted, or NEVER.
    stated_ns: np.ndarray
    admitted_ns: np.ndarray
    #: The delay that nothing on the wire shows, for a sample that is timed by its arrival.
    unseen_ns: np.ndarray
    #: Pairs of an arrival time and a frame.
    frames: list = field(default_factory=list)
    is_twin: bool = False


@dataclass(frozen=True)
class Life:
    """When one of a source's units is switched on."""

    number: int
    from_ns: int
    until_ns: int
    is_twin: bool = False


def lives(scenario, source):
    """Return the first unit, those that replace it, and the twins, which see no fault."""
    found, from_ns = [], 0
    for change in sorted(scenario.having("replacement", source=source.name), key=lambda m: m.at_s):
        found.append(Life(len(found) + 1, from_ns, ns(change.at_s)))
        from_ns = max(from_ns, ns(change.end_s))
    found.append(Life(len(found) + 1, from_ns, NEVER))
    for twin in scenario.having("twin", source=source.name):
        found.append(Life(len(found) + 1, ns(twin.at_s), ns(twin.end_s), is_twin=True))
    return found


def own_mishaps(scenario, source, life, *kinds):
    """Return the mishaps of these kinds that befall a unit, in order. None befalls a twin."""
    found = [] if life.is_twin else scenario.having(*kinds, source=source.name)
    return sorted((m for m in found if ns(m.at_s) >= life.from_ns), key=lambda m: m.at_s)


def switched_on(scenario, source, life, times_ns):
    on = (times_ns >= life.from_ns) & (times_ns < life.until_ns)
    for restart in own_mishaps(scenario, source, life, "restart"):
        on &= ~during(times_ns, restart)
    return on


def faulted(scenario, source, life, times_ns):
    found = np.zeros(len(times_ns), bool)
    for fault in () if life.is_twin else scenario.faults:
        if fault.source == source.name:
            found |= during(times_ns, fault)
    return found


def current(scenario, source, life, times_ns):
    """Return milliamperes: 100 A of load, and 3 kA in a fault."""
    amps = np.where(faulted(scenario, source, life, times_ns), 3000, 100)
    return np.rint(amps * 1000 * 2**0.5 * np.sin(2 * np.pi * 50 * times_ns / SECOND)).astype(int)
