"""Gives each sample of a stream its place in time.

smpCnt sets the spacing. Arrival only picks the second: at the start, and again after a silence or
a jump of the counter. It is never judged by one frame, since frames come late in bursts: those
after a break are held until their lag has stopped falling.

A sample's index only ever goes up. What time it stands for is the steering's business: when the
counter or a clock is set, that changes `shift`, and no sample is dropped.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from recorder.protocols.packed import Ints, first_true, highest, lowest
from recorder.protocols.sv_copies import CopyFilter
from recorder.protocols.sv_lag import Lag, LagTracker
from recorder.protocols.sv_rate import Counting
from recorder.protocols.sv_reorder import Reorderer
from recorder.protocols.sv_samples import ARRIVAL, CONF_REV, COUNT, SYNCH, Samples
from recorder.protocols.sv_steering import Steering
from recorder.timing import MILLISECOND, SECOND
from recorder.timing.clock import ClockState
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import Stamping

_SILENCE_NS = 250 * MILLISECOND
_SETTLING_NS = 100 * MILLISECOND
_LONGEST_CATCH_UP_NS = 15 * SECOND
_CAUGHT_UP_NS = 20 * MILLISECOND
#: Arrival times show an outage at a restart of the counter only if it is longer than this.
_JITTER_NS = MILLISECOND
#: A slow publisher that pauses for longer than this has been stopped.
_LONGEST_PAUSE_NS = 10 * SECOND
#: This many samples in a row make a sequence; fewer are strays.
_COHERENT = 8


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
        self._copies = CopyFilter(self._modulus, self._window)
        self._lags = LagTracker()
        self._pending: Samples | None = None
        self._anchored = False
        self._contradicts = False  # whether the break is a count that came again with other data
        self._top = self._top_count = 0  # the highest index so far, and its smpCnt
        self._arrival_ns = 0
        self._placed_ns = 0  # the latest arrival that a run was placed by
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
        return self._work(final=False)

    def _add(self, samples: Samples) -> None:
        self._pending = samples if self._pending is None else Samples.join([self._pending, samples])

    def flush(self) -> list[Run]:
        """Decide on all that is held, because the stream has stopped."""
        if held := self._copies.flush():
            self._add(held)
        return self._work(final=True) + self._release_held()

    def _work(self, final: bool) -> list[Run]:
        runs: list[Run] = []
        pending, vouched = self._pending, False
        while pending:
            taken = self._take_regular(pending, vouched, runs) if self._anchored else 0
            vouched = False
            if taken == 0:
                ahead = self._look_ahead(pending, final)
                if ahead is None:
                    break
                if taken := self._strays(ahead):
                    self._discard(pending[:taken])
                else:
                    runs += self._release_held()
                    self._anchor(ahead)
                    vouched = True
            pending = pending[taken:] if taken < len(pending) else None
        self._pending = pending or None
        return runs

    def _wrapped(self, steps: Ints) -> Ints:
        return (steps + self._modulus // 2) % self._modulus - self._modulus // 2

    def _take_regular(self, samples: Samples, vouched: bool, runs: list[Run]) -> int:
        """Take samples up to the first silence, jump or contradiction. Return how many."""
        counts, arrival = samples.meta[:, COUNT], samples.meta[:, ARRIVAL]
        self._contradicts = False
        if not vouched and arrival[0] - self._arrival_ns > self._silence_ns:
            return 0
        index, behind, taken = self._number(counts)
        taken = min(taken, first_true(arrival[1:] - arrival[:-1] > self._silence_ns) + 1)
        if taken < len(samples):
            index, samples, behind = index[:taken], samples[:taken], behind[behind < taken]
        if taken:
            taken, ready = self.order.add(index, samples, behind)
            self._contradicts = taken == 0
        if taken:
            top = int(index[:taken].argmax())
            if index[top] > self._top:
                self._top, self._top_count = int(index[top]), int(counts[top])
            self._arrival_ns = int(arrival[taken - 1])
            runs += self._runs(*ready)
        return taken

    def _number(self, counts: Ints) -> tuple[Ints, Ints, int]:
        """Return the indices, the rows not beyond all before them, and the first that jumps."""
        steps = np.empty_like(counts)
        steps[0] = counts[0] - self._top_count
        np.subtract(counts[1:], counts[:-1], out=steps[1:])
        # Nearly every step is 1, so only the others are looked at.
        odd = (steps != 1).nonzero()[0]
        if len(odd) == 0:
            first = self._top + 1
            return np.arange(first, first + len(counts), dtype=np.int64), odd, len(counts)
        steps[odd] = gains = self._wrapped(steps[odd])
        steps[0] += self._top
        index = steps.cumsum()
        if lowest(gains) < 0:
            tops = np.maximum.accumulate(np.concatenate([[self._top], index[:-1]]))
            odd = (index - tops != 1).nonzero()[0]
            gains = index[odd] - tops[odd]
        jump = first_true(np.abs(gains) > self._window)
        return index, odd[gains <= 0], int(odd[jump]) if jump < len(odd) else len(counts)

    def _relative(self, counts: Ints) -> Ints:
        return self._wrapped(np.diff(counts, prepend=counts[0])).cumsum()

    def _look_ahead(self, pending: Samples, final: bool) -> Ints | None:
        """Return the samples from a break until their lag settles; None if it has not yet."""
        meta = pending.meta[: 60 * self._rate]
        since = meta[:, ARRIVAL] - meta[0, ARRIVAL]
        lag = since - self._relative(meta[:, COUNT]) * SECOND // self._rate
        least = np.minimum.accumulate(lag)
        falling = np.diff(least // (2 * MILLISECOND), prepend=1) < 0
        # A pause within a burst is no sign that the burst is over.
        flowing = np.diff(since, prepend=0).clip(max=_SETTLING_NS // 4).cumsum()
        calm = flowing - np.maximum.accumulate(np.where(falling, flowing, 0))
        settled = (calm[1:] >= _SETTLING_NS) | (since[1:] > _LONGEST_CATCH_UP_NS)
        step = (int(meta[0, COUNT]) - self._top_count) % self._modulus
        if self._anchored and 0 < step <= self._window:
            late_ns = self._elapsed_ns(int(meta[0, ARRIVAL])) - self._time_ns(step)
            settled |= (late_ns + least[:-1] <= _CAUGHT_UP_NS) & (since[1:] >= _SETTLING_NS)
        if settled.any():
            return meta[: int(settled.argmax()) + 1]
        return meta if final or len(meta) < len(pending) else None

    def _strays(self, ahead: Ints) -> int:
        """Count the samples at a break that are stale or corrupt, and not the stream moving on."""
        if self._anchored and self._ends_a_gap(ahead):
            return 0
        counts = ahead[:, COUNT]
        beyond = self._wrapped(counts - self._top_count)
        onward = (beyond > 0) & (beyond <= self._window)
        if self._anchored and onward.any():
            back = int(onward.argmax())
            if back and abs(beyond[back] - beyond[back - 1]) > _COHERENT:
                return back
            # After a loss of nearly a whole wrap, new samples look like repeats of the last few.
            soon = self._elapsed_ns(self._due_ns(ahead)) < self._time_ns(self._modulus // 2)
            set_back = back > 1 and (self._wrapped(np.diff(counts)) == 1).all()
            if back <= _COHERENT and soon and not (set_back and self._contradicts):
                return back
        jumps = np.flatnonzero(np.abs(self._wrapped(np.diff(counts))) > self._window) + 1
        starts = np.append(0, jumps)
        return int(starts[np.append(np.diff(starts) >= _COHERENT, True).argmax()])

    def _ends_a_gap(self, ahead: Ints) -> bool:
        """Say whether the first samples came just when their counts were due, after a loss.

        An overload leaves only brief bursts, and by counts alone the next may look like the
        stream going on from before them.
        """
        lead = ahead[: first_true(self._wrapped(np.diff(ahead[:, COUNT])) != 1) + 1]
        elapsed_ns = self._elapsed_ns(self._due_ns(lead))
        elapsed = elapsed_ns * self._rate // SECOND
        off = self._wrapped(lead[:1, COUNT] - self._top_count - elapsed)[0]
        tolerance_ns = _CAUGHT_UP_NS if len(lead) >= _COHERENT else 2 * _JITTER_NS
        on_time = abs(self._time_ns(int(off))) <= tolerance_ns
        return on_time and elapsed + int(off) > self._window and self._lags.keeps_time

    def _discard(self, samples: Samples) -> None:
        self.order.late += samples.frames

    def _anchor(self, ahead: Ints) -> None:
        """Give the first sample after a break its index, so that the rest follow from it."""
        relative = self._relative(ahead[:, COUNT])
        jumps = np.flatnonzero(np.abs(np.diff(relative)) > self._window)
        if len(jumps):
            ahead, relative = ahead[: jumps[0] + 1], relative[: jumps[0] + 1]
        count = int(ahead[0, COUNT])
        due_ns, steering = self._due_ns(ahead), self._steering
        if not self._anchored:
            index = steering.fresh_number(ahead[0], due_ns, self._stamping(ahead[0]))
            self._lags = LagTracker(due_ns - self._time_ns(index))
        elif (step := self._step_across(count, due_ns, int(ahead[0, SYNCH]))) is not None:
            index = self._top + step
            if step > self._window:
                self._notes.append((index, f"taken up again after {(step - 1) / self._rate:.3f} s"))
        else:
            # Only the silence counts towards the gap, and not a step of the clock during it.
            host = self._stamping(ahead[0])
            stepped = (host.stepped_ns - steering.stepped_ns) * self._rate // SECOND
            number = steering.fresh_number(ahead[0], due_ns, host)
            silent = ahead[0, ARRIVAL] - self._arrival_ns > self._silence_ns
            # Samples that overtook the first must not land on indices already used.
            index = self._top + 1 - int(relative.min())
            if silent:
                index = max(index, number + steering.shift - stepped)
            elif (elapsed_ns := self._elapsed_ns(due_ns)) > _JITTER_NS and self._lags.keeps_time:
                index = max(index, self._top + round(elapsed_ns * self._rate / SECOND))
            moved_s = (steering.shift - (index - number)) / self._rate
            steering.shift, self._lags = index - number, LagTracker(due_ns - self._time_ns(index))
            moved = f"; times moved by {moved_s:+.6f} s" if moved_s else ""
            self._notes.append((index, f"counter restarted, and was anchored afresh{moved}"))
        self._anchored = True
        self._top, self._top_count = index - 1, (count - 1) % self._modulus

    def _step_across(self, count: int, due_ns: int, synch: int) -> int | None:
        """Return how many periods a break spans, if the counter kept running through it."""
        step = (count - self._top_count - 1) % self._modulus + 1
        elapsed_ns = self._elapsed_ns(due_ns)
        if not self._lags.keeps_time:
            possible = step <= max(self._window, elapsed_ns * self._rate // SECOND)
            return step if possible and elapsed_ns < _LONGEST_PAUSE_NS else None
        wraps = round((elapsed_ns * self._rate / SECOND - step) / self._modulus)
        step += wraps * self._modulus
        tolerance_ns = (100 if synch else 20) * MILLISECOND
        return step if step > 0 and abs(elapsed_ns - self._time_ns(step)) <= tolerance_ns else None

    def _due_ns(self, ahead: Ints) -> int:
        """Return when the first of these samples would have arrived, had nothing delayed it."""
        since_ns = self._relative(ahead[:, COUNT]) * SECOND // self._rate
        return int((ahead[:, ARRIVAL] - since_ns).min())

    def _elapsed_ns(self, due_ns: int) -> int:
        """Return how long after the newest sample one that was due at this time was taken."""
        return due_ns - self._time_ns(self._top) - self._lags.recent(3)

    def _time_ns(self, number: int) -> int:
        return number * SECOND // self._rate

    def _stamping(self, row: Ints) -> Stamping:
        """Return the host's clock at a sample. One that was overtaken does not undo a step."""
        self._placed_ns = max(self._placed_ns, int(row[ARRIVAL]))
        return self._host(self._placed_ns)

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
        return Run(
            index, samples, steering.shift, lag, counted, steering.dated, host.state, tuple(notes)
        )
