"""Keeps a trigger that fires without end from flushing real faults out of the storage."""

from dataclasses import dataclass

from recorder.alarms import Alarms
from recorder.timing import SECOND

_HOUR_NS = 3600 * SECOND
#: A channel that has been held back is trusted again after this long without firing.
QUIET_NS = 600 * SECOND


@dataclass
class _Allowance:
    left: float
    counted_ns: int
    fired_ns: int
    admitted: bool = True
    held_back: bool = False


class ChatterGate:
    """Each trigger may fire `per_hour` times on each channel; one that goes on gets one an hour."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._allowances: dict[tuple[str, str], _Allowance] = {}
        self._alarmed_at_ns: dict[tuple[str, str], int] = {}

    def admits(
        self, key: tuple[str, str], time_ns: int, now_ns: int, per_hour: int, spacing_ns: int
    ) -> bool:
        """Firings less than `spacing_ns` apart are one disturbance, and count once."""
        own = self._allowances.setdefault(key, _Allowance(per_hour - 1, time_ns, time_ns))
        if abs(time_ns - own.fired_ns) >= QUIET_NS:
            own.held_back = False
        own.fired_ns = time_ns
        if abs(since_ns := time_ns - own.counted_ns) > spacing_ns:
            earned = abs(since_ns) * (1 if own.held_back else per_hour) / _HOUR_NS
            own.left, own.counted_ns = min(own.left + earned, per_hour), time_ns
            if not own.held_back and abs(since_ns) >= QUIET_NS:
                own.left = max(own.left, 1)
            own.admitted = own.left >= 1
            own.left -= own.admitted
            own.held_back |= not own.admitted
        if own.held_back:
            self._alarmed_at_ns[key] = now_ns
            self._alarms.set(
                f"chatter.{key}",
                f"trigger {key[0]} is chattering on {key[1]}, and starts only one record an hour "
                "until it has been quiet for 10 minutes. "
                "Mend the cause, or raise `record.rate_limit`.",
            )
        return own.admitted

    def tick(self, now_ns: int) -> None:
        for key in [k for k, at_ns in self._alarmed_at_ns.items() if now_ns - at_ns >= QUIET_NS]:
            del self._alarmed_at_ns[key]
            self._alarms.clear(f"chatter.{key}")

    def forget(self, source: str) -> None:
        """Start afresh with a source's channels, because its stream is a new one."""
        prefix = f"{source}."
        self._allowances = {
            k: v for k, v in self._allowances.items() if not k[1].startswith(prefix)
        }
