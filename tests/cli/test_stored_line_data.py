import json
from dataclasses import replace

import pytest

from recorder import comtrade
from recorder.analysis.lines import Line
from recorder.analysis.stored_lines import lines_inf
from tests.analysis.network import channels, fault_waves, record
from tests.comtrade.command import run

NORTH = Line("North", 40, "km", 4.8 + 16j, 12 + 52j, "bay1", "bay1")


def analyzed(folder, inf, *options):
    made = record(fault_waves("B-C", at=0.25), analog=channels("bay1"))
    comtrade.write(replace(made, inf=inf), folder / "fault.cff")
    return json.loads(run("analyze", folder / "fault.cff", "--json", *options)[1])


@pytest.mark.parametrize(
    ("options", "distance"),
    [
        ((), 10),
        (("--length", "80 km"), 20),
        (("--z1", "0.06+0.2j/km"), 20),
        (("--length", "20 km", "--z1", "4.8+16j", "--z0", "12+52j"), 5),
        (("--currents", "1,2,3", "--voltages", "4,5,6"), 10),
    ],
)
def test_options_are_laid_over_the_stored_line(tmp_path, options, distance):
    place = analyzed(tmp_path, lines_inf([NORTH]), *options)["location"]
    assert (place["line"], place["distance"]) == ("North", pytest.approx(distance, rel=0.02))


def test_record_of_the_first_release_keeps_its_distance(tmp_path):
    stored = {"location": {"line": "North", "distance": 9.5, "unit": "km", "percent": 23.75}}
    found = analyzed(tmp_path, f"[Recorder Record]\r\nSummary={json.dumps(stored)}\r\n")
    assert found["location"]["distance"] == 9.5
    assert "the recorder found" in found["notes"][-1]
