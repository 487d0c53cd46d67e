"""The host's clock, and what is known of its error."""

import asyncio
import logging
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.core.tasks import supervised_thread
from recorder.timing.continuity import Continuity, Step
from recorder.timing.holdover import Holdover
from recorder.timing.kernel import Kernel, kernel_reading
from recorder.timing.leaps import LeapWatch
from recorder.timing.monitors.base import Monitor, NoAnswer, Reading
from recorder.timing.scale import TimeScale

log = logging.getLogger(__name__)

_ASK_EVERY_S = 2
#: How long the start waits for the daemons' first answers. They take a few milliseconds.
_FIRST_ANSWER_S = 0.25


@dataclass(frozen=True)
class ClockState:
    """`error_ns` bounds the clock's distance from UTC; None means that nothing is known."""

    error_ns: int | None
    monitor: str
    #: Whether the clock follows a source that is traceable to UTC.
    traceable: bool = False
    #: Whether the source is lost, so that the bound is growing.
    holdover: bool = False
    #: What the clock follows, or what is wrong.
    detail: str = ""

    def as_json(self) -> dict[str, Any]:
        return {
            "monitor": self.monitor,
            "synchronised": self.error_ns is not None,
            "error": None if self.error_ns is None else self.error_ns / SECOND,
            "traceable": self.traceable,
            "holdover": self.holdover,
            "detail": self.detail,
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


@dataclass(frozen=True)
class Policy:
    """Which monitors give the clock's error, and what is added to it."""

    monitors: Sequence[Monitor] = ()
    #: Whether the kernel's estimate is used while none of the monitors has seen its daemon.
    automatic: bool = True
    #: A bound that the user states, in place of any monitor.
    fixed_ns: int | None = None
    #: The frequency tolerance that NTP assumes of a clock (RFC 5905).
    drift_ppm: float = 15
    smearing: bool = False


class SystemClock:
    """The real clock. Each daemon is asked from a thread of its own, so nothing here waits."""

    def __init__(
        self,
        scale: TimeScale,
        policy: Policy | None = None,
        alarms: Alarms | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        self.scale = scale
        self._policy = policy = policy or Policy()
        self._alarms, self._kernel = alarms or Alarms(), kernel or Kernel()
        self._continuity = Continuity(self._kernel, scale)
        self._leaps = LeapWatch(scale, policy.smearing)
        self._daemons = {each: Holdover(each.name, policy.drift_ppm) for each in policy.monitors}
        self._lock = threading.RLock()  # never held while a daemon is asked
        self._closed = threading.Event()
        self._steps = 0
        self._last_message: str | None = None

    async def open(self) -> None:
        if self.read().unix_ns >= self.scale.expires_s * SECOND:
            log.warning(
                "clock: the table of leap seconds has expired. Update tzdata. Until then, "
                "leapsec is 3 where no time source rules a leap second out."
            )
        self._closed = threading.Event()
        answered = [threading.Event() for _ in self._daemons]
        for monitor, event in zip(self._daemons, answered, strict=True):
            work = partial(self._keep_asking, monitor, event, self._closed)
            supervised_thread(f"{monitor.name} monitor", work, self._alarms, self._closed).start()
        for _ in range(round(_FIRST_ANSWER_S / 0.005)):
            if all(event.is_set() for event in answered):
                break
            await asyncio.sleep(0.005)

    async def close(self) -> None:
        self._closed.set()

    def now_ns(self) -> int:
        return self.read().time_ns

    def monotonic_ns(self) -> int:
        return self._kernel.monotonic_ns()

    def read(self) -> Instant:
        with self._lock:
            times, step = self._continuity.read()
            if step:
                self._note(step)
            return Instant(*times)

    def state(self) -> ClockState:
        with self._lock:
            now = self.read()
            kernel = kernel_reading(self._kernel.discipline())
            readings = {
                each.name: each.reading(now.monotonic_ns)
                for each in self._daemons.values()
                if not (each.absent and self._policy.automatic)
            }
            flags = {name: reading.leap for name, reading in readings.items()}
            self._leaps.take_warnings(flags, kernel.leap, now.unix_ns)
            state = self._best(readings, kernel)
            caveat = state.error_ns is not None and self._leaps.caveat(now.unix_ns)
            if caveat:
                error_ns = (state.error_ns or 0) + SECOND
                state = replace(state, error_ns=error_ns, traceable=False, detail=caveat)
            # A host with no time daemon at all is a choice, and its records say so.
            chosen = bool(readings) or not self._policy.automatic
            self._report(
                state, bool(caveat) or state.holdover or (chosen and state.error_ns is None)
            )
            return state

    def query(self, monitor: Monitor) -> None:
        """Ask one daemon, and wait for its answer."""
        with self._lock:
            asked, steps = self.read(), self._steps
        if self._leaps.is_near_leap(asked.unix_ns):
            return
        answer: Reading | NoAnswer
        try:
            answer = monitor.ask(asked.unix_ns)
        except NoAnswer as failure:
            answer = failure
        with self._lock:
            self.read()
            if self._steps == steps:  # or else it is not known which clock the answer is about
                self._daemons[monitor].take(answer, asked.monotonic_ns)

    def _keep_asking(
        self, monitor: Monitor, answered: threading.Event, closed: threading.Event
    ) -> None:
        while not closed.is_set():
            try:
                self.query(monitor)
            except Exception:
                with self._lock:
                    failure = NoAnswer("the monitor has failed")
                    self._daemons[monitor].take(failure, self.monotonic_ns())
                raise
            finally:
                answered.set()
            closed.wait(_ASK_EVERY_S)

    def _best(self, readings: dict[str, Reading], kernel: Reading) -> ClockState:
        if self._policy.fixed_ns is not None:
            return ClockState(self._policy.fixed_ns, "fixed", detail="the accuracy is as stated")
        # A daemon knows better than the kernel, which only repeats what a daemon once told it.
        readings = readings or {"kernel": kernel}
        pulled = any(each.pulled for each in self._daemons.values())
        bounds = {
            name: reading.error_ns
            for name, reading in readings.items()
            if reading.error_ns is not None and not (reading.overdue_ns and pulled)
        }
        if not bounds:
            details = "; ".join(reading.detail for reading in readings.values())
            return ClockState(None, " and ".join(readings), detail=details)
        name = min(bounds, key=bounds.__getitem__)
        best = readings[name]
        return ClockState(best.error_ns, name, best.traceable, best.overdue_ns > 0, best.detail)

    def _note(self, step: Step) -> None:
        self._steps += 1
        self._leaps.step(step)
        for daemon in self._daemons.values():
            daemon.step(step.size_ns)
        if step.missed:
            log.warning("clock: the host's clock ran on through a leap second")
        else:
            log.warning("clock: the host's clock was stepped by %+.6f s", step.size_ns / SECOND)

    def _report(self, state: ClockState, is_alarm: bool) -> None:
        condition = "error unknown" if state.error_ns is None else "holdover" * state.holdover
        message = ": ".join(filter(None, (f"clock ({state.monitor})", condition, state.detail)))
        if is_alarm:
            self._alarms.set("clock", f"{message}.".replace("?.", "?"))
        elif message != self._last_message:
            self._alarms.clear("clock")
            log.info("%s", message)
        self._last_message = message
