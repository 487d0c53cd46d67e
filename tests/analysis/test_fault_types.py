"""The verdict and the type where a record is not a plain fault between two steady states."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from recorder import comtrade
from recorder.analysis.plots.page import lay_out
from recorder.analysis.summary import Line, summarize
from recorder.comtrade import AnalogChannel
from tests import needs
from tests.analysis.network import (
    PHASE_V,
    RADIAL,
    TYPES,
    Z0,
    Z1,
    Network,
    channels,
    fault_waves,
    opened,
    record,
    waves,
)

LOAD = RADIAL.phasors()
LINE = Line("North", 40, "km", Z1, Z0)
MESHED = Network(far=(1 + 10j, 2 + 20j), far_volts=np.exp(-0.15j))
ISOLATED = Network(source=(0.8 + 8j, 1 - 3000j), far=(200 + 70j, 1e7))


def named(names, unit):
    return tuple(AnalogChannel(name, unit) for name in names.split(","))


def with_ringing(values, since, hz):
    t = np.arange(len(values))[:, None] / 4000
    ringing = 2**0.5 * PHASE_V * np.cos(2 * np.pi * (hz * t - np.arange(3) / 3)) * np.exp(-t / 2)
    values[:, 3:] = np.where(
        t > since, ringing * (1 + 0.3 * np.cos(20 * t + np.arange(3))), values[:, 3:]
    )
    return values


@pytest.mark.parametrize("hz", [38, 42, 47])
def test_an_opened_line_that_rings_sets_neither_the_frequency_nor_a_later_fault(hz):
    summary = summarize(record(with_ringing(fault_waves("B-G", seconds=2), 0.29, hz)))
    assert (summary.fault, summary.later_faults, summary.notes) == ("B-G", (), ())
    assert summary.frequency == pytest.approx(50, abs=0.02)


@pytest.mark.parametrize("part", [slice(0, 3), slice(0, 6)])
def test_a_slow_residual_does_not_add_earth(part):
    values = fault_waves("A-B", at=0.9, lasts=0.05)
    values[800:1000, :3] += 700 * np.sin(2 * np.pi * 28 * np.arange(200) / 4000)[:, None]
    assert summarize(record(values[:, part], analog=channels()[part])).fault == "A-B"


@pytest.mark.parametrize("fault", ["A-G", "B-C", "A-B-C"])
def test_the_voltage_rises_in_a_fault_beyond_a_series_capacitor(fault):
    source = RADIAL.source
    network = replace(RADIAL, source=(source[0] - 11j, source[1] - 13j))
    assert np.abs(network.phasors(fault)[3:]).max() > 1.2 * PHASE_V
    assert summarize(record(fault_waves(fault, network=network))).fault == fault


def growing(fault, network, trips=True):
    """The resistance falls from 9 kΩ to 300 Ω, in steps too small to see."""
    states = [(0.1 + 0.02 * n, network.phasors(fault, ohms=9000 / (n + 1))) for n in range(30)]
    states += [(0.75, opened(network))] * trips
    return waves([(0, network.phasors()), *states], seconds=1)


@pytest.mark.parametrize("network", [RADIAL, MESHED, Network(rotation=-1)])
@pytest.mark.parametrize("fault", TYPES[:3])
def test_a_fault_of_high_impedance_that_grows_until_it_is_tripped(fault, network):
    values = growing(fault, network)
    whole, late = summarize(record(values)), summarize(record(values[1600:]))
    assert (whole.fault, whole.onset) == (fault, "gradual")
    assert 0.1 < whole.inception < 0.35
    assert whole.end == pytest.approx(0.755, abs=0.008)
    assert (late.fault, late.onset) == (fault, "before the record")
    assert late.currents.prefault == pytest.approx(abs(network.phasors()[:3]), rel=0.1)


def test_a_residual_that_grows_and_is_not_tripped_is_unclear():
    assert summarize(record(growing("A-G", RADIAL, trips=False))).verdict == "unclear"


def test_an_uneven_load_that_is_switched_off_is_no_fault():
    uneven = LOAD * [1.12, 1, 1, 1, 1, 1]
    assert summarize(record(waves([(0, uneven), (0.3, opened())]))).verdict == "none"


def test_an_open_conductor_is_not_called_a_fault_to_earth():
    values = waves([(0, LOAD), (0.1, LOAD * [0, 1, 1, 1, 1, 1]), (0.3, opened())])
    assert summarize(record(values)).verdict != "fault"


@pytest.mark.parametrize("first", [750, 790, 850])
@pytest.mark.parametrize("fault", TYPES)
def test_a_record_that_starts_in_the_fault_or_too_near_it(fault, first):
    summary = summarize(record(fault_waves(fault, lasts=0.1)[first:]))
    if fault == "A-B-C":  # nothing is uneven, and no load shows what is usual
        assert summary.verdict == "unclear"
        return
    assert (summary.fault, summary.onset) == (fault, "before the record")
    assert (summary.duration, summary.inception_time, summary.later_faults) == (None, None, ())
    assert summary.end == pytest.approx(0.308 - first / 4000, abs=0.011)
    assert "already on at the first sample" in summary.headline()


@pytest.mark.parametrize("after", [0.025, 0.035, 0.07])
@pytest.mark.parametrize(
    ("first", "then"), [("A-G", "A-B-G"), ("B-C", "B-C-G"), ("B-C", "A-B-C"), ("C-G", "A-B-C")]
)
def test_an_evolving_fault_is_measured_in_its_first_stage(first, then, after):
    states = [(0, LOAD), (0.2, RADIAL.phasors(first)), (0.2 + after, RADIAL.phasors(then))]
    summary = summarize(record(waves([*states, (0.33, opened())])), lines=[LINE])
    assert (summary.fault, summary.evolves_to) == (first, then)
    assert summary.evolves_at == pytest.approx(0.2 + after, abs=0.003)
    assert summary.end == pytest.approx(0.338, abs=0.01)
    assert max(summary.currents.fault) == pytest.approx(abs(states[1][1][:3]).max(), rel=0.04)
    assert summary.location.distance == pytest.approx(20, abs=1.6)


def test_each_later_fault_has_its_own_currents_and_distance():
    again = RADIAL.phasors("B-C", at=0.8)
    states = [(0, LOAD), (0.1, RADIAL.phasors("A-G", at=0.2)), (0.18, LOAD), (0.4, again)]
    summary = summarize(record(waves([*states, (0.48, opened())], seconds=0.6)), lines=[LINE])
    [later] = summary.later_faults
    assert (later.fault, round(later.location.distance)) == ("B-C", 32)
    assert later.currents.fault == pytest.approx(abs(again[:3]), rel=0.01)
    assert summary.as_json()["later_faults"][0]["location"]["line"] == "North"


def test_a_standing_earth_fault_does_not_hide_a_short_circuit():
    states = [(0, ISOLATED.phasors()), (0.1, ISOLATED.phasors("A-G"))]
    states += [(0.3, ISOLATED.phasors("A-B-G")), (0.38, opened(ISOLATED))]
    values = waves(states)
    whole, late = summarize(record(values)), summarize(record(values[600:]))
    assert (whole.fault, len(whole.later_faults)) == ("A-G", 1)
    assert whole.later_faults[0].inception == pytest.approx(0.3, abs=0.001)
    assert whole.later_faults[0].fault == late.fault == "A-B-G"
    assert late.inception == pytest.approx(0.15, abs=0.001)
    assert "A-G fault was already on" in late.text()


@pytest.mark.parametrize(("volts", "verdict"), [(100, "fault"), (33, "unclear"), (3, "none")])
def test_an_earth_fault_that_shows_in_the_residual_voltage_alone(volts, verdict):
    before, during = (np.r_[LOAD[:3], size * np.ones(3)] for size in (0.5, volts))
    values = waves([(0, before), (0.2, during), (0.35, before)], noise=0)[:, :4]
    summary = summarize(record(values, analog=channels()[:3] + named("3U0", "V")))
    assert (summary.verdict, summary.fault) == (verdict, None)
    if verdict == "fault":
        assert summary.earth
        assert (summary.inception, summary.end) == pytest.approx((0.2, 0.35), abs=0.006)


@pytest.mark.parametrize("network", [ISOLATED, RADIAL])
@pytest.mark.parametrize("fault", TYPES)
def test_two_cts(fault, network):
    values = fault_waves(fault, network=network, ohms=1)
    analog = named("Iа,Iс", "А") + named("Uа,Uв,Uс", "В")
    summary = summarize(record(values[:, [0, 2, 3, 4, 5]], analog=analog))
    assert (summary.fault, summary.currents.numbers) == (fault, (1, 2))
    values[:, 1] = 0  # B has a channel, but no CT
    assert summarize(record(values)).fault == fault


@pytest.mark.parametrize("step", [1, -1])
def test_the_lines_own_channels_are_taken_not_a_breakers_the_far_ends_or_increments(step):
    own, far = fault_waves("C-G", at=0.9), fault_waves("C-G", at=0.1)
    increments = 3 * (own - np.roll(own, 80, axis=0)) * (np.arange(2000) >= 80)[:, None]
    sets = {
        "IAW,IBW,ICW": 1.2 * own[:, :3],
        "IAX,IBX,ICX": -0.2 * own[:, :3],
        "IA,IB,IC": own[:, :3],
        "VA,VB,VC": own[:, 3:],
        "DIZA,DIZB,DIZC": increments[:, :3],
        "DVA,DVB,DVC": increments[:, 3:],
        "IAR,IBR,ICR": far[:, :3],
        "VAR,VBR,VCR": far[:, 3:],
    }
    analog = tuple(
        AnalogChannel(name, "V" if "V" in name else "A", phase=phase)
        for names in sets
        for name, phase in zip(names.split(","), "ABC", strict=True)
    )
    summary = summarize(record(np.hstack(list(sets.values()))[:, ::step], analog=analog[::step]))
    assert summary.fault == "C-G"
    assert summary.currents.channels + summary.voltages.channels == tuple(
        c.name for c in channels()
    )


@pytest.mark.parametrize("first", [0, 1000])
@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("depth", [0.25, 0.6])
def test_inrush_is_named_however_narrow_its_pulses(depth, loaded, first):
    values = waves([(0, LOAD if loaded else opened())], seconds=1)
    t = np.arange(4000)[:, None] / 4000
    flux = np.cos(2 * np.pi * (50 * t - np.arange(3) / 3)) * [-1, 1, 1]
    pulses = (flux - 1 + depth * np.array([1.2, 0.7, 0.6]) * np.exp(-(t - 0.2) / 0.8)).clip(0)
    values[:, :3] += 2000 * pulses * [1, -1, -1] * (t >= 0.2)
    summary = summarize(record(values[first:]))
    assert summary.verdict == "none"
    assert "transformer inrush" in summary.reason


def test_a_motor_that_pulls_the_voltage_far_down_is_not_called_a_fault():
    starting = LOAD * np.repeat([6 * np.exp(-1j), 0.7], 3)
    summary = summarize(record(waves([(0, opened()), (0.2, starting)], seconds=1)))
    assert summary.verdict == "unclear"
    assert "motor" in summary.reason


def test_field_records_have_their_type_and_channels():
    with needs.data("faults/TRUTH.tsv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert rows
    for row in rows:
        path = needs.data(f"faults/{row['file']}")
        summary = summarize(comtrade.read(path / row["member"] if row["member"] else path))
        if row["type"] == "none":
            assert summary.verdict != "fault", path
        elif row["type"] == "?-G":
            assert (summary.verdict, summary.earth) == ("fault", True), path
        elif "type" not in row["doubtful"]:
            assert summary.fault == row["type"], path
            assert ",".join(map(str, summary.currents.numbers)) == row["currents"], path


@pytest.mark.parametrize("ohms", [20, 40])
def test_the_far_end_opening_first_adds_no_phase(ohms):
    loaded, fed_from_here = replace(MESHED, far_volts=np.exp(-0.5j)), Network(far=(1e7, 1e7))
    states = [(0, loaded.phasors()), (0.2, loaded.phasors("A-G", ohms=ohms))]
    states += [(0.235, fed_from_here.phasors("A-G", ohms=ohms)), (0.3, opened(loaded))]
    summary = summarize(record(waves(states)))
    assert (summary.fault, summary.evolves_to) == ("A-G", None)


@pytest.mark.parametrize("ohms", [100, 250])
def test_a_distant_earth_fault_that_others_clear_is_a_fault_in_transmission_only(ohms):
    states = [
        (0, MESHED.phasors()),
        (0.2, MESHED.phasors("B-G", 0.9, ohms)),
        (0.29, MESHED.phasors()),
    ]
    values = waves(states)
    assert summarize(record(values)).fault == "B-G"
    assert summarize(record(values * np.repeat([1, 230 / PHASE_V], 3))).verdict == "unclear"


@pytest.mark.parametrize("faulted", [True, False])
def test_two_cts_are_plotted_as_a_and_c(faulted):
    values = fault_waves("C-A") if faulted else waves([(0, LOAD)])
    made = record(np.delete(values, 1, axis=1), analog=channels()[:1] + channels()[2:])
    page = lay_out(made, summarize(made), first=range(5))
    assert ["".join(trace.phase for trace in each.traces) for each in page.panels] == ["AC", "ABC"]


def test_a_healthy_pole_that_opens_first_is_not_the_deepest_sag():
    summary = summarize(comtrade.read(needs.data("faults/oscilografia/2021-01-17-CHV.zic")))
    assert (summary.fault, summary.sag.channel) == ("A-G", "VA V_FRA_230kV")


@pytest.mark.parametrize("fault", ["A-B", "A-B-C", "A-G"])
def test_one_reversed_ct_gives_neither_a_wrong_type_nor_a_distance(fault):
    values = fault_waves(fault) * [-1, 1, 1, 1, 1, 1]
    summary = summarize(record(values), lines=[LINE])
    assert (summary.fault, summary.basis, summary.location) == (fault, "voltages", None)
    assert any("reversed" in note for note in summary.notes)
    assert summarize(record(values[:, :3], analog=channels()[:3])).fault is None


def test_a_residual_just_before_a_trip_is_never_no_fault():
    against_the_load = LOAD * [0.6, 1, 1, 1, 1, 1]
    values = waves([(0, LOAD), (0.2, against_the_load), (0.235, opened())])
    assert summarize(record(values)).verdict == "unclear"


def test_load_that_is_lost_as_the_far_end_opens_is_no_second_faulted_phase():
    fed_alone = LOAD * [2 * np.exp(-0.6j), 0.05, 0.05, 0.8, 1, 1]
    values = waves([(0, LOAD), (0.2, fed_alone), (0.3, opened())])
    assert summarize(record(values)).fault == "A-G"
