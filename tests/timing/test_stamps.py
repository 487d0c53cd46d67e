"""Arrival times run evenly, whatever the clock that stamped the frames did."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.timing.clock import CAPTURING_HOST
from recorder.timing.stamps import CaptureStamps, LiveStamps
from tests.simulated_clock import UNKNOWN, WITHIN_100_US, SimulatedClock
from tests.timing.host import HOUR, MS, NEW_YEAR_2017, US, Host, SimulatedKernel, table
from tests.wire import SECOND

SIZES = [300 * US, 7 * MS, 90 * MS, SECOND, 37 * SECOND, 9000 * HOUR]


def arrivals(jumps, sent_ns, poll_ns=60 * MS, held_ns=25 * MS):
    """Return the arrival time of each frame, counted from the start."""
    kernel = SimulatedKernel(jumps=jumps)
    stamps = LiveStamps(Host(kernel=kernel).clock)
    queue, start_ns, found = stamps.queue(), stamps.now_ns, []
    while len(found) < len(sent_ns):
        kernel.elapsed_ns += poll_ns
        ready = [t for t in sent_ns[len(found) :] if t <= kernel.elapsed_ns - held_ns]
        unread_ns = stamps.now_ns
        stamps.update()
        if ready:
            found += (
                queue.arrivals(np.array([kernel.stamp(t) for t in ready])) - start_ns
            ).tolist()
        queue.emptied(unread_ns)
    return found


@given(
    size_ns=st.sampled_from(SIZES),
    sign=st.sampled_from([1, -1]),
    at_ns=st.integers(MS, 500 * MS),
    back_after_ns=st.none() | st.integers(800 * MS, 900 * MS),
    poll_ns=st.sampled_from([MS, 60 * MS, 700 * MS]),
    held_ns=st.integers(0, 100 * MS),
)
def test_live_stamps_run_evenly_through_steps(
    size_ns, sign, at_ns, back_after_ns, poll_ns, held_ns
):
    jumps = [(at_ns, sign * size_ns)]
    jumps += [(at_ns + back_after_ns, -sign * size_ns)] if back_after_ns else []
    sent_ns = list(range(0, 1500 * MS, 125 * US if poll_ns > MS else 2500 * US))
    off_ns = np.abs(np.subtract(arrivals(jumps, sent_ns, poll_ns, held_ns), sent_ns))
    # Only a step shorter than the time between frames can hide for a moment.
    assert off_ns.max() <= (0 if size_ns > sent_ns[1] else size_ns)
    assert off_ns[-1] == 0


@pytest.mark.parametrize("size_ns", [*SIZES[3:], *(-size for size in SIZES[3:])])
@pytest.mark.parametrize("resumed_ms", [5001, 5100, 9000])
def test_step_while_the_wire_is_silent_leaves_the_silence_its_length(size_ns, resumed_ms):
    sent_ns = [n * MS for n in (*range(100), *range(resumed_ms, resumed_ms + 100))]
    assert arrivals([(5 * SECOND, size_ns)], sent_ns) == sent_ns


@pytest.mark.parametrize("first_ns", [90 * MS, -SECOND, HOUR])
@pytest.mark.parametrize("second_ns", [-90 * MS, 37 * SECOND, -HOUR])
def test_two_steps_between_polls_leave_the_frames_in_order_and_near_their_times(
    first_ns, second_ns
):
    sent_ns = list(range(0, 1500 * MS, MS))
    found_ns = arrivals([(750 * MS, first_ns), (950 * MS, second_ns)], sent_ns, poll_ns=700 * MS)
    assert np.diff(found_ns).min() >= 0
    assert np.abs(np.subtract(found_ns, sent_ns)).max() <= 90 * MS
    assert found_ns[-1] == sent_ns[-1]


def test_frame_from_before_a_step_keeps_what_was_known_then():
    clock = SimulatedClock(state=UNKNOWN)
    stamps = LiveStamps(clock)
    stamps.update()
    clock.advance(SECOND)
    clock.step(HOUR)
    clock.known = WITHIN_100_US
    stamps.update()
    before, after = stamps.at(stamps.now_ns - 1), stamps.at(stamps.now_ns)
    assert (before.state, before.stepped_ns) == (UNKNOWN, 0)
    assert (after.state, after.stepped_ns) == (WITHIN_100_US, HOUR)


def captured(sent_ms, jump_ms, batch):
    """Take times since 2016's last midnight would have been; return them as read, and the doubt."""
    stamps, sent_ns = CaptureStamps(table()), np.array(sent_ms, np.int64) * MS
    unix_ns = NEW_YEAR_2017 * SECOND + sent_ns - SECOND * (sent_ns >= jump_ms * MS)
    batches = np.split(unix_ns, range(batch, len(unix_ns), batch))
    times_ns = np.concatenate([stamps.arrivals(each) for each in batches])
    doubted = [
        ms
        for ms, t in zip(sent_ms, times_ns.tolist(), strict=True)
        if stamps.at(t).state is not CAPTURING_HOST
    ]
    return ((times_ns - (NEW_YEAR_2017 + 10) * SECOND) // MS).tolist(), doubted


@pytest.mark.parametrize("batch", [1, 7, 250])
@pytest.mark.parametrize("jump_ms", [0, 4])
@pytest.mark.parametrize("silent_ms", [range(0), range(-200, 300), range(-500, 1400)])
def test_repeated_second_of_a_capture_is_told_from_the_first(batch, jump_ms, silent_ms):
    sent_ms = [ms for ms in range(-1500, 2500, 2) if ms not in silent_ms]
    assert captured(sent_ms, jump_ms, batch) == (sent_ms, [])


def test_capturing_host_that_leaps_late_is_doubted_until_it_has():
    sent_ms = list(range(-2000, 60_000, 100))
    assert captured(sent_ms, 40_000, 3) == (sent_ms, list(range(100, 40_000, 100)))


def test_capture_that_may_begin_in_the_inserted_second_is_doubted():
    sent_ms = list(range(500, 3000, 10))
    assert captured(sent_ms, 0, 25)[1] == sent_ms
