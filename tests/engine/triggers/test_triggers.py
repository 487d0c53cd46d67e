import numpy as np
import pytest

from tests import wire
from tests.engine.bench import RATE, blocks, level, run, sine

ABOVE = {"measure": "value", "above": "500"}


def pickups(result):
    return [file.window[1] for file in result.files]


def test_trigger_is_the_first_sample_whose_rms_is_past_the_threshold():
    wave = sine(4, steps=[(1.5, 2000)])
    assert pickups(run(blocks(wave), t={"above": "1.2 kA"})) == [
        wire.first_rms_above(wave, 80, 1200)
    ]


def test_value_keeps_its_sign():
    wave = level(9, (1, -600), (1.1, 0), (5, 600))
    assert pickups(run(blocks(wave), t=ABOVE)) == [5 * RATE]
    assert pickups(run(blocks(wave), t={"measure": "value", "below": "-500"})) == [RATE]


def test_value_equal_to_the_threshold_is_not_past_it():
    assert pickups(run(blocks(level(3, (1, 500), (2, 500.001))), t=ABOVE)) == [2 * RATE]


def test_pre_trigger_window_counts_from_pickup_not_from_timer_expiry():
    [file] = run(blocks(level(9, (4, 600))), t=ABOVE | {"for": "3 s"}).files
    assert file.window == (3 * RATE, 4 * RATE, 6 * RATE)
    assert file.state("t")[0] == 4 * RATE


@pytest.mark.parametrize(("samples", "fires"), [(20, False), (21, True)])
def test_condition_must_hold_for_the_whole_delay(samples, fires):
    wave = level(3, (1, 600), (1 + samples / RATE, 0))
    assert pickups(run(blocks(wave), t=ABOVE | {"for": "5 ms"})) == [RATE] * fires


@pytest.mark.parametrize(
    ("hysteresis", "dip", "events"), [("2 %", 491, 1), ("2 %", 489, 2), ("50 A", 460, 1)]
)
def test_trigger_rearms_only_beyond_the_hysteresis(hysteresis, dip, events):
    wave = level(9, (1, 600), (4, dip), (5, 600))
    assert len(run(blocks(wave), t=ABOVE | {"hysteresis": hysteresis}).files) == events


def test_condition_true_from_the_start_does_not_fire_and_masks_no_other_channel(caplog):
    dead, live = sine(4, 0), sine(4, steps=[(2, 0)])
    result = run(blocks(dead, live), sag={"below": "50"})
    assert [[cause.channel for cause in file.end.causes] for file in result.files] == [["bay.I2"]]
    assert result.engine.true_at_start() == {"sag": ["bay.I1"]}
    assert "sag is true from the start on bay.I1" in caplog.text


def test_channel_is_armed_before_pre_has_filled():
    [file] = run(blocks(level(3, (0.1, 600))), t=ABOVE).files
    assert file.window == (0, 400, 8400)


@pytest.mark.parametrize("lost", [1, 15, 20, 39, 41, 500])
@pytest.mark.parametrize("start", [4000, 4010, 4030])
def test_lost_samples_do_not_pass_for_a_sag_a_swell_or_a_swing(lost, start):
    wave = sine(2)
    wave[start : start + lost] = np.nan
    swing = {"measure": "frequency", "rate_above": "0.5 Hz/s"}
    result = run(
        blocks(wave),
        sag={"below": "99"},
        swell={"above": "101"},
        step={"rate_above": "50"},
        swing=swing,
        low={"measure": "fundamental", "below": "99.5"},
        jump={"measure": "step", "above": "0.5"},
        thd={"measure": "thd", "above": "0.5 %"},
    )
    assert result.files == []
    assert not any(result.engine.true_at_start().values())


def test_gap_leaves_the_state_as_it_was():
    stream = blocks(level(9, (1, 600)))
    assert pickups(run(stream[:40] + stream[60:], t=ABOVE)) == [RATE]


def test_fault_that_began_in_a_gap_fires_once_half_a_cycle_is_back():
    stream = blocks(sine(5, steps=[(2.05, 2000)]))
    assert pickups(run(stream[:20] + stream[21:], t={"above": "500"})) == [8400 + 39]


