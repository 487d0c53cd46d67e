"""Reads the host's clock onto the continuous scale, and tells a step from a leap second.

Unix time and the monotonic timer are slewed together, so their distance changes only by a jump.
"""

from dataclasses import dataclass

from recorder.core import SECOND
from recorder.timing.kernel import Kernel
from recorder.timing.scale import Leap, TimeScale

#: Reading two clocks takes time, so a smaller jump is not told from none.
_SMALLEST_STEP_NS = 100_000
_QUICK_NS, _TRIES = 20_000, 20
#: The kernel may leap a timer tick late, and a daemon that steps the clock itself later still.
_LEAP_GRACE_NS = 2 * SECOND


@dataclass(frozen=True)
class Step:
    """A jump of the continuous time. `missed` is the leap second whose absence it stands for."""

    size_ns: int
    missed: Leap | None = None


class Continuity:
    def __init__(self, kernel: Kernel, scale: TimeScale) -> None:
        self._kernel, self._scale = kernel, scale
        unix_ns, self._unix_lead_ns, _ = self._sample()
        discipline = kernel.discipline()
        repeated_ns = SECOND if discipline and discipline.repeating else 0
        self._time_lead_ns = self._unix_lead_ns + scale.from_unix(unix_ns) - unix_ns + repeated_ns
        self._last_ns = unix_ns - self._unix_lead_ns + self._time_lead_ns

    def read(self) -> tuple[tuple[int, int, int], Step | None]:
        """Return the monotonic, Unix and continuous time, and any step since the last call."""
        unix_ns, lead_ns, blur_ns = self._sample()
        jumped = abs(lead_ns - self._unix_lead_ns) > _SMALLEST_STEP_NS + blur_ns
        if jumped:
            self._unix_lead_ns = lead_ns
        monotonic_ns = unix_ns - self._unix_lead_ns
        expected_ns = monotonic_ns + self._time_lead_ns
        moved_ns = self._scale.from_unix(unix_ns) - expected_ns
        step = None
        if moved_ns:
            seconds = round(moved_ns / SECOND)
            if abs(seconds) == 1 and self._leap(expected_ns, expected_ns):
                moved_ns -= seconds * SECOND
            self._time_lead_ns += moved_ns
            if abs(moved_ns) > _SMALLEST_STEP_NS:
                step = Step(moved_ns, None if jumped else self._leap(self._last_ns, expected_ns))
        self._last_ns = expected_ns + moved_ns
        return (monotonic_ns, unix_ns, self._last_ns), step

    def _leap(self, first_ns: int, last_ns: int) -> Leap | None:
        """Return the leap second that the host's clock may be going through in a span."""
        first_ns, last_ns = self._scale.to_unix(first_ns), self._scale.to_unix(last_ns)
        half_ns = (last_ns - first_ns) // 2
        return self._scale.leap_near(first_ns + half_ns, abs(half_ns) + _LEAP_GRACE_NS)

    def _sample(self) -> tuple[int, int, int]:
        """Return Unix time, its lead on the timer, and by how much that lead may be off."""
        for _ in range(_TRIES):
            before_ns = self._kernel.monotonic_ns()
            unix_ns = self._kernel.unix_ns()
            blur_ns = self._kernel.monotonic_ns() - before_ns
            if blur_ns <= _QUICK_NS:
                break
        return unix_ns, unix_ns - before_ns - blur_ns // 2, blur_ns
