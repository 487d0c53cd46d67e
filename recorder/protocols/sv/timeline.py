"""Gives each sample of a stream its index, which only ever goes up and skips what was lost.

smpCnt sets the spacing. Arrival times are used only at the start and at a break, and never those
of one frame, since frames come late in bursts. The lag is how far arrival trails the index.

| State      | Event                                         | Action                 | Next       |
|------------|-----------------------------------------------|------------------------|------------|
| starting   | the lag has stopped falling for 0.1 s         | take the host's second | running    |
| running    | smpCnt is within 0.2 s of the newest          | reorder, and pass on   | running    |
| running    | one of the causes in `Cause`                  | hold the samples       | at a break |
| at a break | the frames were only out of order             | reorder, and pass on   | running    |
| at a break | some frames from before a step came after it  | take those first       | at a break |
| at a break | count after count comes with two values       | drop the second        | running    |
| at a break | the samples are stale or corrupt              | drop them              | running    |
| at a break | the lag has settled; smpCnt and arrival agree | skip what was lost     | running    |
| at a break | the lag has settled; they disagree            | step the times         | running    |

`position` numbers a running stream, as `steady` does sooner for most batches, and `resume` examines
the samples at a break. `breaks` tells the last two rows apart. What time an index stands for is
decided in `steering`: when the counter or a clock is set, that changes `shift`, and no sample is
dropped.
"""

from collections.abc import Callable

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.packed import Ints, first_true, highest
from recorder.protocols.sv import resume, steady
from recorder.protocols.sv.breaks import (
    JITTER_NS,
    PATH_CHANGE_NS,
    Break,
    periods_across,
)
from recorder.protocols.sv.copies import CopyFilter
from recorder.protocols.sv.lag import LagTracker
from recorder.protocols.sv.position import Cause, Position
from recorder.protocols.sv.rate import Counting
from recorder.protocols.sv.reorder import Reorderer
from recorder.protocols.sv.runs import Run, RunCutter
from recorder.protocols.sv.samples import ARRIVAL, COUNT, SYNCH, Row, Samples
from recorder.protocols.sv.steering import Steering
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import Stamping

_SILENCE_NS = 250 * MILLISECOND


