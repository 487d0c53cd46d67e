"""A CSV with a time column as a `Record`, as simulators, oscilloscopes and spreadsheets save it."""

import re
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.container.parts import whole_file
from recorder.comtrade.csv import cells as csv_cells
from recorder.comtrade.csv.formulas import FORMULA
from recorder.comtrade.csv.table import Rows, Shape, find_shape, rows
from recorder.comtrade.csv.write import STATUS_UNIT
from recorder.comtrade.dat.table import BLOCK_VALUES
from recorder.comtrade.dat.timebase import MAX_SPAN_NS
from recorder.comtrade.errors import ComtradeError, Log, listed, quoted
from recorder.comtrade.limits import MAX_DECODED_BYTES, check_bytes
from recorder.comtrade.model import AnalogChannel, Config, DataType, Rate, StatusChannel
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record
from recorder.comtrade.text import decode, split_lines

_TITLE = re.compile(r"(.*?)\s*(?:\(([^()]*)\)|\[([^\[\]]*)\]|（([^（）]*)）)", re.DOTALL)
# In v(out) or I(R1), as circuit simulators write, the bracket holds a node and not a unit.
_PROBE = re.compile(r"([vViI])\((?![km]?[VA]\)|pu\))[^()]+\)")
_TIME_TITLE = re.compile(
    r"(?:t|(?:date|rel(?:ative)?|elapsed)?[ _]?time(?:[ _]?stamp)?|zeit|temps|tiempo|tempo|čas"
    r"|время|时间|domain|x-axis|seconds?)(?:(?:[ _/,]+(?:in )?)(\w+))?",
    re.IGNORECASE,
)
_COUNTER_TITLE = re.compile(r"|n|#|no\.?|nr\.?|index|sample(?:s|[ _]?(?:number|no\.?|#))?", re.I)
_NANOSECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "с"), 10**9),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds", "мс"), 10**6),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microsecond", "microseconds"), 10**3),
    **dict.fromkeys(("ns", "nanoseconds"), 1),
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
}
_PLAIN = {".": re.compile(r"[0-9eE+\-. \n]*"), ",": re.compile(r"[0-9eE+\-, \n]*")}
# As a number of seconds, anything from 2001 on is a Unix time and not a duration.
_UNIX_TIME_NS = 10**18
# The years 1990 to 2060, as a spreadsheet stores a date.
_SERIAL_DATES = (32874, 58441)


@dataclass(frozen=True)
class _Column:
    position: int
    name: str
    unit: str


def read_csv(path: Path, progress: Progress = no_progress) -> Record:
    """Read a table. The counts are the values themselves, and the line frequency is unknown."""
    with failures_of(path):
        file, log = whole_file(path), Log(path)
        check_bytes(file.size, MAX_DECODED_BYTES, "a CSV", path)
        decoded = decode(file.read())
        if decoded.guessed:
            log.warn(None, f"not UTF-8; its names are read as {decoded.encoding}, a guess")
        lines = split_lines(decoded.text.rstrip("\x1a\0"))
        shape = find_shape(lines)
        time, channels = _columns(
            shape, next(rows(lines, shape.delimiter, shape.first_line))[1], log
        )
        numbers, cells, values = _values(lines, shape, time, channels, progress)
        return _record(path, _times(cells, numbers, time, shape, log), channels, values, log)


def _column(position: int, title: str, unit: str) -> _Column:
    title = (title.lstrip("#% ") if position == 0 else title)[:256]
    title = title[1:] if title.startswith("'") and FORMULA.match(title) else title
    unit = unit.strip("[]()- ")
    if probe := _PROBE.fullmatch(title):
        return _Column(position, title, unit or ("V" if probe[1] in "vV" else "A"))
    if (match := _TITLE.fullmatch(title)) and unit in ("", inner := match[match.lastindex or 0]):
        title, unit = match[1], inner.strip("- ")
    return _Column(position, title, unit)


