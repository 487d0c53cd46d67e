"""How a source tells of itself: alarms under its own name, and a log that cannot flood."""

import logging

from recorder.core import SECOND
from recorder.sources.base import SourceContext

log = logging.getLogger(__name__)

#: Of a stream that keeps changing, only so many changes a minute are logged.
_MOST_LOGGED = 10


class SourceLog:
    def __init__(self, source: str, context: SourceContext) -> None:
        self._source = source
        self._network, self._alarms = context.network, context.alarms
        self._minute = self._logged = 0

    def log(self, level: int, message: str) -> None:
        if (minute := self._network.elapsed_ns // (60 * SECOND)) != self._minute:
            self._minute, self._logged = minute, 0
        self._logged += 1
        if self._logged <= _MOST_LOGGED:
            log.log(level, "%s: %s", self._source, message)

    def alarm(self, kind: str, message: str) -> None:
        self._alarms.set(f"{self._source}.{kind}", f"{self._source}: {message}")

    def clear(self, kind: str) -> None:
        self._alarms.clear(f"{self._source}.{kind}")
