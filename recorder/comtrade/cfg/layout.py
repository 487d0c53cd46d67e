"""Which line of a CFG is which (C37.111-2013, 7.6).

Lines are told apart by their shape as well as their order, so one absent or extra line does not
shift all that follow. Nothing is judged here: the reader and the validator both start from this.
"""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.limits import MAX_CFG_LINES
from recorder.comtrade.text import split_lines

_FILE_TYPE = re.compile(r"[A-Za-z]{3}")
_STAMP = re.compile(r"\d[/:]\s*\d|\d[-.]\d{1,2}[-.]\d")
_COUNT = re.compile(r"0*(\d{1,18})\s*([AD]?)", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """One line. `written` holds its fields as they stand, and `fields` the same trimmed."""

    line: int
    written: tuple[str, ...]
    fields: tuple[str, ...]

    def __getitem__(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""

    @property
    def used(self) -> int:
        """The number of fields, without empty ones at the end."""
        return next((n for n in range(len(self.fields), 0, -1) if self.fields[n - 1]), 0)

    @property
    def text(self) -> str:
        return ",".join(self.fields[: self.used])


@dataclass(frozen=True)
class Layout:
    """The lines of a CFG by meaning. None is a line that is absent."""

    identity: Row | None
    counts: Row | None
    analog: list[Row]
    status: list[Row]
    frequency: Row | None
    nrates: Row | None
    rates: list[Row]
    start: Row | None
    trigger: Row | None
    file_type: Row | None
    timemult: Row | None
    zone: Row | None
    quality: Row | None
    extra: list[Row]
    blank: list[Row]
    last_line: int


def declared_counts(row: Row | None) -> tuple[int, int] | None:
    """Return the numbers of analog and status channels that line 2 declares."""
    if row is None:
        return None
    counts = {"A": 0, "D": 0}
    matches = [_COUNT.fullmatch(text) for text in row.fields[1 : row.used]]
    for match, position in zip(matches, "AD", strict=False):
        if match is None:
            return None
        counts[match[2].upper() or position] = int(match[1])
    return (counts["A"], counts["D"]) if 1 <= len(matches) <= 2 else None


def generation(year: int) -> int:
    """Return the revision whose layout a file of this year has. Devices also write 1997 or 2001."""
    return 1991 if year < 1997 else 1999 if year < 2013 else 2013


def lay_out(text: str, first_line: int = 1) -> Layout:
    if max(text.count("\n"), text.count("\r")) > MAX_CFG_LINES:
        raise ComtradeError(f"too long: the limit for a CFG is {MAX_CFG_LINES:,} lines")
    lines = split_lines(text.rstrip("\x1a\0"))
    rows = _Rows([_row(number, line) for number, line in enumerate(lines, first_line)])

    identity = rows.take(
        lambda row: (
            not (row[1][-1:] in ("A", "a") and row[2][-1:] in ("D", "d") and declared_counts(row))
        )
    )
    counts = rows.take(lambda row: True)
    declared = declared_counts(counts)
    expected = sum(declared) if declared else 0
    channels: list[Row] = []
    while (row := rows.peek()) and _is_channel(row, wanted=len(channels) < expected):
        channels.append(rows.pop())
    analog = _analog_lines(channels, declared)

    # With one of these two lines absent, a number that counts the rate lines is `nrates`.
    singles = rows.count(lambda row: row.used == 1 and not _ends_rates(row))
    pairs = rows.count(lambda row: not _ends_rates(row)) - singles
    frequency = rows.take(
        lambda row: singles > 1 or (singles == 1 and row[0] not in ("0", str(pairs)))
    )
    # Each of these takes its lines off `rows`, so their order is that of the file.
    return Layout(
        identity=identity,
        counts=counts,
        analog=channels[:analog],
        status=channels[analog:],
        frequency=frequency,
        nrates=rows.take(lambda row: row.used == 1 and not _ends_rates(row)),
        rates=rows.take_all(lambda row: not _ends_rates(row)),
        start=rows.take(lambda row: not _is_file_type(row)),
        trigger=rows.take(lambda row: not _is_file_type(row)),
        file_type=rows.take(lambda row: True),
        timemult=rows.take(lambda row: row.used == 1),
        zone=rows.take(lambda row: True),
        quality=rows.take(lambda row: True),
        extra=rows.take_all(lambda row: True),
        blank=rows.skipped,
        last_line=first_line + max(0, len(lines) - 1),
    )


class _Rows:
    """The lines not yet placed. A blank one is skipped, unless it stands for an empty value."""

    def __init__(self, rows: list[Row]) -> None:
        while rows and not rows[-1].used:
            rows.pop()
        self._left = rows[::-1]
        self.skipped: list[Row] = []

    def peek(self) -> Row | None:
        return next((row for row in reversed(self._left) if row.used), None)

    def pop(self) -> Row:
        while not self._left[-1].used:
            self.skipped.append(self._left.pop())
        return self._left.pop()

    def take(self, fits: Callable[[Row], bool]) -> Row | None:
        if (row := self.peek()) is None:
            return None
        if fits(row):
            return self.pop()
        return None if self._left[-1].used else self._left.pop()

    def take_all(self, fits: Callable[[Row], bool]) -> list[Row]:
        return [self.pop() for _ in range(self.count(fits))]

    def count(self, fits: Callable[[Row], bool]) -> int:
        """Return how many of the next lines fit, up to the first that does not."""
        rows = [row for row in reversed(self._left) if row.used]
        return next((n for n, row in enumerate(rows) if not fits(row)), len(rows))


def _row(number: int, line: str) -> Row:
    written = fields = line.split(",")
    if len(line) < 4096 and re.search(r'(?:^|,)\s*"[^"]*"\s*(?:,|$)', line):
        fields = next(csv.reader([line.replace("\0", "")], skipinitialspace=True))
    trimmed = tuple(field.replace("\x1a", "").replace("\0", "").strip() for field in fields)
    return Row(number, tuple(written), trimmed)


def _is_channel(row: Row, wanted: bool) -> bool:
    if wanted and row.used == 2:
        return not row[1].isdecimal() and not _STAMP.search(row[0])
    return row.used > 2 or (wanted and len(row.fields) > 2)


def _analog_lines(channels: list[Row], declared: tuple[int, int] | None) -> int:
    """Return how many of the channel lines are analog: as declared, unless they clearly are not."""
    long = next((n for n, row in enumerate(channels) if row.used < 7), len(channels))
    if declared is None or sum(declared) != len(channels):
        return long
    disputed = channels[min(long, declared[0]) : max(long, declared[0])]
    clear = all(row.used in (3, 5, 10, 13) for row in disputed)
    return long if clear and all(row.used < 7 for row in channels[long:]) else declared[0]


def _is_file_type(row: Row) -> bool:
    return row.used == 1 and bool(_FILE_TYPE.match(row[0])) and not _STAMP.search(row[0])


def _ends_rates(row: Row) -> bool:
    return bool(_STAMP.search(row.text)) or row[0].upper().startswith(("ASC", "BIN", "FLOAT"))
