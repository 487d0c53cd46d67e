"""How far a stream's arrival trails its sample instants, and whether it is keeping real time.

Queues only ever add delay, so the least lag in each tenth of a second is the telling one. Lags are
kept as arrival less index, neither of which jumps when a clock is set.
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
# Two crystals, each off by its limit, and the noise of the least lag on a busy host.
_CRYSTALS, _NOISE_NS = 200e-6, 250_000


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
    """`expected_ns` stands for the lag until one has been observed."""

    def __init__(self, expected_ns: int = 0) -> None:
        self._expected_ns = expected_ns
        self._least: deque[int] = deque(maxlen=_PERIODS_KEPT)
        self._period: int | None = None

    def observe(self, times_ns: Ints, arrival_ns: Ints, bias_ns: int) -> Lag:
        """Return the sizes of the lag when `bias_ns` is added to it."""
        lag = arrival_ns - times_ns
        first, last = int(times_ns[0]) // _PERIOD_NS, int(times_ns[-1]) // _PERIOD_NS
        edges = times_ns.searchsorted(np.arange(first, last + 1) * _PERIOD_NS)
        least: list[int] = np.minimum.reduceat(lag, edges).tolist()
        if first == self._period:
            least[0] = min(least[0], self._least.pop())
        self._least += least
        self._period = last
        size = np.abs(lag + bias_ns)
        return Lag(
            max(abs(each + bias_ns) for each in least),
            int(size.mean()),
            int(size.max()),
            abs(self.recent(10) + bias_ns),
            self.keeps_time,
        )

    def recent(self, periods: int) -> int:
        return min(list(self._least)[-periods:], default=self._expected_ns)

    @property
    def keeps_time(self) -> bool:
        growth_ns, over_ns = self._growth()
        return growth_ns <= _SLOW * over_ns + 2 * MILLISECOND

    @property
    def steady(self) -> bool:
        """True if the lag has for ten seconds changed no faster than clocks drift apart."""
        growth_ns, over_ns = self._growth()
        full = len(self._least) == _PERIODS_KEPT
        return full and abs(growth_ns) <= _CRYSTALS * over_ns + _NOISE_NS

    def _growth(self) -> tuple[int, int]:
        """Return by how much the lag has grown, and in what time."""
        least = list(self._least)
        half = len(least) // 2
        return min(least[half:]) - min(least[:half]) if half else 0, half * _PERIOD_NS
