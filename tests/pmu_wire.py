"""C37.118 frames and their packets, built one at a time with `struct` and no recorder code."""

import cmath
import math
import struct
from dataclasses import dataclass, field
from fractions import Fraction
from ipaddress import ip_address

import numpy as np

from tests.wire import SECOND, T0

MISSING_FLOAT = float(np.finfo(np.float32).min)
FLOAT_POLAR = 0xF
PENDING, OCCURRED, DELETED = 0x10, 0x20, 0x40
NEW_YEAR_2017 = 1_483_228_800


def _crc_of_byte(byte):
    crc = byte << 8
    for _ in range(8):
        crc = (crc << 1 ^ 0x1021 if crc & 0x8000 else crc << 1) & 0xFFFF
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def frame(sync, idcode, body, soc=T0, fracsec=0):
    data = struct.pack(">BBHHII", 0xAA, sync, len(body) + 16, idcode, soc, fracsec) + body
    crc = 0xFFFF
    for byte in data:
        crc = (crc << 8 & 0xFFFF) ^ _CRC_TABLE[crc >> 8 ^ byte]
    return data + crc.to_bytes(2)


@dataclass
class Reading:
    """What one station measures. Phasors are (magnitude, degrees); absent ones repeat the last."""

    phasors: tuple = ((63_500, 0),)
    hz: float = 50.0
    rocof: float = 0.0
    analogs: tuple = ()
    digital: int = 0
    stat: int = 0


