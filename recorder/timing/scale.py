"""Between UTC, as Unix time counts it, and the recorder's continuous scale."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.timing import SECOND

_FIRST_OFFSET_NS = 10 * SECOND  # TAI - UTC before the first leap second
_SYSTEM_TABLE = Path("/usr/share/zoneinfo/leapseconds")


@dataclass(frozen=True, order=True)
class Leap:
    """A second inserted (`step` 1) or deleted (-1) just before the midnight at `unix_s`."""

    unix_s: int
    step: int


class TimeScale:
    """A table of leap seconds, complete up to the Unix second `expires_s`."""

    def __init__(self, leaps: Iterable[Leap], expires_s: int) -> None:
        self.expires_s = expires_s
        self._leaps = sorted(leaps)
        self._offsets = [_FIRST_OFFSET_NS]
        self._midnights: list[int] = []
        self._changes: list[int] = []  # on the continuous scale: where Unix time jumps
        for leap in self._leaps:
            before = self._offsets[-1]
            self._offsets.append(before + leap.step * SECOND)
            self._midnights.append(leap.unix_s * SECOND)
            self._changes.append(leap.unix_s * SECOND + min(before, self._offsets[-1]))

    def from_unix(self, unix_ns: int) -> int:
        return unix_ns + self._offsets[bisect_right(self._midnights, unix_ns)]

    def from_unix_array(self, unix_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        first = bisect_right(self._midnights, int(unix_ns.min()))
        if first == bisect_right(self._midnights, int(unix_ns.max())):
            return unix_ns + self._offsets[first]
        eras = np.searchsorted(self._midnights, unix_ns, side="right")
        return unix_ns + np.array(self._offsets, np.int64)[eras]

    def to_unix(self, time_ns: int) -> int:
        """Return Unix time. An inserted second repeats 23:59:59, since COMTRADE has no :60."""
        return time_ns - self._offsets[bisect_right(self._changes, time_ns)]

    def leap_within(self, first_ns: int, last_ns: int) -> int:
        """Return 1 or -1 if the span touches an inserted or a deleted second, else 0."""
        for leap, change_ns in zip(self._leaps, self._changes, strict=True):
            if first_ns < change_ns + max(leap.step, 0) * SECOND and last_ns >= change_ns:
                return leap.step
        return 0

    def covers(self, time_ns: int) -> bool:
        """Say whether the table can rule out a leap second that it does not list."""
        return self.to_unix(time_ns) < self.expires_s * SECOND


def parse_leap_table(text: str) -> TimeScale:
    """Read the `leapseconds` file of the tz database."""
    months = "JanFebMarAprMayJunJulAugSepOctNovDec"
    leaps = []
    for year, month, day, sign in re.findall(
        r"^Leap\s+(\d+)\s+(\w+)\s+(\d+)\s+\S+\s+([+-])", text, re.M
    ):
        date = datetime(int(year), months.index(month) // 3 + 1, int(day), tzinfo=UTC)
        leaps.append(Leap(int(date.timestamp()) + 86400, 1 if sign == "+" else -1))
    expiry = re.search(r"^#expires (\d+)", text, re.M)
    return TimeScale(leaps, int(expiry[1]) if expiry else 0)


def installed_time_scale() -> TimeScale:
    """Return the newer of the system's table and the one in the `tzdata` package."""
    packaged = resources.files("tzdata") / "zoneinfo" / "leapseconds"
    tables = [parse_leap_table(packaged.read_text("utf-8"))]
    with suppress(OSError, ValueError):
        tables.append(parse_leap_table(_SYSTEM_TABLE.read_text("utf-8")))
    return max(tables, key=lambda table: table.expires_s)
