"""A name of its own for each channel, the same in the library, in options and in tables.

A CFG may repeat a name or leave it empty, and Annex H gives both parts of a phasor one name. The
own name is the CFG's wherever that is enough: `PMU1:VA` for a magnitude, `PMU1:VA angle` for its
angle, `IA_1` and `IA_2` for a repeated name, `A3` for none.
"""

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

from recorder.comtrade.model import AnalogChannel, StatusChannel

#: The first column of a table, which no channel may be named like.
TIME = "time"

_ANGLE_UNITS = ("deg", "degree", "degrees", "°", "rad")
_STAT_BIT = re.compile(r"S[0-9A-F]")
_STATION_OR_SOURCE = re.compile(r"^[^:]+:|^[^\W\d][\w-]*\.")


def distinct(wanted: Sequence[str]) -> list[str]:
    """Number the names that repeat. Case tells none apart, since SQL ignores it."""
    counts, taken = Counter(wanted), {TIME}
    names = list(wanted)
    numbered = []
    for position, name in enumerate(wanted):
        if counts[name] > 1 or name.casefold() in taken:
            numbered.append(position)
        else:
            taken.add(name.casefold())
    numbers: dict[str, int] = {}
    for position in numbered:
        name = wanted[position]
        number = numbers.get(name, int(counts[name] == 1)) + 1
        while f"{name}_{number}".casefold() in taken:
            number += 1
        names[position], numbers[name] = f"{name}_{number}", number
        taken.add(names[position].casefold())
    return names


def _parts(analog: Sequence[AnalogChannel]) -> list[str]:
    """Return which part of a phasor each channel is, where two neighbours share a name."""
    parts = [""] * len(analog)
    for n in range(1, len(analog)):
        first, second = analog[n - 1], analog[n]
        if first.name != second.name or not first.name or parts[n - 1]:
            continue
        marks = first.phase[-1:] + second.phase[-1:]
        angles = [each.unit.lower() in _ANGLE_UNITS for each in (first, second)]
        if marks == "ma" or angles == [False, True]:
            parts[n - 1 : n + 1] = "magnitude", "angle"
        elif marks == "ri":
            parts[n - 1 : n + 1] = "real", "imaginary"
    return parts


class ChannelNames:
    """`own` has the analog channels, then the status channels. Positions count through both."""

    def __init__(self, analog: Sequence[AnalogChannel], status: Sequence[StatusChannel]) -> None:
        self._written = [each.name for each in analog] + [each.name for each in status]
        self._parts = _parts(analog) + [""] * len(status)
        self._is_stat_bit = [False] * len(analog)
        self._is_stat_bit += [bool(_STAT_BIT.fullmatch(each.phase)) for each in status]
        self._wanted = [
            name if part in ("", "magnitude") else f"{name} {part}"
            for name, part in zip(self._written, self._parts, strict=True)
        ]
        unnamed = [f"A{n}" for n in range(1, len(analog) + 1)]
        unnamed += [f"D{n}" for n in range(1, len(status) + 1)]
        self.own = distinct([a or b for a, b in zip(self._wanted, unnamed, strict=True)])

    def repeated(self) -> list[str]:
        """Return the CFG's names that several channels have, other than the parts of a phasor."""
        written = dict(zip(self._wanted, self._written, strict=True))
        counts = Counter(self._wanted)
        return list(dict.fromkeys(written[name] for name in counts if counts[name] > 1))

    def named(self, name: str, among: range) -> list[int]:
        """Return the channels that a name can mean. Of a phasor's name, that is the magnitude."""
        if found := [n for n in among if self.own[n] == name]:
            return found
        found = self.matching(name, among, globs=False)
        return [n for n in found if self._parts[n] != "angle" or n - 1 not in found]

    def matching(self, pattern: str, among: range, globs: bool = True) -> list[int]:
        """Return all that a name or a glob matches. A phasor's name matches both of its parts.

        The station or source before a name may be left off. Whole names are tried first.
        """
        whole = {n: self._spellings(n) for n in among}
        short = {n: {self._short(n, each) for each in whole[n]} for n in among}
        for spellings in (whole, short):
            if found := [n for n in among if pattern in spellings[n]]:
                return found
        for spellings in (whole, short) if globs else ():
            if found := [n for n in among if any(fnmatchcase(s, pattern) for s in spellings[n])]:
                return found
        return []

    def _spellings(self, position: int) -> set[str]:
        written, part = self._written[position], self._parts[position]
        with_part = f"{written} {part}" if part else written
        return {self.own[position], written, with_part, written.removesuffix("(UNUSED)")}

    def _short(self, position: int, name: str) -> str:
        if self._is_stat_bit[position]:
            return name.rpartition("_")[2]
        return _STATION_OR_SOURCE.sub("", name)
