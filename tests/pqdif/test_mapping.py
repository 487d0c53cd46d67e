import numpy as np
import pytest

from recorder import comtrade, pqdif
from recorder.comtrade import AnalogChannel
from tests.comtrade.command import run
from tests.comtrade.samples import CFG, SCALED, STATUS, files, swap, waves
from tests.pqdif import meter

VAGUE = swap(CFG, "IA,A,Line 1,A", "Ch1,,,cnt", "VA,A,", "Ch2,,")
# In the manner of the report, whose example has curled quotes and no closing tag.
PRINTED = """<comtrade_to_pqdif>
<directory location=”dir1” />
<general numchan=”2” sysfreq=”60” dateformat=”MMDDYYYY” />
<Channel number=”1” NAME=”Feeder Süd” PHASE =”B” QUANTITYMEASURED=”CURRENT”
  CHARACTERISTIC=”RMS” QUANTITYTYPE=”PHASOR” VALUETYPE=”AVERAGE” SCALE=”2” />
<Channel number=”2” NAME=”Bus” PHASE=”ca” NOMINAL=”110000” SCALE=”1000.0” />
"""


def mapped(folder, content, cfg=VAGUE):
    (folder / "map.xml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return run("convert", files(folder, cfg), folder / "out.pqd", "--map", folder / "map.xml")


def channels(text):
    return f"<comtrade_to_pqdif>{text}</comtrade_to_pqdif>"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_mapping_file_says_what_the_cfg_does_not(tmp_path, encoding):
    assert mapped(tmp_path, PRINTED.encode(encoding))[::2] == (0, "")
    _, (_, source), (_, settings), (_, seen) = meter.parsed((tmp_path / "out.pqd").read_bytes())
    current, voltage, *_ = source["ChannelDefns"]
    tags = ("ChannelName", "PhaseID", "QuantityMeasuredID", "QuantityTypeID")
    assert [current[tag] for tag in tags] == ["Feeder Süd", 2, 2, "PHASOR"]
    assert [voltage[tag] for tag in tags] == ["Bus", 7, 1, "WAVEFORM"]
    tags = ("ValueTypeID", "QuantityCharacteristicID", "QuantityUnitsID")
    assert [current["SeriesDefns"][1][tag] for tag in tags] == ["AVG", "RMS", 7]
    assert voltage["SeriesDefns"][1]["SeriesNominalQuantity"] == 110000
    # The 1000 for kV is not applied twice.
    scales = [each["SeriesInstances"][1]["SeriesScale"] for each in seen["ChannelInstances"][:2]]
    assert scales == [0.5 * 2 * 120, 0.01 * 1000]
    assert (settings["NominalFrequency"], seen["TimeStart"].month) == (60, 3)

    [back] = pqdif.read(tmp_path / "out.pqd").records.values()
    labels = [(c.name, c.phase, c.unit) for c in back.config.analog]
    assert labels == [("Feeder Süd", "B", "A"), ("Bus", "CA", "kV")]
    assert back.scaled().tolist() == np.multiply(SCALED, [2, 1]).tolist()


def test_a_channel_that_is_not_listed_is_left_out_and_status_is_carried(tmp_path):
    status, _, err = mapped(
        tmp_path, channels('<Channel number="2"/><Channel number="3" name="T"/>')
    )
    [back] = pqdif.read(tmp_path / "out.pqd").records.values()
    assert [c.name for c in (*back.config.analog, *back.config.status)] == ["Ch2", "T", "Closed"]
    assert (status, back.status.tolist()) == (0, STATUS)
    assert '"Ch1"' in err


def test_a_draft_marks_what_is_wanted_and_changes_nothing_until_edited(tmp_path):
    record = files(tmp_path, swap(VAGUE, "Ch2", 'x<y>&"--'))
    draft, out = tmp_path / "draft.xml", tmp_path / "out.pqd"
    assert run("convert", record, out, "--draft-map", draft) == (0, f"{draft}\n", "")
    assert not out.exists()
    assert "Check channel 1: the CFG does not give its unit" in draft.read_text()
    assert "Check channel 2: the CFG does not give its phase" in draft.read_text()
    assert run("convert", record, out, "--draft-map", draft)[0] == 1

    assert run("convert", record, out, "--map", draft)[::2] == (0, "")
    [back] = pqdif.read(out).records.values()
    assert back.config == comtrade.read(record).config


def test_rmswaves_adds_the_rms_of_each_half_cycle(tmp_path):
    wave = 2**0.5 * np.sin(2 * np.pi * 60 * np.arange(401) / 4000)
    wave[:200] *= 10
    (tmp_path / "map.xml").write_text(channels('<Channel number="1" RMSWAVES="1"/>'))
    record = waves(wave, 4000, analog=(AnalogChannel("VA", "kV"),))
    pqdif.write(record, tmp_path / "out.pqd", tmp_path / "map.xml")
    back, rms = pqdif.read(tmp_path / "out.pqd").records.values()
    np.testing.assert_array_equal(back.scaled(0), wave)
    np.testing.assert_allclose(rms.scaled("VA RMS"), [10_000] * 6 + [1000] * 6, rtol=0.01)
    assert (rms.config.rates[0].hz, rms.warnings) == (120, ())


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "it is empty"),
        (channels('\n<Channel number="1" NAME="a & b"/>'), "map.xml:2: not valid XML"),
        ("<SCL/>", "not a mapping file"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + channels(""), "DOCTYPE"),
        (channels(""), "--draft-map"),
        (channels('<Chanel number="1"/>'), "Chanel"),
        (channels("<Channel/>"), "needs its number"),
        (channels('<Channel number="5"/>'), "has 2 analog and 2 status"),
        (channels('<Channel number="1"/>' * 2), "given twice"),
        (channels('<Channel number="1" PHASE="L1"/>'), "Use one of A B C"),
        (channels('<Channel number="1" FASE="A"/>'), 'no attribute is called "FASE"'),
        (channels('<Channel number="1" CHARACTERISTIC="THD"/>'), "nearest are"),
        (channels('<Channel number="1" SCALE="1,5"/>'), "like 1000 or 0.5"),
        (channels('<Channel number="1" SCALE="0"/>'), "erase"),
        (channels('<Channel number="1" UNITS="kV"/>'), "no prefix"),
        (channels('<Channel number="1" RMSWAVES="1"/>'), "half a cycle"),
        (channels('<general dateformat="ISO"/><Channel number="1"/>'), "MMDDYYYY"),
    ],
)
def test_a_mistake_in_the_mapping_gets_one_line(tmp_path, content, said):
    status, out, err = mapped(tmp_path, content)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert said in err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["map.xml", "rec.cfg", "rec.dat"]
