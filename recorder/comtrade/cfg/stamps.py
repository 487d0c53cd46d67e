"""The date/time stamps and zone codes of a CFG (C37.111-2013, 7.4.8 and 7.4.11)."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

SECOND = 10**9
_EPOCH = datetime(1970, 1, 1)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(\d{1,4}) *[-/. ] *(\d{1,2}|[a-z]{3}) *[-/. ] *(\d{1,4})[ ,T]+"
    r"(\d{1,2}) *: *(\d{1,2})(?: *: *(\d{1,2})(?:[.,:](\d{0,30}))?)? *([ap]m)?",
    re.IGNORECASE | re.ASCII,
)
_ZONE = re.compile(r"(?:UTC?|GMT)?([+-]?)(\d{1,2})(?:[h:]?(\d\d)|h)?t?|UTC?|GMT|Z", re.IGNORECASE)


@dataclass(frozen=True)
class Stamp:
    """A date and time, before it is settled which number is the day."""

    first: int
    second: int
    year: int
    time_ns: int
    fraction_digits: int
    short_year: bool
    leap_second: bool
    #: The form itself shows the order, as in 2024-02-01; `first` is then the day.
    ordered: bool

    def to_ns(self, day_first: bool) -> int | None:
        """Return nanoseconds since 1970, or None if there is no such date."""
        day, month = self.first, self.second
        if not (day_first or self.ordered):
            day, month = month, day
        try:
            return (datetime(self.year, month, day) - _EPOCH).days * 86400 * SECOND + self.time_ns
        except ValueError:
            return None


def parse_stamp(text: str) -> Stamp | None:
    """Read a date and time in any of the spellings that devices and spreadsheets use."""
    if len(text) > 100 or (match := _STAMP.fullmatch(text)) is None:
        return None
    first, second, year, hours, minutes, seconds, fraction, half = match.groups("")
    ordered = len(first) > 2 or second.isalpha()
    if len(first) > 2:
        first, year = year, first
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    if hour > 23 or int(minutes) > 59 or int(seconds or 0) > 59 + (year != "9999"):
        return None
    if second.isalpha() and second.lower() not in MONTHS:
        return None
    short = len(year) <= 2
    whole = hour * 3600 + int(minutes) * 60 + int(seconds or 0)
    return Stamp(
        first=int(first),
        second=MONTHS.index(second.lower()) + 1 if second.isalpha() else int(second),
        year=int(year) + (0 if not short else 1900 if int(year) >= 70 else 2000),
        time_ns=whole * SECOND + int(fraction[:9].ljust(9, "0")),
        fraction_digits=len(fraction),
        short_year=short,
        leap_second=seconds == "60",
        ordered=ordered,
    )


def is_unset(text: str) -> bool:
    """Tell whether a stamp is empty or has a date of zeros, which 7.4.8 allows for "unknown"."""
    return not text.partition(",")[0].strip("0/ ")


def offset_minutes(code: str | None) -> int | None:
    """Return the minutes ahead of UTC that a time code such as -5h30 stands for."""
    if code is None or (match := _ZONE.fullmatch(code.strip())) is None:
        return None
    hours, minutes = int(match[2] or 0), int(match[3] or 0)
    if hours > 23 or minutes > 59:
        return None
    return (hours * 60 + minutes) * (-1 if match[1] == "-" else 1)


def offset_ns(code: str | None) -> int:
    """Return how far stamps with this time code are ahead of UTC. No code is taken as UTC."""
    return (offset_minutes(code) or 0) * 60 * SECOND


def format_time_code(minutes: int) -> str:
    """Return the time code of an offset from UTC."""
    hours, rest = divmod(abs(minutes), 60)
    return f"{'-' if minutes < 0 else '+'}{hours}{f'h{rest:02d}' * bool(rest)}" if minutes else "0"


def iso(time_ns: int, time_code: str | None = None, nanoseconds: bool = False) -> str:
    """Return a stamp in ISO 8601, with the offset where there is one."""
    seconds, fraction = divmod(time_ns, SECOND)
    digits = f"{fraction:09d}"[: 9 if nanoseconds or fraction % 1000 else 6]
    text = f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}.{digits}"
    if (minutes := offset_minutes(time_code)) is None:
        return text
    return f"{text}{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}"


def parse_iso(text: str) -> tuple[int, str | None] | None:
    """Read what `iso` writes: the stamp, and the time code if it has an offset."""
    stamp_text, minutes = split_offset(text)
    stamp = parse_stamp(stamp_text)
    time_ns = stamp.to_ns(day_first=True) if stamp and stamp.ordered else None
    if time_ns is None:
        return None
    return time_ns, None if minutes is None else format_time_code(minutes)


def split_offset(text: str) -> tuple[str, int | None]:
    """Take an ISO 8601 offset off the end of a date and time."""
    match = re.fullmatch(r"(.*:[\d.,]+) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)", text)
    minutes = offset_minutes(match[2]) if match else None
    return (match[1], minutes) if match and minutes is not None else (text, None)
