"""The engine's settings, and their binding to each stream when it is first heard."""

from collections.abc import Callable, Mapping, Sequence

from recorder.core import SECOND
from recorder.core.alarms import Alarms
from recorder.engine.events.settings import Windows
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.angles import Reference
from recorder.engine.triggers.binding import sources_of, why_no_reference
from recorder.engine.triggers.detector import Change
from recorder.engine.triggers.periodic import Periodic
from recorder.engine.triggers.trigger import Trigger
from recorder.engine.unbound import report_unbound
from recorder.engine.watermarks import TIMEOUT_NS


class Setup:
    """`derived` has the entries of `derived:`, whose streams the engine is fed like any other."""

    def __init__(
        self,
        sources: Sequence[str],
        triggers: Sequence[Trigger],
        windows: Windows,
        derived: Sequence[Trigger] = (),
        to_unix: Callable[[int], int] = int,
    ) -> None:
        self.sources, self.triggers, self.windows = list(sources), triggers, windows
        self.derived = derived
        self._ranks = {source: rank for rank, source in enumerate(sources)}
        self._places = {trigger.name: place for place, trigger in enumerate(triggers)}
        self.timers = [Periodic(t, to_unix) for t in triggers if t.every_ns]
        self.references = {t.name: Reference(t) for t in triggers if t.reference}
        self._own_windows = [windows, *(windows.of(trigger.recording) for trigger in triggers)]
        #: The longest `pre` of any trigger.
        self.pre_ns = max(each.pre_ns for each in self._own_windows)
        longest_hold_ns = max((trigger.hold_ns for trigger in triggers), default=0)
        self._late_ns = max(longest_hold_ns + TIMEOUT_NS, windows.reach_ns) + SECOND // 2

    def take_over(self, earlier: "Setup") -> None:
        """Keep the timers and reference phasors that are unchanged, with their state."""
        timers = {each.trigger: each for each in earlier.timers}
        self.timers = [timers.get(each.trigger, each) for each in self.timers]
        for name, each in earlier.references.items():
            if each.trigger in self.triggers:
                self.references[name] = each

    def bind(self, live: LiveStream) -> None:
        """Match the triggers to a stream's channels, and size its buffer."""
        stream = live.stream
        offered = [
            each
            for each in self.references.values()
            if sources_of(each.trigger.reference or "", [stream.source])
        ]
        live.triggers.bind(self.triggers, self.references, offered)
        live.mark.can_fire = bool(live.triggers.names or offered)
        recorded = (each.pre_ns for each in self._own_windows if each.records(stream.owner))
        live.depth_ns = max(recorded) + self._late_ns

    def report(self, live: LiveStream, current: Mapping[str, LiveStream], alarms: Alarms) -> None:
        """Raise an alarm for each trigger that turns out to name nothing, now that it is heard."""
        for reference in live.triggers.offered:
            key = f"triggers.{reference.trigger.name}.reference"
            why = why_no_reference(reference.trigger.reference or "", live.stream)
            alarms.update(key, why and f"{key}: {why}")
        if self.triggers or self.derived:
            streams = {s: current[s].stream if s in current else None for s in self.sources}
            report_unbound(self.triggers, self.derived, streams, live.stream.owner, alarms)

    def rank(self, live: LiveStream) -> int:
        """Streams go by the order of the configuration, and derived channels follow all others."""
        count = len(self._ranks)
        return self._ranks.get(live.stream.owner, count) + live.stream.derived * (count + 1)

    def precedence(self, live: LiveStream, change: Change) -> tuple[int, int]:
        """Changes at one instant go by the order of the configuration, never by that of arrival."""
        # Which stream brought a timer or a combination is chance.
        rank = self.rank(live) if change.trigger.channels else 3 * len(self._ranks)
        return rank, self._places.get(change.trigger.name, 0)
