"""What a frame says of its time: when it is on the continuous scale, and how well that is known."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.core.quality import CLOCK_FAULT, LOCKED, TimeQuality
from recorder.protocols.c37118.data import SORTED_BY_ARRIVAL, SYNC_LOST, UNLOCKED_TIME
from recorder.protocols.net.packed import Bytes, Ints
from recorder.timing.scale import Leap, TimeScale

_DAY_S = 86400
_PENDING, _OCCURRED, _DELETED = 0x10, 0x20, 0x40
#: A leap second is flagged as pending for at most this long before it.
_WARNING_S = 60
#: The code that covers each PMU_TQ (STAT bits 8 to 6): not stated, 100 ns to 10 ms, and worse.
_PMU_TQ_CODES = np.array([LOCKED, 3, 4, 5, 6, 7, 8, CLOCK_FAULT], np.uint8)
#: A locked clock is taken to be within a microsecond, so a bound up to this code adds nothing.
_AS_GOOD_AS_LOCKED = 4
_OUT_OF_SYNC, _FROM_PMU_TQ = 0x10, 0x20
_NOT_PENDING = bytes(flags for flags in range(256) if not flags & _PENDING)

#: By the number that `quality_keys` gives. A failed clock can tell nothing of leap seconds.
QUALITIES = {
    flag | code: TimeQuality(code, basis, leapsec=None if code == CLOCK_FAULT else 0)
    for flag, basis in (
        (0, "the PMU's own time-quality code"),
        (_OUT_OF_SYNC, "the PMU says in STAT that it is not synchronised"),
        (_FROM_PMU_TQ, "the time error that the PMU states in STAT"),
    )
    for code in range(16)
}


def quality_keys(time_quality: Bytes, stat: NDArray[np.uint16]) -> Bytes:
    """Return each frame's key to `QUALITIES`: the worst that it or any of its stations states.

    Behind a concentrator the time-quality byte is the concentrator's, and only STAT is the PMU's.
    """
    codes = time_quality & 0x0F
    codes[codes > 0xB] = CLOCK_FAULT  # C to E are undefined
    stated = _PMU_TQ_CODES[stat >> 6 & 7]
    out_of_sync = stat & (SYNC_LOST | SORTED_BY_ARRIVAL | UNLOCKED_TIME) != 0
    # A lone PMU of 2005 in holdover has only the byte in which to state its bound.
    in_holdover = (stat & SYNC_LOST == 0) & (codes != LOCKED)[:, None] & (stat.shape[1] == 1)
    unbounded = out_of_sync & (stated == LOCKED) & ~in_holdover
    stated[unbounded | (stat & SORTED_BY_ARRIVAL != 0)] = CLOCK_FAULT
    stated[~out_of_sync & (stated <= _AS_GOOD_AS_LOCKED) & (codes == LOCKED)[:, None]] = LOCKED
    worst = stated.max(axis=1)
    basis = np.where(out_of_sync.any(axis=1), _OUT_OF_SYNC, _FROM_PMU_TQ * (worst > codes))
    keys: Bytes = (np.maximum(codes, worst) | basis).astype(np.uint8)
    return keys


def quality_runs(time_quality: Bytes, stat: NDArray[np.uint16]) -> list[tuple[int, int, int]]:
    """Return each run of frames with the same key: its first, the one after its last, the key."""
    codes, words = time_quality.tobytes(), stat.tobytes()
    first = words[: len(words) // len(codes)]
    if words == first * len(codes) and codes == codes[:1] * len(codes):
        return [(0, len(codes), _key(codes[0], first))]
    keys = quality_keys(time_quality, stat)
    edges = [0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), len(keys)]
    return [(start, stop, int(keys[start])) for start, stop in pairwise(edges)]


@lru_cache(maxsize=256)
def _key(time_quality: int, stat: bytes) -> int:
    return int(quality_keys(np.array([time_quality], np.uint8), np.frombuffer(stat, "u2")[None])[0])


class StampReader:
    """Reads the stamps of one stream, and passes on the leap seconds that the scale lacks."""

    def __init__(self, time_base: int, scale: TimeScale, announce: Callable[[Leap], None]) -> None:
        self._scale, self._announce = scale, announce
        self._time_base = time_base
        #: Stamps are rounded to this.
        self.resolution_ns = SECOND // time_base

    def ordinary_times(self, frames: Bytes) -> Ints | None:
        """Return the times of frames in order, unless a leap second is near or announced."""
        stamps = frames[:, 6:14].tobytes()
        before_ns = (int.from_bytes(stamps[:4]) - 2) * SECOND
        after_ns = (int.from_bytes(stamps[-8:-4]) + 2) * SECOND
        offset_ns = self._scale.from_unix(before_ns) - before_ns
        pending = stamps[4::8].strip(_NOT_PENDING)
        if pending or self._scale.from_unix(after_ns) - after_ns != offset_ns:
            return None
        return self._unix_times(stamps) + offset_ns

    def times_together(self, frames: Bytes, firsts: Ints) -> tuple[Ints, NDArray[np.bool_]]:
        """Do what `ordinary_times` does for several streams, whose frames begin at `firsts`.

        Return the times, and for each stream whether they are ordinary.
        """
        unix_ns = self._unix_times(frames[:, 6:14].tobytes())
        counts = np.diff(firsts, append=len(frames))
        before_ns = (unix_ns[firsts] // SECOND - 2) * SECOND
        after_ns = (unix_ns[firsts + counts - 1] // SECOND + 2) * SECOND
        offsets_ns = self._scale.from_unix_array(before_ns) - before_ns
        ordinary = self._scale.from_unix_array(after_ns) - after_ns == offsets_ns
        ordinary &= np.bitwise_or.reduceat(frames[:, 10], firsts) & _PENDING == 0
        return unix_ns + np.repeat(offsets_ns, counts), ordinary

    def intervals(self, frames: Bytes) -> Ints:
        """Return how far each stamp is from the one before, with no regard to leap seconds."""
        return np.diff(self._unix_times(frames[:, 6:14].tobytes()))

    def _unix_times(self, stamps: bytes) -> Ints:
        words = np.frombuffer(stamps, ">u4").astype(np.int64)
        times_ns: Ints = words[::2] * SECOND + (words[1::2] & 0xFFFFFF) * SECOND // self._time_base
        return times_ns

    def time(self, frame: bytes, expected_ns: int | None) -> int:
        """Return the time of one frame. `expected_ns` is when the stream's next frame is due."""
        soc, flags = int.from_bytes(frame[6:10]), frame[10]
        fraction_ns = int.from_bytes(frame[11:14]) * SECOND // self._time_base
        if flags & (_PENDING | _OCCURRED):
            self._note_leap_flags(soc, flags, expected_ns)
        time_ns = self._scale.from_unix(soc * SECOND + fraction_ns)
        midnight = (soc + 1) // _DAY_S * _DAY_S
        if soc > midnight or self._step_at(midnight) != 1:
            return time_ns
        # The standard stamps 23:59:60 like the second after it, and NTP like the one before it.
        # Flags say which of the two a frame is in, if they are set; the stream's pace does anyway.
        early_ns = time_ns if soc < midnight else time_ns - SECOND
        if flags & _OCCURRED:
            is_late = True
        elif soc < midnight or flags & _PENDING:
            is_late = expected_ns is not None and expected_ns - early_ns > SECOND // 2
        else:
            is_late = expected_ns is None or abs(expected_ns - early_ns) > SECOND // 2
        return early_ns + is_late * SECOND

    def _step_at(self, midnight: int) -> int:
        after_ns = self._scale.from_unix(midnight * SECOND)
        return (after_ns - self._scale.from_unix((midnight - 1) * SECOND)) // SECOND - 1

    def _note_leap_flags(self, soc: int, flags: int, expected_ns: int | None) -> None:
        """Announce a leap second that is pending, or that occurred while the stream was away."""
        midnight = (soc + _WARNING_S) // _DAY_S * _DAY_S
        if flags & _OCCURRED:
            believed = soc >= midnight and expected_ns is not None
            believed = believed and 0 <= self._ahead_s(midnight, expected_ns) < _DAY_S
        else:
            believed = soc <= midnight
            believed = believed and abs(self._ahead_s(midnight, expected_ns)) < _DAY_S
        if believed and not self._step_at(midnight):
            self._announce(Leap(midnight, -1 if flags & _DELETED else 1))

    def _ahead_s(self, midnight: int, time_ns: int | None) -> float:
        return 0 if time_ns is None else midnight - self._scale.to_unix(time_ns) / SECOND
