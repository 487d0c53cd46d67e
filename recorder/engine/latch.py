"""Pickup and dropout: the on/off logic of one trigger on some channels, each with its own state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

from recorder.engine.block import Block
from recorder.engine.bounds import NOTHING, Range
from recorder.engine.measures import Values
from recorder.engine.triggers import Binding, Trigger

_UNKNOWN, _OFF, _ON = -1, 0, 1
#: A count that scales to the threshold exactly is not past it, whatever floating point makes of it.
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Change:
    """`standing` is a condition that was true from the start; it does not fire.

    `time_ns` of a `fired` is its pickup, and `known_ns` the sample at which `for` had run out.
    """

    kind: Literal["fired", "standing", "dropped"]
    trigger: Trigger
    binding: Binding
    time_ns: int
    known_ns: int
    value: float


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


class Latch:
    """Turns values into changes. `sign` is 1 for above, -1 for below and 0 for either way."""

    def __init__(self, trigger: Trigger, bindings: Sequence[Binding], sign: int) -> None:
        self.trigger = trigger
        self._bindings = bindings
        self.sign = sign
        levels = np.array([binding.threshold for binding in bindings])
        if trigger.condition != "rate_above":
            levels *= sign
        self._pickup = levels + np.abs(levels) * _TOLERANCE
        self._dropout = self._pickup - [binding.hysteresis for binding in bindings]
        self._latest = np.full(len(bindings), np.nan)
        self._state = np.full(len(bindings), _UNKNOWN)
        self._timing: dict[int, tuple[int, float]] = {}  # picked up, but `for` has not run out

    @property
    def earliest_pickup_ns(self) -> int | None:
        """The first pickup that may yet fire."""
        return min(self._timing.values())[0] if self._timing else None

    def readings(self) -> list[Reading]:
        name, condition = self.trigger.name, self.trigger.condition
        values = [None if np.isnan(value) else value for value in self._latest.tolist()]
        on = (
            (self._state == _ON) & (condition != "edge" or self.trigger.direction != "both")
        ).tolist()
        return [
            Reading(name, binding.channel, condition, value, binding.threshold, binding.unit, state)
            for binding, value, state in zip(self._bindings, values, on, strict=True)
        ]

    def resting(self) -> list[Range]:
        """Return for each channel the range within which no value changes its state."""
        ranges = []
        for row, state in enumerate(self._state.tolist()):
            pickup, dropout = float(self._pickup[row]), float(self._dropout[row])
            if state == _OFF:
                low, high = -inf if self.sign else -pickup, pickup
            elif state == _ON and self.sign and row not in self._timing:
                low, high = dropout, inf
            else:
                low, high = NOTHING
            ranges.append((-high, -low) if self.sign < 0 else (low, high))
        return ranges

    def show(self, block: Block, values: Values) -> Values:
        """Take the readings from a block. Return the values that may fire a trigger."""
        if block.muted is not None:
            values = np.where(block.muted, np.nan, values)
        self._latest = values[:, -1].copy()
        return values

    def scan(self, block: Block, values: Values) -> list[Change]:
        """Return the changes in a block. An undefined value leaves the state as it was."""
        values = self.show(block, values)
        signed = values if self.sign > 0 else -values if self.sign < 0 else np.abs(values)
        stirred = np.fmax.reduce(signed, axis=1) > self._pickup
        if np.count_nonzero(self._state):
            falls = np.fmin.reduce(signed, axis=1) <= self._dropout
            stirred = np.where(self._state == _ON, falls, stirred | (self._state == _UNKNOWN))
            stirred[list(self._timing)] = True
        return [
            change
            for row in stirred.nonzero()[0].tolist()
            for change in self._follow(row, block, signed[row], values[row])
        ]

    def _follow(self, row: int, block: Block, signed: Values, values: Values) -> Iterator[Change]:
        def change(kind: Literal["standing", "dropped"], at: int) -> Change:
            time_ns = block.time(at)
            return Change(kind, self.trigger, self._bindings[row], time_ns, time_ns, values[at])

        defined = np.flatnonzero(~np.isnan(signed))
        if len(defined) == 0:
            return
        past = signed > self._pickup[row]
        if self._state[row] == _UNKNOWN:
            self._state[row] = past[defined[0]]
            if self._state[row] == _ON:
                yield change("standing", int(defined[0]))
        decisive = np.flatnonzero(past | (signed <= self._dropout[row]))
        states = past[decisive]
        flips = decisive[states != np.append(self._state[row] == _ON, states[:-1])]
        for at in [*flips.tolist(), len(signed)]:
            if row in self._timing:
                # A state holds right up to the row that changes it.
                yield from self._confirm(
                    row, block, defined[: defined.searchsorted(at + block.stream.events)]
                )
            if at == len(signed):
                break
            self._state[row] = past[at]
            if past[at]:
                self._timing[row] = (block.time(at), float(values[at]))
            elif self._timing.pop(row, None) is None:
                yield change("dropped", at)

    def _confirm(self, row: int, block: Block, held: np.ndarray) -> Iterator[Change]:
        """Fire if one of the rows through which the condition `held` is late enough."""
        pickup_ns, value = self._timing[row]
        first = held.searchsorted(block.index_at(pickup_ns + self.trigger.hold_ns) - block.index)
        if first < len(held):
            del self._timing[row]
            known_ns = block.time(int(held[first]))
            yield Change("fired", self.trigger, self._bindings[row], pickup_ns, known_ns, value)
