"""ASCII data of many blocks, which several threads share."""

import subprocess
import sys

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import ComtradeError
from recorder.comtrade.dat import ascii_read, parallel
from tests.comtrade.samples import CFG, files, swap

ROWS = 3000
COUNTS = np.random.default_rng(1).integers(-32767, 32767, (ROWS, 2))


def long_record(folder, **changed):
    lines = [f"{n + 1},{n * 1000},{a},{b},{n % 2},1\n" for n, (a, b) in enumerate(COUNTS)]
    for name, line in changed.items():
        lines[int(name.removeprefix("line")) - 1] = line
    return files(folder, swap(CFG, "1000,4", f"1000,{ROWS}"), "".join(lines))


@pytest.fixture(params=[1, 4])
def cores(request, monkeypatch):
    monkeypatch.setattr(ascii_read, "_BLOCK_BYTES", 1000)
    monkeypatch.setattr(parallel, "usable_cores", lambda: request.param)


def test_rows_keep_their_order_around_an_untidy_block(tmp_path, cores):
    a, b = COUNTS[1500]
    record = comtrade.read(long_record(tmp_path, line1501=f'1501,1500000,{a}.0,"{b}",0,1\n'))
    assert np.array_equal(record.raw, COUNTS)
    assert np.array_equal(record.status[:, 0], np.arange(ROWS) % 2)


def test_the_first_bad_line_is_the_one_named(tmp_path, cores):
    path = long_record(tmp_path, line2001="2001,0,x,0,0,1\n", line2050="2050,0,y,0,0,1\n")
    with pytest.raises(ComtradeError, match=r"rec\.dat:2001: analog channel 1"):
        comtrade.read(path)


def test_a_program_that_is_ending_can_still_read(tmp_path):
    program = f"""
import atexit
from recorder.comtrade import read
from recorder.comtrade.dat import parallel
from recorder.comtrade.dat import ascii_read
ascii_read._BLOCK_BYTES, parallel.usable_cores = 1000, lambda: 4
atexit.register(lambda: print(read({str(long_record(tmp_path))!r}).raw.sum()))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (result.stdout, result.stderr) == (f"{COUNTS.sum()}\n", "")
