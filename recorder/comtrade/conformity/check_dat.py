"""The checks of a DAT (test plan, 4 and 5.4)."""

import re
from dataclasses import replace

import numpy as np

from recorder.comtrade.conformity.check_text import check_encoding, report_line_ends
from recorder.comtrade.conformity.fields import FIELDS, Field, whole_field
from recorder.comtrade.conformity.rules import Report
from recorder.comtrade.container import cff
from recorder.comtrade.container.parts import Part
from recorder.comtrade.dat.ascii_read import END_FILLER, line_blocks, mark_missing, read_ascii
from recorder.comtrade.dat.binary_read import has_line_ends, misfit, row_size, unpack
from recorder.comtrade.dat.table import Table
from recorder.comtrade.dat.timebase import (
    elapsed_stamps,
    first_disagreement,
    fitted_rates,
    rate_times,
)
from recorder.comtrade.errors import Log, quoted
from recorder.comtrade.limits import check_values
from recorder.comtrade.model import Config, DataType
from recorder.comtrade.reader import outside_range

_NUMBER = replace(
    whole_field("the sample number", "dat-sample-number", 0, 10**10 - 1),
    expects="a whole number of up to 10 digits",
)
_OLD_STAMP = replace(whole_field("the time stamp", "dat-timestamp", 0, 10**10 - 1), optional=True)
_STAMP = replace(whole_field("the time stamp", "dat-timestamp", 0, 10**13 - 1), optional=True)
_STATE = Field("a status value", "dat-status", 1, "[01]", "0 or 1")
_VALUE = replace(FIELDS[2013]["min"], label="a value", rule="dat-value")