@pytest.mark.parametrize(
    ("direction", "expected"), [("rising", [1]), ("falling", [5]), ("both", [1, 5])]
)
def test_rate_of_change_is_the_change_over_the_window(direction, expected):
    t = np.arange(9 * RATE) / RATE
    wave = 1000 * (np.clip(t - 1, 0, 0.5) - np.clip(t - 5, 0, 0.5))
    keys = {
        "measure": "value",
        "rate_above": "0.5 kA/s",
        "window": "100 ms",
        "direction": direction,
    }
    # A ramp of 1000 A/s makes 50 A in 100 ms one sample after the first 50 ms.
    assert pickups(run(blocks(wave), t=keys)) == [second * RATE + 201 for second in expected]


@pytest.mark.parametrize(("slope", "fires"), [(-0.4, False), (-0.6, True)])
def test_rate_of_change_of_frequency(slope, fires):
    t = np.arange(4 * RATE) / RATE
    wave = 100 * np.sin(2 * np.pi * (50 * t + slope / 2 * np.clip(t - 1, 0, None) ** 2))
    assert (
        len(run(blocks(wave), t={"measure": "frequency", "rate_above": "0.5 Hz/s"}).files) == fires
    )


def test_underfrequency_rearms_once_the_frequency_is_nominal_again():
    hertz = level(12, (1, 49), (2, 50), (8, 49), start=50)
    wave = 100 * np.sin(2 * np.pi * np.cumsum(hertz) / RATE)
    found = pickups(run(blocks(wave), t={"measure": "frequency", "below": "49.5 Hz"}))
    assert found == [pytest.approx(s * RATE + 240, abs=100) for s in (1, 8)]


def test_a_fault_or_a_dead_line_is_not_a_frequency_event():
    t = np.arange(4 * RATE) / RATE
    wave = np.where(t < 1.003, sine(4), 60 * np.sin(2 * np.pi * 50 * t - 0.5))
    wave = np.where(t < 2, wave, 0) + np.where(
        t < 3, np.random.default_rng(0).normal(0, 0.05, len(t)), 0
    )
    frequency = {"measure": "frequency"}
    result = run(
        blocks(wave), low=frequency | {"below": "49.8"}, swing=frequency | {"rate_above": "0.5"}
    )
    assert result.files == []


@pytest.mark.parametrize(
    ("edge", "expected"), [("rising", [7]), ("falling", [3, 11]), ("both", [3, 7, 11])]
)
def test_edges_of_a_status_channel(edge, expected):
    stream = blocks(level(15), contact=level(15, (3, 0), (7, 1), (11, 0), start=1))
    assert pickups(run(stream, t={"edge": edge})) == [second * RATE for second in expected]


def test_uneven_samples_are_measured_by_their_own_times():
    steps_ns = np.where(np.arange(6000) < 3000, 10**6, 250_000) + np.arange(6000) % 3 * 1000
    times_ns = np.cumsum(steps_ns, dtype=np.int64)
    t = times_ns / 1e9
    wave = np.where(t < 3.3, 100, 2000) * 2**0.5 * np.sin(2 * np.pi * 50 * t)
    steady = {"sag": {"below": "97"}, "low": {"measure": "frequency", "below": "49.9"}}
    [file] = run(
        blocks(wave, times_ns=times_ns),
        t={"above": "1500"},
        step={"rate_above": "90 kA/s"},
        **steady,
    ).files
    assert [cause.trigger for cause in file.end.causes] == ["t", "step"]
    assert file.end.layout.trigger_ns / 1e9 == pytest.approx(3.3133, abs=0.001)
    assert np.array_equal(
        file.rows["stamp"], (times_ns[-file.end.rows :] - file.end.layout.start_ns) // 1000
    )


def test_trigger_on_a_channel_that_the_stream_lacks_is_an_alarm():
    result = run(blocks(level(1)), t=ABOVE | {"channels": "bay.i1"})
    assert result.alarms.messages() == [
        'triggers.t.channels: no channel matches "bay.i1". Did you mean "bay.I1"?'
    ]
