"""The summary of phasor records, against the swings and frequency events that they were made of."""

import json
from dataclasses import replace

import numpy as np
import pytest

from recorder.analysis.plots.page import as_shown, lay_out
from recorder.analysis.summary import summarize
from recorder.comtrade import AnalogChannel, Config, Rate, Record, StatusChannel
from tools.score_swings import KINDS, no_swings, power_record, ring_down

RATE = 50
T = np.arange(40 * RATE) / RATE
AFTER = (T - 10).clip(0)
NOISE = np.random.default_rng(1).standard_normal(len(T))


def swing(hz=0.7, damping=0.05):
    decay = 2 * np.pi * hz * damping / np.sqrt(1 - damping**2)
    return np.exp(-decay * AFTER) * np.sin(2 * np.pi * hz * AFTER)


def pmu(amps=500, hertz=50.0, angle=0, invalid=False, parts="ma", rows=slice(None)):
    """A station with the positive sequence of 100 kV and of a current, both turning."""
    turn = np.exp(1j * np.radians(100 * T + angle))
    analog, columns = [], []
    for name, unit, phasor in (("V1", "kV", 100 * turn), ("I1", "A", amps * turn)):
        units = (unit, "deg" if parts == "ma" else unit)
        analog += [AnalogChannel(f"S:{name}", units[n], phase="P" + parts[n]) for n in (0, 1)]
        polar = [abs(phasor), np.angle(phasor, deg=True)]
        columns += polar if parts == "ma" else [phasor.real, phasor.imag]
    analog.append(AnalogChannel("S:Frequency", "Hz", phase="F"))
    table = np.column_stack([*columns, hertz + 0 * T])[rows]
    status = (StatusChannel("S_DTVLD", "SF"),)
    config = Config("A", "B", tuple(analog), status, 50, (Rate(RATE, len(table)),), 0, 0)
    bits = np.broadcast_to(invalid, T.shape)[rows, None]
    return Record.from_counts(config, table, bits, np.rint(T[rows] * 1e9))


def is_near(found, hz=0.7, damping=0.05):
    return abs(found.frequency - hz) < 0.02 and abs(found.damping - damping) < 0.01


@pytest.mark.parametrize("kind", KINDS)
def test_ring_downs_with_noise_and_a_second_mode(kind):
    for seed in range(4):
        values, rate, hz, damping = ring_down(seed, kind, noise=0.02)
        assert is_near(summarize(power_record(values, rate)).oscillation, hz, damping)


def test_noise_steps_ramps_and_faults_are_no_swings():
    for name, values, rate in (case for seed in range(4) for case in no_swings(seed)):
        assert summarize(power_record(values, rate)).oscillation is None, name


@pytest.mark.parametrize("parts", ["ma", "ri"])
def test_power_is_computed_from_phasors(parts):
    summary = summarize(pmu(500 + 50 * swing() + NOISE, parts=parts))
    found = summary.oscillation
    assert is_near(found)
    assert (found.channel, found.unit, summary.verdict) == ("S:P", "W", "none")
    assert found.amplitude == pytest.approx(3 * 100e3 * 50, rel=0.1)
    assert found.start == pytest.approx(10, abs=0.4)
    assert summary.headline() == "A swing of 0.700 Hz with 5.0 % damping in S:P."
    json.dumps(summary.as_json(), allow_nan=False)


def test_the_channel_that_triggered_comes_first():
    record = pmu(500 + 50 * swing(), 50 + 0.05 * swing(0.3))
    inf = "[Recorder Causes]\r\nCause_1=slow,pmu.S:Frequency,above,1,1,Hz,0\r\n"
    summary = summarize(replace(record, inf=inf))
    assert summary.oscillation.channel == "S:Frequency"
    assert is_near(summary.oscillation, 0.3)
    assert summary.frequency_event is None


