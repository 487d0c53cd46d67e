"""A simulated Linux host under the real `SystemClock`: its kernel, time daemons and packet ring."""

from bisect import bisect_right
from dataclasses import replace

from recorder.core.alarms import Alarms
from recorder.sources.bus.shedding import Fill
from recorder.timing.clock import Policy, SystemClock
from recorder.timing.kernel import Discipline
from recorder.timing.monitors.base import NoAnswer
from recorder.timing.scale import Leap, TimeScale, installed_time_scale
from tests import wire
from tests.parsing import parse_capture
from tests.wire import SECOND, T0

US, MS = 10**3, 10**6
HOUR = 3600 * SECOND
NEW_YEAR_2017 = 1_483_228_800  # the midnight after the last leap second so far
JULY_2031 = 1_940_630_400  # a midnight that no table of today speaks of

# <linux/timex.h>
STA_INS, STA_DEL, STA_UNSYNC, STA_NANO = 0x10, 0x20, 0x40, 0x2000
TIME_OK, TIME_INS, TIME_OOP, TIME_WAIT, TIME_ERROR = 0, 1, 3, 4, 5
UNSYNCHRONISED = Discipline(TIME_ERROR, STA_UNSYNC, 16_000_000)


def table(*leaps, expires_s=NEW_YEAR_2017 + 10**7):
    """Return a table with the leap second of 2016, and any others."""
    return TimeScale([Leap(NEW_YEAR_2017, 1), *leaps], expires_s)


class SimulatedKernel:
    """`jumps` are (elapsed, size) pairs: the steps and leaps that Unix time will make."""

    def __init__(self, unix_s=T0, jumps=(), status=UNSYNCHRONISED):
        self.elapsed_ns = 0
        self.jumps = list(jumps)
        self.status = status
        self._start_ns = round(unix_s * 1000) * MS

    def stamp(self, elapsed_ns):
        jumped_ns = sum(size_ns for at_ns, size_ns in self.jumps if at_ns <= elapsed_ns)
        return self._start_ns + elapsed_ns + jumped_ns

    def step(self, size_ns):
        self.jumps.append((self.elapsed_ns, size_ns))

    def unix_ns(self):
        return self.stamp(self.elapsed_ns)

    def monotonic_ns(self):
        return 77 * SECOND + self.elapsed_ns

    def discipline(self):
        return self.status


class ScriptedDaemon:
    """Gives `answer`, each time from a new measurement unless `measuring` is false."""

    def __init__(self, answer, name="chrony"):
        self.answer, self.name = answer, name
        self.measuring = True
        self._measurements = 0

    def ask(self, unix_ns):
        if isinstance(self.answer, NoAnswer):
            raise self.answer
        self._measurements += self.measuring
        return replace(self.answer, measurement=self._measurements)


class Host:
    def __init__(self, *daemons, kernel=None, scale=None, **policy):
        self.kernel, self.alarms = kernel or SimulatedKernel(), Alarms()
        self.scale = scale or installed_time_scale()
        self.clock = SystemClock(self.scale, Policy(daemons, **policy), self.alarms, self.kernel)
        self._daemons = daemons
        self.wait(0)

    def wait(self, ns):
        """Let time pass, ask the daemons, and return the clock's state."""
        self.kernel.elapsed_ns += ns
        for daemon in self._daemons:
            self.clock.query(daemon)
        return self.clock.state()


class SimulatedRing:
    """Each read takes 60 ms, and returns the frames that are 25 ms old, as the kernel's ring does.

    `packets` are (elapsed, frame) pairs. `on_read` is given the time, and whether all are read.
    """

    dropped, backlog, fill, interface = 0, False, Fill(), "eth1"

    def __init__(self, kernel, packets, on_read):
        self._kernel, self._on_read = kernel, on_read
        self._times_ns = [time_ns for time_ns, _ in packets]
        stamped = wire.pcap((kernel.stamp(time_ns), frame) for time_ns, frame in packets)
        [self._frames] = parse_capture(stamped)
        self._next = 0

    def read(self):
        self._kernel.elapsed_ns += 60 * MS
        start = self._next
        self._next = bisect_right(self._times_ns, self._kernel.elapsed_ns - 25 * MS)
        self._on_read(self._kernel.elapsed_ns, self._next == len(self._times_ns))
        return self._frames[start : self._next]

    def longest_pause_s(self, streams):
        return 1

    def unread(self):
        return 0

    def release(self):
        pass

    def select(self, selection):
        pass

    def check_link(self):
        return None

    def close(self):
        pass
