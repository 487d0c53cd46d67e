import json
from dataclasses import replace

import numpy as np
import pytest

from recorder.analysis.lines import Line, parse_susceptance
from recorder.analysis.stored_lines import lines_inf, stored_lines, stored_location
from recorder.analysis.summary import summarize
from recorder.analysis.two_ends.locate import locate_between
from recorder.analysis.two_ends.records import locate_records
from recorder.analysis.two_ends.terminal import reduce_record
from recorder.core.errors import UsageError
from tests.analysis.long_line import System, random_case, saturated, with_capacitor
from tests.analysis.network import RADIAL, Z0, Z1, fault_waves, opened, record, waves
from tests.analysis.transient_line import Transient

LINE = Line("North", 40, "km", Z1, Z0)
SYSTEM = System()


def holds(place, true_km):
    return abs(place.distance - true_km) <= place.uncertainty


def ends(system, **more):
    return system.record(0, **more), system.record(1, seed=1, **more)


def test_the_uncertainty_holds_on_random_lines_and_is_narrow():
    rng = np.random.default_rng(7)
    one, both = [], []
    for _ in range(30):
        system, line, (a, b) = random_case(rng)
        for found, place in (
            (one, summarize(a, lines=[line]).location),
            (both, locate_records(a, b, line).location),
        ):
            found.append((abs(place.percent / 100 - system.at), place.uncertainty / line.length))
    for found, error, width in ((one, 0.035, 0.1), (both, 0.01, 0.04)):
        errors, widths = np.transpose(found)
        assert (errors <= widths).mean() >= 0.9
        assert np.median(errors) < error
        assert np.median(widths) < width


def test_resistance_and_load_are_named_only_when_they_widen_the_range():
    bolted, resistive = (
        replace(SYSTEM, at=0.8, ohms=ohms, b_volts=0.9 - 0.4j) for ohms in (0.1, 30)
    )
    near, far = (summarize(s.record(0), lines=[s.line]).location for s in (bolted, resistive))
    assert near.widened_by == ()
    assert {"resistance", "load"} <= set(far.widened_by)
    assert holds(near, 160)
    assert holds(far, 160)
    assert far.uncertainty > 1.5 * near.uncertainty


def test_a_fault_of_one_cycle_names_the_short_window():
    place = summarize(record(fault_waves("A-G", lasts=0.018)), lines=[LINE]).location
    assert "a short window" in place.widened_by
    assert holds(place, 20)


@pytest.mark.parametrize("after", [0.025, 0.035, 0.06])
def test_a_fault_that_spreads_is_located_by_its_first_stage(after):
    stages = [(0.2, RADIAL.phasors("A-G")), (0.2 + after, RADIAL.phasors("A-B-G"))]
    values = waves([(0, RADIAL.phasors()), *stages, (0.33, opened())])
    assert summarize(record(values), lines=[LINE]).location.distance == pytest.approx(20, abs=0.8)


@pytest.mark.parametrize("start", [0.2, 0.205])
@pytest.mark.parametrize("fault", ["A-G", "A-B"])
@pytest.mark.parametrize("spoil", ["core", "converter"])
def test_a_saturated_current_is_measured_where_it_is_true(spoil, fault, start):
    values = fault_waves(fault, at=0.4, start=start)
    knee = 0.5 * np.abs(values[:, 0]).max()
    amps = values[:, 0]
    values[:, 0] = saturated(amps, knee) if spoil == "core" else amps.clip(-1.3 * knee, 1.3 * knee)
    summary = summarize(record(values), lines=[LINE])
    assert "saturation" in summary.location.widened_by
    assert summary.location.distance == pytest.approx(16, abs=1)
    assert holds(summary.location, 16)


@pytest.mark.parametrize("knee", [0.03, 0.1])
def test_a_current_with_nothing_true_left_gives_no_confident_distance(knee):
    values = fault_waves("A-G", at=0.4)
    values[800:, 0] = saturated(values[800:, 0], knee * np.abs(values[:, 0]).max())
    summary = summarize(record(values), lines=[LINE])
    assert any("saturates" in note for note in summary.notes)
    assert summary.location is None or holds(summary.location, 16)


@pytest.mark.parametrize(
    ("ahead", "words"), [(True, "are allowed for"), (False, "but not between")]
)
def test_a_series_capacitor_is_found_on_its_side_of_the_voltage_transformers(ahead, words):
    summary = summarize(record(with_capacitor(SYSTEM, 0.7, 0.35, ahead)), lines=[SYSTEM.line])
    assert summary.location.percent == pytest.approx(70, abs=5)
    assert "series capacitors" in summary.location.widened_by
    assert any(words in note for note in summary.notes)


