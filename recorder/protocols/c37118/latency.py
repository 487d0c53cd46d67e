"""Tells a step of a PMU's clock from lost frames, by when the frames arrive.

A frame's lag is its arrival on the host's timer less its stamp. The two clocks need not agree,
since only changes of the lag are used. Where the stamps jump by J:

| Cause                   | The lag afterwards                |
|-------------------------|-----------------------------------|
| Frames were lost        | is what it was                    |
| The same, and a backlog | is longer, until the backlog ends |
| The clock stepped by S  | is shorter by S, and J - S is lost |

A network can delay a frame but never hasten it. So a step forward is believed only where frames
come sooner than any has for minutes.
"""

from collections import deque
from typing import NamedTuple

from recorder.core import MILLISECOND, SECOND

#: The shortest lag is that of the last one or two spans of this many batches (ten minutes).
_SPAN_BATCHES = 4000
_RECENT_BATCHES, _ENOUGH_BATCHES = 16, 6
#: A stream comes in real time once its shortest lag has held for this long, and for two batches.
_SETTLED_NS = 400 * MILLISECOND
#: By how much a route or a concentrator's waiting time may change the lag, as after an outage.
_REROUTE_NS = 500 * MILLISECOND
#: The host's timer and the PMU's clock drift apart by less than one part in this many.
_DRIFT = 2000
#: The smallest step forward that is believed of a stream that does not come in real time.
_CERTAIN_STEP_NS = 30 * SECOND


class Lag(NamedTuple):
    """A frame waits for the rest of its batch, so its own lag is known only roughly."""

    at_most_ns: int
    likely_ns: int


class Latency:
    """The lags of one stream. Give it that of the newest frame in each batch."""

    def __init__(self, period_ns: int, first_lag_ns: int) -> None:
        self._period_ns = period_ns
        self._shortest_ns = self._shortest_in_span_ns = first_lag_ns
        self._recent_ns: deque[int] = deque(maxlen=_RECENT_BATCHES)
        self._batches = self._fell_in_batch = self._fell_at_ns = self._arrival_ns = 0

    def observe(self, arrival_ns: int, time_ns: int) -> None:
        lag_ns, self._arrival_ns = arrival_ns - time_ns, arrival_ns
        self._recent_ns.append(lag_ns)
        self._batches += 1
        if lag_ns < self._shortest_in_span_ns:
            self._shortest_in_span_ns = lag_ns
        if self._batches == 1 or lag_ns < self._shortest_ns - _SETTLED_NS // 4:
            self._fell_in_batch, self._fell_at_ns = self._batches, arrival_ns
        if lag_ns < self._shortest_ns:
            self._shortest_ns = lag_ns
        if self._batches % _SPAN_BATCHES == 0:
            self._shortest_ns, self._shortest_in_span_ns = self._shortest_in_span_ns, lag_ns

    def follow_step(self, step_ns: int) -> None:
        self._shortest_ns -= step_ns
        self._shortest_in_span_ns -= step_ns
        self._recent_ns = deque((lag - step_ns for lag in self._recent_ns), _RECENT_BATCHES)

    @property
    def in_real_time(self) -> bool:
        """False at first, and while frames come faster than they are made, as in a replay."""
        held_ns = self._arrival_ns - self._fell_at_ns
        if self._fell_in_batch == 1:
            return held_ns >= _SETTLED_NS // 4  # it has never run ahead
        return self._batches >= self._fell_in_batch + 2 and held_ns >= _SETTLED_NS

    def shows_step(self, jump_ns: int, lag: Lag) -> bool:
        """Say whether frames with this lag, after this jump of the stamps, mean a clock step."""
        sooner_ns = self._shortest_ns - lag.at_most_ns
        if not self.in_real_time:
            return jump_ns < 0 or min(jump_ns, sooner_ns) > _CERTAIN_STEP_NS
        jitter_ns = self._jitter_ns()
        if jump_ns < 0:
            # Old frames that are sent again come in a burst, and soon catch up.
            return sooner_ns - jump_ns < min(-jump_ns // 2, _REROUTE_NS + jitter_ns)
        if sooner_ns > _REROUTE_NS + jitter_ns + jump_ns // _DRIFT:
            return True
        # A frame that just catches a batch comes a period sooner than one that just misses it.
        whole_frames = (jump_ns + self._period_ns // 20) % self._period_ns < self._period_ns // 10
        if whole_frames and self._period_ns < SECOND and 4 * sooner_ns < 5 * self._period_ns:
            return False
        nothing_lost = jump_ns - self._step_ns(lag) <= jitter_ns + self._period_ns
        return nothing_lost and jump_ns > jitter_ns and 2 * sooner_ns > jump_ns

    def lost_in_step(self, jump_ns: int, lag: Lag) -> int:
        """Estimate how many frames were lost where the clock stepped."""
        if not (self.in_real_time or self._fell_in_batch <= 1):
            return 0
        step_ns, jitter_ns = self._step_ns(lag), self._jitter_ns()
        whole_ns = round(step_ns / SECOND) * SECOND
        if whole_ns and abs(step_ns - whole_ns) <= jitter_ns:
            step_ns = whole_ns  # as between UTC, GPS time and TAI, which is the usual step
        elif jump_ns - step_ns <= jitter_ns + self._period_ns:
            return 0
        return max(round((jump_ns - step_ns) / self._period_ns), 0)

    def _step_ns(self, lag: Lag) -> int:
        return min(self._recent_ns, default=self._shortest_ns) - lag.likely_ns

    def _jitter_ns(self) -> int:
        """Return by how much the lag of one batch may exceed the shortest for no reason."""
        if not (lags_ns := sorted(self._recent_ns)):
            return _SETTLED_NS  # the first lag is that of the oldest frame in its batch
        spread_ns = lags_ns[len(lags_ns) * 3 // 4] - lags_ns[0]
        halves = 1 if len(lags_ns) >= _ENOUGH_BATCHES else 3
        return 2 * spread_ns + halves * self._period_ns // 2
