"""One event: its window, its causes, and the sibling files that hold it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from recorder.comtrade.model import DataType
from recorder.engine.block import Grid
from recorder.engine.orders import Begin, Cause, FileOrder, Layout
from recorder.engine.part import Part, first_indices, group_by_axis
from recorder.engine.ring import Ring
from recorder.engine.states import OWN_GRID, States
from recorder.engine.track import Span, Track
from recorder.timing import SECOND


@dataclass(frozen=True)
class Windows:
    """The `record:` settings. `max_ns` limits the whole record, `pre_ns` included."""

    pre_ns: int = SECOND
    post_ns: int = 2 * SECOND
    max_ns: int = 60 * SECOND
    retrigger: bool = True
    holdoff_ns: int = 0
    rate_limit: int = 30
    #: How late a command may come and still get its whole window.
    reach_ns: int = 0


class Capture:
    """An event from its first pickup until its last file ends."""

    def __init__(
        self, event_id: str, origin: Track, time_ns: int, windows: Windows, triggers: Sequence[str]
    ) -> None:
        self.event_id = event_id
        self.origin = origin
        self.trigger_ns = time_ns
        self.start_ns = self.read_ns = time_ns - windows.pre_ns
        self.limit_ns = self.start_ns + windows.max_ns
        self._windows = windows
        self._triggers = tuple(triggers)
        self._wanted_ns = time_ns + windows.post_ns
        self._sustaining: set[tuple[str, str]] = set()
        self._causes: dict[tuple[str, str], Cause] = {}
        self._parts: list[Part] = []
        self._taken: set[Ring] = set()

    @property
    def end_ns(self) -> int:
        return self.limit_ns if self._sustaining else min(self._wanted_ns, self.limit_ns)

    @property
    def causes(self) -> tuple[Cause, ...]:
        """The first firing of each trigger on each channel."""
        return tuple(self._causes.values())

    def fired(self, cause: Cause, sustain: bool) -> None:
        key = (cause.trigger, cause.channel)
        self._causes.setdefault(key, cause)
        if self._windows.retrigger or cause.time_ns == self.trigger_ns:
            self._wanted_ns = max(self._wanted_ns, cause.time_ns + self._windows.post_ns)
            if sustain:
                self._sustaining.add(key)

    def dropped(self, trigger: str, channel: str, time_ns: int) -> None:
        if (trigger, channel) in self._sustaining:
            self._sustaining.remove((trigger, channel))
            self._wanted_ns = max(self._wanted_ns, time_ns + self._windows.post_ns)

    def advance(self, tracks: Sequence[Track], until_ns: int) -> list[FileOrder]:
        """Read every stream up to a time. One that first appears now gets a file of its own."""
        until_ns = min(until_ns, self.end_ns)
        if until_ns < self.trigger_ns:
            return []
        waiting = [track.ring for track in tracks if track.ring not in self._taken]
        orders: list[FileOrder] = []
        for rings in self._new_files(waiting, until_ns):
            self._parts.append(self._begin(rings))
            self._taken.update(rings)
            orders.append(Begin(self._parts[-1].layout))
        spans = _merged(span for track in tracks for span in track.spans)
        for part in self._parts:
            orders += part.advance(until_ns, spans, self.causes)
        self.read_ns = max(self.read_ns, until_ns)
        return orders

    def _new_files(self, waiting: list[Ring], until_ns: int) -> list[list[Ring]]:
        """Group the streams that have samples by now. States go with the first waveforms."""

        def heard(rings: list[Ring]) -> bool:
            return any(r.index_at(self.start_ns) < r.index_at(until_ns + 1) for r in rings)

        sampled = (ring for ring in waiting if not ring.stream.events)
        files = list(filter(heard, group_by_axis(sampled, self.trigger_ns)))
        states = [ring for ring in waiting if ring.stream.events and heard([ring])]
        host = next((f for f in files if f[0].stream.waveform and f[0].newest.grid), None)
        if host and states:
            host[:] = [ring for ring in waiting if ring in host or ring in states]
        return [*files, states] if states and not host else files

    def _first(self, grid: Grid, oldest: int) -> int:
        # A file may not start after its trigger, so a latecomer begins with missing samples.
        return min(
            max(grid.index_at(self.start_ns), oldest), grid.index_at(self.trigger_ns + 1) - 1
        )

    def _begin(self, everyone: list[Ring]) -> Part:
        rings = [ring for ring in everyone if not ring.stream.events]
        grid = rings[0].grid_at(self.trigger_ns) if rings else OWN_GRID
        offsets = (
            dict(zip(rings, first_indices(rings, 0, self.trigger_ns), strict=True)) if rings else {}
        )
        members: list[Ring | States] = list(everyone)
        if grid:
            oldest = [ring.oldest.index - by for ring, by in offsets.items()]
            first = self._first(
                grid, min(oldest or (grid.index_at(r.oldest.time(0)) for r in everyone))
            )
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
        )
        return Part(layout, members, self.trigger_ns)

    def finish(self, sources: Sequence[str], reason: str) -> list[FileOrder]:
        """End the files. `reason` is what a file that has not reached the end says for itself."""
        recorded = {ring.stream.source for ring in self._taken}
        notes = [
            f"{source}: no samples in this event" for source in sources if source not in recorded
        ]
        if self._sustaining or self._wanted_ns > self.limit_ns:
            notes.append(f"the record is limited to {self._windows.max_ns / SECOND:g} s by `max`")
        return [
            part.end(self.causes, notes, None if part.reaches(self.end_ns) else reason)
            for part in self._parts
        ]


def _merged(spans: Iterable[Span]) -> list[Span]:
    """Join each trigger's overlapping spans, since every file of the event goes through them.

    The last to begin is kept as well: however short, it is shown for one sample.
    """
    groups: list[tuple[Span, Span]] = []
    for span in sorted(spans, key=lambda each: (each.trigger, each.on_ns)):
        whole = groups[-1][0] if groups else None
        if whole and whole.trigger == span.trigger and span.on_ns <= whole.off_ns:
            groups[-1] = (replace(whole, off_ns=max(whole.off_ns, span.off_ns)), span)
        else:
            groups.append((span, span))
    return [
        span for whole, last in groups for span in ([whole] if whole is last else [whole, last])
    ]
