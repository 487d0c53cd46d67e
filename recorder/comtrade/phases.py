"""What each analog channel measures, and on which phase, from its unit, phase field and name.

Some spellings mean a phase only in company: I1 is phase A beside I2 and I3, but a sequence current
beside I0 and I2, and B is the third phase after R and Y. So `roles` takes all of a record's
channels.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from recorder.comtrade.model import AnalogChannel

#: Current or voltage.
Quantity = Literal["I", "V"]
Part = Literal["magnitude", "angle", "real", "imaginary"]
PHASES = ("A", "B", "C")
NOUNS = {"I": "current", "V": "voltage"}


@dataclass(frozen=True)
class Role:
    """One channel's meaning.

    `factor` is amperes or volts for one of the channel's units. It is None where only the name
    tells the quantity, as for per-unit values. `phase` is A, B, C, N (neutral, earth or residual),
    AB, BC, CA, or a sequence: +, - or 0. `stem` is the name without its quantity and phase: `bay1`
    for `bay1.IA`. `part` is set where the phase field marks a part of a phasor (Annex H).
    """

    quantity: Quantity | None
    factor: float | None
    phase: str | None
    stem: str
    part: Part | None = None


@dataclass(frozen=True)
class Group:
    """The positions, counted from 0, of phases A, B and C of one set of currents or voltages."""

    quantity: Quantity
    columns: tuple[int, ...]


_UNIT = re.compile(
    r"(?P<prefix>[uμmkKMмкКМ千毫]|(?i:kilo|milli))?"
    r"(?i:(?P<I>a|amps?|amperes?|а|安培?)|v|volts?|в|伏特?)"
    r"(?i:rms|peak|pk|ac|eff|pri|prim|primary|sec|secondary)?"
)
# "U/kV" gives the quantity before its unit. "V/kV" gives the secondary unit before the primary.
_BEFORE_UNIT = re.compile(r"^(?:U/(?=.*[VВ])|I/(?=.*[AА])|[VВ]/(?=[kкKК][VВ])|[AА]/(?=[kкKК][AА]))")
_PREFIXES = {
    prefix: factor
    for prefixes, factor in (
        ("u μ", 1e-6),
        ("m м 毫 milli", 1e-3),
        ("k K к К 千 kilo", 1e3),
        ("M М", 1e6),
    )
    for prefix in prefixes.split()
}
_UNITLESS = ("", "none", "pu", "p.u.", "p.u", "-")

_PLAIN = {
    spelling: phase
    for phase, spellings in (
        ("A", "A AN AG AE LA L1 L1N L1E L1G 1N 1E R RN"),
        ("B", "B BN BG BE LB L2 L2N L2E L2G 2N 2E S SN YN"),
        ("C", "C CN CG CE LC L3 L3N L3E L3G 3N 3E T TN"),
        ("N", "N G E O NG NE EN RES SEF"),
        ("AB", "AB BA L12 L1L2 12 21 RS RY"),
        ("BC", "BC CB L23 L2L3 23 32 ST YB"),
        ("CA", "CA L31 L3L1 31 13 TR BR"),
    )
    for spelling in spellings.split()
}
# Spellings that count only as a run of three, and the neutral that may follow it.
_RUNS = ("123", "RYB", "RWB", "UVW")
_AFTER_A_RUN = ("0", "4")
# The one letter in which three names may differ: Latin, its Cyrillic lookalikes, the Cyrillic
# alphabet, and the initials of the colours yellow, green and red.
_LETTER_RUNS = ("abc", "авс", "aвс", "авc", "aвc", "абв", "жзк")

_PHASOR_PHASES = {"X": None} | dict(zip("ABCRST123PNZ+-0", "ABCABCABC+-0+-0", strict=True))
_PARTS: dict[str, Part] = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}

_START, _END = r"(?<![A-ZА-Я])", r"(?![A-ZА-Я])"
_WINDING = "[STUWXYZ]?"  # as in IAW and VBY
_ONE = r"L[123](?!\d|-?L\d)(?:-?[NEG])?|L?[ABC](?:-?[NGE])?"
_BETWEEN = r"L?[123]-?L?[123](?!\d)|AB|BA|BC|CB|CA|RS|ST|TR|RY|YB|BR"
# The first pattern that matches decides, so "L1 IB" is phase B of line 1.
_IN_NAME = [
    re.compile(pattern)
    for pattern in (
        rf"{_START}[IVU][ _.-]?({_ONE}){_WINDING}{_END}",
        rf"{_START}[IVU][ _.-]?({_BETWEEN}){_END}",
        rf"{_START}[IVU][ _.-]?([RSTY]N?|[UVW]){_END}",
        rf"(?:{_START}3)?{_START}[IVU][ _.-]?(N[GE]?|EN?|G|O|0(?!\d)|RES|SEF){_END}",
        rf"{_START}(?:PHASE|PHS|PH(?!S)|ФАЗ[АЫA]|Ф)[ _.\0-]?([ABCNRSTY]|[123](?!\d)){_END}",
        rf"{_START}(L[123ABC])(?!\d){_END}",
        rf"{_START}[IVU][ _]?([1-4])(?!\d){_END}",
        rf"{_START}(?<![\d(\[])([ABCN])相?{_END}",
    )
]
_NEUTRAL_WORDS = re.compile("零序|中性|NEUTRAL|RESIDUAL|EARTH|GROUND")
_QUANTITY_WORDS: dict[Quantity, re.Pattern[str]] = {
    "I": re.compile(rf"(?:^|\.)3?I|{_START}3?I[ _]?(?:L?[ABC123]|[N0]){_END}|CURR|电流|ТОК"),
    "V": re.compile(rf"(?:^|\.)3?[UV]|{_START}3?[UV][ _]?(?:L?[ABC123]|[N0]){_END}|VOLT|电压|НАПР"),
}
# Cyrillic capitals that are typed for the Latin ones they look like, alone or as a pair.
_LOOKALIKE = re.compile(r"(?:(?<![А-Я])[АВСО]|(?<=[IU])[АВС]{2})(?![А-Я])")
_LATIN = str.maketrans("АВСО", "ABCO")
_LONGEST_NAME = 256


@lru_cache(maxsize=256)
def measured(unit: str) -> tuple[Quantity, float] | None:
    """Return what a unit measures and the amperes or volts in one of it, or None for any other.

    Where the unit is written for both sides of the transformer, as in V/kV, the primary counts.
    """
    text = re.sub(r"[\s_.()\[\]]", "", unicodedata.normalize("NFKC", unit))
    match = _UNIT.fullmatch(_BEFORE_UNIT.sub("", text))
    if match is None:
        return None
    prefix = match["prefix"] or ""
    return "I" if match["I"] else "V", _PREFIXES.get(prefix, _PREFIXES.get(prefix.lower(), 1.0))


def roles(channels: Sequence[AnalogChannel]) -> list[Role]:
    """Return the role of each of a record's analog channels."""
    quantities = [_quantity(channel) for channel in channels]
    stated = [_stated(channel.phase) for channel in channels]
    named = [_in_name(channel.name) for channel in channels]
    # Devices put channel numbers and constants in the phase field, so digits there need a run.
    phases = [
        (None if field.isdigit() else _PLAIN.get(field))
        or ("N" if token == "0" else _PLAIN.get(token))
        for field, (token, _) in zip(stated, named, strict=True)
    ]
    for quantity in ("I", "V", None):
        columns = [n for n, (each, _) in enumerate(quantities) if each == quantity]
        for tokens in ([named[n][0] for n in columns], [stated[n] for n in columns]):
            _mark_runs(columns, tokens, phases)
        if quantity:
            _mark_letter_runs(columns, [channels[n].name for n in columns], phases)
    found = []
    for channel, kind, phase, (token, rest) in zip(
        channels, quantities, phases, named, strict=True
    ):
        # IBR on phase B is not the current between B and R, so nothing of its name is the phase.
        stem = channel.name if phase in PHASES and token == "BR" else rest
        letter, part = channel.phase[:1], _PARTS.get(channel.phase[1:])
        if part and letter in _PHASOR_PHASES:
            found.append(Role(*kind, _PHASOR_PHASES[letter] or phase, stem, part))
        else:
            found.append(Role(*kind, phase, stem))
    return found


