import numpy as np
import pytest

from recorder.core.alarms import Alarms
from recorder.engine.events.chatter import ChatterGate
from tests.engine.bench import RATE, blocks, run
from tests.engine.events.test_windows import ABOVE, SECOND, pulses

SLOW = 100
OVER = {"measure": "value", "above": "1200"}


def slow_run(values, record=None, contact=None, **triggers):
    stream = blocks(values, rate=SLOW, cuts=range(0, len(values), SLOW), contact=contact)
    return run(stream, record, **triggers)


def excursions(count, apart_s, rest, peak):
    """Return a level that leaves `rest` for 80 ms at a time."""
    return np.tile(np.repeat([rest, peak], [apart_s * SLOW - 8, 8]), count + 1)[:-8].astype(float)


@pytest.mark.parametrize(("apart_s", "peak"), [(45, 3000), (6, 3000), (12, 1250)])
def test_faults_are_all_recorded_however_many(apart_s, peak):
    result = slow_run(excursions(80, apart_s, 100, peak), t=OVER)
    assert (len(result.files), result.alarms.messages()) == (80, [])


def test_every_operation_of_a_breaker_in_a_storm_is_recorded():
    contact = excursions(80, 12, 0, 1)
    assert len(slow_run(0 * contact, contact=contact, t={"edge": "rising"}).files) == 80


@pytest.mark.parametrize(("apart_s", "rest", "peak"), [(15, 1150, 1250), (4, 100, 3000)])
def test_level_that_hovers_or_never_pauses_is_chatter(apart_s, rest, peak):
    result = slow_run(excursions(40, apart_s, rest, peak), {"rate_limit": "5"}, t=OVER)
    assert len(result.files) == 5
    assert "chattering" in result.alarms.messages()[0]


@pytest.mark.parametrize(("rest", "peak", "fault"), [(1150, 1250, 1500), (100, 1500, 3000)])
def test_fault_on_a_chattering_channel_is_recorded(rest, peak, fault):
    values = excursions(40, 4, rest, peak)
    values[101 * SLOW : 101 * SLOW + 8] = [1210, *[fault] * 7]
    result = slow_run(values, {"rate_limit": "5"}, t=OVER)
    assert [file.window[1] for file in result.files[5:]] == [101 * SLOW]


def test_fault_while_a_chattering_channel_is_picked_up_is_recorded():
    values = excursions(40, 4, 1150, 1250)
    values[101 * SLOW : 110 * SLOW] = 1250
    values[107 * SLOW : 107 * SLOW + 8] = 3000
    result = slow_run(values, {"rate_limit": "5"}, t=OVER)
    assert [file.window[1] for file in result.files[5:]] == [107 * SLOW]


def test_chattering_channel_is_held_back_with_an_alarm_and_a_real_fault_is_not():
    chatter = pulses(12, *np.arange(1, 11, 0.5))
    result = run(
        blocks(chatter, pulses(12, 9.25)), {"pre": "0.1", "post": "0.1", "rate_limit": "3"}, t=ABOVE
    )
    assert [(f.window[1] / RATE, f.end.causes[0].channel) for f in result.files] == [
        (1, "bay.I1"),
        (1.5, "bay.I1"),
        (2, "bay.I1"),
        (9.25, "bay.I2"),
    ]
    assert "trigger t is chattering on bay.I1" in result.alarms.messages()[0]


def test_held_back_channel_gets_one_record_an_hour_and_is_trusted_again_after_quiet():
    alarms = Alarms()
    gate = ChatterGate(alarms)

    def admitted(seconds):
        return [
            s
            for s in seconds
            if gate.tick(s * SECOND) or gate.admits(("t", "c"), s * SECOND, 30, SECOND)
        ]

    first, later = admitted(range(0, 3600, 5)), admitted(range(3600, 6 * 3600, 5))
    assert (len(first), len(later)) == (pytest.approx(31, abs=1), 5)
    gate.tick((6 * 3600 + 600) * SECOND)
    assert alarms.messages() == []
    assert admitted([6 * 3600 + 600, 6 * 3600 + 605]) == [6 * 3600 + 600, 6 * 3600 + 605]
