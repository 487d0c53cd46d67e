"""Finding the table in a text: its delimiter, its header, and where its numbers start.

The longest run of rows of numbers shows which columns hold samples. The table starts at the first
rows that have numbers in those columns. What stands above is a header or the instrument's settings,
and settings may also fill columns of their own beside the samples.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

from recorder.comtrade.csv.cells import decimal_mark, is_missing, is_number, is_value, number
from recorder.comtrade.csv.settings import Settings, kind_of
from recorder.comtrade.csv.titles import are_units, is_time
from recorder.comtrade.errors import ComtradeError

Rows = list[tuple[int, list[str]]]

#: The delimiter of a table of one column: a character that no text holds.
_NO_DELIMITER = "\x1f"
_DELIMITERS = ("\t", ";", "|", ",", " ")
_LOOSE = (" ", _NO_DELIMITER)
LINES_TO_SEARCH = 500
MAX_COLUMNS = 20_000
_SAMPLE_ROWS = 2000
_CELLS_TO_JUDGE = 24
_ROWS_BELOW_TITLES = 5
# Where the table's delimiter does not part the settings: any other, but no decimal comma.
_BETWEEN_SETTINGS = re.compile(r"[\t;]|(?<!\d),|,(?!\d)|  +")


@dataclass(frozen=True)
class Shape:
    """`titles` and `units` have an item for each column, and `sample` has the first rows.

    `worded` are the columns that hold only text, and `aside` those that hold settings.
    """

    delimiter: str
    decimal: str
    first_line: int
    titles: list[str]
    units: list[str]
    sample: list[list[str]]
    worded: frozenset[int] = frozenset()
    aside: frozenset[int] = frozenset()
    settings: Settings = field(default_factory=Settings)
    #: By column, where the format tells them.
    phases: dict[int, str] = field(default_factory=dict)


def rows(lines: list[str], delimiter: str, first_line: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row that is not blank, with its line number."""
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


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("# ", "//"))


def find_shape(lines: list[str], decimal: str | None = None) -> Shape:
    delimiter, head = _delimited(lines[:LINES_TO_SEARCH], decimal)
    if (widest := max(len(cells) for _, cells in head)) > MAX_COLUMNS:
        raise ComtradeError(f"{widest:,} columns are too many: the limit is {MAX_COLUMNS:,}")
    body = _longest_run(head)
    aside = _settings_columns(head, body)
    beside = [_only(cells, aside) for _, cells in head] if aside else []
    head = [(line, kept) for line, cells in head if _used(kept := _without(cells, aside))]
    body = _longest_run(head)
    start = _table_start(head, body)
    first_line = head[start][0]
    sample = [
        (line, _without(cells, aside))
        for line, cells in islice(rows(lines, delimiter, first_line), _SAMPLE_ROWS)
        if not is_comment(cells)
    ] or [head[start]]
    cells_in_order = ((line, cell) for line, cells in sample for cell in cells)
    decimal = decimal or decimal_mark(cells_in_order, delimiter)
    above = [cells for _, cells in head[:start]]
    width = min(MAX_COLUMNS, max(_used(cells) for _, cells in sample))
    if delimiter in _LOOSE or (delimiter == "\t" and all(len(cells) == 1 for cells in above)):
        texts = (lines[line - 1].strip() for line, _ in head[:start])
        loose = [[cell.strip('" ') for cell in _BETWEEN_SETTINGS.split(text)] for text in texts]
        above = [_spaced_titles(*each, width) for each in zip(above, loose, strict=True)]
        above = [
            cells if _used(cells) <= width or kind_of(cells[0]) else cells[:1] for cells in above
        ]
    titles, units, stated = _header(above, sample, delimiter)
    width = _used(titles) or width
    titles, units, *table = (
        [cell.strip() for cell in [*row, *[""] * width][:width]]
        for row in (titles, units, *(cells for _, cells in sample))
    )
    worded = frozenset(n for n, cells in enumerate(zip(*table, strict=True)) if _is_text(cells))
    settings = Settings.of([*stated, *beside], decimal)
    return Shape(delimiter, decimal, first_line, titles, units, table, worded, aside, settings)


