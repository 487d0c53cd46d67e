"""Several publishers of one svID. Channel IN numbers the samples, and VN names the unit."""

from functools import cache

import numpy as np
import pytest

from recorder.core.alarms import Alarms
from recorder.sources.base import SourceContext
from recorder.sources.bus.network import CaptureNetwork
from recorder.sources.sv.settings import SvSettings
from recorder.sources.sv.source import SvSource
from recorder.timing.clock import SystemClock
from recorder.timing.scale import installed_time_scale
from recorder.timing.stamps import CaptureStamps
from recorder.timing.zones import Calendar
from tests import site, wire
from tests.parsing import parse_capture
from tests.wire import SECOND, T0

SCALE = installed_time_scale()
MS = 10**6


@cache
def _frames(unit, faults, periodic, keys):
    values = wire.three_phase(12, faults=faults)
    values[:, 7] = unit
    values[:, 3] *= not periodic
    return wire.Unit(asdus=8, **dict(keys)).send(values)


def sends(unit, *spans, address=None, late_ms=0.0, faults=(), periodic=False, **keys):
    """Return what a unit sends in some spans of seconds. Its address ends in its number."""
    frames, address = _frames(unit, faults, periodic, tuple(keys.items())), address or unit
    return [
        (time_ns + round(late_ms * MS) + address, frame[:11] + bytes([address]) + frame[12:])
        for start, stop in spans
        for time_ns, frame in frames[round(start * 500) : round(stop * 500)]
    ]


def numbers(*spans):
    return [n for start, stop in spans for n in range(round(start * 4000), round(stop * 4000))]


class Polled:
    """What a source makes of a bus that is read every `poll_ms`."""

    def __init__(self, folder, *publishers, poll_ms=200):
        (folder / "empty.pcap").write_bytes(wire.pcap([]))
        network, alarms = CaptureNetwork(folder / "empty.pcap", SCALE), Alarms()
        context = SourceContext(50, Calendar(SCALE), SystemClock(SCALE), network, alarms)
        source = SvSource("bay1", SvSettings(**site.sv()), context)
        [frames] = parse_capture(wire.pcap(wire.merged(*publishers)))
        polls, blocks = (frames.arrival_ns - T0 * SECOND) // (poll_ms * MS), []
        stamps = CaptureStamps(SCALE)
        for poll in range(polls[-1] + 1):
            network.elapsed_ns = poll * poll_ms * MS
            network.port("").load(frames[np.flatnonzero(polls == poll)], stamps)
            blocks += source.poll()
        blocks += source.drain()
        network.close()
        self.alarms, self.notes = alarms.messages(), [n for b in blocks for n in b.notes]
        self.blocks = blocks
        self.streams = []  # of each, the units in it and the numbers of its samples
        for stream in dict.fromkeys(block.stream for block in blocks):
            raw = np.vstack([block.raw for block in blocks if block.stream is stream])
            raw = raw[raw[:, 7] != -(2**31)]
            self.streams.append((set(raw[:, 7].tolist()), raw[:, 3].tolist()))


def test_fault_after_a_gap_is_recorded_from_the_first_unit_alone(tmp_path):
    first = sends(1, (0, 2), (2.15, 10), faults=((7, 7.08, 3000),))
    outcome = site.record(
        tmp_path, wire.merged(first, sends(2, (0, 10))), record={"pre": "6 s", "post": "1 s"}
    )
    [record] = outcome.records
    missing = np.isnan(record.counts[:, 7])
    assert set(record.counts[~missing, 7]) == {1}
    assert (record.first + np.flatnonzero(missing)).tolist() == numbers((2, 2.15))
    [alarm] = outcome.status["alarms"]
    assert "02:00:00:00:00:01 is recorded and 02:00:00:00:00:02 is not" in alarm


@pytest.mark.parametrize("poll_ms", [200, 5000])
@pytest.mark.parametrize(
    ("twin", "keys", "gap_s"),
    [
        ((0, 8), {}, 0.15),
        ((0, 8), {"conf_rev": 2, "synch": 0, "late_ms": 370}, 3),
        ((1, 8), {"appid": 0x4001}, 0.6),
        ((1, 8), {"smp_rate": 80}, 0.6),
        ((2.05, 2.1), {}, 0.15),
        ((2.1, 8), {}, 0.8),
    ],
)
def test_twin_never_fills_a_gap(tmp_path, twin, keys, gap_s, poll_ms):
    spans = (0, 2), (2 + gap_s, 8)
    got = Polled(tmp_path, sends(1, *spans), sends(2, twin, **keys), poll_ms=poll_ms)
    assert got.streams == [({1}, numbers(*spans))]
    assert ["is recorded and" in alarm for alarm in got.alarms] == [True]


def test_every_twin_is_named(tmp_path):
    got = Polled(tmp_path, sends(1, (0, 1), (1.3, 3)), sends(2, (0, 3)), sends(3, (0.5, 3)))
    assert got.streams == [({1}, numbers((0, 1), (1.3, 3)))]
    assert "02:00:00:00:00:02 or 02:00:00:00:00:03 is not" in got.alarms[0]


@pytest.mark.parametrize("poll_ms", [200, 5000])
@pytest.mark.parametrize(("start_s", "stop_s"), [(2, 5), (2.05, 2.6), (6, 9)])
def test_replacement_is_followed_from_its_first_sample(tmp_path, start_s, stop_s, poll_ms):
    got = Polled(tmp_path, sends(1, (0, 2)), sends(2, (start_s, stop_s)), poll_ms=poll_ms)
    assert got.streams == [({1}, numbers((0, 2))), ({2}, numbers((start_s, stop_s)))]
    assert got.notes == ["the stream now comes from 02:00:00:00:00:02, not 02:00:00:00:00:01"]
    assert got.alarms == []


