"""Keeps the daemon's background work alive: whatever dies is an alarm, and is started again.

The work is a function that runs until it is told to stop. It must be safe to call again after it
has raised. The pause before a restart doubles up to a minute, and the alarm stands until the work
has run for a minute without failing.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable

from recorder.core.alarms import Alarms

log = logging.getLogger(__name__)

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 60.0
_HEALTHY_S = 60.0


class _Restarts:
    def __init__(self, name: str, alarms: Alarms) -> None:
        self._name, self._alarms = name, alarms
        self._pause_s = _FIRST_PAUSE_S
        self._failed_s = -_HEALTHY_S - _LONGEST_PAUSE_S

    def failed(self, error: Exception) -> float:
        """Raise the alarm, and return how long to wait before the next start."""
        if time.monotonic() - self._failed_s > self._pause_s + _HEALTHY_S:
            self._pause_s = _FIRST_PAUSE_S
            log.error("%s failed", self._name, exc_info=error)
        else:
            self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._failed_s = time.monotonic()
        self._alarms.set(
            f"task.{self._name}",
            f"{self._name} failed, and is started again ({type(error).__name__}: {error})",
            for_s=self._pause_s + _HEALTHY_S,
        )
        return self._pause_s


def supervised_task(
    name: str, work: Callable[[], Awaitable[None]], alarms: Alarms
) -> asyncio.Task[None]:
    """Start `work` as a task that ends only when it returns or is cancelled."""

    async def run() -> None:
        restarts = _Restarts(name, alarms)
        while True:
            try:
                return await work()
            except Exception as error:
                await asyncio.sleep(restarts.failed(error))

    return asyncio.create_task(run(), name=name)


def supervised_thread(
    name: str, work: Callable[[], None], alarms: Alarms, stopping: threading.Event
) -> threading.Thread:
    """Return a thread, not yet started, that runs `work` until it returns or `stopping` is set."""

    def run() -> None:
        restarts = _Restarts(name, alarms)
        while True:
            try:
                return work()
            except Exception as error:
                if stopping.wait(restarts.failed(error)):
                    return None

    return threading.Thread(target=run, name=name, daemon=True)
