"""Feeds made-up signals straight to the engine, and collects its files as arrays."""

from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import groupby, pairwise

import numpy as np

from recorder.comtrade.dat.binary import MISSING as MARKERS
from recorder.comtrade.model import AnalogChannel, DataType, StatusChannel
from recorder.config.model import RecordSettings, TriggerSettings
from recorder.config.sections.derived import DerivedSettings
from recorder.core.alarms import Alarms
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import TimeQuality
from recorder.engine.commands import Begin, End, Rows, Triggered
from recorder.engine.engine import Engine
from recorder.engine.setup import Setup
from recorder.engine.transforms.derived import DerivedChannels
from recorder.storage.files.rows import RowAssembler

RATE = 4000
MISSING = -(2**31)
LOCKED = TimeQuality(0, "test")


def sine(seconds, amps=100, hertz=50, rate=RATE, steps=()):
    """Return amperes. Each step is (time, RMS from then on)."""
    t = np.arange(round(seconds * rate)) / rate
    size = np.full(len(t), float(amps))
    for at, level in steps:
        size[round(at * rate) :] = level
    return size * 2**0.5 * np.sin(2 * np.pi * hertz * t)


def level(seconds, *steps, start=0.0):
    values = np.full(round(seconds * RATE), float(start))
    for at, value in steps:
        values[round(at * RATE) :] = value
    return values


def blocks(*channels, source="bay", cuts=None, rate=RATE, times_ns=None, contact=None):
    """Return blocks of channels I1, I2 and so on, in milliamperes. NaN is a missing sample."""
    values = np.column_stack(channels)
    analog = tuple(AnalogChannel(f"I{n + 1}", "A", 0.001) for n in range(len(channels)))
    stream = Stream(source, analog, (StatusChannel("trip"),), DataType.BINARY32, 50)
    raw = np.where(np.isnan(values), MISSING, np.rint(values * 1000)).astype(np.int32)
    status = (np.zeros(len(raw)) if contact is None else contact).astype(bool)[:, None]
    timing = Grid(Fraction(rate)) if times_ns is None else times_ns
    whole = Block(stream, 0, timing, raw, status, LOCKED, np.isnan(values))
    cuts = range(0, len(raw), rate // 10) if cuts is None else cuts
    return [whole.cut(a, b) for a, b in pairwise(sorted({0, *cuts, len(raw)})) if b <= len(raw)]


@dataclass
class File:
    data: RowAssembler
    pieces: list = field(default_factory=list)
    end: End | None = None
    ended_at_ns: int = 0

    @property
    def rows(self):
        return np.concatenate(self.pieces)

    @property
    def window(self):
        """The indices of the first sample, the trigger and the last sample."""
        first = self.end.layout.first_indices[0]
        return first, first + self.end.trigger_row, first + self.end.rows - 1

    def values(self, name):
        """Return an analog channel in its unit, with NaN where it is missing."""
        streams = self.end.layout.streams
        channels = [channel for stream in streams for channel in stream.analog]
        column = [channel.name for channel in channels].index(name)
        counts, channel = self.rows["analog"][:, column], channels[column]
        missing = counts == MARKERS[streams[0].data_type]
        return np.where(missing, np.nan, counts.astype(float) * channel.a + channel.b)

    def state(self, trigger):
        layout = self.end.layout
        column = sum(len(s.status) for s in layout.streams) + layout.triggers.index(trigger)
        bits = np.unpackbits(self.rows["status"], axis=1, bitorder="little")
        return np.flatnonzero(bits[:, column]) + layout.first_indices[0]


@dataclass
class Result:
    files: list
    announced: list
    engine: Engine
    alarms: Alarms


def three_phase(seconds, hertz, *parts, rate=RATE):
    """Return phases A, B and C. Each part is (RMS, degrees, order, sequence: 1, -1 or 0)."""
    turn = 2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate
    return [
        sum(
            size * 2**0.5 * np.cos(order * turn + np.radians(degrees - 120 * sequence * phase))
            for size, degrees, order, sequence in parts
        )
        for phase in range(3)
    ]


def relabelled(stream, *analog, **changes):
    """Return the same blocks with other channels, each given as (name, unit, more fields)."""
    channels = tuple(
        replace(old, name=name, unit=unit, **(more[0] if more else {}))
        for old, (name, unit, *more) in zip(stream[0].stream.analog, analog, strict=True)
    )
    new = replace(stream[0].stream, analog=channels, **changes)
    return [replace(block, stream=new) for block in stream]


def triggers(**sections):
    """Each trigger is given as its section of the configuration, by default on every channel."""
    return [
        TriggerSettings.model_validate(
            keys if keys.keys() & {"all", "any", "every"} else {"channels": "*.*"} | keys
        ).trigger(name)
        for name, keys in sections.items()
    ]


def derivations(**sections):
    return [
        DerivedSettings.model_validate({"channels": "*.*"} | keys).channel(name)
        for name, keys in sections.items()
    ]


def run(streams, record=None, arrival=lambda block: block.time(-1), derived=None, **sections):
    windows = RecordSettings.model_validate(record or {}).windows()
    sources, alarms = list(dict.fromkeys(block.stream.source for block in streams)), Alarms()
    setup = Setup(sources, triggers(**sections), windows, derivations(**derived or {}))
    engine = Engine(setup, str, alarms)
    files, announced, channels = {}, [], DerivedChannels()
    channels.configure(derivations(**derived or {}), {})

    def carry_out(orders, now_ns):
        for order in orders:
            match order:
                case Triggered():
                    announced.append(order)
                case Begin():
                    files[order.layout] = File(RowAssembler(order.layout))
                case Rows():
                    files[order.layout].pieces += files[order.layout].data.assemble(order)
                case End():
                    files[order.layout].end, files[order.layout].ended_at_ns = order, now_ns

    for now_ns, group in groupby(sorted(streams, key=arrival), arrival):
        engine.screen(poll := list(group))
        for block in poll:
            for each in [block, *channels.feed(block)]:
                engine.feed(each)
            carry_out(engine.tick(now_ns), now_ns)
    carry_out(engine.finish("the input ended"), 2**62)
    return Result(list(files.values()), announced, engine, alarms)