def check_rows(part: Part, config: Config, report: Report, in_cff: bool) -> Table | None:
    """Check how the rows are written. Return them, unless they cannot be told apart."""
    if config.data_type is DataType.ASCII:
        return _check_ascii(part, config, report, in_cff)
    size = row_size(config)
    check_values(part.size // size, len(config.analog) + len(config.status), part.path)
    if (cause := misfit(part, config)) is not None:
        separated = has_line_ends(part.read(0, 8 * (size + 2)), size)
        report.add("dat-separator" if separated else "dat-row-size", None, cause)
        return None
    rest = part.read(part.size // size * size)
    if rest == cff.END_OF_FILE:
        report.add("text-end-marker", None, "binary data ends with the byte 0x1A", "8.6")
    elif rest:
        message = f"{len(rest)} byte(s) follow the last whole row of {size} bytes"
        report.add("dat-row-size", None, message)
    table = unpack(part, config)
    if table.raw.dtype.kind == "f" and not (finite := np.isfinite(table.raw).all(axis=1)).all():
        message = "is NaN or infinite; the most negative number marks a missing value"
        report.add("dat-missing-value", None, f"sample {np.argmin(finite) + 1} {message}", "8.6")
    _check_status_words(part, table, config, report)
    return table


def _check_ascii(part: Part, config: Config, report: Report, in_cff: bool) -> Table | None:
    check_encoding(part, report)
    part = part.as_utf8()
    if b"\0" in part.read(0, 4):
        report.add("dat-value", part.first_line, "the CFG says ASCII, but the data is binary")
        return None
    tail = part.read(max(0, part.size - (1 << 16)))
    _, marker, after = tail[len(tail.rstrip(END_FILLER)) :].partition(cff.END_OF_FILE)
    part = replace(part, size=part.size - len(marker + after))
    last_line = _check_ascii_lines(part, config, report)
    if not marker and not in_cff:
        report.add("dat-end-of-file", last_line, "the end-of-file byte 0x1A is missing")
    elif after and not in_cff:
        report.add("dat-end-of-file", last_line, "more bytes follow the end-of-file byte 0x1A")

    log = Log(part.path, keep_going=True)
    table = read_ascii(part, config, log)
    null = table.missing.copy()
    mark_missing(table, config, log)
    if config.revision == 2013 and (old := (table.missing & ~null).any(axis=1)).any():
        message = f"{old.sum()} row(s) mark a missing value with 99999; 2013 leaves the field empty"
        report.add("dat-missing-value", table.line(int(np.argmax(old))), message)
    return table


def _check_ascii_lines(part: Part, config: Config, report: Report) -> int:
    """Check the form of every line, and return the number of the last."""
    # A line that matches this needs no closer look. Nearly all do. Each value is an atomic group,
    # or a line that fails would be tried in a number of ways that doubles with each channel.
    value = (
        rb"(?: {0,6}[+-]?\d{1,6}|-?\d{1,12}|)"
        if config.revision == 2013
        else rb" {0,6}[+-]?0?\d{1,5}"
    )
    usual = re.compile(
        rb"\d{1,10},\d{0,10}(?>,%s(?![^,\r])){%d}(?:,[01]){%d}\r?"
        % (value, len(config.analog), len(config.status))
    )
    only_cr = b"\n" not in part.read(0, 1 << 18)
    odd_ends, first_odd, number = 0, 0, part.first_line
    for first, block, unended in line_blocks(part):
        for number, line in enumerate(block.split(b"\n")[:-1], first):
            if unended or only_cr or not line.endswith(b"\r") or line.endswith(b"\r\r"):
                odd_ends, first_odd = odd_ends + 1, first_odd or number
            if not usual.fullmatch(line):
                _check_line(line.decode(errors="replace").rstrip("\r"), number, config, report)
    if odd_ends:
        report_line_ends(first_odd, odd_ends, report)
    return number


def _check_line(line: str, number: int, config: Config, report: Report) -> None:
    fields, analog = line.split(","), len(config.analog)
    columns = 2 + analog + len(config.status)
    if not line.strip():
        report.add("dat-blank-line", number, "a blank line among the rows")
        return
    if len(fields) != columns:
        report.add("dat-field-count", number, f"{len(fields)} field(s), where {columns} are due")
        return
    stamp = _STAMP if config.revision == 2013 else _OLD_STAMP
    faults = {_NUMBER.rule: _NUMBER.fault(fields[0]), stamp.rule: stamp.fault(fields[1])}
    for text in fields[2 : 2 + analog]:
        if found := _value_fault(text, config.revision):
            faults.setdefault(*found)
    states = (_STATE.fault(text) for text in set(fields[2 + analog :]) - {"0", "1"})
    faults[_STATE.rule] = min(filter(None, states), default=None)
    for rule, fault in faults.items():
        if fault:
            report.add(rule, number, fault)


def _value_fault(text: str, revision: int) -> tuple[str, str] | None:
    if not text.strip():
        if revision == 1999:
            return "dat-missing-value", "an empty field; before 2013, 99999 marks a missing value"
        return ("dat-missing-value", "a missing value is written with spaces") if text else None
    if fault := _VALUE.fault(text):
        return _VALUE.rule, fault
    if revision == 2013:
        return None
    if not text.strip().lstrip("+-").isdecimal():
        return "dat-real-value", f"{quoted(text.strip())}: real values were first allowed in 2013"
    if abs(int(text)) > (limit := 99999 if revision == 1999 else 999999):
        return "dat-value-limit", f"{int(text)} is beyond ±{limit}, the limit in {revision}"
    return None


def _check_status_words(part: Part, table: Table, config: Config, report: Report) -> None:
    count, size = len(config.status), row_size(config)
    if not count or not len(table):
        return
    if spare := -count % 16:
        for n, block in enumerate(part.blocks(size * 4096)):
            rows = np.frombuffer(block, np.uint8, len(block) // size * size).reshape(-1, size)
            high = np.ascontiguousarray(rows[:, -2:]).view("<u2")[:, 0] >> (16 - spare)
            if high.any():
                sample = n * 4096 + np.argmax(high > 0) + 1
                message = f"sample {sample} sets bits beyond status channel {count}"
                report.add("dat-status-padding", None, f"{message}; is the bit order reversed?")
                return
    normal, first = np.array([c.normal for c in config.status], bool), table.status[0]
    words = np.pad(first, (0, spare)).reshape(-1, 16)[:, ::-1].ravel()[:count]
    # A reversal that only moves the set bits into the padding explains nothing.
    orders = [order for order in (first[::-1], words) if order.sum() == first.sum()]
    if (first != normal).any() and any((order == normal).all() for order in orders):
        message = "the first sample has the normal states only if read in reverse order"
        report.add("dat-status-order", None, message)


def check_samples(table: Table, config: Config, report: Report, timed: bool) -> None:
    """Check what the rows say. `timed` is false where the CFG's rates cannot be trusted."""
    declared = config.rates[-1].end_sample
    if declared and len(table) != declared:
        message = f"there are {len(table)} samples, but the CFG declares {declared}"
        report.add("dat-sample-count", table.line(-1) if len(table) else None, message)
    if not len(table):
        return
    clause = "" if config.data_type is DataType.ASCII else "8.6"
    numbers = table.numbers.astype(np.int64)
    # A row is out of step if it follows neither the row before nor its own position.
    odd = (np.diff(numbers, prepend=0) != 1) & (numbers != np.arange(1, len(table) + 1))
    for row in np.flatnonzero(odd & (numbers >= 0))[:10000].tolist():
        place = f"follows sample {numbers[row - 1]}" if row else "comes first; numbers start at 1"
        report.add("dat-sample-number", table.line(row), f"sample {numbers[row]} {place}", clause)
    if not report.has("dat-value-limit"):
        _check_ranges(table, config, report)
    if timed and not report.has("dat-field-count", "dat-timestamp"):
        _check_stamps(table, config, report, clause)


def _check_ranges(table: Table, config: Config, report: Report) -> None:
    for n in np.flatnonzero(outside_range(table, config)).tolist():
        channel, column = config.analog[n], table.raw[:, n].astype(np.float64)
        beyond = ((column < channel.min) | (column > channel.max)) & ~table.missing[:, n]
        row = int(np.argmax(beyond))
        if channel.min <= channel.max:
            report.add(
                "dat-range",
                table.line(row),
                f"{beyond.sum()} count(s) of {quoted(channel.name)} lie outside {channel.min:.10g} "
                f"to {channel.max:.10g}, first {column[row]:.10g} in sample {row + 1}",
            )


def _check_stamps(table: Table, config: Config, report: Report, clause: str) -> None:
    absent = np.isnan(table.stamps)
    if absent.any() and not config.rates[0].hz:
        row = int(np.argmax(absent))
        message = f"sample {row + 1} has no time stamp, and the CFG gives no sample rate"
        report.add("dat-timestamp", table.line(row), message, clause)
    if absent[0]:
        return
    if table.stamps[0]:
        message = f"the first time stamp is {table.stamps[0]:.0f}; stamps count from that sample"
        report.add("dat-timestamp-start", table.line(0), message)
    if (falls := np.diff(table.stamps[~absent]) < 0).any():
        row = int(np.flatnonzero(~absent)[np.argmax(falls) + 1])
        message = f"sample {row + 1} is stamped before the one ahead of it"
        report.add("dat-timestamp-order", table.line(row), message, clause)
    elif config.rates[0].hz:
        times = rate_times(fitted_rates(config.rates, len(table), Log(report.file, True)))
        if (odd := first_disagreement(table, config, times)) is not None:
            stamped = elapsed_stamps(table, config)[odd] / 1e9
            message = (
                f"is stamped {stamped:.9g} s, but the rate puts it at {times[odd] / 1e9:.9g} s"
            )
            report.add("dat-timestamp-rate", table.line(odd), f"sample {odd + 1} {message}")
    elif len(table) > 1 and not np.nanmax(table.stamps) > table.stamps[0]:
        message = "all time stamps are the same, and the CFG gives no sample rate"
        report.add("dat-timestamp", table.line(0), message, clause)
