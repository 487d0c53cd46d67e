"""Extends one daemon's last error bound while it does not answer, or after a clock step."""

from dataclasses import replace

from recorder.core import SECOND
from recorder.timing.monitors.base import NoAnswer, NotRunning, Reading

#: A measurement is used unchanged for this long: a few rounds of asking.
_FRESH_NS = 7 * SECOND


class Holdover:
    """All times are the monotonic timer's. `drift_ppm` is how fast a clock left alone may stray."""

    def __init__(self, name: str, drift_ppm: float) -> None:
        self.name = name
        #: True while there has been no sign of this daemon, though it has been looked for.
        self.absent = False
        self._drift_ppm = drift_ppm
        self._seen = False
        self._newest = Reading(None, "no answer yet")
        self._bounded: Reading | None = None  # the last reading that had a bound
        self._bounded_at_ns = 0
        self._stepped_ns = 0  # the sum of the steps that the daemon may not know of
        self._since_step: Reading | None = None

    @property
    def pulled(self) -> bool:
        return self._newest.pulled

    def take(self, answer: Reading | NoAnswer, now_ns: int) -> None:
        self._seen |= not isinstance(answer, NotRunning)
        self.absent = not self._seen
        reading = Reading(None, str(answer)) if isinstance(answer, NoAnswer) else answer
        self._newest, earlier = reading, self._bounded
        if reading.error_ns is None:
            if reading.pulled:
                self._bounded, self._stepped_ns = None, 0
            return
        if self._stepped_ns and self._accounts_for_step(reading):
            self._stepped_ns = 0
        # A daemon that repeats its figures has neither measured again nor aged them.
        if reading != earlier:
            self._bounded, self._bounded_at_ns = reading, now_ns

    def _accounts_for_step(self, reading: Reading) -> bool:
        """Say whether the daemon made the step itself, or has surely measured since."""
        if self._since_step is None:
            self._since_step, before = reading, self._bounded
            gain_ns = ((before and before.error_ns) or 0) - (reading.error_ns or 0)
            return 2 * gain_ns >= abs(self._stepped_ns)
        return reading.measurement != self._since_step.measurement

    def step(self, size_ns: int) -> None:
        if self._bounded:
            self._stepped_ns += size_ns
            self._since_step = None

    def reading(self, now_ns: int) -> Reading:
        """Return the bound as it is now. `overdue_ns` is how long it has been held over."""
        last, newest = self._bounded, self._newest
        if last is None or last.error_ns is None:
            return newest
        age_ns = max(now_ns - self._bounded_at_ns, 0)
        if newest.error_ns is None or age_ns > _FRESH_NS:
            cause = newest.detail if newest.error_ns is None else "there is no new measurement"
            if last.pulled:
                return Reading(None, cause)
            last = replace(last, detail=cause, overdue_ns=last.overdue_ns + age_ns + 1)
        elif last.overdue_ns:
            last = replace(last, detail="the source is lost", overdue_ns=last.overdue_ns + age_ns)
        drifted_ns = round(last.overdue_ns * self._drift_ppm / 1e6)
        return replace(
            last,
            error_ns=(last.error_ns or 0) + drifted_ns + abs(self._stepped_ns),
            traceable=last.traceable and not (last.overdue_ns or self._stepped_ns),
            leap=None if last.overdue_ns else last.leap,
        )
