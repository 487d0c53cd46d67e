"""Summarises a channel that changes too often.

Each channel has an allowance of rows, which grows back by one a minute. While it lasts, each change
is a row. After that, changes less than a second apart are gathered into one row with the time and
state of the last. All this goes by the data's own times, so the same input gives the same rows.
"""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

from recorder.core import MILLISECOND, SECOND
from recorder.soe.row import Row

_REGAIN_NS = 60 * SECOND
_QUIET_NS = SECOND
_LONGEST_RUN_NS = 10 * SECOND
#: A run is ended by the timer once no change has come for this long.
_WAIT_NS = 2 * SECOND
#: A time further back than this is a new input, as when a record is played again.
_SET_BACK_NS = 10 * MILLISECOND
_MOST_CHANNELS = 100_000


@dataclass
class _Run:
    first_ns: int
    #: What makes the rows of the newest block, and the last change's place in it.
    last: tuple[Callable[[int], Row], int]
    count: int = 0
    heard_ns: int | None = None


@dataclass
class _Channel:
    allowance: float
    newest_ns: int


class ChatterFilter:
    def __init__(self, allowance: int, emit: Callable[[Row], None]) -> None:
        self.allowance, self._emit = allowance, emit
        self._channels: dict[Hashable, _Channel] = {}
        self._runs: dict[Hashable, _Run] = {}

    def add(self, key: Hashable, times_ns: Sequence[int], row: Callable[[int], Row]) -> None:
        """Take changes of one channel, in order. `row` makes the row of the nth when it is due."""
        if key not in self._channels and len(self._channels) >= _MOST_CHANNELS:
            self._channels = {each: self._channels[each] for each in self._runs}
        channel = self._channels.setdefault(key, _Channel(self.allowance, times_ns[0]))
        nth = 0
        while nth < len(times_ns):
            time_ns, run = times_ns[nth], self._runs.get(key)
            apart_ns = time_ns - channel.newest_ns
            if run and not -_SET_BACK_NS <= apart_ns < _QUIET_NS:
                self._end(key, at_rest=True)
            elif run and time_ns - run.first_ns >= _LONGEST_RUN_NS:
                self._end(key, at_rest=False)
                self._runs[key] = _Run(time_ns, (row, nth))
            if apart_ns < -_SET_BACK_NS:
                channel.allowance = self.allowance
            self._move(channel, time_ns)
            if key not in self._runs and channel.allowance >= 1:
                channel.allowance -= 1
                self._emit(row(nth))
                nth += 1
                continue
            run = self._runs.setdefault(key, _Run(time_ns, (row, nth)))
            limit_ns = min(time_ns + _QUIET_NS, run.first_ns + _LONGEST_RUN_NS)
            stop = bisect_left(times_ns, limit_ns, nth + 1)
            run.count, run.last, run.heard_ns = run.count + stop - nth, (row, stop - 1), None
            self._move(channel, times_ns[stop - 1])
            nth = stop

    def _move(self, channel: _Channel, time_ns: int) -> None:
        regained = max(time_ns - channel.newest_ns, 0) / _REGAIN_NS
        channel.allowance = min(channel.allowance + regained, self.allowance)
        channel.newest_ns = time_ns

    def tick(self, now_ns: int) -> None:
        for key, run in list(self._runs.items()):
            if run.heard_ns is None:
                run.heard_ns = now_ns
            elif now_ns - run.heard_ns >= _WAIT_NS:
                self._end(key, at_rest=True)

    def flush(self) -> None:
        for key in list(self._runs):
            self._end(key, at_rest=True)

    def _end(self, key: Hashable, at_rest: bool) -> None:
        run, channel = self._runs.pop(key), self._channels[key]
        row = run.last[0](run.last[1])
        # The state in which a contact comes to rest is worth a row that is kept.
        kept = at_rest and channel.allowance >= 1
        channel.allowance -= kept
        if run.count > 1:
            note = "; ".join(filter(None, ("chatter", row.note)))
            row = replace(row, since_ns=run.first_ns, count=run.count, note=note)
        self._emit(replace(row, surplus=not kept))
