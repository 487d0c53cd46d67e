"""The blocks of a GOOSE publisher as they come live, with a host clock that the test controls."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.goose.message import GooseDecoder
from recorder.protocols.goose.points import numbered
from recorder.sources.goose.receiver import Receiver
from recorder.sources.goose.settings import GooseSettings
from recorder.timing.clock import ClockState
from recorder.timing.scale import installed_time_scale
from recorder.timing.stamps import Stamping
from recorder.timing.zones import Calendar
from tests import goose_wire as gw
from tests import wire
from tests.goose_wire import MS, Relay

SCALE = installed_time_scale()
START_NS = SCALE.from_unix(gw.at(0))
LOCKED = ClockState(1000, "test")


def receive(packets, until_ms, poll_ms=50, host=lambda _: Stamping(LOCKED)):
    """Return the blocks, and after each poll how far the newest row is behind the present."""
    settings, decoder = GooseSettings(**gw.source()), GooseDecoder()
    receiver = Receiver(
        lambda message: settings.dataset("relay", 50, numbered(message.values)),
        True,
        Calendar(SCALE),
        host,
    )
    waiting = [decoder.parse(frame[14:], SCALE.from_unix(t)) for t, frame in wire.merged(packets)]
    blocks, lags_ns = [], []
    for present_ns in range(START_NS, START_NS + until_ms * MS, poll_ms * MS):
        while waiting and waiting[0].arrival_ns <= present_ns:
            receiver.feed(waiting.pop(0))
        receiver.advance(present_ns)
        blocks += receiver.blocks()
        lags_ns += [present_ns - blocks[-1].time(-1)] if blocks else []
    return blocks, lags_ns


def changes(blocks):
    """Return the milliseconds at which the first channel changes."""
    times_ns = np.concatenate([block.times() for block in blocks])
    state = np.concatenate([block.status[:, 0] for block in blocks])
    return ((times_ns[1:][np.diff(state)] - START_NS) / MS).tolist()


def test_heartbeats_go_on_a_little_behind_the_present_when_the_publisher_is_gone():
    blocks, lags_ns = receive(Relay().hold(0, 1, True).packets, 5000)
    assert min(lags_ns) >= 100 * MS
    assert max(lags_ns) <= 201 * MS
    assert blocks[-1].status[-1].tolist() == [True, False, False, False, True]


def test_change_that_comes_too_late_keeps_its_stamp_in_a_note_and_the_next_is_awaited():
    relay = Relay(delay_ns=250 * MS).hold(0, 1.01, False).hold(1.01, 2.01, True)
    blocks, _ = receive(relay.hold(2.01, 3, False).packets, 3000)
    assert changes(blocks) == [1100.001, 2010]
    notes = [note for block in blocks for note in block.notes]
    late = "its stamp is -0.250 s from its arrival"
    assert notes == [
        late,
        "the change shown here is stamped 2023-11-14T22:13:21.010000+00:00",
        late,
    ]


def test_stamp_from_the_future_is_not_believed_by_a_host_that_knows_the_time():
    relay = Relay(clock_error_ns=100 * MS).hold(0, 1, False).hold(1, 2, True)
    assert changes(receive(relay.packets, 2000)[0]) == [1002]


def test_time_quality_is_the_stamps_own_or_else_the_hosts():
    for time_quality, code in ((20, 0x4), (10, 0x7), (0x20, 0x9)):  # 1 us, 1 ms, over 10 ms
        relay = Relay(time_quality=time_quality).hold(0, 1, False).hold(1, 2, True)
        assert receive(relay.packets, 2000)[0][-1].quality.code == code


def test_host_clock_that_is_set_back_begins_a_new_stream_at_the_true_time():
    def host(arrival_ns):
        return Stamping(LOCKED, -60_000 * MS if arrival_ns > START_NS + 1000 * MS else 0)

    relay = Relay(clock_error_ns=-60_000 * MS).hold(0, 2, False).hold(2, 3, True)
    blocks, _ = receive(relay.packets, 3000, host=host)
    later = [block for block in blocks if block.stream is not blocks[0].stream]
    assert changes(later) == [-58_000]
    assert not any(block.status[:, -1].any() for block in blocks)


def test_pulse_keeps_its_length_after_a_small_step_back_of_the_hosts_clock():
    def host(arrival_ns):
        return Stamping(LOCKED, -700 * MS if arrival_ns > START_NS + 1000 * MS else 0)

    relay = Relay(clock_error_ns=-700 * MS).hold(0, 1.1, False).hold(1.1, 1.3, True)
    blocks, _ = receive(relay.hold(1.3, 3, False).packets, 3000, host=host)
    assert changes([block for block in blocks if block.stream is blocks[-1].stream]) == [400, 600]


def test_expiry_just_before_the_hosts_clock_is_set_back_holds_up_no_later_trip():
    def host(arrival_ns):
        return Stamping(LOCKED, -37_000 * MS if arrival_ns > START_NS + 1060 * MS else 0)

    relay = Relay(longest_ms=100, clock_error_ns=-37_000 * MS).hold(0, 1, False)
    relay.hold(2, 3, False).hold(3, 3.08, True).hold(3.08, 4, False)
    blocks, _ = receive(
        [p for p in relay.packets if not gw.at(0.9) < p[0] < gw.at(2)], 4000, host=host
    )
    later = [block for block in blocks if block.stream is blocks[-1].stream]
    assert changes(later) == [-34_000, -33_920]


def assert_rise_is_within_its_code(blocks, true_ms):
    block = next(block for block in blocks if block.status[:, 0].any())
    off_ns = abs(block.time(int(block.status[:, 0].argmax())) - START_NS - true_ms * MS)
    assert block.quality.code == 0xF or off_ns <= 10 ** (block.quality.code - 1)


@pytest.mark.parametrize("step_ms", [-37_000, -300, -60, 60, 1000])
def test_publishers_clock_that_steps_is_not_taken_at_its_word(step_ms):
    relay = Relay(time_quality=20).hold(0, 1, False)
    relay.clock_error_ns = step_ms * MS
    assert_rise_is_within_its_code(receive(relay.hold(1, 2, True).packets, 2000)[0], 1000)


@pytest.mark.parametrize("st_num", [0, 5, 6], ids=["restart", "next state", "skipped state"])
@pytest.mark.parametrize("time_quality", [20, 0x20])
def test_change_during_a_gap_claims_no_better_time_than_is_known(st_num, time_quality):
    relay = Relay(st_num=4, time_quality=time_quality).hold(0, 1, False, 1)
    relay.st_num = st_num
    relay.hold(3 if st_num == 6 else 1.2, 5, True, 2)
    received = [packet for packet in relay.packets if not gw.at(1) < packet[0] < gw.at(3)]
    assert_rise_is_within_its_code(receive(received, 5000)[0], 1200)


@pytest.mark.parametrize("time_quality", [20, 0x20])
def test_change_that_the_network_holds_up_claims_no_better_time_than_is_known(time_quality):
    relay = Relay(time_quality=time_quality, longest_ms=100).hold(0, 1.2, False).hold(1.2, 4, True)
    released_ns = gw.at(3)
    held = [
        (max(t, released_ns + n) if t > gw.at(1) else t, f)
        for n, (t, f) in enumerate(relay.packets)
    ]
    assert_rise_is_within_its_code(receive(held, 4000)[0], 1200)


@given(
    lengths_ms=st.lists(st.integers(1, 700), min_size=2, max_size=8),
    lag_ms=st.integers(0, 80),
    lost=st.sets(st.integers(1, 40)),
    poll_ms=st.integers(5, 400),
    st_num=st.sampled_from([0, 2**32 - 3]),
)
def test_changes_survive_a_lossy_lan_beside_a_slow_one(lengths_ms, lag_ms, lost, poll_ms, st_num):
    relay, starts_ms = Relay(st_num=st_num), np.cumsum([0, 300, *lengths_ms]).tolist()
    for n in range(len(starts_ms) - 1):
        relay.hold(starts_ms[n] / 1000, starts_ms[n + 1] / 1000, n % 2 == 1)
    fast = [packet for n, packet in enumerate(relay.packets) if n not in lost]
    slow = [(t + lag_ms * MS, frame) for t, frame in relay.packets]
    blocks, _ = receive(fast + slow, starts_ms[-1] + 1000, poll_ms)
    assert changes(blocks) == starts_ms[1:-1]
    assert (np.diff(np.concatenate([block.times() for block in blocks])) > 0).all()
    assert [block.index for block in blocks[1:]] == [block.stop for block in blocks[:-1]]
