"""Conditions that were true at a stream's first sample: a fault under way, or a stuck input.

One that drops out within `post` was a fault, and is recorded after all.
"""

from dataclasses import dataclass, replace

from recorder.core import SECOND
from recorder.engine.events.settings import Windows
from recorder.engine.triggers.detector import Change
from recorder.engine.watermarks import TIMEOUT_NS, Watermark

#: How long the samples around the start are kept in memory, to see whether it drops out.
_LONGEST_KEPT_NS = 10 * SECOND


@dataclass(frozen=True)
class _Start:
    mark: Watermark
    change: Change
    post_ns: int

    @property
    def kept_until_ns(self) -> int:
        return self.change.time_ns + min(self.post_ns, _LONGEST_KEPT_NS)


class TrueAtStart:
    def __init__(self) -> None:
        self._starts: dict[tuple[str, str], _Start] = {}

    def add(self, mark: Watermark, change: Change, windows: Windows) -> None:
        # Most signals rest at 0, so finding one there is no sign that it has just fallen.
        if (change.trigger.condition, change.trigger.direction) != ("edge", "falling"):
            post_ns = windows.of(change.trigger.recording).post_ns
            self._starts[_key(change)] = _Start(mark, change, post_ns)

    def dropped(self, change: Change) -> tuple[int, Change] | None:
        """If a dropout shows that there was a fault, return when to act on it, and the fault.

        The fault is dated from the start, or if that is no longer kept, from the dropout.
        It waits out `post`, since a trigger that fires meanwhile may make a record that holds it.
        """
        start = self._starts.pop(_key(change), None)
        if start is None or not change.decisive:
            return None
        if not change.trigger.hold_ns <= change.time_ns - start.change.time_ns <= start.post_ns:
            return None
        time_ns = start.change.time_ns if change.time_ns <= start.kept_until_ns else change.time_ns
        fault = replace(start.change, time_ns=time_ns, known_ns=change.time_ns)
        return max(start.kept_until_ns, change.time_ns), fault

    def kept_ns(self) -> list[int]:
        """Return the times of the starts whose samples must still be kept."""
        if not self._starts:
            return []
        self._starts = {
            key: start
            for key, start in self._starts.items()
            if start.mark.present_ns <= start.change.time_ns + start.post_ns + TIMEOUT_NS
        }
        return [
            start.change.time_ns
            for start in self._starts.values()
            if start.mark.present_ns <= start.kept_until_ns + TIMEOUT_NS
        ]


def _key(change: Change) -> tuple[str, str]:
    return change.trigger.name, change.binding.channel
