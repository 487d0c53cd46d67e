"""The rows of a DAT as arrays, before the CFG's rates and factors give them meaning."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Rows handled at a time, as a number of values: small enough to stay in the processor's cache.
BLOCK_VALUES = 1 << 16

# numpy is slow along a short last axis, so this many rows are laid side by side as one.
_FOLD = 64


@dataclass(frozen=True)
class Table:
    """`stamps` is NaN where a row has none. Only ASCII data has `lines`."""

    numbers: NDArray[Any]
    stamps: NDArray[np.float64]
    raw: NDArray[Any]
    missing: NDArray[np.bool_]
    status: NDArray[np.bool_]
    lines: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def line(self, row: int) -> int | None:
        return None if self.lines is None else int(self.lines[row])

    def head(self, rows: int) -> "Table":
        return Table(*(None if a is None else a[:rows] for a in vars(self).values()))  # type: ignore[arg-type]


def row_blocks(rows: int, columns: int) -> Iterator[slice]:
    step = max(1, BLOCK_VALUES // max(1, columns))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def scale(raw: NDArray[Any], a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return `a * raw + b`, with one `a` and `b` to a column."""
    values = np.empty(raw.shape)
    most = min(len(raw), BLOCK_VALUES // max(1, raw.shape[1]) + 1)
    factors, offsets = np.tile(a, (most, 1)), np.tile(b, (most, 1))
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in row_blocks(*raw.shape):
            block = values[rows]
            block[:] = raw[rows]
            block *= factors[: len(block)]
            block += offsets[: len(block)]
    return values


def extremes(
    raw: NDArray[Any], missing: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the least and greatest count of each column; NaN for one with no data."""
    if not raw.size:
        return np.full(raw.shape[1], np.nan), np.full(raw.shape[1], np.nan)
    if not missing.any():
        return _reduce(np.minimum, raw), _reduce(np.maximum, raw)
    low, high = np.full((2, raw.shape[1]), np.nan)
    for rows in row_blocks(*raw.shape):
        block = np.where(missing[rows], np.nan, raw[rows])
        low, high = np.fmin(low, _reduce(np.fmin, block)), np.fmax(high, _reduce(np.fmax, block))
    return low, high


def _reduce(pick: np.ufunc, values: NDArray[Any]) -> NDArray[np.float64]:
    whole = len(values) // _FOLD * _FOLD
    if whole:
        folded = pick.reduce(values[:whole].reshape(whole // _FOLD, -1)).reshape(_FOLD, -1)
        values = np.concatenate([folded, values[whole:]])
    return np.asarray(pick.reduce(values), np.float64)
