"""Measures of one stream as channels of its records, in the stream's own type of number."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from recorder.comtrade.dat.binary import MISSING
from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core import SECOND
from recorder.core.block import DERIVED, Block, Stream
from recorder.engine.measures.measure import FullScale
from recorder.engine.measures.meter import Slope
from recorder.engine.measures.meters import Meters
from recorder.engine.measures.table import MEASURES
from recorder.engine.transforms import Transform, TransformRunner
from recorder.engine.triggers.binding import bind, window_ns
from recorder.engine.triggers.thresholds import in_primary
from recorder.engine.triggers.trigger import Binding, Trigger

Bound = Sequence[tuple[Trigger, list[Binding]]]


class Derived(Transform):
    """Gives a row for each of its source's. An undefined value is marked, but is no lost sample."""

    def __init__(self, bound: Bound, first: Block) -> None:
        self.bound, stream = bound, first.stream
        self.stream = _derived_stream(bound, stream)
        self._meters = Meters((each.request for _, found in bound for each in found), stream, first)
        self._places = [self._meters.place([each.request for each in found]) for _, found in bound]
        self._slopes = [
            Slope([False] * len(found), window_ns(each, found[0].measure, stream), first)
            if each.condition == "rate_above"
            else None
            for each, found in bound
        ]

    def feed(self, block: Block) -> list[Block]:
        measured = self._meters.read(block)
        tables = [
            slope.read(block, measured[meter][rows]) if slope else measured[meter][rows]
            for (meter, rows), slope in zip(self._places, self._slopes, strict=True)
        ]
        raw, undefined = self.stream.to_counts(np.vstack(tables).T)
        status, muted = block.status[:, :0], block.muted
        if block.unusable is not None:  # where lost samples leave no value, a trigger is blind
            lost = np.asarray(block.unusable.any(axis=1) & undefined.all(axis=1))
            muted = lost if muted is None else lost | muted
        unusable = undefined if undefined.any() else None
        made = Block(self.stream, block.index, block.timing, raw, status, block.quality, unusable)
        return [replace(made, muted=muted)]


class DerivedChannels:
    """Runs `derived:` on each source whose channels it names."""

    def __init__(self) -> None:
        self._entries: Sequence[Trigger] = ()
        self._runners: dict[str, TransformRunner] = {}

    def configure(self, entries: Sequence[Trigger], past: Mapping[str, list[Block]]) -> None:
        """Set the entries. Where they change, the new ones start from a source's `past` blocks."""
        self._entries, runners, self._runners = entries, self._runners, {}
        for source, blocks in past.items() if entries else ():
            running = runners[source].transform if source in runners else None
            if isinstance(running, Derived) and running.bound == _bind(entries, blocks[-1].stream):
                self._runners[source] = runners[source]
            else:
                for block in blocks:
                    self.feed(block)

    def feed(self, block: Block) -> list[Block]:
        if not self._entries:
            return []
        if (source := block.stream.source) not in self._runners:
            self._runners[source] = TransformRunner(self._make)
        self._runners[source].submit(block, {})
        return self._runners[source].collect()

    def _make(self, first: Block) -> Derived | None:
        return Derived(bound, first) if (bound := _bind(self._entries, first.stream)) else None


def _bind(entries: Sequence[Trigger], stream: Stream) -> Bound:
    fitting = (each for each in entries if can_derive(each, stream))
    return [(each, found) for each in fitting if (found := bind(each, stream))]


def can_derive(entry: Trigger, stream: Stream) -> bool:
    """A PMU's channels are measures already, so only those of its circuits are worth deriving."""
    of_circuit = MEASURES[entry.measure or "rms"].takes == "circuit"
    return stream.waveform or (of_circuit and not (stream.derived or stream.events))


def with_derived(streams: Sequence[Stream], entries: Sequence[Trigger]) -> list[Stream]:
    """Return the streams, followed by those of their derived channels."""
    return [*streams, *(_derived_stream(b, s) for s in streams if (b := _bind(entries, s)))]


def _derived_stream(bound: Bound, stream: Stream) -> Stream:
    return Stream(
        stream.source + DERIVED,
        tuple(_channels(bound, stream)),
        (),
        stream.data_type,
        stream.frequency_hz,
        f"measures computed from {stream.source}",
        waveform=False,
        keeps_names=True,
        derived=True,
        of_waveform=stream.waveform,
    )


def _channels(bound: Bound, stream: Stream) -> list[AnalogChannel]:
    """Each is `SOURCE.NAME`, or `SOURCE.CHANNEL NAME` where the name alone would not tell."""
    taken = {channel.name for channel in stream.analog}
    return [
        replace(
            _scaled(each, binding, stream),
            name=f"{stream.source}.{each.name}"
            if len(found) == 1 and each.name not in taken
            else f"{binding.channel} {each.name}",
        )
        for each, found in bound
        for binding in found
    ]


def _scaled(each: Trigger, binding: Binding, stream: Stream) -> AnalogChannel:
    measure, data_type = binding.measure, stream.data_type
    inputs = [stream.analog[column] for column in binding.inputs]
    top, wide = -MISSING[data_type] - 1, data_type != DataType.BINARY
    channel = AnalogChannel("", binding.unit, circuit="derived", min=-top, max=top)
    if measure.unit is None:
        own = inputs[0]
        channel = replace(
            channel, primary=own.primary, secondary=own.secondary, is_primary=own.is_primary
        )
    if data_type == DataType.FLOAT32:
        return channel

    def peak(of: AnalogChannel) -> float:
        return max(abs(of.a * count + of.b) for count in (max(of.min, -top), min(of.max, top)))

    if measure.count:
        volts, amps = (peak(c) * in_primary(c) for c in (inputs[0], inputs[-1]))
        a = measure.count(FullScale(wide, top, volts, amps or 1.0, len(inputs) // 2))
    else:
        a = max(max(abs(c.a), peak(c) / top) for c in inputs)
    if each.condition == "rate_above":
        return replace(channel, a=a * SECOND / window_ns(each, measure, stream))
    return replace(channel, a=a, b=stream.frequency_hz if measure.unit == "Hz" else 0.0)
