"""What CFG-2 and CFG-3 frames say: the stations of a stream, their channels, and the rate."""

import math
import struct
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from recorder.protocols.c37118.frames import CHK_BYTES, HEAD_BYTES, Kind, Run

#: A CFG-3 in fragments may add up to this much.
LARGEST_CONFIGURATION = 4 * 2**20

_LARGEST_FRAME = 65535
_WHOLE, _FIRST_FRAGMENT, _LAST_FRAGMENT = 0, 1, 0xFFFF
_COMPONENTS = {0: "Z", 1: "P", 2: "N", 4: "A", 5: "B", 6: "C"}


class ConfigurationError(Exception):
    """The frame's checksum is right, but it cannot describe a stream."""


@dataclass(frozen=True)
class Phasor:
    """`scale` and `offset_rad` are for integer counts. `phase` is empty unless a CFG-3 gives it."""

    name: str
    current: bool
    scale: float
    offset_rad: float = 0.0
    phase: str = ""


@dataclass(frozen=True)
class Analog:
    """An integer count `x` stands for `scale * x + offset`."""

    name: str
    scale: float
    offset: float = 0.0


@dataclass(frozen=True)
class Digital:
    name: str
    normal: int
    valid: bool


@dataclass(frozen=True)
class Station:
    """One PMU's block. It has sixteen `digitals` for each word."""

    name: str
    idcode: int
    format: int
    phasors: tuple[Phasor, ...]
    analogs: tuple[Analog, ...]
    digitals: tuple[Digital, ...]
    nominal_hz: int
    change_count: int

    @property
    def polar(self) -> bool:
        return bool(self.format & 1)

    @property
    def phasor_bytes(self) -> int:
        """The width of each of a phasor's two numbers: 2 for an integer, 4 for a float."""
        return 4 if self.format & 2 else 2

    @property
    def analog_bytes(self) -> int:
        return 4 if self.format & 4 else 2

    @property
    def frequency_bytes(self) -> int:
        return 4 if self.format & 8 else 2

    @property
    def data_bytes(self) -> int:
        phasors = 2 * self.phasor_bytes * len(self.phasors)
        analogs = self.analog_bytes * len(self.analogs)
        return 2 + phasors + 2 * self.frequency_bytes + analogs + len(self.digitals) // 8


@dataclass(frozen=True)
class Configuration:
    kind: int
    time_base: int
    rate_hz: Fraction
    stations: tuple[Station, ...]
    #: The size of each data frame.
    frame_bytes: int

    def outline(self) -> object:
        """Return what a CFG-2 and a CFG-3 of the same stream have in common."""
        stations = [(each.idcode, each.format, each.change_count) for each in self.stations]
        return self.time_base, self.rate_hz, self.frame_bytes, stations


class ConfigurationReader:
    """Takes the CFG-2 and CFG-3 frames of one stream, and joins fragments."""

    def __init__(self) -> None:
        self._joined = bytearray()
        self._fragments = 0

    def feed(self, frame: Run) -> Configuration | None:
        """Return the configuration that this frame completes, if it does."""
        body = frame.data[HEAD_BYTES:-CHK_BYTES]
        if frame.kind == Kind.CFG2:
            return _parse(Kind.CFG2, body)
        number, body = int.from_bytes(body[:2]), body[2:]
        if number == _WHOLE:
            return _parse(Kind.CFG3, body)
        if number == _FIRST_FRAGMENT:
            self._joined, self._fragments = bytearray(), 0
        had, self._fragments = self._fragments, 0
        if number != had + 1 and not (had and number == _LAST_FRAGMENT):
            raise ConfigurationError("a fragment of it is missing")
        self._joined += body
        if len(self._joined) > LARGEST_CONFIGURATION:
            raise ConfigurationError(f"it is over {LARGEST_CONFIGURATION >> 20} MiB")
        if number == _LAST_FRAGMENT:
            try:
                return _parse(Kind.CFG3, bytes(self._joined))
            except ConfigurationError as error:  # the last has no number to show a loss by
                raise ConfigurationError(f"{error}; a fragment of it may be missing") from None
        self._fragments = number
        return None


