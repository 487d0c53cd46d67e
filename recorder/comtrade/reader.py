"""`read`: any revision, type and packaging as a `Record`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg.layout import lay_out
from recorder.comtrade.cfg.read import parse_cfg
from recorder.comtrade.container import cff
from recorder.comtrade.container.parts import Part, Parts, find
from recorder.comtrade.dat.ascii_read import mark_missing, read_ascii
from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.dat.binary_read import read_binary
from recorder.comtrade.dat.table import Table, extremes
from recorder.comtrade.dat.timebase import time_rows
from recorder.comtrade.errors import ComtradeError, Log, listed
from recorder.comtrade.model import Config, DataType
from recorder.comtrade.record import Record
from recorder.comtrade.text import decode, split_lines


def read(path: str | os.PathLike[str]) -> Record:
    """Read a CFF, or the record that a CFG, DAT, INF or HDR belongs to.

    A ZIP file stands for the one record in it; `events.ctz/fault.cfg` names one of several.
    """
    with failures_of(Path(path)):
        return read_parts(find(Path(path)))


@contextmanager
def failures_of(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a `ComtradeError` that names it."""
    try:
        yield
    except OSError as error:
        raise ComtradeError(error.strerror or str(error), Path(error.filename or path)) from error
    except MemoryError as error:
        raise ComtradeError("the record does not fit this machine's memory", path) from error
    except ComtradeError as error:
        if error.file is None:
            raise ComtradeError(error.cause, path, error.line) from error
        raise


def read_parts(parts: Parts) -> Record:
    logs = {path: Log(path) for path in dict.fromkeys(p.path for p in parts.sections.values())}
    texts = {
        name: _text(name, part, logs[part.path])
        for name, part in parts.sections.items()
        if name != "DAT"
    }
    cfg = parts.sections["CFG"]
    config = parse_cfg(lay_out(texts["CFG"], cfg.first_line), logs[cfg.path])
    log = logs[parts.sections.get("DAT", cfg).path]
    dat = data_part(parts, config, log)
    if config.data_type is DataType.ASCII:
        table = read_ascii(dat, config, log)
        mark_missing(table, config, log)
    else:
        table = read_binary(dat, config, log)
    if not len(table):
        raise ComtradeError("there is not one whole sample in the data", dat.path)
    timing = time_rows(table, config, log)
    _check_range(table, config, log)
    return Record(
        config=replace(config, rates=timing.rates),
        raw=table.raw,
        missing=table.missing,
        status=table.status,
        times_ns=timing.times_ns,
        stamps_ns=timing.stamps_ns,
        inf=_tidy(texts.get("INF", "")),
        hdr=_tidy(texts.get("HDR", "")),
        warnings=tuple(warning for log in logs.values() for warning in log.warnings()),
    )


def _text(name: str, part: Part, log: Log) -> str:
    decoded = decode(part.text_bytes())
    if decoded.guessed:
        log.warn(
            None, f"the {name} is not UTF-8; its names are read as {decoded.encoding}, a guess"
        )
    return decoded.text


def _tidy(text: str) -> str:
    """Return text with plain line ends, and without the padding at its end."""
    text = text.rstrip("\x1a\0 \t\r\n")
    return "".join(f"{line}\n" for line in split_lines(text))


def data_part(parts: Parts, config: Config, log: Log) -> Part:
    """Return the data: in a CFF, past its byte count if that is too low."""
    dat, frame, cfg = parts.sections.get("DAT"), parts.frame, parts.sections["CFG"].path
    if dat is None:
        lacking = "it has no DAT section" if frame else f"there is no {cfg.stem}.dat beside it"
        raise ComtradeError(f"{lacking}, so there are no samples", cfg)
    if frame is None:
        return dat
    names = [separator.section for separator in frame.separators]
    if len(set(names)) < len(names):
        again = next(s for n, s in enumerate(frame.separators) if s.section in names[:n])
        if again.section in ("CFG", "DAT"):
            log.fail(again.line, f"a second {again.section} section; a CFF holds one record")
        log.warn(again.line, f"a second {again.section} section; ignored")
    separator = frame.separators[names.index("DAT")]
    is_text = config.data_type is DataType.ASCII
    if separator.data_type is None or (separator.data_type == "ASCII") != is_text:
        log.warn(separator.line, f"the separator does not say {config.data_type}; the CFG decides")
    trailer = frame.trailer
    if trailer and trailer.read(0, 1 << 16).strip(cff.END_OF_FILE + b"\r\n\0"):
        log.warn(separator.line, "more data follows the bytes that the separator counts; read on")
        return replace(dat, size=dat.size + trailer.size)
    if separator.byte_count is not None and trailer is None:
        log.warn(separator.line, f"{separator.byte_count} bytes are declared; {dat.size} are there")
    return dat


def outside_range(table: Table, config: Config) -> NDArray[np.bool_]:
    """Tell for each channel whether it has a count beyond its `min` and `max`."""
    low, high = extremes(table.raw, table.missing)
    limits = np.array([(c.min, c.max) for c in config.analog], np.float64).reshape(-1, 2)
    # The 13 characters of a limit hold only 7 digits of a real number.
    slack = np.abs(limits) * (1e-6 if table.raw.dtype.kind == "f" else 0)
    return (low < limits[:, 0] - slack[:, 0]) | (high > limits[:, 1] + slack[:, 1])


def _check_range(table: Table, config: Config, log: Log) -> None:
    beyond = [config.analog[n].name for n in np.flatnonzero(outside_range(table, config))]
    if beyond:
        log.warn(None, f"counts lie outside the declared min and max of {listed(beyond)}; kept")
    marker = MISSING.get(config.data_type)
    if marker is None or not table.missing.any():
        return
    if config.data_type is DataType.FLOAT32:
        if not np.isfinite(table.raw[table.missing]).all():
            log.warn(None, "some values are NaN or infinite; taken as missing")
        return
    gapped = [config.analog[n] for n in np.flatnonzero(table.missing.any(axis=0))]
    if railed := [channel.name for channel in gapped if channel.min == marker]:
        log.warn(
            None, f"{marker} is taken as missing in {listed(railed)}, but may be a clipped peak"
        )
