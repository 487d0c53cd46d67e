"""Each trigger's last pickup on each channel. Most are over before anyone asks for a reading."""

from typing import Any

from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import Change
from recorder.timing.zones import Calendar


class LastPickups:
    def __init__(self) -> None:
        self._last: dict[tuple[str, str], tuple[int, Change]] = {}

    def hear(self, live: LiveStream, change: Change) -> None:
        if change.kind == "fired":
            key = change.trigger.name, change.binding.channel
            count, _ = self._last.get(key, (0, None))
            self._last[key] = count + 1, change

    def as_json(self, calendar: Calendar) -> dict[tuple[str, str], dict[str, Any]]:
        return {
            key: {"count": count, "time": calendar.iso(last.time_ns), "value": float(last.value)}
            for key, (count, last) in self._last.items()
        }
