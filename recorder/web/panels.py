"""Every analog channel in a panel of the plot: each three-phase set, then the rest by unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from recorder.analysis.plots.colours import colours
from recorder.comtrade import AnalogChannel
from recorder.comtrade.phases import NOUNS, Role, groups, roles

_MOST_TRACES = 6
_TITLES = {"hz": "frequency", "hz/s": "ROCOF", "deg": "angle"}
_TITLES |= dict.fromkeys(("w", "kw", "mw"), "power")
_TITLES |= dict.fromkeys(("var", "kvar", "mvar"), "reactive power")


@dataclass(frozen=True)
class Panels:
    """`factors` take each channel's primary values to its panel's unit."""

    channels: Sequence[AnalogChannel]
    roles: list[Role]
    columns: list[list[int]]
    factors: list[float]

    def as_json(self) -> list[dict[str, Any]]:
        return [self._described(columns) for columns in self.columns]

    def unit(self, column: int) -> str:
        return _kind(self.channels[column], self.roles[column])[1]

    def _described(self, columns: list[int]) -> dict[str, Any]:
        title, unit = _kind(self.channels[columns[0]], self.roles[columns[0]])
        phases = [self.roles[n].phase for n in columns]
        channels = [
            {"number": n + 1, "name": self.channels[n].name, "phase": phase, "colour": colour}
            for n, phase, colour in zip(columns, phases, colours(phases), strict=True)
        ]
        return {"title": title, "unit": unit, "channels": channels}


def arrange(channels: Sequence[AnalogChannel]) -> Panels:
    known = roles(channels)
    kinds = [_kind(*each) for each in zip(channels, known, strict=True)]
    panels: list[list[int]] = []
    for group in groups(channels, known):
        if len({kinds[n] for n in group.columns}) == 1:
            last = max(group.columns)
            neutral = kinds[last + 1 : last + 2] == [kinds[last]] and known[last + 1].phase == "N"
            panels.append([*group.columns, *[last + 1] * neutral])
    taken = {n for panel in panels for n in panel}
    rest: dict[tuple[str, str], list[int]] = {}
    for n, kind in enumerate(kinds):
        if n not in taken:
            rest.setdefault(kind, []).append(n)
    for columns in rest.values():
        panels += [columns[n : n + _MOST_TRACES] for n in range(0, len(columns), _MOST_TRACES)]
    return Panels(channels, known, sorted(panels, key=min), [r.factor or 1.0 for r in known])


def _kind(channel: AnalogChannel, role: Role) -> tuple[str, str]:
    unit = "" if channel.unit.lower() == "none" else channel.unit
    title = _TITLES.get(unit.lower(), "other")
    if role.quantity:
        title = f"{NOUNS[role.quantity]} {role.part or ''}".strip()
    if role.factor:
        unit = "A" if role.quantity == "I" else "V"
    return title[0].upper() + title[1:], unit