class Timeline:
    """Takes a stream's samples in order of arrival. `host` gives the clock's state at a time."""

    def __init__(
        self, counting: Counting, scale: TimeScale, host: Callable[[int], Stamping]
    ) -> None:
        self.counting = counting
        self._position = position = Position(counting)
        self._cutter = RunCutter(position, Steering(counting, scale), host)
        self._silence_ns = min(_SILENCE_NS, position.modulus * SECOND // position.rate // 2)
        self.order = Reorderer(position.window)
        #: How many samples were dropped because two units send from one address.
        self.conflicts = 0
        self._copies = CopyFilter(position.modulus, position.window)
        self._pending: Samples | None = None

    def feed(self, samples: Samples) -> list[Run]:
        if highest(samples.table[:, COUNT]) >= self._position.modulus:
            beyond = samples.table[:, COUNT] >= self._position.modulus
            self._discard(samples[beyond])
            samples = samples[~beyond]
        samples = self._copies.feed(samples) if samples else samples
        self.order.duplicates += self._copies.dropped
        self._copies.dropped = 0
        self._add(samples)
        return self._advance(final=False)

    def feed_steady(self, samples: Samples, last: Row) -> list[Run] | None:
        """Do what `feed` would, if `steady` can number the samples. `last` is their last row."""
        position = self._position
        if position.cause or self._pending is not None or last[SYNCH] != position.newest_synch:
            return None
        wait_ns = max(samples.longest_wait_ns, samples.table.item(0, ARRIVAL) - position.arrival_ns)
        if wait_ns > self._silence_ns or not self._copies.is_idle(last[ARRIVAL]):
            return None
        if (numbered := steady.number(position, samples)) is None:
            return None
        index, kept, repeats = numbered
        if not self._copies.spares(position.newest_count, last[COUNT], repeats, len(samples.table)):
            return None
        self.order.duplicates += repeats
        position.newest, position.newest_count = index.item(-1), last[COUNT]
        position.arrival_ns = last[ARRIVAL]
        return self._cutter.cut(*self.order.release(index, kept))

    def flush(self) -> list[Run]:
        """Decide on all that is held, because the stream has stopped."""
        if held := self._copies.flush():
            self._add(held)
        return self._advance(final=True) + self._release_held()

    def _add(self, samples: Samples) -> None:
        self._pending = samples if self._pending is None else Samples.join([self._pending, samples])

    def _advance(self, final: bool) -> list[Run]:
        position = self._position
        runs: list[Run] = []
        pending = self._pending
        while pending:
            if position.cause is None:
                taken = self._take_running(pending, runs, first_is_placed=False)
            elif (ahead := resume.until_settled(position, pending, final)) is None:
                break
            elif resume.is_reordering(position, ahead):
                position.cause = None
                taken = self._take_running(pending, runs, first_is_placed=True)
            elif len(rows := resume.rows_from_before(position, ahead)):
                pending = pending[np.append(rows, np.delete(np.arange(len(pending)), rows))]
                position.cause = None
                taken = self._take_running(pending[: len(rows)], runs, first_is_placed=True)
            elif len(rows := resume.rows_of_second_unit(position, pending[: len(ahead)])):
                self.conflicts += len(rows)
                pending = pending[np.delete(np.arange(len(pending)), rows)]
                position.cause, taken = None, 0
            elif taken := resume.count_strays(position, ahead):
                self._discard(pending[:taken])
                position.cause = position.cause if position.cause is Cause.START else None
            else:
                runs += self._release_held()
                self._place_first(ahead)
                taken = self._take_running(pending, runs, first_is_placed=True)
            pending = pending[taken:] if taken < len(pending) else None
        self._pending = pending or None
        return runs

    def _take_running(self, samples: Samples, runs: list[Run], first_is_placed: bool) -> int:
        """Take samples up to what may be a break, and return how many. If none, it is one."""
        position = self._position
        counts, arrival = samples.table[:, COUNT], samples.table[:, ARRIVAL]
        if not first_is_placed and arrival.item(0) - position.arrival_ns > self._silence_ns:
            position.cause = Cause.SILENCE
            return 0
        index, odd, gains = position.number(counts)
        taken, behind = first_true(arrival[1:] - arrival[:-1] > self._silence_ns) + 1, odd
        if len(odd):
            behind, unplaced = odd[gains <= 0], odd.searchsorted(int(first_is_placed))
            row, cause = position.first_break(samples, index, odd[unplaced:], gains[unplaced:])
            if (set_back := self._first_set_back(samples, index, behind, first_is_placed)) < row:
                row, cause = set_back, Cause.SET_BACK
            if row == 0:
                position.cause = cause
                return 0
            taken = min(taken, row)
        if taken < len(samples):
            index, samples, behind = index[:taken], samples[:taken], behind[behind < taken]
        taken, ready = self.order.add(index, samples, behind)
        if taken == 0:
            position.cause = Cause.REPEAT
            return 0
        row = int(index[:taken].argmax()) if len(behind) else taken - 1
        if index.item(row) > position.newest:
            position.newest, position.newest_count = index.item(row), counts.item(row)
            if (synch := samples.row(row)[SYNCH]) != position.newest_synch:
                position.newest_synch, position.synch_since = synch, position.newest
        position.arrival_ns = arrival.item(taken - 1)
        runs += self._cutter.cut(*ready)
        return taken

    def _first_set_back(self, samples: Samples, index: Ints, behind: Ints, placed: bool) -> int:
        """Return where the counter may have been set back into a gap, so that no count repeats.

        Late frames come in a burst, or among new ones. These come alone, at the stream's pace. Of
        those at the end of a batch it is too soon to tell. `placed` exempts the first.
        """
        if len(behind) == 0:
            return len(samples)
        edges = (behind[1:] - behind[:-1] != 1).nonzero()[0]
        first, last = behind[np.append(0, edges + 1)], behind[np.append(edges, -1)]
        suspect = last - first >= resume.SHORTEST_SEQUENCE - 1
        if np.count_nonzero(suspect):
            took_ns = samples.table[last, ARRIVAL] - samples.table[first, ARRIVAL]
            counted_ns = (index[last] - index[first]) * SECOND // self._position.rate
            suspect &= (counted_ns >= JITTER_NS) & (np.abs(took_ns - counted_ns) <= counted_ns // 2)
        suspect[-1] |= last[-1] == len(samples) - 1 and index[first[-1]] not in index[: first[-1]]
        for start, stop in zip(first[suspect].tolist(), (last[suspect] + 1).tolist(), strict=True):
            if start or not (placed or self.order.has_copy(index[:stop], samples[:stop])):
                return int(start)
        return len(samples)

    def _discard(self, samples: Samples) -> None:
        self.order.late += samples.frames

    def _place_first(self, ahead: Ints) -> None:
        """Give the first sample after a break its index, so that the rest follow from it."""
        position = self._position
        ahead = position.until_jump(ahead)
        row, due_ns = ahead[0].tolist(), position.due_ns(ahead)
        count, synch = row[COUNT], row[SYNCH]
        if position.cause is Cause.START:
            index = self._cutter.steering.fresh_number(row, due_ns, self._cutter.stamping(row))
            position.lags = LagTracker(due_ns - position.time_ns(index))
        else:
            at = Break(
                (count - position.newest_count - 1) % position.modulus + 1,
                position.elapsed_ns(due_ns),
                due_ns - position.time_ns(position.newest) - position.lags.least_ns,
                due_ns - position.arrival_ns,
                position.newest_synch,
                synch,
            )
            periods = periods_across(at, self.counting, position.lags)
            index = self._step(at, ahead, due_ns) if periods is None else self._skip(at, periods)
        position.cause = None
        position.newest, position.newest_count = index - 1, (count - 1) % position.modulus
        position.newest_synch, position.synch_since = synch, index

    def _skip(self, at: Break, periods: int) -> int:
        """Return the index after a break through which the counter kept running."""
        position = self._position
        index = position.newest + periods
        if periods > position.window:
            self._cutter.notes.append(
                (index, f"taken up again after {(periods - 1) / position.rate:.3f} s")
            )
        guessed = periods - at.counts
        spare_ns = at.longest_ns - position.time_ns(periods)
        if spare_ns > position.time_ns(position.modulus) - PATH_CHANGE_NS:  # another wrap would fit
            guessed = max(guessed, position.modulus)
        # A step of up to a window just after the break takes as much off the time that it shows.
        nearly_a_wrap = position.modulus - position.window
        if late := at.elapsed_ns > position.time_ns(periods + nearly_a_wrap) - PATH_CHANGE_NS:
            guessed = max(guessed, position.modulus)
        self._cutter.uncertainties.add_gap(
            position.time_ns(index), position.time_ns(guessed), position.lags, late
        )
        return index

    def _step(self, at: Break, ahead: Ints, due_ns: int) -> int:
        """Return the index after a break at which the counter was set, and move the times."""
        position, row = self._position, ahead[0].tolist()
        steering, lags, host = self._cutter.steering, position.lags, self._cutter.stamping(row)
        offset_before_ns = abs(lags.recent(10) + steering.bias_ns())
        host_step = (host.stepped_ns - steering.stepped_ns) * position.rate // SECOND
        number = steering.fresh_number(row, due_ns, host)
        relative = position.relative(ahead[:, COUNT])
        # Samples that overtook the first must not land on indices already used.
        index = position.newest + 1 - int(relative.min())
        silent = row[ARRIVAL] - position.arrival_ns > self._silence_ns
        # A counter's times may be off the host's, so they cannot measure a gap against it.
        if silent and (lags.is_behind or not (at.synch_before or steering.counted(row))):
            # Only the silence counts towards the gap, and not a step of the host during it.
            index = max(index, number + steering.shift - host_step)
        elif lags.keeps_time and (at.elapsed_ns > JITTER_NS or relative[-1] > 1.2 * len(ahead)):
            index = max(index, position.newest + round(at.elapsed_ns * position.rate / SECOND))
        moved_s = (steering.shift - (index - number)) / position.rate
        if silent or lags.is_behind:
            behind_ns = offset_before_ns if lags.is_behind else 0
            self._cutter.uncertainties.add_gap(
                position.time_ns(index), max(at.elapsed_ns, 0) + behind_ns, lags
            )
            position.lags = LagTracker(due_ns - position.time_ns(index))
        if not silent:
            self._cutter.uncertainties.add_step(at, offset_before_ns)
        steering.shift = index - number
        half = position.modulus // 2
        jump = (at.counts - (index - position.newest) + half) % position.modulus - half
        self._cutter.notes.append((index, _step_note(at, jump, moved_s)))
        return index

    def _release_held(self) -> list[Run]:
        held = self.order.flush()
        return [] if held is None else self._cutter.cut(*held)


def _step_note(at: Break, jump: int, moved_s: float) -> str:
    cause = "counter restarted, or its clock was stepped"
    if at.synch != at.synch_before:
        cause = f"the clock was stepped as smpSynch went from {at.synch_before} to {at.synch}"
    moved = f"; times moved by {moved_s:+.6f} s" if moved_s else ""
    return f"{cause}: smpCnt jumped by {jump:+d}{moved}"
