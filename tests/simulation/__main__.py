"""Runs seeds of the simulation, and tells of each that fails."""

import argparse
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.simulation.draw import draw
from tests.simulation.outcome import simulate
from tests.simulation.verdict import verdict


def main():
    parser = argparse.ArgumentParser("python -m tests.simulation", description=__doc__)
    parser.add_argument("seed", type=int, help="the first seed")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--reduce", action="store_true", help="cut each failing scenario down")
    parser.add_argument("--known", action="store_true", help="report known limits in full too")
    parser.add_argument("--keep", type=Path, help="a new folder for the first seed's records")
    given = parser.parse_args()
    if given.keep:
        given.keep.mkdir()
        simulate(draw(given.seed), given.keep)
    seeds, failed, limits = range(given.seed, given.seed + given.runs), 0, defaultdict(list)
    with ProcessPoolExecutor(given.processes) as pool:
        verdicts = pool.map(partial(verdict, reduce=given.reduce), seeds)
        for seed, (text, limit) in zip(seeds, verdicts, strict=True):
            if limit:
                limits[limit].append(seed)
            else:
                failed += bool(text)
            if text and (given.known or given.runs == 1 or not limit):
                print(text, end="\n\n", flush=True)
    known = "".join(
        f"\n{len(met)} met the known limit that {why}: {met}" for why, met in limits.items()
    )
    print(f"{given.runs} simulated runs from seed {given.seed}: {failed} failed{known}")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
