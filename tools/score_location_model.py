#!/usr/bin/env python3
"""Score fault location on modelled faults, to see that the uncertainty holds nine times in ten.

    python -m tools.score_location_model [--faults N] [--seed N] [--saturated]

Lines, sources, loads, fault resistances, sample rates and the errors of line data and instrument
transformers are drawn at random (tests/analysis/long_line.py). Figures are percent of the line.
"""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np

from recorder.analysis.summary import Summary, summarize
from recorder.analysis.two_ends.locate import Answer
from recorder.analysis.two_ends.records import locate_records
from recorder.comtrade import Record
from tests.analysis.long_line import random_case, saturated


def with_saturation(record: Record, rng: np.random.Generator) -> Record:
    """Return the record through CTs that bear 30 to 150 % of the largest sample."""
    raw, rate = record.raw.copy(), record.config.rates[0].hz
    knee = max(np.abs(raw[:, :3]).max() * rng.uniform(0.3, 1.5), 3 * np.abs(raw[:20, :3]).max())
    for phase in range(3):
        raw[:, phase] = saturated(raw[:, phase], knee, rate)
    return replace(record, raw=raw)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--saturated", action="store_true", help="give end A CTs that saturate")
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    results: dict[str, list[tuple[float, float]]] = {"One end": [], "Both ends": []}
    remarks: Counter[str] = Counter()
    for _ in range(options.faults):
        system, line, (a, b) = random_case(rng)
        a = with_saturation(a, rng) if options.saturated else a
        summary, answer = summarize(a, lines=[line]), locate_records(a, b, line)
        outcomes: dict[str, Summary | Answer] = {"One end": summary, "Both ends": answer}
        for name, each in outcomes.items():
            remarks.update(f"{name}: {text[:70]}" for text in (each.reason, *each.notes) if text)
            if (place := each.location) and place.uncertainty:
                error = abs(place.percent - 100 * system.at)
                results[name].append((error, 100 * place.uncertainty / line.length))
    for remark, count in sorted(remarks.items()):
        print(f"{count:4} {remark}")
    for name, found in results.items():
        errors, widths = np.transpose(found)
        print(
            f"{name}: {len(found)} of {options.faults} located; error: median "
            f"{np.median(errors):.1f}, worst {errors.max():.1f}; uncertainty: median "
            f"{np.median(widths):.1f}, holds {(errors <= widths).mean():.0%}"
        )


if __name__ == "__main__":
    main()
