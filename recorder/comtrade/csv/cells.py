"""The numbers and times in the cells of a CSV, as different countries and programs spell them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from recorder.comtrade.cfg import stamps
from recorder.comtrade.cfg.read import real
from recorder.comtrade.errors import ComtradeError, quoted

MISSING_WORDS = frozenset(("", "nan", "na", "n/a", "#n/a", "null", "none", "-", "inf", "-inf"))
_STATES = {"true": 1.0, "false": 0.0}
_CLOCK = re.compile(r"\d{1,2}:\d\d:\d\d(?:[.,]\d+)?(?: ?[AP]M)?", re.IGNORECASE)
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, '’\xa0\u202f]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. '’\xa0\u202f]\d{3})+(?:,\d*)?"),
}


def number(cell: str, decimal: str) -> float | None:
    """Return a cell's value, NaN if it says that there is none, or None if it is not a number."""
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in MISSING_WORDS:
        return math.nan
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    if decimal == "," and "." in text:
        return None
    return _STATES.get(text.lower(), real(text.replace(decimal, ".")))


def is_number(cell: str) -> bool:
    return any((value := number(cell, mark)) is not None and value == value for mark in ".,")


def is_stamp(cell: str) -> bool:
    return _stamp(cell) is not None


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Return the decimal mark that the first cell with only one reading shows."""
    doubtful = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            point, comma = number(cell, "."), number(cell, ",")
            if (point is None) != (comma is None):
                return "," if point is None else "."
            if point is not None and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (line, cell)
    if doubtful:
        cause = f"{quoted(doubtful[1])} may have decimals or thousands; save it without grouping"
        raise ComtradeError(cause, line=doubtful[0])
    return "."


@dataclass(frozen=True)
class Instants:
    """A column of dates and times, on the clock of the first."""

    times_ns: list[int]
    time_code: str | None
    digits: int
    dated: bool


def instants(cells: list[str], lines: list[int]) -> Instants:
    parsed = []
    for cell, line in zip(cells, lines, strict=True):
        if (found := _stamp(cell)) is None:
            raise ComtradeError(f"{quoted(cell)} is not a date and time", line=line)
        parsed.append(found)
    zone = parsed[0][1]
    readings = []
    for day_first in (True, False):
        times = [stamp.to_ns(day_first) for stamp, _ in parsed]
        shifts = (60 * stamps.SECOND * ((offset or 0) - (zone or 0)) for _, offset in parsed)
        if None not in times:
            readings.append([(t or 0) - shift for t, shift in zip(times, shifts, strict=True)])
    # With points between its parts, a date has the day first in every country.
    if len(readings) == 2 and readings[0] != readings[1] and "/" in cells[0]:
        cause = f"{quoted(cells[0])} may have the day or the month first; write it as yyyy-mm-dd"
        raise ComtradeError(cause, line=lines[0])
    if not readings:
        raise ComtradeError("the column holds a date that does not exist", line=lines[0])
    return Instants(
        times_ns=readings[0],
        time_code=None if zone is None else stamps.format_time_code(zone),
        digits=min(9, max(stamp.fraction_digits for stamp, _ in parsed)),
        dated=not _CLOCK.fullmatch(cells[0].strip()),
    )


def _stamp(cell: str) -> tuple[stamps.Stamp, int | None] | None:
    text, offset = stamps.split_offset(cell.strip())
    stamp = stamps.parse_stamp(f"1970-01-01 {text}" if _CLOCK.fullmatch(text) else text)
    return (stamp, offset) if stamp else None
