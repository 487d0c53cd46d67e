"""Turns blocks, triggers' changes, silences and the clock's state into rows. It opens no file."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Block
from recorder.core.quality import within
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.detector import Change
from recorder.engine.watermarks import TIMEOUT_NS, Watermark
from recorder.soe.chatter import ChatterFilter
from recorder.soe.row import Row, Snapshot
from recorder.soe.status import Edges, StatusWatcher
from recorder.timing.clock import ClockState

RECEIVING, SYNCHRONISED, _EXPIRED = "receiving", "synchronised", "expired"
#: The `source` of the triggers that belong to no one source, and that of the clock.
_RECORDER, _CLOCK = "recorder", "clock"
#: A gap of this length, and of more than two samples, is a loss of the source.
_SHORTEST_LOSS_NS = 500 * MILLISECOND
#: A source that has not been heard by then is lost, if it was receiving at the last stop.
_FIRST_BLOCK_NS = 15 * SECOND
#: A measure may take this long after a gap to be defined again.
_SETTLING_NS = 50 * MILLISECOND
_LOOK_NS = 500 * MILLISECOND


@dataclass
class _Source:
    status: StatusWatcher
    timeout_ns: int
    receiving: bool = True
    #: The row of its flag `expired`, while that is set.
    expiry: Row | None = None
    #: The first look at the timer since its newest block.
    heard_ns: int | None = None


class Collector:
    """Give it each block before the engine has it. `take` returns what has been found."""

    def __init__(self) -> None:
        self._enabled = False
        self._found: list[Row | Snapshot] = []
        self._chatter = ChatterFilter(1, self._found.append)
        self._sources: dict[str, _Source] = {}
        #: The triggers that are on, by name and input, each with its stream and its pickup.
        self._on: dict[tuple[str, str], tuple[LiveStream, Row]] = {}
        self._unheard: set[str] = set()
        self._named: set[str] = set()
        self._synchronised: bool | None = None
        self._opened_ns: int | None = None
        self._looked_ns = -_LOOK_NS

    def configure(self, sources: Collection[str], allowance: int, enabled: bool) -> None:
        if not enabled:
            self.finish()
            sources, self._synchronised = (), None
        self._enabled, self._chatter.allowance = enabled, allowance
        self._sources = {name: each for name, each in self._sources.items() if name in sources}
        if added := set(sources) - self._named:
            self._unheard, self._opened_ns = self._unheard | added, None
        self._named = set(sources)
        self._unheard &= self._named

    def take(self) -> list[Row | Snapshot]:
        found = self._found.copy()
        self._found.clear()
        return found

    def feed(self, block: Block) -> None:
        stream = block.stream
        if not self._enabled or stream.derived:
            return
        source = self._sources.get(stream.source) or self._add_source(block)
        before, source.heard_ns = source.status.newest, None
        if stream is not before.stream:
            source.timeout_ns = Watermark(block).timeout_ns
        if not stream.events and (stream is not before.stream or block.index > before.stop):
            step_ns = before.known_ns - before.time(-1)
            if block.time(0) - before.time(-1) >= max(_SHORTEST_LOSS_NS, 3.5 * step_ns):
                self._set_receiving(source, False, before, -1)
        if not (source.receiving or stream.events):
            delayed = stream is before.stream and block.index == before.stop
            self._set_receiving(source, True, block, 0, "late, but no sample is lost" * delayed)
        for edges in source.status.feed(block):
            self._chatter.add(("status", stream.source, edges.channel), edges.times_ns, edges.row)
            if edges.channel == _EXPIRED and _EXPIRED in stream.flags:
                self._follow_expiry(source, edges)
        if source.expiry:
            self._check_expiry(source, block.time(-1))
        elif not source.receiving:
            self._set_receiving(source, True, block, 0)
        if block.last:
            self.end(stream.source)

    def _follow_expiry(self, source: _Source, edges: Edges) -> None:
        for row in map(edges.row, range(len(edges.times_ns))):
            self._check_expiry(source, row.time_ns)
            source.expiry = row if row.state else None
            if not row.state:
                self._add_receiving(source, replace(row, state=True))

    def _check_expiry(self, source: _Source, time_ns: int) -> None:
        """A stream of states repeats the last through a silence, and flags it as expired."""
        if source.expiry and time_ns - source.expiry.time_ns >= _SHORTEST_LOSS_NS:
            self._add_receiving(source, replace(source.expiry, state=False))

    def end(self, name: str) -> None:
        """Forget a source whose stream has ended for good. Its next is another record's."""
        if source := self._sources.pop(name, None):
            self._chatter.flush()
            row = source.status.snapshot().row
            self._found += [Snapshot(row, None), Snapshot(replace(row, kind="source"), None)]

    def _add_source(self, first: Block) -> _Source:
        name = first.stream.source
        source = _Source(StatusWatcher(first, self._found.append), Watermark(first).timeout_ns)
        self._sources[name] = source
        self._unheard.discard(name)
        row = Row(first.time(0), "source", name, "", True, first.quality)
        self._found.append(Snapshot(row, {RECEIVING: True}))
        return source

    def _set_receiving(
        self, source: _Source, state: bool, block: Block, at: int, note: str = ""
    ) -> None:
        row = Row(block.time(at), "source", block.stream.source, "", state, block.quality)
        self._add_receiving(source, replace(row, note=note))

    def _add_receiving(self, source: _Source, row: Row) -> None:
        if source.receiving != row.state:
            source.receiving = row.state
            self._add(replace(row, kind="source", channel=RECEIVING))

    def _add(self, row: Row) -> None:
        key = row.kind, row.source, row.channel, row.input
        self._chatter.add(key, (row.time_ns,), lambda _: row)

    def hear(self, live: LiveStream, change: Change) -> None:
        """Take any trigger's change. One that is true from the start has not picked up."""
        trigger, key = change.trigger, (change.trigger.name, change.binding.channel)
        if not self._enabled or change.kind == "deepened":
            return
        if change.kind == "true_at_start":
            if key in self._on:
                self._on[key] = live, self._on[key][1]
            return
        own = not (trigger.inputs or trigger.every_ns)
        block = live.buffer.block_at(change.time_ns)
        name = live.stream.owner if own else _RECORDER
        state = change.kind == "fired"
        row = Row(change.time_ns, "trigger", name, trigger.name, state, block.quality, key[1])
        gap_ns = self._sources[name].status.gap_ns if own and name in self._sources else None
        if gap_ns and 0 <= row.time_ns - gap_ns[1] <= _SETTLING_NS * (trigger.condition != "edge"):
            row = row.unseen_since(gap_ns[0], "first seen after a gap")
        elif not (state or change.decisive):
            row = replace(row, quality=within(None, ""), note="a stream has begun or ended")
        self._add(row)
        if state and own:
            self._on[key] = live, row
        else:
            self._on.pop(key, None)

    def tick(self, now_ns: int) -> None:
        """`now_ns` is a timer that serves only to notice silence."""
        self._chatter.tick(now_ns)
        if now_ns - self._looked_ns < _LOOK_NS:
            return
        self._looked_ns = now_ns
        if self._opened_ns is None:
            self._opened_ns = now_ns
        for source in self._sources.values():
            if source.heard_ns is None:
                source.heard_ns = now_ns
            elif source.receiving and now_ns - source.heard_ns >= source.timeout_ns:
                self._set_receiving(source, False, source.status.newest, -1)
        # A trigger that is not on in the stream that replaced its own has dropped out.
        for key, (live, pickup) in list(self._on.items()):
            if live.mark.ended and live.replaced_at_ns is None:
                del self._on[key]
            elif live.replaced_at_ns is not None and live.mark.silence_ns >= TIMEOUT_NS:
                del self._on[key]
                quality = live.buffer.newest.quality
                row = replace(pickup, time_ns=live.replaced_at_ns, state=False, quality=quality)
                why = "changed as the stream was replaced"
                self._add(replace(row, note="").unseen_since(live.buffer.newest.time(-1), why))

    def watch_host(self, time_ns: int, clock: ClockState) -> None:
        """Take the host's time and the state of its clock. A capture has neither."""
        if not self._enabled:
            return
        quality = within(clock.error_ns, "the host's clock")
        synchronised = clock.error_ns is not None and not clock.holdover
        if synchronised != self._synchronised:
            row = Row(time_ns, "clock", _CLOCK, SYNCHRONISED, synchronised, quality)
            if self._synchronised is None:
                self._found.append(Snapshot(row, {SYNCHRONISED: synchronised}))
            else:
                self._add(replace(row, note=clock.detail))
            self._synchronised = synchronised
        if self._opened_ns is not None and self._looked_ns - self._opened_ns >= _FIRST_BLOCK_NS:
            while self._unheard:
                row = Row(time_ns, "source", self._unheard.pop(), "", False, quality)
                self._found.append(Snapshot(row, {RECEIVING: False}))

    def finish(self) -> None:
        """Give out the summaries that are open, and the time up to which each state has held."""
        self._chatter.flush()
        self._found += [source.status.snapshot() for source in self._sources.values()]
        self._sources, self._on = {}, {}
