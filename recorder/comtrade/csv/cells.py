"""The numbers and times in the cells of a CSV, as different countries and programs spell them."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg import stamps
from recorder.comtrade.cfg.read import real
from recorder.comtrade.errors import ComtradeError, quoted

NANOSECONDS: dict[str, float] = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "с", "秒"), 10**9),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds", "мс"), 10**6),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds", "мкс"), 10**3),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds", "нс"), 1),
    "ps": 1e-3,
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60 * 10**9),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600 * 10**9),
    **dict.fromkeys(("day", "days"), 86400 * 10**9),
}
#: SCPI instruments write 9.9E37 for infinity, and 9.91E37 for a value that they do not have.
SCPI_INFINITY = 9.89e37

_MISSING = frozenset(
    ("", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "-nan(ind)")
)
# "âˆž" is ∞ after a spreadsheet has taken UTF-8 for its own code page. Fortran fills a field that
# is too narrow with asterisks.
_OUT_OF_RANGE = re.compile(
    r"[+-]?(?:∞|âˆž|inf(?:inity)?|1[.,]#inf0*|(?:over|under) ?(?:range|load|flow)?|o\.?l\.?)|\*{3,}"
)
# Fortran drops the E to make room for a third digit of the exponent.
_LONG_EXPONENT = re.compile(r"([+-]?\d?\.\d+)([+-]\d{3})")
_WITH_UNIT = re.compile(r"([-+\u2212]?[\d.,]+(?:[eE][-+]?\d+)?)\s?([^\W\d]+(?:/s)?)?")
_STATES = {"true": 1.0, "false": 0.0}
_CLOCK = re.compile(r"\d{1,2}:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?", re.IGNORECASE)
_NAMED_MONTH = re.compile(rf"^(\d\d?)[- ]({'|'.join(stamps.MONTHS)})[- ](\d{{4}})", re.I | re.ASCII)
_PLAIN = {".": re.compile(r"[0-9eE+\-. \n]*"), ",": re.compile(r"[0-9eE+\-, \n]*")}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, '’\xa0\u202f]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. '’\xa0\u202f]\d{3})+(?:,\d*)?"),
}


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's value, or None. It is NaN if missing, and infinite if out of range."""
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in _MISSING:
        return math.nan
    if _OUT_OF_RANGE.fullmatch(text.lower()):
        return math.inf
    if parts := _LONG_EXPONENT.fullmatch(text):
        text = "E".join(parts.groups())
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    if decimal == "," and "." in text:
        return None
    return _STATES.get(text.lower(), real(text.replace(decimal, ".")))


def is_number(cell: str) -> bool:
    return any((value := number(cell, mark)) is not None and math.isfinite(value) for mark in ".,")


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or a mark for a value that is missing or out of range."""
    text = cell.strip().replace("\u2212", "-").lower()
    return text in _MISSING or bool(_OUT_OF_RANGE.fullmatch(text))


def is_value(cell: str) -> bool:
    """Tell whether a cell holds a number, a duration such as "0.1 sec", or a date and time."""
    if is_number(cell):
        return True
    digits, unit = split_unit(cell)
    return (unit.lower() in NANOSECONDS and is_number(digits)) or is_stamp(cell)


def split_unit(cell: str) -> tuple[str, str]:
    """Return the number of a cell such as "0.1 ms" and its unit, or else the cell and nothing."""
    match = _WITH_UNIT.fullmatch(cell.strip())
    return (match[1], match[2] or "") if match else (cell, "")


def is_stamp(cell: str) -> bool:
    return _stamp(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Return the decimal mark that the first cell with only one reading shows."""
    doubtful = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            point, comma = (number(split_unit(cell)[0], mark) for mark in ".,")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point is not None and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (line, cell)
    if doubtful:
        cause = f"{quoted(doubtful[1])} may have decimals or thousands"
        raise ComtradeError(f"{cause}; give --decimal point or --decimal comma", line=doubtful[0])
    return "."


@dataclass(frozen=True)
class Instants:
    """A column of dates and times, on the clock of the first."""

    times_ns: list[int]
    time_code: str | None
    digits: int
    dated: bool


def numbers(cells: list[str], lines: list[int], name: str, decimal: str) -> NDArray[np.float64]:
    """Return the values of a column, as `number` gives them."""
    if _PLAIN[decimal].fullmatch(text := "\n".join(cells)):
        with suppress(ValueError):
            values = np.array(list(map(float, text.replace(",", ".").split("\n"))))
            if len(values) == len(cells) and np.isfinite(values).all():
                return values
    parsed = [number(cell, decimal) for cell in cells]
    if None in parsed:
        row = parsed.index(None)
        cause = f"{quoted(cells[row])} in column {quoted(name)} is not a number"
        raise ComtradeError(cause, line=lines[row])
    return np.array(parsed)


def instants(cells: list[str], lines: list[int], day_first: bool | None) -> Instants:
    parsed = []
    for cell, line in zip(cells, lines, strict=True):
        if (found := _stamp(cell)) is None:
            raise ComtradeError(f"{quoted(cell)} is not a date and time", line=line)
        parsed.append(found)
    zone = parsed[0][1]
    readings = []
    for order in (True, False) if day_first is None else (day_first,):
        times = [stamp.to_ns(order) for stamp, _ in parsed]
        shifts = (60 * stamps.SECOND * ((offset or 0) - (zone or 0)) for _, offset in parsed)
        if None not in times:
            readings.append([(t or 0) - shift for t, shift in zip(times, shifts, strict=True)])
    # With points between its parts, a date has the day first in every country.
    if len(readings) == 2 and readings[0] != readings[1] and "/" in cells[0]:
        cause = f"{quoted(cells[0])} may have the day or the month first"
        raise ComtradeError(f"{cause}; give --date-order dmy or --date-order mdy", line=lines[0])
    if not readings:
        raise ComtradeError("the column holds a date that does not exist", line=lines[0])
    return Instants(
        times_ns=readings[0],
        time_code=None if zone is None else stamps.format_time_code(zone),
        digits=min(9, max(stamp.fraction_digits for stamp, _ in parsed)),
        dated=not _CLOCK.fullmatch(cells[0].strip()),
    )


def _stamp(cell: str) -> tuple[stamps.Stamp, int | None] | None:
    if len(cell) > 100:
        return None
    text, offset = stamps.split_offset(_NAMED_MONTH.sub(_iso_date, cell.strip()))
    stamp = stamps.parse_stamp(f"1970-01-01 {text}" if _CLOCK.fullmatch(text) else text)
    return (stamp, offset) if stamp else None


def _iso_date(date: re.Match[str]) -> str:
    return f"{date[3]}-{stamps.MONTHS.index(date[2].casefold()) + 1:02}-{int(date[1]):02}"
