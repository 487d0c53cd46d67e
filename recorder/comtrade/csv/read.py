"""A table as a `Record`, as oscilloscopes, simulators and spreadsheets save it."""

from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.container.output import Progress, no_progress
from recorder.comtrade.container.parts import whole_file
from recorder.comtrade.csv import atp, pscad
from recorder.comtrade.csv import cells as csv_cells
from recorder.comtrade.csv.columns import Column, Columns, assign, status_columns
from recorder.comtrade.csv.options import NO_OPTIONS, TableOptions
from recorder.comtrade.csv.table import Rows, Shape, find_shape, is_comment, rows
from recorder.comtrade.csv.times import Times, row_times
from recorder.comtrade.dat.table import BLOCK_VALUES
from recorder.comtrade.errors import ComtradeError, Log, listed, quoted
from recorder.comtrade.limits import MAX_DECODED_BYTES, check_bytes
from recorder.comtrade.model import AnalogChannel, Config, DataType, Rate, StatusChannel
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record
from recorder.comtrade.text import decode, split_lines

_CLOSING_LINES = 20


@dataclass(frozen=True)
class _Table:
    """`values` has a column for each of `channels`, and `is_status` an item."""

    times: Times
    channels: list[Column]
    values: NDArray[np.float64]
    is_status: NDArray[np.bool_]


def read_csv(
    path: Path, progress: Progress = no_progress, options: TableOptions = NO_OPTIONS
) -> Record:
    """Read a table. The counts are the values themselves, and the line frequency is unknown."""
    # Absurd numbers overflow on the way to the checks that refuse them.
    with failures_of(path), np.errstate(over="ignore", invalid="ignore"):
        log, run = Log(path), pscad.run_of(path)
        files = run.files() if run and path.suffix.lower() == ".inf" else [path]
        tables = []
        for file in files:
            with failures_of(file):
                tables.append(_table(file, run, options, progress, log))
            if not np.array_equal(tables[-1].times.times_ns, tables[0].times.times_ns):
                raise ComtradeError(f"its times are not those of {files[0].name}", file)
        pscad.warn_of_the_rest(path, run, sum(len(table.channels) for table in tables), log)
        return _record(path, tables, log)


def _table(
    path: Path, run: pscad.Run | None, options: TableOptions, progress: Progress, log: Log
) -> _Table:
    lines, shape = _lines(path, options, log)
    if run:
        shape = run.named(path, shape)
    columns = assign(shape, options, log)
    numbers, cells, values = _values(lines, shape, columns, progress)
    if (beyond := np.abs(values) >= csv_cells.SCPI_INFINITY).any():
        values[beyond] = np.nan
        names = listed([columns.channels[n].label for n in np.flatnonzero(beyond.any(axis=0))])
        log.warn(None, f"{beyond.sum()} value(s) of {names} are out of range; taken as missing")
    times = row_times(cells, numbers, columns, shape, options, log)
    is_status = status_columns(columns.channels, values, shape, log)
    return _Table(times, columns.channels, values, is_status)


def _lines(path: Path, options: TableOptions, log: Log) -> tuple[list[str], Shape]:
    """Return the lines of a file up to the end of its table, and the table's shape."""
    file = whole_file(path)
    check_bytes(file.size, MAX_DECODED_BYTES, "a table", path)
    decoded = decode(file.read())
    if decoded.guessed:
        log.warn(None, f"not UTF-8; its names are read as {decoded.encoding}, a guess")
    lines = split_lines(decoded.text.rstrip("\x1a\0"))
    if listing := atp.unwrapped(decoded.text, lines, log):
        return listing
    shape = find_shape(lines, options.decimal)
    end = len(lines)
    for line, cells in reversed(list(rows(lines, shape.delimiter, _tail(lines, shape)))):
        if any(csv_cells.is_value(cell) or cell[:1].isdigit() for cell in cells):
            break
        if all(map(csv_cells.is_missing, cells)):
            break
        if not is_comment(cells):
            end = line - 1
    if end < len(lines):
        log.warn(end + 1, f"the text below the table is left out: {quoted(lines[end])}")
        del lines[end:]
    return lines, shape


def _tail(lines: list[str], shape: Shape) -> int:
    return max(shape.first_line + 1, len(lines) - _CLOSING_LINES)


def _values(
    lines: list[str], shape: Shape, columns: Columns, progress: Progress
) -> tuple[list[int], list[str], NDArray[np.float64]]:
    """Return the line number of each row, its cell of the time or the counter, and its values."""
    width, timing = len(shape.titles), columns.time or columns.counter
    source = (
        row for row in rows(lines, shape.delimiter, shape.first_line) if not is_comment(row[1])
    )
    numbers: list[int] = []
    cells: list[str] = []
    blocks = []
    while block := list(islice(source, BLOCK_VALUES // width + 1)):
        for line, row in block:
            if len(row) != width and (len(row) < width or any(map(str.strip, row[width:]))):
                _check_row(row, line, lines[line - 1], shape)
        own = [line for line, _ in block]
        numbers += own
        if timing:
            _check_repeats(block, timing, columns.repeats, shape.decimal)
            if date := columns.date:
                cells += [f"{row[date.position]} {row[timing.position]}" for _, row in block]
            else:
                cells += _cells(block, timing)
        parsed = [
            csv_cells.numbers(_cells(block, c), own, c.name or str(c.position + 1), shape.decimal)
            for c in columns.channels
        ]
        blocks.append(np.column_stack(parsed))
        progress(numbers[-1] / len(lines))
    if not blocks:
        raise ComtradeError("there is no row of samples", line=shape.first_line)
    return numbers, cells, np.vstack(blocks)


def _cells(block: Rows, column: Column) -> list[str]:
    position = column.position
    return [row[position] for _, row in block]


def _check_row(row: list[str], line: int, text: str, shape: Shape) -> None:
    """Refuse a row of another width than the table, unless only settings make it longer."""
    width = len(shape.titles)
    extra = {n for n in range(width, len(row)) if row[n].strip()}
    if len(row) > width and extra <= shape.aside:
        return
    cause = f"this row has {len(row)} cell(s), but the table has {width} columns: {quoted(text)}"
    if not any(map(csv_cells.is_value, row[:2])):
        cause += "; if another run starts here, save each in a file of its own"
    raise ComtradeError(cause, line=line)


def _check_repeats(block: Rows, time: Column, repeats: tuple[Column, ...], decimal: str) -> None:
    for column in repeats:
        for line, row in block:
            one, other = row[time.position].strip(), row[column.position].strip()
            if one != other and (
                (value := csv_cells.number(one, decimal)) is None
                or value != csv_cells.number(other, decimal)
            ):
                cause = (
                    f"columns {time.position + 1} and {column.position + 1} hold different times"
                )
                raise ComtradeError(f"{cause}; save each channel in a file of its own", line=line)


def _record(path: Path, tables: list[_Table], log: Log) -> Record:
    times, channels = tables[0].times, [column for table in tables for column in table.channels]
    values = np.hstack([table.values for table in tables]) if tables[1:] else tables[0].values
    is_status = np.concatenate([table.is_status for table in tables])
    analog = [
        AnalogChannel(channels[n].label, channels[n].unit.strip("- "), phase=channels[n].phase)
        for n in np.flatnonzero(~is_status)
    ]
    status = [StatusChannel(channels[n].label) for n in np.flatnonzero(is_status)]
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
