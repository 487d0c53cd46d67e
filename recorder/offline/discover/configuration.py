"""Findings as a commented configuration. All that came from outside is quoted or made printable."""

import re
import sys
import textwrap
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import yaml

from recorder.config.document import LARGEST_FILE
from recorder.offline.discover.findings import Findings, FoundStream, Level
from recorder.offline.discover.triggers import proposals
from recorder.protocols.goose.points import Point
from recorder.protocols.scl.datasets import distinct

MOST_SOURCES = 500

_MARK = "PLACEHOLDER"
_PLAIN = re.compile(r"[A-Za-z0-9_/][\w$/.()+*-]*(?: [\w$/.()+-]+)*|-?[\d.]+(?:e-?\d+)?", re.ASCII)
_COMMENTS_AT = 40
_LONGEST_NAME = 44
_LONGEST_LIST = 84
_MOST_NAMED = 6
_SLOW_WINDOW = "pre: 30 s, post: 60 s"


@dataclass
class Draft:
    text: str = ""
    #: The name of each stream's source, in order. Streams past `MOST_SOURCES` have none.
    names: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def draft(findings: Findings) -> Draft:
    """List the channels where there is room for that, else point at the SCL file."""
    count, brief = min(len(findings.streams), MOST_SOURCES), False
    while len((made := _Writer(findings, count, brief).write()).text.encode()) > LARGEST_FILE // 2:
        count, brief = (count // 2 if brief else count), True
    return made


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _scalar(value: Any) -> str:
    if isinstance(value, list):
        return _scalar(value[0]) if len(value) == 1 else f"[{', '.join(map(_scalar, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.12g}"
    if _PLAIN.fullmatch(text := str(value)):
        return text
    quoted = yaml.safe_dump(text, default_style='"', width=sys.maxsize, allow_unicode=True)
    return quoted.strip().replace("\xa0", "\\_")  # the loader takes a bare one for a space


def _source_name(wanted: str) -> str:
    return re.sub(r"[^\w-]+", "_", wanted, flags=re.ASCII).strip("_-")[-_LONGEST_NAME:] or "stream"


def _has_live_voltage(found: FoundStream) -> bool:
    volts = (level for level in found.levels if level.channel.unit == "V")
    return found.type == "sv" and any(level.energised for level in volts)


class _Writer:
    def __init__(self, findings: Findings, count: int, brief: bool) -> None:
        self._findings, self._brief, streams = findings, brief, findings.streams[:count]
        wanted = [_source_name(found.name) for found in streams]
        self._names = distinct(wanted)
        self._sources = list(zip(self._names, streams, strict=True))
        live = [name for name, found in self._sources if _has_live_voltage(found)]
        names = distinct([*self._names, *(f"{name}_phasors" for name in live)])
        #: The name of the `phasors` source of each stream that gets one.
        self._phasors = dict(zip(live, names[len(wanted) :], strict=True))
        self._lines: list[str] = []
        self._guesses: dict[str, list[str]] = {}
        self._warnings = list(findings.warnings)

    def write(self) -> Draft:
        findings = self._findings
        self._lines += [
            f"# Written by `recorder discover` from {printable(findings.origin)}.",
            f"# It runs as it is. Each {_MARK} is a guess at what that input does not tell.",
        ]
        station = " ".join(printable(findings.station or "").split())[:64]
        self._key(0, "station", station or "Substation", None if station else "the station's name")
        guess = None if findings.frequency_hz else "the nominal frequency in Hz"
        self._key(0, "frequency", findings.frequency_hz or 50, guess)
        self._lines += ["", "storage:"]
        self._line(1, "path: records", "beside this file")
        self._lines += ["", "sources:"]
        for name, found in self._sources:
            self._source(name, found)
        self._phasor_sources()
        self._triggers()
        self._lines += ["", "record:", "  pre: 1 s", "  post: 2 s"]
        self._archive()
        if left := len(findings.streams) - len(self._sources):
            self._warnings.append(f"the last {left} streams are left out. Choose some with --ied.")
        for what, keys in self._guesses.items():
            named = ", ".join(dict.fromkeys(keys[:_MOST_NAMED])) + " and more" * (
                len(set(keys)) > _MOST_NAMED
            )
            self._warnings.append(f"{_MARK} at {named}: give {what}.")
        return Draft("\n".join(self._lines) + "\n", self._names, self._warnings)

    def _line(self, depth: int, text: str, comment: str | None = None) -> None:
        line = "  " * depth + text
        self._lines.append(f"{line:{_COMMENTS_AT}} # {printable(comment)}" if comment else line)

    def _guess(self, where: str, what: str | None) -> str | None:
        if what:
            self._guesses.setdefault(what, []).append(where)
        return what and f"{_MARK}: {what}"

    def _key(
        self, depth: int, key: str, value: Any, guess: str | None = None, where: str = ""
    ) -> None:
        text = f"{value:#06x}" if key == "appid" else _scalar(value)
        self._line(depth, f"{key}: {text}", self._guess(where + key, guess))

    def _source(self, name: str, found: FoundStream) -> None:
        facts = [
            found.mac,
            None if found.appid is None else f"APPID {found.appid:#06x}",
            None if found.vlan is None else f"VLAN {found.vlan}",
            *found.remarks,
        ]
        self._line(1, f"{name}:", ", ".join(filter(None, facts)))
        self._key(2, "type", found.type)
        if found.type != "pmu":
            interface = self._findings.interface
            guess = None if interface else "the interface on this bus"
            self._key(2, "interface", interface or "eth0", guess)
        points_at_scl = found.scl and (self._brief or not found.listed)
        for key, value in found.keys.items():
            if not (points_at_scl and key in ("format", "quality")):
                self._key(2, key, value, found.guesses.get(key), f"{name}.")
        if found.scl and points_at_scl:
            self._key(2, "scl", str(found.scl.absolute()))
        elif found.listed:
            if found.conf_rev is not None:
                self._key(2, "conf_rev", found.conf_rev)
            self._line(
                2, "channels:", self._guess(f"{name}.channels", found.guesses.get("channels"))
            )
            for point in found.points:
                self._entry(_of_point(point))
            for level in () if found.points else found.levels:
                self._entry(_of_level(level), level.description)
        if not found.listed and not self._brief:
            self._name_channels(found)

    def _phasor_sources(self) -> None:
        """Compute the phasors of live lines. Where none is seen, show how it is done."""
        for source, name in self._phasors.items():
            self._line(1, f"{name}:", "a PMU in software: phasors, frequency, P and Q")
            self._key(2, "type", "phasors")
            self._key(2, "of", source)
        if self._phasors:
            self._line(2, "# serve: tcp://0.0.0.0:4712", "for a phasor concentrator, as IDCODE 1")
        elif source := next((name for name, found in self._sources if found.type == "sv"), ""):
            self._line(1, f"# {source}_phasors:", "a PMU in software, if you take the marks away")
            self._lines += ["  #   type: phasors", f"  #   of: {_scalar(source)}"]

    def _archive(self) -> None:
        computed = list(self._phasors.values())
        if pmus := [name for name, found in self._sources if found.type == "pmu"]:
            self._lines += ["", "archive:", f"  sources: {_scalar(pmus)}", "  every: 10 min"]
        elif computed:
            self._lines += ["", "# To keep phasors between faults, at about 0.5 GB a day for each:"]
            self._lines += ["# archive:", f"#   sources: {_scalar(computed)}"]

    def _entry(self, keys: dict[str, Any], comment: str = "") -> None:
        listed = ", ".join(f"{key}: {_scalar(value)}" for key, value in keys.items())
        self._line(3, f"- {{{listed}}}", comment[:80])

    def _name_channels(self, found: FoundStream) -> None:
        names = [*(level.channel.name for level in found.levels), *found.status]
        text = printable(f"Channels: {', '.join(names) or 'none'}")
        for line in textwrap.wrap(text, 90, max_lines=12):
            self._line(2, f"# {line}")

    def _channels(self, patterns: list[str]) -> None:
        if len(_scalar(patterns)) <= _LONGEST_LIST or len(patterns) == 1:
            self._key(2, "channels", patterns)
        else:
            self._lines += ["    channels:", *(f"      - {_scalar(each)}" for each in patterns)]

    def _triggers(self) -> None:
        self._lines += ["", "triggers:"]
        for source, found in self._sources:
            uses: Counter[str] = Counter()
            phasors = self._phasors.get(source)
            for each in proposals(found, source, self._findings.frequency_hz, phasors):
                uses[each.name] += 1
                name = f"{source}_{each.name}" + f"_{uses[each.name]}" * (uses[each.name] > 1)
                self._line(
                    1, f"{name}:", self._guess(name, each.reason) if each.guessed else each.reason
                )
                self._channels(each.channels)
                for key, value in each.keys.items():
                    self._key(2, key, value)
                if each.keeps:
                    self._line(2, f"record: {{sources: {_scalar(each.keeps)}, {_SLOW_WINDOW}}}")
            if not uses:
                self._line(1, f"# {_MARK}: triggers for {source}, whose levels are not known")
                self._guess(source, "triggers of its own, if it needs any")


def _of_point(point: Point) -> dict[str, Any]:
    ours, usual = vars(point), vars(Point(point.name))
    keys = {"type": "kind", "unit": "unit", "scale": "scale", "offset": "offset"}
    return {"name": point.name} | {k: ours[at] for k, at in keys.items() if ours[at] != usual[at]}


def _of_level(level: Level) -> dict[str, Any]:
    channel = level.channel
    keys: dict[str, Any] = {"name": channel.name, "unit": channel.unit, "scale": channel.a}
    if channel.b:
        keys["offset"] = channel.b
    if channel.phase:
        keys["phase"] = channel.phase
    if (channel.primary, channel.secondary) != (1, 1):
        keys["ratio"] = f"{channel.primary:.12g}/{channel.secondary:.12g}"
    return keys
