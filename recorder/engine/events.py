"""The open events: which firing joins one, which opens another, and which is turned away."""

from collections import deque
from collections.abc import Callable, Sequence

from recorder.alarms import Alarms
from recorder.engine.capture import Capture, Windows
from recorder.engine.chatter import ChatterGate
from recorder.engine.latch import Change
from recorder.engine.orders import Cause, Triggered
from recorder.engine.track import FOREVER, Track

_REMEMBERED_COMMANDS = 1000


class Events:
    """Give it changes in order of time. `now_ns` is the timer that the rate limit runs on."""

    def __init__(self, name_event: Callable[[int], str], alarms: Alarms) -> None:
        self.open: list[Capture] = []
        self.gate = ChatterGate(alarms)
        self.windows = Windows()
        self.trigger_names: Sequence[str] = ()
        self._name_event = name_event
        self._last_fired_ns: dict[str, int] = {}
        self._unannounced: list[Capture] = []
        self._commanded: deque[Triggered] = deque(maxlen=_REMEMBERED_COMMANDS)

    def apply(self, track: Track, change: Change, now_ns: int) -> None:
        trigger, binding, time_ns = change.trigger, change.binding, change.time_ns
        if change.kind == "dropped":
            for each in self.open:
                each.dropped(trigger.name, binding.channel, time_ns)
            return
        windows, capture = self.windows.of(trigger.recording), None
        if not trigger.every_ns:
            if 0 < time_ns - self._last_fired_ns.get(trigger.name, -FOREVER) < windows.holdoff_ns:
                return
            self._last_fired_ns[trigger.name] = time_ns
            if not self._admits((trigger.name, binding.channel), time_ns, now_ns, windows):
                return
            earlier = (c for c in self.open if c.trigger_ns <= time_ns)
            capture = next(
                (c for c in earlier if c.serves(time_ns, windows, trigger.sustain)), None
            )
        capture = capture or self._begin(track, time_ns, windows)
        cause = Cause(
            trigger.name,
            binding.channel,
            trigger.condition,
            change.value,
            binding.threshold,
            binding.unit,
            time_ns,
        )
        capture.fired(cause, windows.post_ns, trigger.sustain)

    def commanded(self, event_id: str | None) -> Triggered | None:
        """Return the answer to a command that has come before."""
        return next((each for each in self._commanded if each.event_id == event_id), None)

    def command(self, track: Track, cause: Cause, event_id: str | None, now_ns: int) -> Triggered:
        """Trigger from outside. ValueError says why not."""
        kind, time_ns, windows = cause.condition, cause.time_ns, self.windows
        if kind != "manual" and not self._admits((kind, "MQTT"), time_ns, now_ns, windows):
            raise ValueError("too many have come")
        # Where both recorders saw the fault, one record of it is enough.
        capture = next((c for c in self.open if c.serves(time_ns, windows)), None)
        capture = capture or self._begin(track, time_ns, windows, event_id)
        capture.fired(cause, windows.post_ns, False)
        self._commanded.append(Triggered(event_id or capture.event_id, time_ns, ()))
        return Triggered(capture.event_id, time_ns, capture.causes)

    def announce(self) -> list[Triggered]:
        """Return the events that have begun since the last call."""
        begun, self._unannounced = self._unannounced, []
        return [
            Triggered(
                c.event_id, c.trigger_ns, tuple(x for x in c.causes if x.time_ns == c.trigger_ns)
            )
            for c in begun
        ]

    def _admits(self, key: tuple[str, str], time_ns: int, now_ns: int, windows: Windows) -> bool:
        return self.gate.admits(key, time_ns, now_ns, windows.rate_limit, windows.post_ns)

    def _begin(
        self, origin: Track, time_ns: int, windows: Windows, event_id: str | None = None
    ) -> Capture:
        event_id = event_id or self._name_event(time_ns)
        capture = Capture(event_id, origin, time_ns, windows, self.trigger_names)
        self.open.append(capture)
        self._unannounced.append(capture)
        return capture
