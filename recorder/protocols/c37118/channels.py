"""The channels of a stream as C37.111-2013, Annex H lays them out, and where each lies in a frame.

Every phasor is a magnitude and an angle. One that comes in rectangular form also keeps the two
numbers that were sent, after all the other channels, so that the file holds them unaltered.
"""

import math
import re
from dataclasses import dataclass
from typing import Literal

from recorder.comtrade.cfg.write import field
from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.protocols.c37118.configuration import Configuration, Phasor, Station
from recorder.protocols.c37118.frames import HEAD_BYTES

TIME_QUALITY_AT = 10

Role = Literal["magnitude", "angle", "analog", "other"]

_TIME_BITS = "TQ_CNT0 TQ_CNT1 TQ_CNT2 TQ_CNT3 TQ_LSPND TQ_LSOCC TQ_LSDIR TQ_RSV"
_STAT_BITS = (
    "TRG1 TRG2 TRG3 TRG4 UNLK1 UNLK2 SEC1 SEC2 SEC3 SEC4 CFGCH PMUTR SORT SYNC PMUERR DTVLD"
)
_DEGREES_PER_RADIAN = 180 / math.pi
_RANGES = {"<f4": (-3.4e38, 3.4e38), "<i2": (-32768, 32767), "<u2": (0, 65535)}
# A CFG-2 does not give the phase. These names leave no doubt: VA, IBN, BUS1 VC, VALPM, I1WPM, V+.
_PHASE_IN_NAME = re.compile(r"(?<![A-Z])[VIU]_?(?:([ABC])(?:N|[A-Z]?PM)?|([012])[A-Z]?PM|([+-]))$")
_SEQUENCES = {"0": "Z", "1": "P", "2": "N", "+": "P", "-": "N"}
_UNKNOWN_PHASE = "X"


@dataclass(frozen=True)
class Number:
    """An analog channel and its place: `offset` in a frame, and `dtype` once its bytes are turned.

    A `rectangular` magnitude or angle is not in the frame, but made of the two numbers there.
    """

    channel: AnalogChannel
    station: int
    offset: int
    dtype: str
    role: Role
    rectangular: bool = False


