"""The body of a PQDIF record: a tree of tagged collections, scalars and vectors.

No link is followed before it is checked, and vectors are views of the body, never copies.
"""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from recorder.comtrade.cfg.stamps import SECOND
from recorder.comtrade.errors import ComtradeError
from recorder.comtrade.text import decode
from recorder.pqdif import limits
from recorder.pqdif.ids import Tag

BOOL1, BOOL2, BOOL4, CHAR1, CHAR2 = 1, 2, 3, 10, 11
INT2, INT4, UINT4, REAL4, REAL8, STAMP, GUID = 21, 22, 32, 40, 41, 50, 60
DTYPES: dict[int, np.dtype[Any]] = {
    **{BOOL1: np.dtype("u1"), BOOL2: np.dtype("<u2"), BOOL4: np.dtype("<u4")},
    **{CHAR1: np.dtype("u1"), CHAR2: np.dtype("<u2")},
    **{20: np.dtype("i1"), INT2: np.dtype("<i2"), INT4: np.dtype("<i4")},
    **{30: np.dtype("u1"), 31: np.dtype("<u2"), UINT4: np.dtype("<u4")},
    **{REAL4: np.dtype("<f4"), REAL8: np.dtype("<f8"), 42: np.dtype("<c8"), 43: np.dtype("<c16")},
    STAMP: np.dtype([("day", "<u4"), ("second", "<f8")]),
    GUID: np.dtype("V16"),
}
_COLLECTION, _SCALAR, _VECTOR = 1, 2, 3
_COUNT = struct.Struct("<i")
_ENTRY = struct.Struct("<16sBBBxii")
_EMBEDDED_AT, _EMBEDDED_BYTES = 20, 8

# Days are said to count from 1900, but day 0 is 1899-12-30, as in a spreadsheet.
_DAY_OF_1970 = 25569
_DAY_NS = 86400 * SECOND
_YEAR_9999 = 2_958_000


class Value(NamedTuple):
    """A scalar, as an array of one, or a vector."""

    physical_type: int
    array: NDArray[Any]
    is_vector: bool = True


Member = tuple[bytes, "Value | Collection"]


@dataclass(frozen=True)
class Collection:
    """A list of tagged elements. A getter gives the first with a tag; None if of another kind."""

    members: list[Member]

    @cached_property
    def _values(self) -> dict[bytes, Value]:
        return {t: v for t, v in reversed(self.members) if isinstance(v, Value)}

    def value(self, tag: Tag) -> Value | None:
        return self._values.get(tag.value)

    def children(self, tag: Tag) -> list["Collection"]:
        return [v for t, v in self.members if t == tag and isinstance(v, Collection)]

    def listed(self, outer: Tag, inner: Tag) -> list["Collection"]:
        """Return the entries of a list such as the channel definitions."""
        return [entry for found in self.children(outer)[:1] for entry in found.children(inner)]

    def number(self, tag: Tag) -> float | None:
        value = self.value(tag)
        if value is None or not len(value.array) or value.array.dtype.kind not in "iufc":
            return None
        return float(value.array[0].real)

    def finite(self, tag: Tag) -> float | None:
        number = self.number(tag)
        return number if number is not None and math.isfinite(number) else None

    def whole(self, tag: Tag) -> int | None:
        number = self.finite(tag)
        return None if number is None else int(number)

    def guid(self, tag: Tag) -> bytes | None:
        value = self.value(tag)
        if value is None or value.physical_type != GUID:
            return None
        return value.array[:1].tobytes() or None

    def stamp_ns(self, tag: Tag) -> int | None:
        value = self.value(tag)
        if value is None or value.physical_type != STAMP or not len(value.array):
            return None
        return stamp_ns(*value.array[0].item())

    def text(self, tag: Tag, limit: int = limits.MAX_NAME) -> str:
        value = self.value(tag)
        if value is None or value.physical_type not in (CHAR1, CHAR2):
            return ""
        data = value.array[:limit].tobytes()
        if value.physical_type == CHAR2:
            return data.decode("utf-16-le", "replace").partition("\0")[0]
        return decode(data.partition(b"\0")[0]).text


def stamp_ns(day: int, second: float) -> int | None:
    """Return nanoseconds since 1970, or None for a stamp that is unset or no date."""
    if not (2 <= day < _YEAR_9999 and 0 <= second < 1e7):
        return None
    return (day - _DAY_OF_1970) * _DAY_NS + round(second * SECOND)


def scalar(physical_type: int, value: float | bytes | tuple[int, float]) -> Value:
    return Value(physical_type, np.array([value], DTYPES[physical_type]), is_vector=False)


def vector(physical_type: int, values: ArrayLike) -> Value:
    return Value(physical_type, np.asarray(values).astype(DTYPES[physical_type]))


def string(text: str) -> Value:
    data = text.replace("\0", " ").encode(errors="replace") + b"\0"
    return Value(CHAR1, np.frombuffer(data, np.uint8))


