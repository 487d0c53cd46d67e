"""The triggers of one stream. `bind` matches them to its channels, and `scan` runs them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from recorder.core import MILLISECOND
from recorder.core.block import Block, Stream
from recorder.engine.measures import Values
from recorder.engine.measures.meter import Meter, Slope
from recorder.engine.measures.meters import Meters
from recorder.engine.ring import Ring
from recorder.engine.triggers.angles import Difference, Reference
from recorder.engine.triggers.binding import bind, window_ns
from recorder.engine.triggers.blindness import BlindTime, has_slight_loss
from recorder.engine.triggers.detector import Change, PickupDetector, Reading
from recorder.engine.triggers.phasor_names import station_of, status_columns
from recorder.engine.triggers.screen import Client, Measured, Screen, screen_for
from recorder.engine.triggers.trigger import Binding, Trigger
from recorder.engine.watermarks import FOREVER

#: Longer than the history of any measure.
PRIMING_NS = 500 * MILLISECOND
_SIGNS = {"above": 1, "below": -1, "rising": 1, "falling": -1, "both": 0}


@dataclass
class Span:
    """A time during which a trigger was on for one channel. `off_ns` is FOREVER while it lasts."""

    trigger: str
    on_ns: int
    off_ns: int = FOREVER


class _StatusReader:
    """Reads some status channels as 0 and 1, or as NaN where a PMU's data are flagged invalid.

    A concentrator fills in zeros for a PMU that it lacks, which must not pass for edges.
    """

    def __init__(self, stream: Stream, columns: list[int]) -> None:
        names = (f"{station_of(stream.status[column].name)}_DTVLD" for column in columns)
        flags = [status_columns(stream, name) for name in names]
        self._columns, self._rows = columns, [row for row, found in enumerate(flags) if found]
        self._flags = [flags[row][0] for row in self._rows]

    def read(self, block: Block) -> Values:
        values = block.status.T[self._columns].astype(np.float64)
        if self._rows:
            values[self._rows] = np.where(block.status.T[self._flags], np.nan, values[self._rows])
        return values


@dataclass(frozen=True)
class _Bound:
    """One trigger on this stream: where its values come from, and its state."""

    detector: PickupDetector
    blind_time: BlindTime
    values: Meter | _StatusReader | Difference
    rows: list[int] | slice
    slope: Slope | None


def _scan(bound: _Bound, block: Block, values: Values) -> list[Change]:
    return bound.detector.scan(block, bound.slope.read(block, values) if bound.slope else values)


class StreamTriggers:
    def __init__(self, ring: Ring) -> None:
        self._ring = ring
        self.spans: list[Span] = []
        #: These are of (trigger, channel) pairs. `blind` has those of the newest block.
        self.true_at_start: set[tuple[str, str]] = set()
        self.blind: list[tuple[str, str]] = []
        #: The first pickup whose `for` is still running.
        self.pending_ns: int | None = None
        self._open: dict[tuple[str, Binding], Span] = {}
        self._bound: list[_Bound] = []
        self._meters = Meters((), ring.stream, ring.newest)
        self.screens: list[Screen] = []
        self._unscreened: list[_Bound] = []
        self._next: int | None = None

    def bind(
        self,
        triggers: Sequence[Trigger],
        references: Mapping[str, Reference],
        offered: Sequence[Reference],
    ) -> None:
        """Set the triggers; an unchanged one keeps its state.

        `references` are all the reference phasors, and `offered` those that are in this stream.
        """
        self._catch_up()
        stream, newest = self._ring.stream, self._ring.newest
        matched = [(trigger, found) for trigger in triggers if (found := bind(trigger, stream))]
        metered = (found for t, found in matched if t.condition != "edge" and not t.reference)
        wanted = (each.request for found in metered for each in found)
        self._meters = Meters(wanted, stream, newest, self._meters)
        for block in self._ring.latest(PRIMING_NS) if self._next is not None else ():
            for meter in self._meters.new:
                meter.read(block)
        before = self._by_key()
        self._bound = [
            replace(old, values=new.values, rows=new.rows)
            if (old := before.get((trigger, new.detector.sign))) and not trigger.reference
            else old or new
            for trigger, found in matched
            for new in self._bind_one(trigger, found, references)
        ]
        gone = {trigger.name for trigger, _ in before if trigger not in triggers}
        for key in [key for key in self._open if key[0] in gone]:
            self._open.pop(key).off_ns = newest.time(-1)
        self.true_at_start = {pair for pair in self.true_at_start if pair[0] not in gone}
        self.names, self.offered = {trigger.name for trigger, _ in matched}, offered
        self.differences = [b.values for b in self._bound if isinstance(b.values, Difference)]
        self._update_pending()
        screens = {m: screen for m in self._meters.plain() if (screen := self._screen(m))}
        self.screens = list(screens.values())
        self._unscreened = [each for each in self._bound if each.values not in screens]

    def _by_key(self) -> dict[tuple[Trigger, int], _Bound]:
        return {(each.detector.trigger, each.detector.sign): each for each in self._bound}

    def _bind_one(
        self, trigger: Trigger, bindings: list[Binding], references: Mapping[str, Reference]
    ) -> Iterable[_Bound]:
        stream, columns = self._ring.stream, [binding.inputs[0] for binding in bindings]
        signs, slope = [_SIGNS.get(trigger.condition, _SIGNS[trigger.direction])], None
        values: Meter | _StatusReader | Difference
        rows: list[int] | slice = slice(None)
        if trigger.condition == "edge":
            values, signs = _StatusReader(stream, columns), signs if any(signs) else [1, -1]
        elif trigger.reference:
            values = Difference(references[trigger.name], stream, columns)
        else:
            values, rows = self._meters.place([binding.request for binding in bindings])
        if trigger.condition == "rate_above":
            window = window_ns(trigger, bindings[0].measure, stream)
            slope = Slope([binding.is_angle for binding in bindings], window, self._ring.newest)
        for sign in signs:
            detector = PickupDetector(trigger, bindings, sign)
            yield _Bound(detector, BlindTime(detector), values, rows, slope)

    def _screen(self, meter: Meter) -> Screen | None:
        rows = np.arange(len(meter.columns))
        own = (each for each in self._bound if each.values is meter)
        clients = [Client(each.detector, rows[each.rows].tolist(), each.slope) for each in own]
        return screen_for(meter, clients, self._ring)

    def resume(self, earlier: "StreamTriggers") -> None:
        """Follow on from the source's last stream, so that a change between the two fires."""
        before = earlier._by_key()
        for key, each in self._by_key().items():
            if key in before:
                each.detector.resume(before[key].detector)

    def scan(self, block: Block) -> list[Change]:
        """Run the triggers over the ring's newest block."""
        gap_ns, self.blind = 0, []
        if self._next is not None and block.index > self._next and block.grid:
            gap_ns = block.time(0) - block.grid.time(self._next)
        self._next = block.stop
        damaged = bool(gap_ns) or block.unusable is not None or block.muted is not None
        for reference in self.offered:
            reference.feed(block)
        close = [screen for screen in self.screens if not screen.is_clear(block)]
        if not (close or damaged or self._unscreened):
            return []
        slight = damaged and not gap_ns and has_slight_loss(block)
        slight = slight and not any(each.blind_time.is_adding_up for each in self._bound)
        changes: dict[PickupDetector, list[Change]] = defaultdict(list)
        scanned: dict[PickupDetector, Measured] = {}
        for screen in close:
            for some in screen.measure(block, whole=damaged and not slight):
                changes[some.detector] += some.detector.scan_some(*some[1:])
                scanned[some.detector] = some
        for each, values in self._read_unscreened(block):
            changes[each.detector] += _scan(each, block, values)
            scanned[each.detector] = Measured(each.detector, block, range(len(values)), values)
        for each in self._bound if damaged else ():
            found = each.blind_time.find(block, gap_ns, slight, scanned.get(each.detector))
            self.blind += [(each.detector.trigger.name, channel) for channel in found]
        return self._noted(c for each in self._bound for c in changes.get(each.detector, ()))

    def _read_unscreened(self, block: Block) -> Iterator[tuple[_Bound, Values]]:
        measured: dict[Meter, Values] = {}
        for each in self._unscreened:
            if isinstance(each.values, Difference):
                each.values.feed(block)
            elif isinstance(each.values, _StatusReader):
                yield each, each.values.read(block)
            else:
                if each.values not in measured:
                    measured[each.values] = each.values.read(block)
                yield each, measured[each.values][each.rows]

    def compare(self) -> list[Change]:
        """Run the triggers on angles, as far as their references have caught up."""
        changes = []
        for each in self._bound:
            for block, degrees in each.values.read() if isinstance(each.values, Difference) else ():
                changes += _scan(each, block, degrees if each.slope else np.abs(degrees))
        return self._noted(changes)

    def _noted(self, changes: Iterable[Change]) -> list[Change]:
        self._update_pending()
        return self.note(changes)

    def _update_pending(self) -> None:
        times_ns = (each.detector.pending_ns for each in self._bound)
        self.pending_ns = min((each for each in times_ns if each is not None), default=None)

    def note(self, changes: Iterable[Change]) -> list[Change]:
        """Keep the spans up to date, and return the changes that others need to know."""
        passed = []
        for change in changes:
            name, key = change.trigger.name, (change.trigger.name, change.binding)
            if change.trigger.momentary:
                if change.kind == "fired":
                    self.spans.append(Span(name, change.time_ns, change.time_ns + 1))
                    passed += [change, replace(change, kind="dropped")]
                continue
            if change.kind == "dropped":
                self._open.pop(key).off_ns = change.time_ns
                self.true_at_start.discard((name, change.binding.channel))
            elif change.kind != "deepened":
                self._open[key] = Span(name, change.time_ns)
                self.spans.append(self._open[key])
            if change.kind == "true_at_start":
                self.true_at_start.add((name, change.binding.channel))
            passed.append(change)
        return passed

    def move_spans(self, by_ns: int) -> None:
        for span in self.spans:
            span.on_ns += by_ns
            span.off_ns += by_ns * (span.off_ns != FOREVER)

    def trim_spans(self) -> None:
        if self.spans:
            oldest_ns = self._ring.oldest.time(0)
            self.spans = [span for span in self.spans if span.off_ns >= oldest_ns]

    @property
    def on(self) -> list[tuple[str, str]]:
        """The (trigger, channel) pairs that are on."""
        return [(name, binding.channel) for name, binding in self._open]

    @property
    def watched(self) -> list[tuple[str, str]]:
        """All the (trigger, channel) pairs."""
        detectors = (each.detector for each in self._bound)
        return [(d.trigger.name, binding.channel) for d in detectors for binding in d.bindings]

    def readings(self) -> list[Reading]:
        self._catch_up()
        # An edge either way has two detectors, which read the same.
        found = {(r.trigger, r.channel): r for b in self._bound for r in b.detector.readings()}
        return list(found.values())

    def _catch_up(self) -> None:
        for screen in self.screens:
            screen.catch_up()