def _columns(shape: Shape, first: list[str], log: Log) -> tuple[_Column, list[_Column]]:
    columns = list(map(_column, range(len(shape.titles)), shape.titles, shape.units))
    filled = [c for c in columns if c.name or "".join(first[c.position : c.position + 1]).strip()]
    if words := [column for column in filled if shape.worded[column.position]]:
        log.warn(None, f"columns of text are left out: {listed([c.name for c in words])}")
    filled = [column for column in filled if column not in words]
    time = next((column for column in filled if _TIME_TITLE.fullmatch(column.name)), None)
    if time is None:
        time = next((c for c in filled if c.unit.lower() in _NANOSECONDS), filled[0])
        if time.name and not time.unit and _COUNTER_TITLE.fullmatch(time.name):
            cause = f'{quoted(time.name)} counts samples; add a column of times, titled "time (s)"'
            raise ComtradeError(cause, line=shape.first_line)
        log.warn(None, f'no column is titled "time"; column {time.position + 1} is taken for it')
    kept = filled if any(shape.titles) else columns[filled[0].position :]
    kept = [column for column in kept if column not in words]
    channels = [
        column
        for column in kept
        if column.position > time.position
        or (column is not time and not _COUNTER_TITLE.fullmatch(column.name))
    ]
    if not channels:
        raise ComtradeError("there is no channel beside the time column", line=shape.first_line)
    return time, channels


