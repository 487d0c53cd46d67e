"""Finding the table in a CSV: its delimiter, its header, and where its numbers start."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from recorder.comtrade.csv.cells import MISSING_WORDS, decimal_mark, is_number, is_stamp, number
from recorder.comtrade.errors import ComtradeError

Rows = list[tuple[int, list[str]]]

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_TO_SEARCH = 200
_SAMPLE_ROWS = 2000
_UNIT = re.compile(
    r"[\[(].*[\])]|[numµμkKM]?(?:s|V|A|W|VA|var|Hz)|sec(?:ond)?s?|volts?|amp(?:ere)?s?|pu|deg|[-%°]",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Shape:
    """The lists have an item for each column. `worded` marks those that hold only text."""

    delimiter: str
    decimal: str
    first_line: int
    titles: list[str]
    units: list[str]
    worded: list[bool]


def rows(lines: list[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row with its line number, except blank rows and comments."""
    source: Iterator[str] = islice(lines, first_line - 1, None)
    if delimiter == " ":
        source = (line.strip().replace("\t", " ") for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield first_line - 1 + reader.line_num, cells
    except csv.Error as error:
        raise ComtradeError(f"not CSV: {error}", line=first_line - 1 + reader.line_num) from None


def find_shape(lines: list[str]) -> Shape:
    for delimiter in _DELIMITERS:
        head = list(rows(lines[:_LINES_TO_SEARCH], delimiter))
        if (start := _table_start(head)) is not None:
            break
    else:
        raise ComtradeError(
            f"no table in the first {_LINES_TO_SEARCH} lines: expected rows of numbers, "
            "with a column of times and one for each channel"
        )
    first_line = head[start][0]
    sample = list(islice(rows(lines, delimiter, first_line), _SAMPLE_ROWS))
    decimal = decimal_mark(((line, cell) for line, cells in sample for cell in cells), delimiter)
    titles, units = _header([cells for _, cells in head[:start]], head[start], delimiter)
    width = _used(titles) or max(_used(cells) for _, cells in sample)
    titles, units, *table = (
        [cell.strip() for cell in [*row, *[""] * width][:width]]
        for row in (titles, units, *(cells for _, cells in sample))
    )
    worded = [
        any(number(cell, decimal) is None for cell in column)
        and not any(is_number(cell) or cell[:1].isdigit() for cell in column)
        for column in zip(*table, strict=True)
    ]
    return Shape(delimiter, decimal, first_line, titles, units, worded)


def _header(
    above: list[list[str]], first: tuple[int, list[str]], delimiter: str
) -> tuple[list[str], list[str]]:
    """Return the titles, and the units if they have a row of their own."""
    width, units = _used(first[1]), []
    if len(above) > 1 and _used(above[-2]) >= width and _is_units(above[-1]):
        units = above.pop()
    titles = above[-1] if above else []
    if len(titles) > width and titles[0].strip() in ("#", "%"):
        titles = titles[1:]
    if _used(titles) <= 1 or (delimiter == " " and _used(titles) != width):
        return [], []
    if _used(titles) < width:
        cause = f"this row has {width} cells, but the header has {_used(titles)}"
        raise ComtradeError(f"{cause}; are decimal commas mixed with separators?", line=first[0])
    return titles, units


def _used(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _filled(cells: list[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip().lower() not in MISSING_WORDS]


def _is_units(cells: list[str]) -> bool:
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in _filled(cells)) >= len(_filled(cells))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _is_titles(cells: list[str]) -> bool:
    """Tell a header that numbers its channels, as oscilloscopes do, from a row of data."""
    first, *others = _filled(cells) or [""]
    return first[:1].isalpha() and all(re.fullmatch(r"[1-9]\d?", cell) for cell in others)


def _is_data(cells: list[str]) -> bool:
    filled = _filled(cells)
    return (
        len(cells) > 1 and 2 * sum(map(_is_value, filled)) > len(filled) and not _is_titles(cells)
    )


def _table_start(head: Rows) -> int | None:
    """Return the position of the first row of data."""
    is_data = [_is_data(cells) for _, cells in head]
    start = next((n for n in range(len(head)) if all(is_data[n : n + 2])), None)
    # A row with a bad cell belongs to the table, where it is reported, and is never the header.
    while start and len(cells := head[start - 1][1]) == len(head[start][1]):
        filled = _filled(cells)
        if not filled or not (_is_value(filled[0]) or all(map(_is_value, filled[1:] or [""]))):
            break
        if _is_titles(cells):
            break
        start -= 1
    return start
