"""The time of each row: from a column, or from a start and an interval."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.csv import cells as csv_cells
from recorder.comtrade.csv.cells import NANOSECONDS
from recorder.comtrade.csv.columns import Column, Columns
from recorder.comtrade.csv.options import TableOptions
from recorder.comtrade.csv.table import Shape
from recorder.comtrade.dat.timebase import MAX_SPAN_NS
from recorder.comtrade.errors import ComtradeError, Log, quoted

# As a number of seconds, anything from 2001 on is a Unix time and not a duration.
_UNIX_TIME_NS = 10**18
# The years 1990 to 2060, as a spreadsheet stores a date.
_SERIAL_DATES = (32874, 58441)
_NO_DATE = "there is no date; time 0 is taken as 1970-01-01, unless --start gives one"


@dataclass(frozen=True)
class Times:
    """`times_ns` counts from the first row. `rate_hz` is 0 where the rows are not evenly spaced."""

    times_ns: NDArray[np.int64]
    rate_hz: float
    start_ns: int
    trigger_ns: int
    time_code: str | None


def row_times(
    cells: list[str],
    lines: list[int],
    columns: Columns,
    shape: Shape,
    options: TableOptions,
    log: Log,
) -> Times:
    """`cells` are those of the time column, or of the counter that stands in for it."""
    time_code, first_ns, dated = None, 0, False
    if columns.time and csv_cells.is_stamp(cells[0]):
        found = csv_cells.instants(cells, lines, options.day_first)
        first_ns, time_code, dated = found.times_ns[0], found.time_code, found.dated
        elapsed = np.array([instant - first_ns for instant in found.times_ns], np.float64)
        grain = 10.0 ** (9 - found.digits)
    else:
        if columns.time:
            values, unit = _written(cells, lines, columns.time, shape, options, log)
        else:
            values, unit = _counted(cells, lines, shape, options, log), NANOSECONDS["s"]
        cells = cells or [f"{values[-1]:g} s"] * len(lines)
        if not (known := np.abs(values) < MAX_SPAN_NS / unit).all():
            row = int(np.argmin(known))
            raise ComtradeError(f"{quoted(cells[row])} is not a time", line=lines[row])
        elapsed = (values - values[0]) * unit
        grain = _grain(values) * unit if columns.time else 0.0
        first_ns = round(values[0] * unit)
        if dated := first_ns >= _UNIX_TIME_NS:
            first_ns, time_code = round(first_ns, -3), "0"
            log.warn(None, "the times are taken as Unix time, counted from 1970 in UTC")
    if not dated:
        log.warn(None, _NO_DATE)
    _check_order(elapsed, cells, lines)
    # Oscilloscopes and simulators count from the trigger.
    trigger_ns = first_ns if dated or not first_ns < 0 <= first_ns + elapsed[-1] else 0
    times_ns = np.rint(elapsed).astype(np.int64)
    return Times(times_ns, _steady_rate(elapsed, grain), first_ns, trigger_ns, time_code)


def _check_order(elapsed_ns: NDArray[np.float64], cells: list[str], lines: list[int]) -> None:
    steps = np.diff(elapsed_ns)
    if (steps < 0).any() or elapsed_ns[-1] > MAX_SPAN_NS:
        row = int(np.argmin(steps)) + 1
        cause = f"the time {quoted(cells[row])} is out of order; times must rise"
        raise ComtradeError(f"{cause}, and a file must hold one run or segment", line=lines[row])
    if len(steps) and 2 * np.count_nonzero(steps) <= len(steps):
        cause = "most rows repeat the time before them; save the times with more decimals"
        raise ComtradeError(f"{cause}, or give --interval", line=lines[int(np.argmin(steps)) + 1])


def _written(
    cells: list[str], lines: list[int], time: Column, shape: Shape, options: TableOptions, log: Log
) -> tuple[NDArray[np.float64], float]:
    """Return the numbers of a time column, and the nanoseconds in one of their unit."""
    if any(csv_cells.split_unit(cell)[1] for cell in (*cells[:2], cells[-1])):
        digits, units = zip(*map(csv_cells.split_unit, cells), strict=True)
        values = csv_cells.numbers(list(digits), lines, time.name, shape.decimal)
        sizes = [
            _nanoseconds(unit or "s", line) if unit or not value else np.nan
            for value, unit, line in zip(values, units, lines, strict=True)
        ]
        return values * (np.array(sizes) / sizes[-1]), sizes[-1]
    values = csv_cells.numbers(cells, lines, time.name, shape.decimal)
    unit = options.time_unit or time.unit or shape.settings.time_unit()
    if not unit:
        _check_seconds(values, lines[0], shape)
        log.warn(None, 'the times have no unit, as in "time (ms)"; taken as seconds')
    return values, _nanoseconds(unit or "s", None)


def _nanoseconds(unit: str, line: int | None) -> float:
    if unit.lower() not in NANOSECONDS:
        cause = f"{quoted(unit)} is not a unit of time"
        raise ComtradeError(f"{cause}; if the column is one of times, give --time-unit", line=line)
    return NANOSECONDS[unit.lower()]


def _check_seconds(values: NDArray[np.float64], line: int, shape: Shape) -> None:
    """Refuse times without a unit where something says that they are not seconds."""
    if _SERIAL_DATES[0] < values[0] < _SERIAL_DATES[1]:
        raise ComtradeError(
            f"{values[0]:.10g} may be seconds or a spreadsheet's count of days; "
            "give --time-unit s, or save the column as yyyy-mm-dd hh:mm:ss.000",
            line=line,
        )
    step = (float(values[-1]) - float(values[0])) / max(1, len(values) - 1)
    for stated_s in shape.settings.intervals_s():
        for unit in ("ms", "us", "ns"):
            if abs(step * NANOSECONDS[unit] / 1e9 - stated_s) < 0.01 * stated_s:
                cause = f"the times have no unit, and the settings suggest {unit}, not seconds"
                raise ComtradeError(f"{cause}; give --time-unit", line=line)


def _counted(
    cells: list[str], lines: list[int], shape: Shape, options: TableOptions, log: Log
) -> NDArray[np.float64]:
    """Return start + n * interval in seconds, where n is a row's counter or else its position."""
    interval_s = options.interval_s
    if interval_s is None:
        interval_s, *others = shape.settings.intervals_s()
        if others:
            cause = f"the settings give intervals of both {interval_s:g} s and {others[0]:g} s"
            raise ComtradeError(f"{cause}; give the right one with --interval")
        log.warn(None, f"there is no time column; the settings put the rows {interval_s:g} s apart")
    if cells:
        counts = csv_cells.numbers(cells, lines, "1", shape.decimal)
        counts -= counts[0] == 1
    else:
        counts = np.arange(len(lines), dtype=np.float64)
        if len(gaps := np.diff(lines)) and gaps.min() != gaps.max():
            cause = "the table has no times, so a line without values may be a sample or not"
            line = lines[int(np.argmax(gaps))] + 1
            raise ComtradeError(f"{cause}; remove it, or write NaN there", line=line)
    return shape.settings.start_s() + counts * interval_s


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
