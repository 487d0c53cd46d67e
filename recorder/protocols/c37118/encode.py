"""The frames and flags that a PMU with one station sends (IEEE C37.118.2-2011, clause 6).

Phasors and analogs go as floats. Frequency and its rate go as integers, in mHz from nominal and in
0.01 Hz/s, since clients disagree on what a float there means.
"""

import math
import struct
from binascii import crc_hqx
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import DataType
from recorder.core import SECOND
from recorder.core.block import Block, Grid
from recorder.core.quality import LOCKED
from recorder.protocols.c37118.configuration import Configuration, Phasor
from recorder.protocols.c37118.data import SYNC_LOST, UNLOCKED_TIME
from recorder.protocols.c37118.frames import CHK_BYTES, HEAD_BYTES, Kind
from recorder.timing.scale import DAY_S, TimeScale

TIME_BASE = 1_000_000
#: FORMAT: polar phasors, and every number a float.
ALL_FLOATS = 0b1111
#: STAT: the PMU has an error, and the state of the data is unknown.
PMU_ERROR = 0x4000

_FORMAT_SENT = 0b0111
_PMU_TQ = 0x01C0
_REQUESTS = {3: Kind.HEADER, 4: Kind.CFG1, 5: Kind.CFG2, 6: Kind.CFG3}
_PENDING, _OCCURRED, _DELETED = 0x10, 0x20, 0x40
_WARNING_S = 60
#: 10 us. The next code allows 100 us, and 26 us alone use up the 1 % of total vector error.
_WORST_SYNCHRONISED = 5
_UNLOCKED_S = (10, 100, 1000)
#: PHSCALE has no code for a neutral or an unknown phase, so those get a reserved one.
_COMPONENTS, _OTHER_COMPONENT = {"P": 1, "A": 4, "B": 5, "C": 6}, 3
_ABSENT = -0x8000

Counts = NDArray[np.int64]


def requested(command: int) -> Kind | None:
    """Return the frame that a command asks for."""
    return _REQUESTS.get(command)


def is_synchronised(tmq_code: int) -> bool:
    return tmq_code <= _WORST_SYNCHRONISED


def time_stat(tmq_code: int, unlocked_s: NDArray[np.float64] | None) -> Counts | int:
    """Return the bits of STAT that tell of time. `unlocked_s` is None while it is synchronised."""
    # PMU_TQ counts decades from 1 for 100 ns, which is code 3. A locked clock is within 1 us.
    bits = (2 if tmq_code == LOCKED else min(max(tmq_code - 2, 1), 7)) << 6
    if unlocked_s is None:
        return bits
    return (
        np.searchsorted(_UNLOCKED_S, unlocked_s, "right").astype(np.int64) << 4 | bits | SYNC_LOST
    )


def leap_flags(scale: TimeScale, grid: Grid, index: int, count: int) -> Counts | int:
    """Return the leap-second bits of the time-quality byte for a run of reports."""
    leap = scale.leap_near(scale.to_unix(grid.time(index)), (DAY_S + 1) * SECOND)
    if leap is None:
        return 0
    since_s = (grid.times(index, count) - scale.from_unix(leap.unix_s * SECOND)) // SECOND
    flags = np.where(since_s < 0, _PENDING, _OCCURRED) | _DELETED * (leap.step < 0)
    return np.where((since_s >= -_WARNING_S) & (since_s < DAY_S), flags, 0).astype(np.int64)


def status_bits(time_quality: Counts | int, stat: NDArray[np.integer]) -> NDArray[np.bool_]:
    """Return the status channels of Annex H: a word of time quality, and then STAT."""
    words = np.empty((len(stat), 2), "<u2")
    words[:, 0], words[:, 1] = time_quality, stat
    return np.unpackbits(words.view(np.uint8), axis=1, bitorder="little").view(np.bool_)


