"""Where the samples of a misbehaving stream end up in time. Channel IN numbers the samples."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from recorder.protocols.sv.batch import SvDecoder
from recorder.protocols.sv.samples import ARRIVAL
from recorder.sources.sv.receiver import Receiver
from recorder.sources.sv.settings import SvSettings
from recorder.timing.clock import CAPTURING_HOST, ClockState
from recorder.timing.scale import installed_time_scale
from recorder.timing.stamps import Stamping
from tests import wire
from tests.parsing import parse_capture
from tests.wire import SECOND, T0, Unit

MS = 10**6
SCALE = installed_time_scale()


@cache
def _steady(seconds, first, delay_ns, unit):
    unit = Unit(**dict(unit))
    return unit.send(wire.three_phase(seconds, unit.rate), first, delay_ns)


def steady(seconds, first=0, delay_ns=500_000, **unit):
    return list(_steady(seconds, first, delay_ns, tuple(unit.items())))


@dataclass
class Received:
    receiver: Receiver
    blocks: list

    def __post_init__(self):
        kept = [block.raw[:, 3] != -(2**31) for block in self.blocks]
        pairs = list(zip(self.blocks, kept, strict=True))
        self.sent = np.concatenate([block.raw[rows, 3] for block, rows in pairs]).tolist()
        times = np.concatenate([block.times()[rows] for block, rows in pairs])
        self.times_ns = times - SCALE.from_unix(T0 * SECOND)
        self.notes = [note for block in self.blocks for note in block.notes]
        self.codes = [block.quality.code for block in self.blocks]

    def places(self, rate=4000):
        """Return each sample's time, in periods since T0."""
        return np.rint(self.times_ns * (rate / SECOND)).astype(np.int64).tolist()


def receive(packets, batch=400, host=CAPTURING_HOST, rate=None):
    [frames] = parse_capture(wire.pcap(packets))
    [samples] = SvDecoder().decode(frames).values()
    samples.table[:, ARRIVAL] = SCALE.from_unix_array(samples.table[:, ARRIVAL])
    described = SvSettings(type="sv", interface="eth1", sv_id="MU01")
    receiver = Receiver(
        lambda: described.dataset("bay1", 50), rate, SCALE, lambda _: Stamping(host)
    )
    batches = (samples[at : at + batch] for at in range(0, len(samples), batch))
    blocks = [block for each in batches for block in receiver.feed(each)]
    return Received(receiver, blocks + receiver.flush(final=True))


@pytest.mark.parametrize(
    ("rate", "asdus"),
    [(4000, 1), (4800, 1), (4800, 2), (5760, 1), (12800, 8), (14400, 6), (15360, 8)],
)
@pytest.mark.parametrize("seconds", [0.3, 1.2])
def test_rate_is_detected_with_or_without_a_wrap(rate, asdus, seconds):
    got = receive(steady(seconds, first=24, rate=rate, asdus=asdus))
    assert got.receiver.timeline.counting.rate_hz == rate
    assert got.places(rate) == [24 + n for n in got.sent]
    assert len(got.sent) == round(seconds * rate)


def test_unusual_rate_is_detected_from_its_wraps():
    assert receive(steady(3.2, rate=1000)).places(1000) == list(range(3200))


def test_frames_lost_at_the_wrap_do_not_spoil_the_rate():
    packets = steady(2.2)
    got = receive(packets[:3990] + packets[4005:])
    assert got.places() == got.sent
    assert got.receiver.counts()["missing_samples"] == 15


@pytest.mark.parametrize("period", [1201, 1999, 4913])
def test_rate_is_right_though_every_wrap_is_lost_as_in_an_overload(period):
    packets = steady(9, rate=4800)
    kept = [n for n in range(len(packets)) if n % period < 600 and n % 4800 < 4700]
    got = receive([packets[n] for n in kept], batch=10**6)
    assert got.receiver.timeline.counting.rate_hz == 4800
    assert got.places(4800) == got.sent == kept


def test_counter_that_runs_to_65535_is_followed():
    packets = Unit(synch=0).send(wire.three_phase(1.5), first=64000, modulus=65536)
    places = np.array(receive(packets).places())
    assert np.abs(places - np.arange(64000, 70000)).max() <= 2


