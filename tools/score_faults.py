#!/usr/bin/env python3
"""Score the fault analysis against records whose faults are known.

    python tools/score_faults.py FOLDER/TRUTH.tsv [PART_OF_A_NAME ...] [--channels] [--copies N]

The table has a row for each record, with the columns `file` (relative to the table), `kind` (`line`
for a field record of a line), `fault_id`, `type` (`none` for no fault, `?` for any phase),
`distance_km`, `length_km`, `z1_ohm`, `z0_ohm`, `series_compensated`, `currents`, `voltages`, `end`
and `doubtful`. The analysis is told a line's length and impedances and nothing else, unless
`--channels` also names the channels. Errors and uncertainties are in percent of the line.
`--copies` scores instead the types of so many poorer copies of each record, drawn at random.
"""

import argparse
import csv
from collections import Counter
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import combinations
from pathlib import Path
from statistics import median

import numpy as np

from recorder.analysis.lines import Line, parse_impedance
from recorder.analysis.location.result import Location
from recorder.analysis.summary import Summary, summarize
from recorder.analysis.two_ends.records import locate_records
from recorder.comtrade import Record, read

Row = dict[str, str]


@dataclass(frozen=True)
class Score:
    row: Row
    place: Location | None

    @property
    def error(self) -> float:
        assert self.place
        return self.place.percent - 100 * float(self.row["distance_km"]) / float(
            self.row["length_km"]
        )

    @property
    def uncertainty(self) -> float:
        assert self.place
        return 100 * (self.place.uncertainty or 0) / float(self.row["length_km"])

    def __str__(self) -> str:
        if self.place is None:
            return "no distance"
        if not self.row["distance_km"]:
            return f"{self.place.percent:.1f} %, but the fault is not on the line"
        held = "" if abs(self.error) <= self.uncertainty else " MISSED"
        held += f" ({', '.join(self.place.widened_by)})" * bool(self.place.widened_by)
        return (
            f"{self.place.percent:5.1f} %, error {self.error:+5.1f} ±{self.uncertainty:.1f}{held}"
        )


def line_of(row: Row) -> Line | None:
    if not row["length_km"]:
        return None
    length = float(row["length_km"])
    z1, z0 = (parse_impedance(row[key], length, "km") for key in ("z1_ohm", "z0_ohm"))
    return Line("the line", length, "km", z1, z0)


def channels_of(row: Row, key: str) -> list[int] | None:
    return [int(number) - 1 for number in row[key].split(",")] if row[key] else None


def print_distances(title: str, scores: list[Score]) -> None:
    known = [score for score in scores if score.row["distance_km"]]
    plain = [score for score in known if score.row["series_compensated"] != "yes"]
    groups = {
        "all": known,
        "with series capacitors": [score for score in known if score not in plain],
        "without": plain,
        "without, sound truth": [s for s in plain if "distance" not in s.row["doubtful"]],
        "without, doubtful truth": [s for s in plain if "distance" in s.row["doubtful"]],
    }
    for name, group in groups.items():
        if found := [score for score in group if score.place]:
            errors = [abs(score.error) for score in found]
            held = sum(abs(score.error) <= score.uncertainty for score in found)
            print(
                f"{title}, {name}: {len(found)} of {len(group)} located; error: median "
                f"{median(errors):.1f}, worst {max(errors):.1f}; uncertainty: median "
                f"{median(score.uncertainty for score in found):.1f}, holds {held}"
            )


def score_pairs(records: list[tuple[Row, Record]]) -> list[Score]:
    """Locate from every two records that are of one fault and of different ends."""
    scores = []
    for (row, a), (other, b) in combinations(records, 2):
        if row["fault_id"] == other["fault_id"] and row["end"] != other["end"]:
            answer = locate_records(a, b, line_of(row))
            scores.append(score := Score(row, answer.location))
            names = f"{Path(row['file']).stem} {Path(other['file']).stem}"
            offset = "" if answer.clock_offset is None else f"clocks {answer.clock_offset:+.4f} s"
            print(f"{names:46} {answer.reason or score}  {offset}")
    return scores