def _delimited(lines: list[str], decimal: str | None) -> tuple[str, Rows]:
    """Return the first delimiter that makes about as many rows of numbers as any, and the rows."""
    delimiters = [*_DELIMITERS, _NO_DELIMITER]
    if decimal == ",":
        delimiters.append(delimiters.pop(delimiters.index(",")))
    tried = []
    for delimiter in delimiters:
        head = list(rows(lines, delimiter))
        wide = [c for _, c in head if len(c) > 1 or delimiter == _NO_DELIMITER]
        tried.append((sum(map(_is_data, wide)), delimiter, head))
        if 2 * tried[-1][0] > len(head):
            break
    most = max(count for count, _, _ in tried)
    if not most:
        raise _no_table()
    return next((delimiter, head) for count, delimiter, head in tried if 2 * count > most)


def _no_table() -> ComtradeError:
    return ComtradeError(
        f"no table in the first {LINES_TO_SEARCH} lines: expected rows of numbers, "
        "with a column of times and one for each channel"
    )


def _used(cells: list[str]) -> int:
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1].strip()), 0)


def _at(cells: list[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def _only(cells: list[str], columns: frozenset[int]) -> list[str]:
    return [cell if n in columns else "" for n, cell in enumerate(cells)]


def _without(cells: list[str], columns: frozenset[int]) -> list[str]:
    return ["" if n in columns else cell for n, cell in enumerate(cells)] if columns else cells


def _filled(cells: list[str]) -> list[str]:
    return list(islice((cell.strip() for cell in cells if not is_missing(cell)), _CELLS_TO_JUDGE))


def _is_text(column: tuple[str, ...]) -> bool:
    return not any(cell[:1].isdigit() or is_value(cell) for cell in column) and any(
        number(cell, ".") is None for cell in set(column)
    )


def _is_titles(cells: list[str]) -> bool:
    """Tell a header that numbers its channels, as oscilloscopes do, from a row of data."""
    first, *others = _filled(cells) or [""]
    numbered = all(re.fullmatch(r"[1-9]\d?", cell) for cell in others)
    return first[:1].isalpha() and numbered and not is_value(first)


def _is_data(cells: list[str]) -> bool:
    filled = _filled(cells)
    return 2 * sum(map(is_value, filled)) > len(filled) and not _is_titles(cells)


def _longest_run(head: Rows) -> list[list[str]]:
    """Return the last rows of the longest run of numbers. Settings look like numbers at times."""
    data = groupby((cells for _, cells in head), _is_data)
    runs = [list(run) for is_data, run in data if is_data]
    if not runs:
        raise _no_table()
    longest = max(runs, key=lambda run: (sum(kind_of(cells[0]) is None for cells in run), len(run)))
    return longest[len(longest) // 2 :][-20:]


def _holds_samples(body: list[list[str]], column: int) -> bool:
    return 4 * sum(is_value(_at(cells, column)) for cells in body) >= 3 * len(body)


def _settings_columns(head: Rows, body: list[list[str]]) -> frozenset[int]:
    """Return the columns beside the samples that hold a setting's name, value and unit."""
    aside: set[int] = set()
    for column in range(min(max(map(len, body)) - 2, 10 * _CELLS_TO_JUDGE)):
        if _holds_samples(body, column) or _holds_samples(body, column + 1):
            continue
        named = [cells for _, cells in head[:50] if kind_of(_at(cells, column))]
        if sum(_is_data(_without(cells, frozenset(range(column, column + 2)))) for cells in named):
            aside |= {column, column + 1}
            if not _holds_samples(body, column + 2):
                aside.add(column + 2)
    return frozenset(aside)


def _table_start(head: Rows, body: list[list[str]]) -> int:
    """Return the position of the first row of data."""
    lead = next((n for n in range(len(body[-1])) if _holds_samples(body, n)), 0)
    indented = lead > 0 and not any(_at(cells, 0) for cells in body)
    least = min(2, *map(len, body))

    def is_label(cells: list[str]) -> bool:
        if indented and _at(cells, 0) and not is_value(cells[0]):
            return True
        cell = _at(cells, lead)
        return cell[:1].isalpha() and not is_value(cell) and not is_missing(cell)

    fits = [len(cells) >= least and _is_data(cells) and not is_label(cells) for _, cells in head]
    start = next((n for n in range(len(head)) if all(fits[n : n + 2])), None)
    if start is None:
        raise _no_table()
    # A row with a bad cell belongs to the table, where it is reported, and is never the header.
    while start and len(cells := head[start - 1][1]) == len(head[start][1]) and not is_label(cells):
        filled = _filled(cells)
        if filled and not (is_value(filled[0]) or all(map(is_value, filled[1:] or [""]))):
            break
        if not filled and not _at(cells, lead).strip("-"):
            break
        start -= 1
    if (titles := _time_titles([cells for _, cells in head[:start]])) is not None:
        below = range(titles + 1, start)
        return next((n for n in below if _is_bad_row(head[n][1], len(head[start][1]))), start)
    return start


def _is_bad_row(cells: list[str], width: int) -> bool:
    if is_comment(cells) or kind_of(cells[0]):
        return False
    return is_value(cells[0]) or (len(cells) == width and any(map(is_number, cells)))


def _time_titles(above: list[list[str]]) -> int | None:
    """Return which of the last rows above the table has the title of the times, if one does."""
    for n in range(len(above) - 1, max(-1, len(above) - 2 - _ROWS_BELOW_TITLES), -1):
        cells = _filled(above[n])
        if len(cells) > 1 and any(map(is_time, cells)) and not any(map(is_value, cells)):
            return n
    return None


def _spaced_titles(words: list[str], loose: list[str], width: int) -> list[str]:
    """Return a line above a table that spaces part, as titles if it has one for each column."""
    joined: list[str] = []
    for word in words[words[0] in ("#", "%") :]:
        if joined and word[:1] in ("(", "[") and joined[-1][-1:] not in (")", "]"):
            joined[-1] += f" {word}"
        else:
            joined.append(word)
    if kind_of(loose[0]):
        return loose
    return next((each for each in (words, joined) if _used(each) == width), loose)


def _is_setting(cells: list[str]) -> bool:
    """Tell whether the row above a table is the last of the settings, and not its titles."""
    first, *others = _filled(cells) or [""]
    if any(is_value(cell) and not re.fullmatch(r"[1-9]\d?", cell) for cell in others):
        return True
    if any(map(is_time, (first, *others))):
        return False
    return first.endswith(":") or (first[:1] == "#" and "=" in first) or bool(kind_of(first))


def _header(
    above: list[list[str]], sample: Rows, delimiter: str
) -> tuple[list[str], list[str], list[list[str]]]:
    """Return the titles, the units if they have a row of their own, and the rows of settings."""
    line, first = sample[0]
    width = _used(first)
    above, stated = _split_off_settings(above, sample)
    units: list[str] = []
    lower: list[str] = []
    if (position := _time_titles(above)) is not None and _used(above[position]) >= width:
        above, below = above[: position + 1], above[position + 1 :]
        stated += [row for row in below if kind_of(row[0])]
        units, lower = _below_titles([row for row in below if not kind_of(row[0])])
    if len(above) > 1 and not units and not kind_of(above[-1][0]) and are_units(above[-1]):
        if _used(above[-2]) >= width and not _is_setting(above[-2]):
            units = above.pop()
        elif kind_of(next(iter(_filled(above[-2])), "")) == "names":
            units = above.pop()
            return above.pop(), units, above + stated
    if not above or _is_setting(above[-1]):
        return [], [], above + stated
    titles = above[-1]
    if len(titles) > width and titles[0].strip() in ("#", "%"):
        titles = titles[1:]
    if _used(titles) <= (width > 1) or (delimiter in _LOOSE and _used(titles) != width):
        return [], [], above + stated
    if _used(titles) < width:
        cause = f"this row has {width} cells, but the header has {_used(titles)}"
        raise ComtradeError(f"{cause}; are decimal commas mixed with separators?", line=line)
    titles = ["-".join(filter(None, (t.strip(), _at(lower, n)))) for n, t in enumerate(titles)]
    return titles, units, above[:-1] + stated


def _below_titles(below: list[list[str]]) -> tuple[list[str], list[str]]:
    """Return the units and the second line of the names, from among rules and remarks."""
    units = next((row for row in below if _filled(row) and are_units(row)), [])
    names = (row for row in below if row is not units and not row[0].strip() and _filled(row))
    return units, next((row for row in names if not any(map(is_value, row))), [])


def _split_off_settings(
    above: list[list[str]], sample: Rows
) -> tuple[list[list[str]], list[list[str]]]:
    """Take out settings that stand among the titles, over columns that hold no samples."""
    for n in range(max(0, len(above) - 2), len(above)):
        below = above[n + 1] if n + 1 < len(above) else []
        stated = {
            column: [cell, _at(below, column)]
            for column, cell in enumerate(above[n])
            if kind_of(cell)
            and (is_value(_at(below, column)) or re.search(r"=.*\d", cell[:200]))
            and not any(_at(cells, column) for _, cells in sample)
        }
        if stated:
            kept = [_without(cells, frozenset(stated)) for cells in above[n:]]
            return above[:n] + kept, list(stated.values())
    return list(above), []
