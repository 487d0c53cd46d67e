"""A `Clock` that moves only when a test moves it."""

from recorder.timing.clock import ClockState, Instant
from recorder.timing.scale import installed_time_scale
from tests.wire import SECOND, T0

WITHIN_100_US = ClockState(100_000, "simulated", traceable=True)
UNKNOWN = ClockState(None, "simulated")


class SimulatedClock:
    """Starts at the Unix second `unix_s`. Assign to `known` to change what `state` returns.

    It passes through the leap seconds of its scale as Linux does: `unix_ns` repeats or skips a
    second, and `now_ns` runs on.
    """

    def __init__(self, unix_s=T0, state=WITHIN_100_US, scale=None):
        self.scale = scale or installed_time_scale()
        self.known = state
        self._time_ns = self.scale.from_unix(round(unix_s * SECOND))
        self._monotonic_ns = 1000 * SECOND

    def advance(self, ns):
        """Let time pass."""
        self._time_ns += ns
        self._monotonic_ns += ns

    def step(self, ns):
        """Set the clock forwards or back, while no time passes."""
        self._time_ns += ns

    async def open(self):
        pass

    async def close(self):
        pass

    def now_ns(self):
        return self._time_ns

    def monotonic_ns(self):
        return self._monotonic_ns

    def unix_ns(self):
        """Return what the kernel would stamp a packet with."""
        return self.scale.to_unix(self._time_ns)

    def read(self):
        return Instant(self._monotonic_ns, self.unix_ns(), self._time_ns)

    def state(self):
        return self.known
