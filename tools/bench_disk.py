#!/usr/bin/env python3
"""How many bytes reach the disk for each byte that is archived, file system overhead included.

The storage is a sparse ext4 image of 32 GiB on a loop device, whose counter is read. Needs root.
A run of a minute counts once what it costs to begin and end the files. It is made up to files of
ten minutes at the rate at which it wrote in its last 40 s. With `--whole` it really is that long.
The cases run side by side, each on its own device. The last line is JSON.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from recorder import comtrade

#: Just short of the default length of an archive file, so that each is begun and sealed once.
WHOLE_S = 595
#: The archive's log grows in the first 20 s of a run, and is then written over.
SETTLED_S, SHORT_S = 23, 64
#: Sources, their rate and channels, and the `storage` settings.
CASES = {
    "6 merging units": (6, 4800, 8, {}),
    "250 PMUs": (250, 50, 19, {}),
    "250 PMUs, sync 10 s": (250, 50, 19, {"sync": "10 s"}),
    "1 PMU": (1, 50, 19, {}),
    "1 PMU, sync 10 s": (1, 50, 19, {"sync": "10 s"}),
}


def measure(folder: Path, case: str, seconds: int) -> tuple[float, float]:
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
    # The replay's time begins at a cut, so none comes during a run.
    settings |= {"archive": {}, "storage": storage}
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

        def written() -> int:
            return 512 * int(Path("/sys/block", Path(device).name, "stat").read_text().split()[6])

        def totals() -> tuple[int, int]:
            subprocess.run(["sync", "-f", root], check=True)
            return written(), sum(path.stat().st_size for path in root.rglob("*.cff"))

        run = [sys.executable, "-m", "recorder", "run", str(folder / "site.yaml"), "--duration"]
        subprocess.run([*run, "1"], check=True, capture_output=True)  # makes the catalogue
        before, times_s, counts = totals(), [], []
        with subprocess.Popen([*run, str(seconds)], stderr=subprocess.DEVNULL) as child:
            while not any(root.glob("archive/*/*.part")) and child.poll() is None:
                time.sleep(0.25)
            began_s = time.monotonic()
            time.sleep(SETTLED_S)
            while (now_s := time.monotonic() - began_s) < seconds - 2:
                times_s.append(now_s)
                counts.append(written())
                time.sleep(0.1)
        if child.returncode:
            sys.exit(f"{case}: the recorder ended with status {child.returncode}")
        total, archived = np.subtract(totals(), before).tolist()
        archived_per_s = sources * rate_hz * (8 + 4 * channels)
        lacking_s = max(WHOLE_S - archived / archived_per_s, 0)
        total += np.polyfit(times_s, counts, 1)[0] * lacking_s
        return total / WHOLE_S, (archived + archived_per_s * lacking_s) / WHOLE_S
    finally:
        subprocess.run(["umount", root], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", action="append", choices=CASES, help="default: all")
    parser.add_argument("--whole", action="store_true", help="run for ten minutes")
    options = parser.parse_args()
    seconds = WHOLE_S if options.whole else SHORT_S
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(len(CASES)) as pool:
        runs = {
            case: pool.submit(measure, Path(tempfile.mkdtemp(dir=scratch)), case, seconds)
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
