"""Conditions that need a person: each is logged once, and listed in the status until it clears."""

import logging
import time
from math import inf

log = logging.getLogger(__name__)


class Alarms:
    """The alarms that stand now. Safe to use from the writer's thread too."""

    def __init__(self) -> None:
        self._raised: dict[str, tuple[str, float]] = {}  # the words, and when they lapse

    def set(self, key: str, message: str, for_s: float | None = None) -> None:
        """Raise the alarm `key`, unless it already stands with the same words.

        With `for_s` it tells of something that has happened, and clears itself after that long.
        """
        known = self.stands(key) and self._raised.get(key, ("",))[0] == message
        self._raised[key] = (message, inf if for_s is None else time.monotonic() + for_s)
        if not known:
            log.warning("%s", message)

    def update(self, key: str, message: str | None) -> None:
        """Raise an alarm if there is a message, and clear it if there is none."""
        if message:
            self.set(key, message)
        else:
            self.clear(key)

    def stands(self, key: str) -> bool:
        found = self._raised.get(key)
        return found is not None and found[1] > time.monotonic()

    def clear(self, key: str) -> None:
        self._raised.pop(key, None)

    def clear_all(self, prefix: str) -> None:
        for key in self._raised.copy():
            if key.startswith(prefix):
                self.clear(key)

    def by_key(self) -> dict[str, str]:
        now_s, raised = time.monotonic(), self._raised.copy()
        return {key: message for key, (message, until_s) in raised.items() if until_s > now_s}

    def messages(self) -> list[str]:
        return list(self.by_key().values())
