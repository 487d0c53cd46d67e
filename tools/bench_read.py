#!/usr/bin/env python3
"""Time reading and scaling a record, beside the PyPI reader `comtrade` and bare numpy.

    python tools/bench_read.py [--samples N]

The record has 8 analog and 16 status channels. Each figure is the best of several runs in a fresh
process. `comtraderecord` is timed too if it is installed, with pandas. Both it and the
recorder read ASCII on several threads, so they are also compared on one core.
Memory is what the process grew by at its peak. Ends with status 1 if a target is missed.
"""

import argparse
import multiprocessing
import os
import re
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import comtrade as peer
import numpy as np

from recorder.comtrade import (
    AnalogChannel,
    Config,
    DataType,
    Rate,
    Record,
    StatusChannel,
    read,
    write,
)

ANALOG, STATUS, RATE_HZ, FACTOR = 8, 16, 4800, 0.01


def make_record(path: Path, data_type: DataType, samples: int) -> None:
    angle = 2 * np.pi * 60 / RATE_HZ * np.arange(samples)[:, None] + np.arange(ANALOG)
    noise = np.random.default_rng(1).integers(-20, 20, angle.shape)
    config = Config(
        station="Bench",
        device="Bench",
        analog=tuple(AnalogChannel(f"A{n}", "V", a=FACTOR) for n in range(ANALOG)),
        status=tuple(StatusChannel(f"D{n}") for n in range(STATUS)),
        frequency_hz=60,
        rates=(Rate(RATE_HZ, samples),),
        start_ns=1_700_000_000 * 10**9,
        trigger_ns=1_700_000_001 * 10**9,
        data_type=data_type,
        time_code="0",
        revision=1999 if data_type is DataType.ASCII else 2013,  # all that comtraderecord reads
    )
    status = np.arange(samples)[:, None] // (100 + np.arange(STATUS)) % 2
    write(
        Record.from_counts(config, (30000 * np.sin(angle) + noise).astype(np.int16), status), path
    )
    if data_type is DataType.ASCII:  # the end-of-file byte would slow comtraderecord tenfold
        os.truncate(path.with_suffix(".dat"), path.with_suffix(".dat").stat().st_size - 1)


def with_recorder(path: Path) -> Any:
    return read(path).scaled()[:, 0]


def with_comtrade(path: Path) -> Any:
    return peer.load(str(path), use_numpy_arrays=True, use_double_precision=True).analog[0]


def with_comtraderecord(path: Path) -> Any:
    """The fastest ASCII reader found on PyPI. It scales a channel only when asked."""
    from comtraderecord.pyComtrade import ComtradeFile

    with redirect_stdout(None):
        record = ComtradeFile(str(path))
        return [record.getAnalogData(n + 1) for n in range(ANALOG)][0]  # noqa: RUF015


def with_numpy(path: Path) -> Any:
    rows = np.fromfile(path.with_suffix(".dat"), f"<u4,<u4,({ANALOG},)<i2,<u2")
    return (rows["f2"] * np.full(ANALOG, FACTOR) + np.zeros(ANALOG))[:, 0]


def peak_mb() -> float:
    match = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(match[1]) / 1000 if match else float("nan")


def timed(reader: Callable[[Path], Any], path: Path, one_core: bool) -> tuple[float, float, float]:
    """Return the best time, the memory, and a checksum of the values."""
    if one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    before, times = peak_mb(), list[float]()
    while len(times) < 3 or (sum(times) < 1 and len(times) < 20):
        start = time.perf_counter()
        values = reader(path)
        times.append(time.perf_counter() - start)
        checksum = float(np.abs(values).sum())
        del values
    return min(times), peak_mb() - before, checksum


def measure(
    reader: Callable[[Path], Any], path: Path, samples: int, one_core: bool = False
) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, memory, checksum = pool.submit(timed, reader, path, one_core).result()
    name = reader.__name__.removeprefix("with_") + (", one core" if one_core else "")
    print(f"{path.stem:<7} {name:<24} {samples:>10,} {seconds:>9.4f} {memory:>7.0f}", flush=True)
    return seconds, memory, checksum


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--samples", type=int, default=480_000)
    samples = parser.parse_args().samples
    print(f"{'type':<7} {'reader':<24} {'samples':>10} {'seconds':>9} {'MB':>7}")
    # Each target: what is compared, the ratio, and the least and most that it may be.
    targets = []
    with tempfile.TemporaryDirectory() as folder:
        for kind in (DataType.BINARY, DataType.ASCII):
            path = Path(folder) / f"{kind}.cfg"
            make_record(path, kind, samples)
            seconds, memory, checksum = measure(with_recorder, path, samples)
            theirs, _, their_checksum = measure(with_comtrade, path, samples)
            if not np.isclose(checksum, their_checksum, rtol=1e-9):
                sys.exit(f"{kind}: the two readers give different values")
            targets.append((f"{kind} speed over comtrade", theirs / seconds, 10, np.inf))
            if kind is DataType.BINARY:
                bare = measure(with_numpy, path, samples)[0]
                targets.append((f"{kind} time over bare numpy", seconds / bare, 0, 2))
            elif find_spec("comtraderecord"):
                fastest, _, their_checksum = measure(with_comtraderecord, path, samples)
                if not np.isclose(checksum, their_checksum, rtol=1e-6):
                    sys.exit(f"{kind}: comtraderecord gives other values")
                targets.append((f"{kind} speed over comtraderecord", fastest / seconds, 1, np.inf))
                ours, theirs = (
                    measure(reader, path, samples, one_core=True)[0]
                    for reader in (with_recorder, with_comtraderecord)
                )
                targets.append((f"{kind} the same on one core", theirs / ours, 1, np.inf))
            make_record(path, kind, 10 * samples)
            longer, larger, _ = measure(with_recorder, path, 10 * samples)
            targets.append((f"{kind} time at ten times the size", longer / seconds, 0, 15))
            targets.append((f"{kind} memory at ten times the size", larger / memory, 0, 12))
    print()
    for what, ratio, least, most in targets:
        goal = f"at least {least}" if least else f"at most {most}"
        print(f"{what:<36} {ratio:>5.1f}  {goal}{'' if least <= ratio <= most else ': MISSED'}")
    return int(not all(least <= ratio <= most for _, ratio, least, most in targets))


if __name__ == "__main__":
    sys.exit(main())
