"""One event: its window, its causes, and the sibling files that hold it.

    state      what happens                              next       the event ends at
    (none)     a trigger fires                           counting   its pickup + `post`
    counting   a trigger fires (with `retrigger`)        counting   that pickup + `post`
    counting   a `sustain` trigger fires                 sustained  its start + `max`
    sustained  the last `sustain` trigger drops out      counting   that dropout + `post`
    either     every stream has passed the end, or has   finished
               been waited for; or the recorder stops

No end lies past `max`. A firing that would need that is not served, and opens another event.
"""

from collections.abc import Iterable, Sequence

from recorder.comtrade.model import DataType
from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Grid
from recorder.engine.commands import Begin, Cause, Layout, WriteCommand
from recorder.engine.events.segment import RecordSegment, first_indices, group_by_axis
from recorder.engine.events.settings import Windows
from recorder.engine.events.states import OWN_GRID, States
from recorder.engine.ring import Ring
from recorder.engine.streams import LiveStream
from recorder.engine.triggers.stream_triggers import Span

_ONE_FAULT_NS = 50 * MILLISECOND


class EventWindow:
    """An event from its first pickup until its last file ends."""

    def __init__(
        self,
        event_id: str,
        origin: LiveStream,
        time_ns: int,
        windows: Windows,
        triggers: Sequence[str],
    ) -> None:
        self.event_id = event_id
        self.origin = origin
        self.trigger_ns = time_ns
        self.start_ns = self.read_ns = time_ns - windows.pre_ns
        self.limit_ns = self.start_ns + windows.max_ns
        self._windows = windows
        self._triggers = tuple(triggers)
        self._wanted_ns = time_ns + windows.post_ns
        self._whole_ns = time_ns  # the last firing whose whole `post` is within the limit
        self._one_fault_ns = max(windows.post_ns // 10, _ONE_FAULT_NS)
        #: The source and channel that began it. None if a command or the clock did.
        self.circuit: tuple[str, str] | None = None
        self.notes: list[str] = []
        self._sustaining: dict[tuple[str, str], int] = {}  # with the `post` of each
        self._causes: dict[tuple[str, str], Cause] = {}
        self._is_periodic = False
        self._segments: list[RecordSegment] = []
        self._taken: dict[Ring, LiveStream] = {}

    @property
    def end_ns(self) -> int:
        return self.limit_ns if self._sustaining else min(self._wanted_ns, self.limit_ns)

    @property
    def causes(self) -> tuple[Cause, ...]:
        """The first firing of each trigger on each channel."""
        return tuple(self._causes.values())

    def serves(self, time_ns: int, wanted: Windows, sustain: bool = False) -> bool:
        """Say whether a trigger at a time gets from this event all that it would from its own."""
        own = self._windows
        if not self.start_ns <= time_ns <= self.end_ns:
            return False
        if self._is_periodic:
            return False  # a fault gets a record that has the fault's time
        if own.sources is not None and not (wanted.sources and wanted.sources <= own.sources):
            return False
        if (own.pre_ns, own.post_ns, own.max_ns) == (wanted.pre_ns, wanted.post_ns, wanted.max_ns):
            fits = time_ns + own.post_ns <= self.limit_ns or not self._extends(time_ns)
            # The phases of one fault pick up one after the other, and need no record each.
            return fits or time_ns - self._whole_ns <= self._one_fault_ns
        start_ns = time_ns - wanted.pre_ns
        end_ns = start_ns + wanted.max_ns if sustain else time_ns + wanted.post_ns
        reach_ns = self.limit_ns if self._extends(time_ns) else self.end_ns
        return self.start_ns <= start_ns and end_ns <= reach_ns

    def _extends(self, time_ns: int) -> bool:
        return self._windows.retrigger or time_ns == self.trigger_ns

    def holds(self, source: str, first_ns: int, last_ns: int) -> bool:
        """Say whether a stretch of a source's time lies within this event."""
        within = self.start_ns <= first_ns and last_ns <= self.end_ns
        return within and self._windows.records(source)

    def add_cause(self, cause: Cause) -> None:
        self._causes.setdefault((cause.trigger, cause.channel), cause)
        self._is_periodic |= cause.condition == "every"

    def fired(self, cause: Cause, post_ns: int, sustain: bool) -> None:
        key = (cause.trigger, cause.channel)
        self.add_cause(cause)
        if self._extends(cause.time_ns):
            if cause.time_ns + post_ns <= self.limit_ns:
                self._whole_ns = max(self._whole_ns, cause.time_ns)
            self._wanted_ns = max(self._wanted_ns, cause.time_ns + post_ns)
            if sustain:
                self._sustaining[key] = post_ns

    def dropped(self, trigger: str, channel: str, time_ns: int) -> None:
        if (post_ns := self._sustaining.pop((trigger, channel), None)) is not None:
            self._wanted_ns = max(self._wanted_ns, time_ns + post_ns)

    def advance(
        self, streams: Sequence[LiveStream], until_ns: int, combined: Sequence[Span] = ()
    ) -> list[WriteCommand]:
        """Read every stream up to a time. One that first appears now gets a file of its own."""
        until_ns = min(until_ns, self.end_ns)
        if until_ns < self.trigger_ns:
            return []
        # A silent stream keeps its channels in the file, since it may return; an ended one cannot.
        waiting: dict[Ring, LiveStream] = {
            t.buffer: t
            for t in streams
            if t.buffer not in self._taken
            and self._windows.records(t.stream.owner)
            and (not t.mark.ended or self._has_samples([t.buffer], self.end_ns))
            and (t is self.origin or not _was_set_back(t))
        }
        commands: list[WriteCommand] = []
        for rings in self._new_files(list(waiting), until_ns):
            self._segments.append(self._begin(rings))
            self._taken.update({ring: waiting[ring] for ring in rings})
            commands.append(Begin(self._segments[-1].layout))
        spans = _merged([*combined, *(span for live in streams for span in live.triggers.spans)])
        for segment in self._segments:
            for rows in segment.advance(until_ns, spans, self.causes):
                commands += [rows, *(Begin(file.layout) for file in segment.new_numbers_files())]
                for file in segment.numbers_files.values():
                    commands += file.advance(rows.so_far)
        self.read_ns = max(self.read_ns, until_ns)
        return commands

    def _has_samples(self, rings: list[Ring], until_ns: int) -> bool:
        return any(r.index_at(self.start_ns) < r.index_at(until_ns + 1) for r in rings)

    def _new_files(self, waiting: list[Ring], until_ns: int) -> list[list[Ring]]:
        """Group the streams that have samples by now. States go with the first waveforms."""
        sampled = (ring for ring in waiting if not ring.stream.events)
        files = [
            f for f in group_by_axis(sampled, self.trigger_ns) if self._has_samples(f, until_ns)
        ]
        states = [
            ring for ring in waiting if ring.stream.events and self._has_samples([ring], until_ns)
        ]
        firsts = {ring.stream.source: ring for ring in reversed(states)}
        later = [[ring] for ring in states if ring is not firsts[ring.stream.source]]
        states = [ring for ring in states if [ring] not in later]
        host = next((f for f in files if f[0].stream.waveform and f[0].newest.grid), None)
        if host and states:
            host[:] = [ring for ring in waiting if ring in host or ring in states]
        return ([*files, states] if states and not host else files) + later

    def _first(self, grid: Grid, oldest: int) -> int:
        # A file may not start after its trigger, so a latecomer begins with missing samples.
        return min(
            max(grid.index_at(self.start_ns), oldest), grid.index_at(self.trigger_ns + 1) - 1
        )

    def _begin(self, everyone: list[Ring]) -> RecordSegment:
        rings = [ring for ring in everyone if not ring.stream.events]
        grid = rings[0].grid_at(self.trigger_ns) if rings else OWN_GRID
        offsets = (
            dict(zip(rings, first_indices(rings, 0, self.trigger_ns), strict=True)) if rings else {}
        )
        members: list[Ring | States] = list(everyone)
        if grid:
            oldest = [ring.oldest.index - by for ring, by in offsets.items()]
            # States keep their pre-trigger time, even where the waveforms begin later.
            oldest += [grid.index_at(r.oldest.time(0)) for r in everyone if r not in offsets]
            first = self._first(grid, min(oldest))
            start_ns = grid.time(first)
            kind = rings[0].stream.data_type if rings else DataType.FLOAT32
            members = [
                r if r in offsets else States(r, grid, kind, self.trigger_ns) for r in everyone
            ]
        else:
            first = rings[0].index_at(self.start_ns)
            start_ns = rings[0].read(first, first + 1)[0].time(0)
        layout = Layout(
            self.event_id,
            "event",
            tuple(member.stream for member in members),
            tuple(first + offsets.get(ring, 0) for ring in everyone),
            grid,
            start_ns,
            max(self.trigger_ns, start_ns),
            self.limit_ns - start_ns,
            self._triggers,
            self.circuit,
        )
        return RecordSegment(layout, members)

    def finish(self, sources: Sequence[str], reason: str) -> list[WriteCommand]:
        """End the files. `reason` is what a file that has not reached the end says for itself."""
        recorded = {ring.stream.source for ring in self._taken}
        replaced = {t.stream for t in self._taken.values() if t.replaced_at_ns is not None}
        segments, self._segments, self._taken = self._segments, [], {}
        notes = [
            f"{source}: no samples in this event"
            for source in sources
            if source not in recorded and self._windows.records(source)
        ]
        notes, limited = self.notes + notes, None
        if self._sustaining or self._wanted_ns > self.limit_ns:
            notes.append(f"the record is limited to {self._windows.max_ns / SECOND:g} s by `max`")
        if self._sustaining or self._wanted_ns > self.limit_ns + self._one_fault_ns:
            limited = "it reached `max`"
        ends: list[WriteCommand] = []
        for segment in segments:
            why = reason if replaced.isdisjoint(segment.layout.streams) else "the stream changed"
            end = segment.end(self.causes, notes, limited if segment.reaches(self.end_ns) else why)
            ends += [end, *(file.end(end) for file in segment.numbers_files.values())]
        return ends


def _was_set_back(live: LiveStream) -> bool:
    """Say whether a stream's times were taken again by its successor, for other samples."""
    return live.replaced_at_ns is not None and live.mark.known_ns - live.replaced_at_ns > 2 * SECOND


def _merged(spans: Iterable[Span]) -> list[Span]:
    """Join each trigger's overlapping spans, since every file of the event goes through them.

    The last to begin is kept as well: however short, it is shown for one sample.
    """
    groups: list[tuple[Span, Span]] = []
    for span in sorted(spans, key=lambda each: (each.trigger, each.on_ns)):
        whole = groups[-1][0] if groups else None
        if whole and whole.trigger == span.trigger and span.on_ns <= whole.off_ns:
            groups[-1] = (Span(whole.trigger, whole.on_ns, max(whole.off_ns, span.off_ns)), span)
        else:
            groups.append((span, span))
    return [
        span for whole, last in groups for span in ([whole] if whole is last else [whole, last])
    ]