def test_stated_series_capacitors_widen_the_range():
    line = replace(SYSTEM.line, series_capacitors=True)
    assert "series capacitors" in summarize(SYSTEM.record(0), lines=[line]).location.widened_by


@pytest.mark.parametrize(
    ("fault", "at", "ohms", "rotation"),
    [("A-G", 0.03, 60, 1), ("B-C", 0.5, 3, 1), ("C-A-G", 0.8, 10, 2), ("A-B-C", 0.95, 2, 1)],
)
def test_both_ends_need_neither_one_clock_nor_one_rate(fault, at, ohms, rotation):
    system = replace(SYSTEM, fault=fault, at=at, ohms=ohms, rotation=rotation)
    a, b = system.record(0), system.record(1, rate=1200, skip=0.013, ahead=-3600.0372)
    answer = locate_records(a, b, system.line)
    assert answer.fault == fault
    assert answer.location.percent == pytest.approx(100 * at, abs=1)
    assert answer.clock_offset == pytest.approx(-3600.0372, abs=1e-4)


@pytest.mark.parametrize("stated", [0, 1725e-6])
def test_the_charging_of_a_long_line_is_allowed_for(stated):
    system = replace(SYSTEM, km=500, z=(15 + 165j, 125 + 525j), siemens=1725e-6, at=0.15)
    answer = locate_records(*ends(system), replace(system.line, b1=stated))
    assert answer.location.percent == pytest.approx(15, abs=0.3)


def test_a_time_zone_is_no_error_of_the_clock():
    a, b = SYSTEM.record(0), SYSTEM.record(1, ahead=-3 * 3600 + 0.25)
    b = replace(b, config=replace(b.config, time_code="-3"))
    assert locate_records(a, b, SYSTEM.line).clock_offset == pytest.approx(0.25, abs=1e-4)


def test_an_end_with_load_alone_serves():
    system = replace(SYSTEM, source_b=(500 + 150j, 5 + 60j), b_volts=0, at=0.6, ohms=5)
    assert locate_records(*ends(system), system.line).location.percent == pytest.approx(60, abs=2)


@pytest.mark.parametrize("fault", ["B-G", "A-B-C"])
def test_a_fault_outside_the_line_is_called_so(fault):
    a, b = ends(replace(SYSTEM, behind=True, fault=fault))
    for pair, side in (((a, b), "behind B"), ((b, a), "behind A")):
        answer = locate_records(*pair, SYSTEM.line)
        assert (answer.verdict, answer.location) == ("outside", None)
        assert side in answer.reason


@pytest.mark.parametrize(
    ("other", "end", "words"),
    [
        ({"fault": "B-G"}, 1, "A-G at A and B-G at B"),
        ({"b_volts": 0.9 - 0.45j}, 1, "should reach B"),
        ({"volts": 130e3}, 1, "voltage"),
        ({"at": 0.8}, 1, "no one place"),
        ({"at": 0.4}, 0, "of one end"),
        ({}, 0, "the same record"),
    ],
)
def test_records_of_different_faults_are_called_so(other, end, words):
    answer = locate_records(SYSTEM.record(0), replace(SYSTEM, **other).record(end), SYSTEM.line)
    assert (answer.verdict, answer.location) == ("different", None)
    assert words in answer.reason


def test_an_end_without_a_fault_is_named():
    quiet = record(waves([(0, SYSTEM.phasors(False)[1])]))
    answer = locate_records(SYSTEM.record(0), quiet, SYSTEM.line)
    assert (answer.verdict, answer.fault) == ("unclear", "A-G")
    assert "record B" in answer.reason


@pytest.fixture(scope="module")
def messages():
    return [json.dumps(reduce_record(each, SYSTEM.line), allow_nan=False) for each in ends(SYSTEM)]


def test_the_phasors_are_small_and_enough_after_a_trip_through_json(messages):
    assert max(map(len, messages)) < 5000
    answer = locate_between(SYSTEM.line, *map(json.loads, messages))
    assert json.loads(json.dumps(answer.as_json()))["location"]["distance"] == pytest.approx(
        60, 0.01
    )


