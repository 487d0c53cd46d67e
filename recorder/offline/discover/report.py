"""Findings as a table for people, and as JSON for programs."""

from itertools import zip_longest
from typing import Any

from recorder.core.columns import aligned
from recorder.offline.discover.configuration import Draft, printable
from recorder.offline.discover.findings import Findings, FoundStream
from recorder.offline.discover.triggers import figure

_HEADINGS = ("TYPE", "STREAM", "APPID", "RATE", "SYNC", "FRAMES", "LOST")
_MOST_VALUES = 24
_PER_LINE = 4


def table(findings: Findings) -> str:
    """Return a line for each stream, with its present values below it."""
    heading, *rows = aligned([_HEADINGS, *map(_cells, findings.streams)])
    lines, indent = [heading], " " * (heading.index("STREAM") + 2)
    for row, found in zip(rows, findings.streams, strict=True):
        lines += [row, *(indent + line for line in _values(found))]
    return "\n".join(map(printable, lines))


def _cells(found: FoundStream) -> tuple[str, ...]:
    cells = (
        found.type,
        found.identity[:129] + " (simulated)" * found.simulated,
        None if found.appid is None else f"{found.appid:#06x}",
        found.rate_hz and f"{found.rate_hz:g}/s",
        found.synchronisation,
        found.frames,
        found.lost,
    )
    return tuple("-" if cell is None else str(cell) for cell in cells)


def _values(found: FoundStream) -> list[str]:
    cells = [
        f"{level.channel.name} {figure(level.rms, level.channel.unit, 4)}"
        for level in found.levels
        if level.rms is not None
    ]
    cells += [f"{name} {state:d}" for name, state in found.status.items() if state is not None]
    if len(cells) > _MOST_VALUES:
        cells[_MOST_VALUES - 1 :] = [f"and {len(cells) - _MOST_VALUES + 1} more"]
    width = max(map(len, cells), default=0) + 3
    per_line = min(max(96 // width, 1), _PER_LINE)
    lines = (cells[at : at + per_line] for at in range(0, len(cells), per_line))
    return ["".join(cell.ljust(width) for cell in line).rstrip() for line in lines]


def as_json(findings: Findings, draft: Draft) -> dict[str, Any]:
    return {
        "station": findings.station,
        "frequency": findings.frequency_hz,
        "streams": [_stream(*each) for each in zip_longest(findings.streams, draft.names)],
        "warnings": draft.warnings,
        "config": draft.text,
    }


def _stream(found: FoundStream, source: str | None) -> dict[str, Any]:
    return {
        "source": source,
        "type": found.type,
        "id": found.identity,
        "appid": found.appid,
        "mac": found.mac,
        "vlan": found.vlan,
        "conf_rev": found.conf_rev,
        "simulated": found.simulated,
        "rate": found.rate_hz,
        "synchronisation": found.synchronisation,
        "frames": found.frames,
        "lost": found.lost,
        "analog": [
            {"name": level.channel.name, "unit": level.channel.unit, "value": level.rms}
            for level in found.levels
        ],
        "status": [{"name": name, "value": state} for name, state in found.status.items()],
    }
