"""What each column of a table is: the time, a count of rows, an analog or a status channel."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.csv import titles
from recorder.comtrade.csv.cells import NANOSECONDS, is_number, is_stamp, is_value, number
from recorder.comtrade.csv.options import TableOptions
from recorder.comtrade.csv.table import Shape
from recorder.comtrade.csv.write import STATUS_UNIT
from recorder.comtrade.errors import ComtradeError, Log, listed, quoted

_STATUS_NAME = re.compile(
    r"trip|start|pick ?up|alarm|break|brk|open|clos|stat(?:e|us)|flag|block|fault|over|under|[<>]"
    r"|(?<![a-z\d])(?:cb|52[ab]?|[db][io]?\d+)(?![a-z])",
    re.IGNORECASE,
)
_ANALOG_NAME = re.compile(
    r"(?<![a-z\d])(?:3?[iuv][ _]?(?:l?[123]{1,2}|[abc][abcn]?|[nge0rst]|res)|ch ?\d+)(?![a-z\d])"
    r"|current|volt|电流|电压",
    re.IGNORECASE,
)
_BOTH_SIDES = re.compile(r"[VВAА] ?/ ?[kкKК][VВAА]")
# Whole numbers from here on are not a count of rows, but Unix time.
_LARGEST_COUNT = 10**9


@dataclass(frozen=True)
class Column:
    position: int
    name: str
    unit: str
    phase: str = ""

    @property
    def label(self) -> str:
        return self.name or f"column {self.position + 1}"


@dataclass(frozen=True)
class Columns:
    """Without a `time`, the rows are an interval apart, and a `counter` may number them.

    A `date` goes with a time of day. `repeats` are further time columns, which must equal `time`.
    """

    channels: list[Column]
    time: Column | None = None
    counter: Column | None = None
    date: Column | None = None
    repeats: tuple[Column, ...] = ()


def assign(shape: Shape, options: TableOptions, log: Log) -> Columns:
    every = [
        Column(n, *titles.name_and_unit(title.lstrip("#% ") if n == 0 else title, unit))
        for n, (title, unit) in enumerate(zip(shape.titles, shape.units, strict=True))
    ]
    used = [c for c in every if c.position not in shape.aside and (c.name or any(_cells(shape, c)))]
    if words := [column for column in used if column.position in shape.worded]:
        log.warn(None, f"columns of text are left out: {listed([c.name for c in words])}")
    used = [column for column in used if column.position not in shape.worded]
    if not used:
        raise ComtradeError("no column holds numbers", line=shape.first_line)
    time = _time_column(used, shape, options, log)
    first = used[0]
    counter = first if time is None and _counts_rows(first, shape, options) else None
    date = None
    if time and is_stamp(_cells(shape, time)[0]):
        date = next((c for c in used if _is_date(c, time, shape)), None)
    repeats = tuple(c for c in used if time and _repeats(c, time, shape))
    taken = {column.position for column in (time, counter, date, *repeats) if column}
    channels = [
        column
        for column in used
        if column.position not in taken
        and not (time and column.position < time.position and _is_index(column, shape))
    ]
    if not channels:
        cause = "there is no channel beside the time column; if it is one, give --interval"
        raise ComtradeError(cause, line=shape.first_line)
    channels = [
        replace(column, unit=_one_unit(column, log), phase=shape.phases.get(column.position, ""))
        for column in _described(channels, shape, time is None, log)
    ]
    if time is None or options.interval_s:
        return Columns(channels, counter=counter)
    time = replace(time, unit=time.unit.strip("-") or titles.time_suffix(time.name) or "")
    return Columns(channels, time, None, date, repeats)


def _cells(shape: Shape, column: Column) -> list[str]:
    return [row[column.position] for row in shape.sample]


def _values(shape: Shape, column: Column) -> NDArray[np.float64]:
    """Return the numbers in the first rows, without the cells that hold none."""
    values = np.array([number(cell, shape.decimal) for cell in _cells(shape, column)], np.float64)
    return values[np.isfinite(values)]


def _rises(values: NDArray[np.float64]) -> bool:
    """Tell whether numbers rise as times do: always, and by steps of about one size."""
    steps = np.diff(values)
    return len(steps) > 0 and steps.min() > 0 and steps.max() <= 2.5 * np.median(steps)


def _is_whole(values: NDArray[np.float64]) -> bool:
    return bool((values == np.rint(values)).all() and (np.abs(values) < _LARGEST_COUNT).all())


def _is_date(column: Column, time: Column, shape: Shape) -> bool:
    first = shape.sample[0]
    both = f"{first[column.position]} {first[time.position]}"
    return bool(first[column.position]) and not is_number(first[column.position]) and is_stamp(both)


def _is_index(column: Column, shape: Shape) -> bool:
    """Tell whether a column before the times only numbers the rows."""
    if titles.is_counter(column.name) or (not column.name and any(shape.titles)):
        return True
    values = _values(shape, column)
    return not column.name and _is_whole(values) and _rises(values)


def _counts_rows(column: Column, shape: Shape, options: TableOptions) -> bool:
    """Tell whether the first column of a table with no title for its times numbers the rows."""
    if titles.is_counter(column.unit) or (titles.is_counter(column.name) and not column.unit):
        return True
    if (column.unit and titles.are_units([column.unit])) or options.time_unit:
        return False
    values = _values(shape, column)
    return len(values) > 1 and _is_whole(values) and 2 * (np.diff(values) == 1).sum() >= len(values)


def _time_column(
    used: list[Column], shape: Shape, options: TableOptions, log: Log
) -> Column | None:
    """Return the column of times, or None if the rows are a known interval apart."""
    if options.time_column is not None:
        return _chosen(used, shape, options.time_column)
    named = [column for column in used if titles.time_suffix(column.name) is not None]
    named.sort(key=lambda column: not titles.is_time(column.name))
    if timed := named or [column for column in used if column.unit.lower() in NANOSECONDS]:
        return timed[0]
    first, line = used[0], shape.first_line
    values = _values(shape, first)
    has_interval = bool(options.interval_s or shape.settings.intervals_s())
    counts = _counts_rows(first, shape, options)
    if len(used) > 1 and (counts or (_is_whole(values) and _rises(values))):
        second, later = used[1], _values(shape, used[1])
        if len(later) > 2 and _rises(later) and not (second.unit or options.interval_s):
            raise ComtradeError(
                f"the times may be in column {first.position + 1}, or it counts samples and they "
                f"are in column {second.position + 1}; give the number with --time-column",
                line=line,
            )
    if counts:
        if has_interval:
            return None
        cause = f"{quoted(first.label)} counts samples; give the time between them with --interval"
        raise ComtradeError(f"{cause}, or --time-unit if the numbers are times", line=line)
    is_written = any(is_value(cell) and not is_number(cell) for cell in _cells(shape, first)[:2])
    steps = np.diff(values)
    mostly_rises = (steps >= 0).all() and 2 * np.count_nonzero(steps) > len(steps)
    if not is_written and has_interval and (first.unit or len(used) == 1 or not mostly_rises):
        _check_not_split(used, shape, options)
        return None
    if not is_written and (len(used) == 1 or 20 * (steps < 0).sum() > len(values) + 20):
        raise ComtradeError(
            'no column is titled "time", and the first does not hold times; give the time between '
            "rows with --interval, or name their column with --time-column",
            line=line,
        )
    if not shape.settings.time_unit():
        log.warn(None, f'no column is titled "time"; column {first.position + 1} is taken for it')
    return first


def _check_not_split(used: list[Column], shape: Shape, options: TableOptions) -> None:
    """Refuse what may be one column with decimal commas, when no time column rules that out."""
    if shape.delimiter != "," or len(used) != 2 or options.decimal or any(shape.titles):
        return
    if all(re.fullmatch(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?", ",".join(row)) for row in shape.sample):
        cause = f"{quoted(','.join(shape.sample[0]))} may be one number or two"
        advice = "give --decimal comma for one, or --decimal point for two"
        raise ComtradeError(f"{cause}; {advice}", line=shape.first_line)


def _chosen(used: list[Column], shape: Shape, wanted: str) -> Column:
    by_number = (column for column in used if wanted == str(column.position + 1))
    by_title = (
        column
        for column in used
        if wanted.casefold() in (column.name.casefold(), shape.titles[column.position].casefold())
    )
    if chosen := next(by_number, None) or next(by_title, None):
        return chosen
    known = listed([column.label for column in used])
    raise ComtradeError(f"--time-column: there is no column {quoted(wanted)}, only {known}")


def _repeats(column: Column, time: Column, shape: Shape) -> bool:
    """Tell whether a column is the time again, as where each channel was saved with its own."""
    if column is time:
        return False
    if time.name and column.name:
        return (column.name, column.unit) == (time.name, time.unit)
    if shape.aside:
        return column.position - 1 in shape.aside
    return (
        not column.name and len(shape.sample) > 2 and _cells(shape, column) == _cells(shape, time)
    )


def _described(channels: list[Column], shape: Shape, is_counted: bool, log: Log) -> list[Column]:
    """Return the channels with the names and units that only the settings give."""
    settings = shape.settings
    names = settings.for_channels("names", {c.position: "" for c in channels})
    channels = [replace(c, name=c.name or names.get(c.position, "")) for c in channels]
    units = settings.for_channels("units", {c.position: c.name for c in channels})
    whole = (cell.lstrip("+-").isdigit() for c in channels for cell in _cells(shape, c))
    if units and is_counted and settings.has("scale") and all(whole):
        log.warn(None, "the values are whole numbers, and may be the converter's raw counts")
        return channels
    return [
        replace(c, unit=c.unit or titles.name_and_unit("", units.get(c.position, ""))[1])
        for c in channels
    ]


def _one_unit(column: Column, log: Log) -> str:
    """Return a column's unit, unless it is one for each side of a transformer, such as V/kV."""
    if not _BOTH_SIDES.fullmatch(column.unit):
        return column.unit
    cause = f"the table does not say which unit of {quoted(column.unit)} its values have"
    log.warn(None, f"{cause}; put that one in the title")
    return ""