class _Fields:
    def __init__(self, body: bytes, kind: Kind) -> None:
        self._body, self._position = body, 0
        self.is_cfg3 = kind == Kind.CFG3

    @property
    def left(self) -> int:
        return len(self._body) - self._position

    def take(self, form: str) -> tuple[Any, ...]:
        size = struct.calcsize(f">{form}")
        if size > self.left:
            raise ConfigurationError("it ends before the channels that it counts")
        self._position += size
        return struct.unpack_from(f">{form}", self._body, self._position - size)

    def name(self) -> str:
        [length] = self.take("B") if self.is_cfg3 else [16]
        text: bytes = self.take(f"{length}s")[0].lstrip(b"\0").partition(b"\0")[0]
        try:
            return text.decode().strip()
        except UnicodeDecodeError:
            return text.decode("latin-1").strip()


def _parse(kind: Kind, body: bytes) -> Configuration:
    fields = _Fields(body, kind)
    time_base, count = fields.take("IH")
    stations = tuple(_station(fields) for _ in range(count))
    [rate] = fields.take("h")
    frame_bytes = HEAD_BYTES + sum(station.data_bytes for station in stations) + CHK_BYTES
    faults = {
        f"it has {fields.left} bytes more than its channels take": fields.left,
        "it lists no PMU": not stations,
        "its TIME_BASE is 0": time_base & 0xFFFFFF == 0,
        "its DATA_RATE is 0": rate == 0,
        "its channels do not fit in a data frame": frame_bytes > _LARGEST_FRAME,
    }
    if fault := next((text for text, found in faults.items() if found), None):
        raise ConfigurationError(fault)
    rate_hz = Fraction(rate) if rate > 0 else Fraction(1, -rate)
    return Configuration(kind, time_base & 0xFFFFFF, rate_hz, stations, frame_bytes)


def _station(fields: _Fields) -> Station:
    name = fields.name()
    idcode, form, phasor_count, analog_count, words = fields.take(
        "H16x4H" if fields.is_cfg3 else "5H"
    )
    phasor_names = [fields.name() for _ in range(phasor_count)]
    analog_names = [fields.name() for _ in range(analog_count)]
    digital_names = [fields.name() for _ in range(16 * words)]
    phasors = tuple(_phasor(fields, each) for each in phasor_names)
    analogs = tuple(_analog(fields, each) for each in analog_names)
    masks = [fields.take("HH") for _ in range(words)]
    digitals = tuple(
        Digital(each, masks[n // 16][0] >> n % 16 & 1, bool(masks[n // 16][1] >> n % 16 & 1))
        for n, each in enumerate(digital_names)
    )
    # A CFG-3 has the place, service class, window and group delay here.
    fnom, change_count = fields.take("21xHH" if fields.is_cfg3 else "HH")
    nominal_hz = 50 if fnom & 1 else 60
    return Station(name, idcode, form & 15, phasors, analogs, digitals, nominal_hz, change_count)


def _phasor(fields: _Fields, name: str) -> Phasor:
    if fields.is_cfg3:
        kind, scale, offset = fields.take("2xBxff")
        phase = _COMPONENTS.get(kind & 7, "")
        return Phasor(name, bool(kind & 8), _usable(scale, 1), _usable(offset, 0), phase)
    kind, scale = fields.take("B3s")
    return Phasor(name, kind == 1, _usable(int.from_bytes(scale) / 100_000, 1))


def _analog(fields: _Fields, name: str) -> Analog:
    if fields.is_cfg3:
        scale, offset = fields.take("ff")
        return Analog(name, _usable(scale, 1), _usable(offset, 0))
    return Analog(name, _usable(int.from_bytes(fields.take("x3s")[0], signed=True), 1))


def _usable(factor: float, otherwise: float) -> float:
    """Devices send 0 for a scale that they do not use, which would erase the channel."""
    return factor if factor and math.isfinite(factor) else otherwise
