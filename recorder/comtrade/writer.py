"""`write`: a `Record` as files that conform, whatever state its source was in."""

import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg import stamps
from recorder.comtrade.cfg.layout import generation
from recorder.comtrade.cfg.write import format_cfg, one_line
from recorder.comtrade.container import cff
from recorder.comtrade.container.output import Progress, no_progress, save, save_sections
from recorder.comtrade.dat.ascii_read import OLD_MARKERS
from recorder.comtrade.dat.ascii_write import format_rows
from recorder.comtrade.dat.binary import MISSING, pack_status, row_dtype
from recorder.comtrade.dat.binary_read import row_size
from recorder.comtrade.dat.table import extremes, row_blocks
from recorder.comtrade.dat.timebase import stamp_unit_ns
from recorder.comtrade.errors import ComtradeError, listed
from recorder.comtrade.model import AnalogChannel, DataType, Rate
from recorder.comtrade.reader import failures_of
from recorder.comtrade.record import Record
from recorder.comtrade.text import CONTROL_CODES, split_lines

#: The largest count of each type, by revision. The value below its negative marks a gap.
COUNT_LIMITS: dict[int, dict[DataType, float]] = {
    1999: {DataType.ASCII: 99998, DataType.BINARY: 2**15 - 1},
    2013: {
        DataType.ASCII: 3.402823e38,
        DataType.BINARY: 2**15 - 1,
        DataType.BINARY32: 2**31 - 1,
        DataType.FLOAT32: float(np.finfo(np.float32).max),
    },
}
_MAX_STAMP = 0xFFFFFFFE
_MAX_RATES = 999
_YEARS_1900_TO_9999 = range(-2208988800 * stamps.SECOND, 253402300799 * stamps.SECOND)


def write(record: Record, path: str | os.PathLike[str]) -> list[Path]:
    """Write a `.cff`, or a `.cfg` and the files beside it, in place of any that exist.

    Counts are written untouched, in the record's own data type. Returns the files written.
    """
    path = Path(path)
    with failures_of(path):
        return write_conformed(conform(record, path), path)


def conform(record: Record, path: Path) -> Record:
    """Return the record as it will stand in the file, with a warning for each fact that changed."""
    if path.suffix.lower() not in (".cff", ".cfg"):
        raise ComtradeError("the name must end in .cff or .cfg")
    config, notes = record.config, []
    check_writable(record)
    old = generation(config.revision) < 2013 and path.suffix.lower() == ".cfg"
    revision = 1999 if old and config.data_type in COUNT_LIMITS[1999] else 2013
    if revision == 1999 and unfit_channels(record, 1999):
        revision = 2013
    if unfit := unfit_channels(record, revision):
        raise ComtradeError(
            f"{config.data_type} cannot hold the counts of {listed(unfit)}; "
            "choose another data_type, or scale them with a and b"
        )
    if config.trigger_ns < config.start_ns - stamps.SECOND * (config.leapsec == 1):
        notes.append("the trigger time was before the first sample; it is now that of the first")
        config = replace(config, trigger_ns=config.start_ns)
    zones = [stamps.offset_minutes(code) for code in (config.time_code, config.local_code)]
    time_code, local_code = (None if z is None else stamps.format_time_code(z) for z in zones)
    if revision == 2013 and time_code is None:
        notes.append(
            "the time zone is unknown: written as UTC, with tmq_code F for unreliable time"
        )
        config = replace(config, tmq_code=0xF)
    fine = config.nanosecond_stamps or config.start_ns % 1000 or config.trigger_ns % 1000
    width = 128 if revision == 2013 else 64
    config = replace(
        config,
        revision=revision,
        analog=tuple(replace(c, name=c.name[:width]) for c in _with_ranges(record, revision)),
        status=tuple(replace(c, name=c.name[:width]) for c in config.status),
        rates=config.rates if len(config.rates) <= _MAX_RATES else (Rate(0, len(record)),),
        nanosecond_stamps=revision == 2013 and bool(fine),
        time_code=time_code,
        local_code=local_code,
    )
    stamps_ns = record.stamps_ns
    if stamps_ns is not None and (np.diff(stamps_ns, prepend=0) < 0).any():
        notes.append("the time stamps ran backwards; they now follow the sample rate")
        stamps_ns = None
    record = replace(record, config=config, stamps_ns=stamps_ns)
    config = replace(config, timemult=_timemult(record, notes))
    return replace(record, config=config, warnings=(*record.warnings, *notes))


def write_conformed(record: Record, path: Path, progress: Progress = no_progress) -> list[Path]:
    """Write what `conform` returned."""
    config = record.config
    cfg = format_cfg(config).encode()
    inf, hdr = _text_section(record.inf), _text_section(record.hdr)
    rows = _rows(record, progress)
    is_text = config.data_type is DataType.ASCII
    if path.suffix.lower() == ".cff":
        head = cff.format_head(cfg, inf, hdr, None if is_text else len(record) * row_size(config))
        return save(path, {path: chain([head], rows, [cff.END_OF_FILE])})
    sections: dict[str, Iterable[bytes]] = {
        "CFG": [cfg],
        "DAT": chain(rows, [cff.END_OF_FILE * is_text]),
        **{name: [text] for name, text in (("INF", inf), ("HDR", hdr)) if text},
    }
    return save_sections(path, sections)


