"""Gives a converter's samples their numbers and their times.

Numbers skip only where samples were lost. Times are worked out on the monotonic timer, so a leap
second or a step of the host's clock is mistaken for neither a loss nor a change of rate.

`StatedTimeline` only counts from a stated start. `HostTimeline` has these states:

| State      | Event                                      | Action                  | Next       |
|------------|--------------------------------------------|-------------------------|------------|
| starting   | samples have come for 0.4 s (5 s at most)  | fix the grid's origin   | running    |
| running    | samples come                               | pass on, refit the rate | running    |
| running    | an overrun, or silence after a steady rate | hold the samples        | at a break |
| at a break | samples come on time                       | pass on                 | running    |
| at a break | samples stay late for 0.4 s (5 s at most)  | skip what was lost      | running    |
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import gcd
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.core import MILLISECOND, SECOND
from recorder.core.block import Grid
from recorder.core.quality import TimeQuality, within
from recorder.sources.adc.driver import Reading, Setup
from recorder.sources.adc.rate_fit import Observation, RateFit, grid_rate
from recorder.sources.adc.settings import DriverSettings
from recorder.timing.clock import Clock

#: After a break, samples wait this long for a prompt observation to place them; longer, up to the
#: second figure, while a backlog is still being caught up.
_HOLD_NS, _LONGEST_HOLD_NS = 400 * MILLISECOND, 5 * SECOND
_CATCHING_UP_NS = 60 * MILLISECOND
#: Samples that come back from a silence less late than this were delayed, not lost.
_DELAYED_NS = 250 * MILLISECOND
#: Samples this far ahead of real time at the start are not being taken as they come.
_UNPACED_NS = SECOND
_WORTH_A_NOTE_NS = 5 * MILLISECOND


@dataclass(frozen=True)
class Run:
    index: int
    raw: NDArray[Any]
    grid: Grid
    quality: TimeQuality
    notes: tuple[str, ...] = ()


class Timeline(ABC):
    #: The rate at which samples come, if it is too far from the stated one to be followed.
    off_rate_hz: float | None = None

    def __init__(self, rate_hz: float) -> None:
        self.rate_hz, self._next = rate_hz, 0
        #: The pieces not yet passed on, each with the number of its first sample.
        self._held: list[tuple[int, NDArray[Any]]] = []

    @abstractmethod
    def feed(self, readings: Sequence[Reading], now_ns: int) -> list[Run]:
        """Take what one poll brought, which may be nothing."""

    def fell_silent(self) -> None:  # noqa: B027
        """Note that nothing has come for a while."""

    @abstractmethod
    def flush(self) -> list[Run]:
        """Return what is held back."""

    def _hold(self, reading: Reading) -> int:
        """Number a reading's samples and hold them. Return how many there are."""
        self._next += reading.lost
        if count := len(reading.counts):
            self._held.append((self._next, reading.counts))
            self._next += count
        return count


def _joined(pieces: list[tuple[int, NDArray[Any]]]) -> list[tuple[int, NDArray[Any]]]:
    """Return numbered pieces with those that follow on from each other made one."""
    groups: list[tuple[int, list[NDArray[Any]]]] = []
    stop = None
    for index, raw in pieces:
        if index != stop:
            groups.append((index, []))
        groups[-1][1].append(raw)
        stop = index + len(raw)
    return [(index, np.concatenate(raws)) for index, raws in groups]


class StatedTimeline(Timeline):
    """Samples counted from a stated start. The newest waits, to be marked if it is the last."""

    def __init__(self, rate_hz: float, start_ns: int) -> None:
        super().__init__(rate_hz)
        self._grid = Grid(grid_rate(rate_hz), start_ns, clock="stated")
        self._quality = within(None, "times are counted from a start that no clock vouches for")

    def feed(self, readings: Sequence[Reading], now_ns: int) -> list[Run]:
        for reading in readings:
            self._hold(reading)
        if not self._held:
            return []
        index, raw = self._held.pop()
        self._held += [(index, raw[:-1])] if len(raw) > 1 else []
        runs, self._held = self.flush(), [(index + len(raw) - 1, raw[-1:])]
        return runs

    def flush(self) -> list[Run]:
        pieces, self._held = _joined(self._held), []
        return [Run(index, raw, self._grid, self._quality) for index, raw in pieces]


@dataclass
class _Break:
    """A place from which the samples' numbers are uncertain. A lag up to `delay_ns` is no loss."""

    delay_ns: int = 0
    observations: list[Observation] = field(default_factory=list)
    #: The time between the polls around the newest observation, if that has no stamp.
    unwatched_ns: int = 0


