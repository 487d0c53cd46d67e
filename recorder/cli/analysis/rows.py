"""What `recorder analyze` prints for many records: a row for each, as a table or as CSV."""

import csv
import sys
from collections.abc import Iterable
from typing import Any

from recorder.cli.fault_columns import Json, circuits, distance_text, type_text
from recorder.cli.printing import printable
from recorder.comtrade.csv.formulas import not_a_formula
from recorder.core.columns import aligned

_HEADINGS = ("File", "Type", "Inception", "Circuit", "Current", "Duration", "Distance", "Remark")
_TOP = ("file", "verdict", "fault", "evolves_to", "inception_time", "inception", "duration")
_LOCATION = ("distance", "unit", "percent", "uncertainty")
_SWING = ("frequency", "damping", "amplitude", "unit", "channel")
_FREQUENCY = ("nadir", "peak", "rocof")
_PROTECTION = ("relay_time", "breaker_time", "dead_time", "reclose", "breaker_failure")


def _cells(entry: Json) -> dict[str, Any]:
    currents, place, protection = (
        entry.get(k) or {} for k in ("currents", "location", "protection")
    )
    return {
        **{key: entry.get(key) for key in _TOP},
        "circuit": next(iter(circuits(entry)), None),
        "current": max(currents["fault"]) if currents else None,
        "current_unit": currents.get("unit"),
        "sag_percent": (entry.get("sag") or {}).get("remaining_percent"),
        **{key: place.get(key) for key in _LOCATION},
        **{key: protection.get(key) for key in _PROTECTION},
        "later_faults": len(entry["later_faults"]) if "later_faults" in entry else None,
        "reason": entry.get("reason"),
        "notes": "; ".join(entry.get("notes", ())),
        "error": entry.get("error"),
        **{f"swing_{key}": (entry.get("oscillation") or {}).get(key) for key in _SWING},
        **{key: (entry.get("frequency_event") or {}).get(key) for key in _FREQUENCY},
    }


def print_csv(entries: Iterable[Json]) -> None:
    def cell(value: object) -> object:
        if isinstance(value, str):
            # Where lists are separated by semicolons, a spreadsheet starts a new cell at each one.
            return ";".join(map(not_a_formula, printable(value).split(";")))
        return str(value).lower() if isinstance(value, bool) else value

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(_cells({}))
    for entry in entries:
        writer.writerow(map(cell, _cells(entry).values()))


def print_table(entries: Iterable[Json]) -> None:
    rows = [_HEADINGS, *(tuple(map(printable, _row(entry))) for entry in entries)]
    print("\n".join(aligned(rows, right=(4, 5, 6))))


def _row(entry: Json) -> tuple[str, ...]:
    cells = _cells(entry)
    remarks = [
        cells["error"] or cells["reason"],
        cells["evolves_to"] and f"evolves to {cells['evolves_to']}",
        cells["breaker_failure"] and "breaker failure",
        cells["reclose"] and f"reclose {cells['reclose']}",
    ]
    return (
        cells["file"],
        type_text(entry) or "error",
        (cells["inception_time"] or "")[:23].replace("T", " "),
        cells["circuit"] or "",
        "" if cells["current"] is None else f"{cells['current']:.5g} {cells['current_unit']}",
        "" if cells["duration"] is None else f"{1000 * cells['duration']:.0f} ms",
        distance_text(entry),
        "; ".join(filter(None, remarks)),
    )
