"""The policy of shedding, against the arithmetic of a queue that streams fill and polls empty."""

from itertools import pairwise

import pytest

from recorder.sources.bus.shedding import FAR_BEHIND, Fill, Shedding

STREAMS, RING_S, PAUSE_S = 32, 2.0, 0.2


def simulate(load, seconds, stalls=(), fixed_s=0.002):
    """Return the time and the streams kept at each poll, and the seconds of frames dropped.

    `load` gives for a time how many seconds a second of all streams takes. `stalls` are each a
    time and a length.
    """
    shedding, stalls = Shedding(STREAMS), list(stalls)
    now_s = held_s = busy_s = dropped_s = 0.0
    history = []
    while now_s < seconds:
        read_s = min(held_s, RING_S / (12 if held_s >= FAR_BEHIND * RING_S else 6))
        fill = Fill(held_s / RING_S, (held_s - read_s) / RING_S)
        shedding.polled(round(now_s * 1e9), fill, round(busy_s * 1e9))
        history.append((now_s, STREAMS - shedding.shed))
        busy_s = fixed_s + read_s * load(now_s)
        if stalls and stalls[0][0] <= now_s:
            busy_s += stalls.pop(0)[1]
        passed_s = busy_s + (0 if read_s < held_s else PAUSE_S)
        held_s += passed_s * (1 - shedding.shed / STREAMS) - read_s
        dropped_s += max(held_s - RING_S, 0)
        now_s, held_s = now_s + passed_s, min(held_s, RING_S)
    return history, dropped_s


def sheddings(history):
    return [now_s for (_, before), (now_s, kept) in pairwise(history) if kept < before]


@pytest.mark.parametrize("load", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("stall_s", [0.3, 1, 1.4, 10])
def test_stall_sheds_nothing(load, stall_s):
    history, dropped_s = simulate(lambda _: load, 100, [(5, stall_s), (50, stall_s)])
    assert {kept for _, kept in history} == {STREAMS}
    assert (dropped_s > 0) == (stall_s > RING_S)


@pytest.mark.parametrize("load", [1.05, 1.3, 2, 3, 4])
def test_sudden_overload_loses_no_frame_of_the_streams_kept_and_all_return_after_it(load):
    history, dropped_s = simulate(lambda now_s: load if 5 < now_s < 100 else 0.1, 200)
    assert dropped_s == 0
    settled = [kept for now_s, kept in history if 80 < now_s < 100]
    assert 0.6 * STREAMS / load <= min(settled) <= max(settled) <= STREAMS / load
    assert history[-1][1] == STREAMS


@pytest.mark.parametrize("load", [1.3, 2, 4, 10])
def test_lasting_overload_settles(load):
    history, _ = simulate(lambda _: load, 1000)
    assert max(sheddings(history)) < 30
    assert len({kept for now_s, kept in history if now_s > 200}) == 1


def test_first_stream_is_kept_whatever_the_load():
    history, _ = simulate(lambda now_s: 100 if now_s < 300 else 0.1, 500)
    assert min(kept for _, kept in history) == 1
    assert history[-1][1] == STREAMS


def test_host_that_is_always_busy_gets_all_its_streams_back():
    history, _ = simulate(lambda now_s: 3 if now_s < 20 else 0.85, 300)
    assert history[-1][1] == STREAMS


def test_returns_that_fail_are_tried_ever_more_rarely():
    """The host has time to spare, until a limit on its CPU takes effect."""
    shedding, failures_s = Shedding(STREAMS), []
    for now_s in range(1500):
        too_many = shedding.shed < STREAMS // 2
        for fill in [Fill(0.5, 0.4), Fill(0.7, 0.6)] * too_many + [Fill(0.1, 0)]:
            shedding.polled(now_s * 10**9, fill, 10**8)
        failures_s += [now_s] * too_many
    waits_s = [later - earlier for earlier, later in pairwise(failures_s)]
    assert waits_s[:8] == pytest.approx([10, 20, 40, 80, 160, 320, 320, 320], abs=11)


@pytest.mark.parametrize(
    ("looks", "kept"),
    [
        ([0.01, 0.9, 0.9, 0.91, 0.92], STREAMS),  # a stall
        ([0.1, 0.2, 0.3, 0.4, 0.45], STREAMS),  # a long poll that the ring absorbs
        ([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7], 10),
        ([0.2, 0.4, 0.6, 0.7, 0.85], 3),
    ],
)
def test_one_long_poll_sheds_before_the_ring_is_full(looks, kept):
    shedding = Shedding(STREAMS)
    shedding.polled(0, Fill(0.1, 0), 0)
    for unread in looks:
        shedding.looked(0, unread)
    assert STREAMS - shedding.shed == kept