def check_writable(record: Record) -> None:
    """Refuse a record that no file can describe."""
    config = record.config
    if not len(record) or not (config.analog or config.status):
        raise ComtradeError("a record needs at least one channel and one sample")
    for c in config.analog:
        numbers = (c.a, c.b, c.skew_us, c.min, c.max, c.primary, c.secondary)
        if not all(map(math.isfinite, numbers)) or min(c.primary, c.secondary) <= 0:
            raise ComtradeError(f"channel {listed([c.name])} has an impossible factor or ratio")
    if not 0 <= config.frequency_hz < math.inf:
        raise ComtradeError("the line frequency must be a positive number, or 0 for unknown")
    if any(int(time) not in _YEARS_1900_TO_9999 for time in (config.start_ns, config.trigger_ns)):
        raise ComtradeError("the start and the trigger must lie in the years 1900 to 9999")
    if record.times_ns[0] or (np.diff(record.times_ns) < 0).any():
        raise ComtradeError("times_ns must start at 0 and never fall")


def unfit_channels(record: Record, revision: int) -> list[str]:
    """Return the channels whose counts the data type cannot hold as they are."""
    data_type = record.config.data_type
    low, high = extremes(record.raw, record.missing)
    bad = np.fmax(-low, high) > COUNT_LIMITS[revision][data_type]
    if record.raw.dtype.kind == "f":
        bad |= (np.isnan(record.raw) & ~record.missing).any(axis=0)
        if data_type is not DataType.FLOAT32 and (data_type, revision) != (DataType.ASCII, 2013):
            bad |= ((record.raw != np.rint(record.raw)) & ~record.missing).any(axis=0)
    return [record.config.analog[n].name for n in np.flatnonzero(bad)]


def _with_ranges(record: Record, revision: int) -> Iterator[AnalogChannel]:
    """Yield the channels with a `min` and `max` that cover the data and lie within the type."""
    limit = COUNT_LIMITS[revision][record.config.data_type]
    lows, highs = extremes(record.raw, record.missing)
    for channel, least, most in zip(record.config.analog, lows, highs, strict=True):
        declared = np.clip([channel.min, channel.max], -limit, limit)
        low, high = np.nanmin([*declared, least]), np.nanmax([*declared, most])
        if record.raw.dtype.kind != "f" or revision < 2013:
            low, high = np.floor(low), np.ceil(high)
        yield replace(channel, min=float(low), max=float(high))


def _stamps_ns(record: Record) -> NDArray[np.int64]:
    return record.times_ns if record.stamps_ns is None else record.stamps_ns


def _timemult(record: Record, notes: list[str]) -> float:
    """Return 1 where that serves, and otherwise a factor that keeps the stamps within 32 bits."""
    times = _stamps_ns(record)
    base = 1 if record.config.nanosecond_stamps else 1000
    unit: int = next(10**n for n in range(19) if int(times[-1]) <= _MAX_STAMP * 10**n)
    if record.config.rates[0].hz and record.stamps_ns is None:
        return max(unit, base) / base
    grain = int(np.gcd.reduce(times)) or base
    for exact in (base, grain):
        if grain % exact == 0 and int(times[-1]) <= _MAX_STAMP * exact:
            return exact / base
    notes.append(f"time stamps are rounded to {unit} ns, to fit 32 bits")
    return unit / base


def _text_section(text: str) -> bytes:
    lines = split_lines(CONTROL_CODES.sub("", text).rstrip())
    encoded = (line.encode(errors="replace") for line in lines)
    safe = (one_line(x.decode()).encode() if cff.SEPARATOR.match(x) else x for x in encoded)
    return b"".join(line + b"\r\n" for line in safe)


def _rows(record: Record, progress: Progress) -> Iterator[bytes]:
    config = record.config
    times, unit = _stamps_ns(record), stamp_unit_ns(config)
    for rows in row_blocks(len(record), 2 + len(config.analog) + len(config.status)):
        yield _block(record, rows, np.rint(times[rows] / unit).astype(np.int64))
        progress(rows.stop / len(record))


def _block(record: Record, rows: slice, ticks: NDArray[np.int64]) -> bytes:
    numbers = np.arange(rows.start + 1, rows.stop + 1, dtype=np.int64)
    config, missing, status = record.config, record.missing[rows], record.status[rows]
    raw = np.where(missing, 0, record.raw[rows])
    if config.data_type is DataType.ASCII:
        if config.revision < 2013:
            raw = np.where(missing, OLD_MARKERS[0], raw.astype(np.int64))
            missing = np.zeros_like(missing)
        elif np.abs(raw.astype(np.float64)).max(initial=0) >= 10**12:
            raw = raw.astype(np.float64)
        return format_rows(numbers, ticks, raw, missing, status)
    block = np.empty(len(raw), row_dtype(config.data_type, raw.shape[1], status.shape[1]))
    block["number"], block["stamp"], block["analog"] = numbers, ticks, raw
    block["analog"][missing] = MISSING[config.data_type]
    pack_status(block, status)
    return block.tobytes()