def test_given_rate_yields_to_a_counter_that_contradicts_it():
    assert receive(steady(1.3, rate=4800), rate=4000).places(4800) == list(range(6240))
    assert receive(steady(1.3), rate=4800).places() == list(range(5200))


@pytest.mark.parametrize("delay_ns", [32 * MS, 450 * MS, -450 * MS])
def test_sample_that_arrives_in_another_second_keeps_its_own(delay_ns):
    assert receive(steady(1.2, 3979, delay_ns)).places() == list(range(3979, 8779))


@pytest.mark.parametrize("stall_s", [0.3, 0.7, 1.0, 2.2])
def test_frames_that_come_late_in_a_burst_make_no_gap(stall_s):
    start, end = (T0 + 1) * SECOND + 700 * MS, (T0 + 1) * SECOND + round((0.7 + stall_s) * SECOND)
    packets = [(max(t, end + (t - start) // 20) if t > start else t, f) for t, f in steady(5)]
    got = receive(packets)
    assert got.places() == got.sent == list(range(20000))
    assert got.notes == []


def test_stream_that_opens_with_a_late_burst_gets_the_right_second():
    assert receive([(max(t, T0 * SECOND + 800 * MS), f) for t, f in steady(2)]).places()[0] == 0


@pytest.mark.parametrize("lost", [1, 799, 801, 2400, 3999, 4000, 4001, 8000, 9234])
def test_loss_of_any_length_is_a_gap_of_that_length(lost):
    packets = steady(5)
    got = receive(packets[:6000] + packets[6000 + lost :])
    assert got.places() == got.sent
    assert got.receiver.counts()["missing_samples"] == lost == 20000 - len(got.sent)


@settings(max_examples=25)
@given(
    bursts=st.lists(st.tuples(st.integers(1, 7000), st.integers(1, 400)), min_size=2, max_size=4),
    batch=st.sampled_from([200, 2000, 10**6]),
)
@example(bursts=[(3324, 184), (643, 272)], batch=2000)
@example(bursts=[(884, 4), (3400, 4)], batch=200)
def test_brief_bursts_that_an_overload_leaves_are_all_kept_in_their_places(bursts, batch):
    packets, kept = steady(10), list(range(6000))
    for lost, length in bursts:
        kept += range(kept[-1] + 1 + lost, kept[-1] + 1 + lost + length)
    kept += range(kept[-1] + 1500, len(packets))
    got = receive([packets[n] for n in kept], batch)
    assert got.places() == got.sent == kept


@pytest.mark.parametrize("speed", [0.97, 0.83, 0.3])
def test_slow_publisher_keeps_every_sample_and_loses_its_lock(speed):
    packets = [(T0 * SECOND + round((t - T0 * SECOND) / speed), f) for t, f in steady(5)]
    packets = [(t + (n >= 12000) * 1500 * MS, f) for n, (t, f) in enumerate(packets)]  # a pause
    got = receive(packets, host=ClockState(MS, "kernel"))
    assert got.places() == got.sent == list(range(20000))
    lag_ns = packets[-1][0] - (T0 + 5) * SECOND
    assert got.codes[-1] == (0xF if lag_ns > 10 * SECOND else 0xB)
    assert 0 not in got.codes


def test_duplicates_from_a_second_lan_fill_each_others_holes():
    lan_a = [packet for n, packet in enumerate(steady(2)) if n % 97]
    lan_b = [(t + 30 * MS, f) for n, (t, f) in enumerate(steady(2)) if n % 97 != 5]
    got = receive(wire.merged(lan_a, lan_b))
    assert got.places() == got.sent == list(range(8000))
    assert got.receiver.timeline.order.duplicates == len(lan_a) + len(lan_b) - 8000


def test_reordered_frames_find_their_place_across_the_wrap():
    late = {0: 3, 3999: 2, 5000: 150, 7998: 40}
    got = receive(wire.merged((t + late.get(n, 0) * MS, f) for n, (t, f) in enumerate(steady(3))))
    assert got.places() == got.sent == list(range(12000))


@pytest.mark.parametrize("count", [3000, 17, 60000])
def test_one_corrupt_count_costs_one_sample(count):
    packets, unit = steady(3), Unit()
    packets[5200] = (packets[5200][0], unit.frame([unit.asdu(count, bytes(64))]))
    got = receive(packets)
    assert got.places() == got.sent == [n for n in range(12000) if n != 5200]


def test_stale_frames_are_dropped_without_moving_time():
    packets = steady(3)
    packets[7000:7000] = [(packets[7000][0], frame) for _, frame in packets[5500:5600]]
    got = receive(packets)
    assert got.places() == got.sent == list(range(12000))


@pytest.mark.parametrize("restart_at", [8300, 9400, 11000])
def test_restart_of_the_counter_loses_no_sample(restart_at):
    values = wire.three_phase(4.5)
    after = Unit().send(values[restart_at:], delay_ns=restart_at * 250_000 + 500_000)
    got = receive(Unit().send(values[:restart_at]) + after)
    assert got.sent == list(range(18000))
    assert got.places()[restart_at] == round(restart_at / 4000) * 4000
    assert ["counter restarted" in note for note in got.notes] == [True]


def test_stream_that_returns_at_another_rate_is_taken_up_as_a_new_one():
    got = receive(steady(1.5, rate=4800) + steady(1.5, first=20000))
    assert got.places()[7200:] == list(range(20000, 26000))
    assert got.blocks[0].stream is not got.blocks[-1].stream


def test_change_of_conf_rev_is_noted_and_loses_nothing():
    values = wire.three_phase(3)
    got = receive(Unit().send(values[:6000]) + Unit(conf_rev=7).send(values[6000:], 6000))
    assert got.places() == got.sent == list(range(12000))
    assert got.notes == ["confRev changed from 1 to 7"]


def test_unsynchronised_stream_follows_the_host_until_it_gains_a_clock():
    values = wire.three_phase(3)
    free = Unit(synch=0).send(values[:6000], delay_ns=300 * MS)
    got = receive(free + Unit().send(values[6000:], 6000, delay_ns=300 * MS))
    assert got.places() == [n + 1200 * (n < 6000) for n in range(12000)]


def test_synchronised_refr_tm_names_the_second_whatever_the_host_says():
    got = receive(steady(1.5, delay_ns=3600 * SECOND + 700 * MS, dated=True))
    assert got.places() == list(range(6000))
    assert set(got.codes) == {0}


@pytest.mark.parametrize(
    ("synch", "delay_ns", "host", "code"),
    [
        (2, MS, ClockState(250 * MS, "kernel"), 0x0),
        (2, MS, ClockState(251 * MS, "kernel"), 0xA),
        (2, 300 * MS, ClockState(MS, "kernel"), 0xA),
        (2, MS, ClockState(None, "kernel"), 0xF),
        (2, 4 * MS, CAPTURING_HOST, 0x0),
        (2, 6 * MS, CAPTURING_HOST, 0xF),
        (1, MS, CAPTURING_HOST, 0xF),
        (1, 9 * MS, ClockState(MS, "kernel"), 0x8),
        (1, 32 * MS, ClockState(MS, "kernel"), 0x9),
        (0, 300 * MS, ClockState(5 * MS, "kernel"), 0x8),
        (0, MS, CAPTURING_HOST, 0xF),
    ],
)
def test_time_quality_claims_no_more_than_is_known(synch, delay_ns, host, code):
    assert set(receive(steady(1.5, delay_ns=delay_ns, synch=synch), host=host).codes) == {code}


def test_random_counts_neither_crash_nor_go_back_in_index():
    unit, counts = Unit(), np.random.default_rng(1).integers(0, 4000, 3000)
    noise = [
        (T0 * SECOND + 1500 * MS + n * 250_000, unit.frame([unit.asdu(c, bytes([n % 200] * 64))]))
        for n, c in enumerate(counts)
    ]
    got = receive(steady(1.5) + noise + steady(1.5, first=9000))
    assert all(a.stop <= b.index for a, b in zip(got.blocks, got.blocks[1:], strict=False))
    assert got.places()[-3000:] == list(range(12000, 15000))


@settings(max_examples=25)
@given(
    losses=st.lists(
        st.tuples(st.integers(0, 14000), st.sampled_from([1, 3, 700, 1500])), max_size=3
    ),
    delays=st.dictionaries(st.integers(0, 15999), st.integers(1, 400), max_size=8),
    repeats=st.dictionaries(st.integers(0, 15999), st.integers(0, 400), max_size=8),
    batch=st.integers(37, 3000),
)
@example(losses=[(3429, 700)], delays={3365: 101, 3632: 190}, repeats={}, batch=135)
def test_samples_and_times_do_not_depend_on_batches(losses, delays, repeats, batch):
    gone = {n for start, count in losses for n in range(start, start + count)}
    packets = [(n, packet) for n, packet in enumerate(steady(4)) if n not in gone]
    arrivals = wire.merged(
        ((t + delays.get(n, 0) * MS, f) for n, (t, f) in packets),
        ((t + repeats[n] * MS, f) for n, (t, f) in packets if n in repeats),
    )
    whole, cut = receive(arrivals, 10**6), receive(arrivals, batch)
    assert whole.places() == whole.sent == cut.sent == cut.places()
    assert set(whole.sent) >= {n for n, _ in packets if delays.get(n, 0) < 150}


def stalled(packets, at_s, for_s, speed):
    """Hold the frames up from a time, then let them catch up at a multiple of real time."""
    start = T0 * SECOND + round(at_s * SECOND)
    resume = start + round(for_s * SECOND)
    return [
        (max(t, resume + round((t - start) / speed)) if t > start else t, f) for t, f in packets
    ]


@pytest.mark.parametrize("batch", [250, 3000])
@pytest.mark.parametrize(("stall_s", "speed"), [(0.7, 1.2), (2.5, 2), (4, 2.5)])
def test_publisher_that_catches_up_slowly_makes_no_gap(stall_s, speed, batch):
    got = receive(stalled(steady(9), 1.3, stall_s, speed), batch)
    assert got.places() == got.sent == list(range(36000))
    assert got.notes == []


def test_second_stall_within_a_burst_makes_no_gap():
    got = receive(stalled(stalled(steady(5), 2.2, 1, 100), 3.201, 0.3, 100))
    assert got.places() == got.sent == list(range(20000))


@pytest.mark.parametrize("batch", [250, 3000])
@pytest.mark.parametrize("lateness", [0.15, 0.3, 0.6, 1.0, "stall"])
def test_copies_from_a_lan_that_is_far_behind_are_dropped(lateness, batch):
    if lateness == "stall":
        lan_b = stalled(steady(5, delay_ns=600_000), 2.2, 1.2, 20)
    else:
        lan_b = steady(5, delay_ns=round(lateness * SECOND) + 600_000)
    packets = [packet for packet in wire.merged(steady(5), lan_b) if packet[0] <= steady(5)[-1][0]]
    got = receive(packets, batch)
    assert got.receiver.timeline.counting.rate_hz == 4000
    assert got.places() == got.sent == list(range(20000))


def test_signal_that_repeats_every_second_is_not_taken_for_its_own_copy():
    values = wire.three_phase(5, faults=[(2.3, 2.4, 2000)])
    values[:, 3] %= 4000
    lans = [Unit().send(values, delay_ns=ms * MS) for ms in (1, 30)]
    got = receive(
        wire.merged(
            *([p for n, p in enumerate(lan) if n % 50 != k] for k, lan in enumerate(lans, 1))
        )
    )
    assert np.array_equal(np.vstack([block.raw for block in got.blocks]), values)


def test_brief_outage_at_a_restart_of_the_counter_is_a_gap():
    values, unit = wire.three_phase(4), Unit(synch=0)
    got = receive(unit.send(values[:8420]) + unit.send(values[8440:], delay_ns=2110 * MS + 500_000))
    assert got.receiver.counts()["missing_samples"] == 20


def test_counter_set_back_by_a_few_counts_loses_no_sample():
    values = wire.three_phase(3)
    got = receive(Unit().send(values[:9000]) + Unit().send(values[9000:], 8996, 1_500_000))
    assert got.sent == list(range(12000))
    assert "times moved by -0.001000 s" in got.notes[0]
