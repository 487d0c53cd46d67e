"""The part of ASN.1's Basic Encoding Rules that IEC 61850 puts on the process bus."""

from collections.abc import Iterator
from typing import NamedTuple


class MalformedError(Exception):
    """A frame does not keep to its protocol."""


class Element(NamedTuple):
    """A tag, and where its value lies."""

    tag: int
    start: int
    end: int


def elements(data: bytes, start: int, end: int) -> Iterator[Element]:
    """Yield the elements that fill `data[start:end]`. Long lengths are taken for any size."""
    while start < end:
        if start + 2 > end:
            raise MalformedError("an element is cut short")
        tag, length = data[start], data[start + 1]
        start += 2
        if length & 0x80:
            width = length & 0x7F
            if not 1 <= width <= 4:
                raise MalformedError("an indefinite or absurd length")
            length = int.from_bytes(data[start : start + width])
            start += width
        if start + length > end:
            raise MalformedError("an element runs past its container")
        yield Element(tag, start, start + length)
        start += length


def pdu_of(payload: bytes) -> Element:
    """Return the PDU of an SV or GOOSE frame. APPID, Length and two reserved words precede it."""
    length = int.from_bytes(payload[2:4])
    if not 10 <= length <= len(payload):
        raise MalformedError("the Length field does not fit the frame")
    return next(elements(payload, 8, length))


def encode(tag: int, value: bytes) -> bytes:
    if len(value) < 0x80:
        return bytes([tag, len(value)]) + value
    length = len(value).to_bytes((len(value).bit_length() + 7) // 8)
    return bytes([tag, 0x80 | len(length)]) + length + value
