"""`all` and `any`: triggers whose inputs are other triggers, of any streams.

The inputs' changes wait here until all their streams have passed them, and those of one instant
are taken together. So neither the order of arrival nor the cutting into blocks makes a glitch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter
from heapq import heappop, heappush
from itertools import count
from typing import Literal

from recorder.engine.track import FOREVER, LONGEST_DOUBT_NS, PATIENCE_NS, Span, Track
from recorder.engine.triggers.angles import LONGEST_LAG_NS
from recorder.engine.triggers.binding import Trigger, whole_binding
from recorder.engine.triggers.detector import Change, Reading

Told = tuple[Track, Change]

_MOST_SPANS = 10_000


@dataclass(frozen=True)
class _Input:
    """A `quiet` one is no event on the power system: a state found at the start, or given up."""

    trigger: str
    track: Track
    channel: str
    on: bool
    quiet: bool


class _Gate:
    def __init__(self, trigger: Trigger) -> None:
        self.trigger = trigger
        self.binding = whole_binding(expression(trigger))
        self.span: Span | None = None
        self.standing = False
        #: When, and by which stream, it became true, while its `for` is running.
        self.pickup: tuple[int, Track] | None = None


def expression(trigger: Trigger) -> str:
    """Return a combination in words."""
    joint = " and " if trigger.condition == "all" else " or "
    return joint.join(f"not {name}" if negated else name for name, negated in trigger.inputs)


class Logic:
    """An input is on while it is on for any channel, from the moment its own `for` has run out."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        #: The triggers that are inputs.
        self.inputs: set[str] = set()
        self._gates: dict[str, _Gate] = {}
        self._on: dict[str, set[tuple[Track, str]]] = {}
        self._queue: list[tuple[int, int, _Input]] = []
        self._serial = count()
        self._at_ns = -FOREVER
        self._horizon_ns = FOREVER
        self._fresh = False

    def configure(self, triggers: Sequence[Trigger], tracks: Sequence[Track]) -> None:
        """Set the triggers, once `flush` has been called. An unchanged one keeps its state."""
        wanted = {trigger.name: trigger for trigger in triggers if trigger.inputs}
        for name, gate in list(self._gates.items()):
            if wanted.get(name) != gate.trigger and self._gates.pop(name).span and gate.span:
                gate.span.off_ns = max((t.known_ns for t in tracks), default=gate.span.on_ns)
        needs = {name: [each for each, _ in t.inputs] for name, t in wanted.items()}
        self._gates = {
            name: self._gates.get(name) or _Gate(wanted[name])
            for name in TopologicalSorter(needs).static_order()
            if name in wanted
        }
        self.inputs = {each for names in needs.values() for each in names}
        self._on = {name: set() for name in self.inputs}
        for track in tracks:
            for name, channel in track.on:
                self._on.get(name, set()).add((track, channel))
        self._fresh, self._horizon_ns = True, FOREVER

    def hear(self, track: Track, change: Change) -> None:
        """Take a change of one of `inputs`."""
        trigger, kind = change.trigger, change.kind
        if kind == "deepened":
            return
        heard = _Input(
            trigger.name, track, change.binding.channel, kind != "dropped", kind == "standing"
        )
        self._put(change.known_ns + (kind == "dropped" and trigger.momentary), heard)

    def release(self, track: Track) -> None:
        """Give up the states of a stream that another has replaced."""
        for name, channel in track.on:
            if name in self.inputs:
                self._put(track.known_ns + 1, _Input(name, track, channel, False, True))

    def _put(self, time_ns: int, heard: _Input) -> None:
        heappush(self._queue, (time_ns, next(self._serial), heard))

    def advance(self, tracks: Sequence[Track], now_ns: int, starting: bool) -> list[Told]:
        """Decide as far as `tracks`, which have the inputs, have got or have been waited for."""
        if not tracks:
            return []
        lead = max(tracks, key=lambda track: track.present_ns(now_ns))
        lead_ns = lead.present_ns(now_ns)
        limits = [
            max(t.compared_ns, lead_ns - (LONGEST_LAG_NS if t.may_lag(now_ns) else PATIENCE_NS))
            for t in tracks
            if not t.ended
        ]
        horizon_ns = min(limits, default=max(track.known_ns for track in tracks))
        if starting:
            horizon_ns = min(horizon_ns, lead_ns - PATIENCE_NS)
        self._horizon_ns = horizon_ns if limits else FOREVER
        self._at_ns = min(self._at_ns, lead_ns)  # the clock may have been set back
        told: list[Told] = []
        if self._fresh:
            self._fresh, oldest = False, min(track.ring.oldest.time(0) for track in tracks)
            told += self._step(max(oldest, self._at_ns), lead, quiet=True)
        return told + self._run(horizon_ns)

    def flush(self) -> list[Told]:
        """Decide on all that has been heard."""
        return self._run(max((time_ns for time_ns, _, _ in self._queue), default=-FOREVER))

    def _run(self, until_ns: int) -> list[Told]:
        told: list[Told] = []
        while True:
            timers = [
                (gate.pickup[0] + gate.trigger.hold_ns, gate.pickup[1])
                for gate in self._gates.values()
                if gate.pickup
            ]
            coming = [(time_ns, heard.track) for time_ns, _, heard in self._queue[:1]] + timers
            if not coming or (first := min(coming, key=lambda each: each[0]))[0] > until_ns:
                return told
            (time_ns, track), quiet = first, not any(t == first[0] for t, _ in timers)
            while self._queue and self._queue[0][0] == time_ns:
                heard = heappop(self._queue)[2]
                on = self._on[heard.trigger]
                (on.add if heard.on else on.discard)((heard.track, heard.channel))
                quiet &= heard.quiet
            self._at_ns = max(self._at_ns, time_ns)
            told += self._step(self._at_ns, track, quiet)

    def _step(self, time_ns: int, track: Track, quiet: bool) -> Iterator[Told]:
        def change(kind: Literal["fired", "standing", "dropped"], since_ns: int) -> Change:
            value, decisive = kind != "dropped", kind == "fired" or not quiet
            return Change(kind, gate.trigger, gate.binding, since_ns, time_ns, value, decisive)

        for name, gate in self._gates.items():
            terms = (self._is_on(each) != negated for each, negated in gate.trigger.inputs)
            if not (all(terms) if gate.trigger.condition == "all" else any(terms)):
                if gate.span:
                    gate.span.off_ns = time_ns
                    yield track, change("dropped", time_ns)
                gate.span, gate.pickup, gate.standing = None, None, False
            elif not gate.span:
                gate.standing = quiet and not gate.pickup
                since_ns, origin = gate.pickup = gate.pickup or (time_ns, track)
                if gate.standing or time_ns >= since_ns + gate.trigger.hold_ns:
                    gate.span, gate.pickup = Span(name, since_ns), None
                    self.spans.append(gate.span)
                    yield origin, change("standing" if gate.standing else "fired", since_ns)

    def _is_on(self, name: str) -> bool:
        return bool(self._gates[name].span if name in self._gates else self._on[name])

    @property
    def busy(self) -> bool:
        """True while a change is undecided."""
        return bool(self._queue) or any(gate.pickup for gate in self._gates.values())

    def settled_ns(self) -> int:
        """Return the time up to which no combination is still to fire."""
        doubts = [gate.pickup[0] - 1 for gate in self._gates.values() if gate.pickup]
        return max(min([self._horizon_ns, *doubts]), self._horizon_ns - LONGEST_DOUBT_NS)

    def standing(self) -> list[tuple[str, str]]:
        return [(name, g.binding.channel) for name, g in self._gates.items() if g.standing]

    def readings(self) -> list[Reading]:
        return [
            Reading(name, gate.binding.channel, gate.trigger.condition, float(on), 0.5, "", on)
            for name, gate in self._gates.items()
            for on in [bool(gate.span or gate.pickup)]
        ]

    def trim(self, oldest_ns: int) -> None:
        # A stream that has stopped keeps `oldest_ns` where it was, so there is a limit as well.
        self.spans = [span for span in self.spans if span.off_ns >= oldest_ns]
        if len(self.spans) > _MOST_SPANS:
            self.spans = sorted(self.spans, key=lambda span: span.off_ns)[-_MOST_SPANS // 2 :]
