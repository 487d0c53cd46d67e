"""One file in the making: streams that share a time axis, read out of their rings as time passes.

The axis is fixed when the file begins. If a stream's timing is corrected after that, its samples
stay evenly spaced, and the correction counts against their time quality.
"""

from collections.abc import Iterable, Sequence

from recorder.core.block import Block, Grid
from recorder.core.quality import CLOCK_FAULT, TimeQuality, describe
from recorder.engine.commands import Cause, End, Layout, Note, Rows
from recorder.engine.events.numbers import NumbersFile
from recorder.engine.events.states import NUMBERS, States
from recorder.engine.ring import Ring
from recorder.engine.triggers.stream_triggers import Span

_MOST_NOTES = 50
_NO_SAMPLES = TimeQuality(CLOCK_FAULT, "there are no samples")


def group_by_axis(rings: Iterable[Ring], time_ns: int) -> list[list[Ring]]:
    """Sort streams into those that can share a file: same rate, clock and kind of number.

    A stream that has replaced another of its source has the same channel names, so it stays apart.
    """
    groups: list[tuple[Grid | None, dict[str, Ring]]] = []
    for ring in rings:
        grid, stream = ring.grid_at(time_ns), ring.stream
        for axis, members in groups:
            lead = next(iter(members.values())).stream
            if lead.data_type != stream.data_type or stream.source in members:
                continue
            # Without a grid, only derived channels have the very samples of another stream.
            if axis.offset_to(grid) is not None if axis and grid else stream.owner == lead.source:
                members[stream.source] = ring
                break
        else:
            groups.append((grid, {stream.source: ring}))
    return [list(members.values()) for _, members in groups]


class RecordSegment:
    """Reads the file that `layout` describes. Its time quality is the worst of any row."""

    def __init__(self, layout: Layout, members: Sequence[Ring | States]) -> None:
        self.layout = layout
        self._members = members
        self._rings = [member for member in members if isinstance(member, Ring)]
        self.rows = 0
        self._trigger_row = self.row_at(layout.trigger_ns)
        self._quality: TimeQuality | None = None
        self._codes: dict[int, int] = {}
        self._notes: list[Note] = []
        #: The files that `new_numbers_files` has given, by the position of their stream.
        self.numbers_files: dict[int, NumbersFile] = {}

    def row_at(self, time_ns: int) -> int:
        """Return the first row at or after a time."""
        axis = self.layout.grid or self._rings[0]
        return axis.index_at(time_ns) - self.layout.first_indices[0]

    def reaches(self, time_ns: int) -> bool:
        """Say whether every row up to a time has been read."""
        timed = self.layout.grid or self._rings[0].newest.time(-1) >= time_ns
        return bool(timed) and self.rows >= self.row_at(time_ns + 1)

    def advance(
        self, until_ns: int, spans: Iterable[Span] = (), causes: Sequence[Cause] = ()
    ) -> list[Rows]:
        """Read the rows up to a time, but none later than the newest sample of any stream."""
        members = list(zip(self._members, self.layout.first_indices, strict=True))
        stops = [m.newest.stop - first for m, first in members if isinstance(m, Ring)]
        held = max(stops or (m.stop - first for m, first in members if isinstance(m, States)))
        for each, first in members:
            # A trip is worth rows of missing samples, when the waveforms have stopped before it.
            if isinstance(each, States) and each.changes_from(first + held):
                held = max(held, each.stop - first)
        start, stop = self.rows, min(self.row_at(until_ns + 1), held)
        if stop <= start:
            return []
        blocks = tuple(ring.read(first + start, first + stop) for ring, first in members)
        for member, found in enumerate(blocks):
            # The quality is that of the time axis, which states and derived channels borrow.
            own = self._members[member]
            if not (own.stream.derived and member) and (isinstance(own, Ring) or not stops):
                for block in found:
                    self._observe(member, block)
        states = []
        for span in spans:
            on = self.row_at(span.on_ns)
            off = max(self.row_at(span.off_ns), on + (span.off_ns >= self.layout.start_ns))
            if on < stop and off > start and span.trigger in self.layout.triggers:
                states.append((self.layout.triggers.index(span.trigger), on, min(off, stop)))
        self.rows = stop
        return [Rows(self.layout, start, stop, blocks, states, self.end(causes, (), None))]

    def new_numbers_files(self) -> list[NumbersFile]:
        """Return a file for each stream of states that has just lost its first number in this."""
        new = {
            n: NumbersFile(self.layout, member, self.layout.first_indices[n])
            for n, member in enumerate(self._members)
            if isinstance(member, States) and member.has_misfit and n not in self.numbers_files
        }
        self.numbers_files |= new
        for source in (self._members[n].stream.source for n in new):
            text = (
                f'{source}: a number does not fit this file; the file of "{source}{NUMBERS}" has it'
            )
            self._notes.insert(0, Note(self.rows - 1, text))
        return list(new.values())

    def end(self, causes: Sequence[Cause], notes: Sequence[str], cut_short: str | None) -> End:
        trigger_row = max(self._trigger_row, 0)
        listed = (*(Note(trigger_row, text) for text in notes), *self._notes)
        for member, first in zip(self._members, self.layout.first_indices, strict=True):
            if isinstance(member, States):
                listed += tuple(Note(change.row - first, change.text) for change in member.changes)
        quality = self._quality or _NO_SAMPLES
        return End(self.layout, self.rows, trigger_row, quality, tuple(causes), listed, cut_short)

    def _observe(self, member: int, block: Block) -> None:
        row = block.index - self.layout.first_indices[member]
        quality = block.quality
        if self.layout.grid:
            off_ns = abs(block.time(0) - self.layout.grid.time(self.layout.first_indices[0] + row))
            quality = quality.widened(off_ns if off_ns > 1 else 0)
        if self._quality is None or quality.code > self._quality.code:
            self._quality = quality
        texts = list(block.notes)
        if self._codes.get(member, quality.code) != quality.code:
            texts.append(f"time quality became {quality.code:X}: {describe(quality.code)}")
        self._codes[member] = quality.code
        if len(self._notes) < _MOST_NOTES:
            self._notes += [Note(row, f"{block.stream.source}: {text}") for text in texts]


def first_indices(rings: Sequence[Ring], first: int, time_ns: int) -> tuple[int, ...]:
    """Return the index, in each of a group of streams, of sample `first` of the leading one."""
    grids = [ring.grid_at(time_ns) for ring in rings]
    lead = grids[0]
    return tuple(first + ((lead.offset_to(grid) or 0) if lead and grid else 0) for grid in grids)