def status_columns(
    channels: list[Column], values: NDArray[np.float64], shape: Shape, log: Log
) -> NDArray[np.bool_]:
    """Tell for each channel whether it is a status: it has no unit, and holds only 0 and 1.

    One that never changes may as well be an analog channel at rest. Its name then decides, and
    else whether it is written like the table's analog channels or like its states.
    """
    binary = ((values == 0) | (values == 1)).all(axis=0)
    changes = binary & (values != values[0]).any(axis=0)
    first = shape.sample[0]
    decimals = np.array([shape.decimal in first[c.position] for c in channels])
    has_units = all(c.unit for c, is_binary in zip(channels, binary, strict=True) if not is_binary)
    # `write_csv` gives every analog channel a unit, if only "-", and no status channel.
    is_own = (shape.titles[0], first[0]) == ("time (s)", "0.000000000") and has_units
    is_status = np.zeros(len(channels), bool)
    doubtful = []
    for n in np.flatnonzero(binary):
        name, unit = channels[n].name, channels[n].unit
        if unit not in ("", "-") or (is_own and not decimals[n]):
            is_status[n] = unit.lower() in ("", STATUS_UNIT)
        elif changes[n] or _STATUS_NAME.search(name) or first[channels[n].position].isalpha():
            is_status[n] = True
        elif not _ANALOG_NAME.search(name):
            is_status[n] = (changes & decimals).any() if decimals[n] else not unit
            doubtful += [n] * (not has_units or bool(decimals[n]))
    for kind, advice in ((True, 'a unit, as in "IN (A)"'), (False, f'"({STATUS_UNIT})"')):
        if names := [channels[n].label for n in doubtful if is_status[n] == kind]:
            taken = f"columns that never change are taken as {'status' if kind else 'analog'}"
            log.warn(None, f"{taken}: {listed(names)}; if that is wrong, add {advice} to the title")
    return is_status
