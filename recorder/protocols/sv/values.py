"""The types of number in a sampled-value dataset, and their conversion."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from recorder.protocols.net.packed import Bytes

Format = Literal[
    "int8", "int16", "int24", "int32", "int64",
    "uint8", "uint16", "uint24", "uint32", "uint64",
    "float32", "float64",
]  # fmt: skip
QUALITY_BYTES = 4


def width(name: str) -> int:
    """Return the bytes that a value takes."""
    return int(name.lstrip("uintfloa")) // 8


def row_bytes(formats: Sequence[str], with_quality: bool) -> int:
    return sum(map(width, formats)) + QUALITY_BYTES * with_quality * len(formats)


def fit_int32(formats: Sequence[str]) -> bool:
    return all(name == "int32" or width(name) < 4 for name in formats)


def widened(data: Bytes, formats: Sequence[str], with_quality: bool) -> Bytes:
    """Return rows of values as they would be sent in INT32, or else in FLOAT32."""
    per_value = 2 if with_quality else 1
    words = np.empty((len(data), len(formats) * per_value), ">i4" if fit_int32(formats) else ">f4")
    as_bytes, at = words.view(np.uint8), 0
    for n, name in enumerate(formats):
        size = width(name)
        padded = np.zeros((len(data), 8), np.uint8)
        padded[:, :size] = data[:, at : at + size]
        with np.errstate(all="ignore"):  # what is too large becomes infinite, and so missing
            if name.startswith("float"):
                words[:, n * per_value] = padded.view(f">f{size}")[:, 0]
            else:
                words[:, n * per_value] = padded.view(f">{name[0]}8")[:, 0] >> 64 - 8 * size
        at += size
        if with_quality:
            as_bytes[:, 8 * n + 4 : 8 * n + 8] = data[:, at : at + QUALITY_BYTES]
            at += QUALITY_BYTES
    return as_bytes
