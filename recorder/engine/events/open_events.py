"""The open events: which firing joins one, which opens another, and which is turned away."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import lru_cache

from recorder.core.alarms import Alarms
from recorder.engine.commands import Cause, Triggered, WriteCommand
from recorder.engine.events.chatter import RISE_NS, ChatterGate, Key
from recorder.engine.events.settings import Windows
from recorder.engine.events.window import EventWindow
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import Change
from recorder.engine.watermarks import FOREVER

_REMEMBERED_COMMANDS = 1000
_REMEMBERED_EVENTS = 4


_windows_of = lru_cache(maxsize=1024)(Windows.of)


class OpenEvents:
    """Give it changes in order of time."""

    def __init__(self, name_event: Callable[[int], str], alarms: Alarms) -> None:
        self.open: list[EventWindow] = []
        self.gate = ChatterGate(alarms)
        self.windows = Windows()
        self.trigger_names: Sequence[str] = ()
        self._name_event = name_event
        self._last_fired_ns: dict[str, int] = {}
        #: The last pickup of each trigger and channel, if it was turned away as chatter.
        self._refused: dict[Key, Change] = {}
        self._closed: deque[EventWindow] = deque(maxlen=_REMEMBERED_EVENTS)
        self._unannounced: list[EventWindow] = []
        self._commanded: deque[Triggered] = deque(maxlen=_REMEMBERED_COMMANDS)

    def apply(self, live: LiveStream, change: Change) -> None:
        trigger, key = change.trigger, (change.trigger.name, change.binding.channel)
        windows = _windows_of(self.windows, trigger.recording)
        if change.kind == "dropped":
            for each in self.open:
                each.dropped(*key, change.time_ns)
        elif change.kind == "deepened":
            if self._admits(key, change, windows) and (pickup := self._refused.pop(key, None)):
                rising = change.time_ns - pickup.known_ns <= RISE_NS
                self._fire(live, pickup if rising else change, windows)
        elif trigger.every_ns:
            self._begin(live, change.time_ns, windows).fired(_cause(change), windows.post_ns, False)
        else:
            self._refused.pop(key, None)
            since_ns = change.time_ns - self._last_fired_ns.get(trigger.name, -FOREVER)
            if 0 < since_ns < windows.holdoff_ns:
                return
            self._last_fired_ns[trigger.name] = change.time_ns
            if self._admits(key, change, windows):
                self._fire(live, change, windows)
            else:
                self._refused[key] = change

    def _admits(self, key: Key, change: Change, windows: Windows) -> bool:
        limits = (windows.rate_limit, windows.post_ns)
        return self.gate.admits(key, change.time_ns, *limits, change.decisive, change.depth)

    def _fire(self, live: LiveStream, change: Change, windows: Windows) -> None:
        time_ns, sustain = change.time_ns, change.trigger.sustain
        # An event that has stopped waiting for a late stream lacks the samples that fired.
        timely = (c for c in self.open if c.trigger_ns <= time_ns and c.read_ns <= change.known_ns)
        event = next((c for c in timely if c.serves(time_ns, windows, sustain)), None)
        event = event or self._begin_for(live, change, windows)
        event.fired(_cause(change), windows.post_ns, sustain)

    def record_start(self, live: LiveStream, change: Change, due_ns: int) -> None:
        """Record a fault that was under way when its stream began, unless an event holds it."""
        key = (change.trigger.name, change.binding.channel)
        windows, source = self.windows.of(change.trigger.recording), live.stream.owner
        events = (*self.open, *self._closed)
        holding = [c for c in events if c.holds(source, change.time_ns, change.known_ns)]
        if not holding and self._admits(key, change, windows):
            holding = [self._begin_for(live, change, windows)]
        for event in [each for each in holding if each.end_ns >= due_ns][:1]:
            event.add_cause(_cause(change))
            event.notes.append(
                f"trigger {key[0]} was on for {key[1]} from the start of its stream, "
                "so the event began earlier than is recorded"
            )

    def close(self, event: EventWindow, sources: Sequence[str], reason: str) -> list[WriteCommand]:
        self.open.remove(event)
        self._closed.append(event)
        return event.finish(sources, reason)

    def commanded(self, event_id: str | None) -> Triggered | None:
        """Return the answer to a command that has come before."""
        return next((each for each in self._commanded if each.event_id == event_id), None)

    def command(self, live: LiveStream, cause: Cause, event_id: str | None) -> Triggered:
        """Trigger from outside. ValueError says why not."""
        kind, time_ns, windows = cause.condition, cause.time_ns, self.windows
        limits = (windows.rate_limit, windows.post_ns)
        if kind != "manual" and not self.gate.admits((kind, "MQTT"), time_ns, *limits):
            raise ValueError("too many have come")
        # Where both recorders saw the fault, one record of it is enough.
        event = next((c for c in self.open if c.serves(time_ns, windows)), None)
        event = event or self._begin(live, time_ns, windows, event_id)
        event.fired(cause, windows.post_ns, False)
        self._commanded.append(Triggered(event_id or event.event_id, time_ns, ()))
        return Triggered(event.event_id, time_ns, event.causes)

    def announce(self) -> list[Triggered]:
        """Return the events that have begun since the last call."""
        begun, self._unannounced = self._unannounced, []
        return [
            Triggered(
                c.event_id, c.trigger_ns, tuple(x for x in c.causes if x.time_ns == c.trigger_ns)
            )
            for c in begun
        ]

    def _begin_for(self, live: LiveStream, change: Change, windows: Windows) -> EventWindow:
        event = self._begin(live, change.time_ns, windows)
        event.circuit = change.circuit(live.stream.owner)
        return event

    def _begin(
        self, origin: LiveStream, time_ns: int, windows: Windows, event_id: str | None = None
    ) -> EventWindow:
        event_id = event_id or self._name_event(time_ns)
        event = EventWindow(event_id, origin, time_ns, windows, self.trigger_names)
        self.open.append(event)
        self._unannounced.append(event)
        return event


def _cause(change: Change) -> Cause:
    trigger, binding = change.trigger, change.binding
    return Cause(
        trigger.name,
        binding.channel,
        trigger.condition,
        change.value,
        binding.threshold,
        binding.unit,
        change.time_ns,
    )