def stamp(time_ns: int) -> Value:
    days, rest_ns = divmod(time_ns, _DAY_NS)
    if not 2 <= days + _DAY_OF_1970 < _YEAR_9999:
        raise ComtradeError("PQDIF has no times outside the years 1900 to 9998")
    return scalar(STAMP, (days + _DAY_OF_1970, rest_ns / SECOND))


def collection(*members: tuple[bytes, "Value | Collection | None"]) -> Collection:
    """Return a collection of the members that are not None."""
    return Collection([(tag, member) for tag, member in members if member is not None])


class Parser:
    """Parses the record bodies of one file, and counts them against that file's limits."""

    def __init__(self) -> None:
        self._in_file = limits.Budget(limits.MAX_FILE_ELEMENTS, "elements in a file")
        self._body = b""
        self._entries = 0

    def parse(self, body: bytes) -> Collection:
        self._body, self._entries = body, 0
        return self._collection(0, ())

    def _collection(self, at: int, above: tuple[int, ...]) -> Collection:
        if at in above:
            raise ComtradeError(f"its links form a loop at offset {at}")
        if len(above) >= limits.MAX_DEPTH:
            raise ComtradeError(f"its collections nest deeper than the limit of {limits.MAX_DEPTH}")
        count = self._count(at, _ENTRY.size)
        self._entries += count
        if self._entries * _ENTRY.size > len(self._body):
            raise ComtradeError("its links lead to the same elements again and again")
        if self._entries > limits.MAX_RECORD_ELEMENTS:
            raise ComtradeError(f"it has more than {limits.MAX_RECORD_ELEMENTS:,} elements")
        self._in_file.spend(count)
        members: list[Member] = []
        for entry in range(at + _COUNT.size, at + _COUNT.size + count * _ENTRY.size, _ENTRY.size):
            tag, kind, physical_type, embedded, link, size = _ENTRY.unpack_from(self._body, entry)
            dtype = DTYPES.get(physical_type)
            if tag == Tag.BLANK or (kind == _VECTOR and link == size == 0):
                continue
            if kind == _COLLECTION:
                members.append((tag, self._collection(link, (*above, at))))
            elif kind in (_SCALAR, _VECTOR) and dtype is not None:
                if kind == _VECTOR:
                    items, link = self._count(link, dtype.itemsize), link + _COUNT.size
                elif embedded and dtype.itemsize <= _EMBEDDED_BYTES:
                    items, link = 1, entry + _EMBEDDED_AT
                else:
                    items = 1
                    self._check(link, dtype.itemsize)
                array = np.frombuffer(self._body, dtype, items, link)
                members.append((tag, Value(physical_type, array, kind == _VECTOR)))
        return Collection(members)

    def _count(self, at: int, item_bytes: int) -> int:
        self._check(at, _COUNT.size)
        count: int = _COUNT.unpack_from(self._body, at)[0]
        self._check(at + _COUNT.size, count * item_bytes)
        return count

    def _check(self, at: int, size: int) -> None:
        if at < 0 or size < 0 or at + size > len(self._body):
            raise ComtradeError(
                f"an element of {size} bytes at offset {at} lies outside the record's "
                f"{len(self._body)} bytes"
            )


def serialize(root: Collection) -> bytes:
    """Return a record's body."""
    body = bytearray()
    _emit(root, body)
    return bytes(body)


def _emit(parent: Collection, body: bytearray) -> None:
    first = len(body) + _COUNT.size
    body += _COUNT.pack(len(parent.members)) + bytes(_ENTRY.size * len(parent.members))
    for n, (tag, member) in enumerate(parent.members):
        entry, link = first + n * _ENTRY.size, len(body)
        if isinstance(member, Collection):
            _emit(member, body)
            size = _COUNT.size + _ENTRY.size * len(member.members)
            _ENTRY.pack_into(body, entry, tag, _COLLECTION, 0, 0, link, size)
            continue
        physical_type, array, is_vector = member
        if link + array.nbytes > limits.MAX_RECORD_BYTES:
            raise ComtradeError(
                f"too large: the limit for an observation is {limits.MAX_RECORD_BYTES >> 20} MiB. "
                "Lower the rate with --rate, or leave channels out with --map"
            )
        # Readers differ on embedded 8-byte values, and all agree on shorter ones.
        if not is_vector and array.itemsize < _EMBEDDED_BYTES:
            _ENTRY.pack_into(body, entry, tag, _SCALAR, physical_type, 1, 0, 0)
            body[entry + _EMBEDDED_AT : entry + _EMBEDDED_AT + array.itemsize] = array.tobytes()
            continue
        body += _COUNT.pack(len(array)) * is_vector + array.tobytes() + bytes(-array.nbytes % 4)
        kind = _VECTOR if is_vector else _SCALAR
        _ENTRY.pack_into(body, entry, tag, kind, physical_type, 0, link, len(body) - link)
