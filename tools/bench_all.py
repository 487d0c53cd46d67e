"""Runs the benchmarks that have targets, and prints one table and then one line of JSON.

Each row runs `bench_sv.py`, `bench_pmu.py` or `bench_disk.py`, which measures its peer in the same
run and checks every sample recorded. A row that needs root or a missing program is left out, and
the table says so. The exit status is 1 if a row failed to run, but not if it missed its target.
"""

import argparse
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bus_load import LATE_S

Figures = dict[str, Any]
#: The result in words, and whether it meets the target.
Verdict = tuple[str, bool]

_LIVE = ("root", "unshare", "ip", "mosquitto", "mosquitto_sub")


@dataclass(frozen=True)
class Row:
    """`judge` is given the JSON of each of the `commands`."""

    work: str
    target: str
    commands: list[str]
    judge: Callable[..., Verdict]
    needs: tuple[str, ...] = ()


def _own(run: Figures, key: str) -> float:
    return float(run["receivers"]["recorder"][key])


def _ratio(run: Figures, peer: str) -> float:
    return float(run["receivers"][peer]["recorder/this"])


def _if_late(run: Figures) -> str:
    late_s = run["generator late by s"]
    return f"; the generator fell {late_s} s behind" if late_s > LATE_S else ""


def _beside(peer: str, most: float) -> Callable[[Figures], Verdict]:
    def judge(run: Figures) -> Verdict:
        ratio, lost = _ratio(run, peer), _own(run, "frames lost")
        words = f"{ratio:.2f} ({_own(run, '% of a core')} % of a core); {lost:.0f} lost"
        if not run["summarised"]:
            words += "; no summary"
        return words + _if_late(run), ratio <= most and not lost and bool(run["summarised"])

    return judge


def _capture(run: Figures) -> Verdict:
    ratio, mb = _ratio(run, "struct loop"), _own(run, "peak MB")
    return f"{ratio:.2f}; {mb:.0f} MB", ratio <= 0.3 and mb < 300


def _untidy(tidy: Figures, untidy: Figures) -> Verdict:
    ratio = _own(untidy, "CPU ns/frame") / _own(tidy, "CPU ns/frame")
    return f"{ratio:.2f}", ratio <= 1.3


def _flood(run: Figures) -> Verdict:
    mb, lost = _own(run, "peak MB"), _own(run, "frames lost")
    return f"{mb:.0f} MB at {run['frames a second sent']:,} frames/s; {lost:.0f} lost", mb < 400


def _overload(run: Figures) -> Verdict:
    shed, dropped = max(run["streams shed, in turn"], default=0), run["dropped by the kernel"]
    words = f"{run['events']} of {run['faults']}; {shed} shed, {run['shed at the end']} at the end"
    met = run["events"] == run["faults"] and shed and not dropped
    return f"{words}; {dropped} dropped{_if_late(run)}", bool(met)


def _pmus(run: Figures) -> Verdict:
    ratio = run["cpu_ratio"]
    return f"{ratio:.2f} ({100 * run['core_share']:.1f} % of a core)", ratio <= 1 / 3


def _disk(run: Figures) -> Verdict:
    ratio, mb = (run["250 PMUs"][key] for key in ("written_per_archived", "written_mb_a_day"))
    return f"{ratio:.2f} ({mb / 1000:.0f} GB a day)", ratio <= 2.2


ROWS = {
    "live": Row(
        "32 streams live, one fault in 20 s",
        "1.0 of tcpdump's CPU; none lost",
        ["bench_sv.py live --seconds=20"],
        _beside("tcpdump", 1),
        (*_LIVE, "tcpdump"),
    ),
    "capture": Row(
        "170 streams, 8 s of capture",
        "0.3 of the struct loop; 300 MB",
        ["bench_sv.py capture --streams=170 --seconds=8 --repeat=3"],
        _capture,
    ),
    "untidy": Row(
        "An untidy bus",
        "1.3 of the tidy CPU a frame",
        ["bench_sv.py capture --repeat=3", "bench_sv.py capture --repeat=3 --untidy"],
        _untidy,
    ),
    "flood": Row(
        "170 streams live, as fast as sent",
        "400 MB",
        ["bench_sv.py live --streams=170 --seconds=10 --alone"],
        _flood,
        _LIVE,
    ),
    "overload": Row(
        "32 streams live, with half the CPU",
        "an event for every fault",
        ["bench_sv.py live --seconds=80 --every=7 --alone --overload=2"],
        _overload,
        _LIVE,
    ),
    "pmus": Row(
        "1,000 PMUs archived",
        "0.33 of the struct loop",
        ["bench_pmu.py live --pmus=1000"],
        _pmus,
    ),
    "disk": Row(
        "250 PMUs archived",
        "2.2 bytes written for each",
        ["bench_disk.py --case='250 PMUs'"],
        _disk,
        ("root", "mkfs.ext4"),
    ),
    "everything": Row(
        "Phasors, event log and MMS on",
        "1.5 of the CPU without them",
        ["bench_sv.py live --seconds=20 --everything"],
        _beside("plain", 1.5),
        _LIVE,
    ),
}


def run_row(row: Row) -> Figures:
    result: Figures = {"work": row.work, "target": row.target, "met": None}
    have = {need: os.geteuid() == 0 if need == "root" else shutil.which(need) for need in row.needs}
    if lacking := [need for need in have if not have[need]]:
        return result | {"result": f"left out: needs {', '.join(lacking)}"}
    runs = {}
    for command in row.commands:
        print(f"tools/{command}", file=sys.stderr, flush=True)
        script, *options = shlex.split(command)
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name(script), *options],
            stdout=subprocess.PIPE,
            text=True,
        )
        if done.returncode:
            print(done.stdout, file=sys.stderr)
            return result | {"result": "failed: see above", "met": False, "failed": True}
        runs[command] = json.loads(done.stdout.splitlines()[-1])
    result["result"], result["met"] = row.judge(*runs.values())
    return result | {"runs": runs}


def main() -> None:
    parser = argparse.ArgumentParser("tools/bench", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; default all")
    names = parser.parse_args().rows or list(ROWS)
    if unknown := [name for name in names if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]}. There are: {', '.join(ROWS)}.")
    host = {"machine": platform.machine(), "cores": os.cpu_count(), "load": os.getloadavg()[0]}
    host |= {"linux": platform.release(), "python": platform.python_version()}
    began_s = time.monotonic()
    rows = {name: run_row(ROWS[name]) for name in names}
    table = [("Row", "Work", "Target", "Result", "Met")]
    for name, row in rows.items():
        met = {True: "yes", False: "no", None: ""}[row["met"]]
        table.append((name, row["work"], row["target"], row["result"], met))
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
    print(json.dumps({"host": host, "seconds": round(time.monotonic() - began_s), "rows": rows}))
    sys.exit(any("failed" in row for row in rows.values()))


if __name__ == "__main__":
    main()
