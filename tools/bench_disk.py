#!/usr/bin/env python3
"""How many bytes reach the disk for each byte that is archived, file system overhead included.

The storage is a sparse ext4 image of 32 GiB on a loop device, whose counter is read. Needs root.
Each case is run for two lengths of time. What beginning and ending the files costs is in both, so
the line through the two gives the figure for files of ten minutes. With `--whole` they are really
that long. The cases run side by side, each on its own device. The last line is JSON.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from recorder import comtrade

#: Just short of the default length of an archive file, so that each is begun and sealed once.
WHOLE_S = 595
SHORT_S, LONGER_S = 5, 45
#: Sources, their rate and channels, and the `storage` settings.
CASES = {
    "6 merging units": (6, 4800, 8, {}),
    "250 PMUs": (250, 50, 19, {}),
    "250 PMUs, sync 10 s": (250, 50, 19, {"sync": "10 s"}),
    "1 PMU": (1, 50, 19, {}),
    "1 PMU, sync 10 s": (1, 50, 19, {"sync": "10 s"}),
}


def measure(folder: Path, case: str, whole: bool) -> tuple[float, float]:
    """Return the bytes a second that are written to the device, and that are archived."""
    sources, rate_hz, channels, storage = CASES[case]
    analog = tuple(comtrade.AnalogChannel(f"I{n}", "A") for n in range(channels))
    config = comtrade.Config("S", "D", analog, (), 50, (comtrade.Rate(rate_hz, rate_hz),), 0, 0)
    comtrade.write(
        comtrade.Record.from_counts(config, np.ones((rate_hz, channels))), folder / "loop.cff"
    )
    replays = {
        f"s{n}": {"type": "replay", "file": "loop.cff", "loop": True} for n in range(sources)
    }
    settings = {"station": "Bench", "frequency": 50, "clock": "kernel", "sources": replays}
    # A cut that the clock happened to bring would count the files' beginnings and ends twice.
    settings |= {"archive": {"every": "1 d"}, "storage": storage}
    (folder / "site.yaml").write_text(json.dumps(settings))
    image, root = folder / "disk.img", folder / "records"
    root.mkdir()
    subprocess.run(
        ["mkfs.ext4", "-q", "-b4096", "-Elazy_itable_init=0", "-N20000", image, "32G"],
        check=True,
        capture_output=True,
    )
    subprocess.run(["mount", "-o", "loop", image, root], check=True)
    try:
        device = subprocess.check_output(["findmnt", "-no", "SOURCE", root], text=True).strip()

        def totals() -> NDArray[np.int64]:
            subprocess.run(["sync", "-f", root], check=True)
            sectors = int(Path("/sys/block", Path(device).name, "stat").read_text().split()[6])
            return np.array([sectors * 512, sum(p.stat().st_size for p in root.rglob("*.cff"))])

        def added(seconds: int) -> NDArray[np.int64]:
            before = totals()
            run = [sys.executable, "-m", "recorder", "run", str(folder / "site.yaml")]
            subprocess.run([*run, "--duration", str(seconds)], check=True, capture_output=True)
            return totals() - before

        added(1)  # which makes the catalogue
        if whole:
            written, archived = added(WHOLE_S)
        else:
            short, longer = added(SHORT_S), added(LONGER_S)
            per_s = (longer - short) / (LONGER_S - SHORT_S)
            written, archived = longer + per_s * (WHOLE_S - LONGER_S)
        return written / WHOLE_S, archived / WHOLE_S
    finally:
        subprocess.run(["umount", root], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--whole", action="store_true", help="run for ten minutes")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(len(CASES)) as pool:
        runs = {
            case: pool.submit(measure, Path(tempfile.mkdtemp(dir=scratch)), case, options.whole)
            for case in options.case or CASES
        }
    print(f"{'':20}{'archived kB/s':>15}{'written/archived':>18}{'written MB a day':>18}")
    figures = {}
    for case, run in runs.items():
        written, archived = run.result()
        per_day_mb = written * 86400 / 1e6
        print(f"{case:20}{archived / 1e3:15.1f}{written / archived:18.2f}{per_day_mb:18.0f}")
        figures[case] = {
            "archived_kb_per_s": round(archived / 1e3, 1),
            "written_per_archived": round(written / archived, 3),
            "written_mb_a_day": round(per_day_mb),
        }
    print(json.dumps(figures))


if __name__ == "__main__":
    main()