def groups(channels: Sequence[AnalogChannel], known: Sequence[Role] = ()) -> list[Group]:
    """Return the three-phase sets in the CFG's order: by equal names, else by standing together."""
    known = known or roles(channels)
    found: list[Group] = []
    taken: set[int] = set()
    for by_name in (True, False):
        partial: dict[object, dict[str, int]] = {}
        for n, (channel, role) in enumerate(zip(channels, known, strict=True)):
            if n in taken or role.quantity is None or role.phase not in PHASES:
                continue
            key = (role.quantity, role.part, (channel.circuit, role.stem) if by_name else None)
            members = partial.setdefault(key, {})
            if role.phase in members or (not by_name and n - min(members.values(), default=n) > 6):
                members.clear()
            members[role.phase] = n
            if len(members) == len(PHASES):
                found.append(Group(role.quantity, tuple(members[phase] for phase in PHASES)))
                taken.update(partial.pop(key).values())
    return sorted(found, key=lambda group: min(group.columns))


def _capitals(text: str) -> str:
    """Return the text in capitals, letter for letter."""
    text = "".join(c.upper()[0] for c in unicodedata.normalize("NFKC", text[:_LONGEST_NAME]))
    return _LOOKALIKE.sub(lambda letter: letter[0].translate(_LATIN), text)


