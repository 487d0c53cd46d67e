"""A site's own streams, filled with given signals and made into `replay` sources."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder.commissioning.partial import with_sources
from recorder.commissioning.trial.matching import Signal
from recorder.commissioning.trial.playing import Input, play
from recorder.comtrade import Config, DataType, Rate, Record
from recorder.comtrade.phases import measured, roles
from recorder.comtrade.transform.resample import resample
from recorder.config.load import known_streams
from recorder.config.model import Settings
from recorder.config.sources import SourceSettings
from recorder.core.block import Stream
from recorder.core.errors import UsageError
from recorder.engine.triggers.thresholds import in_primary
from recorder.sources.computed.phasors.settings import PhasorSettings
from recorder.sources.playback.replay import ReplaySettings
from recorder.sources.sv.dataset import le_channels

_PER_CYCLE, _FASTEST_HZ = 80, 50_000
_FINE_SCALE = 0.001


class _Played(ReplaySettings):
    """A `replay` source of samples in memory."""

    @classmethod
    def of(cls, stream: Stream, record: Record) -> "_Played":
        made = cls.model_construct(type="replay", file=Path(), speed=None)
        made.__dict__.update(record=record, played=stream)
        return made

    def describe(self, name: str, frequency_hz: float) -> Stream:
        stream: Stream = self.__dict__["played"]
        return stream


@dataclass
class Feed:
    """The sources that have been filled so far."""

    site: Settings
    chosen: Sequence[str]
    line: str | None
    sources: dict[str, SourceSettings] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    status: set[str] = field(default_factory=set)
    assumed: set[str] = field(default_factory=set)
    start_ns: int | None = None

    @cached_property
    def _of_line(self) -> dict[str, tuple[str, ...]]:
        """The sources or channels of the line's currents and of its voltages."""
        if self.line is None:
            return {}
        line = self.site.lines[self.line]
        return {"I": line.currents, "V": line.voltages or (line.currents[0].partition(".")[0],)}

    @cached_property
    def names(self) -> list[str]:
        wanted = [*self.chosen, *(n.partition(".")[0] for e in self._of_line.values() for n in e)]
        computed = self.site.computed_from()
        return [n for n in self.site.sources if n not in computed and (n in wanted or not wanted)]

    def streams(self) -> Iterator[Stream]:
        """Yield the streams to fill. A PMU or a folder is taken to have those of 9-2LE."""
        known, frequency_hz = known_streams(self.site), self.site.frequency
        for name in self.names:
            if name in known:
                yield known[name]
            elif self.site.sources[name].type in ("pmu", "folder"):
                yield Stream(name, tuple(le_channels(name)), (), DataType.BINARY32, frequency_hz)

    def rate_hz(self, stream: Stream) -> float:
        stated = getattr(self.site.sources[stream.source], "rate", None)
        return float(min(stated or round(_PER_CYCLE * stream.frequency_hz), _FASTEST_HZ))

    def at_own_rate(self, record: Record, stream: Stream) -> Record:
        rates = {rate.hz for rate in record.config.rates}
        stated = getattr(self.site.sources[stream.source], "rate", None)
        if len(rates) == 1 and 0 not in rates and not (stated and find_spec("soxr")):
            if stated and rates != {stated}:
                self.notes.append(
                    f"{stream.source}: without the extra `resample`, at the record's rate."
                )
            return record
        return resample(record, self.rate_hz(stream))

    def add_whole(self, stream: Stream, record: Record) -> None:
        self.sources[stream.source] = _Played.of(stream, record)
        self.status |= {f"{stream.source}.{channel.name}" for channel in stream.status}

    def add(
        self, stream: Stream, timed: Record, signals: dict[int, Signal], states: dict[int, int]
    ) -> dict[int, Signal]:
        """Fill a stream at the times of a record, and return the signals that it took."""
        name, kind = stream.source, self.site.sources[stream.source].type
        signals = {n: each for n, each in sorted(signals.items()) if self._takes(stream, n)}
        if not signals and not states:
            return {}
        # A converter's own scale is not known until it is opened.
        analog = tuple(replace(c, a=_FINE_SCALE) if c.a == 1 else c for c in stream.analog)
        data_type = DataType.BINARY32 if stream.data_type == DataType.BINARY else stream.data_type
        stream = replace(stream, analog=analog, data_type=data_type)
        counts = np.full((len(timed), len(analog)), np.nan)
        for n, signal in signals.items():
            size = in_primary(analog[n]) if measured(analog[n].unit) else 1
            counts[:, n] = (signal.values / size - analog[n].b) / analog[n].a
        status = np.zeros((len(timed), len(stream.status)), bool)
        status[:, list(states)] = timed.status[:, list(states.values())]
        whole = counts if data_type == DataType.FLOAT32 else np.rint(counts)
        record = _record(
            stream, timed.config, whole, status, None if stream.waveform else timed.times_ns
        )
        if kind == "pmu":
            stream, record = self._as_pmu(stream, record)
        elif kind == "folder":
            self.notes.append(f"{name}: its records are taken to have the channels of 9-2LE.")
        self.sources[name] = _Played.of(stream, record)
        self.status |= {f"{name}.{stream.status[n].name}" for n in states}
        return signals

    def _takes(self, stream: Stream, column: int) -> bool:
        channel, source = stream.analog[column], stream.source
        quantity = (measured(channel.unit) or "-")[0]
        if quantity != "-" and not channel.is_primary and channel.primary == channel.secondary:
            self.notes.append(
                f"{source}.{channel.name} is secondary, and needs a `ratio` to be fed."
            )
            return False
        wanted = self._of_line.get(quantity, ())
        if not self.line or source in self.chosen or source in wanted:
            return True
        # A residual goes with the three phases, unless the source has those of another line too.
        phases = [
            c
            for c, r in zip(stream.analog, roles(stream.analog), strict=True)
            if r.quantity == quantity and r.phase in ("A", "B", "C")
        ]
        is_all = bool(phases) and all(f"{source}.{c.name}" in wanted for c in phases)
        return is_all or f"{source}.{channel.name}" in wanted

    def _as_pmu(self, waves: Stream, record: Record) -> tuple[Stream, Record]:
        name, hidden = waves.source, f"{waves.source} waves"
        phasors = PhasorSettings.model_validate({"type": "phasors", "of": hidden})
        sources = {hidden: _Played.of(replace(waves, source=hidden), record), name: phasors}
        bare = {"sources": sources, "triggers": {}, "derived": {}, "archive": None}
        outcome = play(self.site.model_copy(update=bare), None, keep=name)
        if not (blocks := outcome.blocks):
            raise UsageError(f"{name}: the record is too short to give phasors. Give a longer one.")
        self.assumed.add(name)
        self.notes.append(
            f"{name}: a PMU's channels are known only once heard. It is taken to send VA to VC, IA "
            "to IC, V1 and I1, of P class."
        )
        stream, start_ns = blocks[0].stream, record.config.start_ns
        counts = np.vstack(
            [
                np.where(b.unusable, np.nan, b.raw) if b.unusable is not None else b.raw
                for b in blocks
            ]
        )
        self.start_ns = outcome.first_ns[hidden]
        later_ns = outcome.first_ns[name] - self.start_ns
        config = replace(record.config, start_ns=start_ns + later_ns)
        status = np.vstack([block.status for block in blocks])
        rate = Rate(float(blocks[0].grid.rate_hz) if blocks[0].grid else 0, len(counts))
        return stream, _record(stream, replace(config, rates=(rate,)), counts, status, None)

    def input(self, about: str) -> Input:
        site = self.site.model_copy(update={"sources": self.site.sources | self.sources})
        settings = with_sources(site, self.sources.keys() | site.computed_from().keys())
        has_status, assumed = self.status.__contains__, frozenset(self.assumed)
        notes = tuple(self.notes)
        return Input(settings, about, None, notes, has_status, False, assumed, self.start_ns)


def _record(
    stream: Stream,
    like: Config,
    counts: NDArray[np.float64],
    status: NDArray[np.bool_],
    times_ns: NDArray[np.int64] | None,
) -> Record:
    config = replace(like, analog=stream.analog, status=stream.status, data_type=stream.data_type)
    return Record.from_counts(config, counts, status, times_ns)
