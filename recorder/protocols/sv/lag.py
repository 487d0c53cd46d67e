"""How far a stream's arrival trails its sample instants, and whether it is keeping real time.

Queues only ever add delay, so only the least lag in each tenth of a second is used. Lags are kept
as arrival less index, neither of which jumps when a clock is set.
"""

from typing import NamedTuple

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.packed import Ints, highest

_PERIOD_NS = SECOND // 10
_PERIODS_KEPT = 100
# A crystal is off by far less than this; a publisher that loses more is not keeping time.
_SLOW = 0.005
# Two crystals, each off by its limit, and the noise of the least lag on a busy host.
CRYSTAL_ERROR, _NOISE_NS = 200e-6, 250_000
_BEHIND_NS = 20 * MILLISECOND


class Lag(NamedTuple):
    """Sizes of the lag over a run of samples, whichever its sign."""

    #: The worst of the least lags in each period: what is left when jitter is taken away.
    offset_ns: int
    #: The least lag of the last second, which a late burst does not move.
    settled_ns: int
    keeps_time: bool
    #: Each sample's lag is its entry here plus `base_ns`, and none is below `least_ns`.
    entries_ns: Ints
    base_ns: int
    least_ns: int

    @property
    def worst_ns(self) -> int:
        return max(-self.least_ns, highest(self.entries_ns) + self.base_ns)

    def mean_is_within(self, limit_ns: int) -> bool:
        if self.worst_ns <= limit_ns:
            return True
        total_ns = np.abs(self.entries_ns + self.base_ns).sum(dtype=np.float64)
        return int(total_ns) // len(self.entries_ns) <= limit_ns


class LagTracker:
    """`expected_ns` stands for the lag until one has been observed."""

    history_ns = _PERIODS_KEPT * _PERIOD_NS

    def __init__(self, expected_ns: int = 0) -> None:
        #: Whether the publisher is no slower than real time, and whether it is no faster either.
        self.keeps_time = self.on_pace = True
        self._expected_ns = expected_ns
        self._least: list[int] = []
        self._period: int | None = None

    def observe(self, first_ns: int, since_ns: Ints, arrival_ns: Ints, bias_ns: int) -> Lag:
        """Return the sizes of the lag when `bias_ns` is added to it.

        The samples were taken `since_ns` after the first of them, which was taken at `first_ns`.
        """
        entries_ns, span_ns = arrival_ns - since_ns, since_ns.item(-1)
        first, into_ns = divmod(first_ns, _PERIOD_NS)
        edges = since_ns.searchsorted(np.arange(-into_ns, span_ns + 1, _PERIOD_NS, dtype=np.int64))
        least = [each - first_ns for each in np.minimum.reduceat(entries_ns, edges).tolist()]
        low_ns, kept = min(least) + bias_ns, self._least
        if first == self._period:
            least[0] = min(least[0], kept.pop())
        kept += least
        del kept[:-_PERIODS_KEPT]
        self._period = first + len(least) - 1
        growth_ns, over_ns = self._growth()
        allowed_ns = _SLOW * over_ns + 2 * MILLISECOND
        self.keeps_time, self.on_pace = growth_ns <= allowed_ns, abs(growth_ns) <= allowed_ns
        offset_ns = max(-min(least) - bias_ns, max(least) + bias_ns)
        settled_ns = abs(min(kept[-10:]) + bias_ns)
        return Lag(offset_ns, settled_ns, self.keeps_time, entries_ns, bias_ns - first_ns, low_ns)

    def recent(self, periods: int) -> int:
        return min(self._least[-periods:]) if self._least else self._expected_ns

    @property
    def least_ns(self) -> int:
        """The least lag of the last ten seconds."""
        return self.recent(_PERIODS_KEPT)

    @property
    def is_behind(self) -> bool:
        """True if the publisher is slow, or has lately fallen behind and not caught up."""
        return not self.keeps_time or self.recent(2) - self.least_ns > _BEHIND_NS

    @property
    def slowness(self) -> float:
        """How many seconds the publisher has lately taken for a second of samples; at least 1."""
        last = self._least[-11:]
        return 1 + max(last[-1] - last[0], 0) / ((len(last) - 1) * _PERIOD_NS) if last[1:] else 1

    @property
    def steady(self) -> bool:
        """True if the lag has for ten seconds changed no faster than clocks drift apart."""
        growth_ns, over_ns = self._growth()
        full = len(self._least) == _PERIODS_KEPT and not self.is_behind
        return full and abs(growth_ns) <= CRYSTAL_ERROR * over_ns + _NOISE_NS

    def _growth(self) -> tuple[int, int]:
        """Return by how much the lag has grown, and in what time."""
        least = self._least
        half = len(least) // 2
        return min(least[half:]) - min(least[:half]) if half else 0, half * _PERIOD_NS
