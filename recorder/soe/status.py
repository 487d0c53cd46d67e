"""Finds the changes in the status channels of one source.

A channel is *visible* in a sample unless its PMU flags that sample's data as invalid, because a
concentrator fills in zeros for a PMU that it lacks. A change is a visible sample that differs from
the last visible one. If others lay between the two, or were lost, its time is only a bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.core.block import Block, Stream
from recorder.engine.triggers.phasor_names import station_of
from recorder.soe.row import Row, Snapshot

_UNKNOWN = -1
#: The two bits of STAT that say why data are invalid.
_INVALID, _ERROR = "_DTVLD", "_PMUERR"
_REPLACED = "changed as the stream was replaced"
_LOST = "changed while samples were lost"
_HIDDEN = "changed while the data were invalid"


class Edges(NamedTuple):
    """The changes of one channel in one block. `row` makes the row of the nth."""

    channel: str
    times_ns: list[int]
    row: Callable[[int], Row]


class StatusWatcher:
    """`found` is given the states of channels that are visible for the first time."""

    def __init__(self, first: Block, found: Callable[[Snapshot], None]) -> None:
        self._found = found
        self.newest = first
        #: The times before and after the latest span in which a change could not be seen.
        self.gap_ns: tuple[int, int] | None = None
        self._names: list[str] = []
        self._state = np.zeros(0, np.int8)
        #: When each channel was last visible. It is brought up to date only when it is needed.
        self._seen_ns = np.zeros(0, np.int64)
        self._bind(first.stream)

    def _bind(self, stream: Stream) -> None:
        """Take on a stream's channels. Those that the last stream had too keep their states."""
        known = zip(self._state.tolist(), self._seen_ns.tolist(), strict=True)
        before = dict(zip(self._names, known, strict=True))
        self._names = _distinct_names(stream)
        carried = np.array([before.get(name, (_UNKNOWN, 0)) for name in self._names], np.int64)
        state, self._seen_ns = carried.reshape(-1, 2).T.copy()
        self._state = state.astype(np.int8)
        self._guarded, self._guards = _guards(stream)
        self._visible = np.zeros(len(self._names), bool)
        #: The bytes of the newest sample's status, or None before the stream's first.
        self._last: bytes | None = None

    def feed(self, block: Block) -> list[Edges]:
        before, self.newest, status = self.newest, block, block.status
        replaced = block.stream is not before.stream
        skipped = replaced or block.index > before.stop
        if skipped:
            self.gap_ns = before.time(-1), block.time(0)
        # A stream with no flag set gives one row that stands for all.
        rows = status[:1] if status.strides[0] == 0 else status
        if self._last is not None and not replaced and rows.tobytes() == self._last * len(rows):
            return []
        self._seen_ns[self._visible] = before.time(-1)
        if replaced:
            self._bind(block.stream)
        why = _REPLACED if replaced else _LOST if skipped else ""
        return list(self._scan(block, rows, why))

    def _scan(self, block: Block, status: NDArray[np.bool_], why_skipped: str) -> Iterator[Edges]:
        times_ns = block.times()
        visible = np.ones(status.shape, bool)
        visible[:, self._guarded] = ~status[:, self._guards]
        any_visible = visible.any(axis=0)
        if len(new := np.flatnonzero(any_visible & (self._state == _UNKNOWN))):
            self._first_seen(block, new, visible[:, new].argmax(axis=0))
        for column in np.flatnonzero(((status != self._state) & visible).any(axis=0)).tolist():
            rows = np.flatnonzero(visible[:, column])
            values = status[rows, column]
            flips = np.flatnonzero(values != np.append(self._state[column], values[:-1]))
            self._state[column] = values[-1]
            why = why_skipped or ("" if self._visible[column] else _HIDDEN)
            earlier = int(self._seen_ns[column]), why
            row = partial(self._row, block, self._names[column], column, rows, flips, earlier)
            yield Edges(self._names[column], times_ns[rows[flips]].tolist(), row)
        last_rows = len(block) - 1 - visible[::-1].argmax(axis=0)
        self._seen_ns[any_visible] = times_ns[last_rows[any_visible]]
        self._visible, self._last = visible[-1].copy(), status[-1].tobytes()

    def _first_seen(self, block: Block, columns: NDArray[np.intp], rows: NDArray[np.intp]) -> None:
        self._state[columns] = block.status[rows, columns]
        for row in sorted(set(rows.tolist())):
            self._found(self._snapshot(block, block.time(row), columns[rows == row]))

    def _row(
        self,
        block: Block,
        name: str,
        column: int,
        rows: NDArray[np.intp],
        flips: NDArray[np.intp],
        earlier: tuple[int, str],
        nth: int,
    ) -> Row:
        """`rows` are the visible ones, and `earlier` tells of the last before this block."""
        flip = int(flips[nth])
        at, state = int(rows[flip]), bool(block.status[rows[flip], column])
        row = Row(block.time(at), "status", block.stream.source, name, state, block.quality)
        if at == 0 and block.stream.events:
            row = _as_stamped(row, block)
        if block.stream.flags and name not in block.stream.flags:
            row = _marked(row, block, at)
        since_ns, why = earlier[0], earlier[1] or (_HIDDEN if at else "")
        if flip:
            before = _last_present(block, int(rows[flip - 1]))
            since_ns = block.time(before)
            cause = _HIDDEN if rows[flip - 1] < at - 1 else _LOST
            why = cause if before < at - 1 else ""
        if not why:
            return row
        self.gap_ns = since_ns, row.time_ns
        return row.unseen_since(since_ns, why)

    def snapshot(self) -> Snapshot:
        """Return the states in the newest sample."""
        return self._snapshot(self.newest, self.newest.time(-1), np.flatnonzero(self._visible))

    def _snapshot(self, block: Block, time_ns: int, columns: NDArray[np.intp]) -> Snapshot:
        states = {self._names[column]: bool(self._state[column]) for column in columns.tolist()}
        return Snapshot(
            Row(time_ns, "status", block.stream.source, "", False, block.quality), states
        )


