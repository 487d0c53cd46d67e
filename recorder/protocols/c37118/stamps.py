"""What a frame says of its time: when it is on the continuous scale, and how well that is known."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.protocols.c37118.data import SORTED_BY_ARRIVAL, SYNC_LOST
from recorder.protocols.packed import Bytes, Ints
from recorder.timing import SECOND
from recorder.timing.quality import CLOCK_FAULT, TimeQuality
from recorder.timing.scale import Leap, TimeScale

_DAY_S = 86400
_PENDING, _OCCURRED, _DELETED = 0x10, 0x20, 0x40
#: A leap second is flagged as pending for at most this long before it.
_WARNING_S = 60
#: The code that covers each time error that STAT can state: none, 100 ns to 10 ms, and worse.
_STATED_CODES = np.array([CLOCK_FAULT, 3, 4, 5, 6, 7, 8, CLOCK_FAULT], np.uint8)
_OUT_OF_SYNC = 0x10
_NOT_PENDING = bytes(flags for flags in range(256) if not flags & _PENDING)

#: By the number that `quality_keys` gives. A failed clock can tell nothing of leap seconds.
QUALITIES = {
    flag | code: TimeQuality(code, basis, leapsec=None if code == CLOCK_FAULT else 0)
    for flag, basis in (
        (0, "the PMU's own time-quality code"),
        (_OUT_OF_SYNC, "the PMU says in STAT that it is not synchronised"),
    )
    for code in range(16)
}


def quality_keys(time_quality: Bytes, stat: NDArray[np.uint16]) -> Bytes:
    """Return each frame's key to `QUALITIES`."""
    codes, doubtful = time_quality & 0x0F, stat & (SYNC_LOST | SORTED_BY_ARRIVAL)
    codes[codes > 0xB] = CLOCK_FAULT  # C to E are undefined
    stated = np.where(stat & SORTED_BY_ARRIVAL, CLOCK_FAULT, _STATED_CODES[stat >> 6 & 7])
    worst = np.where(doubtful, stated, 0).max(axis=1)
    return np.where(worst, np.maximum(codes, worst) | _OUT_OF_SYNC, codes).astype(np.uint8)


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
        words = np.frombuffer(stamps, ">u4").astype(np.int64)
        fractions_ns = (words[1::2] & 0xFFFFFF) * SECOND // self._time_base
        times_ns: Ints = words[::2] * SECOND + fractions_ns + offset_ns
        return times_ns

    def time(self, frame: bytes, expected_ns: int | None) -> int:
        """Return the time of one frame. `expected_ns` is when the stream's next frame is due."""
        soc, flags = int.from_bytes(frame[6:10]), frame[10]
        fraction_ns = int.from_bytes(frame[11:14]) * SECOND // self._time_base
        if flags & (_PENDING | _OCCURRED):
            self._heed(soc, flags, expected_ns)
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

    def _heed(self, soc: int, flags: int, expected_ns: int | None) -> None:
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
