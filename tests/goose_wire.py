"""GOOSE frames built with `struct`, sharing no code with the recorder."""

import struct
from dataclasses import dataclass, field

from tests.wire import SECOND, T0, tlv

REFERENCE = "IED1LD0/LLN0$GO$gcb1"
MS = 10**6


class Bits(str):
    """A bit string, first bit first."""


class Unsigned(int):
    pass


class Raw(bytes):
    """A value that is encoded already."""


OPEN, CLOSED, MOVING, BAD = map(Bits, ("01", "10", "00", "11"))
GOOD, INVALID, QUESTIONABLE = (Bits(validity + "0" * 11) for validity in ("00", "01", "11"))
TEST = Bits("0" * 11 + "10")


def integer(number):
    return number.to_bytes((number + (number < 0)).bit_length() // 8 + 1, signed=True)


def utc(time_ns, quality=0x0A):
    return ((time_ns << 24) // SECOND << 8 | quality).to_bytes(8)


STAMP = Raw(tlv(0x91, utc(T0 * SECOND)))


def data(value):
    """A tuple is a structure, and a list an array."""
    match value:
        case Raw():
            return value
        case Bits():
            unused = -len(value) % 8
            body = int(value + "0" * unused, 2).to_bytes((len(value) + 7) // 8)
            return tlv(0x84, bytes([unused]) + body)
        case bool():
            return tlv(0x83, b"\xff" if value else b"\0")
        case int():
            return tlv(0x86 if isinstance(value, Unsigned) else 0x85, integer(value))
        case float():
            return tlv(0x87, b"\x08" + struct.pack(">f", value))
        case str():
            return tlv(0x8A, value.encode())
    return tlv(0xA1 if isinstance(value, list) else 0xA2, b"".join(map(data, value)))


def at(seconds):
    return T0 * SECOND + round(seconds * SECOND)


@dataclass
class Relay:
    """A publisher. Change its attributes between states to have it misbehave."""

    reference: str = REFERENCE
    appid: int = 1
    address: int = 2
    conf_rev: int = 1
    st_num: int = 0
    first_sq_num: int = 0
    simulation: bool = False
    reserved: int = 0
    nds_com: bool = False
    time_quality: int = 0x0A
    clock_error_ns: int = 0
    delay_ns: int = 2 * MS
    longest_ms: int = 500
    tags: bytes = b""
    trailer: bytes = b""
    packets: list = field(default_factory=list)

    def frame(self, values, time_ns=T0 * SECOND, sq_num=0, time_to_live_ms=2000):
        fields = [
            self.reference.encode(),
            integer(time_to_live_ms),
            b"IED1LD0/LLN0$DS1",
            b"TRIP",
            utc(time_ns + self.clock_error_ns, self.time_quality),
            integer(self.st_num),
            integer(sq_num),
            bytes([self.simulation]),
            integer(self.conf_rev),
            bytes([self.nds_com]),
            integer(len(values)),
        ]
        body = b"".join(tlv(0x80 + n, each) for n, each in enumerate(fields))
        pdu = tlv(0x61, body + tlv(0xAB, b"".join(map(data, values))))
        head = struct.pack(">5H", 0x88B8, self.appid, 8 + len(pdu), self.reserved, 0)
        link = bytes.fromhex("010ccd010001 0200000000") + bytes([self.address])
        return link + self.tags + head + pdu + self.trailer

    def hold(self, start, end, *values):
        """Send a new state at `start` seconds after T0, and repeat it ever slower until `end`."""
        self.st_num = self.st_num % (2**32 - 1) + 1
        time_ns, sq_num, wait_ms = at(start), self.first_sq_num, 4
        while time_ns < at(end):
            frame = self.frame(values, at(start), sq_num, 2 * wait_ms)
            self.packets.append((time_ns + self.delay_ns, frame))
            time_ns, sq_num = time_ns + wait_ms * MS, sq_num % (2**32 - 1) + 1
            wait_ms = min(2 * wait_ms, self.longest_ms)
        return self


def source(**more):
    return {"type": "goose", "interface": "eth1", "gocb_ref": REFERENCE, **more}