@pytest.mark.parametrize("poll_ms", [200, 5000])
@pytest.mark.parametrize("twin_from_s", [0, 2])
def test_twin_is_recorded_while_the_first_is_dead_and_no_longer(tmp_path, twin_from_s, poll_ms):
    got = Polled(tmp_path, sends(1, (0, 2), (9, 12)), sends(2, (twin_from_s, 12)), poll_ms=poll_ms)
    before, (units, between), after = got.streams
    assert (before, after) == (({1}, numbers((0, 2))), ({1}, numbers((9, 12))))
    assert units == {2}
    assert set(between) >= set(numbers((2, 9)))
    assert "02:00:00:00:00:01 is recorded and 02:00:00:00:00:02 is not" in got.alarms[0]


def test_replacement_is_preferred_to_a_twin(tmp_path):
    got = Polled(tmp_path, sends(1, (0, 2)), sends(2, (0, 10)), sends(3, (3, 10)))
    assert got.streams == [({1}, numbers((0, 2))), ({3}, numbers((3, 10)))]


@pytest.mark.parametrize("poll_ms", [30, 200, 5000])
@pytest.mark.parametrize("late_ms", [2, 120])
def test_second_port_of_one_unit_fills_holes_and_takes_over(tmp_path, late_ms, poll_ms):
    port_a = sends(1, (0, 0.05), (0.06, 1), (1.15, 2))
    got = Polled(tmp_path, port_a, sends(1, (0, 4), address=2, late_ms=late_ms), poll_ms=poll_ms)
    assert got.streams == [({1}, numbers((0, 4)))]
    assert got.alarms == got.notes == []


def test_what_seemed_a_second_port_is_a_twin_from_the_first_sample_that_differs(tmp_path):
    first = sends(1, (0, 0.01)) + sends(1, (0.01, 4), faults=((2, 2.08, 3000),), late_ms=3)
    outcome = site.record(tmp_path, wire.merged(first, sends(1, (0, 4), address=2)))
    [record] = outcome.records
    sent = wire.three_phase(4, faults=[(2, 2.08, 3000)])[record.first :, 0]
    assert np.array_equal(record.counts[:, 0], sent)
    assert "two units" in outcome.status["alarms"][0]


def test_two_test_sets_with_one_signal_are_twins(tmp_path):
    first = sends(1, (0, 1), (1.15, 3), periodic=True)
    got = Polled(tmp_path, first, sends(1, (0, 3), address=2, periodic=True))
    assert [len(samples) for _, samples in got.streams] == [12000 - 600]
    assert "two units" in got.alarms[0]


@pytest.mark.parametrize("keys", [{"trailer": wire.PRP}, {"tags": wire.HSR}])
def test_copies_from_one_address_fill_each_others_gaps(tmp_path, keys):
    lan_a, lan_b = sends(1, (0, 1), (2, 3), **keys), sends(1, (0, 2.5), late_ms=1, **keys)
    got = Polled(tmp_path, lan_a, lan_b)
    assert (got.streams, got.alarms) == ([({1}, numbers((0, 3)))], [])


def test_simulated_frames_are_neither_a_twin_nor_a_replacement(tmp_path):
    got = Polled(tmp_path, sends(1, (0, 1), (8, 9)), sends(2, (0, 9), simulated=True))
    assert (got.streams, got.alarms) == ([({1}, numbers((0, 1), (8, 9)))], [])


@pytest.mark.parametrize("step", [2, 3, 10])
def test_heavy_loss_is_an_alarm(tmp_path, step):
    got = Polled(tmp_path, sends(1, (0, 2)), sends(1, (2, 4))[::step])
    assert ["heavy loss" in alarm for alarm in got.alarms] == [True]


@pytest.mark.parametrize("fault_s", [2.3, 3.6])
def test_fault_of_a_replacement_is_in_a_file_of_its_own(tmp_path, fault_s):
    second = sends(2, (2.05, 7), faults=((fault_s, fault_s + 0.08, 3000),))
    outcome = site.record(tmp_path, sends(1, (0, 2)) + second)
    units = [
        set(r.counts[:, 7::8].ravel()[~np.isnan(r.counts[:, 7::8].ravel())])
        for r in outcome.records
    ]
    assert units.count({2}) == 1
    assert all(len(each) == 1 for each in units)
    assert {record.trigger // 80 for record in outcome.records} == {round(fault_s * 50)}


def test_two_units_with_one_address_are_an_alarm(tmp_path):
    got = Polled(tmp_path, sends(1, (0, 3)), sends(2, (1, 2), address=1, late_ms=0.1))
    assert got.streams == [({1}, numbers((0, 3)))]
    assert ["from one address" in alarm for alarm in got.alarms] == [True]


@pytest.mark.parametrize(("rate", "first"), [(5000, 0), (2000, 300), (10_000, 4000)])
def test_a_stop_before_an_unusual_rate_has_shown_keeps_the_samples(tmp_path, rate, first):
    values = wire.three_phase(0.5, rate)
    got = Polled(tmp_path, wire.Unit(rate=rate).send(values, first))
    assert np.array_equal(np.vstack([block.raw for block in got.blocks]), values)
    assert {block.grid.rate_hz for block in got.blocks} == {rate}
    assert all(block.quality.code != 0 for block in got.blocks)
    assert "estimated from arrival" in got.notes[0]
