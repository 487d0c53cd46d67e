#!/usr/bin/env python3
"""Score fault location on modelled faults, to see that the uncertainty holds nine times in ten.

    python -m tools.score_location_model [--faults N] [--seed N] [--steady] [--saturated]
                                         [--capacitor] [--late]

Lines, sources, loads, arcs, sample rates and the errors of line data and instrument transformers
are drawn at random, and solved in time (tests/analysis/transient_line.py) or as steady states
(tests/analysis/long_line.py). In time, each fault also has a twin at another place and with another
resistance, whose record from B is offered with the first's from A. Figures are percent of the line.
"""

import argparse
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from recorder.analysis.lines import Line
from recorder.analysis.summary import Summary, summarize
from recorder.analysis.two_ends.locate import Answer
from recorder.analysis.two_ends.records import locate_records
from recorder.comtrade import Record
from tests.analysis.long_line import System, random_case, saturated
from tests.analysis.transient_line import another_fault, random_records, random_transient


def with_saturation(record: Record, rng: np.random.Generator) -> Record:
    """Return the record through CTs that bear 30 to 150 % of the largest sample."""
    raw, rate = record.raw.copy(), record.config.rates[0].hz
    knee = max(np.abs(raw[:, :3]).max() * rng.uniform(0.3, 1.5), 3 * np.abs(raw[:20, :3]).max())
    for phase in range(3):
        raw[:, phase] = saturated(raw[:, phase], knee, rate)
    return replace(record, raw=raw)


def draw(
    rng: np.random.Generator, options: argparse.Namespace
) -> tuple[System, Line, list[Record], tuple[float, Record] | None]:
    """Return a fault, the stated line, both ends' records, and the twin's place and B's record."""
    if options.steady:
        return *random_case(rng), None
    case = random_transient(rng)
    while options.capacitor and case.system.km < 150:
        case = random_transient(rng)
    if options.capacitor:
        case = replace(case, capacitor=rng.uniform(0.2, 0.5), capacitor_ahead=rng.random() < 0.4)
    if options.late:
        system = replace(case.system, at=rng.uniform(0.6, 0.98))
        case = replace(case, system=system, opens=(8, rng.uniform(2, 4)), single_pole=False)
    twin = another_fault(rng, case)
    line, records, others = random_records(rng, case, twin)
    return case.system, line, records, (twin.system.at, others[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--steady", action="store_true", help="join steady states, with no arc")
    parser.add_argument("--saturated", action="store_true", help="give end A CTs that saturate")
    parser.add_argument("--capacitor", action="store_true", help="give end A a series capacitor")
    parser.add_argument("--late", action="store_true", help="far faults that A clears after B")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    results: dict[str, list[tuple[float, float]]] = {"One end": [], "Both ends": []}
    remarks: Counter[str] = Counter()
    for _ in range(options.faults):
        system, line, (a, b), twin = draw(rng, options)
        a = with_saturation(a, rng) if options.saturated else a
        summary, answer = summarize(a, lines=[line]), locate_records(a, b, line)
        outcomes: dict[str, Summary | Answer] = {"One end": summary, "Both ends": answer}
        for name, each in outcomes.items():
            texts = (re.sub(r"\d[\d.]+", "N", text) for text in (each.reason, *each.notes) if text)
            remarks.update(f"{name}: {text[:70]}" for text in texts)
            if (place := each.location) and place.uncertainty:
                error = abs(place.percent - 100 * system.at)
                results[name].append((error, 100 * place.uncertainty / line.length))
        if twin:
            apart = "over" if abs(twin[0] - system.at) > 0.1 else "under"
            remarks[f"Twins {apart} 10 % apart: {locate_records(a, twin[1], line).verdict}"] += 1
    for remark, count in sorted(remarks.items()):
        print(f"{count:4} {remark}")
    for name, found in results.items():
        errors, widths = np.transpose(found)
        print(
            f"{name}: {len(found)} of {options.faults} located; error: median "
            f"{np.median(errors):.1f}, nine in ten {np.percentile(errors, 90):.1f}, "
            f"worst {errors.max():.1f}; uncertainty: median "
            f"{np.median(widths):.1f}, holds {(errors <= widths).mean():.0%}"
        )


if __name__ == "__main__":
    main()
