"""How a source tells of itself: alarms under its own name, and a log that cannot flood."""

import logging

from recorder.sources.base import Surroundings
from recorder.timing import SECOND

log = logging.getLogger(__name__)

#: Of a stream that keeps changing, only so many changes a minute are logged.
_MOST_LOGGED = 10


class Voice:
    def __init__(self, source: str, surroundings: Surroundings) -> None:
        self._source = source
        self._network, self._alarms = surroundings.network, surroundings.alarms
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
