import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image, ImageColor

from recorder import comtrade
from recorder.analysis.plots.colours import PHASE_COLOURS
from recorder.comtrade import AnalogChannel
from tests.analysis.network import channels, fault_waves, record
from tests.comtrade.command import run


def drawn(tmp_path, made, *options, out="out.png"):
    comtrade.write(made, tmp_path / "in.cff")
    status, _, err = run("plot", tmp_path / "in.cff", tmp_path / out, *options)
    assert status == 0, err
    return tmp_path / out


def ink(path, phase):
    """Return where the picture has a phase's colour."""
    pixels = np.asarray(Image.open(path).convert("RGB"), int)
    return np.abs(pixels - ImageColor.getrgb(PHASE_COLOURS[phase])).sum(axis=2) < 90


def test_each_phase_has_its_colour(tmp_path):
    path = drawn(tmp_path, record(fault_waves("B-G")))
    assert all(ink(path, phase).any(axis=0).sum() > 700 for phase in "ABC")


def test_pdf_is_one_page_and_is_made_quietly(tmp_path, caplog):
    caplog.set_level("INFO")
    pdf = drawn(tmp_path, record(fault_waves("B-G")), out="out.PDF").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Count 1 " in pdf
    assert caplog.messages == []


def test_page_has_the_summary_the_trigger_and_names_as_they_are(tmp_path):
    analog = tuple(replace(c, name=f"_$\\x{{$ {c.name}") for c in channels())
    made = record(fault_waves("B-G"), analog=analog, status={"<Trip>": np.arange(2000) > 900})
    svg = drawn(tmp_path, made, out="out.svg").read_text()
    for text in (
        "B-G fault at",
        "<!-- Trigger -->",
        "<!--  _$\\x{$ IA",
        "&lt;Trip&gt;",
        "Current (kA)",
    ):
        assert text in svg


@pytest.mark.parametrize("stated_hz", [50, 0.1])
def test_spike_and_gap_survive_in_a_long_record(tmp_path, stated_hz):
    values = np.zeros((400_000, 1))
    values[300_001], values[100_000:140_000] = 1000, np.nan
    made = record(values, analog=channels()[:1], stated_hz=stated_hz)
    red = ink(drawn(tmp_path, made), "A")
    base = red.sum(axis=1).argmax()
    along = np.flatnonzero(red[base])
    left, width = along[0], along[-1] - along[0]
    hole = np.diff(along).argmax()
    assert (along[hole : hole + 2] - left) / width == pytest.approx([0.25, 0.35], abs=0.01)
    assert (np.flatnonzero(red[base - 150]) - left).mean() / width == pytest.approx(0.75, abs=0.01)


def test_phasors_get_magnitude_and_frequency(tmp_path):
    parts = (("V1", "V", "Pm"), ("V1 angle", "deg", "Pa"), ("Freq", "Hz", "F"))
    analog = tuple(AnalogChannel(name, unit, phase=phase) for name, unit, phase in parts)
    made = record(np.tile([63_000, 10, 50.0], (500, 1)), rate=50, analog=analog)
    svg = drawn(tmp_path, made, out="out.svg").read_text()
    assert "Voltage magnitude (kV)" in svg
    assert "Frequency (Hz)" in svg
    assert "V1 angle" not in svg


@pytest.mark.parametrize(
    ("options", "footer"),
    [
        (("--whole",), "0.4998 s of 0.4998 s, 6 of 6"),
        (("--from", "100ms", "--to", "0.3", "--channels", "2,VA"), "0.2 s of 0.4998 s, 2 of 6"),
    ],
)
def test_time_and_channels_can_be_chosen(tmp_path, options, footer):
    assert footer in drawn(tmp_path, record(fault_waves("B-G")), *options, out="o.svg").read_text()


@pytest.mark.parametrize("values", [np.ones((1, 6)), np.full((500, 6), np.nan)])
def test_one_sample_or_none_that_is_valid(tmp_path, values):
    assert Image.open(drawn(tmp_path, record(values))).width > 1000


@pytest.mark.parametrize(
    ("out", "options", "status", "message"),
    [
        ("out.jpg", (), 2, ".png, .svg, .pdf"),
        ("out.png", ("--from", "9"), 2, "nothing to draw"),
        ("out.png", ("--to", "soon"), 2, "--to: "),
        ("out.png", ("--channels", "9"), 2, "no analog channel 9"),
        ("out.png", ("--whole", "--to", "1"), 2, "Leave one out"),
        ("absent/out.png", (), 1, "there is no folder"),
    ],
)
def test_mistakes_get_a_message_and_leave_no_file(tmp_path, out, options, status, message):
    comtrade.write(record(fault_waves("B-G")), tmp_path / "in.cff")
    result = run("plot", tmp_path / "in.cff", tmp_path / out, *options)
    assert result[0] == status
    assert message in result[2]
    assert [path.name for path in tmp_path.iterdir()] == ["in.cff"]


def test_missing_extra_gives_the_command_that_installs_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    status, _, err = run("plot", tmp_path / "in.cff", tmp_path / "out.png")
    assert status == 1
    assert 'pip install "comtrade-recorder[plot]"' in err
