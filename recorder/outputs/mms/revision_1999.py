"""A stored record's sections in COMTRADE 1999, whose binary data has 16 bits a sample.

Counts that fit stay as they are. The others are spread over the 16 bits, as in Annex E of
C37.111-2013: x' = (x - zero) / step, a' = a * step, b' = b + a * zero. The CFG gives `a` and `b` a
fixed width, so that a listing knows every size without reading any data.
"""

import errno
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.cfg.layout import lay_out
from recorder.comtrade.cfg.read import parse_cfg
from recorder.comtrade.cfg.write import format_cfg
from recorder.comtrade.dat.binary import MISSING, row_dtype
from recorder.comtrade.errors import ComtradeError, Log
from recorder.comtrade.model import DataType, clock_fields
from recorder.dsp.arrays import Floats
from recorder.outputs.mms.sections import Sections

_LIMIT = 2**15 - 1
_NAME_WIDTH, _FACTOR_WIDTH = 64, 23
_BLOCK_BYTES = 2**20


class Sections1999(Sections):
    def __init__(self, root: Path, name: str) -> None:
        super().__init__(root, name)
        try:
            text = self._texts["cfg"].decode(errors="replace")
            self._config = config = parse_cfg(lay_out(text, 1), Log(root / name))
            counts = len(config.analog), len(config.status)
            self._stored_row = row_dtype(config.data_type, *counts)
        except (ComtradeError, KeyError):
            self.close()
            raise FileNotFoundError(errno.ENOENT, "its CFG is damaged") from None
        self._row = row_dtype(DataType.BINARY, *counts)
        self._rows = self._data_bytes // self._stored_row.itemsize
        clock = ", ".join(f"{key} {value}" for key, value in clock_fields(config).items())
        note = f"Converted to revision 1999, with 16 bits a sample. The original has {clock}.\r\n"
        self._texts["hdr"] += note.encode()

    def size(self, extension: str) -> int:
        if extension == "cfg":
            ones = np.ones(len(self._config.analog))
            return len(self._cfg(ones, 0 * ones))
        return self._rows * self._row.itemsize if extension == "dat" else super().size(extension)

    def read(self, extension: str, start: int, count: int) -> bytes:
        if extension == "cfg":
            return self._cfg(*self._scales)[start : start + count]
        if extension != "dat":
            return super().read(extension, start, count)
        first, skip = divmod(start, self._row.itemsize)
        stored = self._stored(first, (skip + count) // self._row.itemsize + 1)
        rows, (step, zero) = np.empty(len(stored), self._row), self._scales
        for field in ("number", "stamp", "status"):
            rows[field] = stored[field]
        counts = np.clip(np.rint((self._counts(stored) - zero) / step), -_LIMIT, _LIMIT)
        rows["analog"] = np.nan_to_num(counts, nan=MISSING[DataType.BINARY])
        return rows.tobytes()[skip : skip + count]

    def _stored(self, first: int, count: int) -> NDArray[Any]:
        size = self._stored_row.itemsize
        count = max(0, min(count, self._rows - first))
        return np.frombuffer(super().read("dat", first * size, count * size), self._stored_row)

    def _counts(self, stored: NDArray[Any]) -> Floats:
        """Return the analog counts, with NaN for those that are missing."""
        counts: Floats = stored["analog"].astype(np.float64)
        counts[(counts == MISSING[self._config.data_type]) | np.isinf(counts)] = np.nan
        return counts

    @cached_property
    def _scales(self) -> tuple[Floats, Floats]:
        """Each channel's step and zero. This reads all the data, a block at a time."""
        low = high = np.full(len(self._config.analog), np.nan)
        per_block = _BLOCK_BYTES // self._stored_row.itemsize + 1
        for first in range(0, self._rows, per_block):
            counts = self._counts(self._stored(first, per_block))
            low, high = np.fmin(low, np.fmin.reduce(counts)), np.fmax(high, np.fmax.reduce(counts))
        low, high = np.nan_to_num(low), np.nan_to_num(high)
        step, zero = (high - low) / (2 * _LIMIT), (high + low) / 2
        if self._config.data_type is DataType.FLOAT32:
            return np.where(step > 0, step, 1), zero
        fits = np.maximum(-low, high) <= _LIMIT
        return np.maximum(step, 1), np.where(fits, 0, np.where(step <= 1, np.rint(zero), zero))

    def _cfg(self, steps: Floats, zeros: Floats) -> bytes:
        config = self._config
        old = replace(
            config,
            revision=1999,
            data_type=DataType.BINARY,
            analog=tuple(
                replace(c, name=c.name[:_NAME_WIDTH], min=-_LIMIT, max=_LIMIT)
                for c in config.analog
            ),
            status=tuple(replace(c, name=c.name[:_NAME_WIDTH]) for c in config.status),
            nanosecond_stamps=False,
            timemult=config.timemult / (1000 if config.nanosecond_stamps else 1),
        )
        lines = format_cfg(old).split("\r\n")
        for n, channel in enumerate(config.analog):
            fields = lines[2 + n].split(",")
            fields[5:7] = map(_factor, (channel.a * steps[n], channel.b + channel.a * zeros[n]))
            lines[2 + n] = ",".join(fields)
        return "\r\n".join(lines).encode()


def _factor(value: float) -> str:
    texts = (f"{value:.{digits}E}" for digits in (17, 16, 15))
    return next(text for text in texts if len(text) == _FACTOR_WIDTH)
