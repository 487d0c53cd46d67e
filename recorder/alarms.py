"""Conditions that need a person: each is logged once, and listed in the status until it clears."""

import logging

log = logging.getLogger(__name__)


class Alarms:
    """The alarms that stand now. Safe to use from the writer's thread too."""

    def __init__(self) -> None:
        self._standing: dict[str, str] = {}

    def set(self, key: str, message: str) -> None:
        """Raise the alarm `key`, unless it already stands with the same words."""
        if self._standing.get(key) != message:
            self._standing[key] = message
            log.warning("%s", message)

    def stands(self, key: str) -> bool:
        return key in self._standing

    def clear(self, key: str) -> None:
        self._standing.pop(key, None)

    def clear_all(self, prefix: str) -> None:
        for key in self._standing.copy():
            if key.startswith(prefix):
                self.clear(key)

    def standing(self) -> list[str]:
        return list(self._standing.copy().values())