def poorer_copy(record: Record, rng: np.random.Generator) -> tuple[Record, str]:
    """Return the record as a poorer recorder might have made it, and what was done to it."""
    values, cycle_ns = record.primary(), 1e9 / record.config.frequency_hz
    per_cycle = cycle_ns / np.median(np.diff(record.times_ns))
    step = max(int(per_cycle / rng.choice([8, 12, 16, 32, 64])), 1)
    skip, noise = rng.uniform(0, 1), rng.choice([0, 0.002, 0.01])
    gains = 1 + rng.normal(0, 0.015, values.shape[1])
    values = values * gains + noise * np.nanstd(values, axis=0) * rng.normal(size=values.shape)
    rows = slice(int(skip * per_cycle), None, step)
    analog = tuple(replace(each, a=1.0, b=0.0, is_primary=True) for each in record.config.analog)
    times_ns = record.times_ns[rows] - record.times_ns[rows][0]
    config = replace(record.config, analog=analog)
    copy = Record.from_counts(config, values[rows], record.status[rows], times_ns)
    return copy, f"{per_cycle / step:.0f} samples a cycle, noise {noise:.1%}"


def type_of(summary: Summary) -> str:
    return summary.fault or ("?-G" if summary.earth else summary.verdict)


def score_copies(rows: list[Row], folder: Path, count: int) -> None:
    marks: Counter[str] = Counter()
    for row in rows:
        record = read(folder / row["file"])
        for seed in range(count):
            copy, how = poorer_copy(record, np.random.default_rng([seed, len(record)]))
            found = type_of(summary := summarize(copy))
            if fnmatchcase(found, row["type"]):
                marks["right"] += 1
                continue
            marks["unclear or no type" if found in ("unclear", "fault") else "wrong"] += 1
            name, why = Path(row["file"]).name, summary.reason or ""
            print(f"{name:28} {found}, NOT {row['type']}: copy {seed}, {how}; {why}")
    print(", ".join(f"{count} {mark}" for mark, count in marks.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("truth", type=Path)
    parser.add_argument("names", nargs="*", help="score only files with one of these in the name")
    parser.add_argument("--channels", action="store_true", help="name the channels too")
    parser.add_argument("--copies", type=int, help="score the types of poorer copies")
    options = parser.parse_args()
    with options.truth.open(encoding="utf-8", newline="") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    rows = [row for row in rows if any(name in row["file"] for name in options.names or [""])]
    if options.copies:
        score_copies(rows, options.truth.parent, options.copies)
        return

    right: dict[str, list[bool]] = {}
    one_end, records = [], []
    for row in rows:
        record, line = read(options.truth.parent / row["file"]), line_of(row)
        currents, voltages = (
            channels_of(row, key) if options.channels else None for key in ("currents", "voltages")
        )
        summary = summarize(
            record, currents=currents, voltages=voltages, lines=[line] if line else []
        )
        found = type_of(summary)
        right.setdefault(row["kind"], []).append(is_right := fnmatchcase(found, row["type"]))
        score = Score(row, summary.location)
        if row["kind"] == "line":
            one_end.append(score)
            records.append((row, record))
        verdict = found if is_right else f"{found}, NOT {row['type']}"
        remark = summary.reason or "; ".join(note[:60] for note in summary.notes)
        print(f"{Path(row['file']).name:28} {verdict:6} {score if line else ''}  {remark}")

    print()
    two_ends = score_pairs(records)
    print()
    for kind, marks in right.items():
        print(f"Type, {kind} records: {sum(marks)} of {len(marks)} right")
    print_distances("One end", one_end)
    print_distances("Both ends", two_ends)


if __name__ == "__main__":
    main()
