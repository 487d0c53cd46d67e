"""Passes leap-second warnings on to the time scale, and allows for clocks that do not leap."""

import logging
from collections.abc import Mapping

from recorder.core import MILLISECOND, SECOND
from recorder.timing.continuity import Step
from recorder.timing.scale import DAY_S, Leap, TimeScale, day_of, starts_month

log = logging.getLogger(__name__)

#: Smears in use start up to 12 hours before the leap second, and end up to 18 hours after it.
_SMEAR_NS = DAY_S * SECOND
#: So near a leap second, daemons contradict themselves and their flags come and go.
_NEAR_LEAP_NS = 5 * SECOND
#: A source that gives no warning now will not leap within this time.
_NOTICE_S = 60


class LeapWatch:
    """`smearing` says that the time source spreads a leap second over hours, and hides it."""

    def __init__(self, scale: TimeScale, smearing: bool) -> None:
        self._scale, self._smearing = scale, smearing
        self._warned: Leap | None = None
        self._warners: set[str] = set()
        self._missed: Leap | None = None

    def is_near_leap(self, unix_ns: int) -> bool:
        return self._scale.leap_near(unix_ns, _NEAR_LEAP_NS) is not None

    def take_warnings(
        self, daemons: Mapping[str, int | None], kernel: int | None, unix_ns: int
    ) -> None:
        """Take each daemon's and the kernel's leap flag for the coming midnight."""
        if self.is_near_leap(unix_ns):
            return
        unix_s, flags = unix_ns // SECOND, {**daemons, "kernel": kernel}
        midnight_s = (unix_s // DAY_S + 1) * DAY_S
        steps = {step for step in flags.values() if step}
        if len(steps) == 1:
            self._warners = {name for name, step in flags.items() if step}
            if (leap := Leap(midnight_s, min(steps))) != self._warned:
                self._withdraw(midnight_s)
                self._announce(leap)
        elif steps or any(flags.get(name) == 0 for name in self._warners):
            self._withdraw(midnight_s)
        # The kernel's silence rules nothing out: a daemon may leap without telling it.
        answered = any(step is not None for step in daemons.values())
        if answered and len(steps) < 2 and not self._smearing:
            self._scale.watched(unix_s - _NOTICE_S, unix_s + _NOTICE_S)

    def _announce(self, leap: Leap) -> None:
        self._warned = leap
        self._scale.announce(leap)
        what = f"a leap second at the end of {_day(leap)} UTC"
        if self._scale.leap_near(leap.unix_s * SECOND, 0) == leap:
            log.info("clock: the time source announces %s", what)
        else:
            log.warning("clock: the time source announces %s, which cannot be. Check it.", what)

    def _withdraw(self, midnight_s: int) -> None:
        if self._warned and self._warned.unix_s == midnight_s:
            log.info("clock: the announcement of a leap second is withdrawn")
            self._scale.withdraw(self._warned)
            self._warned = None

    def step(self, step: Step) -> None:
        if step.missed and step.missed != self._warned:
            self._missed = step.missed
        elif self._missed and abs(step.size_ns + self._missed.step * SECOND) < 100 * MILLISECOND:
            self._missed = None

    def caveat(self, unix_ns: int) -> str | None:
        """Say why the clock may be a second further off than its daemon knows."""
        if self._smearing:
            if self._scale.leap_near(unix_ns, _SMEAR_NS) or self._might_leap(unix_ns):
                return "the time source may be smearing a leap second"
        elif self._missed and abs(unix_ns - self._missed.unix_s * SECOND) <= _SMEAR_NS:
            return f"the host's clock did not take the leap second of {_day(self._missed)}"
        return None

    def _might_leap(self, unix_ns: int) -> bool:
        """Say whether it is near an end of June or December of which the table knows nothing."""
        today_s = unix_ns // SECOND // DAY_S * DAY_S
        return any(
            midnight_s > self._scale.expires_s
            and starts_month(midnight_s)
            and day_of(midnight_s).month in (1, 7)
            for midnight_s in (today_s, today_s + DAY_S)
        )


def _day(leap: Leap) -> str:
    return f"{day_of(leap.unix_s - 1):%Y-%m-%d}"
