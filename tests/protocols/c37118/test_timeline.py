import random
from collections import Counter
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.protocols.c37118.stamps import StampReader
from recorder.protocols.c37118.timeline import Timeline
from recorder.timing.scale import Leap, TimeScale
from tests.pmu_wire import NEW_YEAR_2017, OCCURRED, PENDING, Pmu, Station
from tests.wire import SECOND

YEAR = 365 * 86400
SMALL = [Station(phasors=(), digitals=())]


def place(pmu, frames, cuts=(), plainly=False, leaps=(), arrivals=None):
    """Return each frame's slot, time, error and bytes; the counts; and the slots of clock steps.

    `arrivals` are in periods. Without them, all the frames come at once.
    """
    scale, counts, rate = TimeScale(leaps, 0), Counter(), 1 / pmu.seconds(1)
    timeline = Timeline(rate, StampReader(pmu.time_base, scale, scale.announce), counts)
    table = np.frombuffer(b"".join(frames), np.uint8).reshape(len(frames), -1)
    feed, runs = timeline.feed_plainly if plainly else timeline.feed, []
    for start, stop in pairwise(sorted({0, len(frames), *(c for c in cuts if c < len(frames))})):
        runs += feed(table[start:stop], int(arrivals[stop - 1] * SECOND / rate) if arrivals else 0)
    runs += timeline.flush(60 * SECOND, final=True)
    rows = [
        (n, run.anchor.time_ns + (n - run.anchor.index) * SECOND // rate, run.error_ns, bytes(row))
        for run in runs
        for n, row in enumerate(run.frames, run.index)
    ]
    steps = [run.index for run in runs for note in run.notes if "clock stepped" in note]
    assert counts.pop("clock_steps", 0) == len(steps)
    return rows, +counts, steps


def places(rows):
    return {index: frame for index, _, _, frame in rows}


@given(
    st.integers(),
    st.sampled_from([-10, 1, 10, 30, 50]),
    st.sampled_from([1000, 10**6, 2**24 - 1]),
    st.lists(st.integers(1, 150), max_size=40),
)
def test_batches_are_placed_as_single_frames_are(seed, rate, time_base, cuts):
    chance, pmu = random.Random(seed), Pmu(rate=rate, time_base=time_base, stations=SMALL)
    frames, arrivals, n, shift = [], [0], 0, 0
    while len(frames) < 150:
        n += 1 if chance.random() < 0.96 else chance.choice([0, -1, 2, 9, 5000])
        shift += 0 if chance.random() < 0.99 else chance.choice([-1, 0.003, -YEAR, 40])
        stray = 0 if chance.random() < 0.98 else chance.choice([YEAR, -YEAR, 0.002, 3])
        frames.append(pmu.data(n, shift=shift + stray))
        arrivals.append(max(n, arrivals[-1]))
    rows, counts, steps = place(pmu, frames, cuts, arrivals=arrivals[1:])
    assert (rows, counts, steps) == place(pmu, frames, cuts, True, arrivals=arrivals[1:])
    assert all(a[0] < b[0] for a, b in pairwise(rows))
    assert all(a[1] < b[1] or b[0] in steps for a, b in pairwise(rows))
    assert len(rows) + counts.total() - counts["lost"] == len(frames)


@pytest.mark.parametrize("time_base", [1000, 10**6, 2**24 - 1])
def test_rounded_stamps_fall_on_exact_sixtieths(time_base):
    pmu = Pmu(rate=60, time_base=time_base, stations=SMALL)
    rows, _, _ = place(pmu, [pmu.data(n) for n in range(37, 200)])
    second_ns = (pmu.second + 10) * SECOND
    assert [row[1:3] for row in rows] == [(second_ns + n * SECOND // 60, 0) for n in range(37, 200)]


def test_reordered_and_repeated_frames_find_their_places_and_lost_ones_keep_theirs():
    pmu = Pmu(stations=SMALL)
    order = [1, 0, *range(2, 30), 32, 30, 31, 31, 10, *range(33, 50), *range(20, 60), 63, 65, 66]
    rows, counts, steps = place(pmu, [pmu.data(n) for n in order])
    assert places(rows) == {n: pmu.data(n) for n in order}
    assert (counts, steps) == ({"lost": 4, "duplicates": 32}, [])


@pytest.mark.parametrize("away", [20 * YEAR, -20 * YEAR, 3600, 30, 1.5])
@pytest.mark.parametrize("wild", [{40}, {40, 41, 42}, {20, 60, 61}])
def test_misdated_frames_cost_only_their_own_places(away, wild):
    pmu = Pmu(stations=SMALL)
    frames = [pmu.data(n, shift=away * (n in wild)) for n in range(200)]
    rows, counts, steps = place(pmu, frames)
    assert places(rows) == {n: frames[n] for n in range(200) if n not in wild}
    assert (counts, steps) == ({"lost": len(wild), "misdated": len(wild)}, [])


@pytest.mark.parametrize("rate", [50, 1, -10])
@pytest.mark.parametrize("wild", [0, 1, 29])
def test_a_misdated_first_or_last_frame_is_left_out(rate, wild):
    pmu = Pmu(rate=rate, stations=SMALL)
    frames = [pmu.data(n, shift=YEAR * (n == wild)) for n in range(30)]
    rows, counts, _ = place(pmu, frames)
    assert [row[3] for row in rows] == frames[:wild] + frames[wild + 1 :]
    assert counts["misdated"] == 1


@pytest.mark.parametrize("step", [-0.5, -1, -3600, -YEAR, YEAR])
def test_no_frame_is_lost_when_the_clock_is_set(step):
    pmu = Pmu(stations=SMALL)
    frames = [pmu.data(n, shift=step * (n >= 100)) for n in range(200)]
    rows, _, steps = place(pmu, frames)
    assert [row[3] for row in rows] == frames
    assert rows[100][1] - rows[99][1] == round((step + Fraction(1, 50)) * 1000) * 10**6
    assert steps == [100]


def polled(pmu, sent, shift, seed, arrival=lambda n: n):
    """Place the frames `sent` as they are read live: in batches, and up to a period late."""
    chance = random.Random(seed)
    frames = [pmu.data(n, shift=shift(n)) for n in sent]
    arrivals = [arrival(n) + chance.random() for n in sent]
    polls = [(arrival(n) + seed) // 7.5 for n in sent]
    cuts = [row for row in range(1, len(sent)) if polls[row] != polls[row - 1]]
    rows, counts, steps = place(pmu, frames, cuts, arrivals=arrivals)
    return places(rows) == dict(zip(sent, frames, strict=True)), counts, steps


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("size", [0.1, 0.137, 0.5, 1, 37, 7200, 20 * YEAR])
@pytest.mark.parametrize("lasts", [6, 30, 999])
def test_a_step_and_a_step_back_cost_no_frame(sign, size, lasts):
    pmu = Pmu(stations=SMALL)
    for seed in range(4):
        found = polled(pmu, range(220), lambda n: sign * size * (0 <= n - 150 < lasts), seed)
        assert found == (True, {}, [150, 150 + lasts][: 1 + (lasts < 999)])


@pytest.mark.parametrize("step", [0.003, -0.003, 0.012, -0.012, 0.017, -0.017, -0.02, -0.05, 0.03])
def test_a_step_of_about_a_frame_costs_none(step):
    pmu = Pmu(stations=SMALL)
    frames = [pmu.data(n, shift=step * (n >= 100)) for n in range(200)]
    rows, counts, _ = place(pmu, frames, range(0, 200, 7), arrivals=range(200))
    assert (places(rows), counts) == (dict(enumerate(frames)), {})
    for n, time_ns, error_ns, _ in rows:
        stamp_ns = (pmu.second + 10) * SECOND + round((n / 50 + step * (n >= 100)) * SECOND)
        assert abs(time_ns - stamp_ns) <= error_ns


@pytest.mark.parametrize("step", [37, -37, -3600, 1])
@pytest.mark.parametrize("lost", [1, 10, 500])
def test_frames_lost_with_a_step_are_told_from_it(step, lost):
    sent = [*range(150), *range(150 + lost, 220 + lost)]
    for seed in range(4):
        found = polled(Pmu(stations=SMALL), sent, lambda n: step * (n >= 150), seed)
        assert found == (True, {"lost": lost}, [150 + lost])


@pytest.mark.parametrize(
    "lost", [range(0), range(150, 151), range(150, 2000), range(200, 2050), range(300, 303)]
)
@pytest.mark.parametrize("backlog", [False, True])
def test_neither_an_outage_nor_a_backlog_is_a_step(lost, backlog):
    def arrival(n):
        return max(n, 2100 + n / 50) if backlog and n >= 150 else n

    sent = [n for n in range(2200) if n not in lost]
    found = polled(Pmu(stations=SMALL), sent, lambda _: 0, len(lost), arrival)
    assert found == (True, +Counter(lost=len(lost)), [])


@pytest.mark.parametrize("old", [range(150, 400), range(50, 450)], ids=["missed", "overlapping"])
def test_old_frames_that_follow_new_ones_in_a_burst_are_no_step(old):
    pmu, live = Pmu(stations=SMALL), [*range(150), *range(400, 600)]
    order = [*live[:200], *old, *live[200:]]
    arrivals = [*live[:200], *(449 + n / 100 for n in range(len(old))), *live[200:]]
    cuts = [*range(0, 200, 7), *range(200, 200 + len(old), 150), *range(207 + len(old), 999, 7)]
    rows, counts, steps = place(pmu, [pmu.data(n) for n in order], cuts, arrivals=arrivals)
    assert (places(rows), steps) == ({n: pmu.data(n) for n in live}, [])
    assert counts["late"] == 250


@pytest.mark.parametrize("seed", range(20))
def test_heavy_loss_is_no_step(seed):
    chance = random.Random(seed)
    sent = [n for n in range(600) if n in (0, 599) or chance.random() > 0.3]
    found = polled(Pmu(rate=120, stations=SMALL), sent, lambda _: 0, seed)
    assert found == (True, {"lost": 600 - len(sent)}, [])


def test_a_step_of_one_second_is_no_lost_frame_at_one_frame_a_second():
    pmu = Pmu(rate=1, stations=SMALL)
    frames = [pmu.data(n, shift=n >= 20) for n in range(30)]
    rows, counts, steps = place(pmu, frames, range(30), arrivals=range(30))
    assert (places(rows), counts, steps) == (dict(enumerate(frames)), {}, [20])


@pytest.mark.parametrize(("step", "at"), [(-0.4, 2), (-0.18, 22)])
def test_a_step_back_as_the_stream_begins_costs_no_frame(step, at):
    found = polled(Pmu(stations=SMALL), range(100), lambda n: step * (n >= at), 0)
    assert found == (True, {}, [at])


def test_stamps_off_the_rate_keep_every_frame_and_own_up_to_the_error():
    chance, pmu = random.Random(1), Pmu(rate=30, stations=SMALL)
    stamps = np.cumsum([chance.uniform(0.0334, 0.036) for _ in range(300)]).round(6)
    frames = [pmu.data(0, shift=stamp) for stamp in stamps]
    rows, _, _ = place(pmu, frames)
    assert [row[3] for row in rows] == frames
    for (_, time_ns, error_ns, _), stamp in zip(rows, stamps, strict=True):
        assert abs(time_ns - (pmu.second + 10) * SECOND - stamp * 1e9) <= max(error_ns, 2000)


def test_a_steady_offset_from_the_top_of_the_second_is_no_error():
    pmu = Pmu(stations=SMALL)
    rows, _, _ = place(pmu, [pmu.data(n, shift=0.007) for n in range(60)])
    assert [(row[1] % SECOND // 10**6, row[2]) for row in rows] == [
        ((7 + 20 * n) % 1000, 0) for n in range(60)
    ]


@pytest.mark.parametrize("rate", [1, 50])
@pytest.mark.parametrize(
    ("style", "flagged", "listed"),
    [
        *((style, True, False) for style in ("c37.118", "ntp", "deleted")),
        *((s, flagged, True) for s in ("c37.118", "ntp", "deleted") for flagged in (True, False)),
    ],
)
def test_a_leap_second_known_from_flags_or_table_leaves_no_seam(rate, style, flagged, listed):
    pmu = Pmu(rate=rate, second=NEW_YEAR_2017, stations=SMALL)
    frames = pmu.across_leap(style, flagged)
    leaps = [Leap(NEW_YEAR_2017, -1 if style == "deleted" else 1)] * listed
    rows, counts, steps = place(pmu, frames, range(0, 400, 7), leaps=leaps)
    assert places(rows) == dict(enumerate(frames))
    assert set(np.diff([row[1] for row in rows])) == {SECOND // rate}
    assert (counts, steps) == ({}, [])


@pytest.mark.parametrize("style", ["c37.118", "ntp"])
@pytest.mark.parametrize("lost", [range(140, 160), range(190, 210), range(120, 240), range(150)])
def test_frames_lost_at_a_leap_second_do_not_misplace_the_rest(style, lost):
    pmu = Pmu(second=NEW_YEAR_2017, stations=SMALL)
    sent = {n: each for n, each in enumerate(pmu.across_leap(style)) if n not in lost}
    if style == "ntp" and 0 in lost:
        sent = {
            n: each for n, each in sent.items() if n >= 200
        }  # alone, its 23:59:59 tells nothing
    rows, _, _ = place(pmu, list(sent.values()))
    assert places(rows) == {n - min(sent): each for n, each in sent.items()}


def test_a_slow_stream_keeps_to_round_times_after_a_leap_second():
    pmu = Pmu(rate=-10, second=NEW_YEAR_2017, stations=SMALL)
    frames = [pmu.data(n, flags=PENDING if n < 0 else OCCURRED) for n in range(-4, 4)]
    rows, counts, _ = place(pmu, frames)
    assert (np.diff([row[1] for row in rows]) // SECOND).tolist() == [10, 10, 10, 11, 10, 10, 10]
    assert not counts


def test_a_pending_flag_in_the_middle_of_a_month_makes_no_leap_second():
    pmu = Pmu(second=NEW_YEAR_2017 + 9 * 86400, stations=SMALL)
    rows, counts, _ = place(pmu, [pmu.data(n, flags=PENDING) for n in range(-100, 100)])
    assert (rows[-1][1] - rows[0][1], counts) == (199 * SECOND // 50, {})