def _as_stamped(row: Row, block: Block) -> Row:
    """Add what a stream of states says of the time of a block's first row."""
    notes, is_contact = block.notes, row.channel not in block.stream.flags
    if stamp := block.first_stamp:
        notes = notes if stamp.time_ns == row.time_ns else notes[:-1]
        row = replace(row, time_ns=stamp.time_ns, quality=stamp.quality)
        if stamp.earlier_by_ns and is_contact:
            row = replace(row, since_ns=stamp.time_ns - stamp.earlier_by_ns)
            notes = notes or ("changed while messages were missed",)
    return replace(row, note="; ".join(notes) * is_contact)


def _marked(row: Row, block: Block, at: int) -> Row:
    """Add what the stream's flags say of a contact's change."""
    on = {
        block.stream.status[n].name for n in np.flatnonzero(block.status[at])
    } & block.stream.flags
    muted = block.muted is not None and bool(block.muted[at])
    contact = row.channel.removesuffix(" closed").removesuffix(" open")
    test = "simulated" in on or (muted and "test" in on)
    notes = [
        "simulated" if "simulated" in on else "",
        ("test" if muted else "some value of the message is in test") if "test" in on else "",
        "invalid" if f"{contact} invalid" in on or (muted and not test) else "",
        row.note,
    ]
    return replace(row, test=test, note="; ".join(filter(None, notes)))


def _last_present(block: Block, row: int) -> int:
    """Return the last row, up to this one, that does not stand in for a lost sample."""
    if block.unusable is None or not block.stream.waveform or not block.unusable[row].all():
        return row
    present = (block.raw[: row + 1] != MISSING[block.stream.data_type]).any(axis=1)
    return int(np.flatnonzero(present).max(initial=0))


def _distinct_names(stream: Stream) -> list[str]:
    """A relay's record may give many channels one name. Each repeat gets its number."""
    names: dict[str, None] = {}
    for number, channel in enumerate(stream.status, 1):
        name = channel.name
        while name in names:
            name += f" #{number}"
        names[name] = None
    return list(names)


def _guards(stream: Stream) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return the channels that a PMU's flag for invalid data hides, and that flag for each."""
    names = [] if stream.waveform else [channel.name for channel in stream.status]
    flags = {name: column for column, name in enumerate(names) if name.endswith(_INVALID)}
    pairs = [
        (column, flags[flag])
        for column, name in enumerate(names if flags else ())
        if (flag := (station_of(name) or name.rpartition("_")[0]) + _INVALID) in flags
        and not name.endswith((_INVALID, _ERROR))
    ]
    guarded, guards = np.array(pairs, np.intp).reshape(-1, 2).T
    return guarded, guards
