"""The values in data frames, a batch at a time, as the counts and bits of a record."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING
from recorder.protocols.c37118.channels import TIME_QUALITY_AT, Channels, Number
from recorder.protocols.net.packed import Bytes

#: Bits of STAT.
INVALID, SYNC_LOST, SORTED_BY_ARRIVAL, CONFIGURATION_CHANGE = 0x8000, 0x2000, 0x1000, 0x0400
UNLOCKED_TIME = 0x0030

_ABSENT = -0x8000
_CHANGE_BIT = bytes(bool(high << 8 & CONFIGURATION_CHANGE) for high in range(256))


@dataclass(frozen=True)
class Values:
    """A row for each frame. `unusable` is what is absent or flagged invalid; None if nothing is."""

    raw: NDArray[Any]
    status: NDArray[np.bool_]
    unusable: NDArray[np.bool_] | None
    time_quality: Bytes
    #: A column for each station.
    stat: NDArray[np.uint16]


class _Gather:
    """Picks big-endian numbers of one type out of every frame."""

    def __init__(self, offsets: list[int], dtype: str) -> None:
        self._dtype = np.dtype(dtype)
        self._sent = self._dtype.newbyteorder(">")
        # Every field of a frame begins at an even offset.
        words = [n for at in offsets for n in range(at // 2, (at + self._dtype.itemsize) // 2)]
        self._words = np.array(words, np.intp)
        in_a_row = words == list(range(words[0], words[-1] + 1))
        self._row = slice(words[0], words[-1] + 1) if in_a_row else None

    def __call__(self, frames: Bytes) -> NDArray[Any]:
        words = frames.view(np.uint16)
        picked = words[:, self._row] if self._row else words.take(self._words, axis=1)
        return picked.view(self._sent).astype(self._dtype)


class DataDecoder:
    """Decodes the frames of one configuration."""

    def __init__(self, channels: Channels) -> None:
        numbers = channels.numbers

        def columns(dtype: str, rectangular: bool) -> NDArray[np.intp]:
            return np.flatnonzero(
                [
                    (each.dtype, each.rectangular) == (dtype, rectangular)
                    and not (rectangular and each.role == "angle")
                    for each in numbers
                ]
            )

        self._sent = [
            (found, _Gather([numbers[c].offset for c in found], dtype))
            for dtype in ("<f4", "<i2", "<u2")
            if len(found := columns(dtype, rectangular=False))
        ]
        self._rectangular = [
            (found, _Gather([numbers[c].offset + n for c in found for n in (0, width)], dtype))
            for dtype, width in (("<f4", 4), ("<i2", 2))
            if len(found := columns(dtype, rectangular=True))
        ]
        self._stat = _Gather(channels.stat_offsets, "<u2")
        self._stat_bytes = np.array(channels.stat_offsets, np.intp)  # the high ones
        self._status_bytes = np.array(channels.status_offsets, np.intp)
        self._dtype, self._marker = COUNT_DTYPE[channels.data_type], MISSING[channels.data_type]
        self._station_of = np.array([each.station for each in numbers], np.intp)
        self._signed = np.array([_is_count(each) and each.dtype == "<i2" for each in numbers])
        self._analog = np.array([each.role == "analog" for each in numbers])
        self._counted_magnitudes = np.flatnonzero([each.dtype == "<u2" for each in numbers])

    def change_flags(self, frames: Bytes) -> bytes:
        """Return STAT's configuration-change bit, 0 or 1, for each station in each frame."""
        return frames.take(self._stat_bytes, axis=1).tobytes().translate(_CHANGE_BIT)

    def decode(self, frames: Bytes) -> Values:
        raw, stat = self._numbers(frames), self._stat(frames)
        packed = frames.take(self._status_bytes, axis=1)
        packed[:, 1] = 0  # the annex's filler, which rounds the time quality up to a word
        status = np.unpackbits(packed, axis=1, bitorder="little").view(np.bool_)
        unusable = None
        # The test fails for NaN too. What passes it but is an ordinary value costs only time.
        ordinary = _ABSENT < raw.item(raw.argmin()) <= raw.item(raw.argmax()) < np.inf
        if not (ordinary and stat.item(stat.argmax()) < INVALID):
            unusable = self._mark(raw, stat)
        return Values(raw, status, unusable, frames[:, TIME_QUALITY_AT], stat)

    def _numbers(self, frames: Bytes) -> NDArray[Any]:
        if len(self._sent) == 1 and not self._rectangular:
            return self._sent[0][1](frames).astype(self._dtype, copy=False)
        raw = np.empty((len(frames), len(self._station_of)), self._dtype)
        for columns, gather in self._sent:
            raw[:, columns] = gather(frames)
        for columns, gather in self._rectangular:
            raw[:, columns], raw[:, columns + 1] = _polar(gather(frames))
        return raw

    def _mark(self, raw: NDArray[Any], stat: NDArray[np.uint16]) -> NDArray[np.bool_] | None:
        """Put the record's marker where the sender has put its own, and return what is unusable."""
        invalid = (stat >= INVALID)[:, self._station_of]
        # 0x8000 is a lawful analog count, and a lawful magnitude unless its angle has it too.
        absent = (raw == _ABSENT) & self._signed & (invalid | ~self._analog)
        absent[:, self._counted_magnitudes] = absent[:, self._counted_magnitudes + 1]
        absent |= ~np.isfinite(raw) | (raw == self._marker)
        raw[absent] = self._marker
        unusable: NDArray[np.bool_] = absent | invalid
        return unusable if unusable.any() else None


def _is_count(number: Number) -> bool:
    return number.dtype != "<f4" and not number.rectangular


def _polar(pairs: NDArray[Any]) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return magnitudes and angles in radians, with NaN where either part is absent."""
    with np.errstate(all="ignore"):
        parts = pairs.astype(np.float64)
        parts[pairs == _ABSENT if pairs.dtype.kind == "i" else np.isinf(pairs)] = np.nan
        real, imaginary = parts[:, ::2], parts[:, 1::2]
        magnitude, angle = np.hypot(real, imaginary), np.arctan2(imaginary, real)
        return magnitude.astype(np.float32), angle.astype(np.float32)
