"""Between UTC, as Unix time counts it, and the recorder's continuous scale."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.core import SECOND

DAY_S = 86400

_FIRST_OFFSET_NS = 10 * SECOND  # TAI - UTC before the first leap second
_SYSTEM_TABLE = Path("/usr/share/zoneinfo/leapseconds")


@dataclass(frozen=True, order=True)
class Leap:
    """A second inserted (`step` 1) or deleted (-1) just before the midnight at `unix_s`."""

    unix_s: int
    step: int


class _Eras:
    """The spans between leap seconds. Never changed, so that any thread may read one."""

    def __init__(self, leaps: Iterable[Leap]) -> None:
        self.leaps = sorted(leaps)
        self.offsets = [_FIRST_OFFSET_NS]
        self.midnights: list[int] = []
        self.changes: list[int] = []  # on the continuous scale: where Unix time jumps
        for leap in self.leaps:
            before = self.offsets[-1]
            self.offsets.append(before + leap.step * SECOND)
            self.midnights.append(leap.unix_s * SECOND)
            self.changes.append(leap.unix_s * SECOND + min(before, self.offsets[-1]))


class TimeScale:
    """A table of leap seconds, complete up to the Unix second `expires_s`, and those announced."""

    def __init__(self, leaps: Iterable[Leap], expires_s: int) -> None:
        self.expires_s = expires_s
        self._eras = _Eras(leaps)
        self._listed = frozenset(self._eras.leaps)
        self._watched_s = range(0)

    def announce(self, leap: Leap, overrule: bool = False) -> None:
        """Add a leap second that a time source announces, and the table is too old to list.

        With `overrule`, take it even against a table that is valid for that date.
        """
        leaps = self._eras.leaps
        newest_s = max(0 if overrule else self.expires_s, leaps[-1].unix_s if leaps else 0)
        if leap.step in (1, -1) and leap.unix_s > newest_s and starts_month(leap.unix_s):
            self._eras = _Eras([*leaps, leap])

    def withdraw(self, leap: Leap) -> None:
        """Forget an announcement that its source took back before the leap was due."""
        if leap not in self._listed:
            self._eras = _Eras(each for each in self._eras.leaps if each != leap)

    def watched(self, first_s: int, last_s: int) -> None:
        """Note a span of Unix time in which a time source would have announced any leap second."""
        earlier = self._watched_s
        self._watched_s = range(earlier.start if first_s in earlier else first_s, last_s + 1)

    def from_unix(self, unix_ns: int) -> int:
        eras = self._eras
        return unix_ns + eras.offsets[bisect_right(eras.midnights, unix_ns)]

    def from_unix_array(self, unix_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        eras = self._eras
        first = bisect_right(eras.midnights, int(unix_ns.min()))
        if first == bisect_right(eras.midnights, int(unix_ns.max())):
            return unix_ns + eras.offsets[first]
        found = np.searchsorted(eras.midnights, unix_ns, side="right")
        return unix_ns + np.array(eras.offsets, np.int64)[found]

    def to_unix(self, time_ns: int) -> int:
        """Return Unix time. An inserted second repeats 23:59:59, since COMTRADE has no :60."""
        eras = self._eras
        return time_ns - eras.offsets[bisect_right(eras.changes, time_ns)]

    def leap_within(self, first_ns: int, last_ns: int) -> int:
        """Return 1 or -1 if the span touches an inserted or a deleted second, else 0."""
        eras = self._eras
        for leap, change_ns in zip(eras.leaps, eras.changes, strict=True):
            if first_ns < change_ns + max(leap.step, 0) * SECOND and last_ns >= change_ns:
                return leap.step
        return 0

    def leap_near(self, unix_ns: int, reach_ns: int) -> Leap | None:
        """Return the leap second whose midnight is no further than `reach_ns` from a Unix time."""
        eras = self._eras
        found = bisect_right(eras.midnights, unix_ns + reach_ns) - 1
        near = found >= 0 and eras.midnights[found] >= unix_ns - reach_ns
        return eras.leaps[found] if near else None

    def covers(self, time_ns: int) -> bool:
        """Say whether a leap second that is not known here can be ruled out."""
        unix_s = self.to_unix(time_ns) // SECOND
        return unix_s < self.expires_s or unix_s in self._watched_s


def starts_month(unix_s: int) -> bool:
    """Say whether a Unix second is the first of a month in UTC, the only place for a leap."""
    return unix_s % DAY_S == 0 and 0 < unix_s < 2**33 and day_of(unix_s).day == 1


def day_of(unix_s: int) -> date:
    """Return the day in UTC, also past 2038 where the system's own times have 32 bits."""
    return date(1970, 1, 1) + timedelta(unix_s // DAY_S)


def parse_leap_table(text: str) -> TimeScale:
    """Read the `leapseconds` file of the tz database."""
    months = "JanFebMarAprMayJunJulAugSepOctNovDec"
    leaps = []
    for year, month, day, sign in re.findall(
        r"^Leap\s+(\d+)\s+(\w+)\s+(\d+)\s+\S+\s+([+-])", text, re.M
    ):
        date = datetime(int(year), months.index(month) // 3 + 1, int(day), tzinfo=UTC)
        leaps.append(Leap(int(date.timestamp()) + DAY_S, 1 if sign == "+" else -1))
    expiry = re.search(r"^#expires (\d+)", text, re.M)
    return TimeScale(leaps, int(expiry[1]) if expiry else 0)


def installed_time_scale() -> TimeScale:
    """Return the newer of the system's table and the one in the `tzdata` package."""
    packaged = resources.files("tzdata") / "zoneinfo" / "leapseconds"
    tables = [parse_leap_table(packaged.read_text("utf-8"))]
    with suppress(OSError, ValueError):
        tables.append(parse_leap_table(_SYSTEM_TABLE.read_text("utf-8")))
    return max(tables, key=lambda table: table.expires_s)
