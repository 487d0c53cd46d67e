"""The HDR's sentences."""

from dataclasses import replace
from fractions import Fraction

import pytest

from recorder.engine.commands import Begin, Rows
from tests.storage.test_backlog import GRID, Folder, commands


@pytest.mark.parametrize(
    ("rate_hz", "rows", "present", "sentences"),
    [
        (1, 1, 1, ["(1 sample, 1 sample a second).", "No sample is missing."]),
        (2, 2, 1, ["(2 samples, 2 samples a second).", "1 sample is missing.", "a: sample 2."]),
        (2, 3, 1, ["2 samples are missing.", "Gap in a: samples 2 to 3."]),
    ],
)
def test_one_sample_is_singular(tmp_path, rate_hz, rows, present, sentences):
    _, first, end = commands("a", 1)
    grid = replace(GRID, rate_hz=Fraction(rate_hz))
    layout = replace(end.layout, grid=grid)
    end, block = replace(end, layout=layout, rows=rows), first.blocks[0][0].cut(0, present)
    folder = Folder(tmp_path)
    folder.store.submit([Begin(layout), Rows(layout, 0, rows, ([block],), [], end), end])
    folder.finish()
    assert [each for each in sentences if each not in folder.read("a").hdr] == []
