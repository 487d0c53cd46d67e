"""The operating system's clocks. They are only ever read: adjtimex's `modes` stays 0."""

import ctypes
import time
from dataclasses import dataclass

from recorder.core import MILLISECOND
from recorder.timing.monitors.base import Reading

_STA_INS, _STA_DEL, _STA_UNSYNC, _STA_CLOCKERR, _STA_NANO = 0x10, 0x20, 0x40, 0x1000, 0x2000
_STA_PLL = 0x1
_TIME_OOP, _TIME_WAIT = 3, 4
#: What the kernel adds to `maxerror` each second.
_GROWTH_US = 500


class _Timex(ctypes.Structure):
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


@dataclass(frozen=True)
class Discipline:
    """What adjtimex(2) returns, and its fields of the same names."""

    state: int
    status: int
    maxerror: int
    offset: int = 0
    esterror: int = 0

    @property
    def repeating(self) -> bool:
        """True during an inserted second."""
        return self.state == _TIME_OOP


class Kernel:
    """Reads the real clocks. Tests put a simulated one in its place."""

    def __init__(self) -> None:
        self._adjtimex = getattr(ctypes.CDLL(None), "adjtimex", None)

    def unix_ns(self) -> int:
        return time.time_ns()

    def monotonic_ns(self) -> int:
        return time.monotonic_ns()

    def discipline(self) -> Discipline | None:
        timex = _Timex()
        if self._adjtimex is None or (state := self._adjtimex(ctypes.byref(timex))) < 0:
            return None
        return Discipline(state, timex.status, timex.maxerror, timex.offset, timex.esterror)


def kernel_reading(discipline: Discipline | None) -> Reading:
    """Judge what some daemon last told the kernel.

    `maxerror` moves in steps of 500 us, so the kernel alone never backs a claim finer than a
    millisecond.
    """
    if discipline is None:
        return Reading(None, "adjtimex is not permitted. Under systemd, remove ProtectClock")
    status = discipline.status
    leap = 1 if status & _STA_INS else -1 if status & _STA_DEL else 0
    leap = 0 if discipline.state == _TIME_WAIT else leap  # done, and the flag not yet cleared
    if status & (_STA_UNSYNC | _STA_CLOCKERR):
        return Reading(None, "the clock is not synchronised. Run chrony or linuxptp", leap=leap)
    if not _states_distance(discipline):
        detail = (
            "the clock is set by a program that does not state its error, such as "
            "systemd-timesyncd. Run chrony instead"
        )
        return Reading(None, detail, leap=leap)
    unslewed_ns = abs(discipline.offset) * (1 if status & _STA_NANO else 1000)
    error_ns = max(discipline.maxerror * 1000 + unslewed_ns, MILLISECOND)
    return Reading(error_ns, "the clock is marked as synchronised", leap=leap)


def _states_distance(discipline: Discipline) -> bool:
    """Say whether `maxerror` was written as a distance from UTC, and not as a placeholder.

    Program                    maxerror        esterror      STA_PLL
    ntpd, NTPsec               root distance   jitter        set
    chronyd                    root distance   deviation     clear
    systemd-timesyncd          0               0             either
    phc2sys, ptp4l, OpenNTPD   0               not written   clear
    BusyBox ntpd               not written     not written   set

    An `esterror` that is not written is 16 s from the boot, or what an earlier daemon left. In the
    second case the 0 still shows, since it grows to exact multiples of 500 us.
    """
    grown_from_zero = discipline.maxerror % _GROWTH_US == 0 and not discipline.status & _STA_PLL
    return 0 < discipline.esterror < discipline.maxerror and not grown_from_zero
