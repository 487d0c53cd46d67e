"""One stream inside the engine: its ring, its triggers, and how far its story is known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block
from recorder.engine.measures import Values
from recorder.engine.measures.meter import Meter, Slope
from recorder.engine.measures.meters import Meters
from recorder.engine.measures.screen import Client, Screen, screen_for
from recorder.engine.ring import Ring
from recorder.engine.transforms.derived import Derived
from recorder.engine.triggers.angles import Difference, Reference
from recorder.engine.triggers.binding import Binding, Trigger, bind, window_ns
from recorder.engine.triggers.blindness import BlindTime
from recorder.engine.triggers.detector import Change, PickupDetector, Reading
from recorder.engine.triggers.phasor_names import station_of, status_columns

#: How long a record waits for a stream that is late or silent. Above the second that a new stream
#: of sampled values takes to show its rate.
PATIENCE_NS = 1500 * MILLISECOND
#: How long a pickup whose `for` is still running holds up everything after it.
LONGEST_DOUBT_NS = SECOND
FOREVER = 2**80

_JUMP_NS = 5 * MILLISECOND
#: Longer than the history of any measure.
_PRIMING_NS = 500 * MILLISECOND
_SIGNS = {"above": 1, "below": -1, "rising": 1, "falling": -1, "both": 0}


@dataclass
class Span:
    """A time during which a trigger was on for one channel. `off_ns` is FOREVER while it lasts."""

    trigger: str
    on_ns: int
    off_ns: int = FOREVER


@dataclass(frozen=True)
class _Watch:
    latch: PickupDetector
    blind_time: BlindTime
    meter: Meter | None  # None for status channels and angles
    rows: list[int] | slice
    slope: Slope | None = None
    #: Where the values come from, if they are angles from another phasor.
    difference: Difference | None = None
    #: The rows that are a PMU's digital inputs, and for each the bit that disowns them.
    guarded: tuple[list[int], list[int]] | None = None


class Track:
    """Give it every block of its stream, the first included."""

    def __init__(
        self,
        first: Block,
        triggers: Sequence[Trigger],
        references: Mapping[str, Reference],
        derived: Sequence[Trigger],
    ) -> None:
        self.stream = first.stream
        #: How long the stream may be quiet before it counts as silent.
        self.patience_ns = PATIENCE_NS
        if first.grid and not self.stream.waveform:
            # A frame's time to come, and another's while the first after a gap is in doubt.
            self.patience_ns += 2 * (first.grid.time(1) - first.grid.time(0))
        self.ring = Ring(first)
        self.ended = False
        #: The time of the first sample of the stream that took over from this one, if one did.
        self.replaced_at_ns: int | None = None
        self.spans: list[Span] = []
        #: The (trigger, channel) pairs that have been true from the start.
        self.standing: set[tuple[str, str]] = set()
        #: The pairs that were blind in the newest block.
        self.blind: list[tuple[str, str]] = []
        self._heard_ns: int | None = None
        self._open: dict[tuple[str, Binding], Span] = {}
        self._watches: list[_Watch] = []
        #: The measures that go into this stream's records.
        self.derived: Derived | None = None
        self._fed = False
        self._screens: dict[Meter, Screen] = {}
        self.watch(triggers, references, derived)

    def watch(
        self,
        triggers: Sequence[Trigger],
        references: Mapping[str, Reference],
        derived: Sequence[Trigger],
    ) -> None:
        """Set the triggers and the derived channels. One that was there before keeps its state."""
        self._catch_up()
        self._references, first = references, self.ring.newest
        bound = [(trigger, found) for trigger in triggers if (found := bind(trigger, self.stream))]
        shown = [
            (d, found) for d in derived if self.stream.waveform and (found := bind(d, self.stream))
        ]
        metered = [found for t, found in bound + shown if t.condition != "edge" and not t.reference]
        self._meters = Meters((b for found in metered for b in found), self.stream, first)
        for block in self.ring.latest(_PRIMING_NS) if self._fed else ():
            self._meters.read(block)
        if not self.derived or self.derived.bound != shown:
            self.derived = Derived(self.ring, shown) if shown else None
        if self.derived:
            self.derived.connect(self._meters)
        #: The triggers that watch this stream.
        self.watched = {trigger.name for trigger, _ in bound}
        before = {(each.latch.trigger, each.latch.sign): each for each in self._watches}
        self._watches = [
            replace(old, meter=new.meter, rows=new.rows)
            if (old := before.get((trigger, new.latch.sign)))
            else new
            for trigger, found in bound
            for new in self._watch(trigger, found, first)
        ]
        gone = {trigger.name for trigger, _ in before if trigger not in triggers}
        for key in [key for key in self._open if key[0] in gone]:
            self._open.pop(key).off_ns = first.time(-1)
        self.standing = {pair for pair in self.standing if pair[0] not in gone}
        self._comparing = [watch for watch in self._watches if watch.difference]
        #: True if the stream can fire a trigger, by itself or as another's reference.
        self.decides = bool(self._watches)
        self._screens = {m: s for m in self._meters.plain() if (s := self._screen(m))}

    def resume(self, earlier: "Track") -> None:
        """Follow on from the source's last stream, so that a change between the two fires."""
        latches = {(each.latch.trigger, each.latch.sign): each.latch for each in earlier._watches}
        for watch in self._watches:
            if old := latches.get((watch.latch.trigger, watch.latch.sign)):
                watch.latch.resume(old)

    def _screen(self, meter: Meter) -> Screen | None:
        if self.derived and self.derived.uses(meter):
            return None
        clients = [Client(w.latch, w.rows, w.slope) for w in self._watches if w.meter is meter]
        return screen_for(meter, clients, self.ring)

    def _catch_up(self) -> None:
        for screen in self._screens.values():
            screen.catch_up(self.ring.newest.stop)

    @property
    def on(self) -> list[tuple[str, str]]:
        """The (trigger, channel) pairs that are on."""
        return [(name, binding.channel) for name, binding in self._open]

    @property
    def watching(self) -> list[tuple[str, str]]:
        """Every (trigger, channel) pair."""
        return [(w.latch.trigger.name, b.channel) for w in self._watches for b in w.latch.bindings]

    def readings(self) -> list[Reading]:
        self._catch_up()
        # An edge either way has two latches, which read the same.
        found = {(r.trigger, r.channel): r for w in self._watches for r in w.latch.readings()}
        return list(found.values())

    def _watch(self, trigger: Trigger, bindings: list[Binding], first: Block) -> list[_Watch]:
        columns = [binding.inputs[0] for binding in bindings]
        if trigger.condition == "edge":
            signs = [_SIGNS[trigger.direction]] if trigger.direction != "both" else [1, -1]
            guarded = self._guarded(columns)
            latches = [
                PickupDetector(trigger, bindings, each, self.stream.frequency_hz) for each in signs
            ]
            return [_Watch(e, BlindTime(e), None, columns, guarded=guarded) for e in latches]
        measure, slope, sign = bindings[0].measure, None, _SIGNS.get(trigger.condition, 0)
        if trigger.condition == "rate_above":
            angular, sign = [binding.is_angle for binding in bindings], _SIGNS[trigger.direction]
            slope = Slope(angular, window_ns(trigger, measure, self.stream), first)
        latch = PickupDetector(trigger, bindings, sign, self.stream.frequency_hz)
        if trigger.reference:
            difference = Difference(self._references[trigger.name], self.stream, columns)
            return [_Watch(latch, BlindTime(latch), None, columns, slope, difference)]
        return [_Watch(latch, BlindTime(latch), *self._meters.place(bindings), slope)]

    def _guarded(self, columns: list[int]) -> tuple[list[int], list[int]] | None:
        """A concentrator fills in zeros for a PMU that it lacks, which must not pass for edges."""
        names = (f"{station_of(self.stream.status[column].name)}_DTVLD" for column in columns)
        guards = [status_columns(self.stream, name) for name in names]
        rows = [row for row, found in enumerate(guards) if found]
        return (rows, [guards[row][0] for row in rows]) if rows else None

    def feed(self, block: Block, busy: bool) -> list[Change]:
        """Take the next block. `busy` says that an event is under way."""
        gap_ns, self.blind = 0, []
        if block is not self.ring.newest:
            block = self._steadied(block, busy)
            if block.grid and block.index > self.ring.newest.stop:
                gap_ns = block.time(0) - block.grid.time(self.ring.newest.stop)
            self.ring.append(block)
        self._heard_ns, self._fed = None, True
        self.ended = block.last
        spared = [meter for meter, screen in self._screens.items() if screen.clears(block)]
        measured = self._meters.read(block, spared)
        if self.derived:
            self.derived.feed(block, measured)
        changes, damaged = [], gap_ns or block.unusable is not None or block.muted is not None
        for watch in self._watches:
            values = None
            if watch.difference:
                watch.difference.feed(block)
            elif watch.meter:
                if watch.meter in measured:
                    values = measured[watch.meter][watch.rows]
            else:
                values = block.status.T[watch.rows].astype(np.float64)
                if watch.guarded:
                    rows, guards = watch.guarded
                    values[rows] = np.where(block.status.T[guards], np.nan, values[rows])
            if values is not None:
                changes += self._scan(watch, block, values)
            if damaged:
                name = watch.latch.trigger.name
                self.blind += [(name, c) for c in watch.blind_time.find(block, values, gap_ns)]
        return changes

    @property
    def differences(self) -> list[Difference]:
        return [watch.difference for watch in self._comparing if watch.difference]

    def compare(self) -> list[Change]:
        """Return the changes in the angles that their references have caught up with."""
        changes = []
        for watch in self._comparing:
            for block, degrees in watch.difference.read() if watch.difference else ():
                changes += self._scan(watch, block, degrees if watch.slope else np.abs(degrees))
        return changes

    def _scan(self, watch: _Watch, block: Block, values: Values) -> list[Change]:
        if watch.slope:
            values = watch.slope.read(block, values)
        return [told for change in watch.latch.scan(block, values) for told in self.note(change)]

    def _steadied(self, block: Block, busy: bool) -> Block:
        """Keep time running evenly when a stream's clock is set.

        During an event the new samples stay on the old grid; otherwise the past moves to the new.
        Either way, those whose times are not their own have their quality lowered to match.
        """
        old, new = self.ring.newest.grid, block.grid
        if old is None or new is None or old == new:
            return block
        jump_ns = new.time(block.index) - old.time(block.index)
        if abs(jump_ns) < _JUMP_NS:
            return block
        if busy or any(watch.latch.earliest_pickup_ns is not None for watch in self._watches):
            return block.retimed(old)
        self.ring.retime(new)
        for span in self.spans:
            span.on_ns += jump_ns
            span.off_ns = span.off_ns if span.off_ns == FOREVER else span.off_ns + jump_ns
        return block

    def note(self, change: Change) -> list[Change]:
        """Keep the trigger's state up to date, and return what the rest should hear of it."""
        trigger, key = change.trigger, (change.trigger.name, change.binding)
        if trigger.momentary:
            if change.kind != "fired":
                return []
            self.spans.append(Span(trigger.name, change.time_ns, change.time_ns + 1))
            return [change, replace(change, kind="dropped")]
        if change.kind == "deepened":
            return [change]
        if change.kind == "dropped":
            self._open.pop(key).off_ns = change.time_ns
            self.standing.discard((trigger.name, change.binding.channel))
        else:
            self._open[key] = Span(trigger.name, change.time_ns)
            self.spans.append(self._open[key])
            if change.kind == "standing":
                self.standing.add((trigger.name, change.binding.channel))
        return [change]

    def tick(self, now_ns: int) -> None:
        if self._heard_ns is None:
            self._heard_ns = now_ns

    def silence_ns(self, now_ns: int) -> int:
        return 0 if self._heard_ns is None else now_ns - self._heard_ns

    def may_lag(self, now_ns: int) -> bool:
        """Say whether this is a stream of phasors that is still coming, however late."""
        return (
            not (self.stream.waveform or self.ended) and self.silence_ns(now_ns) < self.patience_ns
        )

    def present_ns(self, now_ns: int) -> int:
        """Return the time that the stream would have reached, had it kept going."""
        return self.ring.newest.time(-1) + self.silence_ns(now_ns)

    @property
    def known_ns(self) -> int:
        """The time up to which no sample is still to come."""
        return self.ring.newest.known_ns

    @property
    def compared_ns(self) -> int:
        """The time up to which every sample has been through its triggers."""
        waiting = [t - 1 for each in self.differences if (t := each.waiting_ns) is not None]
        return min([self.known_ns, *waiting])

    def settled_ns(self) -> int:
        """Return the time up to which no sample and no trigger of this stream is still to come."""
        if self.ended:
            return FOREVER
        known_ns = self.known_ns
        doubts = [t - 1 for w in self._watches if (t := w.latch.earliest_pickup_ns) is not None]
        return max(min(doubts), known_ns - LONGEST_DOUBT_NS) if doubts else known_ns

    def trim(self, depth_ns: int, wanted: Sequence[tuple[int, int]]) -> None:
        self.ring.trim(depth_ns, wanted)
        if self.spans:
            oldest_ns = self.ring.oldest.time(0)
            self.spans = [span for span in self.spans if span.off_ns >= oldest_ns]
