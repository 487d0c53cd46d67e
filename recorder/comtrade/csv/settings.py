"""What an instrument's settings, above or beside its table, say about the samples.

Makers spell the same few settings in many ways, so each is known by a list of its names. A value
follows its name in the same cell, after a colon or an equals sign, or in the next cells.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from recorder.comtrade.csv.cells import NANOSECONDS, number, split_unit

# A space in a name stands for a space, an underscore or nothing.
_NAMES = {
    "interval": "sampl(?:e|ing) (?:interval|period|time)|time (?:interval|step|increment)|interval"
    "|increment|[xt] inc(?:r|rement)?|h resolution|signal resolution|delta [xt]|dt",
    "rate": "sampl(?:e|ing) (?:rate|freq(?:uency)?)|fs",
    "start": "start(?: time)?|[tx]0|x (?:org|origin|zero|start)|h offset",
    "time unit": "(?:horizontal|time|h|x) units?",
    "units": "(?:vertical |v |y )?units?(?: label)?",
    "names": "source|trace name|channel(?: name| data)?",
    "scale": "vertical scale",
    "other": "record length|memory length|trigger (?:point|time)|horizontal (?:scale|offset)"
    "|vertical (?:offset|position)|probe(?: atten(?:uation)?)?|model(?: name| number)?"
    "|serial number|(?:firm|soft)ware(?: version)?|(?:waveform )?data",
}
_KINDS = {
    kind: re.compile(
        rf"[#%/* ]*(?:{names.replace(' ', '[ _]?')})\s*(?:[(\[](?P<unit>[^()\[\]]*)[)\]]\s*)?"
        r"(?:[:=]\s*(?P<value>.*)|(?<=\s)(?P<number>[-+.\d].*))?",
        re.IGNORECASE,
    )
    for kind, names in _NAMES.items()
}
_RATE_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples/s)?")
_MULTIPLES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_FOR_CHANNEL = re.compile(r"([A-Za-z]\w*): ?(\S+)")
_LONGEST_CELL = 200


@dataclass(frozen=True)
class Setting:
    """`values` are by column. `unit` is the one in its name, as in "Interval (ms)"."""

    kind: str
    unit: str
    values: dict[int, str]


def kind_of(cell: str) -> str | None:
    """Return which setting a cell names, if any."""
    found = _named(cell)
    return found[0] if found else None


def interval_of(text: str) -> float | None:
    """Return the seconds between samples that a time or a rate gives. It must have its unit."""
    digits, unit = split_unit(text)
    value, rate = number(digits, "."), _RATE_UNIT.fullmatch(unit)
    if value is None or not 0 < value < math.inf or unit in _MULTIPLES:
        return None
    if unit.lower() in NANOSECONDS:
        return value * NANOSECONDS[unit.lower()] / 1e9
    return 1 / (value * _MULTIPLES[rate[1]]) if rate else None


def _named(cell: str) -> tuple[str, re.Match[str]] | None:
    text = cell.strip()[:_LONGEST_CELL]
    matches = ((kind, pattern.fullmatch(text)) for kind, pattern in _KINDS.items())
    return next(((kind, match) for kind, match in matches if match), None)


@dataclass(frozen=True)
class Settings:
    found: tuple[Setting, ...] = ()
    decimal: str = "."

    @classmethod
    def of(cls, rows: Iterable[list[str]], decimal: str) -> "Settings":
        found: list[Setting] = []
        for cells in rows:
            values: dict[int, str] = {}
            for column, cell in enumerate(cells):
                if named := _named(cell):
                    kind, match = named
                    values = {}
                    found.append(Setting(kind, match["unit"] or "", values))
                    cell = match["value"] or match["number"] or ""
                if cell.strip():
                    values[column] = cell.strip()[:_LONGEST_CELL]
        return cls(tuple(found), decimal)

    def has(self, kind: str) -> bool:
        return any(setting.kind == kind for setting in self.found)

    def time_unit(self) -> str:
        return next(iter(self._texts("time unit")), "")

    def start_s(self) -> float:
        return next(iter(self._seconds("start")), 0.0)

    def intervals_s(self) -> list[float]:
        """Return each different time between samples that is stated.

        A stated interval outranks a rate, which may be that of the converter and not of the file.
        """
        stated = self._seconds("interval") or [
            1 / (value * _MULTIPLES[match[1]])
            for value, unit in self._quantities("rate")
            if value and (match := _RATE_UNIT.fullmatch(unit))
        ]
        return list(dict.fromkeys(each for each in stated if 0 < each < math.inf))

    def for_channels(self, kind: str, channels: dict[int, str]) -> dict[int, str]:
        """Return the names or the units of the channels, which are given as titles by column."""
        texts = self._texts(kind)
        by_title = dict(pair for text in texts for pair in _FOR_CHANNEL.findall(text))
        if by_title:
            if not any(channels.values()) and len(by_title) == len(channels):
                return dict(zip(channels, by_title.values(), strict=True))
            return {n: by_title[title] for n, title in channels.items() if title in by_title}
        if len(texts) == len(channels):
            return dict(zip(channels, texts, strict=True))
        by_column = {
            n: text for each in self.found if each.kind == kind for n, text in each.values.items()
        }
        if kind == "units" and list(by_column) == [0]:
            return dict.fromkeys(channels, by_column[0])
        return {n: by_column[n] for n in channels if n in by_column}

    def _texts(self, kind: str) -> list[str]:
        return [text for each in self.found if each.kind == kind for text in each.values.values()]

    def _seconds(self, kind: str) -> list[float]:
        units = ((value, unit or self.time_unit() or "s") for value, unit in self._quantities(kind))
        return [
            value * NANOSECONDS[unit.lower()] / 1e9
            for value, unit in units
            if unit.lower() in NANOSECONDS
        ]

    def _quantities(self, kind: str) -> list[tuple[float, str]]:
        """Return the numbers of a setting, each with the unit behind it or in the name."""
        quantities = []
        for setting in (each for each in self.found if each.kind == kind):
            texts = [
                part
                for text in setting.values.values()
                for part in [value for _, value in _FOR_CHANNEL.findall(text)] or [text]
            ]
            for text, after in zip(texts, [*texts, ""][1:], strict=True):
                digits, unit = split_unit(text.strip("()"))
                values = (number(digits, mark) for mark in (self.decimal, ".", ","))
                value = next((each for each in values if each is not None), math.nan)
                if not math.isfinite(value):
                    break
                is_unit = after.lower() in NANOSECONDS or _RATE_UNIT.fullmatch(after)
                quantities.append((value, unit or setting.unit or (after if is_unit else "")))
        return quantities