def test_an_angle_swings_through_its_wraps():
    assert summarize(pmu()).oscillation is None
    found = summarize(pmu(angle=5 * swing() + 0.05 * NOISE)).oscillation
    assert is_near(found)
    assert (found.channel, found.unit) == ("S:V1", "deg")


def test_invalid_frames_are_neither_fitted_nor_drawn():
    invalid = (T > 12) & (T < 13)
    record = pmu(np.where(invalid, 9000, 500 + 50 * swing()), np.where(invalid, 47, 50), 0, invalid)
    summary = summarize(record)
    assert is_near(summary.oscillation)
    assert (summary.verdict, summary.frequency_event) == ("none", None)
    assert (np.isnan(as_shown(record, summary).primary()) == invalid[:, None]).all()
    assert summarize(pmu(invalid=True)).verdict == "unclear"


def test_frames_that_the_file_leaves_out():
    kept = (NOISE < 1.3) & ((T < 13) | (T > 14))
    assert is_near(summarize(pmu(500 + 50 * swing(), rows=kept)).oscillation)


def test_a_short_record_says_that_its_damping_is_doubtful():
    summary = summarize(pmu(500 + 50 * swing() + NOISE, rows=T < 13.6))
    assert summary.oscillation.frequency == pytest.approx(0.7, abs=0.02)
    assert "too short to trust the damping" in summary.text()


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_frequency_event_is_not_spoiled_by_the_leap_at_a_fault(sign):
    hertz = 50 + sign * 0.6 * np.sin(np.pi * AFTER.clip(0, 16) / 16) + 0.002 * NOISE
    hertz[490:494] = [48, 46, 53, 52]
    summary = summarize(pmu(hertz=hertz))
    event = summary.frequency_event
    assert (event.peak if sign > 0 else event.nadir) == pytest.approx(50 + sign * 0.6, abs=0.003)
    assert event.time == pytest.approx(18, abs=0.4)
    assert event.rocof == pytest.approx(sign * 0.6 * np.pi / 16, rel=0.1)
    assert summary.oscillation is None


def test_a_frequency_that_still_falls_at_the_end():
    summary = summarize(pmu(hertz=50 - 0.02 * AFTER))
    assert summary.frequency_event.nadir == pytest.approx(49.4, abs=0.002)
    assert "may have gone further" in summary.text()


def test_only_what_may_be_a_fault_is_unclear():
    assert summarize(pmu(500 + NOISE, 50 + 0.01 * NOISE)).verdict == "none"
    assert summarize(pmu(500 + 400 * (T > 10))).verdict == "none"
    summary = summarize(pmu(500 + 4000 * ((T > 10) & (T < 10.1))))
    assert (summary.verdict, summary.oscillation) == ("unclear", None)
    assert "S:I1 leaps to 4500 A" in summary.reason


def test_the_page_leads_with_the_swing_inside_its_envelope():
    record = pmu(500 + 50 * swing())
    summary = summarize(record)
    page = lay_out(shown := as_shown(record, summary), summary)
    upper, lower = page.curves
    assert [trace.column for trace in page.panels[0].traces] == [upper.column]
    assert page.start < 10 < 20 < page.stop
    watts = np.interp(upper.times, T, shown.primary(upper.column))
    assert (watts < np.add(upper.values, 1e5)).all()
    assert (watts > np.subtract(lower.values, 1e5)).all()
    assert upper.values[0] - lower.values[0] < 2.2 * 15e6


@pytest.mark.parametrize(
    ("seconds", "cause", "searched"),
    [(4, "bay1.IA", False), (4, "pmu.S:I1", True), (8, "bay1.IA", True)],
)
def test_short_record_of_another_channels_trigger_says_that_no_swing_was_looked_for(
    seconds, cause, searched
):
    record = pmu(500 + 50 * np.sin(2 * np.pi * 1.5 * T), rows=slice(seconds * RATE))
    summary = summarize(record, triggered=[cause])
    assert (summary.oscillation is not None) == searched
    assert any("no swing was looked for" in note for note in summary.notes) != searched
    assert "no swing" not in summary.reason
