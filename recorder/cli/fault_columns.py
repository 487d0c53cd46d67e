"""The type, circuit and distance of a fault in a table of records, and choosing records by them.

All of it is read from a summary as JSON, so it holds for those that any release has stored.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from recorder.cli.terminal import reading
from recorder.core.errors import UsageError

Json = Mapping[str, Any]

#: The name of a line whose data were typed as options.
TYPED_LINE = "the line"
_SLOW_EVENTS = {"freq": "frequency_event", "swing": "oscillation"}
_VERDICTS = ("fault", "none", "unclear", *_SLOW_EVENTS)


def type_text(summary: Json) -> str:
    """Return the type, or else what a phasor record shows, or else the verdict."""
    return str(summary.get("fault") or next(_slow_events(summary), summary.get("verdict") or ""))


def _slow_events(summary: Json) -> Iterator[str]:
    return (word for word, key in _SLOW_EVENTS.items() if summary.get(key))


def distance_text(summary: Json) -> str:
    place = summary.get("location")
    return f"{place['distance']:.1f} {place['unit']}" if place else ""


def circuits(summary: Json) -> list[str]:
    """Return the names that the faulted circuit goes by: its line's, then its source's."""
    measured = summary.get("currents") or summary.get("voltages")
    sources = {name.partition(".")[0] for name in measured["channels"]} if measured else set()
    names = [(summary.get("location") or {}).get("line"), summary.get("circuit")]
    return [name for name in names if name and name != TYPED_LINE] + [*sources] * (
        len(sources) == 1
    )


def stored_circuits(message: Json) -> list[str]:
    """Return the faulted circuit's names, or with no fault those of the sources that triggered."""
    fired = (cause["channel"].partition(".")[0] for cause in message["causes"])
    return circuits(message.get("summary") or {}) or [s for s in fired if s in message["sources"]]


@dataclass(frozen=True)
class FaultFilter:
    """`types` are verdicts or sets of letters. Distances are in metres."""

    types: tuple[str | frozenset[str], ...]
    circuit: str | None
    least_m: float | None
    most_m: float | None

    @classmethod
    def typed(
        cls, types: str | None, circuit: str | None, least: str | None, most: str | None
    ) -> "FaultFilter":
        wanted = () if types is None else tuple(map(_type, types.split(",")))
        limits = _metres("--min-distance", least), _metres("--max-distance", most)
        if limits[0] is not None and limits[1] is not None and limits[0] > limits[1]:
            raise UsageError("--max-distance must not be less than --min-distance.")
        return cls(wanted, circuit, *limits)

    def matches(self, message: Json) -> bool:
        summary = message.get("summary") or {}
        own = {summary.get("verdict"), frozenset(summary.get("fault") or "") - {"-"}}
        own.update(_slow_events(summary))
        if self.types and own.isdisjoint(self.types):
            return False
        if self.circuit is not None:
            wanted, names = self.circuit.casefold(), map(str.casefold, stored_circuits(message))
            if not any(name == wanted or fnmatchcase(name, wanted) for name in names):
                return False
        return (self.least_m, self.most_m) == (None, None) or self._within(summary.get("location"))

    def _within(self, place: Json | None) -> bool:
        from recorder.analysis.lines import METRES

        if not place:
            return False
        metres: float = place["distance"] * METRES[place["unit"]]
        return (self.least_m or 0) <= metres and (self.most_m is None or metres <= self.most_m)


def _type(typed: str) -> str | frozenset[str]:
    if (word := typed.strip().lower()) in _VERDICTS:
        return word
    letters = re.sub("[NE]", "G", re.sub(r"[-\s]", "", typed.upper()))
    if not re.fullmatch("[ABC]+G?", letters) or len(set(letters)) < 2:
        raise UsageError(
            f'--type: "{typed}" is no fault type. Write one like A-G, B-C or A-B-C, '
            "or fault, none, unclear, swing or freq."
        )
    return frozenset("ABC" if set(letters) > set("ABC") else letters)


def _metres(option: str, typed: str | None) -> float | None:
    if typed is None:
        return None
    if re.fullmatch(r"0+(\.0*)?\s*[a-z]*", typed.strip()):
        return 0.0
    from recorder.analysis.lines import METRES, parse_length

    with reading(option):
        length, unit = parse_length(typed)
    return length * METRES[unit]
