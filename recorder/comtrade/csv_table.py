"""Finding the table in a CSV: its delimiter, its header, and where its numbers start."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from recorder.comtrade.csv_cells import MISSING_WORDS, decimal_mark, is_number, is_stamp, number
from recorder.comtrade.errors import ComtradeError

Rows = list[tuple[int, list[str]]]

_DELIMITERS = ("\t", ";", "|", ",", " ")
_LINES_TO_SEARCH = 200
_LINES_FOR_DECIMAL_MARK = 2000
_UNIT = re.compile(
    r"[\[(].*[\])]|[numµμkKM]?(?:s|V|A|W|VA|var|Hz)|sec(?:ond)?s?|volts?|amp(?:ere)?s?|pu|deg|[-%°]",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Shape:
    """`titles` and `units` have a cell for each column; a file without them has empty ones."""

    delimiter: str
    decimal: str
    first_line: int
    titles: list[str]
    units: list[str]


def rows(lines: list[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row with its line number, except blank rows and comments."""
    source = islice(lines, first_line - 1, None)
    if delimiter == " ":
        source = (line.strip().replace("\t", " ") for line in source)  # type: ignore[assignment]
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(map(str.strip, cells)):
                yield first_line - 1 + reader.line_num, cells
    except csv.Error as error:
        raise ComtradeError(f"not CSV: {error}", line=first_line - 1 + reader.line_num) from None


def find_shape(lines: list[str]) -> Shape:
    found = []
    for delimiter in _DELIMITERS:
        head = list(rows(lines[:_LINES_TO_SEARCH], delimiter))
        if (start := _table_start(head)) is not None:
            found.append((head[start][0], delimiter, head[:start]))
    if not found:
        raise ComtradeError(
            f"no table in the first {_LINES_TO_SEARCH} lines: expected rows of numbers, "
            "with a column of times and one for each channel"
        )
    first_line, delimiter, above = found[0]
    sample = list(islice(rows(lines, delimiter, first_line), _LINES_FOR_DECIMAL_MARK))
    decimal = decimal_mark(((line, cell) for line, cells in sample for cell in cells), delimiter)
    width = _used(sample[0][1])
    header = [cells for _, cells in above[-2:] if _used(cells) >= max(2, width - 1)]
    if above and (not header or header[-1] is not above[-1][1]):
        cause = f"this row has {width} cells, and the line above it does not name them all"
        if _used(above[-1][1]) > 1 and delimiter != " ":
            raise ComtradeError(cause, line=first_line)
        header = []
    units: list[str] = []
    if len(header) == 2 and 2 * sum(bool(_UNIT.fullmatch(c.strip())) for c in header[1]) > sum(
        map(bool, header[1])
    ):
        units = header.pop()
    titles = header[-1] if header else []
    if len(titles) > width and titles[0].strip() in ("#", "%"):
        titles = titles[1:]
    width = max(_used(titles), *(_used(cells) for _, cells in sample[:1]))
    if not titles:
        width = max(_used(cells) for _, cells in sample)
    elif _used(titles) < width or (delimiter == " " and _used(titles) > width):
        cause = f"this row has {width} cells, but the header has {_used(titles)}"
        raise ComtradeError(cause + "; are decimal commas mixed with separators?", line=first_line)
    titles, units = (
        [cell.strip() for cell in [*row, *[""] * width][:width]] for row in (titles, units)
    )
    return Shape(delimiter, decimal, first_line, titles, units)


def _used(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.strip().lower() not in MISSING_WORDS]
    values = sum(is_number(cell) or is_stamp(cell) for cell in filled)
    return len(cells) > 1 and 2 * values > len(filled) and not _is_titles(cells)


def _is_titles(cells: list[str]) -> bool:
    first = next(cell for cell in cells if cell.strip())
    return number(first, ".") is None and not is_number(first) and not re.match(r"\s*\d", first)


def _table_start(head: Rows) -> int | None:
    """Return the first of two rows of data in a row, or of the last row."""
    for n, (_, cells) in enumerate(head):
        if _is_data(cells) and all(_is_data(after) for _, after in head[n + 1 : n + 2]):
            return n
    return None
