"""Rows of an ASCII DAT (C37.111-2013, 8.4)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_FIELD_WIDTH = 13


def format_rows(
    numbers: NDArray[np.int64],
    stamps: NDArray[np.int64],
    raw: NDArray[Any],
    null: NDArray[np.bool_],
    status: NDArray[np.bool_],
) -> bytes:
    """Return the rows with CR/LF line ends. Where `null` is set, the field is left empty."""
    rows = len(numbers)
    counts = _integer_cells(raw) if raw.dtype.kind != "f" else _real_cells(raw)
    counts[null, 1:] = 0
    states = np.full((*status.shape, 2), ord(","), np.uint8)
    states[..., 1] = status + ord("0")
    # Every field has a cell of fixed width, filled up with zero bytes that are dropped at the end.
    text = np.hstack(
        [
            _integer_cells(np.column_stack([numbers, stamps])).reshape(rows, -1)[:, 1:],
            counts.reshape(rows, -1),
            states.reshape(rows, -1),
            np.tile(np.frombuffer(b"\r\n", np.uint8), (rows, 1)),
        ]
    )
    return text.tobytes().translate(None, b"\0")


def _integer_cells(values: NDArray[Any]) -> NDArray[np.uint8]:
    left = np.abs(values.astype(np.int64))
    width = len(str(left.max(initial=0)))
    cells = np.empty((*values.shape, 2 + width), np.uint8)
    cells[..., 0] = ord(",")
    cells[..., 1] = (values < 0) * ord("-")
    for place in range(1, width + 1):
        higher = left // 10
        cells[..., -place] = (left - 10 * higher + ord("0")) * ((left > 0) | (place == 1))
        left = higher
    return cells


def _real_cells(values: NDArray[Any]) -> NDArray[np.uint8]:
    texts = np.array([f",{_real(value)}" for value in values.ravel().tolist()], "S14")
    return texts.view(np.uint8).reshape(*values.shape, 1 + _FIELD_WIDTH)


def _real(value: float) -> str:
    """Return as many digits as the field can hold."""
    texts = (f"{value:.{digits}G}" for digits in range(_FIELD_WIDTH, 0, -1))
    return next(text for text in texts if len(text) <= _FIELD_WIDTH)
