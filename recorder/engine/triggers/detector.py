"""Pickup and dropout: the on/off logic of one trigger on some channels, each with its own state.

    state     the measure is               next      change
    unknown   first defined, and past      on        true_at_start
    unknown   first defined, and not past  off
    off       past the threshold           timing
    timing    still past after `for`       on        fired
    timing    back beyond the hysteresis   off
    on        further past than before     on        deepened
    on        back beyond the hysteresis   off       dropped

An undefined value leaves the state as it was.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from recorder.core.block import Block
from recorder.dsp.ranges import NOTHING, Range
from recorder.engine.measures import Values
from recorder.engine.triggers.trigger import Binding, Trigger

_UNKNOWN, _OFF, _TIMING, _ON = range(4)
#: A count that scales to the threshold exactly is not past it, whatever floating point makes of it.
_TOLERANCE = 1e-10
#: Shares of the threshold. A measure is at rest this far before it. It has depth 1 this far past
#: it, and one more each time that it goes `_DEEPER` times as far.
_AT_REST, _FIRST_DEPTH, _DEEPER = 0.08, 0.15, 3
_DEEPEST = 5

Kind = Literal["fired", "true_at_start", "deepened", "dropped"]


@dataclass(frozen=True)
class Change:
    """`true_at_start` is a condition that was true from the start; it does not fire.

    `time_ns` of a `fired` is its pickup, and `known_ns` the sample at which `for` had run out.
    """

    kind: Kind
    trigger: Trigger
    binding: Binding
    time_ns: int
    known_ns: int
    value: float
    #: False for a pickup of a measure that has stayed near the threshold since its last one, and
    #: for a combination that changes only because a stream has begun or ended.
    decisive: bool = True
    #: Of `deepened`: how far past the threshold the measure has gone, from 1.
    depth: int = 0
    #: Of a combination: the source and channel of the input that stands for it, if one does.
    origin: tuple[str, str] | None = None

    def circuit(self, source: str) -> tuple[str, str] | None:
        """Return the source and channel that it is about, given the source that brought it."""
        return (source, self.binding.channel) if self.trigger.channels else self.origin


@dataclass(frozen=True)
class Reading:
    """How a trigger stands on one channel. `value` is None while the measure is undefined."""

    trigger: str
    channel: str
    condition: str
    value: float | None
    threshold: float
    unit: str
    on: bool


@dataclass
class _Channel:
    """One channel's levels, signed so that higher is further past the threshold, and its state."""

    binding: Binding
    pickup: float
    dropout: float
    rest: float
    first_depth: float
    state: int = _UNKNOWN
    has_rested: bool = True
    depth: int = 0
    #: The time and value of the pickup, while `for` is running.
    picked_up: tuple[int, float] = (0, 0.0)

    @property
    def next_depth(self) -> float:
        if self.depth >= _DEEPEST:
            return inf
        return float(self.pickup + self.first_depth * _DEEPER**self.depth)

    @property
    def steady(self) -> Range:
        """The range, its lower end left out, in which no value changes anything."""
        if self.state == _OFF:
            return -inf if self.has_rested else self.rest, self.pickup
        return (self.dropout, self.next_depth) if self.state == _ON else NOTHING


def _channel(trigger: Trigger, binding: Binding, sign: int) -> _Channel:
    level = binding.threshold * (1 if trigger.condition == "rate_above" else sign)
    pickup = level + abs(level) * _TOLERANCE
    size = abs(binding.threshold - binding.origin)
    rest = pickup - max(_AT_REST * size, binding.hysteresis)
    first_depth = _FIRST_DEPTH * size if size and trigger.condition != "edge" else inf
    return _Channel(binding, pickup, pickup - binding.hysteresis, rest, first_depth)


def _unmuted(block: Block, values: Values) -> Values:
    return values if block.muted is None else np.where(block.muted, np.nan, values)


