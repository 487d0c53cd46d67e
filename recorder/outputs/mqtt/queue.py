"""What waits for one topic, and which of it the broker has refused."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from itertools import count
from math import inf

from recorder.core.alarms import Alarms
from recorder.outputs.mqtt.connection import NoConnectionError, RefusedError
from recorder.outputs.retries import Refusals

MOST_QUEUED = 10_000
_LAST_PAUSE_S = 10.0
#: A message that costs the connection is offered again less often than one that is just refused.
_FIRST_HOLD_S, _LAST_HOLD_S = 0.5, 60.0


class _Disconnections:
    """Tells a broker that refuses a packet by disconnecting from a connection that just broke.

    A packet counts as refused once the connection has ended twice running while it awaited its
    answer. Others of that topic that were refused before, and are no smaller, then wait a while.
    """

    def __init__(self) -> None:
        self._suspect: int | None = None
        self._size, self._until_s, self._hold_s = 0, -inf, _FIRST_HOLD_S
        self.reason = ""

    def ended(self, number: int, size: int, error: NoConnectionError, repeat: bool) -> bool:
        """Note that the connection ended on this packet, and return whether that is a refusal."""
        if not repeat and self._suspect != number:
            self._suspect = number
            return False
        self._hold_s = min(2 * self._hold_s, _LAST_HOLD_S)
        self._size, self._until_s = size, time.monotonic() + self._hold_s
        cause = error if error.code else "they may be too large, or forbidden"
        self.reason = f"it ends the connection: {cause}"
        return True

    def answered(self, size: int) -> None:
        self._suspect = None
        if size >= self._size:
            self._until_s, self._hold_s = -inf, _FIRST_HOLD_S

    def holds(self, size: int) -> bool:
        return size >= self._size and time.monotonic() < self._until_s


class TopicQueue:
    """The state of one topic, or of one subscription. `what` names it in the alarm."""

    def __init__(self, topic: str, what: str, alarms: Alarms) -> None:
        self.topic = topic
        self.waiting: dict[int, bytes] = {}
        self.refusals = Refusals(alarms, f"mqtt.refused.{topic}.{what}", _LAST_PAUSE_S)
        #: Whether a message was added since the sender last checked.
        self.has_new = False
        self._what, self._numbers = what, count(1)
        self._disconnections = _Disconnections()

    def append(self, payload: bytes, most: int = MOST_QUEUED) -> bool:
        """Add an item, and return whether the oldest had to be dropped for it."""
        self.waiting[next(self._numbers)], self.has_new = payload, True
        if full := len(self.waiting) > most:
            del self.waiting[next(iter(self.waiting))]
        return full

    def replace(self, payload: bytes) -> None:
        """Make this the only item. After a refusal it waits for the next round."""
        self.waiting = {1: payload}
        if not self.refusals:
            self.refusals.after = 0

    def next_waiting(self) -> tuple[int, bytes] | None:
        if not self.waiting:
            return None
        first = max(self.refusals.after + 1, next(iter(self.waiting)))
        numbers = range(first, next(reversed(self.waiting)) + 1)
        return next(((n, self.waiting[n]) for n in numbers if n in self.waiting), None)

    async def offer(self, number: int, size: int, send: Callable[[], Awaitable[None]]) -> bool:
        """Return whether the broker took the packet."""
        await asyncio.sleep(0)  # a long run of refusals without a packet must not block recording
        began_s, repeat = time.monotonic(), number in self.refusals
        disconnections = self._disconnections
        if repeat and disconnections.holds(size):
            self._refused(number, disconnections.reason, began_s)
            return False
        try:
            await send()
        except RefusedError as error:
            self._refused(number, str(error), began_s)
            return False
        except NoConnectionError as error:
            if disconnections.ended(number, size, error, repeat):
                self._refused(number, disconnections.reason, began_s)
            raise
        disconnections.answered(size)
        self.refusals.taken(number)
        return True

    def _refused(self, number: int, reason: str, began_s: float) -> None:
        alarm = (
            f"mqtt: the broker refuses {self._what} {self.topic} ({reason}). Check its access "
            "rules and size limits. It will be tried again."
        )
        self.refusals.refused(number, alarm, time.monotonic() - began_s)
