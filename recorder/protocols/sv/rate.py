"""The sample rate of a stream, which 9-2LE frames do not carry.

smpCnt wraps once a second, so its highest value gives the rate even when a lab publisher runs
slow. The pace of arrival only settles what the counter cannot.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.packed import Ints, highest
from recorder.protocols.sv.frame import StreamHeader
from recorder.protocols.sv.samples import ARRIVAL, COUNT, Samples

#: 9-2LE and IEC 61869-9.
STANDARD_RATES = (4000, 4800, 5760, 12800, 14400, 15360, 96000)
#: Where the counter of a publisher that ignores seconds wraps.
FULL_COUNTER = 2**16

_LOWEST_RATE = 50
_NEIGHBOURS = 800  # counts this close follow one another; further apart is a wrap or a jump
_RISING = 24
_WRAPPED_BY_NS = 1100 * MILLISECOND
_CLOSE = 8  # times the usual step between the counts seen
_SPARSE, _MOST_LOST_COUNTS = 1.02, 8  # the mean step between the counts seen; a run of them lost
_PACE_TOLERANCE = 0.03  # under half the distance between two standard rates


@dataclass(frozen=True)
class Counting:
    """Samples a second, and the count at which smpCnt returns to 0. They are normally equal."""

    rate_hz: int
    modulus: int


class HeldSamples:
    """Samples that wait for their rate to show, which it cannot before smpCnt wraps."""

    def __init__(self) -> None:
        self._parts: list[Samples] = []
        self._count = 0
        self._fell = False

    def __len__(self) -> int:
        return self._count

    def add(self, samples: Samples) -> None:
        counts = samples.table[:, COUNT]
        before = self._parts[-1].table.item(-1, COUNT) if self._parts else 0
        self._fell |= 3 * counts.item(0) < before or bool(
            np.count_nonzero(3 * counts[1:] < counts[:-1])
        )
        self._parts.append(samples)
        self._count += len(counts)

    @property
    def span_ns(self) -> int:
        parts = self._parts
        return parts[-1].table.item(-1, ARRIVAL) - parts[0].table.item(0, ARRIVAL) if parts else 0

    @property
    def may_show_rate(self) -> bool:
        """False while `find_counting` would need more of them."""
        return self._fell or self.span_ns > _WRAPPED_BY_NS

    @property
    def samples(self) -> Samples:
        self._parts = [Samples.join(self._parts)]
        return self._parts[0]


def declared_rate(header: StreamHeader, frequency_hz: float | None) -> int | None:
    """Return the rate that the optional smpRate and smpMod give."""
    if header.smp_rate is None or header.smp_mod > 1:
        return None
    # Some publishers send samples a second and leave smpMod out; none has 1000 samples a cycle.
    if header.smp_mod == 1 or header.smp_rate >= 1000:
        return header.smp_rate
    return round(header.smp_rate * frequency_hz) if frequency_hz else None


def _with_lost_counts(top: int, counts: Ints) -> int:
    """Return the modulus, given that heavy loss may have taken the last few counts of every wrap.

    A rate is nearly always a whole number of samples in a cycle of 50 or 60 Hz.
    """
    whole = min(-(-top // hertz) * hertz for hertz in (50, 60))
    near = 0 < whole - top <= _MOST_LOST_COUNTS
    return whole if near and np.diff(np.unique(counts)).mean() > _SPARSE else top


def _highest_count(counts: Ints) -> int:
    """Return the highest smpCnt that has others close below it, and so is not a corrupt one."""
    top = highest(counts)
    if np.count_nonzero((counts < top) & (counts >= top - _CLOSE)):
        return top
    seen = np.unique(counts)
    spacing = np.diff(seen)
    trusted = seen[1:][spacing <= _CLOSE * np.median(spacing)] if len(spacing) else seen
    return int(trusted[-1])


def _modulus_by_pace(meta: Ints, wraps: Ints, pace: float, top: int) -> int:
    """Return where smpCnt wraps, if the frames just there were lost.

    modulus = count before - count after + pace * time between them. Jitter blurs that, so a rate
    with a whole number of samples a cycle is taken if one is near.
    """
    before, after = meta[wraps], meta[wraps + 1]
    between = (after[:, ARRIVAL] - before[:, ARRIVAL]) * pace / SECOND
    found = max(float(np.median(before[:, COUNT] - after[:, COUNT] + between)), top)
    whole_cycles = sorted(
        (max(round(found / hertz), -(-top // hertz)) * hertz for hertz in (50, 60)),
        key=lambda rate: abs(rate - found),
    )
    likely = (*STANDARD_RATES, FULL_COUNTER, *whole_cycles)
    return next((r for r in likely if r >= top and abs(r - found) <= 2 + pace / 400), round(found))


def _is_even(steps: Ints, waits: Ints) -> bool:
    """Say whether each quarter of the frames has the pace of all, so that no delay distorts it."""
    quarters = np.arange(4) * len(steps) // 4
    counted, waited = np.add.reduceat(steps, quarters), np.add.reduceat(waits, quarters)
    expected = waited * (steps.sum() / waits.sum())
    return bool((np.abs(counted - expected) <= _PACE_TOLERANCE * expected).all())


def _unusual_rate(meta: Ints, wraps: Ints, pace: float, top: int) -> int | None:
    """Return the modulus of a stream that keeps no standard pace, if its wraps show it."""
    counts, waits = meta[:, COUNT], np.diff(meta[:, ARRIVAL])[wraps]
    unbroken = (counts[wraps] == top - 1) & (counts[wraps + 1] == 0) & (waits * pace < 1.5 * SECOND)
    modulus = top if unbroken.any() else _modulus_by_pace(meta, wraps, pace, top)
    agrees = abs(pace / modulus - 1) < _PACE_TOLERANCE
    # A slow publisher's pace tells nothing, but a standard modulus is evidence enough.
    return modulus if agrees or modulus in STANDARD_RATES else None


def _pace(steps: Ints, waits: Ints, top: int) -> tuple[NDArray[np.bool_], float]:
    """Return which steps of smpCnt are no wrap or jump, and their samples a second by arrival.

    The pace is 0 if those steps took too short a time to tell it.
    """
    following = (np.abs(steps) <= _NEIGHBOURS) & (np.abs(steps) < top // 2 + 2)
    following &= (steps == 1) | (waits < SECOND // 2)  # a longer gap may hide whole wraps
    elapsed_ns = int(waits[following].sum())
    enough = elapsed_ns > 40 * MILLISECOND
    return following, steps[following].sum() * SECOND / elapsed_ns if enough else 0


def estimate_counting(meta: Ints, frequency_hz: float) -> Counting | None:
    """Return the pace of arrival, rounded to whole samples a cycle, for want of a wrap.

    The modulus is the full counter's, so no time is taken from smpCnt at a rate that may be wrong.
    """
    counts = meta[:, COUNT]
    _, pace = _pace(np.diff(counts), np.diff(meta[:, ARRIVAL]), _highest_count(counts) + 1)
    rate_hz = round(round(pace / frequency_hz) * frequency_hz)
    return Counting(rate_hz, FULL_COUNTER) if rate_hz >= _LOWEST_RATE else None


def find_counting(meta: Ints, expected_hz: int | None, final: bool) -> Counting | None:
    """Judge the first samples of a stream. None means too few; `final` means that no more come."""
    counts = meta[:, COUNT]
    steps, waits = np.diff(counts), np.diff(meta[:, ARRIVAL])
    top = _highest_count(counts) + 1
    falls = np.flatnonzero((counts[:-1] >= 0.75 * top) & (counts[1:] < 0.25 * top))
    wraps = len(falls)
    # Between two LANs, one of them late, the counter also falls; but its top keeps rising then.
    if top < _LOWEST_RATE or (not final and counts[-_RISING:].max() >= top - 1):
        wraps = 0
    if np.ptp(meta[:, ARRIVAL]) < 2 * SECOND:
        wraps = min(wraps, 2)
    following, pace = _pace(steps, waits, top)
    paced = next(
        (r for r in (expected_hz, *STANDARD_RATES) if r and abs(pace / r - 1) < _PACE_TOLERANCE),
        None,
    )

    # Where the wraps all fell in gaps, the highest count seen is only a lower bound.
    if wraps and paced and top < paced <= FULL_COUNTER and top not in STANDARD_RATES:
        seen = (counts[:-1] == top - 1) & (counts[1:] == 0)
        if not np.any(seen & (waits < (paced - top) * SECOND // paced // 2)):
            return Counting(paced, paced)
    even = wraps and pace and not paced and _is_even(steps[following], waits[following])
    if even and (own := _unusual_rate(meta, falls, pace, top)):
        return Counting(own, own)
    if wraps and top > FULL_COUNTER - _NEIGHBOURS and (rate_hz := expected_hz or paced):
        return Counting(rate_hz, FULL_COUNTER)
    if wraps and (top in (expected_hz, *STANDARD_RATES) or (wraps > 2 and top < FULL_COUNTER)):
        top = top if top == expected_hz else _with_lost_counts(top, counts)
        return Counting(paced if paced and paced == expected_hz else top, top)
    waited = int(waits.sum()) > _WRAPPED_BY_NS
    if expected_hz and top <= expected_hz and (final or (waited and wraps < 2)):
        return Counting(expected_hz, min(expected_hz, FULL_COUNTER))
    if not final:
        return None
    if paced:
        return Counting(paced, paced if top <= paced <= FULL_COUNTER else FULL_COUNTER)
    if wraps > 1 or (wraps and abs(pace / top - 1) < _PACE_TOLERANCE):
        top = _with_lost_counts(top, counts)
        return Counting(top, top)
    return Counting(expected_hz, FULL_COUNTER) if expected_hz else None
