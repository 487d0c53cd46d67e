"""An ASCII DAT as a `Table` (C37.111-2013, 8.4).

Each block of lines goes to the fastest routine that is sure of it. `parse_integers` and
`parse_reals` give up at anything odd; `parse_plain`, their twin, reads on or names the line.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg.read import real
from recorder.comtrade.container.parts import Part
from recorder.comtrade.dat.binary import MISSING_STAMP
from recorder.comtrade.dat.parallel import map_in_order
from recorder.comtrade.dat.table import Table
from recorder.comtrade.errors import ComtradeError, Log, listed, quoted
from recorder.comtrade.limits import MAX_TEXT_BYTES, check_values
from recorder.comtrade.model import Config

_BLOCK_BYTES = 1 << 19
END_FILLER = b"\x1a\0 \t\r\n"
_COMMA, _LF, _CR, _MINUS, _PLUS = b",\n\r-+"
_NOT_A_NUMBER = ("nan", "-nan", "inf", "-inf", "+inf")

#: What marks a missing value before 2013. The longer one fills the six characters of a 1991 field.
OLD_MARKERS = (99999, 999999)

# The last n bytes of a little-endian word, for n up to 8.
_LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * n) for n in range(9)], np.uint64)
_EACH_BYTE = 0x0101010101010101


def read_ascii(part: Part, config: Config, log: Log) -> Table:
    """Return the rows, with only null fields marked as missing."""
    analog, status = len(config.analog), len(config.status)
    part = part.as_utf8()
    head = part.read(0, 64)
    if b"\0" in head[:4] and head.strip(END_FILLER):
        log.fail(part.first_line, "the CFG says ASCII, but the data is binary")
    part, terminated = _trimmed(part)
    tables, rows = [parse_plain([], [], analog, status, log)], 0
    blocks = map_in_order(lambda found: parse_integers(found[1], analog, status), line_blocks(part))
    for (line, block, last), table in blocks:
        if (
            last
            and not log.keep_going
            and _is_cut(block, config, rows + len(tables[-1]), terminated)
        ):
            log.warn(line, "the last row is cut short; ignored")
            continue
        rows += len(tables[-1])
        if table is None:
            tables.append(_parse_untidy(block, line, analog, status, log))
        else:
            tables.append(replace(table, lines=np.arange(line, line + len(table))))
        check_values(rows, analog + status, part.path)
    table = Table(*map(np.concatenate, zip(*(vars(t).values() for t in tables), strict=True)))
    table.stamps[table.stamps == MISSING_STAMP] = np.nan
    return table


def line_blocks(part: Part) -> Iterator[tuple[int, bytes, bool]]:
    """Yield whole lines, the number of the first, and whether it is a last line without an end."""
    head = part.read(0, _BLOCK_BYTES)
    only_cr = b"\n" not in head and b"\r" in head[:-1]
    line, rest = part.first_line, b""
    for block in part.blocks(_BLOCK_BYTES):
        data = rest + (block.replace(b"\r", b"\n") if only_cr else block)
        end = data.rfind(b"\n") + 1
        rest = data[end:]
        if len(rest) > MAX_TEXT_BYTES // 4:
            raise ComtradeError("this line has no end: the data is not ASCII", part.path, line)
        if end:
            yield line, data[:end], False
            line += int(np.count_nonzero(np.frombuffer(data, np.uint8) == _LF))
    if rest:
        yield line, rest + b"\n", True


def mark_missing(table: Table, config: Config, log: Log) -> None:
    """Add the values that stand for "missing" to `table.missing`.

    2013 made 99999 an ordinary value, yet writers kept the habit. There it is the marker only if
    the channel could not have produced it.
    """
    if not table.raw.size or table.raw.max() < OLD_MARKERS[0]:
        return
    doubtful = []
    for n, channel in enumerate(config.analog):
        column = table.raw[:, n]
        others = np.abs(column[~np.isin(column, OLD_MARKERS)]).max(initial=0)
        for marker in OLD_MARKERS:
            by_revision = config.revision < (2013 if marker == 99999 else 1997)
            if by_revision and channel.max <= marker + 1 and others < marker:
                table.missing[:, n] |= column == marker
            elif channel.max < marker and others < 0.9 * marker and (column == marker).any():
                table.missing[:, n] |= column == marker
                doubtful.append(channel.name)
    if doubtful:
        message = f"99999 or 999999 lies outside the range of {listed(doubtful)}; taken as missing"
        log.warn(None, message)


def _trimmed(part: Part) -> tuple[Part, bool]:
    """Return the part up to its last value, and whether a line end followed that."""
    end, terminated = part.size, False
    while end:
        start = max(0, end - (1 << 16))
        tail = part.read(start, end - start)
        kept = len(tail.rstrip(END_FILLER))
        terminated |= any(byte in tail[kept:] for byte in b"\r\n")
        end = start + kept
        if kept:
            break
    return replace(part, size=end), terminated


def _is_cut(row: bytes, config: Config, rows_before: int, terminated: bool) -> bool:
    if not rows_before:
        return False
    if row.count(b",") < 1 + len(config.analog) + len(config.status):
        return True
    if terminated:
        return False
    if config.status:
        return not row.rsplit(b",", 1)[-1].strip()
    # The last number may have lost digits, and nothing but the count of rows can show it.
    return rows_before + 1 < config.rates[-1].end_sample


def _parse_untidy(block: bytes, line: int, analog: int, status: int, log: Log) -> Table:
    numbered = [(n, row) for n, row in enumerate(block.split(b"\n"), line) if row.strip(b" \t\r,")]
    lines, rows = [n for n, _ in numbered], [row.strip() for _, row in numbered]
    tidy = b"\n".join(rows) + b"\n"
    table = parse_integers(tidy, analog, status) if rows else None
    if table is None and rows:
        table = parse_reals(tidy, analog, status)
    if table is None:
        return parse_plain(rows, lines, analog, status, log)
    return replace(table, lines=np.array(lines, np.int64))


def parse_integers(block: bytes, analog: int, status: int) -> Table | None:
    """Read rows of whole numbers and null fields, eight digits at a time."""
    if b" " in block:
        packed = block.translate(None, b" ")
        if _digit_runs(packed) != _digit_runs(block):
            return None
        block = packed
    # The zeros let every field be loaded as the 16 bytes that end with it.
    data = np.frombuffer(bytes(16) + block, np.uint8)
    line_end = np.flatnonzero(data == _LF)
    rows, tail = len(line_end), 2 * status
    # Each state takes two bytes, so they are found from the line's end, with no search for commas.
    last_end = line_end - (data[line_end - 1] == _CR) - tail
    if not rows or last_end[0] < 16 or (last_end[1:] <= line_end[:-1]).any():
        return None
    separators = data == _COMMA
    states = np.empty((rows, 0), np.uint16)
    if status:
        states = _windows(data, tail)[last_end].view("<u2").reshape(rows, status)
        if (states & 0xFEFF != int.from_bytes(b",0", "little")).any():
            return None
        _windows(separators, tail)[last_end] = np.void(tail)
    separators[last_end] = True
    ends: NDArray[np.intp] = np.flatnonzero(separators)
    if len(ends) != rows * (2 + analog):
        return None
    ends = np.ascontiguousarray(ends.reshape(rows, 2 + analog).T)
    if (ends[-1] != last_end).any():
        return None
    starts = np.empty_like(ends)
    starts[1:] = ends[:-1] + 1
    starts[0, 0], starts[0, 1:] = 16, line_end[:-1] + 1
    values = _integers(data, starts, ends)
    null = starts == ends
    if values is None or null[0].any():
        return None
    stamps = np.where(null[1], np.nan, values[1])
    raw = np.ascontiguousarray(_narrowed(values[2:]).T)
    return Table(values[0].copy(), stamps, raw, np.ascontiguousarray(null[2:].T), states > 0x30FF)


def _windows(array: NDArray[Any], size: int) -> NDArray[np.void]:
    """Return the `size` bytes from each position as one item, which numpy copies fastest."""
    return np.ndarray((len(array) - size + 1,), f"V{size}", array, strides=(1,))


def _digit_runs(text: bytes) -> int:
    in_number = np.frombuffer(text, np.uint8) >= _MINUS
    return int(np.count_nonzero(in_number[:-1] > in_number[1:]))


def _integers(
    data: NDArray[np.uint8], starts: NDArray[np.intp], ends: NDArray[np.intp]
) -> NDArray[np.int64] | None:
    first = data.take(starts)
    negative = first == _MINUS
    signed = negative | (first == _PLUS)
    digits = ends - starts - signed
    if digits.max() > 15 or (signed & (digits == 0)).any():
        return None
    words = np.ndarray((len(data) - 7,), "<u8", data, strides=(1,))
    values = _eight_digits(words[ends - 8], digits)
    for column in np.flatnonzero(digits.max(axis=1) > 8):
        upper = _eight_digits(words[ends[column] - 16], digits[column] - 8)
        if values is None or upper is None:
            return None
        values[column] += upper * 10**8
    if values is not None:
        values *= 1 - 2 * negative.view(np.int8)
    return values


def _eight_digits(words: NDArray[np.uint64], digits: NDArray[np.intp]) -> NDArray[np.int64] | None:
    """Return the numbers that the last `digits` bytes of each word spell, if all are digits."""
    words ^= np.uint64(0x30 * _EACH_BYTE)
    words &= _LAST_BYTES.take(digits, mode="clip")
    if words.view(np.uint8).max() > 9:
        return None
    # Each multiplication joins neighbours: digits into pairs, pairs into fours, fours into eight.
    for width, mask in ((1, 0x00FF00FF00FF00FF), (2, 0x0000FFFF0000FFFF), (4, None)):
        words *= np.uint64((10**width << 8 * width) + 1)
        words >>= np.uint64(8 * width)
        if mask:
            words &= np.uint64(mask)
    return words.view(np.int64)


def parse_reals(block: bytes, analog: int, status: int) -> Table | None:
    """Read rows of any numbers and null fields, with no blank line and LF for a line end."""
    if block.translate(None, b"0123456789+-.eE, \n"):
        return None
    filled = block.replace(b",,", b",nan,").replace(b",,", b",nan,").replace(b",\n", b",nan\n")
    try:
        values = np.loadtxt(filled.decode().splitlines(), delimiter=",", comments=None, ndmin=2)
    except ValueError:
        return None
    states, numbers = values[:, 2 + analog :], values[:, 0]
    if values.shape[1] != 2 + analog + status or np.isinf(values).any():
        return None
    if not ((states == 0) | (states == 1)).all() or not (np.abs(numbers) < 2**53).all():
        return None
    return _from_floats(values, analog)


def parse_plain(rows: list[bytes], lines: list[int], analog: int, status: int, log: Log) -> Table:
    """Read rows one field at a time."""
    columns = 2 + analog + status
    values = []
    for row, line in zip(rows, lines, strict=True):
        fields = [field.strip(' \t"') for field in row.decode(errors="replace").split(",")]
        if len(fields) > columns and not any(fields[columns:]):
            log.warn(line, "a row ends with extra commas; ignored")
        elif len(fields) != columns:
            log.fail(
                line,
                f"the row has {len(fields)} comma-separated fields, but {analog} analog and "
                f"{status} status channels make {columns}",
            )
            fields = [fields[0], *[""] * columns]
        values.append([_value(fields[n], n, analog, line, log) for n in range(columns)])
    table = _from_floats(np.array(values, np.float64).reshape(len(rows), columns), analog)
    return replace(table, lines=np.array(lines, np.int64))


def _value(text: str, column: int, analog: int, line: int, log: Log) -> float:
    value = real(text)
    if column == 0:
        if value is not None and abs(value) < 2**53:
            return value
        log.fail(line, f"the sample number is not a number: {quoted(text)}")
        return -1
    if column >= 2 + analog:
        if not text:
            log.warn(line, "a status value is empty; taken as 0")
        elif value not in (0, 1):
            log.fail(line, f"status channel {column - analog - 1} is {quoted(text)}, not 0 or 1")
        return value == 1
    if text.lower() in _NOT_A_NUMBER:
        log.warn(line, "a value is NaN or infinite; taken as missing")
    elif value is None and text:
        what = "the time stamp" if column == 1 else f"analog channel {column - 1}"
        log.fail(line, f"{what} is not a number: {quoted(text)}")
    return math.nan if value is None else value


def _from_floats(values: NDArray[np.float64], analog: int) -> Table:
    missing = np.isnan(values[:, 2 : 2 + analog])
    raw = _narrowed(np.where(missing, 0, values[:, 2 : 2 + analog]))
    states = values[:, 2 + analog :] == 1
    return Table(values[:, 0].astype(np.int64), values[:, 1].copy(), raw, missing, states)


def _narrowed(counts: NDArray[Any]) -> NDArray[Any]:
    """Return counts as int32 where they are whole and fit, and otherwise as float64."""
    fits = counts.min(initial=0) >= -(2**31) and counts.max(initial=0) < 2**31
    if fits and (counts.dtype.kind == "i" or (counts == np.rint(counts)).all()):
        return counts.astype(np.int32)
    return counts.astype(np.float64)
