"""Scans of the Linux Industrial I/O buffer: how a sample is stored, and where in a scan it lies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TYPE = re.compile(r"([bl])e:([suf])(\d{1,2})/(\d{1,2})(?:X(\d{1,3}))?(?:>>(\d{1,2}))?", re.I)


@dataclass(frozen=True)
class ScanType:
    """`bits` of value, `shift` bits up in a word of `storage` bits, `repeat` times in a row."""

    kind: str  # "s" signed, "u" unsigned, "f" floating point
    bits: int
    storage: int
    shift: int = 0
    repeat: int = 1
    big_endian: bool = False

    @property
    def limits(self) -> tuple[int, int] | None:
        """The lowest and highest count; None for floating point."""
        if self.kind == "f":
            return None
        low = -(1 << self.bits - 1) if self.kind == "s" else 0
        return low, low + (1 << self.bits) - 1

    def decode(self, stored: NDArray[np.uint8]) -> NDArray[Any]:
        """Turn a table of bytes into one of values. The unused bits of a word may hold anything."""
        size, order = self.storage // 8, ">" if self.big_endian else "<"
        if size == 3:
            triples = stored.reshape(len(stored), stored.shape[1] // 3, 3)
            padding = ((0, 0), (0, 0), (1, 0) if self.big_endian else (0, 1))
            stored, size = np.pad(triples, padding).reshape(len(stored), 4 * triples.shape[1]), 4
        if self.kind == "f":
            return np.ascontiguousarray(stored).view(f"{order}f{size}").astype(f"f{size}")
        words = np.ascontiguousarray(stored).view(f"{order}u{size}").astype(f"u{size}")
        # Up against the top of the word and down again: that both masks and extends the sign.
        words <<= 8 * size - self.bits - self.shift
        values = words.view(f"i{size}") if self.kind == "s" else words
        values >>= 8 * size - self.bits
        return values


def parse_type(text: str) -> ScanType:
    """Read a `_type` attribute, such as `le:s12/16>>4`."""
    if match := _TYPE.fullmatch(text.strip()):
        bits, storage, repeat, shift = (int(n or 0) for n in match.group(3, 4, 5, 6))
        kind = match[2].lower()
        fits = storage in (8, 16, 24, 32, 64) and 0 < bits <= storage - shift
        if fits and (kind != "f" or (bits == storage and bits in (16, 32, 64))):
            return ScanType(kind, bits, storage, shift, repeat or 1, match[1].lower() == "b")
    raise ValueError(f'"{text.strip()[:64]}" is not a known type of scan element')


class ScanLayout:
    """A scan of these elements, which are in the order of their indices."""

    def __init__(self, types: Sequence[ScanType]) -> None:
        self.types = tuple(types)
        self.offsets: list[int] = []
        # The kernel aligns by size, so it gives a repeated element room for a power of two.
        sizes = [t.storage // 8 << (t.repeat - 1).bit_length() for t in types]
        end = 0
        for size in sizes:
            self.offsets.append(end + -end % size)
            end = self.offsets[-1] + size
        self.size = end + -end % max(sizes)

    def decode(self, scans: NDArray[np.uint8]) -> list[NDArray[Any]]:
        """Take a row of bytes for each scan. Return each element, with a column for each repeat."""
        return [
            each.decode(scans[:, offset : offset + each.storage // 8 * each.repeat])
            for each, offset in zip(self.types, self.offsets, strict=True)
        ]
