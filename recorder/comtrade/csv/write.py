"""A record as a table for spreadsheets: seconds, then `a * x + b` of each channel, then states."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from recorder.comtrade.container.output import Progress, no_progress, save
from recorder.comtrade.csv.formulas import text_cell
from recorder.comtrade.dat.table import row_blocks
from recorder.comtrade.record import Record

STATUS_UNIT = "status"


def header_line(cells: Iterable[str]) -> bytes:
    header = io.StringIO()
    csv.writer(header).writerow(cells)
    # Without a byte-order mark, spreadsheets take UTF-8 for the local code page.
    return header.getvalue().encode("ascii" if header.getvalue().isascii() else "utf-8-sig")


def write_csv(record: Record, path: Path, progress: Progress = no_progress) -> list[Path]:
    return save(path, {path: _lines(record, progress)})


def _lines(record: Record, progress: Progress) -> Iterator[bytes]:
    config = record.config
    titles = [f"{c.name} ({re.sub(r'[][()]', '', c.unit) or 'NONE'})" for c in config.analog]
    # A bare name that ends in a bracket would come back as an analog channel with a unit.
    titles += [c.name + f" ({STATUS_UNIT})" * c.name.endswith((")", "]")) for c in config.status]
    yield header_line(map(text_cell, ("time (s)", *titles)))

    values = record.scaled()
    line = "%d.%09d" + ",%.12g" * len(config.analog) + ",%d" * len(config.status) + "\r\n"
    for rows in row_blocks(len(record), 2 + len(titles)):
        seconds = np.divmod(record.times_ns[rows], 10**9)
        block = np.column_stack([*seconds, values[rows], record.status[rows]])
        yield (line * len(block) % tuple(block.ravel().tolist())).replace("nan", "").encode()
        progress(rows.stop / len(record))
