"""Swings, and the power of a PMU's phasors, from blocks to records."""

from fractions import Fraction

import numpy as np
import pytest

from recorder.comtrade.model import AnalogChannel, DataType
from recorder.core.alarms import Alarms
from recorder.core.block import Block, Grid, Stream
from recorder.engine.engine import Engine
from recorder.engine.events.settings import Windows
from recorder.engine.setup import Setup
from tests import site
from tests.engine.bench import LOCKED, blocks, run, sine, triggers

RATE = 50
T = np.arange(60 * RATE) / RATE
SWING = {"channels": "pmu.P", "measure": "oscillation", "band": ["0.1 Hz", "2 Hz"], "above": "5 MW"}


def pmu(*channels, cut=RATE):
    """Each channel is (name, unit, phase, values)."""
    analog = tuple(AnalogChannel(f"S:{name}", unit, phase=ph) for name, unit, ph, _ in channels)
    stream = Stream("pmu", analog, (), DataType.FLOAT32, 50, waveform=False, keeps_names=True)
    raw = np.column_stack([each[3] + 0 * T for each in channels]).astype(np.float32)
    status, lost = np.zeros((len(T), 0), bool), np.isnan(raw)
    whole = Block(stream, 0, Grid(Fraction(RATE)), raw, status, LOCKED, lost)
    return [whole.cut(at, at + cut) for at in range(0, len(T), cut)]


def phasor(name, unit, phase, size, degrees):
    return (name, unit, f"{phase}m", size), (name, "deg", f"{phase}a", degrees)


def power(megawatts, **options):
    noise = np.random.default_rng(0).normal(0, 0.2, len(T))
    return pmu(("P", "W", "", 1e6 * (300 + megawatts + noise)), **options)


def during(start, length):
    """Return 1 within a time, with the edges that a P class filter leaves."""
    return np.convolve((start <= T) & (start + length > T), [0.25, 0.5, 0.25])[: len(T)]


def pickups(result):
    return [event.time_ns / 1e9 for event in result.announced]


@pytest.mark.parametrize("hertz", [0.1, 0.37, 1.0, 2.0])
def test_swing_in_the_band_reads_its_amplitude_and_fires_within_three_cycles(hertz):
    result = run(power(10 * np.sin(2 * np.pi * hertz * (T - 30)) * (T > 30) + 2 * T), t=SWING)
    [at] = pickups(result)
    assert 1.5 < (at - 30) * hertz < 3
    assert result.engine.readings()[0].value == pytest.approx(10e6, rel=0.05)


@pytest.mark.parametrize(
    "megawatts",
    [
        200 * during(30, 99),
        200 * np.clip(T - 30, 0, 1.5),
        -300 * during(30, 0.08),
        -300 * (during(30, 0.08) + during(30.58, 0.08)),
        -200 * during(30, 0.08) - 100 * during(30, 1) - 200 * during(31, 0.1),
        100 * during(30, 2),
        20 * np.clip(T - 30, 0, 10),
        4 * np.sin(2 * np.pi * 0.5 * T),
        50 * np.sin(2 * np.pi * 0.03 * T),
        15 * np.sin(2 * np.pi * 4.5 * T),
    ],
    ids="step slow-step fault reclose one-pole on-off ramp small slow fast".split(),  # noqa: SIM905
)
def test_what_is_no_swing_in_the_band_does_not_fire(megawatts):
    assert pickups(run(power(megawatts), t=SWING)) == []


def test_ring_down_after_a_step_fires_however_it_is_cut_and_with_lost_frames():
    ringing = during(30, 99) * (150 + 20 * np.exp(-0.16 * (T - 30)) * np.cos(np.pi * T))
    ringing[np.random.default_rng(1).random(len(T)) < 0.1] = np.nan
    [at] = pickups(run(power(ringing), t=SWING))
    assert at < 36
    assert pickups(run(power(ringing, cut=37), t=SWING)) == [at]


@pytest.mark.parametrize(("slip", "swing", "events"), [(180, 0, 0), (0, 0, 0), (180, 4, 1)])
def test_wrap_of_an_angle_is_no_swing(slip, swing, events):
    degrees = 180 + slip * T + 0.05 * np.cos(40 * T) + swing * np.sin(4 * T) * (T > 30)
    stream = pmu(*phasor("VA", "V", "A", 1e5, (degrees + 180) % 360 - 180))
    assert len(run(stream, t=SWING | {"channels": "pmu.VA", "above": "2 deg"}).files) == events


def test_swing_of_a_frequency_in_whole_millihertz_fires_and_rearms():
    hertz = np.round(50 + 0.01 * np.sin(1.2 * T) * (abs(T - 25) < 15), 3)
    stream = pmu(("Frequency", "Hz", "F", hertz))
    result = run(stream, t=SWING | {"channels": "pmu.Frequency", "above": "5 mHz"})
    assert (len(result.files), result.engine.readings()[0].on) == (1, False)


def test_reload_does_not_make_a_swing_trigger_start_again():
    engine = Engine(Setup(["pmu"], triggers(t=SWING), Windows()), str, Alarms())
    for block in power(10 * np.sin(T))[:40]:
        engine.feed(block)
        engine.reconfigure(Setup(["pmu"], triggers(t=SWING), Windows()), [])
    assert engine.readings()[0].value == pytest.approx(10e6, rel=0.05)


@pytest.mark.parametrize(("phases", "times"), [("P", 3), ("ABC", 3), ("ABCP", 3), ("A", 1)])
def test_power_of_a_pmus_phasors_is_derived_and_can_swing(phases, times):
    amps, channels = 1000 + 100 * np.sin(4 * T) * (T > 30), []
    for n, phase in enumerate(phases):
        channels += phasor(f"V{phase}", "V", phase, 1e5, 20 - 120 * n)
        channels += phasor(f"I{phase}", "A", phase, amps, -10 - 120 * n)
    derived = {"P": {"measure": "active_power"}, "Q": {"measure": "reactive_power"}}
    result = run(pmu(*channels), derived=derived, t=SWING)
    [file], cosine = result.files, np.cos(np.radians(30))
    recorded = amps[file.window[0] : file.window[2] + 1]
    assert file.values("pmu.P") == pytest.approx(times * 1e5 * recorded * cosine, rel=1e-5)
    assert file.values("pmu.Q") == pytest.approx(times * 1e5 * recorded / 2, rel=1e-5)
    assert result.alarms.messages() == []


def test_power_and_impedance_of_a_pmus_phasors_fire_triggers():
    amps = 1000 + 1000 * during(30, 1)
    stream = pmu(*phasor("V1", "V", "P", 1e5, 0), *phasor("I1", "A", "P", amps, 0))
    high, low = (
        {"measure": "active_power", "above": "450 MW"},
        {"measure": "impedance", "below": "70"},
    )
    [file] = run(stream, high=high, low=low).files
    assert [(c.trigger, c.channel) for c in file.end.causes] == [
        ("high", "pmu.S:I1"),
        ("low", "pmu.S:I1"),
    ]


def test_waveform_has_no_oscillation_and_the_alarm_names_the_remedy():
    result = run(blocks(sine(1)), t=SWING | {"channels": "bay.I1", "above": "5"})
    assert "`type: phasors`" in result.alarms.messages()[0]


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"band": ["2 Hz", "0.1 Hz"]}, "lowest and the highest"),
        ({"measure": "rms"}, "goes only with"),
    ],
)
def test_band_that_cannot_be_is_refused(tmp_path, keys, says):
    done = site.command("check", site.write_config(tmp_path, triggers={"t": SWING | keys}))
    assert (done.returncode, says in done.stderr) == (2, True)
