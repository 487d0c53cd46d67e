"""The three-phase sets of channels that a summary looks at, and which of them belong together."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from recorder.comtrade.model import AnalogChannel
from recorder.comtrade.names import ChannelNames
from recorder.comtrade.phases import NOUNS, PHASES, Quantity, groups, roles
from recorder.core.errors import UsageError

#: Phases A, B and C by name, or by position from 0.
Choice = Sequence[str | int]

_UNITS = {"I": "A", "V": "V"}
# What relays record beside their own inputs: the far end's values, and computed quantities.
_INDIRECT = re.compile(
    r"(?<![a-z])(?:rem|remote|far[ _-]?end|[id]?diff?|delta|bias|restr|mag|rms)(?![a-z])"
    r"|^(?:d[iuv]z?[abc]|[iv][abc]r)$|[δ∆]|对侧|差动|差流|突变|диф|торм|удал|против"
)


@dataclass(frozen=True)
class Phases:
    """The channels of phases A, B and C, of A and C alone, or the one of a residual.

    `factors` take them to `unit`, which is their own if it is not A or V.
    """

    quantity: Quantity
    columns: tuple[int, ...]
    channels: tuple[AnalogChannel, ...] = field(compare=False)
    factors: tuple[float, ...] = field(compare=False)
    unit: str = field(compare=False)
    words: frozenset[str] = field(compare=False)

    @property
    def has_unit(self) -> bool:
        return self.unit == _UNITS[self.quantity]

    @property
    def is_indirect(self) -> bool:
        """Whether the name is that of the far end's values or of computed ones."""
        return bool(_INDIRECT.search(self.channels[0].name.lower()))

    def is_part_of(self, other: "Phases") -> bool:
        """Whether the name adds to another's, as one breaker's IAW does to the line's IA."""
        name, whole = self.channels[0].name, other.channels[0].name
        return name != whole and name.startswith(whole) and not name[len(whole)].isdigit()

    def kinship(self, other: "Phases") -> float:
        """Return how alike two sets are named, from 0 to 2."""
        shared = len(self.words & other.words) / (len(self.words | other.words) or 1)
        circuit = self.channels[0].circuit
        return shared + (bool(circuit) and circuit == other.channels[0].circuit)


def positions(channels: Sequence[AnalogChannel], wanted: Choice, what: str) -> list[int]:
    """Return where channels are, or raise UsageError. `what` starts its message."""
    names, among = ChannelNames(channels, ()), range(len(channels))
    found = []
    for each in wanted:
        meant = names.named(each, among) if isinstance(each, str) else [each] * (each in among)
        if len({channels[n].name for n in meant}) > 1:
            choices = " or ".join(names.own[n] for n in meant[:8])
            raise UsageError(f'{what}: "{each}" can mean several channels. Write {choices}.')
        if not meant:
            shown = f'"{each}"' if isinstance(each, str) else each + 1
            raise UsageError(
                f"{what}: there is no analog channel {shown}; the record has {len(channels)}. "
                "`recorder info` lists them."
            )
        found.append(meant[0])
    return found


class Circuits:
    """Finds sets among one record's analog channels."""

    def __init__(self, channels: Sequence[AnalogChannel]) -> None:
        self._channels = channels
        self.roles = roles(channels)
        self._groups = groups(channels, self.roles)

    def found(self, quantity: Quantity) -> list[Phases]:
        """Return the sets that phase, unit and name give, but for those of phasors."""
        sets = [
            group.columns
            for group in self._groups
            if group.quantity == quantity and self.roles[group.columns[0]].part is None
        ]
        sets += self._two_cts() if quantity == "I" else []
        return [self._phases(quantity, columns) for columns in sets]

    def residuals(self, quantity: Quantity) -> list[Phases]:
        """Return each channel of a residual, 3I0 or 3U0, as a set of one."""
        return [
            self._phases(quantity, (n,))
            for n, role in enumerate(self.roles)
            if (role.quantity, role.phase, role.part) == (quantity, "N", None)
        ]

    def _two_cts(self) -> list[tuple[int, ...]]:
        """Return the pairs of A and C that have no B, as is usual in unearthed networks."""
        taken = {n for group in self._groups for n in group.columns}
        spare = [
            (n, role)
            for n, role in enumerate(self.roles)
            if role.quantity == "I" and role.phase in PHASES and not role.part and n not in taken
        ]
        return [
            (n, m) if first.phase == "A" else (m, n)
            for (n, first), (m, second) in pairwise(spare)
            if {first.phase, second.phase} == {"A", "C"} and first.stem == second.stem
        ]

    def chosen(self, quantity: Quantity, choice: Choice) -> Phases:
        """Return the set that the user named, or raise UsageError."""
        noun = NOUNS[quantity]
        columns = positions(self._channels, choice, f"{noun}s")
        two_cts = quantity == "I" and [self.roles[n].phase for n in columns] == ["A", "C"]
        if not two_cts and (len(columns) != 3 or len(set(columns)) != 3):
            raise UsageError(f"{noun}s: give three different channels, for phases A, B and C.")
        for n in columns:
            if (role := self.roles[n]).factor and role.quantity and role.quantity != quantity:
                raise UsageError(
                    f"{noun}s: {self._channels[n].name} is a {NOUNS[role.quantity]}, by its unit. "
                    "`recorder info` lists the channels."
                )
        return self._phases(quantity, tuple(columns))

    def of_line(self, quantity: Quantity, choice: Choice | str) -> Phases | None:
        """Return a line's set, by its channels or its source, if this record holds it."""
        if isinstance(choice, str):
            ours = (s for s in self.found(quantity) if s.channels[0].name.startswith(f"{choice}."))
            return next(ours, None)
        try:
            return self.chosen(quantity, choice)
        except UsageError:
            return None

    def _phases(self, quantity: Quantity, columns: tuple[int, ...]) -> Phases:
        channels = tuple(self._channels[n] for n in columns)
        known = [self.roles[n] for n in columns]
        stem = known[0].stem.casefold()
        has_unit = all(role.factor and role.quantity == quantity for role in known)
        return Phases(
            quantity,
            columns,
            channels,
            tuple((role.factor or 1.0) if has_unit else 1.0 for role in known),
            _UNITS[quantity] if has_unit else channels[0].unit,
            frozenset(re.findall(r"[^\W_]+", stem) + re.findall(r"\d+", stem)),
        )
