"""What the viewer works out from a record, against faults that were solved with Kirchhoff."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from recorder.analysis.lines import Line
from recorder.analysis.summary import summarize
from recorder.comtrade import AnalogChannel
from recorder.core.errors import UsageError
from recorder.web.record.circuit import Selection
from recorder.web.record.distance import distances, with_distances
from recorder.web.record.exports import OnScreen, write_table
from recorder.web.record.merged import MergedView
from recorder.web.record.viewer import RecordView
from tests.analysis.long_line import System
from tests.analysis.network import Z0, Z1, Network, channels, fault_waves, record
from tests.analysis.test_swings import T, pmu

LINE = Line("North", 40, "km", Z1, Z0)
A = np.exp(2j * np.pi / 3)


def viewed(made, *lines):
    return RecordView(made, summarize(made, lines=lines), lines)


def phasor(polar):
    return polar["value"] * np.exp(1j * np.radians(polar["angle"] or 0))


@pytest.mark.parametrize(("rotation", "name"), [(1, "A-B-C"), (2, "A-C-B")])
def test_phasors_and_sequence_components_are_the_networks_despite_the_offset(rotation, name):
    network = Network(rotation=rotation)
    view = viewed(record(fault_waves("B-G", network=network, noise=0.001)))
    found = view.circuit.phasors(0.225, Selection())
    true = network.phasors("B-G")
    true *= abs(true[3]) / true[3]
    assert (found["reference"], found["rotation"]) == ("VA", name)
    for kind, three in (("currents", true[:3]), ("voltages", true[3:])):
        near = {"abs": 0.03 * np.abs(three).max()}  # the stated error of one cycle with an offset
        assert [phasor(each) for each in found[kind]["channels"]] == pytest.approx(three, **near)
        for component, n in (("zero", 0), ("positive", rotation), ("negative", 3 - rotation)):
            expected = three @ A ** (n * np.arange(3)) / 3
            assert phasor(found[kind][component]) == pytest.approx(expected, **near)
    assert view.circuit.phasors(0.01, Selection())["currents"] is None  # not yet a cycle


@pytest.mark.parametrize(("fault", "loop"), [("C-G", "C-G"), ("C-A-G", "C-A"), ("A-B-C", "A-B")])
def test_impedance_of_a_bolted_fault_settles_on_its_share_of_the_line(fault, loop):
    found = viewed(record(fault_waves(fault, at=0.6)), LINE).circuit.impedance(Selection())
    assert (found["loop"], found["line"]["z1"]) == (loop, [Z1.real, Z1.imag])
    path = dict(zip(found["times"], found["path"], strict=True))
    settled = [complex(*ohms) for time, ohms in path.items() if 0.225 < time < 0.28]
    assert len(settled) > 15
    assert settled == pytest.approx([0.6 * Z1] * len(settled), rel=0.04)
    assert all(ohms is None for time, ohms in path.items() if time > 0.33)  # the line is open


@pytest.mark.parametrize(("rate", "hz"), [(4000, 50), (4000, 60), (1200, 49.5)])
def test_harmonics_are_those_that_were_put_in(rate, hz):
    angles = 2 * np.pi * (hz * np.arange(rate // 2)[:, None] / rate - np.arange(6) / 3)
    sizes = {1: 1000, 2: 150, 5: 80, 7: 30}
    values = 20 + sum(2**0.5 * rms * np.cos(n * angles + n) for n, rms in sizes.items())
    made = record(values, rate=rate, stated_hz=round(hz, -1))
    view = viewed(made)
    found = view.harmonics(0.3, 0)
    expected = [sizes.get(n + 1, 0) for n in range(len(found["orders"]))]
    assert found["orders"] == pytest.approx(expected, abs=5)
    assert (found["mean"], found["thd"]) == pytest.approx((20, 17.26), abs=1)
    assert len(expected) < rate / hz / 2
    shown = view.circuit.phasors(0.3, Selection())["currents"]["channels"]
    assert [each["value"] for each in shown] == pytest.approx([1000] * 3, rel=0.01)
    made.missing[round(0.29 * rate)] = True
    assert view.harmonics(0.3, 0)["orders"] == []


def test_texts_and_table_count_from_the_trigger_in_primary_values(tmp_path):
    secondary = AnalogChannel("IA", "kA", primary=400, secondary=1, is_primary=False)
    values = fault_waves("A-G")
    made = record(values / [400_000, 1, 1, 1, 1, 1], analog=(secondary, *channels()[1:]))
    view = viewed(made)
    began_ms = 1000 * (view.summary.inception - 0.205)
    assert view.description()["shown"]["headline"].startswith(f"A-G fault at {began_ms:.1f} ms,")
    write_table(view, OnScreen(0.2, 0.21, [[0, 3]], [], None), tmp_path / "a.csv")
    heading, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert heading == ["time from trigger (s)", "IA primary (A)", "VA primary (V)"]
    expected = np.column_stack([np.arange(-20, 21) / 4000, values[800:841, [0, 3]]])
    assert np.array(rows, float) == pytest.approx(expected, rel=1e-5)


def test_invalid_pmu_values_are_neither_drawn_nor_exported(tmp_path):
    view = viewed(pmu(invalid=(T >= 5) & (T < 6)))
    assert view.values(5.5, [0], [])["analog"][0]["value"] is None
    write_table(view, OnScreen(5.2, 5.8, [[0]], [], None), tmp_path / "a.csv")
    assert {row.split(",")[1] for row in (tmp_path / "a.csv").read_text().splitlines()[1:]} == {""}


def test_a_pmus_phasors_are_shown_as_reported():
    true = Network().phasors("A-G")
    analog = [
        replace(c, unit=unit, phase=c.name[1] + part)
        for c in channels()
        for unit, part in ((c.unit, "m"), ("deg", "a"))
    ]
    row = np.column_stack([np.abs(true), np.angle(true, deg=True)]).ravel()
    view = viewed(record(np.tile(row, (50, 1)), rate=50, analog=tuple(analog)))
    found = view.circuit.phasors(0.5, Selection(line=LINE))
    shown = [phasor(each) for each in found["currents"]["channels"]]
    assert shown == pytest.approx(true[:3] * abs(true[3]) / true[3], rel=1e-4)
    assert complex(*found["impedance"]) == pytest.approx(Z1 / 2, rel=0.01)
    assert not view.description()["sets"]["waveforms"]


@pytest.mark.parametrize(("ahead", "align"), [(0, "time"), (3 * 3600 + 0.4, "fault")])
def test_both_ends_share_an_axis_and_give_the_distance(ahead, align):
    system = System()
    far = system.record(1, rate=4800, skip=0.03, ahead=ahead, seed=1)
    far = replace(far, config=replace(far.config, station="Far"))
    ends = [("a", viewed(system.record(0))), ("b", viewed(far))]
    both = MergedView(ends, None)
    described = both.description()
    assert described["align"] == align
    assert [part["offset"] for part in described["parts"]] == pytest.approx([0, 0.03], abs=0.001)
    rms = [each["rms"] for each in both.values(0.09, [0, 6], [])["analog"]]
    assert rms == pytest.approx(np.abs(system.phasors(False)[:, 0]), rel=0.02)
    assert distances(both, None)["both"] is None
    assert distances(both, system.line)["both"]["location"]["distance"] == pytest.approx(60, abs=2)
    assert any("by both A and B: " in note for note in with_distances(both, system.line).notes)
    if ahead:
        with pytest.raises(UsageError, match="align them by the fault"):
            MergedView(ends, "time")
