"""A COMTRADE record as a live stream, with its own times, time quality and line frequency."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from recorder.comtrade import Config, DataType, Record
from recorder.comtrade.cfg.stamps import offset_minutes
from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING
from recorder.comtrade.dat.table import extremes
from recorder.config.fields import Hertz
from recorder.config.sources import SourceSettings
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import CLOCK_FAULT, TimeQuality
from recorder.sources.base import SourceContext
from recorder.timing.zones import Calendar, zone_offset

#: With fewer samples a cycle a record holds phasors or trends, not waveforms.
_FEWEST_PER_CYCLE = 4
#: A step at full speed. It is short so that several sources stay abreast.
_STRIDE_NS = SECOND // 4


def _speed(typed: Any) -> float | None:
    text = str(typed).strip().lower().removesuffix("x")
    if text == "ma":
        return None
    with suppress(ValueError):
        if 0.001 <= float(text) <= 1000:
            return float(text)
    raise ValueError("must be max, or a multiple of real time from 0.001 to 1000")


#: A multiple of real time, or None for as fast as possible.
Speed = Annotated[float | None, BeforeValidator(_speed)]


class PlaybackSettings(SourceSettings):
    #: In place of the record's own line frequency, where that is wrong.
    frequency: Annotated[Hertz, Field(ge=10, le=1000)] | None = None

    def stream(self, name: str, record: Record, file: str, station_hz: float) -> Stream:
        config, data_type = record.config, _data_type(record)
        own_hz = config.frequency_hz if 10 <= config.frequency_hz <= 1000 else None
        frequency_hz = self.frequency or own_hz or station_hz
        top = -MISSING[data_type] - (data_type != DataType.FLOAT32)
        # Real files hold counts beyond their declared range, and the recorder's may not.
        analog = tuple(
            replace(c, min=max(np.fmin(c.min, low), -top), max=min(np.fmax(c.max, high), top))
            for c, low, high in zip(
                config.analog, *extremes(record.raw, record.missing), strict=True
            )
        )
        steps_ns = np.diff(record.times_ns)
        fastest_hz = max(rate.hz for rate in config.rates)
        if not fastest_hz and len(steps_ns):
            fastest_hz = SECOND / max(float(np.median(steps_ns)), 1)
        return Stream(
            name,
            analog,
            config.status,
            data_type,
            frequency_hz,
            about=f"replay of {file}",
            input_file=file,
            waveform=fastest_hz >= _FEWEST_PER_CYCLE * frequency_hz,
            keeps_names=True,
        )


def _data_type(record: Record) -> DataType:
    if record.config.data_type != DataType.ASCII:
        return record.config.data_type
    counts = record.raw[~record.missing]
    whole = (counts == np.rint(counts)).all() and np.abs(counts).max(initial=0) < 2**31
    return DataType.BINARY32 if whole else DataType.FLOAT32


def start_of(config: Config, calendar: Calendar) -> int:
    """Return the time of the first sample. A record that names no zone is in the station's."""
    minutes = offset_minutes(config.time_code)
    if minutes is None:
        stamp = datetime(1970, 1, 1) + timedelta(microseconds=config.start_ns // 1000)
        minutes = zone_offset(stamp, calendar.zone) // timedelta(minutes=1)
    return calendar.scale.from_unix(config.start_ns - minutes * 60 * SECOND)


class Playback:
    """One playing of a record, which starts at the first `poll`."""

    def __init__(
        self,
        record: Record,
        stream: Stream,
        context: SourceContext,
        speed: float | None,
        loop: bool = False,
    ) -> None:
        self.played = 0
        self._record, self._stream = record, stream
        self._clock, self._speed, self._loop = context.clock, speed, loop
        self._began_ns: int | None = None
        self._start_ns = start_of(record.config, context.calendar)
        config, times_ns = record.config, record.times_ns
        last_step_ns = int(times_ns[-1] - times_ns[-2]) if len(record) > 1 else SECOND
        self._period_ns = max(int(times_ns[-1]) + last_step_ns, 1)
        self._grid = None
        if len(rates := {rate.hz for rate in config.rates}) == 1 and 1e-6 <= min(rates) <= 1e8:
            rate_hz = Fraction(min(rates)).limit_denominator(10**6)
            self._grid = Grid(rate_hz, self._start_ns, clock=f"replay at {stream.frequency_hz} Hz")
        self._quality = TimeQuality(CLOCK_FAULT, "the replayed record states no time quality", 3)
        if config.tmq_code is not None:
            leapsec = 3 if config.leapsec is None else config.leapsec
            self._quality = TimeQuality(config.tmq_code, "as the replayed record states", leapsec)

    @property
    def done(self) -> bool:
        return not self._loop and self.played == len(self._record)

    def poll(self) -> list[Block]:
        start = self.played
        stop = max(self._due(self._elapsed_ns(start) + _STRIDE_NS), start + 1)
        if self._speed is not None:
            now_ns = self._clock.monotonic_ns()
            self._began_ns = now_ns if self._began_ns is None else self._began_ns
            due_ns = round((now_ns - self._began_ns) * self._speed)
            stop = self._due(min(due_ns, self._elapsed_ns(start) + 4 * _STRIDE_NS))
        self.played = max(stop if self._loop else min(stop, len(self._record)), start)
        return [self._block(start, self.played)] if self.played > start else []

    @property
    def behind(self) -> bool:
        """True while samples are ready that the last `poll` left for the next."""
        if self.done or self._speed is None or self._began_ns is None:
            return not self.done
        due_ns = (self._clock.monotonic_ns() - self._began_ns) * self._speed
        return due_ns - self._elapsed_ns(self.played) > _STRIDE_NS

    def _elapsed_ns(self, index: int) -> int:
        if self._grid:
            return self._grid.time(index) - self._start_ns
        turn, row = divmod(index, len(self._record))
        return turn * self._period_ns + int(self._record.times_ns[row])

    def _due(self, elapsed_ns: int) -> int:
        """Count the samples up to a time since the first."""
        if self._grid:
            return self._grid.index_at(self._start_ns + elapsed_ns + 1)
        turn, within_ns = divmod(elapsed_ns, self._period_ns)
        return turn * len(self._record) + int(
            self._record.times_ns.searchsorted(within_ns, "right")
        )

    def _block(self, start: int, stop: int) -> Block:
        record, marker = self._record, MISSING[self._stream.data_type]
        turns, rows = np.divmod(np.arange(start, stop, dtype=np.int64), len(record))
        missing: NDArray[np.bool_] = record.missing[rows]
        counts = np.where(missing, marker, record.raw[rows])
        raw = counts.clip(marker, -marker - 1).astype(COUNT_DTYPE[self._stream.data_type])
        timing = self._grid or self._start_ns + turns * self._period_ns + record.times_ns[rows]
        unusable = missing if missing.any() else None
        status = record.status[rows]
        return Block(
            self._stream, start, timing, raw, status, self._quality, unusable, last=self.done
        )
