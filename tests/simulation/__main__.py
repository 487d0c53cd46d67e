"""Runs seeds of the simulation, and tells of each that fails."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.simulation.draw import draw
from tests.simulation.outcome import simulate
from tests.simulation.verdict import failure


def main():
    parser = argparse.ArgumentParser("python -m tests.simulation", description=__doc__)
    parser.add_argument("seed", type=int, help="the first seed")
    parser.add_argument("--runs", type=int, default=1)
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--reduce", action="store_true", help="cut each failing scenario down")
    parser.add_argument("--keep", type=Path, help="a new folder for the first seed's records")
    given = parser.parse_args()
    if given.keep:
        given.keep.mkdir()
        simulate(draw(given.seed), given.keep)
    seeds, failed = range(given.seed, given.seed + given.runs), 0
    with ProcessPoolExecutor(given.processes) as pool:
        for text in filter(None, pool.map(partial(failure, reduce=given.reduce), seeds)):
            print(text, end="\n\n", flush=True)
            failed += 1
    print(f"{given.runs} simulated runs from seed {given.seed}: {failed} failed")
    sys.exit(failed > 0)


if __name__ == "__main__":
    main()
