"""Lost samples, found from a device's time stamps.

A stamp that is merely late is followed by ones on time. After a loss, all that follow are late. So
each sample is judged by the least delayed of those just after it, and waits until they have come.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND
from recorder.sources.adc.driver import Reading

_LOOK_AHEAD_S = 0.02
_LEAST_LOOK_AHEAD = 8
#: Up to this many lost samples are marked in place, so that many small losses make few blocks.
_LARGEST_HOLE = 256


class StampedGaps:
    """Turns readings with stamps into readings with their losses counted or marked."""

    def __init__(self, rate_hz: float, marker: float) -> None:
        self._marker = marker
        self._doublings = (max(int(rate_hz * _LOOK_AHEAD_S), _LEAST_LOOK_AHEAD) - 1).bit_length()
        self._raw: NDArray[Any] = np.empty((0, 0))
        #: The stamp of the last sample returned, then those of the samples held.
        self._stamps_ns = np.empty(0, np.int64)
        self._to_timer_ns = 0

    def feed(self, reading: Reading, rate_hz: float, now_ns: int) -> list[Reading]:
        stamps_ns, raw = reading.stamps_ns, reading.counts
        if stamps_ns is None or not len(raw):
            return [*self.flush(rate_hz), reading]
        found = []
        if reading.lost or reading.overrun or not len(self._stamps_ns):
            found = [*self.flush(rate_hz), Reading(lost=reading.lost, overrun=reading.overrun)]
            self._raw, self._stamps_ns = raw[:0], stamps_ns[:1] - round(SECOND / rate_hz)
        self._raw = np.concatenate([self._raw, raw])
        self._stamps_ns = np.concatenate([self._stamps_ns, stamps_ns])
        taken_ns = now_ns if reading.taken_ns is None else reading.taken_ns
        self._to_timer_ns = taken_ns - int(stamps_ns[-1])
        return found + self._release(len(self._raw) - (1 << self._doublings), rate_hz)

    def release_held(self, rate_hz: float) -> list[Reading]:
        """Return all that is held. The next stamp will show how long a pause has lasted."""
        return self._release(len(self._raw), rate_hz)

    def flush(self, rate_hz: float) -> list[Reading]:
        """Return all that is held. The next stamp is not compared with these."""
        found = self.release_held(rate_hz)
        self._stamps_ns = self._stamps_ns[:0]
        return found

    def _release(self, count: int, rate_hz: float) -> list[Reading]:
        if count <= 0:
            return []
        stamps_ns = self._stamps_ns
        late = (stamps_ns - stamps_ns[0]) * (rate_hz / SECOND) - np.arange(len(stamps_ns))
        for doubling in range(self._doublings):
            late[: -1 << doubling] = np.minimum(late[: -1 << doubling], late[1 << doubling :])
        lost = np.rint(np.diff(late[: count + 1])).clip(0).astype(np.int64)
        raw, self._raw, self._stamps_ns = self._raw[:count], self._raw[count:], stamps_ns[count:]
        cuts = [0, *(np.flatnonzero(lost[1:] > _LARGEST_HOLE) + 1).tolist(), count]
        found = [self._with_holes(raw[a:b], lost[a:b]) for a, b in pairwise(cuts)]
        found[-1] = replace(found[-1], taken_ns=int(stamps_ns[count]) + self._to_timer_ns)
        return found

    def _with_holes(self, raw: NDArray[Any], lost: NDArray[np.int64]) -> Reading:
        if lost[1:].any():
            places = np.cumsum(lost + 1) - lost[0] - 1
            whole = np.full((places[-1] + 1, raw.shape[1]), self._marker, raw.dtype)
            whole[places] = raw
            raw = whole
        return Reading(raw, lost=int(lost[0]))