@lru_cache(maxsize=256)
def _stated(field: str) -> str:
    """Return a phase field without what some devices add: "Phase A", "A相", "Ia", "V1"."""
    return re.sub(r"PHASE|PH|[\s_相-]|^[IUV](?=[A-C1-4LN])", "", _capitals(field))


def _quantity(channel: AnalogChannel) -> tuple[Quantity | None, float | None]:
    if by_unit := measured(channel.unit):
        return by_unit
    if channel.unit.strip().lower() in _UNITLESS:
        for quantity, words in _QUANTITY_WORDS.items():
            if words.search(_capitals(channel.name)):
                return quantity, None
    return None, None


@lru_cache(maxsize=1024)  # the streams of a bus have the same few names
def _in_name(name: str) -> tuple[str, str]:
    """Return the phase as the name spells it, and the rest of the name."""
    name = unicodedata.normalize("NFKC", name[:_LONGEST_NAME])
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", "\0", name)  # BusVa, CurrentA
    capitals = _capitals(name)
    token, rest = "N" if _NEUTRAL_WORDS.search(capitals) else "", name
    # What follows a dot comes first: the source in "ia.VB" is not a phase.
    starts = dict.fromkeys((capitals.rfind(".") + 1, 0))
    matches = (pattern.search(capitals, start) for start in starts for pattern in _IN_NAME)
    if match := next(filter(None, matches), None):
        token = token or match[1].replace("-", "")
        rest = name[: match.start()].rstrip(" _.-:") + " " + name[match.end() :].lstrip(" _.-:")
    return token, " ".join(rest.replace("\0", "").split())


def _mark_runs(columns: list[int], tokens: list[str], phases: list[str | None]) -> None:
    for at in range(len(columns) - 2):
        run = tokens[at : at + 3]
        # A run names only channels that have no phase yet, but for the B of R, Y, B.
        if all(run) and "".join(run) in _RUNS and phases[columns[at + 1]] is None:
            for column, phase in zip(columns[at : at + 3], PHASES, strict=True):
                phases[column] = phase
            if tokens[at + 3 : at + 4] and tokens[at + 3] in _AFTER_A_RUN:
                phases[columns[at + 3]] = phases[columns[at + 3]] or "N"


def _mark_letter_runs(columns: list[int], names: list[str], phases: list[str | None]) -> None:
    """Mark neighbours whose names differ in one letter only, as a winding's Cyrillic names do."""
    for at in range(len(columns) - 2):
        run = [name[:_LONGEST_NAME].lower() for name in names[at : at + 3]]
        known = [phases[column] for column in columns[at : at + 3]]
        if len(set(map(len, run))) > 1 or set(known) >= set(PHASES) or "N" in known:
            continue
        is_symbol = re.match(r"[iuv](?![a-z]{3})", run[0])  # "Feeder A" is no phase
        differing = ["".join(each) for each in zip(*run, strict=True) if len(set(each)) > 1]
        # "Bay A Ia", "Bay B Ia", "Bay C Ia" are all phase A.
        is_one_phase = len(set(known)) == 1 and known[0] is not None
        if len(differing) == 1 and differing[0] in _LETTER_RUNS and not is_one_phase and is_symbol:
            for column, phase in zip(columns[at : at + 3], PHASES, strict=True):
                phases[column] = phase
