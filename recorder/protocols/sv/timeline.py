"""Gives each sample of a stream its index, which only ever goes up and skips what was lost.

smpCnt sets the spacing. Arrival times are used only at the start and at a break, and never those
of one frame, since frames come late in bursts. The lag is how far arrival trails the index.

| State      | Event                                         | Action                 | Next       |
|------------|-----------------------------------------------|------------------------|------------|
| starting   | the lag has stopped falling for 0.1 s         | take the host's second | running    |
| running    | smpCnt is within 0.2 s of the newest          | reorder, and pass on   | running    |
| running    | one of the causes in `_Cause`                 | hold the samples       | at a break |
| at a break | the frames were only out of order             | reorder, and pass on   | running    |
| at a break | count after count comes with two values       | drop the second        | running    |
| at a break | the samples are stale or corrupt              | drop them              | running    |
| at a break | the lag has settled; smpCnt and arrival agree | skip what was lost     | running    |
| at a break | the lag has settled; they disagree            | step the times         | running    |

`sv_breaks` tells the last two apart. What time an index stands for is decided in `sv_steering`:
when the counter or a clock is set, that changes `shift`, and no sample is dropped.
"""

from collections.abc import Callable
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.packed import Ints, first_true, highest, lowest
from recorder.protocols.sv.breaks import (
    JITTER_NS,
    PATH_CHANGE_NS,
    Break,
    Uncertainty,
    UncertaintyTracker,
    periods_across,
)
from recorder.protocols.sv.copies import CopyFilter
from recorder.protocols.sv.lag import Lag, LagTracker
from recorder.protocols.sv.rate import Counting
from recorder.protocols.sv.reorder import Reorderer
from recorder.protocols.sv.samples import ARRIVAL, CONF_REV, COUNT, SYNCH, Samples
from recorder.protocols.sv.steering import Steering
from recorder.timing.clock import ClockState
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import Stamping

_SILENCE_NS = 250 * MILLISECOND
_SETTLING_NS = 100 * MILLISECOND
_LONGEST_CATCH_UP_NS = 15 * SECOND
#: This many samples in a row make a sequence; fewer are strays.
_SHORTEST_SEQUENCE = 8


class _Cause(Enum):
    """Why a sample cannot be numbered from the one before it."""

    START = auto()
    #: No frame came for 0.25 s.
    SILENCE = auto()
    #: smpCnt is further from the newest than the reorder window.
    JUMP = auto()
    #: smpCnt skips ahead, and the frame came too soon for a loss or has another smpSynch.
    SKIP = auto()
    #: smpCnt goes back, and the frames do not look like copies or late ones.
    SET_BACK = auto()
    #: smpCnt comes again with other data.
    REPEAT = auto()


class Run(NamedTuple):
    """Samples in order, with one smpSynch, one confRev and no hole over the reorder window."""

    indices: Ints
    samples: Samples
    shift: int
    lag: Lag
    #: Whether smpCnt gives the fraction of the second. If not, the host's clock does.
    counted: bool
    #: Whether a synchronised refrTm confirms the second.
    dated: bool
    #: What was known of the host's clock when the samples arrived.
    host: ClockState
    uncertainty: Uncertainty | None
    notes: tuple[str, ...]


