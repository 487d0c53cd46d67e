"""Decides what time a stream's indices stand for, and corrects that without losing a sample.

A sample's `number` counts sample periods since the epoch, and is its index less `shift`. A
synchronised counter gives the fraction of the second, so it is only ever moved by whole seconds.
Any other follows the host's clock, by whole periods, which keeps all streams on one grid.
"""

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.sv.lag import LagTracker
from recorder.protocols.sv.rate import Counting
from recorder.protocols.sv.samples import COUNT, REFRESH, SYNCH, Row
from recorder.timing.scale import TimeScale
from recorder.timing.stamps import Stamping

GLOBAL_CLOCK = 2  # smpSynch

#: An unsynchronised counter this close to the host's second is used as it is, so that the
#: streams of one test set stay aligned to the sample.
_ALIGNED_NS = 5 * MILLISECOND
#: Without hysteresis, a stream on the edge between two places would be moved to and fro.
_HYSTERESIS_NS, _SECOND_HYSTERESIS_NS = 100_000, 20 * MILLISECOND
_DATED_NS = 100 * MILLISECOND
#: To overrule the second in use, refrTm must keep this close to the counter for this long.
_IN_STEP_NS, _IN_STEP_FOR_NS = 2 * MILLISECOND, 10 * MILLISECOND
_NOT_SYNCHRONISED = 0x60  # in UtcTime's quality: clock failure, or not synchronised


