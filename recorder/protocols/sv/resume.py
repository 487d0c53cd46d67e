"""Examines the samples that follow a break, to tell whether the stream has really moved on.

`ahead` is the `meta` of the samples from the break until their lag settles. These functions change
nothing: the timeline acts on their answers.
"""

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.packed import Ints, differences, first_true
from recorder.protocols.sv.breaks import (
    JITTER_NS,
    PATH_CHANGE_NS,
)
from recorder.protocols.sv.position import Cause, Position
from recorder.protocols.sv.samples import ARRIVAL, COUNT, SYNCH, Samples

_SETTLING_NS = 100 * MILLISECOND
_LONGEST_CATCH_UP_NS = 15 * SECOND
#: This many samples in a row make a sequence; fewer are strays.
SHORTEST_SEQUENCE = 8


def until_settled(position: Position, pending: Samples, final: bool) -> Ints | None:
    """Return the samples from a break until their lag settles; None if it has not yet."""
    # Most settle at once, so a little is looked at first.
    for most in (position.rate // 7 + 2, 60 * position.rate):
        if count := _count_unsettled(position, pending.table[:most]):
            return pending[:count].meta
    return pending[:most].meta if final or most < len(pending) else None


def _count_unsettled(position: Position, meta: Ints) -> int:
    """Count the samples before the lag has settled. Return 0 if it does not."""
    since = meta[:, ARRIVAL] - meta[0, ARRIVAL]
    lag = since - position.relative(meta[:, COUNT]) * SECOND // position.rate
    least = np.minimum.accumulate(lag)
    falling = differences(least // (2 * MILLISECOND), 1) < 0
    # A pause within a burst is no sign that the burst is over.
    flowing = np.minimum(differences(since, 0), _SETTLING_NS // 4).cumsum()
    level = flowing - np.maximum.accumulate(np.where(falling, flowing, 0))
    settled = (level[1:] >= _SETTLING_NS) | (since[1:] > _LONGEST_CATCH_UP_NS)
    step = (int(meta[0, COUNT]) - position.newest_count) % position.modulus
    if position.cause is not Cause.START and 0 < step <= position.window:
        late_ns = position.elapsed_ns(int(meta[0, ARRIVAL])) - position.time_ns(step)
        settled |= (late_ns + least[:-1] <= PATH_CHANGE_NS) & (since[1:] >= _SETTLING_NS)
    return int(settled.argmax()) + 1 if settled.any() else 0


def is_reordering(position: Position, ahead: Ints) -> bool:
    """Say whether what looked like a step of the counter was frames overtaking one another."""
    if position.cause not in (Cause.SKIP, Cause.SET_BACK):
        return False
    ahead = position.until_jump(ahead)
    beyond = position.wrapped(ahead[:, COUNT] - position.newest_count)
    counted_ns, elapsed_ns = (
        position.time_ns(int(beyond[0])),
        position.elapsed_ns(position.due_ns(ahead)),
    )
    if position.cause is Cause.SKIP:
        filled = ((beyond > 0) & (beyond < beyond[0])).any()
        return bool(filled) and counted_ns - elapsed_ns < PATH_CHANGE_NS
    if (np.diff(beyond) < 0).any():
        # Among shuffled frames, arrival is only as good as their delays are alike.
        spread_ns = np.ptp(ahead[:, ARRIVAL] - beyond * SECOND // position.rate)
        if elapsed_ns - counted_ns <= spread_ns:
            return True
    brief = ahead[-1, ARRIVAL] - ahead[0, ARRIVAL] < _SETTLING_NS // 2
    return bool(brief) or 2 * elapsed_ns < counted_ns + position.time_ns(1)


def rows_from_before(position: Position, ahead: Ints) -> Ints:
    """Return, by count, the rows that were taken before a step of the clock and came after it.

    They have the old smpSynch, and a count that was due by the time that the step showed.
    """
    stepped = position.cause is Cause.SKIP or ahead[0, SYNCH] != position.newest_synch
    stepped &= position.cause is not Cause.START
    beyond = position.wrapped(ahead[:, COUNT] - position.newest_count)
    old = (ahead[:, SYNCH] == position.newest_synch) & (np.abs(beyond) <= position.window)
    due_ns = position.time_ns(position.newest) + position.lags.least_ns
    old &= beyond * SECOND // position.rate < ahead[0, ARRIVAL] - due_ns
    rows = np.flatnonzero(old & (stepped and not (old[0] or old[-1])))
    return rows[beyond[rows].argsort(kind="stable")]


def rows_of_second_unit(position: Position, ahead: Samples) -> Ints:
    """Return the rows that repeat a count with other data, if they come again and again."""
    if position.cause is not Cause.REPEAT:
        return np.zeros(0, np.int64)
    beyond = position.wrapped(ahead.table[:, COUNT] - position.newest_count)
    _, first, original = np.unique(beyond, return_index=True, return_inverse=True)
    differs = ahead.differ(np.arange(len(ahead)), ahead, first[original]) & (beyond > 0)
    # A counter that is set back once more would give a single run of them.
    runs = np.count_nonzero(differs[1:] & ~differs[:-1])
    return np.flatnonzero((differs | (beyond <= 0)) & (runs > 2))


def count_strays(position: Position, ahead: Ints) -> int:
    """Count the samples at a break that are stale or corrupt, and not the stream moving on."""
    counts = ahead[:, COUNT]
    if position.cause is not Cause.START:
        if _ends_a_gap(position, ahead):
            return 0
        if (strays := _strays_before_resuming(position, ahead)) is not None:
            return strays
    jumps = np.flatnonzero(np.abs(position.wrapped(np.diff(counts))) > position.window) + 1
    starts = np.append(0, jumps)
    return int(starts[np.append(np.diff(starts) >= SHORTEST_SEQUENCE, True).argmax()])


def _strays_before_resuming(position: Position, ahead: Ints) -> int | None:
    """Count the samples up to where smpCnt goes on from before the break, if it does."""
    counts = ahead[:, COUNT]
    beyond = position.wrapped(counts - position.newest_count)
    onward = (beyond > 0) & (beyond <= position.window)
    if position.cause is Cause.SKIP:
        onward &= beyond < beyond[0] - SHORTEST_SEQUENCE
        onward[SHORTEST_SEQUENCE:] = False
    if not onward.any():
        return None
    row = int(onward.argmax())
    if row and abs(beyond[row] - beyond[row - 1]) > SHORTEST_SEQUENCE:
        return row
    # After a loss of nearly a whole wrap, new samples look like repeats of the last few.
    soon = position.elapsed_ns(position.due_ns(ahead)) < position.time_ns(position.modulus // 2)
    set_back = position.cause in (Cause.SET_BACK, Cause.REPEAT) and (
        ahead[0, SYNCH] != position.newest_synch
        or (row > 1 and (position.wrapped(np.diff(counts)) == 1).all())
    )
    return row if row <= SHORTEST_SEQUENCE and soon and not set_back else None


def _ends_a_gap(position: Position, ahead: Ints) -> bool:
    """Say whether the first samples came just when their counts were due, after a loss.

    An overload leaves only brief bursts, and by counts alone the next may look like the
    stream going on from before them.
    """
    lead = ahead[: first_true(position.wrapped(np.diff(ahead[:, COUNT])) != 1) + 1]
    elapsed_ns = position.elapsed_ns(position.due_ns(lead))
    elapsed = elapsed_ns * position.rate // SECOND
    off = position.wrapped(lead[:1, COUNT] - position.newest_count - elapsed)[0]
    tolerance_ns = PATH_CHANGE_NS if len(lead) >= SHORTEST_SEQUENCE else 2 * JITTER_NS
    on_time = abs(position.time_ns(int(off))) <= tolerance_ns
    return on_time and elapsed + int(off) > position.window and position.lags.keeps_time
