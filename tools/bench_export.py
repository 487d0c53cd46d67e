"""Export a day's archive of one PMU, and report the time and the peak memory that it takes.

    python tools/bench_export.py [HOURS]

The PMU sends 6 phasors as floats, 50 times a second. The archive goes to a temporary folder.
"""

import os
import subprocess
import sys
import time
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from recorder.comtrade import AnalogChannel, DataType, StatusChannel
from recorder.core import SECOND
from recorder.core.block import Block, Grid, Stream
from recorder.core.quality import TimeQuality
from recorder.engine.events.segment import RecordSegment
from recorder.engine.ring import Ring
from recorder.storage.files.cff_file import CffFile, span_layout
from recorder.storage.files.names import Filing, Site, record_path
from recorder.timing.scale import installed_time_scale
from recorder.timing.zones import Calendar

ROWS_A_FILE = 50 * 600
CONFIG = """\
station: Yard
frequency: 50
storage: {path: records}
sources:
  pmu1: {type: pmu, url: "tcp://127.0.0.1:4712", idcode: 7}
archive: {}
"""


def write_archive(root: Path, hours: int) -> None:
    site = Site("Yard", "REC1", "", Calendar(installed_time_scale()))
    analog = [
        AnalogChannel(f"PMU1:{quantity}{phase}", unit, phase=phase + part)
        for quantity, own_unit in ("VV", "IA")
        for phase in "ABC"
        for unit, part in ((own_unit, "m"), ("deg", "a"))
    ]
    analog += [AnalogChannel("PMU1:Frequency", "Hz"), AnalogChannel("PMU1:df/dt", "Hz/s")]
    status = tuple(StatusChannel(f"bit {n}") for n in range(48))
    stream = Stream("pmu1", tuple(analog), status, DataType.FLOAT32, 50, keeps_names=True)
    grid = Grid(Fraction(50), site.calendar.scale.from_unix(1_772_323_200 * SECOND))
    noise, states = np.random.default_rng(1), np.zeros((ROWS_A_FILE, len(status)), bool)
    for first in range(0, 6 * hours * ROWS_A_FILE, ROWS_A_FILE):
        raw = noise.normal(50, 1, (ROWS_A_FILE, len(analog))).astype(np.float32)
        ring = Ring(Block(stream, first, grid, raw, states, TimeQuality(0, "simulated")))
        layout = span_layout(str(first), {stream: first}, grid, grid.time(first), 600 * SECOND)
        path = record_path(root, site, layout)
        path.parent.mkdir(parents=True, exist_ok=True)
        file = CffFile(path, site, layout, Filing(path.relative_to(root).as_posix()))
        segment = RecordSegment(layout, [ring])
        for rows in segment.advance(grid.time(first + ROWS_A_FILE)):
            file.write(rows)
        file.finish(segment.end((), (), None))


def main() -> None:
    with TemporaryDirectory() as scratch:
        config = Path(scratch, "site.yaml")
        config.write_text(CONFIG)
        write_archive(Path(scratch, "records"), int(sys.argv[1]) if sys.argv[1:] else 24)
        span = ["--from", "2026-03-01T00:00:00Z", "--to", "2027-01-01T00:00:00Z"]
        for out in (Path(scratch, "out.parquet"), Path(scratch, "out.csv")):
            began = time.monotonic()
            command = [sys.executable, "-m", "recorder", "export", str(config), *span, str(out)]
            _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
            if status:
                sys.exit("the export failed")
            cpu_s = usage.ru_utime + usage.ru_stime
            print(
                f"{out.suffix}: {out.stat().st_size / 1e6:.0f} MB in "
                f"{time.monotonic() - began:.0f} s ({cpu_s:.0f} s of CPU), "
                f"peak memory {usage.ru_maxrss * 1024 / 1e6:.0f} MB"
            )
            out.unlink()


if __name__ == "__main__":
    main()