class PickupDetector:
    """Turns values into changes. `sign` is 1 for above, -1 for below and 0 for either way."""

    def __init__(self, trigger: Trigger, bindings: Sequence[Binding], sign: int) -> None:
        self.trigger, self.bindings, self.sign = trigger, bindings, sign
        self._channels = [_channel(trigger, each, sign) for each in bindings]
        self._latest = np.full(len(bindings), np.nan)
        #: The first pickup that may yet fire.
        self.pending_ns: int | None = None

    def resume(self, earlier: "PickupDetector") -> None:
        """Take over which channels were off in the stream that this one replaces."""
        off = {each.binding.channel for each in earlier._channels if each.state == _OFF}
        for channel in self._channels:
            if channel.binding.channel in off:
                channel.state = _OFF

    def readings(self) -> list[Reading]:
        trigger = self.trigger
        return [
            Reading(
                trigger.name,
                each.binding.channel,
                trigger.condition,
                None if np.isnan(value) else value,
                each.binding.threshold,
                each.binding.unit,
                each.state >= _TIMING and not trigger.momentary,
            )
            for each, value in zip(self._channels, self._latest.tolist(), strict=True)
        ]

    def resting(self) -> list[Range]:
        """Return for each channel the range within which no value changes its state."""
        ranges = [each.steady for each in self._channels]
        if self.sign == 0:
            return [(-high, high) if low < 0 else NOTHING for low, high in ranges]
        return ranges if self.sign > 0 else [(-high, -low) for low, high in ranges]

    def show(self, block: Block, values: Values) -> None:
        """Take the readings from a block."""
        self._latest = _unmuted(block, values)[:, -1].copy()

    def scan(self, block: Block, values: Values) -> list[Change]:
        """Return the changes in a block, given its values as a row for each channel."""
        self.show(block, values)
        return self.scan_some(block, range(len(values)), values)

    def scan_some(self, block: Block, channels: Sequence[int], values: Values) -> list[Change]:
        """Do as `scan` for some channels. The readings are left as they were."""
        values = _unmuted(block, values)
        signed = values if self.sign > 0 else -values if self.sign < 0 else np.abs(values)
        lows, highs = (each.reduce(signed, axis=1).tolist() for each in (np.fmin, np.fmax))
        changes: list[Change] = []
        for row, channel in enumerate(channels):
            own = self._channels[channel]
            if own.state == _UNKNOWN and highs[row] <= own.pickup:
                own.state = _OFF
            low, high = own.steady
            if highs[row] > high or lows[row] <= low:
                changes += self._follow(own, block, signed[row], values[row])
                timing = (each.picked_up[0] for each in self._channels if each.state == _TIMING)
                self.pending_ns = min(timing, default=None)
        return changes

    def _follow(
        self, own: _Channel, block: Block, signed: Values, values: Values
    ) -> Iterator[Change]:
        def change(kind: Kind, at: int, depth: int = 0) -> Change:
            time_ns = block.time(at)
            return Change(
                kind, self.trigger, own.binding, time_ns, time_ns, values[at], depth=depth
            )

        defined, past = np.flatnonzero(~np.isnan(signed)), signed > own.pickup
        if own.state == _UNKNOWN:
            own.state, own.depth = _ON if past[defined[0]] else _OFF, _DEEPEST
            if own.state == _ON:
                yield change("true_at_start", int(defined[0]))
        decisive = np.flatnonzero(past | (signed <= own.dropout))
        states = past[decisive]
        flips = decisive[states != np.append(own.state != _OFF, states[:-1])]
        start = 0
        for stop in [*flips.tolist(), len(signed)]:
            if own.state == _TIMING:
                # In a stream of states, one holds right up to the row that changes it.
                held = defined[: defined.searchsorted(stop + block.stream.events)]
                due = block.index_at(own.picked_up[0] + self.trigger.hold_ns) - block.index
                if (first := held.searchsorted(due)) < len(held):
                    start = int(held[first])
                    yield self._fire(own, block.time(start))
            while own.state == _ON and (deeper := signed[start:stop] > own.next_depth).any():
                start, own.depth = start + int(deeper.argmax()), own.depth + 1
                yield change("deepened", start, own.depth)
            if own.state == _OFF and not own.has_rested:
                own.has_rested = bool((signed[start:stop] <= own.rest).any())
            if (start := stop) < len(signed):
                if own.state == _ON:
                    yield change("dropped", stop)
                own.state = _TIMING if past[stop] else _OFF
                own.picked_up = (block.time(stop), float(values[stop]))

    def _fire(self, own: _Channel, known_ns: int) -> Change:
        (pickup_ns, value), from_rest = own.picked_up, own.has_rested
        own.state, own.depth, own.has_rested = _ON, 0, False
        return Change("fired", self.trigger, own.binding, pickup_ns, known_ns, value, from_rest)