@pytest.mark.parametrize(
    "wrong",
    [
        {"version": 2},
        {"fault": "A-A"},
        {"frequency": float("nan")},
        {"frequency": "50"},
        {"inception_time": "yesterday"},
        {"inception_time": "2026-13-45T00:00:00.0"},
        {"windows": []},
        {"windows": [{"time": 0}]},
        {"before": None},
    ],
)
def test_phasors_that_are_not_such_are_refused_by_key(messages, wrong):
    a, b = map(json.loads, messages)
    with pytest.raises(ValueError, match=f"end B cannot be used: {next(iter(wrong))}"):
        locate_between(SYSTEM.line, a, b | wrong)


def test_any_numbers_in_the_phasors_get_an_answer_that_is_json(messages):
    rng = np.random.default_rng(0)
    for _ in range(150):
        both = list(map(json.loads, messages))
        scale, key = rng.choice([0, 1e-200, -1, 1e3]), rng.choice(["currents", "voltages"])
        for end in both[rng.integers(2) :]:
            for window in [end["before"], *end["windows"]][rng.integers(2) : rng.choice([1, 99])]:
                window[key] = (scale * np.array(window[key])).tolist()
        json.dumps(locate_between(SYSTEM.line, *both).as_json(), allow_nan=False)


def test_line_data_come_back_from_a_record_and_spare_the_options():
    line = replace(SYSTEM.line, name="Nord, --- Süd", currents=("IA", "IB", "IC"), b1=690e-6)
    other = replace(LINE, currents="bay2", radial=True)
    a, b = ends(SYSTEM)
    with pytest.raises(UsageError, match="--length"):
        locate_records(a, b)
    b = replace(b, inf=lines_inf([line, other]) + 'Line_3={"name":"x","length":-1}\r\nLine_4=[\r\n')
    assert stored_lines(b) == [line, other]
    place = locate_records(a, b).location
    assert (place.line, round(place.distance)) == (line.name, 60)


def test_a_record_without_line_data_still_gives_the_distance_that_it_holds():
    summary = '{"version":1,"location":{"line":"North","distance":20.0,"unit":"km","percent":50.0}}'
    old = replace(SYSTEM.record(0), inf=f"[Recorder Record]\r\nSummary={summary}\r\n")
    assert stored_lines(old) == []
    assert stored_location(old).text() == "20.0 km, 50.0 % of North"


@pytest.mark.parametrize("typed", ["990uS", "0.99 mS", "3.3 µS/km", "5.3108 uS/mi"])
def test_spellings_of_a_susceptance(typed):
    assert parse_susceptance(typed, 300, "km") == pytest.approx(990e-6, 1e-4)


@pytest.mark.parametrize("stated", [0.85, 1.2])
def test_a_fault_between_phases_corrects_a_wrong_z1(stated):
    system = replace(SYSTEM, fault="B-C", at=0.04)
    answer = locate_records(*ends(system), replace(system.line, z1=stated * system.line.z1))
    assert answer.location.percent == pytest.approx(4, abs=0.7)
    assert answer.clock_offset == pytest.approx(0, abs=3e-5)
    [note] = answer.notes
    assert float(note.split()[3]) == pytest.approx(1 / stated, abs=0.02)


def arcing(at, rate=9600):
    """Return the record of a radial line whose fault is a long arc, by Cassie's equation."""
    source, (z1, z0) = 1 + 12j, (at * z for z in (Z1, Z0))
    loop, step, omega = source + (2 * z1 + z0) / 3, 1 / rate / 8, 100 * np.pi
    t = np.arange(0, 0.3, step)
    emf = 2**0.5 * 130e3 * np.cos(omega * t[:, None] - np.arange(3) * 2 * np.pi / 3)
    amps, siemens, henries = np.zeros(len(t)), 0.02, loop.imag / omega
    for n in np.flatnonzero(t > 0.1):
        ohms = henries / step + loop.real + 1 / siemens
        amps[n] = (emf[n, 0] + henries / step * amps[n - 1]) / ohms
        siemens += step / 3e-3 * siemens * ((amps[n] / siemens / 70e3) ** 2 - 1)
    emf[:, 0] -= source.real * amps + source.imag / omega * np.diff(amps, prepend=0) / step
    values = np.column_stack([amps, 0 * amps, 0 * amps, emf])[::8]
    noise = np.random.default_rng(0).normal(size=values.shape) * np.repeat([1, 100], 3)
    return record(values + noise, rate=rate)


@pytest.mark.parametrize("at", [0.1, 0.6])
def test_the_lag_of_a_long_arc_is_not_taken_for_more_line(at):
    place = summarize(arcing(at), lines=[replace(LINE, radial=True)]).location
    assert place.percent == pytest.approx(100 * at, abs=2.5)
    assert holds(place, 40 * at)


