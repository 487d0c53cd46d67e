"""Where continuous time becomes a date, a time of day and a zone."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import TYPE_CHECKING

from recorder.comtrade.cfg.stamps import format_time_code

if TYPE_CHECKING:  # it needs numpy, which a command that only lists would wait for
    from recorder.timing.scale import TimeScale

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
#: Dates fall on the same weekdays again after 28 years.
_CYCLE = timedelta(days=10227)


@dataclass(frozen=True)
class Calendar:
    """The station's zone (None for the host's), and whether files are stamped in it or in UTC."""

    scale: "TimeScale"
    zone: tzinfo | None = None
    local_stamps: bool = False

    def local_offset(self, time_ns: int) -> timedelta:
        """Return the station's offset from UTC, daylight saving included, in whole minutes."""
        return zone_offset(self.moment(time_ns, timedelta()), self.zone)

    def stamp_offset(self, time_ns: int) -> timedelta:
        """Return the offset of the stamps in a file that starts at this time."""
        return self.local_offset(time_ns) if self.local_stamps else timedelta()

    def moment(self, time_ns: int, offset: timedelta) -> datetime:
        """Return the time to the nearest microsecond, at a fixed offset from UTC."""
        microseconds = (self.scale.to_unix(time_ns) + 500) // 1000
        return (_EPOCH + timedelta(microseconds=microseconds)).astimezone(timezone(offset))

    def iso(self, time_ns: int, offset: timedelta | None = None) -> str:
        offset = self.stamp_offset(time_ns) if offset is None else offset
        return self.moment(time_ns, offset).isoformat(timespec="microseconds")


def zone_offset(moment: datetime, zone: tzinfo | None) -> timedelta:
    """Return a zone's offset, or else the host's, in whole minutes. A naive moment is in it."""
    try:
        naive = zone and moment.tzinfo is None
        zoned = moment.replace(tzinfo=zone) if naive else moment.astimezone(zone)
    except OverflowError:  # a 32-bit host knows its zone only from 1902 to 2037
        zoned = (moment - (moment.year - 2009) // 28 * _CYCLE).astimezone(zone)
    return timedelta(minutes=round((zoned.utcoffset() or timedelta()) / timedelta(minutes=1)))


def time_code(offset: timedelta) -> str:
    """Return an offset as C37.111-2013, 7.4.11 writes it: `0`, `-4`, `+5h45`."""
    return format_time_code(offset // timedelta(minutes=1))


def unix_ns(moment: datetime) -> int:
    """Return the Unix time of a moment that has a zone, with no rounding through a float."""
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def typed_time(text: str, zone: tzinfo | None, *, needs_offset: bool = False) -> datetime:
    """Read ISO 8601, or raise ValueError.

    Without an offset it is in `zone`, or else the host's; with `needs_offset` it is refused.
    """
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text.strip().upper())
        if moment.tzinfo is not None:
            return moment
        if not needs_offset:
            return moment.replace(tzinfo=zone) if zone else moment.astimezone()
    raise ValueError(f'cannot read "{text[:64]}". Write a time such as 2026-03-01T12:00:00Z.')
