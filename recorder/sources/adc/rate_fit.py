"""Fits a converter's true rate and phase to the times at which the host sees its samples.

A sample can be seen late but never early. So the fit is the line along the lower edge of the
observations, which no average of them would find.
"""

from collections import deque
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Grid

#: Each second's earliest observation is kept for this many seconds. A crystal that warms by
#: 1 ppm a minute strays less than 0.1 ms from a straight line in that time.
_WINDOW = 180
#: So many seconds must agree before the phase is moved, and before a rate is used.
_FOR_PHASE, _FOR_RATE = 3, 6
_GOOD_RATE = 10e-6
#: Without a fresh rate, only so many seconds give the phase: older ones carry the rate's error.
_WITHOUT_RATE = 12
#: How far the least delayed observations may lie above a line that is still said to explain them.
_LEAST_SCATTER_NS, _MOST_SCATTER_NS = MILLISECOND, 100 * MILLISECOND


@dataclass(frozen=True)
class Observation:
    """Sample `index` was taken by `taken_ns`, as was learnt at `now_ns`.

    Bunched samples, or infrequent polls, can hide a lag of up to `resolution_ns`.
    """

    index: int
    taken_ns: int
    now_ns: int
    resolution_ns: int


def grid_rate(rate_hz: float) -> Fraction:
    """Return a rate to ten digits, which keeps the sums in `Grid.times` well inside 64 bits."""
    return Fraction(f"{rate_hz:.10g}")


class RateFit:
    """Keeps `grid` on the samples. If no rate within `tolerance` fits, it stays as it is."""

    def __init__(self, grid: Grid, tolerance: float) -> None:
        self.grid = grid
        #: True while the last seconds lie on the grid.
        self.steady = False
        self.measured = False
        #: The rate at which samples come, once it is plain that the grid cannot follow it.
        self.off_rate_hz: float | None = None
        self._nominal_hz, self._tolerance = float(grid.rate_hz), tolerance
        self._seconds: deque[tuple[int, int, int]] = deque(maxlen=_WINDOW)
        self._second: list[tuple[int, Observation]] = []
        self._worst_ns = self._worst_before_ns = self._resolution_ns = self._misfits = 0

    @property
    def error_ns(self) -> int:
        """A bound on the distance of the newest samples from the grid."""
        return max(self._worst_ns, self._worst_before_ns)

    def lag_ns(self, observation: Observation) -> int:
        return observation.taken_ns - self.grid.time(observation.index)

    def move(self, by_ns: int) -> None:
        self.grid = replace(self.grid, origin_ns=self.grid.origin_ns + by_ns)

    def forget(self) -> None:
        """Keep the rate, and discard the observations so far."""
        self._seconds.clear()
        self._second = []

    def observe(self, observation: Observation) -> None:
        self._second.append((self.lag_ns(observation), observation))
        self._worst_ns = max(self._worst_ns, self._error_bound_ns(observation))
        self._resolution_ns = observation.resolution_ns
        if observation.now_ns - self._second[0][1].now_ns < SECOND:
            return
        second, self._second = self._second, []
        least_ns, best = min(second, key=lambda each: each[0])
        spread_ns = max(lag_ns for lag_ns, _ in second) - least_ns
        self._seconds.append((best.index, best.taken_ns, spread_ns))
        if len(self._seconds) >= _FOR_PHASE:
            self._refit()
        self._worst_ns = 0
        self._worst_before_ns = max(self._error_bound_ns(each) for _, each in second)

    def _error_bound_ns(self, observation: Observation) -> int:
        """Return how far from the grid the sample may be, given the observation's resolution."""
        lag_ns = self.lag_ns(observation)
        return max(lag_ns, observation.resolution_ns - lag_ns)

    def _refit(self) -> None:
        """Follow the longest recent stretch that one line explains."""
        seconds = np.array(self._seconds)
        grid = None
        for length in (len(seconds), _FOR_RATE, _FOR_PHASE):
            if length <= len(seconds) and (grid := self._fit(seconds[-length:])):
                break
        # Enough always stays to show a rate, or a steady drift would pass for a series of jumps.
        for _ in range(len(seconds) - max(length, _FOR_RATE)):
            self._seconds.popleft()
        if grid and abs(grid.rate_hz / self._nominal_hz - 1) <= self._tolerance:
            self.measured |= grid.rate_hz != self.grid.rate_hz or length == _WINDOW
            self.grid, self.steady, self.off_rate_hz, self._misfits = grid, True, None, 0
            return
        self.steady, self._misfits = False, self._misfits + 1
        if self._misfits >= _FOR_RATE:
            samples, elapsed_ns, _ = (seconds[-1] - seconds[0]).tolist()
            self.off_rate_hz = samples * SECOND / max(elapsed_ns, 1)

    def _fit(self, seconds: NDArray[np.int64]) -> Grid | None:
        index, taken_ns, _ = seconds[-1].tolist()
        rate_hz = self.grid.rate_hz
        due_ns = (seconds[:, 0] - index) * (SECOND / float(rate_hz))
        lags_ns = seconds[:, 1] - taken_ns - due_ns
        if len(seconds) >= _FOR_RATE and (slope := _slope(due_ns, lags_ns)):
            rate_hz, lags_ns = grid_rate(rate_hz / (1 + slope)), lags_ns - slope * due_ns
            least_ns = lags_ns.min()
        else:
            least_ns = lags_ns[-_WITHOUT_RATE:].min()
        above_ns = lags_ns - lags_ns.min()
        spread_ns = np.sort(seconds[:, 2])[len(seconds) // 2]
        scatter_ns = _LEAST_SCATTER_NS + min(spread_ns + self._resolution_ns, _MOST_SCATTER_NS)
        if max(above_ns.mean(), above_ns[-_FOR_PHASE:].min()) > scatter_ns:
            return None
        return Grid(rate_hz, taken_ns + round(least_ns), index, self.grid.clock)


def _slope(x: NDArray[np.float64], y: NDArray[np.float64]) -> float | None:
    """Return the slope of the closest line under the points, if they pin it down.

    That line is the edge of their lower convex hull that spans the mean of `x`.
    """
    hull: list[tuple[float, float]] = []
    for x2, y2 in zip(x.tolist(), y.tolist(), strict=True):
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x2 - x1) < (y2 - y1) * (x1 - x0):
                break
            hull.pop()
        hull.append((x2, y2))
    middle = x.mean()
    edge = next((each for each in pairwise(hull) if each[0][0] <= middle < each[1][0]), None)
    if edge is None:
        return None
    (x0, y0), (x1, y1) = edge
    slope = (y1 - y0) / (x1 - x0)
    # The lowest of n lags is about their mean over n from the true edge, at each end of the line.
    slope_error = 8 * (y - y0 - slope * (x - x0)).mean() / len(x) / (x[-1] - x[0])
    return (
        slope
        if slope > -1 and (slope_error < _GOOD_RATE or abs(slope) > 10 * slope_error)
        else None
    )