@pytest.mark.parametrize(("ahead", "at"), [(0, 0.25), (0, 0.7), (3.3, 0.7)])
def test_a_slow_fault_on_a_short_line_is_located_by_its_growth_despite_unequal_vts(ahead, at):
    system = replace(SYSTEM, km=15, z=(1.5 + 7j, 5 + 20j), siemens=50e-6, at=at, b_volts=1 - 0.1j)

    def end(number, gains):
        t = np.arange(2400) / 4000
        ohms = np.interp(t, [0, 0.5], [np.log(3000), np.log(220)])[::40]
        steps = np.array([replace(system, ohms=r).phasors(True)[number] for r in np.exp(ohms)])
        phasors = np.transpose([np.interp(t, t[::40], each) for each in steps.T]) * gains
        values = (2**0.5 * phasors * np.exp(100j * np.pi * t)[:, None]).real
        values[t > 0.5, :3] = 0
        values += np.random.default_rng(number).normal(size=values.shape) * np.repeat([0.5, 30], 3)
        made = record(values)
        start_ns = made.config.start_ns + round(number * ahead * 1e9)
        return replace(made, config=replace(made.config, start_ns=start_ns))

    a, b = end(0, [1, 1, 1, 1.005, 0.997, 1]), end(1, [1, 1, 1, 0.996, 1, 1.004])
    answer = locate_records(a, b, system.line)
    if ahead:  # nothing then tells which cycle of the growth is which
        assert answer.verdict == "unclear"
    else:
        assert answer.location.percent == pytest.approx(100 * at, abs=3)
        assert holds(answer.location, 15 * at)


def in_time(system, **more):
    return Transient(system, **more).records(np.random.default_rng(0))


@pytest.mark.parametrize("angle", [1.2, 2.0])
def test_the_quick_offset_of_a_resistive_fault_is_no_saturation(angle):
    system = replace(SYSTEM, ohms=15, at=0.15)
    summary = summarize(in_time(system, angle=angle)[0], lines=[system.line])
    assert summary.notes == ()
    assert holds(summary.location, 30)


def test_a_pole_that_opens_at_the_far_end_is_no_series_capacitor():
    a, b = in_time(replace(SYSTEM, at=0.7, ohms=5), opens=(5, 2.2), single_pole=True)
    assert summarize(a, lines=[SYSTEM.line]).notes == ()
    answer = locate_records(a, b, SYSTEM.line)
    assert answer.notes == ()
    assert answer.location.percent == pytest.approx(70, abs=1)


def test_a_resistive_fault_is_measured_again_after_the_far_end_has_opened():
    short = replace(SYSTEM, km=40, z=(Z1, Z0), siemens=110e-6, at=0.85, ohms=15)
    system = replace(short, source_b=(2 + 6j, 3 + 7j), b_volts=1 - 0.15j)
    together, late = (
        summarize(in_time(system, opens=(cycles, 3))[0], lines=[system.line]) for cycles in (3, 7)
    )
    assert late.notes == ("the distance was measured after the far end had opened",)
    assert late.location.percent == pytest.approx(85, abs=2)
    assert late.location.uncertainty < 0.6 * together.location.uncertainty


@pytest.mark.parametrize("fault", ["A-G", "B-C", "C-A-G", "A-B-C"])
@pytest.mark.parametrize("other", [{"at": 0.75}, {"at": 0.4, "ohms": 15}])
def test_two_faults_of_one_type_under_one_load_are_told_apart(fault, other):
    system = replace(SYSTEM, fault=fault)
    answer = locate_records(system.record(0), replace(system, **other).record(1), system.line)
    assert answer.verdict == "different"


@pytest.mark.parametrize(
    ("gains", "z1", "z0"),
    [
        ([1, 1, 1, 1, 1, 0.92], 1, 1),
        ([1, 1, 1, 0.93, 1, 1], 1, 1),
        ([1, 1, 1, 1.05, 1.05, 1.05], 1, 1),
        (1, 1.15, 1.15),
        (1, 1, 0.7),
    ],
)
def test_a_poor_vt_or_poor_line_data_neither_part_nor_move_a_true_pair(gains, z1, z0):
    system = replace(SYSTEM, at=0.05, ohms=3)
    line = replace(system.line, z1=z1 * system.line.z1, z0=z0 * system.line.z0)
    answer = locate_records(system.record(0), system.record(1, gains=np.array(gains)), line)
    assert answer.location.percent == pytest.approx(5, abs=1)
