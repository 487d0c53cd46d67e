"""How far a stream's arrival trails its sample instants, and whether it is keeping real time.

Queues only ever add delay, so the least lag in each tenth of a second is the telling one.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from recorder.protocols.packed import Ints
from recorder.timing import MILLISECOND, SECOND

_PERIOD_NS = SECOND // 10
_PERIODS_KEPT = 100
# A crystal is off by far less than this; a publisher that loses more is not keeping time.
_SLOW = 0.005


@dataclass(frozen=True)
class Lag:
    """Sizes of the lag over a run of samples, whichever its sign."""

    #: The worst of the least lags in each period: what is left when jitter is taken away.
    offset_ns: int
    mean_ns: int
    worst_ns: int
    #: The least lag of the last second, which a late burst does not move.
    settled_ns: int
    keeps_time: bool


class LagTracker:
    def __init__(self) -> None:
        self._least: deque[int] = deque(maxlen=_PERIODS_KEPT)
        self._period: int | None = None

    def observe(self, times_ns: Ints, arrival_ns: Ints) -> Lag:
        lag = arrival_ns - times_ns
        first, last = int(times_ns[0]) // _PERIOD_NS, int(times_ns[-1]) // _PERIOD_NS
        edges = times_ns.searchsorted(np.arange(first, last + 1) * _PERIOD_NS)
        least: list[int] = np.minimum.reduceat(lag, edges).tolist()
        if first == self._period:
            least[0] = min(least[0], self._least.pop())
        self._least += least
        self._period = last
        size = np.abs(lag)
        mean_ns, worst_ns = int(size.mean()), int(size.max())
        return Lag(max(map(abs, least)), mean_ns, worst_ns, abs(self.recent(10)), self.keeps_time)

    def recent(self, periods: int) -> int:
        return min(list(self._least)[-periods:], default=0)

    @property
    def keeps_time(self) -> bool:
        least = list(self._least)
        half = len(least) // 2
        if half == 0:
            return True
        growth_ns = min(least[half:]) - min(least[:half])
        return growth_ns <= _SLOW * half * _PERIOD_NS + 2 * MILLISECOND
