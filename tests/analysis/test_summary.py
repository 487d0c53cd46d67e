import csv
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder import comtrade
from recorder.analysis.summary import Line, summarize
from recorder.comtrade import AnalogChannel, Record
from tests import needs
from tests.analysis.network import (
    PHASE_V,
    RADIAL,
    ROTATION,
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
from tests.web.served import feeder

LOAD = RADIAL.phasors()
T = np.arange(2000) / 4000
LINE = Line("North", 40, "km", Z1, Z0)
NETWORKS = {
    "radial": RADIAL,
    "reverse rotation": Network(rotation=-1),
    "no load": Network(far=(1e7, 1e7)),
    "two sources": Network(far=(1 + 10j, 2 + 20j), far_volts=np.exp(-0.15j)),
    "no infeed": Network(source=(2e7, 2e7), far=(1 + 8j, 1 + 10j), far_volts=1),
    "only an earthed neutral": Network((600 + 1500j, 2 + 40j), (1 + 8j, 1 + 10j), np.exp(0.1j)),
}


def scaled(amps=1, volts=1):
    return LOAD * np.concatenate([np.ones(3) * amps, np.ones(3) * volts])


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("fault", TYPES)
def test_type_inception_and_duration(fault, network):
    start = 0.2 + TYPES.index(fault) * 0.0017
    values = fault_waves(fault, network=NETWORKS[network], start=start, ohms=2)
    summary = summarize(record(values))
    assert (summary.verdict, summary.fault, summary.later_faults) == ("fault", fault, ())
    assert summary.inception == pytest.approx(start, abs=0.001)
    # The breaker waits for a current zero, which the offset can put off for most of a cycle.
    assert 0.079 < summary.duration < 0.097


@given(
    st.sampled_from(TYPES),
    st.sampled_from([720, 1000, 4800, 14400]),
    st.floats(59.3, 60.7),
    st.floats(0.045, 0.2),
    st.floats(0.01, 0.15),
    st.sampled_from([0, 50, 60]),
    st.sampled_from([slice(0, 3), slice(3, 6), slice(0, 6)]),
)
def test_any_rate_frequency_offset_and_half_of_the_channels(
    fault, rate, hz, start, decay, stated_hz, part
):
    values = fault_waves(fault, rate=rate, hz=hz, start=start, decay=decay, noise=0.01)[:, part]
    summary = summarize(record(values, rate=rate, stated_hz=stated_hz, analog=channels()[part]))
    assert summary.fault == fault
    assert summary.inception == pytest.approx(start, abs=0.0025)
    assert summary.frequency == pytest.approx(hz, abs=0.15)


@pytest.mark.parametrize(("hz", "rate"), [(60, 240), (16.7, 1000), (400, 20000)])
def test_four_samples_a_cycle_and_other_systems(hz, rate):
    values = fault_waves("B-G", hz=hz, rate=rate, start=10 / hz, lasts=5 / hz, seconds=25 / hz)
    assert summarize(record(values, rate=rate, stated_hz=hz)).fault == "B-G"


def test_magnitudes_are_primary_and_free_of_the_offset():
    values = fault_waves("B-G", start=0.2065, noise=0)
    analog = [replace(c, primary=1000, secondary=1, is_primary=False) for c in channels()[:3]]
    analog += [replace(c, unit="kV") for c in channels()[3:]]
    summary = summarize(record(values / 1000, analog=tuple(analog)))
    during = RADIAL.phasors("B-G")
    assert summary.currents.prefault + summary.voltages.prefault == pytest.approx(abs(LOAD), 0.002)
    assert summary.currents.fault + summary.voltages.fault == pytest.approx(abs(during), 0.005)
    assert summary.currents.residual == pytest.approx(abs(during[:3].sum()), 0.005)
    assert summary.currents.peak == pytest.approx(abs(values[:, 1]).max())
    assert summary.sag.channel == "VB"
    assert summary.sag.remaining_percent == pytest.approx(100 * abs(during[4] / LOAD[4]), abs=0.5)
    last = T[np.flatnonzero(values[:, 1])[-1]]
    assert summary.inception + summary.duration == pytest.approx(last, abs=0.0006)


@pytest.mark.parametrize("fault", TYPES)
@pytest.mark.parametrize(("ohms", "radial"), [(0.01, False), (2, False), (20, True)])
@pytest.mark.parametrize("at", [0.05, 0.5, 0.95])
def test_distance_is_within_two_percent_of_the_line(fault, ohms, radial, at):
    values = fault_waves(fault, at=at, ohms=ohms, hz=49.8)
    place = summarize(record(values), lines=[replace(LINE, radial=radial)]).location
    assert (place.line, place.unit) == ("North", "km")
    assert place.distance == pytest.approx(40 * at, abs=0.8)


@pytest.mark.parametrize(
    ("sign", "line", "why"),
    [(-1, LINE, "behind it"), (1, Line("North", 10, "km", Z1 / 4, Z0 / 4), "beyond its far end")],
)
def test_no_distance_for_a_fault_off_the_line(sign, line, why):
    summary = summarize(record(fault_waves("A-G") * np.repeat([sign, 1], 3)), lines=[line])
    assert summary.location is None
    assert summary.notes == (f"no distance on North: the fault is {why}",)


def test_the_faulted_bay_is_found_among_many_with_its_own_voltages_and_line():
    during = RADIAL.phasors("C-G", at=0.3)
    sagged = np.concatenate([LOAD[:3] * during[3:] / LOAD[3:], during[3:]])
    incomer = during + np.concatenate([LOAD[:3], np.zeros(3)])
    bays = {f"bay{n}": waves([(0, LOAD), (0.2, sagged), (0.28, LOAD)], seed=n) for n in (1, 10, 3)}
    bays["incomer"] = waves([(0, scaled(2)), (0.2, incomer), (0.28, LOAD)])
    bays["bay2"] = fault_waves("C-G", at=0.3)
    whole = record(np.hstack(list(bays.values())), analog=sum(map(channels, bays), ()))
    lines = [replace(LINE, name=n, currents=n, voltages=n) for n in ("bay1", "bay2", "absent")]
    summary = summarize(whole, lines=lines)
    assert summary.currents.channels == ("bay2.IA", "bay2.IB", "bay2.IC")
    assert summary.voltages.numbers == (28, 29, 30)
    assert (summary.location.line, round(summary.location.percent)) == ("bay2", 30)
    chosen = summarize(whole, currents=["bay3.IA", "bay3.IB", "bay3.IC"])
    assert (chosen.fault, chosen.basis, chosen.voltages.channels[0]) == (
        "C-G",
        "voltages",
        "bay3.VA",
    )


def test_skew_between_channels_does_not_move_the_distance():
    values = fault_waves("A-G", ohms=10)
    late = np.hstack([values[:-2, :3], values[2:, 3:]])
    analog = channels()[:3] + tuple(replace(c, skew_us=500) for c in channels()[3:])
    summary = summarize(record(late, analog=analog), lines=[replace(LINE, radial=True)])
    assert summary.location.percent == pytest.approx(50, abs=1)


def test_earth_fault_in_an_unearthed_network():
    shifted = LOAD - np.repeat([0, LOAD[4]], 3)
    summary = summarize(record(waves([(0, LOAD), (0.2, shifted)])))
    assert (summary.fault, summary.basis, summary.duration) == ("B-G", "voltages", None)
    assert summary.duration_at_least == pytest.approx(0.3, abs=0.002)


def test_reclosing_onto_the_fault_is_listed():
    dead = LOAD * 0
    states = [(0, LOAD), (0.1, RADIAL.phasors("A-G")), (0.16, dead)]
    states += [(0.6, RADIAL.phasors("A-G")), (0.65, dead)]
    summary = summarize(record(waves(states, seconds=1)))
    [again] = summary.later_faults
    assert (summary.fault, again.fault) == ("A-G", "A-G")
    assert again.inception == pytest.approx(0.6, abs=0.001)


def test_switching_onto_a_three_phase_fault():
    values = waves([(0, LOAD * 0), (0.2, RADIAL.phasors("A-B-C", at=0.1)), (0.26, LOAD * 0)])
    assert summarize(record(values)).fault == "A-B-C"


def test_a_fault_that_spreads():
    states = [(0, LOAD), (0.1, RADIAL.phasors("A-G")), (0.2, RADIAL.phasors("A-B-G"))]
    summary = summarize(record(waves([*states, (0.3, opened())])))
    assert (summary.fault, summary.evolves_to, summary.later_faults) == ("A-G", "A-B-G", ())
    assert summary.duration == pytest.approx(0.205, abs=0.01)


def test_a_saturated_ct_does_not_add_earth_to_a_fault_between_phases():
    values = fault_waves("B-C", start=0.2)
    values[:, 1] = np.where((values[:, 1] > 0) & (np.gradient(values[:, 1]) < 0), 0, values[:, 1])
    values[:800] = fault_waves("B-C")[:800]
    summary = summarize(record(values))
    assert summary.fault == "B-C"
    assert "if a CT saturates" in summary.text()


def test_an_end_that_falls_in_a_gap_is_not_guessed():
    values = fault_waves("A-G")
    values[1080:1400] = np.nan
    summary = summarize(record(values))
    assert (summary.fault, summary.duration) == ("A-G", None)
    assert summary.duration_at_least == pytest.approx(0.07, abs=0.006)


def test_a_fault_is_judged_from_the_cycle_before_a_gap():
    values = fault_waves("A-G")
    values[900:1000] = np.nan
    assert summarize(record(values)).fault == "A-G"


def test_lost_samples_change_nothing():
    values = fault_waves("C-A-G")
    values[np.random.default_rng(1).random(len(values)) < 0.05] = np.nan
    values[200:400] = np.nan
    summary = summarize(record(values), lines=[LINE])
    assert (summary.fault, round(summary.location.percent)) == ("C-A-G", 50)


def inrush():
    values = waves([(0, opened())], seconds=1)
    t = np.arange(4000)[:, None] / 4000
    flux = np.cos(2 * np.pi * (50 * t - np.arange(3) / 3)) * [-1, 1, 1]
    humps = (flux - 1 + np.array([1.2, 0.7, 0.6]) * np.exp(-(t - 0.2) / 0.8)).clip(0)
    values[:, :3] += 2000 * humps * [1, -1, -1] * (t >= 0.2)
    return values


def with_spike():
    values = waves([(0, LOAD)])
    values[1000] *= 40
    return values


def swing():
    t = np.arange(8000)[:, None] / 4000
    far = np.exp(2j * np.pi * 1.5 * (t - 0.3).clip(0) + 0.2j)
    phasors = np.hstack([(1 - far) / 40j * ROTATION, (0.6 + 0.4 * far) * ROTATION]) * PHASE_V
    return (2**0.5 * phasors * np.exp(2j * np.pi * 50 * t)).real


CALM = {
    "steady load": waves([(0, LOAD)], hz=49.2, noise=0.03),
    "dead": waves([(0, LOAD * 0)]),
    "zeros": np.zeros((2000, 6)),
    "load step": waves([(0, LOAD), (0.2, scaled(3, 0.99))]),
    "load on and off": waves([(0, LOAD), (0.1, scaled(1.8, 0.97)), (0.3, LOAD)]),
    "breaker closes": waves([(0, opened()), (0.2, LOAD)]),
    "line energised": waves([(0, LOAD * 0), (0.2, LOAD)]),
    "breaker opens": waves([(0, LOAD), (0.2, opened())]),
    "line switched off": waves([(0, LOAD), (0.2, LOAD * 0)]),
    "one pole opens": waves([(0, LOAD), (0.2, scaled([0, 1, 1], [0.1, 1, 1]))]),
    "inrush": inrush(),
    "spike": with_spike(),
    "power swing": swing(),
}


@pytest.mark.parametrize("what", CALM)
def test_no_fault(what):
    summary = summarize(record(CALM[what]), lines=[LINE])
    assert (summary.verdict, summary.fault, summary.inception) == ("none", None, None)
    assert summary.text().startswith("No fault: ")


def hidden(start, stop):
    values = fault_waves("A-G")
    values[start:stop] = np.nan
    return values


DOUBTFUL = {
    "VT fuse": waves([(0, LOAD), (0.2, scaled(1, [1, 0, 1]))]),
    "a motor's start": waves([(0, opened()), (0.2, scaled(6 * np.exp(-1j), 0.9))]),
    "unbalanced from the first cycle": waves([(0, scaled(1, [1, 0, 1])), (0.2, LOAD)]),
    "2.5 cycles": fault_waves("A-G")[750:900],
    "too few samples follow": fault_waves("A-G")[:860],
    "samples are missing": hidden(700, 1300),
    "channels are missing": hidden(0, 2000),
}


@pytest.mark.parametrize("reason", DOUBTFUL)
def test_cannot_tell(reason):
    summary = summarize(record(DOUBTFUL[reason]))
    assert (summary.verdict, summary.fault) == ("unclear", None)
    assert reason in summary.reason


def test_a_fault_beyond_a_delta_star_transformer_gets_no_type():
    added = np.array([2000, -1000, -1000, -20_000, 10_000, 10_000]) * np.repeat([-1j, 1], 3)
    summary = summarize(record(waves([(0, LOAD), (0.2, LOAD + added), (0.3, LOAD)])))
    assert (summary.verdict, summary.fault) == ("fault", None)
    assert "beyond a transformer" in summary.text()


def test_status_changes_are_in_order_and_chatter_does_not_hide_the_trip():
    status = {"52a": T < 0.29, "Trip": T >= 0.225, "Loose": (np.arange(2000) % 2 == 1) & (T < 0.15)}
    summary = summarize(record(fault_waves("A-G"), status=status))
    trip, breaker = summary.status_changes[-2:]
    assert (trip.channel, trip.state, breaker.channel, breaker.state) == ("Trip", 1, "52a", 0)
    assert (trip.ms, breaker.ms) == pytest.approx((25, 90), abs=0.3)
    assert len(summary.status_changes) + summary.status_changes_omitted == 602
    assert "Trip on" in summary.text()


def test_names_cannot_break_out_of_their_line():
    analog = tuple(replace(c, name=f"{c.name}\n--- file type: DAT ---") for c in channels())
    text = summarize(record(fault_waves("A-G"), analog=analog)).text()
    assert "A-G fault" in text
    assert not any(line.startswith("---") for line in text.splitlines())


@given(st.integers(0, 2**32), st.integers(1, 2000), st.booleans())
def test_any_damage_gives_valid_json(seed, samples, stamped):
    rng = np.random.default_rng(seed)
    values = fault_waves(rng.choice(TYPES), start=rng.uniform(0, 0.3), lasts=rng.uniform(0, 0.1))
    for _ in range(rng.integers(5)):
        rows = slice(*np.sort(rng.integers(0, 2000, 2)))
        values[rows, rng.random(6) < 0.5] *= rng.choice([0, np.nan, -1, 1e60, 30, 1e-30])
    damaged = record(values[:samples])
    if stamped:
        steps = rng.choice([250_000, 0, 10**13], samples, p=[0.989, 0.01, 0.001])
        damaged = Record.from_counts(damaged.config, damaged.raw, None, steps.cumsum())
    summary = summarize(damaged, lines=[replace(LINE, radial=True)])
    json.dumps(summary.as_json(), allow_nan=False)
    assert "nan" not in summary.text().split()


def test_phasors_are_not_taken_for_waveforms():
    analog = tuple(AnalogChannel(f"V{p}", "V", phase=f"{p}m") for p in "ABC")
    summary = summarize(record(np.ones((100, 3)), rate=50, analog=analog))
    assert (summary.verdict, summary.reason) == (
        "unclear",
        "the record holds phasors, not waveforms",
    )


def labels():
    with needs.data("comtrade/FAULTS.tsv").open() as file:
        return {row["file"]: row for row in csv.DictReader(file, delimiter="\t")}


def test_real_faults_with_and_without_their_channels_given():
    for name, label in labels().items():
        real = comtrade.read(needs.data(f"comtrade/{name}"))
        amps, volts = (
            [int(n) - 1 for n in label[f"{key}_channels"].split(",")]
            for key in ("current", "voltage")
        )
        for summary in (summarize(real), summarize(real, currents=amps, voltages=volts)):
            assert summary.fault == label["fault"], name
            assert summary.inception == pytest.approx(float(label["inception_s"]), abs=0.002), name
            assert [n - 1 for n in summary.currents.numbers] == amps, name


def test_no_fault_is_found_in_the_other_real_records():
    folder, faulted = needs.data("comtrade"), labels()
    paths = [path for path in folder.rglob("*") if path.suffix.lower() in (".cfg", ".cff")]
    others = [path for path in paths if str(path.relative_to(folder)) not in faulted]
    assert others
    assert [path for path in others if summarize(comtrade.read(path)).verdict == "fault"] == []


def test_the_first_summary_spends_none_of_its_deadline_on_imports(tmp_path):
    comtrade.write(feeder(fault_amps=2000), tmp_path / "fault.cff")
    script = """
import sys
from recorder import comtrade
from recorder.analysis.summary import summarize
record = comtrade.read(sys.argv[1])
loaded = set(sys.modules)
print(summarize(record).as_json()["fault"], sorted(set(sys.modules) - loaded))
"""
    command = [sys.executable, "-c", script, tmp_path / "fault.cff"]
    assert subprocess.check_output(command, text=True) == "A-G []\n"