class Channels:
    """`status_offsets` are those of the bytes whose bits, lowest first, are the status channels."""

    def __init__(self, configuration: Configuration, keep_rectangular: bool) -> None:
        self.numbers: list[Number] = []
        self.stat_offsets: list[int] = []
        self.stations: list[str] = []
        self._uses: dict[str, int] = {}
        self._as_sent: list[Number] = []
        self._digitals: list[StatusChannel] = []
        self._digital_offsets: list[int] = []
        offset = HEAD_BYTES
        for station in configuration.stations:
            self._add_station(station, offset)
            offset += station.data_bytes
        if keep_rectangular:
            self.numbers += self._as_sent
        names = [*_TIME_BITS.split(), *(f"RESV{n}" for n in range(1, 9))]
        # The annex prints T10 to T15, but `ph` holds two characters.
        time_bits = [StatusChannel(name, f"T{bit:X}") for bit, name in enumerate(names)]
        stat_bits = [
            StatusChannel(f"{station}_{name}", f"S{bit:X}")
            for station in self.stations
            for bit, name in enumerate(_STAT_BITS.split())
        ]
        self.status = (*time_bits, *stat_bits, *self._digitals)
        words = self.stat_offsets + self._digital_offsets
        self.status_offsets = [TIME_QUALITY_AT] * 2 + [at + n for at in words for n in (1, 0)]
        self.analog = tuple(number.channel for number in self.numbers)
        whole = all(each.dtype != "<f4" and not each.rectangular for each in self.numbers)
        self.data_type = DataType.BINARY32 if whole else DataType.FLOAT32

    def _add_station(self, station: Station, offset: int) -> None:
        self.stations.append(self._unique(_plain(station.name, 40) or f"PMU{station.idcode}"))
        self.stat_offsets.append(offset)
        offset += 2
        fixed = self._name("Frequency"), self._name("df/dt")
        for n, phasor in enumerate(station.phasors, 1):
            self._add_phasor(station, phasor, self._name(phasor.name, f"PHASOR{n}"), offset)
            offset += 2 * station.phasor_bytes
        width = station.frequency_bytes
        scales = [(0.001, station.nominal_hz), (0.01, 0)] if width == 2 else [(1, 0)] * 2
        for name, unit, phase, scale in zip(
            fixed, ("Hz", "Hz/s"), ("F", "df"), scales, strict=True
        ):
            channel = _channel(name, unit, phase, scale, width)
            self.numbers.append(self._number(channel, offset, width, "other"))
            offset += width
        width = station.analog_bytes
        for n, analog in enumerate(station.analogs, 1):
            name = self._name(analog.name, f"ANALOG{n}")
            factors = (analog.scale, analog.offset) if width == 2 else (1, 0)
            channel = _channel(name, "NONE", "", factors, width)
            self.numbers.append(self._number(channel, offset, width, "analog"))
            offset += width
        for n, digital in enumerate(station.digitals, 1):
            name = self._name(digital.name, f"DIGITAL{n}") + ("" if digital.valid else "(UNUSED)")
            self._digitals.append(StatusChannel(name, normal=digital.normal))
        self._digital_offsets += range(offset, offset + len(station.digitals) // 8, 2)

    def _add_phasor(self, station: Station, phasor: Phasor, name: str, offset: int) -> None:
        width, unit = station.phasor_bytes, "A" if phasor.current else "V"
        phase = phasor.phase or _phase_in(phasor.name)
        # The factors are for counts. Devices send them with floats too, which are scaled already.
        scale, turn_rad = (phasor.scale, phasor.offset_rad) if width == 2 else (1, 0)
        kept = width if station.polar else 4
        per_count = _DEGREES_PER_RADIAN / (10_000 if kept == 2 else 1)
        magnitude = _channel(name, unit, f"{phase}m", (scale, 0), kept, unsigned=True)
        angle = _channel(name, "deg", f"{phase}a", (per_count, -math.degrees(turn_rad)), kept)
        if station.polar:
            self.numbers.append(self._number(magnitude, offset, width, "magnitude", unsigned=True))
            self.numbers.append(self._number(angle, offset + width, width, "angle"))
            return
        index, dtype = len(self.stations) - 1, _dtype(width)
        self.numbers.append(Number(magnitude, index, offset, dtype, "magnitude", rectangular=True))
        self.numbers.append(Number(angle, index, offset, dtype, "angle", rectangular=True))
        sent_name = self._unique(f"{name}_rect")
        for part, at in (("r", offset), ("i", offset + width)):
            channel = _channel(sent_name, unit, phase + part, (scale, 0), width)
            self._as_sent.append(self._number(channel, at, width, "other"))

    def _number(
        self, channel: AnalogChannel, offset: int, width: int, role: Role, unsigned: bool = False
    ) -> Number:
        return Number(channel, len(self.stations) - 1, offset, _dtype(width, unsigned), role)

    def _name(self, sent: str, otherwise: str = "") -> str:
        return self._unique(f"{self.stations[-1]}:{_plain(sent, 64) or otherwise}")

    def _unique(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}_{self._uses[wanted]}"
        self._uses[name] = 1
        return name


def _dtype(width: int, unsigned: bool = False) -> str:
    return "<f4" if width == 4 else "<u2" if unsigned else "<i2"


def _channel(
    name: str, unit: str, phase: str, scale: tuple[float, float], width: int, unsigned: bool = False
) -> AnalogChannel:
    low, high = _RANGES[_dtype(width, unsigned)]
    return AnalogChannel(name, unit, scale[0], scale[1] + 0.0, phase, min=low, max=high)


def _plain(name: str, limit: int) -> str:
    """Return a name as a CFG can hold it. The colon is kept for between station and channel."""
    return field(name.replace(":", "_"), limit)


def _phase_in(name: str) -> str:
    match = _PHASE_IN_NAME.search(name.upper())
    letter = match[match.lastindex or 0] if match else _UNKNOWN_PHASE
    return _SEQUENCES.get(letter, letter)
