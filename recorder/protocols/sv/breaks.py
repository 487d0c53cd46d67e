"""Tells what happened at a break in a stream: samples were lost, or the counter was set.

A loss takes as long by arrival as by smpCnt. A step of the publisher's clock, or a restart of its
counter, takes no time. Where the two measures disagree, the gap is as long as arrival says and the
rest is a step.
"""

from typing import NamedTuple

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.sv.lag import CRYSTAL_ERROR, LagTracker
from recorder.protocols.sv.rate import Counting

#: How closely the least lag of many frames repeats.
JITTER_NS = MILLISECOND
#: By how much a frame's way may have become shorter during an outage.
PATH_CHANGE_NS = 20 * MILLISECOND
#: How late frames may stay after a loss, if their counter is synchronised.
_LATE_NS = 100 * MILLISECOND
#: A slow publisher that pauses for longer than this has been stopped.
_LONGEST_PAUSE_NS = 10 * SECOND


class Break(NamedTuple):
    """From the newest sample before a break to the first one after it."""

    #: By how much smpCnt went up, from 1 to its modulus.
    counts: int
    #: The time between the two by arrival, if the stream's lag is what it was just before.
    elapsed_ns: int
    #: The same if the lag has fallen to its least of the last ten seconds.
    longest_ns: int
    #: The same if the lag is what it was at the very last frame.
    shortest_ns: int
    synch_before: int
    synch: int


def periods_across(at: Break, counting: Counting, lags: LagTracker) -> int | None:
    """Return how many sample periods a break spans. None means that the counter was set."""
    if lags.is_behind:
        return _periods_of_lagging_publisher(at, counting, lags.slowness)
    rate, modulus = counting.rate_hz, counting.modulus
    periods = at.counts + round((at.elapsed_ns * rate / SECOND - at.counts) / modulus) * modulus
    counted_ns, period_ns = periods * SECOND // rate, SECOND // rate
    drift_ns = CRYSTAL_ERROR * abs(at.elapsed_ns)
    no_pause = at.elapsed_ns - period_ns < min(JITTER_NS, (counted_ns - period_ns) // 2)
    no_pause &= periods > 1 and at.elapsed_ns > -PATH_CHANGE_NS
    if at.synch != at.synch_before:
        # A step is to be expected here, so a small disagreement is enough.
        was_set = no_pause or abs(counted_ns - at.elapsed_ns) > 2 * JITTER_NS + drift_ns
    else:
        early = counted_ns - at.longest_ns > (JITTER_NS if no_pause else PATH_CHANGE_NS + drift_ns)
        late = at.elapsed_ns - counted_ns > (_LATE_NS + drift_ns if at.synch else PATH_CHANGE_NS)
        goes_on = late and at.counts <= rate // 5 < at.elapsed_ns * rate // SECOND
        if at.synch and (goes_on or (at.counts == 1 and (early or late))):
            # The counter goes on about where it stopped, so the frames are being held up.
            return _periods_of_lagging_publisher(at, counting, 1)
        was_set = early or late
    return None if was_set or periods <= 0 else periods


def _periods_of_lagging_publisher(at: Break, counting: Counting, slowness: float) -> int | None:
    """Choose the whole wraps that fit between the publisher's late pace and its catching up."""
    rate, modulus = counting.rate_hz, counting.modulus
    most = (at.longest_ns + PATH_CHANGE_NS) * rate / SECOND
    if at.counts > max(most, 1):
        return None
    expected = min(at.elapsed_ns, at.shortest_ns) / slowness * rate / SECOND
    below = at.counts + max(int((expected - at.counts) // modulus), 0) * modulus
    fitting = [n for n in (below, below + modulus) if 0.9 * expected - rate / 10 <= n <= most]
    # A counter that goes on where it stopped shows a pause of the publisher, and no loss.
    if fitting and at.counts > 1:
        return min(fitting, key=lambda periods: abs(periods - expected))
    return at.counts if at.elapsed_ns < _LONGEST_PAUSE_NS else None


class Uncertainty(NamedTuple):
    """Why a stream's times cannot count as locked, and what to add to their error bound."""

    reason: str
    error_ns: int


class UncertaintyTracker:
    """Remembers what breaks have left uncertain, until the stream itself settles it."""

    def __init__(self) -> None:
        self._guessed_ns = 0  # of the gaps whose whole seconds were taken from arrival
        self._guessed_until_ns = 0
        self._lagged = False
        self._offset_before_step_ns: int | None = None

    def add_gap(self, time_ns: int, guessed_ns: int, lags: LagTracker, late: bool = False) -> None:
        """Note a gap of which so much is right only if the publisher keeps real time.

        `late` says that the samples after it lag, though they may be too few for `lags` to show it.
        """
        if guessed_ns:
            self._guessed_ns += guessed_ns
            self._guessed_until_ns = time_ns + lags.history_ns
            self._lagged |= late or lags.is_behind

    def add_step(self, at: Break, offset_before_ns: int) -> None:
        """Note a step of the counter, and how far it was from the host's clock until then."""
        if at.synch != at.synch_before:
            self._offset_before_step_ns = None
        elif self._offset_before_step_ns is None:
            self._offset_before_step_ns = offset_before_ns

    def at(self, time_ns: int, offset_ns: int, lags: LagTracker) -> Uncertainty | None:
        """Return the uncertainty of a run that is this far from the host's clock."""
        if self._guessed_ns:
            if lags.is_behind or not lags.on_pace:
                self._lagged, self._guessed_until_ns = True, time_ns + lags.history_ns
            elif time_ns > self._guessed_until_ns:
                self._lagged, self._guessed_ns = False, 0
            if self._lagged:
                return Uncertainty(
                    "the publisher lags, so a gap may be whole seconds out", self._guessed_ns
                )
        if self._offset_before_step_ns is not None:
            if offset_ns > self._offset_before_step_ns + JITTER_NS:
                return Uncertainty("smpCnt has stepped away from the host's clock", 0)
            self._offset_before_step_ns = None
        return None
