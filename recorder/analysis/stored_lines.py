"""The line data in a record: the INF section `[Recorder Lines]`, with a JSON object for each."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from typing import Any

from recorder.analysis.lines import METRES, Line
from recorder.analysis.location.result import Location
from recorder.comtrade.inf import heading_name, is_heading
from recorder.comtrade.record import Record
from recorder.comtrade.text import split_lines

_SECTION = "Recorder Lines"
_LARGEST = 8000


def lines_inf(lines: Sequence[Line]) -> str:
    """Return the section for as many of the lines as fit 8 kB, or nothing if there are none."""
    section = f"\r\n[{_SECTION}]\r\n"
    for number, line in enumerate(lines, 1):
        stated = {key: value for key, value in asdict(line).items() if value}
        text = json.dumps(stated, separators=(",", ":"), default=lambda z: [z.real, z.imag])
        # An INF allows no space after a comma, and two hyphens start a section of a CFF.
        text = text.replace(", ", ",\\u0020").replace("--", "-\\u002d")
        if len(section) + len(entry := f"Line_{number}={text}\r\n") <= _LARGEST:
            section += entry
    return section if lines else ""


def stored_lines(record: Record) -> list[Line]:
    """Return the lines that the daemon wrote into a record, less any that cannot be read."""
    lines = []
    for stated in _objects(record, _SECTION, "Line_"):
        try:
            lines.append(_line(stated))
        except (KeyError, OverflowError, TypeError, ValueError):
            continue
    return lines


def stored_location(record: Record) -> Location | None:
    """Return the distance that the daemon found. Early records hold that, but no line data."""
    for summary in _objects(record, "Recorder Record", "Summary"):
        match summary.get("location"):
            case {
                "line": str(line),
                "distance": float(distance),
                "unit": str(unit),
                "percent": float(percent),
            } if math.isfinite(distance + percent):
                return Location(line, distance, unit, percent)
    return None


def stored_causes(record: Record) -> list[str]:
    """Return the channels that triggered one of our records."""
    causes = (text.split(",") for text in _entries(record, "Recorder Causes", "Cause_"))
    return [fields[1] for fields in causes if len(fields) > 1]


def _entries(record: Record, section: str, key: str) -> Iterator[str]:
    within = False
    for text in split_lines(record.inf):
        if is_heading(text):
            within = heading_name(text) == section
        elif within and text.startswith(key):
            yield text.partition("=")[2]


def _objects(record: Record, section: str, key: str) -> Iterator[dict[str, Any]]:
    for text in _entries(record, section, key):
        try:
            value = json.loads(text)
        except (RecursionError, ValueError):
            continue
        if isinstance(value, dict):
            yield value


def _line(stated: dict[str, Any]) -> Line:
    name, length, unit = str(stated["name"]), float(stated["length"]), stated["unit"]
    z1, z0 = (complex(*stated[key]) for key in ("z1", "z0"))
    sizes = (length, z1.imag, z0.imag, abs(z1), abs(z0))
    if unit not in METRES or not all(0 < size < math.inf for size in sizes):
        raise ValueError("not a line")
    others: dict[str, Any] = {}
    for field in fields(Line)[5:]:
        value = stated.get(field.name, field.default)
        if isinstance(field.default, bool):
            others[field.name] = value is True
        elif isinstance(field.default, float):
            others[field.name] = float(value) if 0 < float(value) < math.inf else 0.0
        elif isinstance(value, list):
            others[field.name] = tuple(map(str, value))
        elif isinstance(value, str):
            others[field.name] = value
    return Line(name, length, unit, z1, z0, **others)
