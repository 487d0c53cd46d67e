import json
import re

import numpy as np
import pytest

from recorder import comtrade
from recorder.comtrade import AnalogChannel
from tests.analysis.network import fault_waves, record
from tests.comtrade.command import run

LINE = ("--length", "40 km", "--z1", "4.8+16j", "--z0", "0.3+1.3j ohm/km")


@pytest.fixture
def fault(tmp_path):
    status = {"Trip": np.arange(2000) >= 900}
    comtrade.write(record(fault_waves("C-G", at=0.25), status=status), tmp_path / "fault.cff")
    return tmp_path / "fault.cff"


def test_json(fault):
    status, out, _ = run("analyze", fault, "--json", *LINE)
    found = json.loads(out)
    assert (status, found["version"], found["verdict"], found["fault"]) == (0, 1, "fault", "C-G")
    assert found["inception"] == pytest.approx(0.2, abs=0.001)
    assert found["inception_time"].startswith(
        ("2027-01-15T08:00:00.199", "2027-01-15T08:00:00.200")
    )
    assert found["duration"] == pytest.approx(0.088, abs=0.009)
    assert found["location"]["distance"] == pytest.approx(10, abs=0.1)
    assert found["status_changes"] == [
        {"channel": "Trip", "state": 1, "time": 0.225, "ms": pytest.approx(25, abs=1)}
    ]


def test_text(fault):
    status, out, _ = run("analyze", fault, *LINE, "--radial")
    assert status == 0
    assert out.startswith("C-G fault at 0.")
    distance = re.search(r"Distance: (.*) km, (.*) % of the line", out).groups()
    assert list(map(float, distance)) == pytest.approx([10, 25], 0.01)


@pytest.mark.parametrize("currents", ["1,2,3", " 1, 2, 3 ", "1 2 3", "CH1,CH2,CH3"])
def test_channels_that_name_no_phase_can_be_given(tmp_path, currents):
    analog = tuple(AnalogChannel(f"CH{n}", "NONE") for n in range(1, 7))
    comtrade.write(record(fault_waves("A-B"), analog=analog), path := tmp_path / "plain.cff")
    status, out, err = run("analyze", path, "--json")
    assert (status, json.loads(out)["verdict"], json.loads(out)["fault"]) == (0, "unclear", None)
    assert "--currents" in err
    out = run("analyze", path, "--json", "--currents", currents, "--voltages", "4,5,6")[1]
    assert json.loads(out)["fault"] == "A-B"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--currents", "1,2"), "three different channels"),
        (("--currents", "1,1,2"), "three different channels"),
        (("--currents", "0,1,2"), "no analog channel 0"),
        (("--voltages", "5,6,7"), "no analog channel 7"),
        (("--voltages", "a,b,c"), 'no analog channel "a"'),
        (("--currents", "3,4,5"), "VA is a voltage"),
        (("--currents", "4,5,6"), "VA is a voltage"),
        (LINE[:4], "all of --length, --z1 and --z0"),
        (("--length", "40", *LINE[2:]), "--length: "),
        ((*LINE[:4], "--z0", "12,5+52j"), "--z0: cannot read"),
    ],
)
def test_wrong_usage(fault, options, message):
    status, out, err = run("analyze", fault, *options)
    assert (status, out) == (2, "")
    assert message in err


def test_missing_file(tmp_path):
    status, _, err = run("analyze", tmp_path / "absent.cfg")
    assert status == 1
    assert "absent.cfg" in err
