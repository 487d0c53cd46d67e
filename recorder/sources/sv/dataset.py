"""What the bytes of a sampled-value dataset mean, and how far their times can be trusted."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING
from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.core import MILLISECOND
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import LOCKED, TimeQuality, within
from recorder.protocols.net.packed import Bytes, Ints
from recorder.protocols.scl.datasets import STANDARD_SCALES
from recorder.protocols.sv import values
from recorder.protocols.sv.runs import Run
from recorder.protocols.sv.steering import GLOBAL_CLOCK
from recorder.timing.clock import CAPTURING_HOST

LE_CHANNELS = 8
_FLAGS = ("questionable", "test", "unsynchronised", "local clock")
_VALIDITY, _QUESTIONABLE, _TEST = 0x0003, 0x0003, 0x0800
_OVERFLOW_OR_OUT_OF_RANGE = 0x000C
#: badReference, failure, oldData and inconsistent: the faults of a value other than its size.
_OTHER_FAULTS = 0x01D0
_LARGEST_FLOAT = 3.4028235e38
_MOST_CACHED = 1024
_FEW_HOLES = 8

Marks = NDArray[np.bool_]

_GLOBAL = "the merging unit is synchronised to a global clock"
_DATED = TimeQuality(LOCKED, f"{_GLOBAL}, and its refrTm gives the second")
_ASSUMED = TimeQuality(LOCKED, f"{_GLOBAL}; the second is assumed from the capturing host's clock")
_CONFIRMED = TimeQuality(LOCKED, f"{_GLOBAL}, and the host's clock confirms the second")


def le_channels(circuit: str) -> list[AnalogChannel]:
    """Return the 4I4U dataset of 9-2LE."""
    return [
        AnalogChannel(letter + phase, unit, STANDARD_SCALES[unit], phase=phase, circuit=circuit)
        for letter, unit in (("I", "A"), ("V", "V"))
        for phase in "ABCN"
    ]


def unknown_channels(circuit: str, count: int) -> list[AnalogChannel]:
    """Return bare counts for a dataset that nothing describes, so that none is misnamed."""
    return [AnalogChannel(f"CH{n}", "NONE", circuit=circuit) for n in range(1, count + 1)]


class Dataset:
    """A row of values, each followed by its quality word unless `with_quality` is false."""

    def __init__(self, stream: Stream, formats: Sequence[str], with_quality: bool = True) -> None:
        """Take a stream that has its analog channels, each with a format, and add the status."""
        names = [f"{channel.name} invalid" for channel in stream.analog] + list(_FLAGS)
        status = tuple(StatusChannel(name, circuit=stream.source) for name in names)
        analog = stream.analog
        if stream.data_type == DataType.FLOAT32:
            analog = tuple(replace(c, min=-_LARGEST_FLOAT, max=_LARGEST_FLOAT) for c in analog)
        self.stream = replace(stream, analog=analog, status=status)
        self.data_bytes = values.row_bytes(formats, with_quality)
        self._formats, self._is_plain = formats, set(formats) in ({"int32"}, {"float32"})
        self._with_quality = with_quality
        self._dtype = COUNT_DTYPE[stream.data_type]
        self._missing = MISSING[stream.data_type]
        self._takes_compact = self._is_plain and with_quality

    def block(self, run: Run, rate_hz: int) -> Block:
        samples, first = run.samples, run.indices.item(0)
        size = run.indices.item(-1) - first + 1
        quality: NDArray[np.uint16] | bytes
        complete = False
        if samples.quality and self._takes_compact and 8 * samples.body.shape[1] == self.data_bytes:
            raw, quality = samples.body.view(self._dtype), samples.quality
            complete = samples.complete and self._dtype.kind == "i"
        else:
            raw, quality = self._split(samples.data[:, : self.data_bytes])
        if isinstance(quality, bytes):
            status, unusable = _shared_status(quality, run.synch, size)
            unusable = None if unusable is None else unusable.repeat(len(raw), axis=0)
        else:
            status, unusable = _status(quality, run.synch)
        missing = self._missing
        if not (complete or _all_present(raw, missing)):
            absent = ~np.isfinite(raw) | (raw == missing)
            raw = np.where(absent, self._dtype.type(missing), raw)
            unusable = absent if unusable is None else unusable | absent
        if size > len(raw):
            raw, status, unusable = _with_holes(run.indices, raw, status, unusable, missing)
        grid = _grid(rate_hz, run.shift, run.counted)
        return Block(self.stream, first, grid, raw, status, time_quality(run), unusable, run.notes)

    def _split(self, data: Bytes) -> tuple[NDArray[Any], NDArray[np.uint16] | bytes]:
        """Return the counts, and their quality: as one row of bytes if it sets no status."""
        if not self._is_plain:
            data = values.widened(data, self._formats, self._with_quality)
        words = data.view(self._dtype.newbyteorder(">"))
        raw = (words[:, ::2] if self._with_quality else words).astype(self._dtype)
        if self._with_quality and _any_flags(data):
            return raw, data.view(">u2")[:, 3::4].astype(np.uint16)
        return raw, bytes(values.QUALITY_BYTES * raw.shape[1])


@lru_cache(maxsize=_MOST_CACHED)
def _grid(rate_hz: int, shift: int, counted: bool) -> Grid:
    """Return the same object for the streams that are on one grid."""
    return Grid(Fraction(rate_hz), 0, shift, "counter" if counted else "host")


@lru_cache(maxsize=_MOST_CACHED)
def _shared_status(quality: bytes, synch: int, rows: int) -> tuple[Marks, Marks | None]:
    """Return `_status` for one row of quality words, with the status standing for so many."""
    status, unusable = _status(np.frombuffer(quality, ">u2")[None, 1::2], synch)
    return np.broadcast_to(status, (rows, status.shape[1])), unusable


def _with_holes(
    indices: Ints, raw: NDArray[Any], status: Marks, unusable: Marks | None, missing: float
) -> tuple[NDArray[Any], Marks, Marks]:
    """Add the missing rows. Each takes the status before it, so that a lost frame makes no edge."""
    steps = indices[1:] - indices[:-1]
    jumps, size = (steps != 1).nonzero()[0], indices.item(-1) - indices.item(0) + 1
    if len(jumps) <= _FEW_HOLES and unusable is None and len(status) == size:
        filled, unusable = (
            np.empty((size, raw.shape[1]), raw.dtype),
            np.zeros((size, raw.shape[1]), bool),
        )
        end = 0
        for start, stop in pairwise([0, *(jumps + 1).tolist(), len(raw)]):
            at = indices.item(start) - indices.item(0)
            filled[end:at], unusable[end:at] = missing, True
            end = at + stop - start
            filled[at:end] = raw[start:stop]
        return filled, status, unusable
    before = np.arange(len(raw)).repeat(np.append(steps, 1))
    holes = (before[1:] == before[:-1]).nonzero()[0] + 1
    raw, status = raw.take(before, axis=0), status[before] if len(status) < size else status
    unusable = np.zeros(raw.shape, bool) if unusable is None else unusable[before]
    raw[holes], unusable[holes] = missing, True
    return raw, status, unusable


def _any_flags(data: Bytes) -> bool:
    """Say whether any quality word sets a status channel."""
    pair = np.bitwise_or.reduce(data.view(np.uint64), axis=None).tobytes()
    return bool(int.from_bytes(pair[4:]) & (_VALIDITY | _TEST))


def _all_present(raw: NDArray[Any], missing: float) -> bool:
    if not raw.item(raw.argmin()) > missing:
        return False
    return raw.dtype.kind == "i" or bool(raw.item(raw.argmax()) < np.inf)


def _status(quality: NDArray[np.uint16], synch: int) -> tuple[Marks, Marks | None]:
    """Return the status channels for rows of quality words, and what measures must leave out."""
    validity = quality & _VALIDITY
    invalid = (validity == 1) | (validity == 2)  # publishers differ on which of the two it is
    count = quality.shape[1]
    status = np.empty((len(quality), count + len(_FLAGS)), bool)
    status[:, :count] = invalid
    status[:, count] = (validity == _QUESTIONABLE).any(axis=1)
    status[:, count + 1] = (quality & _TEST).any(axis=1)
    status[:, count + 2 :] = synch == 0, synch not in (0, GLOBAL_CLOCK)
    # A value that is invalid only for being too large still counts: the heaviest faults give those.
    too_large = (quality & _OVERFLOW_OR_OUT_OF_RANGE != 0) & (quality & _OTHER_FAULTS == 0)
    unusable = invalid & ~too_large
    return status, unusable if unusable.any() else None


def time_quality(run: Run) -> TimeQuality:
    synch, lag, host = run.synch, run.lag, run.host
    if not run.counted:
        why = (
            "smpCnt is not seen to restart each second"
            if synch
            else "the merging unit is not synchronised"
        )
        basis = f"{why}, so times follow arrival at the host"
    elif synch == GLOBAL_CLOCK:
        if run.dated:
            return _DATED
        in_step = lag.keeps_time and run.uncertainty is None
        if host is CAPTURING_HOST and in_step and lag.mean_is_within(5 * MILLISECOND):
            return _ASSUMED
        error_ns = host.error_ns
        sure = error_ns is not None and error_ns <= 250 * MILLISECOND
        if sure and in_step and lag.settled_ns <= (error_ns or 0) + 20 * MILLISECOND:
            return _CONFIRMED
        basis = "times follow smpCnt, but the second is in doubt"
    else:
        basis = "times follow smpCnt, and the merging unit has only a local clock"
    if not lag.keeps_time:
        basis += "; the publisher runs slower than real time"
    if run.uncertainty:
        basis += f"; {run.uncertainty.reason}"
    if host.error_ns is None:
        return within(None, f"{basis}; the error of the host's clock is unknown")
    bound_ns = host.error_ns + (run.uncertainty.error_ns if run.uncertainty else 0)
    if run.counted:
        return within(bound_ns + lag.offset_ns, basis)
    # Arrival cannot show the unit's own delay, and few units send a sample within 100 us.
    return within(max(bound_ns + lag.worst_ns, MILLISECOND), basis)
