"""The engine as the daemon sees it: blocks go in, and events and write commands come out."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from recorder.core.alarms import Alarms
from recorder.core.block import DERIVED, Block
from recorder.engine.combinations import Combinations
from recorder.engine.commands import Cause, EngineOutput, Triggered
from recorder.engine.events.open_events import OpenEvents
from recorder.engine.events.queue import ChangeQueue
from recorder.engine.setup import Setup
from recorder.engine.streams import FIRST_BLOCK_NS, LiveStream, Streams
from recorder.engine.transforms.derived import with_derived
from recorder.engine.triggers.blindness import BlindAlarms, is_blind_between
from recorder.engine.triggers.detector import Change, Reading
from recorder.engine.triggers.screen import screen_together
from recorder.engine.watermarks import FOREVER, LONGEST_LAG_NS, TIMEOUT_NS, Watermarks


class Engine:
    """`feed` it blocks, then `tick` it with a timer that is used only to notice silence."""

    def __init__(self, setup: Setup, name_event: Callable[[int], str], alarms: Alarms) -> None:
        self._alarms, self._blind = alarms, BlindAlarms(alarms)
        self._streams, self._combinations = Streams(), Combinations()
        self._events = OpenEvents(name_event, alarms)
        self._queue = ChangeQueue(self._events)
        #: Each is told of every change of every trigger, whether or not it makes a record.
        self.listeners: list[Callable[[LiveStream, Change], None]] = []
        self._now_ns = 0
        #: The streams replaced since the last tick, each with its successor's first block.
        self._takeovers: list[tuple[LiveStream, Block]] = []
        #: The tick of the first block, and the last at which sources were opened.
        self._started_ns: int | None = None
        self._opened_ns = 0
        #: The sources that were opened anew, and have not been heard since.
        self._reopened: set[str] = set()
        self._take(setup)

    def reconfigure(self, setup: Setup, ended: Sequence[str]) -> None:
        """Take on new settings. Buffers, open records and unchanged triggers carry on as they are.

        A source that has `ended` and is opened again is silent until its new stream takes over.
        """
        current = self._streams.current
        for name in [n for n, live in current.items() if live.stream.owner not in setup.sources]:
            self._streams.end(name)
        self._pass_on(self._combinations.flush())
        self._opened_ns, self._reopened = self._now_ns, self._reopened.union(ended)
        setup.take_over(self._setup)
        self._take(setup)
        self._alarms.clear_all("triggers.")
        self._alarms.clear_all("derived.")
        for live in current.values():
            if live.stream.owner not in ended:
                self._setup.report(live, current, self._alarms)

    def _take(self, setup: Setup) -> None:
        self._setup = setup
        self._events.windows = setup.windows
        self._events.trigger_names = [trigger.name for trigger in setup.triggers]
        self._streams.all.sort(key=setup.rank)
        for live in list(self._streams.current.values()):
            self._bind(live)
        self._combinations.configure(setup.triggers, list(self._streams.current.values()))

    def _bind(self, live: LiveStream) -> None:
        self._setup.bind(live)
        if len(with_derived([live.stream], self._setup.derived)) == 1:
            self._streams.end(live.stream.source + DERIVED)

    def _add_stream(self, first: Block, in_event: bool) -> LiveStream:
        old = self._streams.current.get(first.stream.source)
        keeps_axis = in_event and first.stream.events
        ahead_ns = first.stepped_ns + old.buffer.ahead_ns if old and keeps_axis else 0
        live = LiveStream(first, ahead_ns)
        self._bind(live)
        self._streams.add(live, self._setup.rank)
        if old:
            self._combinations.release(old)
            if old.replaced_at_ns:
                self._takeovers.append((old, first))
        self._events.gate.forget(live.stream.source)
        self._setup.report(live, self._streams.current, self._alarms)
        return live

    def screen(self, blocks: Sequence[Block]) -> None:
        """Look over the blocks that are about to be fed, all at once. That only saves work."""
        firsts, current = {b.stream.source: b for b in reversed(blocks)}, self._streams.current
        screen_together(
            (screen, block)
            for source, block in firsts.items()
            if (live := current.get(source)) and live.stream is block.stream and len(block)
            for screen in live.triggers.screens
        )

    def feed(self, block: Block) -> None:
        live = self._streams.current.get(block.stream.source)
        in_event = bool(self._events.open) or self._queue.busy or self._combinations.busy
        if live is None or live.stream is not block.stream:
            live = self._add_stream(block, in_event)
            block = live.buffer.newest
        self._streams.grown.add(live)
        self._reopened.discard(block.stream.source)
        changes = live.feed(block, in_event)
        for timer in self._setup.timers:
            changes += live.triggers.note(timer.feed(live.buffer.newest, live.mark.timeout_ns))
        if changes:
            self._pass_on((live, change) for change in changes)
        if live.triggers.blind:
            self._blind.add(live.stream.owner, live.triggers.blind, self._now_ns)
        if self._setup.references:
            for each in self._streams.all if live.triggers.offered else [live]:
                self._pass_on((each, change) for change in each.compare(self._alarms))

    def end(self, source: str) -> None:
        """Take a source's newest block for its last."""
        if live := self._streams.current.get(source):
            live.mark.ended = True

    def _pass_on(self, changes: Iterable[tuple[LiveStream, Change]]) -> None:
        for live, change in changes:
            self._combinations.hear(live, change)
            for listener in self.listeners:
                listener(live, change)
            if change.trigger.recording.wanted:
                self._queue.add(live, change)

    def tick(self, now_ns: int) -> list[EngineOutput]:
        self._now_ns, streams = now_ns, self._streams.all
        self._events.gate.tick(now_ns)
        self._blind.tick(now_ns)
        if self._started_ns is None and streams:
            self._started_ns = self._opened_ns = now_ns
        for live in streams:
            live.mark.tick(now_ns)
        while self._takeovers:
            old, first = self._takeovers.pop()
            if is_blind_between(old.buffer.newest, first, old.mark.silence_ns + old.mark.unread_ns):
                self._blind.add(old.stream.owner, old.triggers.watched, now_ns)
        starting = self._awaits_source(self._started_ns or 0, TIMEOUT_NS)
        expecting = self._awaits_source(self._opened_ns, FIRST_BLOCK_NS)
        marks = Watermarks([live.mark for live in streams], self._combine(starting), starting)
        self._queue.release(marks, self._setup.precedence)
        outputs: list[EngineOutput] = [*self._events.announce()]
        for event in list(self._events.open):
            readable_ns = marks.readable_ns(event.origin.mark, event.start_ns)
            until_ns = min([readable_ns, *self._queue.undecided_ns(event.trigger_ns)])
            outputs += event.advance(streams, until_ns, self._combinations.spans)
            if until_ns >= event.end_ns and not expecting:
                ended = all(live.mark.ended for live in streams)
                reason = "the input ended" if ended else "the stream fell silent"
                outputs += self._events.close(event, self._setup.sources, reason)
        wanted = [(event.read_ns, event.limit_ns) for event in self._events.open]
        wanted += self._queue.wanted(self._setup.pre_ns)
        self._streams.trim(wanted, marks, FIRST_BLOCK_NS * expecting)
        self._combinations.trim(self._streams.all)
        return outputs

    def _awaits_source(self, since_ns: int, for_ns: int) -> bool:
        """Say whether a source has not been heard, in the first moments after a time."""
        current = self._streams.current
        return self._now_ns - since_ns < for_ns and any(
            s not in current or s in self._reopened for s in self._setup.sources
        )

    def _combine(self, starting: bool) -> list[int]:
        """Run the combinations, and return how far they have got, if there are any."""
        if not self._combinations.inputs:
            return []
        self._pass_on(self._combinations.advance(self._streams.all, starting))
        return [self._combinations.settled_ns]

    def finish(self, reason: str) -> list[EngineOutput]:
        """Write all that there is. Records that are still open say `reason` for ending early."""
        self._combine(starting=False)
        self._pass_on(self._combinations.flush())
        self._queue.release(None, self._setup.precedence)
        outputs: list[EngineOutput] = [*self._events.announce()]
        for event in list(self._events.open):
            outputs += event.advance(self._streams.all, FOREVER, self._combinations.spans)
            outputs += self._events.close(event, self._setup.sources, reason)
        return outputs

    def command(
        self, kind: str, origin: str, time_ns: int | None, event_id: str | None
    ) -> Triggered:
        """Trigger from outside, at a time or at the newest sample. ValueError says why not."""
        if repeat := self._events.commanded(event_id):
            return repeat
        delivering = [live for live in self._streams.all if live.mark.delivering]
        if not delivering:
            raise ValueError("no source is delivering samples")
        reach_ns = max(self._setup.windows.reach_ns, TIMEOUT_NS)
        if time_ns is None:
            moments = [(live, live.buffer.newest.time(-1)) for live in _one_per_time(delivering)]
        else:
            near = (each for each in delivering if abs(each.mark.present_ns - time_ns) <= reach_ns)
            moments = [(live, time_ns) for live in near][:1]
        if not moments:
            raise ValueError("its time is too far from that of the newest samples")
        (live, cause), *others = [(e, Cause(kind, origin, kind, 1, 0, "", at)) for e, at in moments]
        triggered = self._events.command(live, cause, event_id)
        for live, cause in others:
            with suppress(ValueError):  # past the limit on commands, which has an alarm
                self._events.command(live, cause, None)
        return triggered

    def under_way(self, source: str) -> bool:
        """Say whether an event that a source has triggered is still being recorded."""
        own = (event.origin.stream.owner == source for event in self._events.open)
        return any(own) or self._queue.waits_for(source)

    @property
    def ends_in_ns(self) -> int | None:
        """How much more of its stream the first event to end needs. None if there is no event."""
        return min((e.end_ns - e.origin.mark.present_ns for e in self._events.open), default=None)

    def latest(self, length_ns: int) -> dict[str, list[Block]]:
        """Return each source's newest samples."""
        return {live.stream.source: live.buffer.latest(length_ns) for live in self._sourced()}

    def newest(self) -> dict[str, Block]:
        return {live.stream.source: live.buffer.newest for live in self._sourced()}

    def _sourced(self) -> Iterable[LiveStream]:
        return (live for live in self._streams.current.values() if not live.stream.derived)

    def readings(self) -> list[Reading]:
        """Return the present value of each trigger on each channel."""
        own = [each for live in self._streams.current.values() for each in live.triggers.readings()]
        return own + self._combinations.readings()

    def true_at_start(self) -> dict[str, list[str]]:
        """Return, for each trigger, the channels on which it has been true from the start."""
        pairs = [p for live in self._streams.current.values() for p in live.triggers.true_at_start]
        inputs = {each.name for each in self._setup.triggers if not each.recording.wanted}
        pairs += self._combinations.true_at_start()
        return self._by_trigger(pair for pair in pairs if pair[0] not in inputs)

    def blind(self) -> dict[str, list[str]]:
        """Return, for each trigger, the channels on which it cannot see, silent ones included."""
        pairs = [pair for known in self._blind.blind.values() for pair in known]
        for live in self._streams.current.values():
            if not (live.mark.ended or live.mark.delivering):
                pairs += live.triggers.watched
        return self._by_trigger(pairs)

    def _by_trigger(self, pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {trigger.name: [] for trigger in self._setup.triggers}
        for name, channel in sorted(set(pairs)):
            found.get(name, []).append(channel)
        return found


def _one_per_time(streams: Iterable[LiveStream]) -> list[LiveStream]:
    """Return a stream, a waveform if possible, of each group that one event could hold."""
    found: list[LiveStream] = []
    for live in sorted(streams, key=lambda each: not each.stream.waveform):
        apart_ns = 2 * TIMEOUT_NS if live.stream.waveform else LONGEST_LAG_NS
        if all(abs(live.mark.present_ns - each.mark.present_ns) > apart_ns for each in found):
            found.append(live)
    return found