def _values(
    lines: list[str], shape: Shape, time: _Column, channels: list[_Column], progress: Progress
) -> tuple[list[int], list[str], NDArray[np.float64]]:
    """Return the line number of each row, its time cell, and its values."""
    width = len(shape.titles)
    source = rows(lines, shape.delimiter, shape.first_line)
    source = (row for row in source if not row[1][0].startswith(("# ", "//")))
    numbers: list[int] = []
    cells: list[str] = []
    blocks = []
    while block := list(islice(source, BLOCK_VALUES // width + 1)):
        for line, row in block:
            if len(row) != width and (len(row) < width or any(map(str.strip, row[width:]))):
                cause = f"this row has {len(row)} cell(s), but the table has {width} columns"
                raise ComtradeError(f"{cause}: {quoted(lines[line - 1])}", line=line)
        numbers += [line for line, _ in block]
        cells += [row[time.position] for _, row in block]
        blocks.append(np.column_stack([_numbers(block, c, shape.decimal) for c in channels]))
        progress(numbers[-1] / len(lines))
    return numbers, cells, np.vstack(blocks)


def _numbers(block: Rows, column: _Column, decimal: str) -> NDArray[np.float64]:
    cells = [row[column.position] for _, row in block]
    if _PLAIN[decimal].fullmatch(text := "\n".join(cells)):
        try:
            values = np.array([float(cell) for cell in text.replace(",", ".").split("\n")])
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
    numbers = [csv_cells.number(cell, decimal) for cell in cells]
    if None in numbers:
        row, name = numbers.index(None), column.name or str(column.position + 1)
        cause = f"{quoted(cells[row])} in column {quoted(name)} is not a number"
        raise ComtradeError(cause, line=block[row][0])
    return np.array(numbers)


@dataclass(frozen=True)
class _Times:
    times_ns: NDArray[np.int64]
    rate_hz: float
    start_ns: int
    trigger_ns: int
    time_code: str | None


def _times(cells: list[str], lines: list[int], time: _Column, shape: Shape, log: Log) -> _Times:
    time_code, first_ns, dated = None, 0, False
    if csv_cells.is_stamp(cells[0]):
        found = csv_cells.instants(cells, lines)
        first_ns, time_code, dated = found.times_ns[0], found.time_code, found.dated
        elapsed = np.array([instant - first_ns for instant in found.times_ns], np.float64)
        grain = 10.0 ** (9 - found.digits)
    else:
        block = [(line, [cell]) for line, cell in zip(lines, cells, strict=True)]
        values = _numbers(block, _Column(0, time.name, ""), shape.decimal)
        unit = _time_unit(time, values[0], lines[0], log)
        if not (known := np.abs(values) < MAX_SPAN_NS / unit).all():
            row = int(np.argmin(known))
            raise ComtradeError(f"{quoted(cells[row])} is not a time", line=lines[row])
        elapsed, grain = (values - values[0]) * unit, _grain(values) * unit
        first_ns = round(values[0] * unit)
        if dated := first_ns >= _UNIX_TIME_NS:
            first_ns, time_code = round(first_ns, -3), "0"
            log.warn(None, "the times are taken as Unix time, counted from 1970 in UTC")
    if not dated:
        log.warn(None, "there is no date; time 0 is taken as 1970-01-01, unless --start gives one")
    steps = np.diff(elapsed)
    if (steps < 0).any() or elapsed[-1] > MAX_SPAN_NS:
        row = int(np.argmin(steps)) + 1
        cause = f"the time {quoted(cells[row])} is out of order; times must rise"
        raise ComtradeError(cause, line=lines[row])
    if len(steps) and 2 * np.count_nonzero(steps) <= len(steps):
        cause = "most rows repeat the time before them; save the times with more decimals"
        raise ComtradeError(cause, line=lines[int(np.argmin(steps)) + 1])
    # Oscilloscopes and simulators count from the trigger.
    trigger_ns = first_ns if dated or not first_ns < 0 <= first_ns + elapsed[-1] else 0
    times_ns = np.rint(elapsed).astype(np.int64)
    return _Times(times_ns, _steady_rate(elapsed, grain), first_ns, trigger_ns, time_code)


def _time_unit(time: _Column, first: float, line: int, log: Log) -> int:
    match = _TIME_TITLE.fullmatch(time.name)
    unit = time.unit or (match[1] if match else "")
    if not unit and _SERIAL_DATES[0] < first < _SERIAL_DATES[1]:
        raise ComtradeError(
            f"{first:.10g} may be seconds or a spreadsheet's count of days; "
            'title the column "time (s)", or save it as yyyy-mm-dd hh:mm:ss.000',
            line=line,
        )
    if not unit:
        log.warn(None, 'the times have no unit, as in "time (ms)"; taken as seconds')
    elif unit.lower() not in _NANOSECONDS:
        raise ComtradeError(f"{quoted(unit)} is not a unit of time; use s, ms, us or ns")
    return _NANOSECONDS[(unit or "s").lower()]


def _grain(values: NDArray[np.float64]) -> float:
    """Return the last decimal place that the largest values are written to."""
    size = np.abs(values)
    noise = 4 * float(np.spacing(size.max()))

    def last_place(least: float) -> float:
        some = size[size >= least]
        places = (10.0**-digits for digits in range(16))
        return next((p for p in places if np.abs(np.rint(some / p) * p - some).max() <= noise), 0)

    # With a fixed number of digits, the top decade has one decimal less than the one below it.
    decade = min(10 ** np.floor(np.log10(size.max() or 1)), size.max())
    return max(min(last_place(decade), 10 * last_place(decade / 10)), noise)


def _steady_rate(elapsed_ns: NDArray[np.float64], grain_ns: float) -> float:
    """Return the roundest rate that gives these times, as far as they are written; or else 0."""
    if not elapsed_ns[-1]:
        return 0.0
    index = np.arange(len(elapsed_ns), dtype=np.int64)
    step = float(elapsed_ns[-1] / index[-1])
    # Simulators keep time in single precision. No error may approach a whole step, though.
    slack = min(max(grain_ns, 1.0, 2e-7 * float(elapsed_ns[-1])), 0.3 * step)
    for digits in range(1, 13):
        for hz in (float(f"{1e9 / step:.{digits}g}"), 1e9 / float(f"{step:.{digits}g}")):
            if np.ptp(elapsed_ns - index * (1e9 / hz)) <= slack * 1.001:
                return hz
    return 0.0


def _record(
    path: Path, times: _Times, channels: list[_Column], values: NDArray[np.float64], log: Log
) -> Record:
    binary = ((values == 0) | (values == 1)).all(axis=0)
    is_status = binary & np.array([c.unit.lower() in ("", STATUS_UNIT) for c in channels])
    names = [column.name or f"column {column.position + 1}" for column in channels]
    analog = [AnalogChannel(names[n], channels[n].unit) for n in np.flatnonzero(~is_status)]
    status = [StatusChannel(names[n]) for n in np.flatnonzero(is_status)]
    if bare := [channel.name for channel in analog if not channel.unit]:
        log.warn(None, f'no unit, as in "IA (A)", is given for {listed(bare)}')
    config = Config(
        station=path.stem,
        device="CSV",
        analog=tuple(analog),
        status=tuple(status),
        frequency_hz=0.0,
        rates=(Rate(times.rate_hz, len(values)),),
        start_ns=times.start_ns,
        trigger_ns=times.trigger_ns,
        data_type=DataType.BINARY32,
        time_code=times.time_code,
    )
    uneven = None if times.rate_hz else times.times_ns
    record = Record.from_counts(config, values[:, ~is_status], values[:, is_status], uneven)
    return replace(record, warnings=tuple(log.warnings()))