@dataclass
class Station:
    name: str = "Yard"
    idcode: int = 1
    form: int = FLOAT_POLAR
    phasors: tuple = ("VA", "VB", "IA")
    analogs: tuple = ("count",)
    digitals: tuple = ("trip", "closed")
    nominal: int = 50
    #: Volts or amperes a count, and the like for analogs.
    scale: float = 4.0
    analog_scale: int = 3
    turn_rad: float = 0.0
    change_count: int = 0

    def described(self, cfg):
        def name(text):
            text = text if isinstance(text, bytes) else text.encode()
            return bytes([len(text)]) + text if cfg == 3 else text.ljust(16)

        words = -(-len(self.digitals) // 16)
        spare = [f"spare{n}" for n in range(len(self.digitals), 16 * words)]
        parts = [name(self.name), struct.pack(">H", self.idcode), bytes(16 if cfg == 3 else 0)]
        parts.append(struct.pack(">4H", self.form, len(self.phasors), len(self.analogs), words))
        parts += map(name, (*self.phasors, *self.analogs, *self.digitals, *spare))
        for n, phasor in enumerate(self.phasors):
            current = phasor[:1] == "I"
            if cfg == 3:
                kind = current << 3 | 4 + n % 3
                parts.append(struct.pack(">HBBff", 0, kind, 0, self.scale, self.turn_rad))
            else:
                parts.append(struct.pack(">I", current << 24 | round(self.scale * 1e5)))
        factor = (">ff", self.analog_scale, 0) if cfg == 3 else (">I", self.analog_scale % 2**24)
        parts += [struct.pack(*factor)] * len(self.analogs)
        valid = 2 ** len(self.digitals) - 1
        parts += [struct.pack(">HH", 0b10, valid >> 16 * n & 0xFFFF) for n in range(words)]
        parts.append(struct.pack(">3fc2i", 50, 14, 200, b"P", 0, 0) if cfg == 3 else b"")
        return b"".join(parts) + struct.pack(">HH", self.nominal == 50, self.change_count)

    def measured(self, reading):
        parts = [struct.pack(">H", reading.stat)]
        for n in range(len(self.phasors)):
            size, degrees = reading.phasors[min(n, len(reading.phasors) - 1)]
            value = cmath.rect(size, math.radians(degrees))
            angle = math.remainder(math.radians(degrees), math.tau)
            if self.form & 2:
                pair = (size, angle) if self.form & 1 else (value.real, value.imag)
                parts.append(struct.pack(">ff", *pair))
            elif self.form & 1:
                parts.append(struct.pack(">Hh", round(size / self.scale), round(angle * 1e4)))
            else:
                value /= self.scale
                parts.append(struct.pack(">hh", round(value.real), round(value.imag)))
        if self.form & 8:
            parts.append(struct.pack(">ff", reading.hz, reading.rocof))
        else:
            deviation = round((reading.hz - self.nominal) * 1000)
            parts.append(struct.pack(">hh", deviation, round(reading.rocof * 100)))
        analogs = [*reading.analogs, *[0] * len(self.analogs)][: len(self.analogs)]
        parts += [struct.pack(">f" if self.form & 4 else ">h", each) for each in analogs]
        words = range(-(-len(self.digitals) // 16))
        parts += [struct.pack(">H", reading.digital >> 16 * n & 0xFFFF) for n in words]
        return b"".join(parts)


@dataclass
class Pmu:
    """A stream. `rate` is DATA_RATE: frames a second, or if negative, seconds a frame."""

    idcode: int = 7
    rate: int = 50
    stations: list = field(default_factory=lambda: [Station()])
    time_base: int = 1_000_000
    second: int = T0

    def _described(self, cfg):
        stations = b"".join(station.described(cfg) for station in self.stations)
        head = struct.pack(">IH", self.time_base, len(self.stations))
        return head + stations + struct.pack(">h", self.rate)

    def cfg2(self):
        return frame(0x31, self.idcode, self._described(2))

    def cfg3(self, fragments=1):
        """Return a list of frames."""
        body = self._described(3)
        size = -(-len(body) // fragments)
        numbers = [0] if fragments == 1 else [*range(1, fragments), 0xFFFF]
        return [
            frame(0x52, self.idcode, number.to_bytes(2) + body[n * size : (n + 1) * size])
            for n, number in enumerate(numbers)
        ]

    def seconds(self, n):
        return Fraction(n, self.rate) if self.rate > 0 else Fraction(n * -self.rate)

    def data(self, n, *readings, flags=0, shift=0):
        """Return frame number `n`, stamped `shift` seconds off. Its analog is `n`, unless given."""
        readings = [*readings, *[Reading()] * len(self.stations)]
        body = b"".join(
            station.measured(Reading(**vars(reading) | {"analogs": reading.analogs or (n,)}))
            for station, reading in zip(self.stations, readings, strict=False)
        )
        ticks = round((self.seconds(n) + Fraction(shift)) * self.time_base)
        soc, fraction = divmod(ticks, self.time_base)
        return frame(0x01, self.idcode, body, self.second + soc, flags << 24 | fraction)

    def send(self, count, reading=lambda n: Reading(), delay_s=0.02, host="192.0.2.10"):
        """Return packets by UDP: the CFG-2, and then `count` data frames."""
        frames = [self.data(n, reading(n)) for n in range(count)]
        return self.packets([self.cfg2(), *frames], delay_s, host, first=-1)

    def packets(self, frames, delay_s=0.02, host="192.0.2.10", first=0):
        """Return frames as UDP packets that come at the stream's pace. None is a lost one."""
        start_ns = self.second * SECOND + round(delay_s * SECOND)
        return [
            (start_ns + int(self.seconds(max(n, 0)) * SECOND), ip(17, udp(each), host))
            for n, each in enumerate(frames, first)
            if each is not None
        ]

    def across_leap(self, style, flagged=True):
        """Return the frames of 3 s before a leap second at `second`, and of 4 s from it on."""
        frames = []
        for n in range(-3 * self.rate, 4 * self.rate):
            elapsed = n // self.rate
            shift = {
                "c37.118": -(elapsed >= 1),
                "ntp": -(elapsed >= 0),
                "deleted": int(elapsed >= -1),
            }[style]
            after = elapsed >= (-1 if style == "deleted" else 1)
            flags = (OCCURRED if after else PENDING) | (DELETED if style == "deleted" else 0)
            frames.append(self.data(n, flags=flags * flagged, shift=shift))
        return frames


def udp(payload, ports=(4713, 50000)):
    return struct.pack(">4H", *ports, 8 + len(payload), 0) + payload


def tcp(payload, sequence, flags=0x18, ports=(4712, 50000)):
    return struct.pack(">HHIIBB3H", *ports, sequence % 2**32, 1, 0x50, flags, 65535, 0, 0) + payload


def ip(protocol, payload, host="192.0.2.10", offset=0, more=False, name=1):
    """Return an Ethernet frame, padded as on the wire. `offset` and `more` make it a fragment."""
    source = ip_address(host).packed
    if len(source) == 4:
        head = (0x45, 0, 20 + len(payload), name, more << 13 | offset // 8, 64, protocol, 0)
        packet = b"\x08\x00" + struct.pack(">BBHHHBBH", *head) + source + bytes([192, 0, 2, 1])
    else:
        if offset or more:
            payload, protocol = struct.pack(">BxHI", protocol, offset | more, name) + payload, 44
        head = struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64)
        packet = b"\x86\xdd" + head + source + ip_address("2001:db8::1").packed
    return (bytes.fromhex("020000000002 020000000001") + packet + payload).ljust(60, b"\0")


def segments(data, size, sequence=1000, host="192.0.2.10"):
    """Return a stream of bytes as TCP packets of a size."""
    starts = range(0, len(data), size)
    return [ip(6, tcp(data[at : at + size], sequence + at), host) for at in starts]


def paced(packets, step_ns=1_000_000):
    return [(T0 * SECOND + n * step_ns, packet) for n, packet in enumerate(packets)]
