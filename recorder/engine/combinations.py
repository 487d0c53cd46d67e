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

from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import Change, Reading
from recorder.engine.triggers.stream_triggers import Span
from recorder.engine.triggers.trigger import Trigger, whole_binding
from recorder.engine.watermarks import FOREVER, LONGEST_LAG_NS, LONGEST_PENDING_NS, TIMEOUT_NS

StreamChange = tuple[LiveStream, Change]

_MOST_SPANS = 10_000


@dataclass(frozen=True)
class _Input:
    """A `quiet` one is no event on the power system: a state found at the start, or given up."""

    trigger: str
    live: LiveStream
    channel: str
    on: bool
    quiet: bool


class _Gate:
    def __init__(self, trigger: Trigger) -> None:
        self.trigger = trigger
        self.binding = whole_binding(expression(trigger))
        self.span: Span | None = None
        self.true_at_start = False
        #: When, and by which stream, it became true, while its `for` is running.
        self.pickup: tuple[int, LiveStream] | None = None


def expression(trigger: Trigger) -> str:
    """Return a combination in words."""
    joint = " and " if trigger.condition == "all" else " or "
    return joint.join(f"not {name}" if negated else name for name, negated in trigger.inputs)


class Combinations:
    """An input is on while it is on for any channel, from the moment its own `for` has run out."""

    def __init__(self) -> None:
        self.spans: list[Span] = []
        #: The triggers that are inputs.
        self.inputs: set[str] = set()
        self._gates: dict[str, _Gate] = {}
        self._on: dict[str, set[tuple[LiveStream, str]]] = {}
        self._queue: list[tuple[int, int, _Input]] = []
        self._periodic: set[str] = set()
        #: The inputs' channels that are currents. All bays see a sag; a current tells the circuit.
        self._currents: set[str] = set()
        self._serial = count()
        self._at_ns = -FOREVER
        self._horizon_ns = FOREVER
        self._fresh = False

    def configure(self, triggers: Sequence[Trigger], streams: Sequence[LiveStream]) -> None:
        """Set the triggers, once `flush` has been called. An unchanged one keeps its state."""
        wanted = {trigger.name: trigger for trigger in triggers if trigger.inputs}
        for name, gate in list(self._gates.items()):
            if wanted.get(name) != gate.trigger and self._gates.pop(name).span and gate.span:
                gate.span.off_ns = max((t.mark.known_ns for t in streams), default=gate.span.on_ns)
        needs = {name: [each for each, _ in t.inputs] for name, t in wanted.items()}
        self._gates = {
            name: self._gates.get(name) or _Gate(wanted[name])
            for name in TopologicalSorter(needs).static_order()
            if name in wanted
        }
        self.inputs = {each for names in needs.values() for each in names}
        self._periodic = {each.name for each in triggers if each.every_ns} & self.inputs
        self._on = {name: set() for name in self.inputs}
        for live in streams:
            for name, channel in live.triggers.on:
                self._on.get(name, set()).add((live, channel))
        self._fresh, self._horizon_ns = True, FOREVER

    def hear(self, live: LiveStream, change: Change) -> None:
        """Take any trigger's change. Only those of `inputs` matter."""
        trigger, kind = change.trigger, change.kind
        if kind == "deepened" or trigger.name not in self.inputs or trigger.inputs:
            return
        if change.binding.unit.removesuffix("/s") in ("A", "kA"):
            self._currents.add(change.binding.channel)
        heard = _Input(
            trigger.name, live, change.binding.channel, kind != "dropped", kind == "true_at_start"
        )
        self._put(change.known_ns + (kind == "dropped" and trigger.momentary), heard)

    def release(self, live: LiveStream) -> None:
        """Give up the states of a stream that another has replaced."""
        for name, channel in live.triggers.on:
            if name in self.inputs:
                self._put(live.mark.known_ns + 1, _Input(name, live, channel, False, True))

    def _put(self, time_ns: int, heard: _Input) -> None:
        heappush(self._queue, (time_ns, next(self._serial), heard))

    def advance(self, streams: Sequence[LiveStream], starting: bool) -> list[StreamChange]:
        """Decide as far as the streams that have the inputs have got, or have been waited for."""
        if not self._periodic:
            streams = [live for live in streams if not self.inputs.isdisjoint(live.triggers.names)]
        if not streams:
            return []
        lead = max(streams, key=lambda live: live.mark.present_ns)
        lead_ns = lead.mark.present_ns
        limits = [
            max(t.compared_ns, lead_ns - (LONGEST_LAG_NS if t.mark.may_lag else TIMEOUT_NS))
            for t in streams
            if not t.mark.ended
        ]
        horizon_ns = min(limits, default=max(live.mark.known_ns for live in streams))
        if starting:
            horizon_ns = min(horizon_ns, lead_ns - TIMEOUT_NS)
        self._horizon_ns = horizon_ns if limits else FOREVER
        self._at_ns = min(self._at_ns, lead_ns)  # the clock may have been set back
        changes: list[StreamChange] = []
        if self._fresh:
            self._fresh, oldest = False, min(live.buffer.oldest.time(0) for live in streams)
            changes += self._step(max(oldest, self._at_ns), lead, quiet=True)
        return changes + self._run(horizon_ns)

    def flush(self) -> list[StreamChange]:
        """Decide on all that has been heard."""
        return self._run(max((time_ns for time_ns, _, _ in self._queue), default=-FOREVER))

    def _run(self, until_ns: int) -> list[StreamChange]:
        changes: list[StreamChange] = []
        while True:
            timers = [
                (gate.pickup[0] + gate.trigger.hold_ns, gate.pickup[1])
                for gate in self._gates.values()
                if gate.pickup
            ]
            coming = [(time_ns, heard.live) for time_ns, _, heard in self._queue[:1]] + timers
            if not coming or (first := min(coming, key=lambda each: each[0]))[0] > until_ns:
                return changes
            (time_ns, live), quiet = first, not any(t == first[0] for t, _ in timers)
            while self._queue and self._queue[0][0] == time_ns:
                heard = heappop(self._queue)[2]
                on = self._on[heard.trigger]
                (on.add if heard.on else on.discard)((heard.live, heard.channel))
                quiet &= heard.quiet
            self._at_ns = max(self._at_ns, time_ns)
            changes += self._step(self._at_ns, live, quiet)

    def _step(self, time_ns: int, live: LiveStream, quiet: bool) -> Iterator[StreamChange]:
        def change(kind: Literal["fired", "true_at_start", "dropped"], since_ns: int) -> Change:
            value, decisive = kind != "dropped", kind == "fired" or not quiet
            channels = list(self._channels_on(gate.trigger))
            origin = min(channels, key=lambda each: each[1] not in self._currents, default=None)
            return Change(
                kind, gate.trigger, gate.binding, since_ns, time_ns, value, decisive, origin=origin
            )

        for name, gate in self._gates.items():
            terms = (self._is_on(each) != negated for each, negated in gate.trigger.inputs)
            if not (all(terms) if gate.trigger.condition == "all" else any(terms)):
                if gate.span:
                    gate.span.off_ns = time_ns
                    yield live, change("dropped", time_ns)
                gate.span, gate.pickup, gate.true_at_start = None, None, False
            elif not gate.span:
                gate.true_at_start = quiet and not gate.pickup
                since_ns, origin = gate.pickup = gate.pickup or (time_ns, live)
                if gate.true_at_start or time_ns >= since_ns + gate.trigger.hold_ns:
                    gate.span, gate.pickup = Span(name, since_ns), None
                    self.spans.append(gate.span)
                    yield (
                        origin,
                        change("true_at_start" if gate.true_at_start else "fired", since_ns),
                    )

    def _channels_on(self, trigger: Trigger) -> Iterator[tuple[str, str]]:
        """Yield the source and channel of each input that is on, in the order of the inputs."""
        for name, negated in trigger.inputs:
            if negated or name in self._periodic or not self._is_on(name):
                continue
            if name in self._gates:
                yield from self._channels_on(self._gates[name].trigger)
            else:
                yield from sorted((live.stream.owner, channel) for live, channel in self._on[name])

    def _is_on(self, name: str) -> bool:
        return bool(self._gates[name].span if name in self._gates else self._on[name])

    @property
    def busy(self) -> bool:
        """True while a change is undecided."""
        return bool(self._queue or (self._gates and any(g.pickup for g in self._gates.values())))

    @property
    def settled_ns(self) -> int:
        """The time up to which no combination is still to fire."""
        pending = [gate.pickup[0] - 1 for gate in self._gates.values() if gate.pickup]
        return max(min([self._horizon_ns, *pending]), self._horizon_ns - LONGEST_PENDING_NS)

    def true_at_start(self) -> list[tuple[str, str]]:
        return [(name, g.binding.channel) for name, g in self._gates.items() if g.true_at_start]

    def readings(self) -> list[Reading]:
        return [
            Reading(name, gate.binding.channel, gate.trigger.condition, float(on), 0.5, "", on)
            for name, gate in self._gates.items()
            for on in [bool(gate.span or gate.pickup)]
        ]

    def trim(self, streams: Sequence[LiveStream]) -> None:
        if not self.spans:
            return
        oldest_ns = min((live.buffer.oldest.time(0) for live in streams), default=FOREVER)
        # A stream that has stopped keeps `oldest_ns` where it was, so there is a limit as well.
        self.spans = [span for span in self.spans if span.off_ns >= oldest_ns]
        if len(self.spans) > _MOST_SPANS:
            self.spans = sorted(self.spans, key=lambda span: span.off_ns)[-_MOST_SPANS // 2 :]
