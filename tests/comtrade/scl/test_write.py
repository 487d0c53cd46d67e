import re
from xml.etree import ElementTree

import pytest
from open61850 import scl as peer

from recorder import comtrade
from recorder.comtrade import AnalogChannel, Rate
from tests.comtrade.command import run
from tests.comtrade.samples import files, waves


def exported(source):
    target = source.with_suffix(".xml")
    assert run("convert", source, target)[:2] == (0, f"{target}\n")
    root = ElementTree.parse(target).getroot()
    assert root.tag == "{http://www.iec.ch/61850/2003/SCL}SCL"
    return root


def of(record, folder):
    comtrade.write(record, folder / "rec.cff")
    return exported(folder / "rec.cff")


def settings(element, prefix=""):
    """Return the values under a logical node by their paths."""
    found = {prefix[:-1]: val.text for val in element.findall("{*}Val")}
    for child in element:
        if child.get("name"):
            found |= settings(child, f"{prefix}{child.get('name')}.")
    return found


def nodes(root, ln_class):
    return root.findall(f".//{{*}}LN[@lnClass='{ln_class}']")


def test_the_recorder_has_one_node_for_each_channel_with_the_values_of_the_cfg(tmp_path):
    root = exported(files(tmp_path))
    [recorder], (current, voltage) = nodes(root, "RDRE"), nodes(root, "RADR")
    assert settings(recorder) == {
        **{"RcdMade.stVal": "true", "PreTmms.setVal": "2", "PstTmms.setVal": "1"},
        **{"SmpRte.setMag.f": "1000", "EndSmp.setVal": "4", "Ft.setVal": "0"},
        **{"TmMult.setMag.f": "1", "RevYr.setVal": "2013"},
    }
    # The CFG has 0.5 x + 1 on the secondary side of 600:5, in a zone one hour ahead of UTC.
    assert settings(current) == {
        **{"ChNum.setVal": "1", "ChTrg.stVal": "false", "ChTrg.t": "2024-02-03T09:20:30.002000"},
        **{"AnVal.units.SIUnit": "A", "AnVal.units.multiplier": None, "AnSkew.setMag.f": "0"},
        **{"AnVal.sVC.scaleFactor": "60", "AnVal.sVC.offset": "120"},
        **{"AnVal.min.i": "-32767", "AnVal.min.f": "-1965900"},
        **{"AnVal.max.i": "32767", "AnVal.max.f": "1966140"},
    }
    assert (voltage.get("desc"), settings(voltage)["AnVal.units.multiplier"]) == ("VA", "k")
    assert current.find("{*}Private/{*}Fields").get("PS") == "S"
    status = [(node.get("desc"), settings(node)["ActSt.setVal"]) for node in nodes(root, "RBDR")]
    assert status == [("Trip", "0"), ("Closed", "1")]
    [transformer] = nodes(root, "TCTR")
    ratings = {"ARtg.setMag.f": "600", "Rat.setMag.f": "120", "HzRtg.setMag.f": "50"}
    assert settings(transformer) == ratings


def test_the_substation_ties_each_channel_to_its_circuit_phase_and_transformer(tmp_path):
    names = ("IA", "IB", "IA", "UL1L2")
    analog = [AnalogChannel(n, "A" if n[0] == "I" else "V", circuit="Line 1") for n in names]
    root = of(waves([[1] * 5] * 2, analog=(*analog, AnalogChannel("f", "Hz"))), tmp_path)
    line, rest = root.findall(".//{*}Bay")
    assert (root.find("{*}Substation").get("desc"), line.get("desc")) == ("North Yard", "Line 1")
    assert [
        (
            equipment.get("name"),
            phase.get("phase"),
            *(n.get("lnClass") + n.get("lnInst") for n in phase),
        )
        for equipment in line
        for phase in equipment
    ] == [
        ("CTR1", "A", "TCTR1", "RADR1"),
        ("CTR1", "B", "TCTR2", "RADR2"),
        ("CTR2", "A", "TCTR3", "RADR3"),
        ("VTR3", "AB", "TVTR1", "RADR4"),
    ]
    assert [(node.get("lnClass"), node.get("lnInst")) for node in rest] == [("RADR", "5")]


def test_another_reader_finds_every_value_in_the_declared_types(tmp_path):
    analog = (AnalogChannel("IA", "kA"), AnalogChannel("VA", "V"), AnalogChannel("x", "furlong"))
    rates = (Rate(4000, 1), Rate(50, 2))
    root = of(waves([[1] * 3] * 2, status=[[0], [1]], analog=analog, rates=rates), tmp_path)
    assert settings(nodes(root, "RDRE")[0])["SmpRte2.setMag.f"] == "50"
    checked = 0
    for ied in root.findall("{*}IED"):
        model = peer.load_model(tmp_path / "rec.xml", ied.get("name"))
        known = {(each.ln, ".".join(each.path)) for each in model.references()}
        for node in ied.iterfind(".//{*}LN"):
            given = {(node.get("lnClass") + node.get("inst"), path) for path in settings(node)}
            assert given <= known
            checked += len(given)
    assert checked > 50


@pytest.mark.parametrize(
    "text", ['<a b="&">]]>', "北京", "7SJ 82/1", "", "None", "\uffff" + "x" * 60]
)
def test_any_name_stays_text_and_gives_a_legal_identifier(tmp_path, text):
    root = of(
        waves([1, 2], station=text, device=text, analog=(AnalogChannel(text, "A"),)), tmp_path
    )
    assert root.find("{*}Substation").get("desc") == text.lstrip("\uffff")
    names = [
        each.get("name") for tag in ("IED", "Substation") for each in root.findall("{*}" + tag)
    ]
    assert all(re.fullmatch(r"(?!None$)[A-Za-z]\w{0,31}", name, re.ASCII) for name in names)


@pytest.mark.parametrize("start", ["0001-01-01T00:00+14:00", "9999-12-31T23:59:59"])
def test_start_beyond_the_calendar_is_refused(tmp_path, start):
    comtrade.write(waves([[1], [2]]), tmp_path / "rec.cff")
    status, _, err = run("convert", tmp_path / "rec.cff", tmp_path / "rec.xml", "--start", start)
    assert status == 1
    assert "1900 to 9999" in err
