"""Array operations on records that lie one after another in a buffer."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Ints = NDArray[np.int64]

_SEARCHED = 2**17
#: Numpy counts overlapping windows in full, so on 32 bits a few megabytes of them pass this.
_LARGEST_ARRAY = sys.maxsize


def highest(numbers: NDArray[Any]) -> int:
    """Return `numbers.max()`, in a fifth of the time that it takes for a thousand."""
    return int(numbers.item(numbers.argmax()))


def lowest(numbers: NDArray[Any]) -> int:
    return int(numbers.item(numbers.argmin()))


def first_true(marks: NDArray[np.bool_]) -> int:
    """Return the place of the first mark, or their number if none is set."""
    return at if len(marks) and marks[at := int(marks.argmax())] else len(marks)


def differences(numbers: Ints, before: int) -> Ints:
    """Return `np.diff(numbers, prepend=before)`, in a fifth of the time."""
    found = numbers.copy()
    found[1:] -= numbers[:-1]
    found[:1] -= before
    return found


def grouped(keys: NDArray[Any], places: Ints) -> tuple[Ints, list[int]]:
    """Sort rising places by their unsigned keys. Return them, and the bounds of each key's run."""
    if len(keys) == 0 or lowest(keys) == (top := highest(keys)):
        return places, [0, len(keys)][: len(keys) + 1]
    # Sorting keys with their places in their low bits takes a third of the time of `argsort`.
    bits = int(places[-1]).bit_length()
    both: NDArray[Any] = keys.astype(np.uint32 if top.bit_length() + bits <= 32 else np.uint64)
    both <<= bits
    np.bitwise_or(both, places, out=both, dtype=both.dtype, casting="unsafe")
    both.sort()
    keys = both >> bits
    both &= (1 << bits) - 1
    cuts = (keys[1:] != keys[:-1]).nonzero()[0] + 1
    return both.astype(np.int64), [0, *cuts.tolist(), len(keys)]


def gather(buffer: Bytes, offsets: Ints, size: int) -> Bytes:
    """Return a table with one row for each offset: the `size` bytes that start there."""
    if len(offsets) == 0 or size == 0:
        return np.empty((len(offsets), size), np.uint8)
    count, most = len(buffer) - size + 1, _LARGEST_ARRAY // size
    if count <= most:
        windows = np.ndarray((count,), f"V{size}", buffer, strides=(1,))
        return windows[offsets].view(np.uint8).reshape(-1, size)
    table = np.empty((len(offsets), size), np.uint8)
    for first in range(0, count, most):
        rows = ((offsets >= first) & (offsets < first + most)).nonzero()[0]
        table[rows] = gather(buffer[first : first + most + size - 1], offsets[rows] - first, size)
    return table


def padded(buffer: Bytes, offsets: Ints, size: int) -> Bytes:
    """Return what `gather` does, with zeros for any bytes past the end of the buffer."""
    last = len(buffer) - size
    if len(offsets) == 0 or highest(offsets) <= last:
        return gather(buffer, offsets, size)
    table, near = np.zeros((len(offsets), size), np.uint8), offsets > last
    table[~near] = gather(buffer, offsets[~near], size)
    for row in near.nonzero()[0].tolist():
        rest = buffer[offsets[row] :]
        table[row, : len(rest)] = rest
    return table


def read_at(buffer: Bytes, offsets: Ints, dtype: str) -> NDArray[Any]:
    """Return the number at each offset. An offset past the end gives the buffer's last number."""
    last = len(buffer) - np.dtype(dtype).itemsize
    if last < 0:
        return np.zeros(len(offsets), dtype)
    return np.ndarray((last + 1,), dtype, buffer, strides=(1,))[np.minimum(offsets, last)]


def search(size: int, marks: Callable[[int, int], NDArray[np.bool_]]) -> Ints:
    """Return the places below `size` that `marks` finds, asked a range at a time.

    The ranges are small enough to stay in the processor's cache from one operation to the next.
    """
    found = [
        marks(start, min(start + _SEARCHED, size)).nonzero()[0] + start
        for start in range(0, size, _SEARCHED)
    ]
    return np.concatenate([np.empty(0, np.int64), *found])


def find_pairs(buffer: Bytes, pair: bytes) -> Ints:
    """Return the places of two bytes. Numpy finds marks sooner if they are packed into bits."""
    if len(buffer) < 2:
        return np.empty(0, np.int64)
    same = np.packbits(buffer[:-1] == pair[0], bitorder="little")
    same &= np.packbits(buffer[1:] == pair[1], bitorder="little")
    eights = (same != 0).nonzero()[0]
    bits = np.unpackbits(same.take(eights), bitorder="little").view(bool).nonzero()[0]
    places: Ints = (eights << 3).take(bits >> 3) + (bits & 7)
    return places


def follow_chain(
    start: int, likely: Ints, successors: Ints, step: Callable[[int], int | None]
) -> tuple[Ints, int]:
    """Walk a chain of records, each of which tells where the next begins.

    `step` is the plain way: it gives the position after the record at a position, or None to stop
    there. `likely` are sorted guesses at where records begin, and `successors` what `step` would
    give for them. Wherever the guesses chain up they are taken in one stride, so wrong or missing
    guesses cost time but never change the result.

    Returns the position of each record, and the position at which the walk stopped.
    """
    ends = np.ones(len(likely), bool)
    np.not_equal(successors[:-1], likely[1:], out=ends[:-1])
    run_ends = ends.nonzero()[0]
    found: list[Ints] = [np.empty(0, np.int64)]
    position = start
    while True:
        first = int(likely.searchsorted(position))
        if first < len(likely) and likely[first] == position:
            last = int(run_ends[run_ends.searchsorted(first)])
            found.append(likely[first : last + 1])
            position = int(successors[last])
        elif (after := step(position)) is not None:
            found.append(np.array([position], np.int64))
            position = after
        else:
            return np.concatenate(found), position
