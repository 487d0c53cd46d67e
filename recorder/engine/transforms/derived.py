"""Measures of one stream as channels of its records, in the stream's own type of number."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from recorder.comtrade.dat.binary import COUNT_DTYPE, MISSING
from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core import SECOND
from recorder.core.block import Block, Stream
from recorder.engine.measures import Values
from recorder.engine.measures.measure import FullScale
from recorder.engine.measures.meter import Meter, Slope
from recorder.engine.measures.meters import Meters, Place
from recorder.engine.ring import Ring
from recorder.engine.triggers.binding import Binding, Trigger, window_ns
from recorder.engine.triggers.thresholds import in_primary

Bound = Sequence[tuple[Trigger, list[Binding]]]


class Derived:
    """The derived channels of a stream, read like a `Ring`. An undefined value is not a gap."""

    def __init__(self, ring: Ring, bound: Bound) -> None:
        self.bound, self._ring, stream = bound, ring, ring.stream
        self.stream = Stream(
            f"{stream.source} derived",
            tuple(derived_channels(bound, stream)),
            (),
            stream.data_type,
            stream.frequency_hz,
            f"measures computed from {stream.source}",
            keeps_names=True,
            derived=True,
        )
        self._a = np.array([channel.a for channel in self.stream.analog])
        self._b = np.array([channel.b for channel in self.stream.analog])
        self._slopes = [
            Slope([False] * len(found), window_ns(each, found[0].measure, stream), ring.newest)
            if each.condition == "rate_above"
            else None
            for each, found in bound
        ]
        self._places: list[Place] = []
        self._held: deque[tuple[int, NDArray[Any]]] = deque()

    def connect(self, meters: Meters) -> None:
        self._places = [meters.place(found) for _, found in self.bound]

    def uses(self, meter: Meter) -> bool:
        return any(meter is own for own, _ in self._places)

    def feed(self, block: Block, measured: Mapping[Meter, Values]) -> None:
        tables = [
            slope.read(block, measured[meter][rows]) if slope else measured[meter][rows]
            for (meter, rows), slope in zip(self._places, self._slopes, strict=True)
        ]
        data_type = self.stream.data_type
        counts = (np.vstack(tables).T - self._b) / self._a
        if data_type != DataType.FLOAT32:
            counts = np.rint(counts)
        counts[~(np.abs(counts) < -MISSING[data_type])] = MISSING[data_type]
        self._held.append((block.index, counts.astype(COUNT_DTYPE[data_type])))
        while self._held[0][0] < self._ring.oldest.index:
            self._held.popleft()

    def read(self, start: int, stop: int) -> list[Block]:
        data_type, newest = self.stream.data_type, self._ring.newest
        raw = np.full((stop - start, len(self._a)), MISSING[data_type], COUNT_DTYPE[data_type])
        for index, counts in reversed(self._held):
            if index + len(counts) <= start:
                break
            if index < stop:
                part = counts[max(start - index, 0) : stop - index]
                raw[max(index - start, 0) :][: len(part)] = part
        status = np.zeros((len(raw), 0), bool)
        if newest.grid:
            return [Block(self.stream, start, newest.grid, raw, status, newest.quality)]
        return [
            Block(self.stream, b.index, b.timing, raw[rows], status[rows], b.quality)
            for b in self._ring.read(start, stop)
            for rows in [slice(b.index - start, b.stop - start)]
        ]


def derived_channels(bound: Bound, stream: Stream) -> list[AnalogChannel]:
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
