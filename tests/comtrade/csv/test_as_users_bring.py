"""The tables and texts among the inputs that users bring, each against its stated result."""

import csv
import json
import shutil

import numpy as np
import pytest

from recorder import comtrade
from tests import needs
from tests.comtrade.command import run

FOLDER = "as-users-bring"


def cases():
    path = needs.DATA / FOLDER / "EXPECTED.tsv"
    if not path.exists():
        return [{"file": path.name}]
    rows = csv.DictReader(path.read_text("utf-8").splitlines(), delimiter="\t")
    return [row for row in rows if row["kind"].startswith(("table", "COMTRADE"))]


@pytest.mark.parametrize("case", cases(), ids=lambda case: case["file"])
def test_an_input_gives_its_stated_result(tmp_path, monkeypatch, case):
    source = needs.data(f"{FOLDER}/{case['file']}")
    for file in source.parent.glob(source.stem.removesuffix("_01") + "*"):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    for command in case["command"].split(" && "):
        status, out, err = run(*command.split()[1:])
        assert status == 0, err
    right = json.loads(case["right"])
    if "fault" in right:
        fault = json.loads(out)
        assert fault["fault"] == right["fault"]
        assert fault["voltages"]["channels"] == right["voltages"]
        volts = fault["voltages"]["prefault"][0]
        assert any(volts == pytest.approx(each, rel=0.01) for each in right["prefault_volts"])
        return
    record = comtrade.read("OUT.cff")
    config = record.config
    assert config.rates == (comtrade.Rate(right["rate"], right["samples"]),)
    assert all(text in c.name for text, c in zip(right["analog"], config.analog, strict=True))
    assert [channel.name for channel in config.status] == right.get("status", [])
    if "units" in right:
        assert [channel.unit.replace("Volt", "V") for channel in config.analog] == right["units"]
    trigger_s = (config.trigger_ns - config.start_ns) / 1e9
    assert trigger_s == pytest.approx(right.get("trigger", trigger_s), abs=1 / right["rate"])
    for number, stated in right["values"].items():
        values = record.scaled(int(number) - 1)
        found = [values[0], np.nanmin(values), np.nanmax(values)]
        assert found == pytest.approx(stated, abs=2e-5 * max(map(abs, stated)))
        assert np.isnan(values).sum() == right.get("missing", 0)
