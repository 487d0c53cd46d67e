"""Frames and captures built one at a time with `struct`, sharing no code with the recorder."""

import struct
from dataclasses import dataclass, field

import numpy as np

SECOND = 10**9
T0 = 1_700_000_000  # 2023-11-14T22:13:20Z


def tlv(tag, value, long=False):
    if len(value) < 128 and not long:
        return bytes([tag, len(value)]) + value
    if len(value) < 256 and not long:
        return bytes([tag, 0x81, len(value)]) + value
    return bytes([tag, 0x82]) + struct.pack(">H", len(value)) + value


@dataclass
class Unit:
    """A merging unit. Change its attributes between frames to have it misbehave."""

    sv_id: str = "MU01"
    rate: int = 4000
    asdus: int = 1
    appid: int = 0x4000
    synch: int | None = 2
    conf_rev: int = 1
    simulated: bool = False
    long: bool = False
    dat_set: str | None = None
    smp_rate: int | None = None
    smp_mod: int | None = None
    dated: bool = False
    tags: bytes = b""
    trailer: bytes = b""
    quality: dict = field(default_factory=dict)  # sample number: its quality words

    def asdu(self, count, data, time_ns=0):
        def item(tag, value):
            return b"" if value is None else tlv(tag, value, self.long)

        def number(form, value):
            return None if value is None else struct.pack(form, value)

        utc = ((time_ns << 24) // SECOND << 8 | 0x98).to_bytes(8) if self.dated else None
        return item(
            0x30,
            item(0x80, self.sv_id.encode())
            + item(0x81, self.dat_set and self.dat_set.encode())
            + item(0x82, number(">H", count))
            + item(0x83, number(">I", self.conf_rev))
            + item(0x84, utc)
            + item(0x85, number("B", self.synch))
            + item(0x86, number(">H", self.smp_rate))
            + item(0x87, data)
            + item(0x88, number(">H", self.smp_mod)),
        )

    def frame(self, asdus):
        body = tlv(0x80, bytes([len(asdus)]), self.long) + tlv(0xA2, b"".join(asdus), self.long)
        pdu = tlv(0x60, body, self.long)
        head = struct.pack(">5H", 0x88BA, self.appid, 8 + len(pdu), self.simulated << 15, 0)
        return bytes.fromhex("010ccd040001 020000000001") + self.tags + head + pdu + self.trailer

    def send(self, values, first=0, delay_ns=500_000, second=T0, modulus=None):
        """Return (arrival, frame) pairs for rows of counts, the first being sample `first`."""
        packets = []
        for row in range(0, len(values) - self.asdus + 1, self.asdus):
            asdus = []
            for n in range(row, row + self.asdus):
                pairs = np.zeros((values.shape[1], 2), ">i4")
                pairs[:, 0], pairs[:, 1] = values[n], self.quality.get(first + n, 0)
                time_ns = second * SECOND + (first + n) * SECOND // self.rate
                count = (first + n) % (modulus or self.rate)
                asdus.append(self.asdu(count, pairs.tobytes(), time_ns))
            packets.append((time_ns + delay_ns, self.frame(asdus)))
        return packets


VLAN = bytes.fromhex("8100 8064")
HSR = bytes.fromhex("892f 0076 1234")
PRP = bytes.fromhex("1234 a076 88fb")


def three_phase(seconds, rate=4000, hertz=50, amps=100, faults=()):
    """Return 9-2LE counts. Each fault is (start, end, amps) on phase A. IN numbers the samples."""
    t = np.arange(round(seconds * rate)) / rate
    wave = 2**0.5 * np.sin(2 * np.pi * (hertz * t[:, None] - np.arange(3) / 3))
    currents = amps * wave
    for start, end, fault_amps in faults:
        during = slice(round(start * rate), round(end * rate))
        currents[during, 0] = fault_amps * wave[during, 0]
    table = np.column_stack([currents * 1000, np.arange(len(t)), wave * 6_350_000, 0 * t])
    return np.rint(table).astype(np.int32)


def first_rms_above(counts, per_cycle, threshold):
    """Return the first sample whose last cycle has an RMS above the threshold, the slow way."""
    squares = np.asarray(counts, float) ** 2
    means = np.convolve(squares, np.ones(per_cycle) / per_cycle, "valid")
    return int(np.argmax(np.sqrt(means) > threshold)) + per_cycle - 1


def merged(*streams):
    return sorted((packet for stream in streams for packet in stream), key=lambda each: each[0])


def pcap(packets, order="<", nano=True, link_type=1):
    magic, unit = (0xA1B23C4D, 1) if nano else (0xA1B2C3D4, 1000)
    parts = [struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link_type)]
    for time_ns, frame in packets:
        head = (time_ns // SECOND, time_ns % SECOND // unit, len(frame), len(frame))
        parts.append(struct.pack(order + "4I", *head) + frame)
    return b"".join(parts)


def pcapng_block(kind, body, order="<"):
    body += bytes(-len(body) % 4)
    size = struct.pack(order + "I", len(body) + 12)
    return struct.pack(order + "I", kind) + size + body + size


def pcapng(packets, order="<"):
    """Alternate between an interface that counts nanoseconds and one that counts microseconds."""
    nanoseconds = struct.pack(order + "HHB3xHH", 9, 1, 9, 0, 0)
    parts = [
        pcapng_block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1), order),
        pcapng_block(1, struct.pack(order + "HHI", 1, 0, 65535) + nanoseconds, order),
        pcapng_block(1, struct.pack(order + "HHI", 1, 0, 65535), order),
    ]
    for n, (time_ns, frame) in enumerate(packets):
        ticks = time_ns // 1000 if n % 2 else time_ns
        head = struct.pack(order + "5I", n % 2, ticks >> 32, ticks % 2**32, len(frame), len(frame))
        parts.append(pcapng_block(6, head + frame, order))
        if n % 7 == 3:
            parts.append(pcapng_block(5, bytes(12), order))  # interface statistics
    return b"".join(parts)