class Timeline:
    """Takes a stream's samples in order of arrival. `host` tells of the clock at an arrival."""

    def __init__(
        self, counting: Counting, scale: TimeScale, host: Callable[[int], Stamping]
    ) -> None:
        self.counting = counting
        self._rate, self._modulus = counting.rate_hz, counting.modulus
        self._steering, self._host = Steering(counting, scale), host
        self._window = max(min(self._rate // 5, self._modulus // 4), 1)
        self._silence_ns = min(_SILENCE_NS, self._modulus * SECOND // self._rate // 2)
        self.order = Reorderer(self._window)
        #: How many samples were dropped because two units send from one address.
        self.conflicts = 0
        self._copies = CopyFilter(self._modulus, self._window)
        self._lags, self._uncertainties = LagTracker(), UncertaintyTracker()
        self._pending: Samples | None = None
        self._break: _Cause | None = _Cause.START  # None while running
        self._newest = self._newest_count = self._newest_synch = 0  # by index
        self._synch_since = 0  # an index from which smpSynch has not changed
        self._arrival_ns = 0
        self._stamped_ns = 0  # the latest arrival at which the host's clock was looked up
        self._conf_rev: int | None = None
        self._notes: list[tuple[int, str]] = []

    def feed(self, samples: Samples) -> list[Run]:
        if highest(samples.meta[:, COUNT]) >= self._modulus:
            beyond = samples.meta[:, COUNT] >= self._modulus
            self._discard(samples[beyond])
            samples = samples[~beyond]
        samples = self._copies.feed(samples) if samples else samples
        self.order.duplicates += self._copies.dropped
        self._copies.dropped = 0
        self._add(samples)
        return self._advance(final=False)

    def flush(self) -> list[Run]:
        """Decide on all that is held, because the stream has stopped."""
        if held := self._copies.flush():
            self._add(held)
        return self._advance(final=True) + self._release_held()

    def _add(self, samples: Samples) -> None:
        self._pending = samples if self._pending is None else Samples.join([self._pending, samples])

    def _advance(self, final: bool) -> list[Run]:
        runs: list[Run] = []
        pending = self._pending
        while pending:
            if self._break is None:
                taken = self._take_running(pending, runs, first_is_placed=False)
            elif (ahead := self._until_settled(pending, final)) is None:
                break
            elif self._is_reordering(ahead):
                self._break = None
                taken = self._take_running(pending, runs, first_is_placed=True)
            elif len(rows := self._rows_of_second_unit(pending[: len(ahead)])):
                self.conflicts += len(rows)
                pending = pending[np.delete(np.arange(len(pending)), rows)]
                self._break, taken = None, 0
            elif taken := self._count_strays(ahead):
                self._discard(pending[:taken])
                self._break = self._break if self._break is _Cause.START else None
            else:
                runs += self._release_held()
                self._place_first(ahead)
                taken = self._take_running(pending, runs, first_is_placed=True)
            pending = pending[taken:] if taken < len(pending) else None
        self._pending = pending or None
        return runs

    # Running

    def _take_running(self, samples: Samples, runs: list[Run], first_is_placed: bool) -> int:
        """Take samples up to what may be a break, and return how many. If none, it is one."""
        meta = samples.meta
        counts, arrival = meta[:, COUNT], meta[:, ARRIVAL]
        if not first_is_placed and arrival[0] - self._arrival_ns > self._silence_ns:
            self._break = _Cause.SILENCE
            return 0
        index, odd, gains = self._number(counts)
        taken, behind = first_true(arrival[1:] - arrival[:-1] > self._silence_ns) + 1, odd
        if len(odd):
            behind, unplaced = odd[gains <= 0], odd.searchsorted(int(first_is_placed))
            row, cause = self._first_break(meta, index, odd[unplaced:], gains[unplaced:])
            if (set_back := self._first_set_back(samples, index, behind, first_is_placed)) < row:
                row, cause = set_back, _Cause.SET_BACK
            if row == 0:
                self._break = cause
                return 0
            taken = min(taken, row)
        if taken < len(samples):
            index, samples, behind = index[:taken], samples[:taken], behind[behind < taken]
        taken, ready = self.order.add(index, samples, behind)
        if taken == 0:
            self._break = _Cause.REPEAT
            return 0
        row = int(index[:taken].argmax())
        if index[row] > self._newest:
            self._newest, self._newest_count = int(index[row]), int(counts[row])
            if (synch := int(meta[row, SYNCH])) != self._newest_synch:
                self._newest_synch, self._synch_since = synch, self._newest
        self._arrival_ns = int(arrival[taken - 1])
        runs += self._runs(*ready)
        return taken

    def _number(self, counts: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the indices, the rows that are not one beyond all before, and their gains."""
        steps = np.empty_like(counts)
        steps[0] = counts[0] - self._newest_count
        np.subtract(counts[1:], counts[:-1], out=steps[1:])
        # Nearly every step is 1, so only the others are looked at.
        odd = (steps != 1).nonzero()[0]
        if len(odd):
            steps[odd] = gains = self._wrapped(steps[odd])
            odd, gains = odd[gains != 1], gains[gains != 1]
        if len(odd) == 0:
            first = self._newest + 1
            return np.arange(first, first + len(counts), dtype=np.int64), odd, odd
        steps[0] += self._newest
        index = steps.cumsum()
        if lowest(gains) < 0:
            tops = np.maximum.accumulate(np.concatenate([[self._newest], index[:-1]]))
            odd = (index - tops != 1).nonzero()[0]
            gains = index[odd] - tops[odd]
        return index, odd, gains

    def _first_break(self, meta: Ints, index: Ints, odd: Ints, gains: Ints) -> tuple[int, _Cause]:
        """Return the first of the odd rows that is more than a loss, a copy or a late frame."""
        index, jumps, skips = index[odd], np.abs(gains) > self._window, gains > 1
        other_synch = meta[odd, SYNCH] != self._newest_synch
        found = jumps | other_synch & (skips | (index >= self._synch_since))
        if self._lags.on_pace:
            since_ns = (index - self._newest) * SECOND // self._rate
            lag_ns = meta[odd, ARRIVAL] - since_ns - self._time_ns(self._newest)
            found |= skips & (lag_ns < self._lags.least_ns - JITTER_NS)
        if (at := first_true(found)) == len(odd):
            return len(meta), _Cause.JUMP
        within_window = _Cause.SKIP if skips[at] else _Cause.SET_BACK
        return int(odd[at]), _Cause.JUMP if jumps[at] else within_window

    def _first_set_back(self, samples: Samples, index: Ints, behind: Ints, placed: bool) -> int:
        """Return where the counter may have been set back into a gap, so that no count repeats.

        Late frames come in a burst, or among new ones. These come alone, at the stream's pace. Of
        those at the end of a batch it is too soon to tell. `placed` exempts the first.
        """
        if len(behind) == 0:
            return len(samples)
        edges = (behind[1:] - behind[:-1] != 1).nonzero()[0]
        first, last = behind[np.append(0, edges + 1)], behind[np.append(edges, -1)]
        suspect = last - first >= _SHORTEST_SEQUENCE - 1
        if np.count_nonzero(suspect):
            took_ns = samples.meta[last, ARRIVAL] - samples.meta[first, ARRIVAL]
            counted_ns = (index[last] - index[first]) * SECOND // self._rate
            suspect &= (counted_ns >= JITTER_NS) & (np.abs(took_ns - counted_ns) <= counted_ns // 2)
        suspect[-1] |= last[-1] == len(samples) - 1 and index[first[-1]] not in index[: first[-1]]
        for start, stop in zip(first[suspect].tolist(), (last[suspect] + 1).tolist(), strict=True):
            if start or not (placed or self.order.has_copy(index[:stop], samples.data[:stop])):
                return int(start)
        return len(samples)

    # At a break

    def _until_settled(self, pending: Samples, final: bool) -> Ints | None:
        """Return the samples from a break until their lag settles; None if it has not yet."""
        meta = pending.meta[: 60 * self._rate]
        since = meta[:, ARRIVAL] - meta[0, ARRIVAL]
        lag = since - self._relative(meta[:, COUNT]) * SECOND // self._rate
        least = np.minimum.accumulate(lag)
        falling = np.diff(least // (2 * MILLISECOND), prepend=1) < 0
        # A pause within a burst is no sign that the burst is over.
        flowing = np.diff(since, prepend=0).clip(max=_SETTLING_NS // 4).cumsum()
        level = flowing - np.maximum.accumulate(np.where(falling, flowing, 0))
        settled = (level[1:] >= _SETTLING_NS) | (since[1:] > _LONGEST_CATCH_UP_NS)
        step = (int(meta[0, COUNT]) - self._newest_count) % self._modulus
        if self._break is not _Cause.START and 0 < step <= self._window:
            late_ns = self._elapsed_ns(int(meta[0, ARRIVAL])) - self._time_ns(step)
            settled |= (late_ns + least[:-1] <= PATH_CHANGE_NS) & (since[1:] >= _SETTLING_NS)
        if settled.any():
            return meta[: int(settled.argmax()) + 1]
        return meta if final or len(meta) < len(pending) else None

    def _is_reordering(self, ahead: Ints) -> bool:
        """Say whether what looked like a step of the counter was frames overtaking one another."""
        if self._break not in (_Cause.SKIP, _Cause.SET_BACK):
            return False
        ahead = self._until_jump(ahead)
        beyond = self._wrapped(ahead[:, COUNT] - self._newest_count)
        counted_ns, elapsed_ns = (
            self._time_ns(int(beyond[0])),
            self._elapsed_ns(self._due_ns(ahead)),
        )
        if self._break is _Cause.SKIP:
            filled = ((beyond > 0) & (beyond < beyond[0])).any()
            return bool(filled) and counted_ns - elapsed_ns < PATH_CHANGE_NS
        brief = ahead[-1, ARRIVAL] - ahead[0, ARRIVAL] < _SETTLING_NS // 2
        return bool(brief) or 2 * elapsed_ns < counted_ns + self._time_ns(1)

    def _rows_of_second_unit(self, ahead: Samples) -> Ints:
        """Return the rows that repeat a count with other data, if they come again and again."""
        if self._break is not _Cause.REPEAT:
            return np.zeros(0, np.int64)
        beyond = self._wrapped(ahead.meta[:, COUNT] - self._newest_count)
        _, first, original = np.unique(beyond, return_index=True, return_inverse=True)
        differs = (ahead.data != ahead.data[first[original]]).any(axis=1) & (beyond > 0)
        # A counter that is set back once more would give a single run of them.
        runs = np.count_nonzero(differs[1:] & ~differs[:-1])
        return np.flatnonzero((differs | (beyond <= 0)) & (runs > 2))

    def _count_strays(self, ahead: Ints) -> int:
        """Count the samples at a break that are stale or corrupt, and not the stream moving on."""
        counts = ahead[:, COUNT]
        if self._break is not _Cause.START:
            if self._ends_a_gap(ahead):
                return 0
            if (strays := self._strays_before_resuming(ahead)) is not None:
                return strays
        jumps = np.flatnonzero(np.abs(self._wrapped(np.diff(counts))) > self._window) + 1
        starts = np.append(0, jumps)
        return int(starts[np.append(np.diff(starts) >= _SHORTEST_SEQUENCE, True).argmax()])

    def _strays_before_resuming(self, ahead: Ints) -> int | None:
        """Count the samples up to where smpCnt goes on from before the break, if it does."""
        counts = ahead[:, COUNT]
        beyond = self._wrapped(counts - self._newest_count)
        onward = (beyond > 0) & (beyond <= self._window)
        if self._break is _Cause.SKIP:
            onward &= beyond < beyond[0] - _SHORTEST_SEQUENCE
            onward[_SHORTEST_SEQUENCE:] = False
        if not onward.any():
            return None
        row = int(onward.argmax())
        if row and abs(beyond[row] - beyond[row - 1]) > _SHORTEST_SEQUENCE:
            return row
        # After a loss of nearly a whole wrap, new samples look like repeats of the last few.
        soon = self._elapsed_ns(self._due_ns(ahead)) < self._time_ns(self._modulus // 2)
        set_back = self._break in (_Cause.SET_BACK, _Cause.REPEAT) and (
            ahead[0, SYNCH] != self._newest_synch
            or (row > 1 and (self._wrapped(np.diff(counts)) == 1).all())
        )
        return row if row <= _SHORTEST_SEQUENCE and soon and not set_back else None

    def _ends_a_gap(self, ahead: Ints) -> bool:
        """Say whether the first samples came just when their counts were due, after a loss.

        An overload leaves only brief bursts, and by counts alone the next may look like the
        stream going on from before them.
        """
        lead = ahead[: first_true(self._wrapped(np.diff(ahead[:, COUNT])) != 1) + 1]
        elapsed_ns = self._elapsed_ns(self._due_ns(lead))
        elapsed = elapsed_ns * self._rate // SECOND
        off = self._wrapped(lead[:1, COUNT] - self._newest_count - elapsed)[0]
        tolerance_ns = PATH_CHANGE_NS if len(lead) >= _SHORTEST_SEQUENCE else 2 * JITTER_NS
        on_time = abs(self._time_ns(int(off))) <= tolerance_ns
        return on_time and elapsed + int(off) > self._window and self._lags.keeps_time

    def _discard(self, samples: Samples) -> None:
        self.order.late += samples.frames

    def _place_first(self, ahead: Ints) -> None:
        """Give the first sample after a break its index, so that the rest follow from it."""
        ahead = self._until_jump(ahead)
        count, synch, due_ns = int(ahead[0, COUNT]), int(ahead[0, SYNCH]), self._due_ns(ahead)
        if self._break is _Cause.START:
            index = self._steering.fresh_number(ahead[0], due_ns, self._stamping(ahead[0]))
            self._lags = LagTracker(due_ns - self._time_ns(index))
        else:
            at = Break(
                (count - self._newest_count - 1) % self._modulus + 1,
                self._elapsed_ns(due_ns),
                due_ns - self._time_ns(self._newest) - self._lags.least_ns,
                due_ns - self._arrival_ns,
                self._newest_synch,
                synch,
            )
            periods = periods_across(at, self.counting, self._lags)
            index = self._step(at, ahead, due_ns) if periods is None else self._skip(at, periods)
        self._break = None
        self._newest, self._newest_count = index - 1, (count - 1) % self._modulus
        self._newest_synch, self._synch_since = synch, index

    def _skip(self, at: Break, periods: int) -> int:
        """Return the index after a break through which the counter kept running."""
        index = self._newest + periods
        if periods > self._window:
            self._notes.append((index, f"taken up again after {(periods - 1) / self._rate:.3f} s"))
        guessed = periods - at.counts
        spare_ns = at.longest_ns - self._time_ns(periods)
        if spare_ns > self._time_ns(self._modulus) - PATH_CHANGE_NS:  # another wrap would fit
            guessed = max(guessed, self._modulus)
        self._uncertainties.add_gap(self._time_ns(index), self._time_ns(guessed), self._lags)
        return index

    def _step(self, at: Break, ahead: Ints, due_ns: int) -> int:
        """Return the index after a break at which the counter was set, and move the times."""
        steering, lags, host = self._steering, self._lags, self._stamping(ahead[0])
        offset_before_ns = abs(lags.recent(10) + steering.bias_ns())
        host_step = (host.stepped_ns - steering.stepped_ns) * self._rate // SECOND
        number = steering.fresh_number(ahead[0], due_ns, host)
        relative = self._relative(ahead[:, COUNT])
        # Samples that overtook the first must not land on indices already used.
        index = self._newest + 1 - int(relative.min())
        silent = ahead[0, ARRIVAL] - self._arrival_ns > self._silence_ns
        # A counter's times may be off the host's, so they cannot measure a gap against it.
        if silent and (lags.is_behind or not (at.synch_before or steering.counted(ahead[0]))):
            # Only the silence counts towards the gap, and not a step of the host during it.
            index = max(index, number + steering.shift - host_step)
        elif lags.keeps_time and (at.elapsed_ns > JITTER_NS or relative[-1] > 1.2 * len(ahead)):
            index = max(index, self._newest + round(at.elapsed_ns * self._rate / SECOND))
        moved_s = (steering.shift - (index - number)) / self._rate
        if silent or lags.is_behind:
            behind_ns = offset_before_ns if lags.is_behind else 0
            self._uncertainties.add_gap(
                self._time_ns(index), max(at.elapsed_ns, 0) + behind_ns, lags
            )
            self._lags = LagTracker(due_ns - self._time_ns(index))
        if not silent:
            self._uncertainties.add_step(at, offset_before_ns)
        steering.shift = index - number
        half = self._modulus // 2
        jump = (at.counts - (index - self._newest) + half) % self._modulus - half
        self._notes.append((index, _step_note(at, jump, moved_s)))
        return index

    def _until_jump(self, ahead: Ints) -> Ints:
        """Leave out what follows a further jump, since that says nothing of this break."""
        jumps = np.abs(self._wrapped(np.diff(ahead[:, COUNT]))) > self._window
        return ahead[: first_true(jumps) + 1]

    def _wrapped(self, steps: Ints) -> Ints:
        return (steps + self._modulus // 2) % self._modulus - self._modulus // 2

    def _relative(self, counts: Ints) -> Ints:
        """Return how many periods each sample is after the first."""
        return self._wrapped(np.diff(counts, prepend=counts[0])).cumsum()

    def _due_ns(self, ahead: Ints) -> int:
        """Return when the first of these samples would have arrived, had nothing delayed it."""
        since_ns = self._relative(ahead[:, COUNT]) * SECOND // self._rate
        return int((ahead[:, ARRIVAL] - since_ns).min())

    def _elapsed_ns(self, due_ns: int) -> int:
        """Return how long after the newest sample one that was due at this time was taken."""
        return due_ns - self._time_ns(self._newest) - self._lags.recent(3)

    def _time_ns(self, number: int) -> int:
        return number * SECOND // self._rate

    def _stamping(self, row: Ints) -> Stamping:
        """Return the host's clock at a sample. One that was overtaken does not undo a step."""
        self._stamped_ns = max(self._stamped_ns, int(row[ARRIVAL]))
        return self._host(self._stamped_ns)

    # Passing samples on

    def _release_held(self) -> list[Run]:
        held = self.order.flush()
        return [] if held is None else self._runs(*held)

    def _runs(self, index: Ints, samples: Samples) -> list[Run]:
        if len(index) == 0:
            return []
        meta = samples.meta
        state = meta.T[CONF_REV : SYNCH + 1]
        changed = state[:, 1:] != state[:, :-1]
        cuts: set[int] = set()
        if np.count_nonzero(changed) or index[-1] - index[0] >= len(index) + self._window:
            cuts.update(np.flatnonzero(changed.any(axis=0) | (np.diff(index) > self._window)) + 1)
        # Times are corrected between runs, so runs end where that is due, whatever the batches.
        if cuts or not self._steering.counted(meta[0]):
            cuts.update(np.flatnonzero(np.diff(index // self._rate)) + 1)
        if (stepped_at_ns := self._host(int(meta[-1, ARRIVAL])).since_ns) > meta[0, ARRIVAL]:
            cuts.add(int((meta[:, ARRIVAL] >= stepped_at_ns).argmax()))
        if not cuts:
            return [self._run(index, samples)]
        bounds = pairwise([0, *sorted(cuts), len(index)])
        return [self._run(index[start:stop], samples[start:stop]) for start, stop in bounds]

    def _run(self, index: Ints, samples: Samples) -> Run:
        meta, steering = samples.meta, self._steering
        first, conf_rev = int(index[0]), int(meta[0, CONF_REV])
        notes = [text for at, text in self._notes if at <= index[-1]]
        del self._notes[: len(notes)]
        if self._conf_rev not in (None, conf_rev):
            notes.append(f"confRev changed from {self._conf_rev} to {conf_rev}")
        self._conf_rev = conf_rev
        host = self._stamping(meta[0])
        notes += steering.steer(index, meta, self._lags, host)
        times_ns = index - first
        times_ns *= SECOND
        times_ns //= self._rate
        times_ns += self._time_ns(first)
        lag = self._lags.observe(times_ns, meta[:, ARRIVAL], steering.bias_ns())
        counted = steering.counted(meta[0])
        uncertainty = self._uncertainties.at(self._time_ns(first), lag.settled_ns, self._lags)
        return Run(
            index,
            samples,
            steering.shift,
            lag,
            counted,
            steering.dated,
            host.state,
            uncertainty,
            tuple(notes),
        )


def _step_note(at: Break, jump: int, moved_s: float) -> str:
    cause = "counter restarted, or its clock was stepped"
    if at.synch != at.synch_before:
        cause = f"the clock was stepped as smpSynch went from {at.synch_before} to {at.synch}"
    moved = f"; times moved by {moved_s:+.6f} s" if moved_s else ""
    return f"{cause}: smpCnt jumped by {jump:+d}{moved}"
