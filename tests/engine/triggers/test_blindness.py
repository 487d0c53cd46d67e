from dataclasses import replace

import numpy as np
import pytest

from tests.engine.bench import RATE, blocks, level, run, sine

OVER = {"above": "1200"}


def with_hole(seconds, start_s, length_s):
    wave = sine(seconds)
    wave[round(start_s * RATE) : round((start_s + length_s) * RATE)] = np.nan
    return wave


@pytest.mark.parametrize(("start_s", "length_s"), [(1.01, 0.06), (1.08, 0.05), (0, 2), (1, 1)])
def test_trigger_is_blind_on_the_channel_that_lacks_samples(start_s, length_s):
    result = run(blocks(sine(2), with_hole(2, start_s, length_s)), t=OVER)
    assert result.engine.blind() == {"t": ["bay.I2"]}
    [alarm] = result.alarms.messages()
    assert alarm.startswith("bay: trigger t is blind on bay.I2")


def test_alarm_stands_as_long_as_the_blindness_and_then_clears():
    assert run(blocks(with_hole(12, 1, 11)), t=OVER).alarms.messages()
    result = run(blocks(with_hole(12, 1, 2)), t=OVER)
    assert (result.alarms.messages(), result.engine.blind()) == ([], {"t": []})


def test_gap_between_blocks_blinds_every_trigger():
    stream = blocks(sine(2))
    result = run(stream[:5] + stream[6:], t=OVER, trip={"edge": "rising"})
    assert result.engine.blind() == {"t": ["bay.I1"], "trip": ["bay.trip"]}


def test_samples_marked_as_a_test_blind_a_trigger():
    stream = [replace(block, muted=np.ones(len(block), bool)) for block in blocks(sine(1))]
    assert run(stream, trip={"edge": "rising"}).engine.blind() == {"trip": ["bay.trip"]}


def test_silent_stream_is_blind():
    result = run(blocks(sine(1)) + blocks(sine(4), source="other"), t=OVER)
    assert result.engine.blind() == {"t": ["bay.I1"]}


def test_stray_losses_and_a_dead_line_are_not_blindness():
    wave, dead = sine(4), level(4)
    wave[::97] = dead[::997] = np.nan
    result = run(blocks(wave, dead), t=OVER, low={"measure": "frequency", "below": "49"})
    assert result.alarms.messages() == []


@pytest.mark.parametrize(
    ("resumes_s", "stepped_s", "blind"),
    [(1.2, 0, ["bay.I1"]), (1, 0, []), (38, 37, []), (39, 37, ["bay.I1"])],
)
def test_gap_before_a_new_stream_is_blindness_but_a_clock_step_is_not(resumes_s, stepped_s, blind):
    def arrival(block):
        return block.time(-1) - stepped_s * 10**9 * (block.index >= RATE)

    old, new = blocks(sine(1)), blocks(sine(resumes_s + 1))[round(10 * resumes_s) :]
    assert run(old + new, arrival=arrival, t=OVER).engine.blind() == {"t": blind}
