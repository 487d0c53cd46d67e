#!/usr/bin/env python3
"""How many bytes reach the disk for each byte that is archived, file system overhead included.

The storage is a sparse ext4 image of 32 GiB on a loop device, whose counter is read. Needs root.
The cases run side by side, each on its own device, and take ten minutes.
"""

import json
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from recorder import comtrade

#: Just short of the default length of an archive file, so that each is begun and sealed once.
SECONDS = 595
#: Sources, their rate and channels, and `storage.sync`.
CASES = {
    "6 merging units": (6, 4800, 8, "400 ms"),
    "250 PMUs": (250, 50, 19, "400 ms"),
    "250 PMUs, sync 10 s": (250, 50, 19, "10 s"),
    "1 PMU": (1, 50, 19, "400 ms"),
    "1 PMU, sync 10 s": (1, 50, 19, "10 s"),
}


def measure(folder: Path, sources: int, rate_hz: int, channels: int, sync: str) -> tuple[int, int]:
    """Return the bytes written to the device, and the size of the files."""
    analog = tuple(comtrade.AnalogChannel(f"I{n}", "A") for n in range(channels))
    config = comtrade.Config("S", "D", analog, (), 50, (comtrade.Rate(rate_hz, rate_hz),), 0, 0)
    comtrade.write(
        comtrade.Record.from_counts(config, np.ones((rate_hz, channels))), folder / "loop.cff"
    )
    replays = {
        f"s{n}": {"type": "replay", "file": "loop.cff", "loop": True} for n in range(sources)
    }
    settings = {"station": "Bench", "frequency": 50, "clock": "kernel", "sources": replays}
    (folder / "site.yaml").write_text(
        json.dumps(settings | {"archive": {}, "storage": {"sync": sync}})
    )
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

        def written(seconds: int) -> tuple[int, int]:
            run = [sys.executable, "-m", "recorder", "run", str(folder / "site.yaml")]
            subprocess.run([*run, "--duration", str(seconds)], check=True, capture_output=True)
            subprocess.run(["sync", "-f", root], check=True)
            sectors = int(Path("/sys/block", Path(device).name, "stat").read_text().split()[6])
            return sectors * 512, sum(path.stat().st_size for path in root.rglob("*.cff"))

        before, after = written(1), written(SECONDS)  # the first run makes the catalogue
        return after[0] - before[0], after[1] - before[1]
    finally:
        subprocess.run(["umount", root], check=True)


def main() -> None:
    print(f"{'':20}{'archived kB/s':>15}{'written/archived':>18}{'written MB a day':>18}")
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(len(CASES)) as pool:
        runs = {
            name: pool.submit(measure, Path(tempfile.mkdtemp(dir=scratch)), *case)
            for name, case in CASES.items()
        }
    for name, run in runs.items():
        written, archived = run.result()
        per_day_mb = written / SECONDS * 86400 / 1e6
        print(
            f"{name:20}{archived / SECONDS / 1e3:15.1f}{written / archived:18.2f}"
            f"{per_day_mb:18.0f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