class HostTimeline(Timeline):
    """Samples timed by the host's clock."""

    def __init__(self, name: str, setup: Setup, settings: DriverSettings, clock: Clock) -> None:
        super().__init__(float(grid_rate(setup.rate_hz)))
        self._clock = clock
        self._delay_ns = setup.delay_ns if settings.delay is None else settings.delay
        self._latency_ns = setup.latency_ns if settings.delay is None else 0
        # No two crystals stay in step, so a converter shares its file with no other stream.
        self._fit = RateFit(Grid(grid_rate(setup.rate_hz), clock=f"adc {name}"), settings.tolerance)
        self._break: _Break | None = _Break(-_UNPACED_NS)
        self._anchored = self._stamped = False
        self._bunch = 0
        self._polled_ns = self._now_ns = clock.monotonic_ns()
        self._to_clock_ns = 0
        self._grid: Grid | None = None

    def fell_silent(self) -> None:
        # Only a stream that kept real time can be said to have lost any.
        if self._fit.steady and not self._break:
            self._break = _Break(_DELAYED_NS)

    def feed(self, readings: Sequence[Reading], now_ns: int) -> list[Run]:
        self._polled_ns, self._now_ns = self._now_ns, now_ns
        runs, unobserved = [], 0
        for reading in readings:
            if reading.overrun:
                runs += self.flush()
                self._break, unobserved = _Break(0 if self._anchored else -_UNPACED_NS), 0
            unobserved += (count := self._hold(reading))
            if reading.taken_ns is not None:
                self._stamped, unobserved = count > 0, 0
                self._observe(reading.taken_ns, self._span_ns(1))
        if unobserved:
            self._stamped, self._bunch = False, gcd(self._bunch, unobserved)
            bunch_ns = min(self._span_ns(self._bunch), now_ns - self._polled_ns)
            self._observe(now_ns, max(bunch_ns, self._span_ns(1)))
            if self._break:
                self._break.unwatched_ns = now_ns - self._polled_ns
        return runs + self.flush() if self._is_clear() else runs

    def _span_ns(self, samples: int) -> int:
        return round(samples * SECOND / self.rate_hz)

    def _observe(self, taken_ns: int, resolution_ns: int) -> None:
        observation = Observation(self._next - 1, taken_ns, self._now_ns, resolution_ns)
        if self._break:
            self._break.observations.append(observation)
        else:
            self._refit(observation)

    def _refit(self, observation: Observation) -> None:
        self._fit.observe(observation)
        self.rate_hz, self.off_rate_hz = float(self._fit.grid.rate_hz), self._fit.off_rate_hz

    def _lags_ns(self, observations: Sequence[Observation]) -> list[int]:
        """Return lags behind the grid, or behind the first observation until there is one."""
        lags_ns = [self._fit.lag_ns(each) for each in observations]
        return lags_ns if self._anchored else [lag_ns - lags_ns[0] for lag_ns in lags_ns]

    def _is_clear(self) -> bool:
        if not self._break or not (observations := self._break.observations):
            return not self._break
        *earlier, newest = lags_ns = self._lags_ns(observations)
        waited_ns = self._now_ns - observations[0].now_ns
        fresh = observations[-1].now_ns == self._now_ns
        catching_up = fresh and newest < min(earlier, default=newest) - _CATCHING_UP_NS
        enough_ns = _LONGEST_HOLD_NS if catching_up else _HOLD_NS
        return min(lags_ns) <= self._break.delay_ns or waited_ns >= enough_ns

    def _resolve(self, found: _Break) -> None:
        """Number the samples after a break, as its least delayed observation places them."""
        fit, observations = self._fit, found.observations
        if not observations:
            # They filled the device's buffer, so they began when it was last emptied.
            since_ns = self._now_ns - self._polled_ns
            observations = [Observation(self._held[0][0], self._polled_ns, self._now_ns, since_ns)]
        elif len(observations) == 1 and found.unwatched_ns > observations[0].resolution_ns:
            # The device may have stopped at any time since the poll before.
            observations = [replace(observations[0], resolution_ns=found.unwatched_ns)]
        lag_ns, lost = min(self._lags_ns(observations)), 0
        lag_ns = lag_ns if lag_ns > found.delay_ns else 0
        if self._anchored:
            lost = round(lag_ns * self.rate_hz / SECOND)
        else:
            fit.move(fit.lag_ns(observations[0]) + lag_ns)
        if lost:
            fit.forget()
        self._held = [(index + lost, raw) for index, raw in self._held]
        self._break, self._anchored, self._next = None, True, self._next + lost
        for observation in observations:
            self._refit(replace(observation, index=observation.index + lost))

    def flush(self) -> list[Run]:
        if not self._held:
            return []
        if self._break:
            self._resolve(self._break)
        pieces, self._held = _joined(self._held), []
        instant, before_ns = self._clock.read(), self._to_clock_ns
        self._to_clock_ns = instant.time_ns - instant.monotonic_ns
        stepped = self._to_clock_ns != before_ns
        own = self._fit.grid
        grid = replace(own, origin_ns=own.origin_ns + self._to_clock_ns - self._delay_ns)
        moved_ns = grid.time(pieces[0][0]) - (self._grid or grid).time(pieces[0][0])
        self._grid, quality = grid, self._quality()
        runs = [Run(index, raw, grid, quality) for index, raw in pieces]
        if abs(moved_ns) >= _WORTH_A_NOTE_NS:
            what = "the host's clock was stepped" if stepped else "sample times were corrected"
            runs[0] = replace(runs[0], notes=(f"{what} by {moved_ns / SECOND:+.3f} s",))
        return runs

    def _quality(self) -> TimeQuality:
        fit, host_ns = self._fit, self._clock.state().error_ns
        by = "the driver's time stamps" if self._stamped else "the arrival of the samples"
        basis = f"times follow the host's clock, by {by}"
        if fit.off_rate_hz is not None:
            basis = "times are counted at the stated rate, which the samples do not keep"
        elif fit.measured:
            basis += ", and the rate is measured against it"
        if host_ns is None:
            return within(None, f"{basis}; the error of the host's clock is unknown")
        return within(host_ns + fit.error_ns + self._latency_ns, basis)