@dataclass(frozen=True)
class Encoder:
    """Sends the blocks whose channels `Channels` makes of a configuration in `ALL_FLOATS`."""

    configuration: Configuration
    service_class: str
    window_s: float
    header: str = field(compare=False)
    scale: TimeScale = field(compare=False)

    @property
    def rate_hz(self) -> int:
        return int(self.configuration.rate_hz)

    def data(self, block: Block) -> list[bytes]:
        """Return a frame for each row."""
        [station] = self.configuration.stations
        at = 2 * len(station.phasors)
        values = np.where(block.raw == MISSING[DataType.FLOAT32], np.nan, block.raw)
        counts = np.rint((values[:, at : at + 2] - (station.nominal_hz, 0)) * (1000, 100))
        counts = np.where(np.isnan(counts), _ABSENT, counts.clip(_ABSENT + 1, -_ABSENT - 1))
        words = np.packbits(block.status, axis=1, bitorder="little")
        parts = (
            values[:, :at].astype(">f4"),
            counts.astype(">i2"),
            values[:, at + 2 :].astype(">f4"),
        )
        bodies = np.hstack([words[:, [3, 2]], *(part.view(np.uint8) for part in parts)])
        rows = zip(block.times().tolist(), words[:, 0].tolist(), bodies, strict=True)
        return [self._frame(Kind.DATA, at_ns, flags, body.tobytes()) for at_ns, flags, body in rows]

    def answer(self, kind: Kind, change_count: int, time_ns: int) -> bytes:
        """Return the header or a configuration frame. The CFG-1 offers just what the CFG-2 has."""
        if kind == Kind.HEADER:
            return self._frame(kind, time_ns, 0, self.header.encode("ascii", "replace"))
        [station] = self.configuration.stations
        body = struct.pack(">IH", TIME_BASE, 1)
        body = bytes(2) + body + self._cfg3() if kind == Kind.CFG3 else body + self._cfg2()
        body += struct.pack(">HHh", station.nominal_hz == 50, change_count % 2**16, self.rate_hz)
        return self._frame(kind, time_ns, 0, body)

    def _counts(self) -> bytes:
        [station] = self.configuration.stations
        return struct.pack(">4H", _FORMAT_SENT, len(station.phasors), len(station.analogs), 0)

    def _cfg2(self) -> bytes:
        [station] = self.configuration.stations
        names = [each.name for each in station.phasors] + [each.name for each in station.analogs]
        body = _short_name(station.name) + station.idcode.to_bytes(2) + self._counts()
        body += b"".join(map(_short_name, names))
        # Floats are scaled already. A factor of 1 is harmless to a client that applies it anyway.
        body += b"".join((p.current << 24 | 100_000).to_bytes(4) for p in station.phasors)
        return body + (1).to_bytes(4) * len(station.analogs)

    def _cfg3(self) -> bytes:
        [station] = self.configuration.stations
        names = [each.name for each in station.phasors] + [each.name for each in station.analogs]
        body = _long_name(station.name) + station.idcode.to_bytes(2) + bytes(16) + self._counts()
        body += b"".join(map(_long_name, names)) + b"".join(map(_phasor_scale, station.phasors))
        body += struct.pack(">ff", 1, 0) * len(station.analogs)
        window_us, place = round(self.window_s * 1e6), [math.inf] * 3
        service_class = self.service_class.encode()
        return body + struct.pack(">3fcii", *place, service_class, window_us, window_us // 2)

    def _frame(self, kind: Kind, time_ns: int, time_quality: int, body: bytes) -> bytes:
        soc, fraction_ns = divmod(self.scale.to_unix(time_ns), SECOND)
        # An inserted second has the SOC of the one after it.
        soc += self.scale.leap_within(time_ns, time_ns) == 1
        fraction = min((fraction_ns * TIME_BASE + SECOND // 2) // SECOND, TIME_BASE - 1)
        sync = 0xAA00 | kind << 4 | (2 if kind == Kind.CFG3 else 1)
        size, idcode = HEAD_BYTES + len(body) + CHK_BYTES, self.configuration.stations[0].idcode
        head = struct.pack(">HHHII", sync, size, idcode, soc % 2**32, time_quality << 24 | fraction)
        return _checked(head + body)


def with_basic_stat(frame: bytes) -> bytes:
    """Return a data frame whose STAT says only whether time is synchronised, and not how well.

    PMU_TQ is new in 2011. The `synchrophasor` client refuses a frame with it, or an unlocked time.
    """
    stat = int.from_bytes(frame[HEAD_BYTES : HEAD_BYTES + 2]) & ~(_PMU_TQ | UNLOCKED_TIME)
    return _checked(frame[:HEAD_BYTES] + stat.to_bytes(2) + frame[HEAD_BYTES + 2 : -CHK_BYTES])


def _checked(frame: bytes) -> bytes:
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(CHK_BYTES)


def _short_name(name: str) -> bytes:
    """Return sixteen ASCII characters. A longer name keeps its end, which usually has the phase."""
    text = name.encode("ascii", "replace")
    return text.ljust(16) if len(text) <= 16 else text[:7] + b"~" + text[-8:]


def _long_name(name: str) -> bytes:
    text = name.encode()[:255].decode(errors="ignore").encode()
    return bytes([len(text)]) + text


def _phasor_scale(phasor: Phasor) -> bytes:
    kind = phasor.current << 3 | _COMPONENTS.get(phasor.phase, _OTHER_COMPONENT)
    return struct.pack(">HBxff", 0, kind, 1, 0)