class Steering:
    """`dated` says whether a synchronised refrTm confirms the second of the last run steered."""

    def __init__(self, counting: Counting, scale: TimeScale) -> None:
        self.shift = 0
        self.dated = False
        self._rate, self._wraps_each_second = counting.rate_hz, counting.rate_hz == counting.modulus
        self._scale = scale
        self.stepped_ns = 0
        self._step_unanswered = False
        self._second = 0  # of the indices: drift is judged as each begins

    def counted(self, row: Row) -> bool:
        """Say whether a sample's smpCnt tells the fraction of the second."""
        return bool(row[SYNCH]) and self._wraps_each_second

    def bias_ns(self) -> int:
        """Return what turns a lag behind the indices into one behind the host's clock."""
        return self.stepped_ns + self.shift * SECOND // self._rate

    def fresh_number(self, row: Row, due_ns: int, host: Stamping) -> int:
        """Return the number of a sample that nothing before it places."""
        self.stepped_ns, self.dated = host.stepped_ns, False
        due_ns += host.stepped_ns
        dated_ns = self._refresh_ns(row)
        # refrTm names the second only if it agrees with the counter on the fraction.
        if (
            dated_ns is not None
            and _whole_seconds(dated_ns - self._time_ns(row[COUNT])) is not None
        ):
            due_ns = dated_ns
        return self._number_at(row, due_ns)

    def steer(
        self, first: int, row: Row, last: int, last_row: Row, lags: LagTracker, host: Stamping
    ) -> list[str]:
        """Place a run by what came before it, and return what a record should note of that.

        `first` and `last` are the indices of the run's ends.
        """
        step_ns, self.stepped_ns = host.stepped_ns - self.stepped_ns, host.stepped_ns
        step_ns = step_ns if abs(step_ns) > _HYSTERESIS_NS else 0
        if not self.counted(row):
            self.dated = False
            periods = self._after_host(first, row, lags, step_ns)
            cause = "was stepped" if step_ns else "had drifted from the counter"
            notes = self._move(periods, f"the host's clock {cause}")
            return notes if step_ns or abs(self._time_ns(periods)) >= _ALIGNED_NS else []
        half = self._rate // 2
        notes = []
        if off := (row[COUNT] - (first - self.shift) + half) % self._rate - half:
            notes += self._move(off, "now synchronised")
        if seconds := self._dating(first, row, last, last_row):
            notes += self._move(seconds * self._rate, "refrTm names another second")
        if not self.dated and (seconds := self._seconds_off(lags, host, step_ns)):
            notes += self._move(seconds * self._rate, "the host's clock was corrected")
        return notes

    def _move(self, periods: int, cause: str) -> list[str]:
        self.shift -= periods
        return [f"{cause}; times moved by {periods / self._rate:+.6f} s"] if periods else []

    def _after_host(self, first: int, row: Row, lags: LagTracker, step_ns: int) -> int:
        """Return by how many periods a free-running stream must move to stay with the host."""
        second, self._second = self._second, first // self._rate
        if step_ns and not lags.keeps_time:
            return step_ns * self._rate // SECOND
        if not step_ns and (second == self._second or not lags.steady):
            return 0
        number, lag_ns = first - self.shift, lags.recent(30) + self.bias_ns()
        if step_ns or (self._wraps_each_second and number % self._rate == row[COUNT]):
            return self._number_at(row, self._time_ns(number) + lag_ns) - number
        near = -_HYSTERESIS_NS <= lag_ns < self._time_ns(1) + _HYSTERESIS_NS
        return 0 if near else lag_ns * self._rate // SECOND

    def _seconds_off(self, lags: LagTracker, host: Stamping, step_ns: int) -> int:
        """Return the whole seconds by which the host's clock overrules a synchronised counter."""
        if step_ns and not lags.keeps_time:
            return round(step_ns / SECOND)
        lag_ns, error_ns = lags.recent(10) + self.bias_ns(), host.state.error_ns
        if abs(lag_ns) <= SECOND // 2:
            self._step_unanswered = False
            return 0
        self._step_unanswered |= bool(step_ns)
        if error_ns is None:
            # Of two guesses, the clock that someone has just set is the better.
            overruled = bool(step_ns)
        else:
            certain = abs(lag_ns) > SECOND // 2 + error_ns + _SECOND_HYSTERESIS_NS
            overruled = certain and (lags.keeps_time if self._step_unanswered else lags.steady)
        return (lag_ns + SECOND // 2) // SECOND if overruled else 0

    def _dating(self, first: int, row: Row, last: int, last_row: Row) -> int:
        """Set `dated`, and return the whole seconds by which refrTm is ahead of the times."""
        if not last_row[REFRESH]:
            self.dated = False
            return 0
        if (last_ns := self._refresh_ns(last_row)) is None:
            # refrTm cannot name a leap second, but the counter runs on through it.
            self.dated &= self._utc_ns(last_row) is not None
            return 0
        ahead_ns = last_ns - self._time_ns(last - self.shift)
        seconds = _whole_seconds(ahead_ns)
        if seconds and (first_ns := self._refresh_ns(row)) is not None:
            span_ns = self._time_ns(last - first)
            if span_ns >= _IN_STEP_FOR_NS and abs(last_ns - first_ns - span_ns) < _IN_STEP_NS:
                self.dated = True
                return seconds
        self.dated = seconds == 0
        return 0

    def _number_at(self, row: Row, time_ns: int) -> int:
        """Return the number of a sample that was taken at about this time."""
        count = row[COUNT]
        number = (time_ns - self._time_ns(count) + SECOND // 2) // SECOND * self._rate + count
        aligned = self._wraps_each_second and abs(time_ns - self._time_ns(number)) <= _ALIGNED_NS
        return number if aligned or self.counted(row) else time_ns * self._rate // SECOND

    def _time_ns(self, periods: int) -> int:
        return periods * SECOND // self._rate

    def _utc_ns(self, row: Row) -> int | None:
        """Return a sample's refrTm as Unix time, if it has one from a synchronised clock."""
        bits = row[REFRESH] % 2**64
        if bits >> 32 == 0 or bits & _NOT_SYNCHRONISED or row[SYNCH] != GLOBAL_CLOCK:
            return None
        return (bits >> 8) * SECOND >> 24

    def _refresh_ns(self, row: Row) -> int | None:
        """Return refrTm on the continuous scale. At a leap, units repeat either of two seconds."""
        unix_ns = self._utc_ns(row) if self._wraps_each_second else None
        if unix_ns is None or self._scale.leap_near(unix_ns, SECOND + _DATED_NS):
            return None
        return self._scale.from_unix(unix_ns)


def _whole_seconds(length_ns: int) -> int | None:
    seconds, rest_ns = divmod(length_ns + _DATED_NS, SECOND)
    return seconds if rest_ns < 2 * _DATED_NS else None
