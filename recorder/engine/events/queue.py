"""Holds the changes of triggers until no stream can still bring an earlier one."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from recorder.engine.events.at_start import TrueAtStart
from recorder.engine.events.open_events import OpenEvents
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import Change
from recorder.engine.watermarks import LONGEST_PENDING_NS, UNRELATED_NS, Watermarks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Waiting:
    due_ns: int
    live: LiveStream
    change: Change


class ChangeQueue:
    def __init__(self, events: OpenEvents) -> None:
        self._events = events
        self._at_start = TrueAtStart()
        self._waiting: list[_Waiting] = []
        self._keeps_start = False

    @property
    def busy(self) -> bool:
        """True while something waits that may yet become an event."""
        return bool(self._waiting) or self._keeps_start

    def waits_for(self, source: str) -> bool:
        return any(each.live.stream.owner == source for each in self._waiting)

    def add(self, live: LiveStream, change: Change) -> None:
        if change.kind == "true_at_start":
            log.warning(
                "trigger %s is true from the start on %s (%s); it must drop out to fire",
                change.trigger.name,
                change.binding.channel,
                f"{change.value:.6g} {change.binding.unit}".strip(),
            )
            self._at_start.add(live.mark, change, self._events.windows)
            self._keeps_start = True
        elif change.kind == "dropped" and (fault := self._at_start.dropped(change)):
            self._waiting.append(_Waiting(fault[0], live, fault[1]))
        elif change.kind != "dropped" or change.trigger.sustain:
            due_ns = max(change.time_ns, change.known_ns - LONGEST_PENDING_NS)
            self._waiting.append(_Waiting(due_ns, live, change))

    def release(
        self, marks: Watermarks | None, precedence: Callable[[LiveStream, Change], tuple[int, int]]
    ) -> None:
        """Hand the changes that are due to the events, in order of time. Without marks, all are."""
        queue, self._waiting = self._waiting, []
        for each in sorted(queue, key=lambda w: (w.due_ns, precedence(w.live, w.change))):
            if marks and not marks.is_due(each.live.mark, each.due_ns):
                self._waiting.append(each)
            elif each.change.kind == "true_at_start":
                self._events.record_start(each.live, each.change, each.due_ns)
            else:
                self._events.apply(each.live, each.change)

    def undecided_ns(self, from_ns: int) -> Iterable[int]:
        """Return the times, from one on, after which a waiting change may alter an event."""
        return (each.due_ns - 1 for each in self._waiting if each.due_ns >= from_ns)

    def wanted(self, pre_ns: int) -> list[tuple[int, int]]:
        """Return the spans of time whose samples a waiting change may need."""
        starts = set(self._at_start.kept_ns())
        self._keeps_start = bool(starts)
        starts.update(w.change.time_ns for w in self._waiting if w.change.kind == "true_at_start")
        spans = [(start_ns - pre_ns, start_ns + UNRELATED_NS) for start_ns in starts]
        return spans + [(w.change.time_ns - pre_ns, w.due_ns) for w in self._waiting[:1]]
