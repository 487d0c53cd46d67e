"""IEC 61850-8-1 GOOSE messages. A publisher sends a few a second, so each is parsed plainly."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from recorder.core import MILLISECOND, SECOND
from recorder.protocols.net.ber import MalformedError, elements, pdu_of
from recorder.protocols.net.ethernet import Frames
from recorder.protocols.sv.frame import SIMULATED

GOOSE_ETHERTYPE = 0x88B8
DEEPEST_NESTING = 16

#: What a value is to a recorder. Time stamps and strings are `other`.
Kind = Literal["boolean", "position", "quality", "number", "other"]

_PDU, _ALL_DATA = 0x61, 0xAB
_GOCB_REF, _TIME_TO_LIVE, _DAT_SET, _GO_ID, _T, _ST_NUM, _SQ_NUM = range(0x80, 0x87)
_SIMULATION, _CONF_REV, _NDS_COM = range(0x87, 0x8A)
_REQUIRED = {_GOCB_REF, _TIME_TO_LIVE, _T, _ST_NUM, _SQ_NUM, _ALL_DATA}
_ARRAY, _STRUCTURE = 0xA1, 0xA2
_BOOLEAN, _BIT_STRING, _INTEGER, _UNSIGNED, _FLOAT = range(0x83, 0x88)
_KIND_OF_BITS: dict[int, Kind] = {2: "position", 13: "quality", 14: "quality"}
_FLOATS = {5: ">xf", 9: ">xd"}  # after a byte that gives the exponent's width
_CLOCK_FAILURE, _NOT_SYNCHRONISED, _ACCURACY = 0x40, 0x20, 0x1F
_MOST_CACHED = 4096


class Value(NamedTuple):
    """One value of a dataset. `path` counts from 1, through the structures that hold it.

    A position is 0 intermediate, 1 open, 2 closed or 3 bad. A quality has the bits of the
    sampled-value quality word.
    """

    path: tuple[int, ...]
    kind: Kind
    value: float


class UtcTime(NamedTuple):
    unix_ns: int
    quality: int

    @property
    def synchronised(self) -> bool:
        return not self.quality & (_CLOCK_FAILURE | _NOT_SYNCHRONISED)

    @property
    def error_ns(self) -> int | None:
        """The accuracy that is claimed. 31 means none is, and so in practice does 0."""
        bits = self.quality & _ACCURACY
        return -(-SECOND >> bits) if 1 <= bits <= 24 else None


@dataclass(frozen=True, slots=True)
class Message:
    arrival_ns: int
    appid: int
    gocb_ref: str
    dat_set: str
    go_id: str
    time_to_live_ns: int
    t: UtcTime
    st_num: int
    sq_num: int
    #: Either mark: the PDU's, which edition 1 calls `test`, or the bit in Reserved1.
    simulated: bool
    conf_rev: int
    nds_com: bool
    values: tuple[Value, ...]
    #: The source address as a number; 0 where the link is not Ethernet.
    sender: int = 0


class GooseDecoder:
    """Decodes batches of frames, and counts those that it cannot use."""

    def __init__(self) -> None:
        self.malformed = 0
        #: What was wrong with the last of them.
        self.fault = ""
        self._values: dict[bytes, tuple[Value, ...]] = {}  # most messages repeat the last

    def decode(self, frames: Frames) -> list[Message]:
        frames = frames[np.flatnonzero(frames.ethertype == GOOSE_ETHERTYPE)]
        messages = []
        places = frames.start, frames.end, frames.arrival_ns, frames.sender
        for start, end, arrival_ns, sender in zip(*(each.tolist() for each in places), strict=True):
            try:
                messages.append(self.parse(frames.buffer[start:end].tobytes(), arrival_ns, sender))
            except MalformedError as error:
                self.malformed += 1
                self.fault = str(error)
        return messages

    def parse(self, payload: bytes, arrival_ns: int, sender: int = 0) -> Message:
        """Parse what follows the EtherType."""
        pdu = pdu_of(payload)
        fields = {tag: payload[a:b] for tag, a, b in elements(payload, pdu.start, pdu.end)}
        if pdu.tag != _PDU or not fields.keys() >= _REQUIRED or len(fields[_T]) != 8:
            raise MalformedError("not a whole goosePdu")
        if (data := fields[_ALL_DATA]) not in self._values:
            if len(self._values) >= _MOST_CACHED:
                self._values.clear()
            self._values[data] = tuple(_values(data, 0, len(data), ()))
        marked = int.from_bytes(payload[4:6]) & SIMULATED
        return Message(
            arrival_ns,
            int.from_bytes(payload[:2]),
            _text(fields[_GOCB_REF]),
            _text(fields.get(_DAT_SET, b"")),
            _text(fields.get(_GO_ID, b"")),
            _counter(fields[_TIME_TO_LIVE]) * MILLISECOND,
            _utc_time(fields[_T]),
            _counter(fields[_ST_NUM]),
            _counter(fields[_SQ_NUM]),
            bool(marked) or any(fields.get(_SIMULATION, b"")),
            _counter(fields.get(_CONF_REV, b"\0")),
            any(fields.get(_NDS_COM, b"")),
            self._values[data],
            sender,
        )


def _text(content: bytes) -> str:
    return content.decode("utf-8", "replace").rstrip("\0 ")


def _counter(content: bytes) -> int:
    """Read it as unsigned: some publishers leave out the zero that BER puts before a top bit."""
    if not content or (number := int.from_bytes(content)) >= 2**32:
        raise MalformedError("a counter is empty, or wider than 32 bits")
    return number


def _utc_time(content: bytes) -> UtcTime:
    # To the microsecond, since a fraction in 2^-24 s can only come near the instant of a sample.
    microseconds = (int.from_bytes(content[:7]) * 10**6 + 2**23) >> 24
    return UtcTime(microseconds * 1000, content[7])


def _values(data: bytes, start: int, end: int, path: tuple[int, ...]) -> Iterator[Value]:
    if len(path) >= DEEPEST_NESTING:
        raise MalformedError("structures are nested too deep")
    for n, (tag, first, stop) in enumerate(elements(data, start, end), 1):
        if tag in (_ARRAY, _STRUCTURE):
            yield from _values(data, first, stop, (*path, n))
        else:
            yield Value((*path, n), *_simple(tag, data[first:stop]))


def _simple(tag: int, content: bytes) -> tuple[Kind, float]:
    size = len(content)
    if tag == _BOOLEAN and size:
        return "boolean", any(content)
    if tag in (_INTEGER, _UNSIGNED) and 1 <= size <= 9:
        return "number", int.from_bytes(content, signed=tag == _INTEGER)
    if tag == _FLOAT and size in _FLOATS:
        return "number", struct.unpack(_FLOATS[size], content)[0]
    if tag == _BIT_STRING and size and content[0] <= min(7, 8 * (size - 1)):
        return _bits(int.from_bytes(content[1:]) >> content[0], 8 * (size - 1) - content[0])
    if _BOOLEAN <= tag <= _FLOAT:
        raise MalformedError(f"a value of type {tag:#x} has the wrong width")
    return "other", 0


def _bits(bits: int, count: int) -> tuple[Kind, float]:
    kind = _KIND_OF_BITS.get(count, "number" if count <= 32 else "other")
    if kind == "quality":
        # The bits run from the top down, but the two of validity are a number as they stand.
        return kind, int(f"{bits:0{count}b}"[::-1], 2) & ~3 | bits >> count - 2
    return kind, 0 if kind == "other" else bits
