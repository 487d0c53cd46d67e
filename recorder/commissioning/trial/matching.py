"""Which signal of a record goes on which channel of a source."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from recorder.comtrade import Record
from recorder.comtrade.phases import measured, roles
from recorder.core.block import Stream
from recorder.core.errors import UsageError
from recorder.dsp.arrays import Floats
from recorder.engine.triggers.thresholds import in_primary
from recorder.offline.playout.mapping import SLOTS, map_channels


@dataclass(frozen=True)
class Signal:
    """`values` are primary amperes or volts, or else in the unit of the channel that takes them."""

    name: str
    values: Floats


def completed(slots: dict[str, Signal]) -> dict[str, Signal]:
    """Add the residuals and the voltages between phases that three phases give."""
    made = {}
    for quantity in "IV":
        if all(quantity + phase in slots for phase in "ABC"):
            own = {phase: slots[quantity + phase].values for phase in "ABC"}
            made[f"{quantity}N"] = Signal("the sum", own["A"] + own["B"] + own["C"])
            for first, second in ("AB", "BC", "CA"):
                made[quantity + first + second] = Signal("the difference", own[first] - own[second])
    return made | slots


def by_role(stream: Stream, slots: dict[str, Signal]) -> dict[int, Signal]:
    """Give each channel the signal of its quantity and phase."""
    wanted = {n: f"{r.quantity}{r.phase}" for n, r in enumerate(roles(stream.analog)) if r.factor}
    return {column: slots[slot] for column, slot in wanted.items() if slot in slots}


class Matcher:
    """A wish is `SLOT=CHANNEL` as for `recorder replay`, or `SOURCE.NAME=CHANNEL`."""

    def __init__(self, record: Record, wishes: Sequence[str]) -> None:
        self._record = record
        pairs = [tuple(part.strip() for part in wish.partition("=")[::2]) for wish in wishes]
        self.wishes = {target: wanted for target, wanted in pairs if "." in target}
        slots = [wish for wish in wishes if "." not in wish.partition("=")[0]]
        self._slots: dict[str, int] = {}
        with suppress(*() if slots else (UsageError,)):  # it may hold only states
            self._slots = map_channels(record.config.analog, slots)
        self._chosen = {wish.partition("=")[0].strip().upper() for wish in slots} & {*SLOTS}

    def names(self, source: str) -> bool:
        """Say whether the record has channels under a source's name, as the recorder's own do."""
        return any(name.startswith(f"{source}.") for name in self._record.names)

    def analog(self, record: Record, stream: Stream, by_roles: bool) -> dict[int, Signal]:
        """`record` is the first at any rate. A wish counts most, then a name, then a role."""
        channels = record.config.analog
        slots = {s: _signal(record, c, "A" if s[0] == "I" else "V") for s, c in self._slots.items()}
        chosen = by_role(stream, {slot: slots[slot] for slot in self._chosen & slots.keys()})
        found = by_role(stream, completed(slots)) if by_roles else {}
        for n, channel in enumerate(stream.analog):
            column = self._column(
                stream, channel.name, [c.name for c in channels], by_roles and n not in found
            )
            wished = f"{stream.source}.{channel.name}" in self.wishes
            if column is not None and (wished or _alike(channels[column].unit, channel.unit)):
                found[n] = _signal(record, column, channel.unit)
            if n in chosen and not wished:
                found[n] = chosen[n]
            if wished and column is None:
                found.pop(n, None)
        return found

    def status(self, stream: Stream, bare: bool) -> dict[int, int]:
        """Return the record's column for each status channel that has one."""
        names = [channel.name for channel in self._record.config.status]
        found = {n: self._column(stream, c.name, names, bare) for n, c in enumerate(stream.status)}
        return {n: column for n, column in found.items() if column is not None}

    def _column(self, stream: Stream, name: str, names: list[str], bare: bool) -> int | None:
        full = f"{stream.source}.{name}"
        if (wanted := self.wishes.get(full)) is None:
            return next(
                (names.index(each) for each in (full, *[name] * bare) if each in names), None
            )
        if wanted in names:
            return names.index(wanted)
        if wanted.isdecimal() and 1 <= int(wanted[:9]) <= len(names):
            return int(wanted) - 1
        if wanted:
            raise UsageError(
                f'--map "{full}={wanted}": no such channel. `recorder info` lists them.'
            )
        return None


def _alike(one: str, other: str) -> bool:
    return (measured(one) or (one,))[0] == (measured(other) or (other,))[0]


def _signal(record: Record, column: int, unit: str) -> Signal:
    channel = record.config.analog[column]
    if not measured(unit):
        return Signal(channel.name, record.scaled(column))
    return Signal(channel.name, np.asarray(record.scaled(column) * in_primary(channel)))
