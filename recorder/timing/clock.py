"""The host's clock, and what is known of its error."""

import ctypes
import time
from dataclasses import dataclass
from typing import Any, Protocol

from recorder.timing import MILLISECOND, SECOND
from recorder.timing.scale import TimeScale

_STA_UNSYNC = 0x40
_STA_CLOCKERR = 0x1000


@dataclass(frozen=True)
class ClockState:
    """`error_ns` bounds the clock's distance from UTC; None means that nothing is known."""

    error_ns: int | None
    monitor: str
    #: Whether the clock follows a source that is traceable to UTC.
    traceable: bool = False

    def as_json(self) -> dict[str, Any]:
        return {
            "monitor": self.monitor,
            "synchronised": self.error_ns is not None,
            "error": None if self.error_ns is None else self.error_ns / SECOND,
        }


#: The host that made a capture file tells nothing of its clock.
CAPTURING_HOST = ClockState(None, "capture")


@dataclass(frozen=True)
class Instant:
    """One moment by the timer, as the kernel stamps packets, and on the continuous scale."""

    monotonic_ns: int
    unix_ns: int
    time_ns: int


class Clock(Protocol):
    """All that the recorder asks of the operating system about time."""

    scale: TimeScale

    async def open(self) -> None: ...

    async def close(self) -> None: ...

    def now_ns(self) -> int:
        """Return the time on the continuous scale: even through a leap second, but not a step."""

    def monotonic_ns(self) -> int:
        """Return a timer that runs at the clock's pace and is never stepped."""

    def read(self) -> Instant:
        """Return the present. Its three times keep exactly the same distance until one jumps."""

    def state(self) -> ClockState:
        """Return what is known now, without waiting."""


class Timex(ctypes.Structure):
    """The start of `struct timex`, with room for the rest in any of its layouts."""

    _fields_ = (
        ("modes", ctypes.c_uint),
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("esterror", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_char * 256),
    )


def kernel_state(timex: Timex) -> ClockState:
    """Judge an adjtimex reading.

    `maxerror` moves in steps of 500 us and linuxptp writes 0 there whatever the truth, so the
    kernel alone never backs a claim finer than a millisecond.
    """
    if timex.status & (_STA_UNSYNC | _STA_CLOCKERR):
        return ClockState(None, "kernel")
    return ClockState(max(timex.maxerror * 1000, MILLISECOND), "kernel")


class SystemClock:
    """The real clock. It is only ever read: `modes` stays 0."""

    def __init__(self, scale: TimeScale) -> None:
        self.scale = scale
        self._adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)

    async def open(self) -> None:
        """There is nothing to start."""

    async def close(self) -> None:
        """There is nothing to stop."""

    def now_ns(self) -> int:
        return self.scale.from_unix(time.time_ns())

    def monotonic_ns(self) -> int:
        return time.monotonic_ns()

    def read(self) -> Instant:
        unix_ns = time.time_ns()
        return Instant(time.monotonic_ns(), unix_ns, self.scale.from_unix(unix_ns))

    def state(self) -> ClockState:
        timex = Timex()
        if self._adjtimex is None or self._adjtimex(ctypes.byref(timex)) < 0:
            return ClockState(None, "kernel")
        return kernel_state(timex)
