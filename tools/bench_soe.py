"""Measure the sequence of events: listing one day of a long log, and the cost of a quiet block.

    python tools/bench_soe.py [ROWS]

The rows, ten million by default, are spread over 400 days and 1,000 channels. They take 1 GB in the
temporary folder. The times of `recorder soe` include the start of Python.
"""

import os
import subprocess
import sys
import tempfile
import time
import zlib
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path

import numpy as np

from recorder.comtrade.model import DataType, StatusChannel
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import within
from recorder.soe.collector import Collector
from recorder.soe.files import FOLDER, LogFile

HOURS = 400 * 24
DAY = ["--from", "2026-06-01", "--to", "2026-06-02"]


def fill(folder: Path, rows: int) -> None:
    count = -(-rows // HOURS)
    stamps = (datetime.min + timedelta(hours=n / count) for n in range(count))
    ends = [
        f'{stamp:%M:%S.%f}Z\t["status","bay{n % 50}","Q{n // 50 % 20} closed","","{"+-"[n % 2]}"]'
        '\t{"q":"7"}\t'.encode()
        for n, stamp in enumerate(stamps)
    ]
    folder.mkdir(parents=True)
    for number in range(HOURS):
        hour = f"{datetime(2026, 1, 1) + timedelta(hours=number):%Y-%m-%dT%H}"
        start = f"{hour}:".encode()
        crc = zlib.crc32(start)
        lines = [b"%s%s%08x\n" % (start, end, zlib.crc32(end, crc)) for end in ends]
        (folder / LogFile(hour, "log").name).write_bytes(b"".join(lines))


def list_day(config: Path, *options: str) -> str:
    command, taken_s = [sys.executable, "-m", "recorder", "soe", str(config), *options], []
    for _ in range(3):
        began_s, used_s = time.perf_counter(), sum(os.times()[2:4])
        lines = subprocess.run(command, capture_output=True, check=True).stdout.count(b"\n")
        taken_s.append((time.perf_counter() - began_s, sum(os.times()[2:4]) - used_s))
    wall_s, cpu_s = map(min, zip(*taken_s, strict=True))
    return f"{lines} lines in {wall_s:.2f} s, with {cpu_s:.2f} s of CPU"


def quiet_block_us(status: np.ndarray) -> float:
    channels = tuple(StatusChannel(f"D{n}") for n in range(status.shape[1]))
    stream, rows = Stream("a", (), channels, DataType.BINARY32, 50), len(status)
    grid, raw, quality = Grid(Fraction(5 * rows)), np.zeros((rows, 0)), within(0, "")
    blocks = [Block(stream, n * rows, grid, raw, status, quality) for n in range(20_000)]
    collector = Collector()
    collector.configure(["a"], 60, enabled=True)
    began_s = time.process_time()
    for block in blocks:
        collector.feed(block)
    return (time.process_time() - began_s) / len(blocks) * 1e6


def main() -> None:
    for name, status in (
        ("sampled values", np.broadcast_to(np.zeros(12, bool), (800, 12))),
        ("a PMU", np.zeros((10, 48), bool)),
    ):
        print(f"a quiet block of {name}: {quiet_block_us(status):.1f} us")
    with tempfile.TemporaryDirectory() as temporary:
        config = Path(temporary, "site.yaml")
        config.write_text("station: Bench\n")
        fill(config.parent / "records" / FOLDER, int(sys.argv[1]) if sys.argv[1:] else 10**7)
        print("a day with no rows:", list_day(config, "--from", "2030-01-01"))
        for form in ([], ["--json"], ["--csv"]):
            print("one day", *form, ":", list_day(config, *DAY, *form))


if __name__ == "__main__":
    main()
