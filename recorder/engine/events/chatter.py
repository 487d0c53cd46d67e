"""Keeps a trigger that fires without end from flushing real faults out of the storage.

A fault is told from chatter by its shape. These are always recorded, however many there are:

- a pickup from rest, after `_APART_NS[0]` without another;
- an excursion well past the threshold, after `_APART_NS[1]` without another as deep.

All other firings use up an allowance. Each depth has an allowance of its own, so a measure that
hovers about its threshold cannot hide a fault that goes further.
"""

from dataclasses import dataclass

from recorder.core import MILLISECOND, SECOND
from recorder.core.alarms import Alarms

_HOUR_NS = 3600 * SECOND
_APART_NS = (10 * SECOND, 5 * SECOND)
#: Random chatter has such pauses now and then, so a channel that is held back needs a longer one.
_APART_WHEN_HELD_NS = 30 * SECOND
#: A channel that has been held back is trusted again after this long without chatter.
QUIET_NS = 600 * SECOND
#: A measure that deepens this soon after its pickup is on its way up from it.
RISE_NS = 100 * MILLISECOND

#: A trigger and a channel.
Key = tuple[str, str]


@dataclass
class _Allowance:
    left: float
    #: The last firing that was counted, the first of the last disturbance, and the last of all.
    counted_ns: int
    began_ns: int
    fired_ns: int
    admitted: bool = True
    held_back: bool = False


class ChatterGate:
    """Chatter gets `per_hour` records on each channel, and after that one an hour."""

    def __init__(self, alarms: Alarms) -> None:
        self._alarms = alarms
        self._allowances: dict[tuple[Key, int], _Allowance] = {}
        self._refused_at_ns: dict[Key, int] = {}
        self._alarmed_at_ns: dict[Key, int] = {}
        self._now_ns = 0

    def admits(
        self,
        key: Key,
        time_ns: int,
        per_hour: int,
        spacing_ns: int,
        decisive: bool = True,
        depth: int = 0,
    ) -> bool:
        """Firings less than `spacing_ns` apart are one disturbance, and count once."""
        first = _Allowance(per_hour - 1, time_ns, time_ns, time_ns)
        own = self._allowances.setdefault((key, depth), first)
        pause_ns, own.fired_ns = abs(time_ns - own.fired_ns), time_ns
        if (since_ns := abs(time_ns - own.counted_ns)) >= QUIET_NS:
            own.held_back, own.left = False, max(own.left, 1)
        apart_ns = _APART_WHEN_HELD_NS if own.held_back else _APART_NS[depth > 0]
        if decisive and pause_ns >= apart_ns:
            own.began_ns, own.admitted = time_ns, True
        elif abs(time_ns - own.began_ns) > spacing_ns:
            earned = since_ns * (1 if own.held_back else per_hour) / _HOUR_NS
            own.left = min(own.left + earned, per_hour)
            own.began_ns = own.counted_ns = time_ns
            own.admitted = own.left >= 1
            own.left -= own.admitted
            own.held_back |= not own.admitted
        if own.admitted and depth:
            self._refused_at_ns.pop(key, None)
        elif not own.admitted and not depth:
            self._refused_at_ns.setdefault(key, self._now_ns)
        return own.admitted

    def tick(self, now_ns: int) -> None:
        """Keep the alarms. A refused pickup has a moment in which to turn into a fault."""
        self._now_ns = now_ns
        for key in [k for k, at_ns in self._refused_at_ns.items() if now_ns - at_ns >= RISE_NS]:
            self._alarmed_at_ns[key] = self._refused_at_ns.pop(key)
            self._alarms.set(
                f"chatter.{key}",
                f"trigger {key[0]} is chattering on {key[1]}. Its chatter starts only one record "
                "an hour until it has been quiet for 10 minutes; a fault that stands out from it "
                "is still recorded. Mend the cause, or raise `record.rate_limit`.",
            )
        for key in [k for k, at_ns in self._alarmed_at_ns.items() if now_ns - at_ns >= QUIET_NS]:
            del self._alarmed_at_ns[key]
            self._alarms.clear(f"chatter.{key}")

    def forget(self, source: str) -> None:
        """Start afresh with a source's channels, because its stream is a new one."""
        self._allowances = {
            (key, depth): own
            for (key, depth), own in self._allowances.items()
            if not key[1].startswith(f"{source}.")
        }
