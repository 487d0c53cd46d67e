"""A record carries its lines' data, so that it can be analysed again without them."""

import pytest

from recorder import comtrade
from recorder.analysis.lines import Line
from recorder.analysis.stored_lines import stored_lines
from tests import site, wire

NORTH = {"currents": "bay1", "length": "25 mi", "z1": "5+16j", "z0": "12+52j", "b1": "1 mS"}


@pytest.mark.parametrize("analysis_fails", [False, True])
def test_line_data_are_in_the_record_even_without_a_summary(tmp_path, monkeypatch, analysis_fails):
    if analysis_fails:
        monkeypatch.setattr("recorder.analysis.summary.summarize", lambda *a, **k: 1 / 0)
    frames = wire.Unit().send(wire.three_phase(2, faults=[(1.2, 1.3, 2000)]))
    [record] = site.record(tmp_path, frames, lines={"North": NORTH}).records
    assert stored_lines(comtrade.read(record.path)) == [
        Line("North", 25, "mi", 5 + 16j, 12 + 52j, "bay1", "bay1", b1=0.001)
    ]
    assert comtrade.validate(record.path) == []
